"""Rules for a "bare" number, which states no unit: is it a decimal or a percentage, and years or days?"""

import re
from collections.abc import Mapping

import polars as pl

from jaxpricer.io.columns import cells
from jaxpricer.io.columns.cells import VALUE, Column
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.headers import says_percent

LARGEST_PLAIN_RATE = 0.2  # a larger rate or yield is as likely to be a percentage as a decimal
LARGEST_AMBIGUOUS_RATE = 1.0  # a larger one is surely a percentage
LARGEST_SMALL_RATE = 0.1  # the limit next to other rates in percent, or under a header that may mean cash
LONGEST_WHOLE_YEARS = 10  # longer times may be days, if they are whole numbers or are typical of their column
LONGEST_PLAIN_YEARS = 30  # any longer time may be days
LARGEST_PLAIN_VOL = 3.0  # a larger vol is taken for a percentage
RATE_ADVICE = "write it with a % sign, or give --rate-unit percent or --rate-unit decimal"
TIME_ADVICE = "could be days or years; write it as 30D or 30Y, or give --time-unit days or --time-unit years"
VOL_ADVICE = "is small for a vol in percent; give --vol-unit percent, or --vol-unit decimal despite the header"

_TIME_UNITS = {"years": r"year|yrs?\b|\(y\)", "months": r"\(m\)", "days": r"\(d\)"}


def time_unit_of(header: str) -> str | None:
    return next((unit for unit, pattern in _TIME_UNITS.items() if re.search(pattern, header, re.IGNORECASE)), None)


def bare_numbers(column: pl.Series, spelling: Spelling) -> pl.Series:
    """The sizes of the numbers that have no percent sign, apart from zeros."""
    values = cells.parse_numbers(column, spelling)["value"].abs()
    return values.filter(~cells.has_percent_sign(column) & (values > 0))


def typical(values: pl.Series) -> float:
    return pl.select(pl.lit(values).median().fill_null(0.0)).item()


def may_be_days(times: pl.Series) -> bool:
    """Whether a column of bare times may be in days, in which case even its small numbers are ambiguous."""
    whole = (times == times.round()).all()
    return bool((whole and (times > LONGEST_WHOLE_YEARS).any()) or typical(times) > LONGEST_WHOLE_YEARS)


def may_be_decimals(vols: Column, spelling: Spelling) -> bool:
    """A workbook's 20% becomes 0.2 when its format is lost, as in pandas, while its header still says percent."""
    return says_percent(vols.header) and 0 < typical(bare_numbers(vols.cells, spelling)) < 1


def rate_limits(columns: Mapping[str, Column], spelling: Spelling) -> dict[str, float]:
    """The largest bare number that is surely a decimal, for each of one table's columns of rates and yields."""
    sizes = {name: typical(bare_numbers(given, spelling)) for name, (given, _) in columns.items()}
    in_percent = any(
        says_percent(header) or cells.has_percent_sign(given).any() or sizes[name] > LARGEST_PLAIN_RATE
        for name, (given, header) in columns.items()
    )
    usual = LARGEST_SMALL_RATE if in_percent else LARGEST_PLAIN_RATE
    return {name: 0.0 if size > usual else usual for name, size in sizes.items()}


def parse_rates(
    column: pl.Series, spelling: Spelling, header: str, unit: str | None, limit: float = LARGEST_PLAIN_RATE
) -> pl.DataFrame:
    """Rates as decimals. Unless the header or the caller gives the unit, a bare one above the limit is a problem."""
    parsed = cells.parse_numbers(column, spelling, says_percent(header) or unit == "percent")
    if unit or says_percent(header):
        return parsed
    problem = cells.complaint(f"could be a decimal or a percentage; {RATE_ADVICE}")
    return refuse_bare(parsed, column, VALUE.abs() > limit, problem)


def refuse_bare(parsed: pl.DataFrame, given: pl.Series, suspect: pl.Expr, problem: pl.Expr) -> pl.DataFrame:
    """Turn suspect values into problems, apart from those whose percent sign shows that they are meant."""
    if not parsed.select(suspect.any()).item():
        return parsed
    return cells.reject(parsed, given, (suspect & ~cells.has_percent_sign(given)).fill_null(False), problem)
