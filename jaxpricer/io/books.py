"""Books of contracts, streamed in chunks of parsed values."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import chain
from types import MappingProxyType
from typing import Any

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io import cells, schedules
from jaxpricer.io.book_columns import COLUMNS, locate_columns, score_header
from jaxpricer.io.delimited import RAGGED
from jaxpricer.io.headers import says_percent, unique_names
from jaxpricer.io.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.spelling import Spelling, infer_spelling
from jaxpricer.io.tables import Blocks, open_table

LARGEST_PLAIN_VOL = 3.0
_SAMPLE_ROWS = 10_000
_CHUNK_BYTES = 1 << 26

_WORDS: dict[str, Mapping[str, float | str]] = {
    "type": cells.SIGNS,
    "style": cells.STYLES,
    "model": {
        **dict.fromkeys(("black_scholes", "bs", "bsm", "black_scholes_merton", "gbm"), "black_scholes"),
        **dict.fromkeys(("merton", "merton_jump_diffusion", "mjd"), "merton"),
        "heston": "heston",
        **dict.fromkeys(("bates", "svj"), "bates"),
    },
    "knock": dict.fromkeys(("in", "knock_in", "ki"), "in") | dict.fromkeys(("out", "knock_out", "ko"), "out"),
}
_TIMES = {
    "maturity": schedules.parse_years,
    "expiry": schedules.parse_expiries,
    "monitoring_times": schedules.parse_times,
    "exercise_times": schedules.parse_times,
    "dividends": schedules.parse_dividends,
}
_MATURITIES = ("maturity", "expiry", "days")
_VALUE, _PROBLEM = pl.col("value"), pl.col("problem")


@dataclass(frozen=True)
class BookChunk:
    """Consecutive rows of a book.

    Attributes:
        source: The rows as given, under their own headers.
        values: The same rows parsed, always with every book column, and a `message` where a cell could not be read.
        progress: Roughly the share of the input read so far.
        notes: Assumptions made about the whole file. Only the first chunk has any.
    """

    source: pl.DataFrame
    values: pl.DataFrame
    progress: float
    notes: tuple[str, ...] = ()


def read_book(
    source: Any,
    *,
    defaults: Mapping[str, object] = MappingProxyType({}),
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 250_000,
) -> Iterator[BookChunk]:
    """Read a book in chunks of at most `chunk_rows` rows. A book with no rows gives one empty chunk.

    Args:
        source: The path of a text, .xlsx or Parquet file, or a polars or pandas frame.
        defaults: Values for empty cells and absent columns, by book column, as numbers or as text.
        date: The valuation date, from which expiry dates are counted.

    Raises:
        InputError: The book is unusable as a whole. A bad cell is reported in its row's `message` instead.
    """
    if chunk_rows < 1:
        raise InputError(f"chunk_rows must be at least 1, not {chunk_rows}")
    if unknown := sorted(defaults.keys() - {*COLUMNS, "id"}):
        raise InputError(f"{unknown[0]!r} is not a book column, so it can have no default")
    day = None if date is None else cells.parse_date(date, options)
    table = open_table(source, score_header, "columns such as type and strike", options)
    positions = locate_columns(table.name, table.headers)
    for column in ("type", "strike"):
        if column not in positions and defaults.get(column) is None:
            found = ", ".join(header.strip()[:30] for header in table.headers[:20])
            raise InputError(f"{table.name} has no {column} column; add one or give --{column} (found: {found})")

    # The sample is the same whatever the chunk size, so every row is read the same way too.
    first = next(table.blocks)
    sample = (first[0][str(at)].head(_SAMPLE_ROWS) for column, at in positions.items() if column != "underlying")
    in_file = _Parser(infer_spelling(table, sample, options), day, options.vol_unit)
    in_flags = _Parser(Spelling.declared(options), day, options.vol_unit)
    fallbacks = {
        column: _empty(column)
        if defaults.get(column) is None
        else in_flags.parse(column, pl.Series([defaults[column]]), column)
        for column in COLUMNS
    }
    names = {str(at): name for at, name in enumerate(unique_names(table.headers))}

    def chunks() -> Iterator[BookChunk]:
        notes = table.notes
        for rows, progress in _regroup(chain([first], table.blocks), chunk_rows):
            parsed = {c: in_file.parse(c, rows[str(at)], table.headers[at]) for c, at in positions.items()}
            faults = _row_faults(rows, parsed.get("type"))
            yield BookChunk(rows.drop(RAGGED).rename(names), _assemble(faults, parsed, fallbacks), progress, notes)
            notes = ()

    return chunks()


@dataclass(frozen=True)
class _Parser:
    spelling: Spelling
    date: dt.date | None
    vol_unit: str | None

    def parse(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        """A book column's values, and its problems under the name that the user gave it."""
        if column in _WORDS:
            parsed = cells.parse_words(given, _WORDS[column])
        elif column in _TIMES:
            parsed = _TIMES[column](given, self.spelling, self.date)
        elif column == "underlying":  # NA is a ticker, so only a blank is empty here
            text = given.str.strip_chars().replace("", None) if given.dtype == pl.String else cells.as_text(given)
            parsed = text.str.normalize("NFC").to_frame("value").with_columns(cells.NO_PROBLEM)
        else:
            percent = says_percent(header) or (column == "vol" and self.vol_unit == "percent")
            parsed = cells.parse_numbers(given, self.spelling, percent)
            if column == "days":
                parsed = parsed.with_columns(schedules.days_to_years(parsed["value"]))
            if column == "vol" and not percent and self.vol_unit is None:
                parsed = _doubt_large_vols(parsed, given)
        return parsed.select(_VALUE, (f"{header.strip()}: " + _PROBLEM).alias("problem"))


@cache
def _empty(column: str) -> pl.DataFrame:
    """One empty cell, parsed so that it has the column's type."""
    return _Parser(Spelling(), None, None).parse(column, pl.Series([None], dtype=pl.String), column)


def _doubt_large_vols(parsed: pl.DataFrame, given: pl.Series) -> pl.DataFrame:
    if not (parsed["value"] > LARGEST_PLAIN_VOL).any():
        return parsed
    doubtful = (_VALUE > LARGEST_PLAIN_VOL) & ~cells.has_percent_sign(given)
    doubt = cells.complaint("looks like a percentage; give --vol-unit percent, or --vol-unit decimal if it is not")
    return parsed.with_columns(cells.as_text(given)).select(
        value=pl.when(~doubtful).then(_VALUE), problem=pl.when(doubtful).then(doubt).otherwise(_PROBLEM)
    )


def _row_faults(rows: pl.DataFrame, kinds: pl.DataFrame | None) -> pl.Series:
    """What is wrong with each row as a whole. Defaults must not make a contract out of a spreadsheet's total."""
    untyped = pl.lit(True if kinds is None else kinds["value"].is_null())
    if rows["0"].dtype != pl.String or (kinds is not None and not kinds["value"].null_count()):
        return rows[RAGGED]
    total = untyped & pl.col("0").str.contains(r"(?i)^\s*(grand |sub-?)?(totals?|sum):?\s*$")
    return rows.select(
        pl.coalesce(RAGGED, pl.when(total).then(pl.lit("the row is a total, not a contract")))
    ).to_series()


def _assemble(faults: pl.Series, parsed: dict[str, pl.DataFrame], fallbacks: dict[str, pl.DataFrame]) -> pl.DataFrame:
    values, problems = {}, []
    for column in COLUMNS:
        if column in _MATURITIES[1:]:
            continue
        spellings = _MATURITIES if column == "maturity" else (column,)
        given = [parsed[name] for name in spellings if name in parsed]
        given += [fallbacks[name] for name in spellings if any(part.count() for part in fallbacks[name])]
        filled = _first_filled(given or [fallbacks[column]], len(faults))
        values["sign" if column == "type" else column] = filled["value"]
        if filled["problem"].count():
            problems.append(filled["problem"])
    message = pl.concat_str(problems, separator="; ", ignore_nulls=True).replace("", None) if problems else None
    return (
        pl.DataFrame(values)
        .with_columns(
            dividend_times=pl.col("dividends").list.eval(pl.element().struct.field("time")),
            dividend_amounts=pl.col("dividends").list.eval(pl.element().struct.field("amount")),
            message=pl.coalesce(faults, message),
        )
        .drop("dividends")
    )


def _first_filled(candidates: list[pl.DataFrame], height: int) -> pl.DataFrame:
    """Row by row, the first candidate whose cell is not empty: a bad cell never falls back on a default."""
    result, *others = (frame if len(frame) == height else _repeat(frame, height) for frame in candidates)
    for other in others:
        empty = _VALUE.is_null() & _PROBLEM.is_null()
        result = result.select(pl.when(empty).then(other[name]).otherwise(name).alias(name) for name in result.columns)
    return result


def _repeat(row: pl.DataFrame, height: int) -> pl.DataFrame:
    return pl.DataFrame([cell.new_from_index(0, height) for cell in row])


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
