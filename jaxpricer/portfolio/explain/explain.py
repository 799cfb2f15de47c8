"""`explain`: read a book in two markets, and total its profit and loss by cause."""

import datetime as dt
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.calibration.results.fit import Fit
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.io.books.comparison import OF_ONE_DAY, Comparison
from jaxpricer.io.books.labels import labels_of
from jaxpricer.io.books.markets import market_moment, open_market
from jaxpricer.io.books.names import current_names
from jaxpricer.io.books.reader import read_book
from jaxpricer.io.columns.cells import parse_date_flag
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.values.clock import SECONDS_PER_DAY, Moment
from jaxpricer.io.values.dates import dates_in_name
from jaxpricer.portfolio.books.cluster import map_chunks
from jaxpricer.portfolio.books.opening import Book, open_book
from jaxpricer.portfolio.books.price import beside_source
from jaxpricer.portfolio.books.spot_moves import check_sticky
from jaxpricer.portfolio.explain.attribution import AMOUNTS, Interval, explain_chunk
from jaxpricer.portfolio.markets.snapshot import Fits, common_moment, fits_by_underlying
from jaxpricer.portfolio.risk.totals import TALLY, summed, with_warnings
from jaxpricer.schedules import DAYS_PER_YEAR

_LARGEST_SHOWN = 10
# Advice that suits `price`, and what takes its place here.
_ADVICE = {
    r"fill it, or give --spot or --market|give --spot or --market": "give a market file that has it",
    r"or give --vol, --market or --fit|give --fit NAME=FILE, or its spot and vol in --market": "or give it a market",
    r"give it in a forward column, .*": "list it in the market file by expiry or by contract, even if it has settled",
    r"give --date": "give --from-date and --to-date",
}


class MarketData(NamedTuple):
    """One of the two markets of `explain`. The fields are the arguments of the same names in `price_book`."""

    fit: Fits = None
    market: Any = None
    date: dt.date | str | None = None


class Explanation(NamedTuple):
    """The result of `explain`. docs/explain.md describes the columns.

    Attributes:
        totals: A row for each underlying.
        positions: The book, with the same amounts for each of its rows.
        largest: The positions with the largest profit or loss, each with a short `contract` that describes it.
        dates: The valuation dates of the two markets as text, where they are known.
    """

    totals: pl.DataFrame
    positions: pl.DataFrame
    largest: pl.DataFrame
    dates: tuple[str | None, str | None]


def _as_date(now: Moment | None) -> dt.date | None:
    return None if now is None else now.written if now.timed else now.written.date()


def _with_date(given: Any, flag: str, options: ReadOptions) -> MarketData:
    """The fits loaded, and the market's own date in place of the book's."""
    data = given if isinstance(given, MarketData) else MarketData(fit=given)
    fits = fits_by_underlying(data.fit)
    if not fits and data.market is None:
        raise InputError(f"{flag} needs a fit or a market file")
    now = parse_date_flag(data.date, options, f"{flag}-date")
    if now is None and data.market is not None:
        now = market_moment(open_market(data.market, current_names(), options), options)
    if (
        now is None
        and not fits
        and isinstance(data.market, Path | str)
        and len(named := dates_in_name(Path(data.market).name)) == 1
    ):
        now = Moment.on(named[0])
    if now is None and (now := common_moment(fits)) is None and any(fit.date for fit in fits.values()):
        raise InputError(f"the fits of {flag} are of different days; give {flag}-date")
    return MarketData(fits, data.market, _as_date(now))


def _years_between(before: Moment | None, after: Moment | None) -> tuple[float, float]:
    """The time that passes, and the same in whole days."""
    if before is None and after is not None:
        raise InputError(f"the second market is of {after}, but the first has no date; give --from-date")
    if before is None or after is None:
        return 0.0, 0.0
    seconds = (after.in_session("listed") - before.in_session("listed")).total_seconds()
    if seconds < 0:
        raise InputError(f"the second market, of {after}, is earlier than the first, of {before}; swap them")
    return seconds / SECONDS_PER_DAY / DAYS_PER_YEAR, (after.day("listed") - before.day("listed")).days / DAYS_PER_YEAR


def _refuse_marks_of_another_day(book: Any, now: Moment, options: ReadOptions) -> None:
    try:
        stated = next(read_book(book, options=options, chunk_rows=1)).now
    except InputError:  # it cannot be read without the flags, and so states no date that could be trusted
        return
    if stated and stated.written.date() != now.written.date():
        raise InputError(
            f"the book's marks are of {stated}, but the first market is of {now}; give the positions as they were "
            "on that day, or a vol in each market, or --from-date to take the marks as that day's"
        )


def _warn_of_other_models(before: Mapping[Any, Fit], after: Mapping[Any, Fit]) -> None:
    """`--model auto` may choose differently on two days."""
    for name in (name for name in before if name in after):
        if (old := before[name].model.name) != (new := after[name].model.name):
            note = f"The model{f' of {name}' if name else ''} changes from {old} to {new}, and that counts as vol."
            warnings.warn(f"{note} To leave it out, calibrate both days with one --model.", InputWarning, 4)


def _open_both(book: Any, given: tuple[Any, Any], reading: dict[str, Any]) -> tuple[Book, Book, Interval]:
    for name in reading.keys() & {"fit", "market", "date", *OF_ONE_DAY}:
        if reading.pop(name) is not None:
            raise InputError(f"explain takes the {name} from each of its two markets, so one cannot be given for both")
    options = reading.get("options", DEFAULT_OPTIONS)
    start, end = (_with_date(one, flag, options) for one, flag in zip(given, ("--from", "--to"), strict=True))
    first = open_book(book, weighed=True, comparison=Comparison(), **start._asdict(), **reading)
    before = first.fallbacks.snapshot.now
    if first.uses_marks and before and not (isinstance(given[0], MarketData) and given[0].date):
        _refuse_marks_of_another_day(book, before, options)
    if end.date is None:
        end = end._replace(date=_as_date(before))
        warnings.warn("The second market has no date, so no time passes; give one with --to-date.", InputWarning, 3)
    after, fitted_at = parse_date_flag(end.date, options), common_moment(fits_by_underlying(end.fit))
    years, whole_days = _years_between(before, after.at_the_time_of(fitted_at) if after and fitted_at else after)
    later = {"comparison": Comparison(before, years), "first_notes": first.notes, **end._asdict()}
    second = open_book(book, weighed=True, **later, **reading)
    _warn_of_other_models(fits_by_underlying(start.fit), fits_by_underlying(end.fit))
    return first, second, Interval(first.fallbacks, second.fallbacks, years, whole_days)


def explain(
    book: Any,
    start: MarketData | Fits,
    end: MarketData | Fits,
    *,
    sticky: str = "model",
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    **reading: Any,
) -> Explanation:
    """Split a book's change in value into time, spot, vol, rates and dividends, beside what its Greeks predicted.

    The inputs are moved from one market to the other in that order, and the book is priced again after each.

    Args:
        book: The positions, as they were in the first market.
        start, end: Each is a fit, a dict of fits by underlying, or a `MarketData` with a market file or a date.
        sticky: What the move of the spot holds fixed, as in `risk`. The rest of the change in the model counts as vol.
        engine, accuracy, client, **reading: As for `price_book`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"underlying": "ACME", "type": ["call"], "strike": 100.0, "maturity": 1.0})
    >>> monday = pl.DataFrame({"underlying": ["ACME"], "date": "2027-01-04", "spot": 100.0, "rate": 0.05, "vol": 0.2})
    >>> start, end = jp.MarketData(market=monday), jp.MarketData(market=monday.with_columns(spot=101.0))
    >>> jp.explain(book, start, end).totals.select("pnl", "spot", "vol").select(pl.all().round(4)).row(0)
    (0.6461, 0.6461, 0.0)
    """
    settings = Settings(engine, accuracy)
    check_sticky(sticky, engine)
    first, second, interval = _open_both(book, (start, end), reading | {"engine": engine})
    task = partial(explain_chunk, interval=interval, settings=settings, sticky=sticky)
    chunks = (
        replace(one, values=pl.concat([one.values, other.values], how="vertical_relaxed"))
        for one, other in zip(first.chunks, second.chunks, strict=True)
    )
    totals, positions, largest, own_inputs = pl.DataFrame(), [], [], set[str]()
    inputs = {"rate", "dividend_yield", "dividends", *first.fallbacks.catalogue.model_columns}
    for chunk, rows in map_chunks(task, chunks, client):
        for advice, instead in _ADVICE.items():
            rows = rows.with_columns(pl.col("message").str.replace(advice, instead))
        counted = rows.filter(pl.col("status") != "skipped")
        counted = counted.select("key", "underlying", "currency", *AMOUNTS, gross=pl.col("pnl").abs(), **TALLY)
        totals = summed(pl.concat([totals, counted], how="diagonal"))
        positions.append(beside_source(chunk.source, results := rows.select(*AMOUNTS, "status", "message")))
        top = rows["pnl"].abs().arg_sort(descending=True, nulls_last=True).head(_LARGEST_SHOWN)
        largest.append(labels_of(chunk, top).hstack(results[top]).with_columns(rows["currency"][top]))
        own_inputs |= inputs & chunk.columns.keys()
        if progress:
            progress(chunk.progress)
    if own_inputs:
        note = f"Rows that fill their own {', '.join(sorted(own_inputs))} keep those values in both markets."
        warnings.warn(note, InputWarning, stacklevel=2)
    totals = with_warnings(totals.with_columns(expiring=0), "the explanation")
    totals = totals.sort(pl.col("underlying").str.to_uppercase(), "currency", nulls_last=True)
    before, after = (one.fallbacks.snapshot.now for one in (first, second))
    return Explanation(
        totals.select("underlying", *AMOUNTS, "gross", *TALLY, *["currency"] * bool(totals["currency"].count())),
        pl.concat(positions),
        pl.concat(largest).drop_nulls("pnl").sort(pl.col("pnl").abs(), descending=True).head(_LARGEST_SHOWN),
        (str(before) if before else None, str(after) if after else None),
    )
