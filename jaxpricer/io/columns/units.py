"""When a bare number is in doubt, as a rate, a time or a vol. Books, market files and chains share these rules."""

import re
from collections.abc import Mapping

import polars as pl

from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.headers import says_percent

# Above the first, a rate or a yield with no percent sign is as likely to be a percentage. Above the second it is one.
LARGEST_PLAIN_RATE, LARGEST_DOUBTFUL_RATE = 0.2, 1.0
# Beside rates in percent, or under a header that may mean cash, the doubt begins here.
LARGEST_SMALL_RATE = 0.1
# Whole or typical numbers above the first, and any above the second, are as likely to be days as years.
LONGEST_WHOLE_YEARS, LONGEST_PLAIN_YEARS = 10, 30
# Above this, a vol with no percent sign is taken for a percentage.
LARGEST_PLAIN_VOL = 3.0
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
    """Whether a column of bare times is in doubt as a whole, so that its 1 is too."""
    whole = (times == times.round()).all()
    return bool((whole and (times > LONGEST_WHOLE_YEARS).any()) or typical(times) > LONGEST_WHOLE_YEARS)


def may_be_decimals(header: str, vols: pl.Series, spelling: Spelling) -> bool:
    """A workbook's 20% becomes 0.2 when its format is lost, as in pandas, while its header still says percent."""
    return says_percent(header) and 0 < typical(bare_numbers(vols, spelling)) < 1


def rate_limits(columns: Mapping[str, tuple[str, pl.Series]], spelling: Spelling) -> dict[str, float]:
    """The largest bare number that is surely a decimal, for each of one table's columns of rates and yields.

    Args:
        columns: The header and some cells of each.
    """
    sizes = {name: typical(bare_numbers(given, spelling)) for name, (_, given) in columns.items()}
    in_percent = any(
        says_percent(header) or cells.has_percent_sign(given).any() or sizes[name] > LARGEST_PLAIN_RATE
        for name, (header, given) in columns.items()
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
    doubt = cells.complaint(f"could be a decimal or a percentage; {RATE_ADVICE}")
    return refuse_bare(parsed, column, pl.col("value").abs() > limit, doubt)


def refuse_bare(parsed: pl.DataFrame, given: pl.Series, doubtful: pl.Expr, problem: pl.Expr) -> pl.DataFrame:
    """Turn doubtful values into problems, apart from those whose percent sign shows that they are meant."""
    if not parsed.select(doubtful.any()).item():
        return parsed
    doubtful = (doubtful & ~cells.has_percent_sign(given)).fill_null(False)
    return parsed.with_columns(cells.as_text(given)).select(
        value=pl.when(~doubtful).then("value"), problem=pl.when(doubtful).then(problem).otherwise("problem")
    )
