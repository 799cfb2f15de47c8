"""Cells that hold times in years: one maturity, a list of dates, or a list of dividends."""

import datetime as dt
from collections.abc import Callable

import polars as pl

from jaxpricer.io.cells import by_distinct, complaint, parse_moments, parse_numbers
from jaxpricer.io.dates import DAYS_PER_YEAR, read_tenor
from jaxpricer.io.options import MAX_DATES
from jaxpricer.io.spelling import Spelling

_VALUE, _PROBLEM = pl.col("value"), pl.col("problem")


def days_to_years(days: pl.Series) -> pl.Series:
    """Act/365, correctly rounded, so that an expiry date and an exercise time written as days / 365 are equal."""
    # Polars would multiply by the reciprocal, which is often one bit off.
    return pl.Series(days.name, days.cast(pl.Float64).to_numpy() / DAYS_PER_YEAR, nan_to_null=True)


def parse_expiries(column: pl.Series, spelling: Spelling, date: dt.date | None) -> pl.DataFrame:
    """Dates as years after `date`, Act/365."""
    parsed = parse_moments(column, spelling)
    days = parsed.select((_VALUE.dt.date() - pl.lit(date, pl.Date)).dt.total_days()).to_series()
    undated = pl.when(_VALUE.is_not_null() & (date is None)).then(
        pl.format("'{}' is a date, so the valuation date is needed; give --date", _VALUE.dt.date())
    )
    return parsed.select(value=days_to_years(days), problem=pl.coalesce(_PROBLEM, undated))


def parse_years(column: pl.Series, spelling: Spelling, date: dt.date | None) -> pl.DataFrame:
    """Years, written as a number, a tenor such as 6M, or a date."""
    numbers = parse_numbers(column, spelling)
    if not numbers["problem"].count():
        return numbers

    def parse(text: pl.Series) -> pl.DataFrame:
        tenor = pl.Series([read_tenor(cell or "") for cell in text], dtype=pl.Float64)
        dated = parse_expiries(text, spelling, date)
        return dated.select(
            other=pl.coalesce(tenor, _VALUE), doubt=pl.when(_PROBLEM.str.contains("--date")).then(_PROBLEM)
        )

    failed = column.to_frame("cell").select(pl.when(numbers["problem"].is_not_null()).then("cell")).to_series()
    return numbers.hstack(by_distinct(failed, parse)).select(
        value=pl.coalesce(_VALUE, "other"),
        problem=pl.when(pl.col("other").is_null()).then(pl.coalesce("doubt", _PROBLEM)),
    )


def parse_times(column: pl.Series, spelling: Spelling, date: dt.date | None) -> pl.DataFrame:
    """Lists of times, as `0.25|0.5|0.75`."""
    spelling = spelling if column.dtype == pl.String else Spelling()
    return by_distinct(column, lambda text: _parse_lists(text, lambda entries: parse_years(entries, spelling, date)))


def parse_dividends(column: pl.Series, spelling: Spelling, date: dt.date | None) -> pl.DataFrame:
    """Lists of `time:amount`, as lists of structs with those two fields."""

    def parse(entries: pl.Series) -> pl.DataFrame:
        parts = entries.str.extract_groups("^([^:]+):([^:%]+)$").struct.unnest()
        times, amounts = parse_years(parts["1"], spelling, date), parse_numbers(parts["2"], spelling)
        incomplete = pl.when(times["value"].is_null() | amounts["value"].is_null()).then(
            complaint("is not time:amount")
        )
        return entries.to_frame("text").select(
            value=pl.struct(time=times["value"], amount=amounts["value"]),
            problem=pl.coalesce(times["problem"], amounts["problem"], incomplete),
        )

    # A lone zero is how people write "no dividends".
    return by_distinct(column, lambda text: _parse_lists(text.str.replace(r"^0([.,]0*)?$", ""), parse))


def _parse_lists(text: pl.Series, parse: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    lists = text.str.strip_chars("[]|; ").str.replace_all(";|, ", "|").str.split("|")
    cells = pl.DataFrame({"entry": lists, "count": lists.list.len()}).with_row_index()
    entries = (
        cells.filter(pl.col("count") <= MAX_DATES).explode("entry").filter(pl.col("entry").str.strip_chars() != "")
    )
    parsed = entries.hstack(parse(entries["entry"])).with_columns(text=pl.col("entry"))
    problem = pl.coalesce(_PROBLEM, pl.when(_VALUE.is_null()).then(complaint("is not a number")))
    gathered = parsed.with_columns(problem=problem).group_by("index").agg(_VALUE, _PROBLEM.drop_nulls().first())
    too_many = pl.when(pl.col("count") > MAX_DATES).then(
        pl.format(f"{{}} dates are beyond the limit of {MAX_DATES}", "count")
    )
    return cells.join(gathered, on="index", how="left", maintain_order="left").select(
        value=pl.when(_PROBLEM.is_null()).then(_VALUE), problem=pl.coalesce(too_many, _PROBLEM)
    )
