"""The rate and the yield that a caller gives for a chain: numbers, curves, lists of pillars or a rate file."""

import datetime as dt
import math
import numbers
from typing import Any

import numpy as np
import polars as pl

from jaxpricer import curves
from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.io.columns import cells, schedules, units
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.rates.flags import is_table
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values.clock import Moment


def number_or_curve(flag: str, given: Any, today: dt.date | None, options: ReadOptions) -> float | Curve | None:
    if given is None:
        return None
    if isinstance(given, Curve):
        return _checked(flag, given)
    if isinstance(given, str) and ":" in given and not is_table(given):
        return _checked(flag, _listed(flag, given, today, options))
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


def _listed(flag: str, text: str, today: dt.date | None, options: ReadOptions) -> Curve:
    spelling = Spelling.declared(options)
    entries = [entry.split(":") for entry in text.replace(";", "|").replace(", ", "|").strip("| ").split("|")]
    for entry in entries:
        if len(entry) != 2 or cells.as_text(pl.Series(entry)).null_count():
            raise InputError(f"{flag}: {':'.join(entry)[:40]!r} is not time:value")
    whens, written = (pl.Series(column) for column in zip(*entries, strict=True))
    times = schedules.parse_years(whens, spelling, Moment.on(today) if today else None)
    values = units.parse_rates(written, spelling, "", options.rate_unit)
    for problem in pl.concat([times["problem"], values["problem"]]).drop_nulls().head(1):
        raise InputError(f"{flag}: {problem}")
    return Curve(times["value"].to_numpy(), values["value"].to_numpy())


def _checked(flag: str, given: Curve) -> Curve:
    if given.shape:
        raise InputError(f"{flag} must be one curve, and not an array of them of shape {given.shape}")
    curve = Curve.unchecked(*(np.asarray(leaf, dtype=float) for leaf in (given.times, given.values)))
    finite = (curve.values, np.isfinite(curve.values), "must have finite values")
    for shown, passes, demand in (finite, *curves.conditions(curve, "zero_rate")):
        if not passes.all():
            raise InputError(f"{flag} {demand}, not {shown[~passes][0]:g}")
    return curve
