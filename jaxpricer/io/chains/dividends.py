"""The cash dividends that a caller gives for a chain: a list, or a vendor's table of ex-dates and amounts."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import polars as pl

from jaxpricer.arrays import SAME_TIME
from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import Schedule
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.rates.flags import is_table
from jaxpricer.io.rates.points import own_spelling
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key, says_percent
from jaxpricer.io.tables.options import MAX_DATES, ReadOptions
from jaxpricer.io.tables.reader import Subject, open_table
from jaxpricer.io.values.clock import Moment

# Each role's headers, the most exact first. The dates of record and of payment are not those of the drop.
_HEADERS = {
    "when": ("(div(idend)?)?ex(div(idend)?|eff)?(date|dt|day)|exdiv(idend)?", "date", "t|time|years"),
    "amount": (
        "(cash|div(idend)?|gross)(amount|amt)|amount(pershare)?",
        "(cash)?div(idend)?s?(pershare)?|dps",
        "cash|value",
    ),
    "stock": ("symbol|ticker|underlying",),
}
# Dividends are thought to stop short if the last expiry is this many of their longest gaps after the last one.
_GAPS_TO_STOP_SHORT = 1.25


def _column(headers: Sequence[str], role: str) -> int | None:
    keys = ["" if says_percent(header) else header_key(header) for header in headers]
    return next((at for pattern in _HEADERS[role] for at, key in enumerate(keys) if re.fullmatch(pattern, key)), None)


def _score_header(row: Sequence[str]) -> int:
    return 0 if None in (_column(row, "when"), _column(row, "amount")) else 2


_SUBJECT = Subject("an ex-dividend date and an amount", _score_header, optional=lambda header: False)


def given_dividends(given: Any, today: dt.date | None, options: ReadOptions, notes: list[str]) -> Schedule:
    """Those that are still to go ex, in order, with any on one day added together."""
    now = Moment.on(today) if today else None
    if is_table(given):
        name, listed = _from_table(given, now, options, notes)
    else:
        name, listed = "--dividends", _from_list(given, now, Spelling.declared(options))
    due: dict[float, float] = {}
    for time, amount in listed:
        if not 0 <= amount < math.inf:
            raise InputError(f"{name}: a dividend must not be negative, as {amount:g} is")
        if time > 0 and amount > 0:
            due[time] = due.get(time, 0.0) + amount
    if not due and any(amount for _, amount in listed):
        raise InputError(
            f"{name} has no ex-date after {today or 'the quote date'}; list the dividends that are expected"
        )
    if len(due) > MAX_DATES:
        raise InputError(f"{name}: {len(due):,} dividends are beyond the limit of {MAX_DATES:,}")
    return tuple(sorted(due.items()))


def _from_list(given: Any, now: Moment | None, spelling: Spelling) -> list[tuple[float, float]]:
    try:
        pairs = given.items() if hasattr(given, "items") else given
        text = given if isinstance(given, str) else "|".join(f"{_day(when)}:{amount}" for when, amount in pairs)
    except (TypeError, ValueError):
        raise InputError(f"dividends must be (time or date, amount) pairs or a file, not {given!r:.60}") from None
    entries, problem = schedules.parse_dividends(pl.Series([text]), spelling, now).row(0)
    if problem:
        raise InputError(f"--dividends: {problem}")
    listed = [(entry["time"], entry["amount"]) for entry in entries or ()]
    for time, _ in listed:
        if time < 0:
            raise InputError(f"--dividends: a time must not be negative, as {time:g} is")
    return listed


def _day(when: Any) -> Any:
    return when.date() if isinstance(when, dt.datetime) else when


def _from_table(
    source: Any, now: Moment | None, options: ReadOptions, notes: list[str]
) -> tuple[str, list[tuple[float, float]]]:
    table = open_table(source, _SUBJECT, options)
    name, (when, amount, stock) = table.name, (_column(table.headers, role) for role in _HEADERS)
    if when is None or amount is None:
        raise InputError(f"{name} has no header naming {_SUBJECT.wanted}")
    rows = pl.concat(block for block, _ in table.blocks)
    spelling = own_spelling(table, rows, options)
    amounts, dates = cells.parse_numbers(rows[str(amount)], spelling), rows[str(when)]
    if header_key(table.headers[when]) in ("t", "time", "years"):
        times = schedules.parse_years(dates, spelling, now)
    else:
        times = schedules.parse_expiries(dates, spelling, now)

    listed: list[tuple[float, float]] = []
    stocks = cells.as_text(rows[str(stock)]).drop_nulls() if stock is not None else pl.Series()
    for (time, no_time), (paid, no_amount), text, ragged in zip(
        times.rows(), amounts.rows(), cells.as_text(rows[str(amount)]), rows[RAGGED], strict=True
    ):
        if time is None and paid is None:
            continue  # a remark, or the header again
        if time is not None and time <= 0:
            listed.append((0.0, abs(paid or 0.0)))
        elif problem := ragged or no_time or no_amount:
            raise InputError(f"{name}: {problem}")
        elif time is None or paid is None:
            raise InputError(f"{name}: a dividend has no {'ex-date' if time is None else 'amount'}")
        elif "%" in text:
            raise InputError(f"{name}: {text!r} is not an amount of cash; give a yield with --dividend-yield")
        elif (time, paid) in listed:
            raise InputError(f"{name} has the dividend of {paid:g} twice on one date; if both are paid, add them up")
        else:
            listed.append((time, paid))
    if stocks.n_unique() > 1:
        raise InputError(f"{name} has the dividends of {stocks.n_unique()} stocks; keep those of the chain's")
    if not listed:
        raise InputError(f"{name} has a header but no dividends")
    notes += [*table.notes, f"The ex-dates in {name} were read from {table.headers[when].strip()!r}."]
    return name, listed


def check_dividends(schedule: Schedule, spot: float | None, last_expiry: float, notes: list[str]) -> None:
    """Say what the chain's options will see of them."""
    seen = [(time, amount) for time, amount in schedule if time <= last_expiry + SAME_TIME]
    total = sum(amount for _, amount in seen)
    if spot is None:
        raise InputError("cash dividends need the price of the underlying, and not only its forwards; give --spot")
    if total >= spot:
        raise InputError(f"--dividends come to {total:g}, which is not below the spot of {spot:g}; check their unit")
    notes.append(f"Cash dividends up to the last expiry: {len(seen)}, of {total:.6g} in all.")
    times = [time for time, _ in schedule]
    gap = max((later - earlier for earlier, later in pairwise(times)), default=1.0)
    if last_expiry > times[-1] + _GAPS_TO_STOP_SHORT * gap:
        notes.append(
            f"The dividends stop at {times[-1]:.3g} years and the expiries at {last_expiry:.3g}; list any later ones."
        )
