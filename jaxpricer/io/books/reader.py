"""Books of contracts, streamed in chunks of parsed values."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.io.books import lines, sizes, statements, terms, unread
from jaxpricer.io.books.columns import column_of_tickers, given_columns, locate_columns, types_in
from jaxpricer.io.books.comparison import Comparison
from jaxpricer.io.books.markets import market_moment, open_market, read_market
from jaxpricer.io.books.names import Names, current_names
from jaxpricer.io.books.parser import Given, Parser
from jaxpricer.io.books.rows import RowReader
from jaxpricer.io.books.valuation_date import market_date_notes, refuse_later_dates, stated_moment, with_market_date
from jaxpricer.io.columns import cells, curves, schedules, units
from jaxpricer.io.columns.spelling import Spelling, infer_spelling
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import unique_names
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.tables.reader import Blocks, Subject, Table, open_table
from jaxpricer.io.values.clock import Moment

SAMPLE_ROWS = 10_000
_CHUNK_BYTES = 1 << 26
_A_DATE = r"\d[-/.]\d\d?[-/.]\d|\d[- ]?[A-Za-z]{3}[- ]?\d"


@dataclass(frozen=True)
class BookChunk:
    """Consecutive rows of a book.

    Attributes:
        source: The rows as given, under their own headers.
        values: The same rows parsed, always with every book column and `curve_column`, and a `message` where a cell
            could not be read.
        progress: Roughly the share of the input read so far.
        notes: Assumptions made in reading these rows; in the first chunk, those about the whole file too.
        columns: The name in `source` of each column that has a meaning, by that meaning.
        market_columns: The book columns that the market file has.
        now: The moment of the valuation, if one was given or was needed.
    """

    source: pl.DataFrame
    values: pl.DataFrame
    progress: float
    notes: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    market_columns: frozenset[str] = frozenset()
    now: Moment | None = None


def read_book(
    source: Any,
    *,
    defaults: Mapping[str, object] = MappingProxyType({}),
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 250_000,
    market: Any = None,
    weighed: bool = False,
    fitted_at: Moment | None = None,
    has_model: bool = False,
    comparison: Comparison | None = None,
    rates_on: Callable[[dt.date | None], tuple[Curve, list[str]]] | None = None,
) -> Iterator[BookChunk]:
    """Read a book in chunks of at most `chunk_rows` rows. A book with no rows gives one empty chunk.

    Args:
        source: The path of a text, JSON, .xlsx or Parquet file, or a polars or pandas frame.
        defaults: Values for empty cells and absent columns, by book column, as numbers, curves or text.
        date: The valuation date, perhaps with a time, from which expiry dates are counted; else the file's own.
        market: A path or a frame with a row for each underlying, which fills empty cells before `defaults` do.
        weighed: The rows will be totalled, so a side column matters even if none of it is long or short.
        fitted_at: The moment of a fit's quotes. It stands in for a date that nothing else gives, or a time of day.
        has_model: A fit or a flag gives the rows a model.
        comparison: The book is being read for one of two markets.
        rates_on: Gives the default rate, and notes about it, once the valuation date is known.

    Raises:
        InputError: The book is unusable as a whole. A bad cell is reported in its row's `message` instead.
    """
    if chunk_rows < 1:
        raise InputError(f"chunk_rows must be at least 1, not {chunk_rows}")
    known = current_names()
    known.check_meanings(options.columns.values())
    now = cells.parse_date_flag(date, options)
    wanted = "columns such as type and strike, or an option symbol"
    table = open_table(source, Subject(wanted, known.score_header, known.is_unknown, statements.positions_in), options)
    first, notes = next(table.blocks), list(table.notes)

    # How the book is read is settled by its first rows. Those do not depend on the chunk size, so no value does.
    sample = first[0].head(SAMPLE_ROWS)
    statements.refuse_orders(table, sample)
    positions = _locate(table, sample, known, weighed)
    if has_model and not positions.keys() & {"underlying", "symbol"}:
        tickers = column_of_tickers(table.headers, sample, positions)
        positions |= {} if tickers is None else {"underlying": tickers}
    given = given_columns(table.headers, sample, positions)
    types = types_in(given["type"].cells, known) if "type" in given else set()
    types |= types_in(pl.Series([defaults.get("type")], dtype=pl.String, strict=False), known)
    spelling = _spelling(table, given, known, types, options)
    has_symbols = "symbol" in positions and cells.symbol_share(given["symbol"].cells) > 0
    if now is None and (has_symbols or _has_dates(given, known) or (fitted_at and "as_of" in positions)):
        now = stated_moment(table, first[0], given_columns(table.headers, first[0], positions), spelling, notes)
    market_table = None if market is None else open_market(market, known, options)
    if market_table and date is None:
        now = with_market_date(now, market_moment(market_table, options), market_table.table.name, notes)
    elif market_table:
        with suppress(InputError):  # the flag may have been given because the file's date cannot be read
            notes += market_date_notes(now, market_moment(market_table, options), market_table.table.name)
    if now is None and fitted_at:
        refuse_later_dates(table, sample, spelling, fitted_at)
    now = now.at_the_time_of(fitted_at) if now and fitted_at else now or fitted_at
    today = now.at(None).date() if now else None
    if rates_on:
        curve, about_rates = rates_on(today)
        defaults, notes = {**defaults, "rate": curve}, notes + about_rates
    market_file = read_market(market_table, known, now, options, notes) if market_table else None
    options.check_headers(table.name, [*table.written, *(market_file.headers if market_file else ())])
    market_columns = frozenset(market_file.whole.columns if market_file else ())
    flags, parser = parse_defaults(defaults, now, options), Parser(spelling, now, options, known).fitted_to(given)
    if comparison:
        flags = comparison.cells_of(flags, lambda name, then: parse_defaults(defaults, then, options)[name])
    if not has_symbols:
        may_float = "strike_type" in positions or "strike_type" in flags
        strikeless = ["strike"] if may_float or types - {*known.catalogue.types_with("strike")} else []
        _check_columns(table, given, {*positions, *market_columns, *flags, *strikeless})
    has_summaries = "detail" in positions and not lines.is_lot(given["detail"].cells.drop_nulls()).all()
    has_model = has_model or bool((positions.keys() | market_columns) & {*known.catalogue.model_columns})
    relevant_terms = unread.terms_that_matter(positions, has_symbols, has_model, weighed)
    refusals = unread.unread_terms(table.headers, positions, known, relevant_terms)
    refusals |= unread.unread_sides(table.headers, sample, positions) if weighed else {}
    reader = RowReader(
        table.headers, positions, parser, flags, market_file, has_summaries, refusals, weighed, comparison
    )
    reader = reader.informed_by(sample)
    names = {str(at): name for at, name in enumerate(unique_names(table.written))}
    columns = {column: names[str(at)] for column, at in positions.items()}

    def chunks() -> Iterator[BookChunk]:
        for rows, progress in _regroup(chain([first], table.blocks), chunk_rows):
            values = reader.values(rows, notes)
            source = rows.drop(RAGGED).rename(names)
            yield BookChunk(source, values, progress, tuple(notes), columns, market_columns, now)
            notes.clear()

    return chunks()


def parse_defaults(defaults: Mapping[str, object], now: Moment | None, options: ReadOptions) -> dict[str, pl.DataFrame]:
    """One cell for each column that the caller gave a value."""
    known = current_names()
    if unknown := sorted(defaults.keys() - {*known.columns, "id"}):
        raise InputError(f"{unknown[0]!r} is not a book column, so it can have no default")
    parsed = {}
    given = {column: value for column, value in defaults.items() if value is not None and column != "id"}
    for column, value in given.items():
        cell = pl.Series([curves.as_cell(value, column) if isinstance(value, Curve) else value])
        own = _options_for(value, options)
        parser = Parser(Spelling.declared(own), now, own, known).fitted_to({column: cells.Column(cell, column)})
        parsed[column] = parser.parse(column, cell, column)
    return terms.in_book_columns(parsed, {}, Parser(Spelling.declared(options), now, options, known))


def _options_for(default: object, options: ReadOptions) -> ReadOptions:
    """A number in a program is in years and decimals, as every other argument is. Only text can be ambiguous."""
    if isinstance(default, str):
        return options
    if isinstance(default, Curve):  # which is passed on as text, in years
        options = replace(options, rate_unit=None, time_unit=None, vol_unit=options.vol_unit and "decimal")
    values = np.asarray(default.values if isinstance(default, Curve) else default)
    is_decimal = values.dtype.kind in "if" and (abs(values) <= units.LARGEST_AMBIGUOUS_RATE).all()
    rate_unit = options.rate_unit or ("decimal" if is_decimal else None)
    return replace(options, rate_unit=rate_unit, time_unit=options.time_unit or "years")


def _locate(table: Table, sample: pl.DataFrame, known: Names, weighed: bool) -> dict[str, int]:
    positions = locate_columns(table.name, table.headers, sample, known)
    if "side" in positions and not weighed:
        sides = sample[str(positions["side"])]
        errors = cells.as_text(sides).str.contains(cells.SPREADSHEET_ERROR)
        if not sizes.parse_sides(sides)["value"].count() and not errors.any():
            del positions["side"]  # it is about something else, and no price depends on it
    return positions


def _spelling(table: Table, given: Given, known: Names, types: set[str], options: ReadOptions) -> Spelling:
    catalogue = known.catalogue
    # In a book that has a model, a price may be the output of an earlier run, which is spelt in its own way.
    marks = () if given.keys() & {model.vol_column for model in catalogue.models} else ("mark", "last")
    unused = (column for column in catalogue.special_columns if not types & {*catalogue.types_with(column)})
    evidence = {*known.columns, "as_of", "barrier level", *terms.DIVIDEND_COLUMNS, *marks} - {"underlying", *unused}
    return infer_spelling(table, (given[column].cells for column in given if column in evidence), options)


def _has_dates(given: Given, known: Names) -> bool:
    """Whether the book needs a valuation date. If all its times are year fractions or tenors, it does not."""
    lists = (given[name].cells for name in given if name in known.catalogue.time_columns or name == "ex date")
    if any(cells.as_text(column).str.contains(_A_DATE).any() for column in lists):
        return True
    if "maturity" not in given:
        return "expiry" in given
    maturities = schedules.parse_years(given["maturity"].cells, Spelling(), None)
    has_gaps = maturities["value"].null_count() > 0
    return maturities["problem"].str.contains("--date").any() or ("expiry" in given and has_gaps)


def _check_columns(table: Table, given: Given, available: set[str]) -> None:
    """A book with no option symbols needs a type and a strike from somewhere, unless it holds only shares."""
    missing = [column for column in ("type", "strike") if column not in available]
    lists_shares = {"symbol", "quantity"} <= available and not available & {"type", "strike", "maturity", "expiry"}
    if lists_shares or not missing:
        return
    if "type" not in given or not cells.as_text(given["type"].cells).str.contains("(?i)stock").any():
        headers = ", ".join(header.strip()[:30] for header in table.headers[:20])
        advice = f"add one or give --{missing[0]} (found: {headers})"
        raise InputError(f"{table.name} has no {missing[0]} column or option symbols; {advice}")


def _regroup(blocks: Blocks, chunk_rows: int) -> Blocks:
    """The same rows in chunks of `chunk_rows`, or fewer where the rows are very long."""
    waiting, done = next(blocks)
    sent = 0
    for block, progress in chain(blocks, [(None, 1.0)]):
        while len(waiting) >= chunk_rows or waiting.estimated_size() > _CHUNK_BYTES or (block is None and len(waiting)):
            chunk, waiting = waiting.head(chunk_rows), waiting.slice(chunk_rows)
            sent += len(chunk)
            yield chunk.rechunk(), done * sent / (sent + len(waiting))
            if waiting.is_empty():
                waiting = waiting.clear()  # an empty slice would keep the chunk's memory alive
        if block is not None:
            waiting, done = pl.concat([waiting, block]), progress
    if not sent:
        yield waiting, 1.0
