"""A book together with the flags and fits that complete it."""

import datetime as dt
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.catalogue import Catalogue, columns_of
from jaxpricer.declarations.record import Check, validate
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.io.books.baskets import is_basket, of_single_underlyings
from jaxpricer.io.books.comparison import Comparison
from jaxpricer.io.books.correlations import read_correlations
from jaxpricer.io.books.lines import SKIPPED
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.parser import of_spot_column
from jaxpricer.io.books.reader import SAMPLE_ROWS, BookChunk, parse_defaults, read_book
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.columns.cells import parse_moment
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.rates.flags import is_table, names_a_file
from jaxpricer.io.rates.reader import rate_curve
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.values.clock import Moment
from jaxpricer.portfolio.books.cluster import Result, map_chunks
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.marks import needs_its_mark, with_implied_vols
from jaxpricer.portfolio.books.positions import IS_POSITION
from jaxpricer.portfolio.markets.carry import futures_by_parity
from jaxpricer.portfolio.markets.snapshot import Fits, Snapshot, common_moment, fits_by_underlying

# A book of one row, for a contract that its defaults describe in full.
BLANK_ROW = pl.DataFrame({"id": ["1"]})
# Underlyings whose median strikes are within this factor may be labels for one asset, and so may share a spot.
_ALIKE_STRIKES = 2.0
# These engines take no curve for a barrier or for early exercise.
_NO_CURVES = ("analytic", "integral")
_SIZE_ADVICE = {
    "quantity": "fill a column named quantity",
    "multiplier": "for listed options, give --multiplier and --style",
}


class Book(NamedTuple):
    chunks: Iterator[BookChunk]
    fallbacks: Fallbacks
    columns: set[str]  # the book columns that the file, the market file, the flags or the fits give
    uses_marks: bool  # some of the first rows have no model but their mark
    has_baskets: bool  # or may have, in rows that are still to be read
    notes: list[str]  # those that were given on opening it

    def map_positions(
        self, task: Callable[..., Result], settings: Settings, client: Any, progress: Callable[[float], None] | None
    ) -> Iterator[Result]:
        """Yield `task(positions, fallbacks, settings)` for the completed options and shares of each chunk."""
        on_chunk = partial(_on_positions, task, self.fallbacks, settings)
        for chunk, result in map_chunks(on_chunk, self.chunks, client):
            yield result
            if progress:
                progress(chunk.progress)


def _on_positions(
    task: Callable[..., Result], fallbacks: Fallbacks, settings: Settings, values: pl.DataFrame
) -> Result:
    positions = with_implied_vols(fallbacks.complete(values.filter(IS_POSITION)), fallbacks, settings)
    return task(positions, fallbacks, settings)


def open_book(
    source: Any,
    *,
    fit: Fits = None,
    market: Any = None,
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 100_000,
    weighed: bool = False,
    comparison: Comparison | None = None,
    first_notes: Collection[str] | None = None,
    engine: str = "auto",
    rate_kind: str | None = None,
    rate_unit: Any = None,
    time_unit: Any = None,
    **defaults: Any,
) -> Book:
    """The arguments are those of `price_book` and `read_book`. `first_notes` are those of an earlier reading."""
    fits, defaults = fits_by_underlying(fit), {name: value for name, value in defaults.items() if value is not None}
    catalogue, fitted_at = Catalogue.current(), common_moment(fits)
    for model in (type(one.model) for one in fits.values() if type(one.model) not in catalogue.models):
        raise InputError(
            f"the fit is of the model {model.__name__}, which books do not know; pass it to jaxpricer.register"
        )
    options = replace(options, rate_unit=rate_unit or options.rate_unit, time_unit=time_unit or options.time_unit)
    rates_on = None
    if isinstance(rate := defaults.get("rate"), Path) or (isinstance(rate, str) and names_a_file(rate)):
        rates_on = partial(
            rate_curve, defaults.pop("rate"), kind=rate_kind, unit=options.rate_unit, options=options.for_other_file()
        )
        options = options.beside_rate_file()
    elif rate_kind:
        raise InputError("--rate-kind describes a file of rates; give one with --rate")
    if isinstance(matrix := defaults.get("correlation"), np.ndarray) and matrix.ndim > 1:
        raise InputError("a matrix of correlations must name its underlyings; give a frame with those as its columns")
    has_table = is_table(defaults.get("correlation"))
    correlations = read_correlations(defaults.pop("correlation"), options) if has_table else None
    now = fitted_at if date is None else parse_moment(date, Spelling.declared(options))
    flags = _checked_flags(defaults, now, options, catalogue)
    chunks = read_book(
        source,
        defaults={name: value for name, value in defaults.items() if name not in catalogue.model_columns},
        date=date,
        options=options,
        chunk_rows=chunk_rows,
        market=market,
        weighed=weighed,
        comparison=comparison,
        fitted_at=fitted_at,
        has_model=bool(fits or defaults.keys() & {*catalogue.model_columns}),
        rates_on=rates_on,
    )
    # The first rows settle everything that applies to the whole book, so that results do not depend on chunk size.
    opening = [first := next(chunks)]
    while sum(len(chunk.values) for chunk in opening) < SAMPLE_ROWS and (chunk := next(chunks, None)):
        opening.append(chunk)
    rows = pl.concat((chunk.values for chunk in opening), how="vertical_relaxed").head(SAMPLE_ROWS)
    may_have_baskets, rows = is_basket(rows).any() or len(rows) == SAMPLE_ROWS, of_single_underlyings(rows)
    snapshot = Snapshot.of(first.now, fits, rows)
    on_flag = rows.filter("spot_is_the_flag", pl.col("message").is_null())
    fallbacks = Fallbacks(
        catalogue,
        snapshot if comparison else replace(snapshot, futures=futures_by_parity(rows, snapshot)),
        parameters={name: flags[name] for name in catalogue.model_columns if flags.get(name) is not None},
        has_rates="rate" in first.market_columns or rows["rate"].count() > 0,
        flat_fits=engine in _NO_CURVES,
        spot_flag_for=_served_by_one_spot(on_flag, snapshot, "symbol" in first.columns),
        correlations=correlations,
    )
    columns = {*first.columns, *first.market_columns, *defaults, *(["rate"] if rates_on else [])}
    columns |= {column for one in fits.values() for column in columns_of(type(one.model))}
    uses_marks = bool(columns & {"mark", "bid", "last"})
    uses_marks = uses_marks and fallbacks.complete(rows).select(needs_its_mark(catalogue).any()).item()

    notes = [*first.notes, *_fit_notes(snapshot, rows), *fallbacks.dividend_notes(first.values)]
    unfitted = snapshot.asset_indices(rows).is_null() & rows["line"].is_null()
    if not fallbacks.has_rates and "rate" not in defaults and not rates_on and (unfitted.any() or not fits):
        notes.append("no rate is given, so 0 is assumed; set it with a rate column, --rate or --market")
    if fallbacks.flat_fits and any(len(one.curve.maturities) > 1 for one in fits.values()):
        notes.append(
            f"The {engine} engine takes a fit's rates as flat to each maturity, which is exact only for Europeans."
        )
    if uses_marks:
        notes.append("Where a row has no model, its Black-Scholes vol is implied from its mark.")
    if fallbacks.spot_flag_for is None and keys_of(on_flag["underlying"]).drop_nulls().n_unique() > 1:
        notes.append(f"One spot is used for {listed(on_flag['underlying'])}; give one for each with --market.")
    for note in (
        notes if first_notes is None else (f"In the second market: {one}" for one in notes if one not in first_notes)
    ):
        warnings.warn(note, InputWarning, stacklevel=3)
    every = chain(opening, chunks)
    return Book(
        _with_notes(every, fallbacks, set(notes), weighed) if first_notes is None else every,
        fallbacks,
        columns,
        uses_marks,
        may_have_baskets and "basket" in columns,
        notes,
    )


def _served_by_one_spot(rows: pl.DataFrame, snapshot: Snapshot, has_symbols: bool) -> tuple[str, ...] | None:
    """The underlyings that may use `--spot`, or None for all.

    Real tickers do not share a spot, so the flag serves a lone ticker, or else the only one that has a fit.
    """
    keys = keys_of(rows["underlying"])
    names = {*keys.drop_nulls()}
    struck = rows.with_columns(key=keys).drop_nulls("key").filter(pl.col(of_spot_column("strike")).ne_missing(True))
    strikes = struck.group_by("key").agg(pl.col("strike").median())["strike"].drop_nulls().to_list()
    are_apart = bool(strikes) and max(strikes) > _ALIKE_STRIKES * min(strikes)
    if not has_symbols and not snapshot.assets and not are_apart:
        return None
    fitted = names & snapshot.indices.keys() if len(names) > 1 else names
    return tuple(fitted) if len(fitted) == 1 else ()


def _checked_flags(
    defaults: dict[str, Any], now: Moment | None, options: ReadOptions, catalogue: Catalogue
) -> dict[str, Any]:
    """The defaults as parsed values, so that a bad one stops the run before it spoils every row. A curve is text."""
    cells = {column: cell.row(0, named=True) for column, cell in parse_defaults(defaults, now, options).items()}
    if problems := [cell["problem"] for cell in cells.values() if cell["problem"]]:
        raise InputError("; ".join(problems))
    flags = {column: cell.get("curve") or cell.get("by_date") or cell["value"] for column, cell in cells.items()}
    declared = [one for column, one in catalogue.parameters.items() if isinstance(flags.get(column), float)]
    validate(Check.of_range(one.column, flags[one.column], one.valid) for one in declared)
    return flags


def _fit_notes(snapshot: Snapshot, rows: pl.DataFrame) -> Iterator[str]:
    used = {*snapshot.asset_indices(rows).filter(rows["line"].is_null())}
    for index, asset in enumerate(snapshot.assets):
        name = f"the fit for {asset.fit.underlying}" if asset.fit.underlying else "the fit"
        if index not in used and len(snapshot.assets) == 1 and len(rows) < SAMPLE_ROWS:
            yield f"No option in the book takes {name}; to use it for an underlying, give it as --fit NAME=FILE."
        if index in used and not asset.fit.converged:
            yield "a fit that did not converge is being used"
        if index in used and asset.spot is None and snapshot.now:
            yield f"The valuation date is {snapshot.now}, and {name} is of {asset.fit.date}; its curves were aged."


def _missing_sizes(chunk: BookChunk) -> dict[str, int]:
    """How many options lack each part of their size, in a book that seems to be of real positions."""
    is_export = bool(chunk.columns.keys() & {"symbol", "mark", "last"})
    options = chunk.values.filter(pl.col("line").is_null(), pl.col("message").is_null())
    return {column: options[column].null_count() for column in _SIZE_ADVICE if is_export or column in chunk.columns}


def _with_notes(
    chunks: Iterator[BookChunk], fallbacks: Fallbacks, already_given: set[str], weighed: bool
) -> Iterator[BookChunk]:
    """Pass the chunks on, and after the last one say what else was assumed or left out."""
    notes: dict[str, None] = {}
    skipped: Counter[str] = Counter()
    unsized: Counter[str] = Counter()
    unlisted, expiring = pl.Series(dtype=pl.String), 0
    for chunk in chunks:
        notes |= dict.fromkeys([*chunk.notes, *fallbacks.dividend_notes(chunk.values)])
        skipped.update(dict(chunk.values["line"].value_counts().iter_rows()))
        unlisted = pl.concat([unlisted, of_single_underlyings(chunk.values).filter("unlisted")["underlying"]]).unique()
        expiring += 0 if "maturity" in chunk.columns else len(chunk.values.filter(pl.col("mark").is_null(), maturity=0))
        unsized.update(_missing_sizes(chunk) if weighed else {})
        yield chunk
    for column, count in (+unsized).items():
        notes[f"Options with no {column} count once ({count:,} of them); {_SIZE_ADVICE[column]}."] = None
    if counts := ", ".join(f"{skipped[kind]:,} {kind}" for kind in SKIPPED if skipped[kind]):
        notes[f"Lines that are not positions were left out: {counts}."] = None
    if names := listed(unlisted):
        notes[f"The market file has no row for {names}."] = None
    if expiring:
        advice = "to price them before the close, give --date with a time of day"
        notes[f"Options with no time left are worth their payoff ({expiring:,} of them); {advice}."] = None
    for note in notes:
        if note not in already_given:
            warnings.warn(note, InputWarning, stacklevel=2)
