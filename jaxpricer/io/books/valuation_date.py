"""The moment at which a book is valued, when the caller does not give it."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.parser import Given
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.columns.titles import footers, read_titles, stamp_among
from jaxpricer.io.tables.headers import header_key, header_keys
from jaxpricer.io.tables.reader import Table
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import AmbiguousDate, dates_in_name, read_moment

_AMERICAN_ZONE = re.compile(r"\b[ECMP][SD]?T\b")
_LONGEST_WEEKEND = dt.timedelta(days=4)
_NOT_AFTER_TODAY = header_keys("date trade_date value_date run_date close_date price_date timestamp datetime")


def stated_moment(
    table: Table, rows: pl.DataFrame, given: Given, spelling: Spelling, notes: list[str]
) -> Moment | None:
    """The file's own date, with a note of where it was found."""
    counted, in_name = _counted_back(given, spelling), dates_in_name(Path(table.name).name)
    candidates = [
        _date_in_column(table.name, given["as_of"], spelling) if "as_of" in given else (None, ""),
        (read_titles(table.titles).stamp, "the title"),
        (stamp_among(footers(rows)), "the last lines"),
        (counted.isoformat() if counted else None, "the expiries and the days to expiry"),
        (in_name[0].isoformat() if "symbol" in given and len(in_name) == 1 else None, "the file's name"),
    ]
    text, place = next((candidate for candidate in candidates if candidate[0]), (None, ""))
    if text is None:
        return None
    # A broker that writes New York time, or symbols such as ACME 04/16/2027 95 P, puts the month first.
    symbols = cells.as_text(given["symbol"].cells) if "symbol" in given else cells.nulls(0)
    is_american = _AMERICAN_ZONE.search(text) or symbols.str.contains(r" \d\d/\d\d/\d{4} ").any()
    order = spelling.date_order or ("mdy" if is_american else _order_borne_out(text, [counted, *in_name]))
    now = cells.parse_moment(text, replace(spelling, date_order=order), f"the date in {place}")
    if counted and abs(counted - now.written.date()) > _LONGEST_WEEKEND:
        raise InputError(f"{table.name} is dated {now} by {place}, but {counted} by its days to expiry; give --date")
    notes.append(f"The valuation date, {now}, was taken from {place}; --date overrides it.")
    return now


def _are_different_days(one: Moment | None, other: Moment | None) -> bool:
    return bool(one and other and one.written.date() != other.written.date())


def with_market_date(now: Moment | None, of_market: Moment | None, name: str, notes: list[str]) -> Moment | None:
    """The book's own date comes first, and then that of its market file."""
    if of_market and now is None:
        notes.append(f"The valuation date, {of_market}, was taken from {name}; --date overrides it.")
    elif _are_different_days(now, of_market):
        raise InputError(f"the book is dated {now}, but {name} is dated {of_market}; give --date")
    return now or of_market


def market_date_notes(now: Moment | None, of_market: Moment | None, name: str) -> list[str]:
    if _are_different_days(now, of_market):
        return [f"{name} is dated {of_market}, and its prices are used for {now}."]
    return []


def refuse_later_dates(table: Table, rows: pl.DataFrame, spelling: Spelling, fitted_at: Moment) -> None:
    """A trade date or a valuation date that is later than the fit's date shows that the fit is stale."""
    for at, header in enumerate(table.headers):
        if header_key(header) in _NOT_AFTER_TODAY:
            days = cells.parse_moments(rows[str(at)], spelling)["value"].dt.date()
            for day in days.filter(days > fitted_at.written.date()).head(1):
                raise InputError(
                    f"{table.name} has {day} under {header.strip()!r}, after the fit's date of {fitted_at}; give --date"
                )


def _order_borne_out(text: str, days: list[dt.date | None]) -> str | None:
    """The order of day and month in which a date such as 2/5/27 is near one that the file gives in another way."""
    for order in ("mdy", "dmy"):
        with suppress(AmbiguousDate):
            read = read_moment(text, order)
            if read and any(abs(day - read.date()) <= _LONGEST_WEEKEND for day in days if day):
                return order
    return None


def _date_in_column(name: str, column: cells.Column, spelling: Spelling) -> tuple[str | None, str]:
    """The last date in a column of valuation dates, as written, and where it is from."""
    moments = cells.parse_moments(column.cells, spelling)
    days = moments["value"].dt.date().drop_nulls().unique().sort()
    if len(days) > 1:
        raise InputError(f"{name} has positions from {days[0]} to {days[-1]}; keep one day, or give --date")
    texts = cells.as_text(column.cells).filter(moments.select(cells.IS_DATE).to_series())
    return texts[-1] if len(texts) else None, f"the column {column.header.strip()!r}"


def _counted_back(given: Given, spelling: Spelling) -> dt.date | None:
    """Each expiry less its days to expiry, if all rows agree on that date."""
    if "days" not in given or not given.keys() & {"expiry", "symbol"}:
        return None
    expiries = [cells.parse_symbols(given["symbol"].cells)["expiry"]] if "symbol" in given else []
    if "expiry" in given:
        expiries.append(cells.parse_moments(given["expiry"].cells, spelling)["value"].dt.date())
    days = schedules.parse_days(given["days"].cells, spelling)["value"]
    whole = pl.when(days.is_between(0, 36_500) & (days == days.round())).then(days).cast(pl.Int64)
    starts = pl.select(pl.coalesce(expiries) - pl.duration(days=whole)).to_series().drop_nulls().unique()
    return starts[0] if len(starts) == 1 else None
