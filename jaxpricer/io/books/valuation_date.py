"""The moment at which a book is valued, when the caller does not give it."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.parser import parse_days
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.columns.titles import footers, read_titles, stamp_among
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.reader import Table
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import AmbiguousDate, dates_in_name, read_moment

_AMERICAN_ZONE = re.compile(r"\b[ECMP][SD]?T\b")
_LONGEST_WEEKEND = dt.timedelta(days=4)


def stated_moment(
    table: Table, rows: pl.DataFrame, positions: Mapping[str, int], spelling: Spelling, notes: list[str]
) -> Moment | None:
    """The file's own date, with a note of where it was found."""
    symbols = cells.as_text(rows[str(positions["symbol"])]) if "symbol" in positions else pl.Series(dtype=pl.String)
    for text, place in _candidates(table, rows, positions, spelling):
        # A broker that writes New York time, or symbols such as ACME 04/16/2027 95 P, puts the month first.
        american = _AMERICAN_ZONE.search(text) or symbols.str.contains(r" \d\d/\d\d/\d{4} ").any()
        counted = _counted_back(rows, positions, spelling)
        others = [day for day in (counted, *dates_in_name(Path(table.name).name)) if day]
        order = spelling.date_order or ("mdy" if american else _order_borne_out(text, others))
        now = cells.parse_moment(text, replace(spelling, date_order=order), f"the date in {place}")
        if counted and abs(counted - now.written.date()) > _LONGEST_WEEKEND:
            raise InputError(
                f"{table.name} is dated {now} by {place}, but {counted} by its days to expiry; give --date"
            )
        notes.append(f"The valuation date, {now}, was taken from {place}; --date overrides it.")
        return now
    return None


def with_market_date(now: Moment | None, of_market: Moment | None, name: str, notes: list[str]) -> Moment | None:
    """The book's own date comes first, and then that of its market file."""
    if of_market and now is None:
        notes.append(f"The valuation date, {of_market}, was taken from {name}; --date overrides it.")
    elif of_market and now and of_market.written.date() != now.written.date():
        raise InputError(f"the book is dated {now}, but {name} is dated {of_market}; give --date")
    return now or of_market


def refuse_later_dates(table: Table, rows: pl.DataFrame, spelling: Spelling, fitted_at: Moment) -> None:
    """A bare date may be a trade's or the valuation's. Either way, one after a fit's shows that the fit is old."""
    for at, header in enumerate(table.headers):
        if header_key(header) in ("date", "tradedate", "valuedate", "rundate"):
            days = cells.parse_moments(rows[str(at)], spelling)["value"].dt.date()
            for day in days.filter(days > fitted_at.written.date()).head(1):
                raise InputError(
                    f"{table.name} has {day} under {header.strip()!r}, after the fit's date of {fitted_at}; give --date"
                )


def _order_borne_out(text: str, days: list[dt.date]) -> str | None:
    """The order of day and month in which a date such as 2/5/27 is near one that the file gives in another way."""
    for order in ("mdy", "dmy"):
        with suppress(AmbiguousDate):
            if (read := read_moment(text, order)) and any(abs(day - read.date()) <= _LONGEST_WEEKEND for day in days):
                return order
    return None


def _candidates(
    table: Table, rows: pl.DataFrame, positions: Mapping[str, int], spelling: Spelling
) -> Iterator[tuple[str, str]]:
    if "as_of" in positions:
        moments = cells.parse_moments(column := rows[str(positions["as_of"])], spelling)
        days = moments["value"].dt.date().drop_nulls().unique().sort()
        if len(days) > 1:
            raise InputError(f"{table.name} has positions from {days[0]} to {days[-1]}; keep one day, or give --date")
        readable = moments["value"].is_not_null() | moments["problem"].str.contains("; give --")
        for text in cells.as_text(column).filter(readable).tail(1):
            yield text, f"the column {table.headers[positions['as_of']].strip()!r}"
    if stamp := read_titles(table.titles).stamp:
        yield stamp, "the title"
    if stamp := stamp_among(footers(rows)):
        yield stamp, "the last lines"
    if day := _counted_back(rows, positions, spelling):
        yield day.isoformat(), "the expiries and the days to expiry"
    if "symbol" in positions and len(days_named := dates_in_name(Path(table.name).name)) == 1:
        yield days_named[0].isoformat(), "the file's name"


def _counted_back(rows: pl.DataFrame, positions: Mapping[str, int], spelling: Spelling) -> dt.date | None:
    if "days" not in positions or not positions.keys() & {"expiry", "symbol"}:
        return None
    expiries = [cells.parse_symbols(rows[str(positions["symbol"])])["expiry"]] if "symbol" in positions else []
    if "expiry" in positions:
        expiries.append(cells.parse_moments(rows[str(positions["expiry"])], spelling)["value"].dt.date())
    days = parse_days(rows[str(positions["days"])], spelling)["value"]
    whole = pl.when(days.is_between(0, 36_500) & (days == days.round())).then(days).cast(pl.Int64)
    starts = pl.select(pl.coalesce(expiries) - pl.duration(days=whole)).to_series().drop_nulls().unique()
    return starts[0] if len(starts) == 1 else None
