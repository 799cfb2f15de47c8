"""One day's curve of zero rates, from a file of zero rates, discount factors or par yields."""

import datetime as dt
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxpricer.curves import Curve
from jaxpricer.errors import InputError, InputWarning, choice
from jaxpricer.io.columns.cells import parse_date_flag
from jaxpricer.io.rates import bootstrap, meaning, names
from jaxpricer.io.rates.points import Point, read_points, read_side_table
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, MAX_DATES, ReadOptions
from jaxpricer.io.tables.reader import Subject
from jaxpricer.schedules import DAYS_PER_YEAR

_WANTED = "tenors such as 3M, or a tenor or maturity and a rate, par yield or discount factor"
# From Easter Monday back to the Thursday.
_LONGEST_CLOSURE = dt.timedelta(days=4)
_LOWEST_RATE, _HIGHEST_RATE, _LONGEST_TENOR = -0.25, 1.0, 150.0
_TAKEN_FOR = {
    "zero": "continuously compounded zero rates",
    "par": "par yields with coupons twice a year",
    "discount": "discount factors",
}


def read_rates(
    source: Any,
    date: dt.date | str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> Curve:
    """Read zero rates or discount factors, or bootstrap par yields, as continuously compounded zero rates, Act/365.

    An `InputWarning` says what the file was taken for, in what unit, and for which date.

    Args:
        source: The path of a text, JSON, .xlsx or Parquet file, or a polars or pandas frame.
        date: The valuation date. It is needed if the file has several dates, or has maturity dates and no other.
        kind: `zero` or `par`, where the file does not say.
        unit: `decimal` or `percent`, for rates with no percent sign.

    Raises:
        InputError: The file is unusable or ambiguous, or has no rates for the date.

    >>> import jaxpricer as jp, polars as pl
    >>> curve = jp.read_rates(pl.DataFrame({"tenor": ["6M", "2Y"], "zero_rate": ["4%", "4.5%"]}))
    >>> curve.times.tolist(), curve.values.tolist()
    ([0.5, 2.0], [0.04, 0.045])
    """
    now = parse_date_flag(date, options)
    curve, notes = rate_curve(source, now.day(None) if now else None, kind, unit, options)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return curve


def rate_curve(
    source: Any,
    today: dt.date | None,
    kind: str | None = None,
    unit: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> tuple[Curve, list[str]]:
    """As `read_rates`, but it returns its notes. Beside a book or a chain, pass options that name no `sheet`."""
    for flag, word, words in (("--rate-kind", kind, meaning.KINDS), ("--rate-unit", unit, meaning.UNITS)):
        if word is not None:
            choice(flag, word, words)
    table, rows, spelling = read_side_table(source, Subject(_WANTED, names.score_header), options)
    name, points, notes = table.name, read_points(table, rows, spelling, kind), list(table.notes)
    day = _day_to_read(name, points.by_day, today, notes)
    chosen = points.by_day[day]
    if points.time_role == "date" and today and any(_years(name, point, today) < 0 for point in chosen):
        raise InputError(f"{name} seems to be the history of one rate, and not a curve; give that rate as a number")
    for point in chosen:
        if point.problem:
            raise InputError(f"{name}: the rate for {point.label}{f' on {day}' if day else ''}: {point.problem}")

    kind = meaning.kind_of(table, points, kind)
    unit = "decimal" if kind == "discount" else meaning.unit_of(table, points, unit)
    times, values = _pillars(name, chosen, day or today, unit, notes)
    rates = _as_zero_rates(name, times, values, kind, unit)

    read = _TAKEN_FOR[kind] + ("" if kind == "discount" else " in percent" if unit == "percent" else " in decimals")
    flags = "" if kind == "discount" else " --rate-kind and --rate-unit override this."
    notes.append(
        f"The rates in {name} were taken as {read}, for {day or today or 'the valuation date'}"
        f"{'' if day else ' (they have no date)'}. The zero rate is {rates[0]:.3%} at {times[0]:.3g} years"
        f"{f' and {rates[-1]:.3%} at {times[-1]:.3g}' if len(times) > 1 else ''}.{flags}"
    )
    return Curve(times, rates), notes


def _day_to_read(
    name: str, listed: Collection[dt.date | None], today: dt.date | None, notes: list[str]
) -> dt.date | None:
    if not (days := sorted(filter(None, listed))):
        return None
    span = f"from {days[0]} to {days[-1]}" if len(days) > 1 else f"for {days[0]}"
    if today is None:
        if len(days) > 1:
            raise InputError(f"{name} has rates {span}; give --date")
        return days[0]
    latest = max((day for day in days if day <= today), default=None)
    if latest is None or today - latest > _LONGEST_CLOSURE:
        raise InputError(f"{name} has rates {span} but none for {today}; give a file that has, or another --date")
    if latest < today:
        notes.append(
            f"There are no rates for {today:%A} {today} in {name}, so those of {latest:%A} {latest} were used."
        )
    return latest


def _years(name: str, point: Point, start: dt.date | None) -> float:
    if not isinstance(point.term, dt.date):
        return point.term
    if start is None:
        raise InputError(f"{name} gives maturity dates but not the date of its rates; give --date")
    return (point.term - start).days / DAYS_PER_YEAR


def _pillars(
    name: str, points: list[Point], start: dt.date | None, unit: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, and their values as decimals."""
    pillars: dict[float, float] = {}
    for point in points:
        if point.value is None:
            continue
        if not 0 <= (time := _years(name, point, start)) <= _LONGEST_TENOR:
            raise InputError(f"{name}: the maturity {point.label} is {'past' if time < 0 else f'{time:g} years away'}")
        value = point.value / (100 if unit == "percent" and not point.has_percent_sign else 1)
        if pillars.setdefault(time, value) != value:
            raise InputError(f"{name} has two rates for {point.label}; keep one curve in the file")
    pillars.pop(0.0, None)  # no interest has been earned by then, whatever the rate
    if not 0 < len(pillars) <= MAX_DATES:
        raise InputError(f"{name} has {len(pillars):,} rates with a time to run; a curve needs 1 to {MAX_DATES:,}")
    if empty := [point.label for point in points if point.value is None]:
        notes.append(f"There is no rate for {', '.join(empty)} in {name}, so the curve has no pillar there.")
    times = sorted(pillars)
    return np.array(times), np.array([pillars[time] for time in times])


def _as_zero_rates(name: str, times: np.ndarray, values: np.ndarray, kind: str, unit: str) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        rates = -np.log(values) / times if kind == "discount" else values
    for at in np.flatnonzero(~((rates >= _LOWEST_RATE) & (rates <= _HIGHEST_RATE)))[:1]:
        if kind == "discount":
            raise InputError(f"{name}: a discount factor of {values[at]:g} at {times[at]:.3g} years is absurd")
        advice = "give --rate-unit percent" if unit == "decimal" else "write the rates in percent or as decimals"
        raise InputError(f"{name}: a rate of {values[at]:,.0%} at {times[at]:.3g} years is absurd; {advice}")
    if kind == "par":
        rates = bootstrap.zero_rates(times, values)
    for at in np.flatnonzero(np.isnan(rates))[:1]:
        raise InputError(f"{name}: no zero rate gives a par yield of {values[at]:.3%} at {times[at]:.3g} years")
    return rates
