"""Books of contracts, streamed in chunks of parsed values."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from types import MappingProxyType
from typing import Any

import polars as pl

from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.io.books import lines, sizes, statements
from jaxpricer.io.books.columns import locate_columns, types_in
from jaxpricer.io.books.markets import read_market
from jaxpricer.io.books.names import Names, current_names
from jaxpricer.io.books.parser import Parser, doubts_about_vols
from jaxpricer.io.books.rows import RowReader
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.books.valuation_date import stated_moment
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import says_percent, unique_names
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.tables.reader import Blocks, Subject, Table, open_table
from jaxpricer.io.values import cells, curves, schedules
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.spelling import Spelling, infer_spelling

_SAMPLE_ROWS = 10_000
_CHUNK_BYTES = 1 << 26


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
        date: The valuation date, if one was given or was needed.
    """

    source: pl.DataFrame
    values: pl.DataFrame
    progress: float
    notes: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    market_columns: frozenset[str] = frozenset()
    date: dt.date | None = None


def read_book(
    source: Any,
    *,
    defaults: Mapping[str, object] = MappingProxyType({}),
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 250_000,
    market: Any = None,
    weighed: bool = False,
    fit_date: dt.date | None = None,
    rates_on: Callable[[dt.date | None], tuple[Curve, list[str]]] | None = None,
) -> Iterator[BookChunk]:
    """Read a book in chunks of at most `chunk_rows` rows. A book with no rows gives one empty chunk.

    Args:
        source: The path of a text, JSON, .xlsx or Parquet file, or a polars or pandas frame.
        defaults: Values for empty cells and absent columns, by book column, as numbers, curves or text.
        date: The valuation date, perhaps with a time, from which expiry dates are counted; else the file's own.
        market: A path or a frame with a row for each underlying, which fills empty cells before `defaults` do.
        weighed: The rows will be totalled, so a side column matters even if none of it is long or short.
        fit_date: Stands in for `date`, unless the book is a broker's export that has its own.
        rates_on: Gives the default rate, and notes about it, once the valuation date is known.

    Raises:
        InputError: The book is unusable as a whole. A bad cell is reported in its row's `message` instead.
    """
    if chunk_rows < 1:
        raise InputError(f"chunk_rows must be at least 1, not {chunk_rows}")
    known = current_names()
    now = None if date is None else cells.parse_moment(date, Spelling.declared(options))
    wanted = "columns such as type and strike, or an option symbol"
    table = open_table(source, Subject(wanted, known.score_header, known.is_unknown, statements.positions_in), options)
    first, notes = next(table.blocks), list(table.notes)

    # How the book is read is settled by its first rows. Those do not depend on the chunk size, so no value does.
    sample = first[0].head(_SAMPLE_ROWS)
    positions = _locate(table, sample, known, weighed)
    notes += _doubts_about_totals(table, sample, positions) if weighed else ()
    types = types_in(sample[str(positions["type"])], known) if "type" in positions else set()
    types |= types_in(pl.Series([defaults.get("type")], dtype=pl.String, strict=False), known)
    spelling = _spelling(table, sample, positions, known, types, options)
    has_symbols = "symbol" in positions and cells.symbol_share(sample[str(positions["symbol"])]) > 0
    if now is None and (has_symbols or (fit_date is None and _has_dates(sample, positions))):
        now = stated_moment(table, first[0], positions, spelling, notes)
    now = now or (Moment.on(fit_date) if fit_date else None)
    today = now.at(None).date() if now else None
    if rates_on:
        curve, about_rates = rates_on(today)
        defaults, notes = {**defaults, "rate": curve}, notes + about_rates
    by_underlying = None if market is None else read_market(market, known, now, options, notes)
    market_columns = frozenset(by_underlying.columns if by_underlying else ())
    flags, parser = parse_defaults(defaults, now, options), Parser(spelling, now, options.vol_unit, known)
    if not has_symbols:
        strikeless = ["strike"] if types - {*known.catalogue.types_with("strike")} else []
        _check_columns(table, sample, positions, {*positions, *market_columns, *flags, *strikeless})
    if "vol" in positions and says_percent(header := table.headers[positions["vol"]]):
        vols = sample[str(positions["vol"])]
        notes += doubts_about_vols(header, vols, curves.largest_values(parser.parse("vol", vols, header)))
    has_summaries = "detail" in positions and not lines.is_lot(sample[str(positions["detail"])].drop_nulls()).all()
    reader = RowReader(table.headers, positions, parser, flags, by_underlying, has_summaries)
    reader = replace(reader, stock_prices=reader.prices_of_shares(first[0]))
    names = {str(at): name for at, name in enumerate(unique_names(table.headers))}
    columns = {column: names[str(at)] for column, at in positions.items()}

    def chunks() -> Iterator[BookChunk]:
        for rows, progress in _regroup(chain([first], table.blocks), chunk_rows):
            values = reader.values(rows, notes)
            given = rows.drop(RAGGED).rename(names)
            yield BookChunk(given, values, progress, tuple(notes), columns, market_columns, today)
            notes.clear()

    return chunks()


def parse_defaults(defaults: Mapping[str, object], now: Moment | None, options: ReadOptions) -> dict[str, pl.DataFrame]:
    """One cell for each column that the caller gave a value."""
    parser = Parser(Spelling.declared(options), now, options.vol_unit, current_names())
    if unknown := sorted(defaults.keys() - {*parser.names.columns, "id"}):
        raise InputError(f"{unknown[0]!r} is not a book column, so it can have no default")
    given = {column: value for column, value in defaults.items() if value is not None and column != "id"}
    given |= {column: curves.as_cell(value, column) for column, value in given.items() if isinstance(value, Curve)}
    return {column: parser.parse(column, pl.Series([value]), column) for column, value in given.items()}


def _locate(table: Table, sample: pl.DataFrame, known: Names, weighed: bool) -> dict[str, int]:
    positions = locate_columns(table.name, table.headers, sample, known)
    if "side" in positions and not weighed:
        sides = sample[str(positions["side"])]
        errors = cells.as_text(sides).str.contains(cells.SPREADSHEET_ERROR)
        if not sizes.parse_sides(sides)["value"].count() and not errors.any():
            del positions["side"]  # it is about something else, and no price depends on it
    return positions


def _doubts_about_totals(table: Table, sample: pl.DataFrame, positions: Mapping[str, int]) -> Iterator[str]:
    yield from sizes.unused_sides(table.headers, sample, positions)
    if "currency" in positions:
        codes = cells.as_text(sample[str(positions["currency"])]).str.to_uppercase()
        if (codes := codes.filter(codes.str.len_chars() == 3)).n_unique() > 1:
            yield f"The book is in {listed(codes)}. Nothing is converted, so a sum over underlyings mixes them."


def _spelling(
    table: Table,
    sample: pl.DataFrame,
    positions: Mapping[str, int],
    known: Names,
    types: set[str],
    options: ReadOptions,
) -> Spelling:
    catalogue = known.catalogue
    # Beside a model, a price may be the output of an earlier run, which is spelt in its own way.
    marks = () if positions.keys() & {model.vol_column for model in catalogue.models} else ("mark", "last")
    unused = (column for column in catalogue.special_columns if not types & {*catalogue.types_with(column)})
    spelt = {*known.columns, "as_of", *marks} - {"underlying", *unused}
    return infer_spelling(table, (sample[str(at)] for column, at in positions.items() if column in spelt), options)


def _has_dates(sample: pl.DataFrame, positions: Mapping[str, int]) -> bool:
    """A book whose maturities are all lengths of time has no use for a date, nor for a doubt about one."""
    if "maturity" not in positions:
        return "expiry" in positions
    maturities = schedules.parse_years(sample[str(positions["maturity"])], Spelling(), None)
    has_gaps = maturities["value"].null_count() > 0
    return maturities["problem"].str.contains("--date").any() or ("expiry" in positions and has_gaps)


def _check_columns(table: Table, rows: pl.DataFrame, positions: Mapping[str, int], given: set[str]) -> None:
    """A book with no option symbols needs a type and a strike, unless it holds only shares."""
    if {"symbol", "quantity"} <= given and not given & {"type", "strike", "maturity", "expiry"}:
        return
    if {"type", "strike"} <= given:
        return
    only_shares = "type" in positions and cells.as_text(rows[str(positions["type"])]).str.contains("(?i)stock").any()
    for column in () if only_shares else ("type", "strike"):
        if column not in given:
            found = ", ".join(header.strip()[:30] for header in table.headers[:20])
            raise InputError(
                f"{table.name} has no {column} column or option symbols; add one or give --{column} (found: {found})"
            )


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
