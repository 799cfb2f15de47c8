"""The carry that a caller gives for a chain: a rate and a yield as numbers or curves, and cash dividends."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import polars as pl

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME
from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import DividendSchedule
from jaxpricer.io.columns import cells, schedules, units
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.rates.flags import is_table
from jaxpricer.io.rates.points import read_side_table
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key, says_percent
from jaxpricer.io.tables.options import MAX_DATES, ReadOptions
from jaxpricer.io.tables.reader import Subject
from jaxpricer.io.values.clock import Moment

# The headers of a table of dividends, the most exact first. A record date or a payment date is not an ex-date.
_HEADERS = {
    "when": ("(div(idend)?)?ex(div(idend)?|eff)?(date|dt|day)|exdiv(idend)?", "date", "t|time|years"),
    "amount": (
        "(cash|div(idend)?|gross)(amount|amt)|amount(pershare)?",
        "(cash)?div(idend)?s?(pershare)?|dps",
        "cash|value",
    ),
    "stock": ("symbol|ticker|underlying",),
}
# The list is probably incomplete if the last expiry follows the last dividend by this many times their longest gap.
_GAPS_TO_STOP_SHORT = 1.25


def number_or_curve(flag: str, given: Any, now: Moment | None, options: ReadOptions) -> float | Curve | None:
    if given is None:
        return None
    if isinstance(given, Curve):
        return _checked_curve(flag, given)
    if isinstance(given, str) and ":" in given and not is_table(given):
        return _checked_curve(flag, _parse_curve(flag, given, now, options))
    if isinstance(given, str):
        value, problem = units.parse_rates(pl.Series([given]), Spelling.declared(options), "", options.rate_unit).row(0)
        if problem:
            raise InputError(f"{flag}: {problem}")
        return value
    if isinstance(given, numbers.Number) or (hasattr(given, "dtype") and np.size(given) == 1):
        if not math.isfinite(number := float(np.asarray(given, dtype=float).item())):
            raise InputError(f"{flag} must be a finite number, not {given}")
        return number
    raise InputError(f"{flag} must be a number, or a curve such as '0.5:4%|2:5%', not {str(given)[:60]!r}")


def _parse_curve(flag: str, text: str, now: Moment | None, options: ReadOptions) -> Curve:
    spelling = Spelling.declared(options)
    entries = [entry.split(":") for entry in text.replace(";", "|").replace(", ", "|").strip("| ").split("|")]
    for entry in entries:
        if len(entry) != 2 or cells.as_text(pl.Series(entry)).null_count():
            raise InputError(f"{flag}: {':'.join(entry)[:40]!r} is not time:value")
    whens, written = (pl.Series(column) for column in zip(*entries, strict=True))
    times = schedules.parse_years(whens, spelling, now)
    values = units.parse_rates(written, spelling, "", options.rate_unit)
    for problem in pl.concat([times["problem"], values["problem"]]).drop_nulls().head(1):
        raise InputError(f"{flag}: {problem}")
    return Curve(times["value"].to_numpy(), values["value"].to_numpy())


def _checked_curve(flag: str, given: Curve) -> Curve:
    if given.shape:
        raise InputError(f"{flag} must be one curve, and not an array of them of shape {given.shape}")
    curve = Curve.unchecked(*(np.asarray(leaf, dtype=float) for leaf in (given.times, given.values)))
    finite = (curve.values, np.isfinite(curve.values), "must have finite values")
    for shown, passes, demand in (finite, *curves.conditions(curve, "zero_rate")):
        if not passes.all():
            raise InputError(f"{flag} {demand}, not {shown[~passes][0]:g}")
    return curve


def _locate(headers: Sequence[str]) -> dict[str, int]:
    """The position of each role that a table of dividends has."""
    keys = ["" if says_percent(header) else header_key(header) for header in headers]
    positions: dict[str, int] = {}
    for role, patterns in _HEADERS.items():
        for pattern, (at, key) in product(patterns, enumerate(keys)):
            if re.fullmatch(pattern, key):
                positions.setdefault(role, at)
    return positions


_SUBJECT = Subject("an ex-dividend date and an amount", lambda row: 2 * (_locate(row).keys() >= {"when", "amount"}))


def given_dividends(given: Any, now: Moment | None, options: ReadOptions, notes: list[str]) -> DividendSchedule:
    """The dividends that are still to go ex, in order, with any on one day added together."""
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
        raise InputError(f"{name} has no ex-date after {now or 'the quote date'}; list the dividends that are expected")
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
    table, rows, spelling = read_side_table(source, _SUBJECT, options)
    name, positions = table.name, _locate(table.headers)
    when, amount = positions["when"], positions["amount"]
    amounts, dates = cells.parse_numbers(rows[str(amount)], spelling), rows[str(when)]
    if header_key(table.headers[when]) in ("t", "time", "years"):
        times = schedules.parse_years(dates, spelling, now)
    else:
        times = schedules.parse_expiries(dates, spelling, now)

    listed: list[tuple[float, float]] = []
    stocks = cells.as_text(rows[str(positions["stock"])]).drop_nulls() if "stock" in positions else pl.Series()
    for (time, no_time), (paid, no_amount), text, ragged in zip(
        times.select("value", "problem").rows(),
        amounts.rows(),
        cells.as_text(rows[str(amount)]),
        rows[RAGGED],
        strict=True,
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


def check_dividends(schedule: DividendSchedule, spot: float | None, last_expiry: float, notes: list[str]) -> None:
    """Describe the dividends that go ex before the chain's options expire."""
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
