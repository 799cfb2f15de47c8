"""A book together with the flags and fits that complete it."""

import datetime as dt
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.calibration.result import Fit, load_fit
from jaxpricer.catalogue import Catalogue, columns_of
from jaxpricer.declarations.record import Check, validate
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.io.books.lines import SKIPPED
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.reader import BookChunk, parse_defaults, read_book
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.rates.flags import names_a_file
from jaxpricer.io.rates.reader import rate_curve
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.io.values.cells import parse_moment
from jaxpricer.io.values.spelling import Spelling
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.portfolio.fallbacks import Fallbacks
from jaxpricer.portfolio.marks import needs_its_mark

OneFit = Fit | Path | str
Fits = OneFit | Sequence[OneFit] | Mapping[str | None, OneFit] | None
# A book of one row, for a contract that its defaults describe in full.
BLANK_ROW = pl.DataFrame({"id": ["1"]})
# These engines take no curve for a barrier or for early exercise.
_NO_CURVES = ("analytic", "integral")
_SIZE_ADVICE = {
    "quantity": "fill a column named quantity",
    "multiplier": "for listed options, give --multiplier and --style",
}


def fits_by_underlying(fit: Fits) -> dict[str | None, Fit]:
    """A lone fit serves every row; those in a list serve the underlying that each was fitted to."""

    def loaded(one: OneFit) -> Fit:
        return one if isinstance(one, Fit) else load_fit(one)

    if fit is None or isinstance(fit, Mapping):
        return {name: loaded(one) for name, one in (fit or {}).items()}
    fits = [loaded(one) for one in ([fit] if isinstance(fit, OneFit) else fit)]
    named = {one.underlying if len(fits) > 1 else None: one for one in fits}
    if len(fits) > 1 and (None in named or len(named) < len(fits)):
        raise InputError(
            "these fits do not each name a different underlying; label them, as --fit NAME=FILE or in a dict"
        )
    return named


class Book(NamedTuple):
    chunks: Iterator[BookChunk]
    fallbacks: Fallbacks
    columns: set[str]  # the book columns that the file, the market file, the flags or the fits give
    uses_marks: bool  # some of the first rows have no model but their mark


def open_book(
    source: Any,
    *,
    fit: Fits = None,
    market: Any = None,
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 100_000,
    weighed: bool = False,
    engine: str = "auto",
    rate_kind: str | None = None,
    rate_unit: str | None = None,
    **defaults: Any,
) -> Book:
    """The arguments are those of `price_book`; `weighed` says that the rows will be totalled."""
    fits, defaults = fits_by_underlying(fit), {name: value for name, value in defaults.items() if value is not None}
    dates = {one.date for one in fits.values()}
    fit_date = dates.pop() if len(dates) == 1 else None
    catalogue = Catalogue.current()
    for model in (type(one.model) for one in fits.values() if not catalogue.can_price(type(one.model))):
        raise InputError(
            f"the fit is of the model {model.__name__}, which books do not know; pass it to jaxpricer.register"
        )
    rates_on = None
    if isinstance(rate := defaults.get("rate"), Path) or (isinstance(rate, str) and names_a_file(rate)):
        beside = replace(options, sheet=None)
        rates_on = partial(rate_curve, defaults.pop("rate"), kind=rate_kind, unit=rate_unit, options=beside)
    elif rate_kind or rate_unit:
        raise InputError("--rate-kind and --rate-unit describe a file of rates; give one with --rate")
    flags = _checked_flags(defaults, date or fit_date, options, catalogue)
    chunks = read_book(
        source,
        defaults={name: value for name, value in defaults.items() if name not in catalogue.model_columns},
        date=date,
        options=options,
        chunk_rows=chunk_rows,
        market=market,
        weighed=weighed,
        fit_date=fit_date,
        rates_on=rates_on,
    )
    first = next(chunks)
    parameters = {name: flags[name] for name in catalogue.model_columns if flags.get(name) is not None}
    fallbacks = Fallbacks(
        catalogue,
        parameters,
        fits,
        rates_by_underlying="rate" in first.market_columns,
        date=first.date,
        flat_fits=engine in _NO_CURVES,
    )
    columns = {*first.columns, *first.market_columns, *defaults, *(["rate"] if rates_on else [])}
    columns |= {column for one in fits.values() for column in ("rate", *columns_of(type(one.model)))}
    uses_marks = bool(columns & {"mark", "bid", "last"})
    uses_marks = uses_marks and fallbacks.complete(first.values).select(needs_its_mark(catalogue).any()).item()

    notes = [*first.notes, *_fit_notes(fits, first.values["underlying"]), *fallbacks.dividend_notes(first.values)]
    if "rate" not in columns:
        notes.append("no rate is given, so 0 is assumed; set it with a rate column, --rate or --market")
    if fallbacks.flat_fits and any(len(one.curve.maturities) > 1 for one in fits.values()):
        notes.append(
            f"The {engine} engine takes a fit's rates as flat to each maturity, which is exact only for Europeans."
        )
    if uses_marks:
        notes.append("Where a row has no model, its Black-Scholes vol is implied from its mark.")
    sharing = (
        first.values.filter(spot=flags["spot"])["underlying"] if "spot" in defaults else pl.Series(dtype=pl.String)
    )
    if "spot" not in first.columns and keys_of(sharing).drop_nulls().n_unique() > 1:
        notes.append(f"One spot is used for {listed(sharing)}; give one for each with --market.")
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return Book(_with_notes(chain([first], chunks), fallbacks, set(notes), weighed), fallbacks, columns, uses_marks)


def _checked_flags(
    defaults: dict[str, Any], date: dt.date | str | None, options: ReadOptions, catalogue: Catalogue
) -> dict[str, Any]:
    """The defaults as parsed values, so that a bad one stops the run before it spoils every row. A curve is text."""
    now = None if date is None else parse_moment(date, Spelling.declared(options))
    cells = {column: cell.row(0, named=True) for column, cell in parse_defaults(defaults, now, options).items()}
    if problems := [cell["problem"] for cell in cells.values() if cell["problem"]]:
        raise InputError("; ".join(problems))
    flags = {column: cell.get("curve") or cell["value"] for column, cell in cells.items()}
    declared = [one for column, one in catalogue.parameters.items() if isinstance(flags.get(column), float)]
    validate(Check.of_range(one.column, flags[one.column], one.valid) for one in declared)
    return flags


def _fit_notes(fits: Mapping[str | None, Fit], underlyings: pl.Series) -> Iterator[str]:
    if not all(one.converged for one in fits.values()):
        yield "a fit that did not converge is being used"
    if None in fits and (fitted := fits[None].underlying):
        covered = [underlying_key(name) for name in (fitted, *fits) if name]
        if strangers := listed(underlyings.filter(~keys_of(underlyings).is_in(covered))):
            yield f"the fit is for {fitted}, but is also used for {strangers}; give one for each, as --fit NAME=FILE"


def _unsized(chunk: BookChunk) -> dict[str, int]:
    """How many options lack each part of their size, in a book that seems to be of real positions."""
    is_export = bool(chunk.columns.keys() & {"symbol", "mark", "last"})
    options = chunk.values.select(*_SIZE_ADVICE).filter(
        chunk.values["line"].is_null() & chunk.values["message"].is_null()
    )
    return {column: options[column].null_count() for column in _SIZE_ADVICE if is_export or column in chunk.columns}


def _with_notes(
    chunks: Iterator[BookChunk], fallbacks: Fallbacks, said: set[str], weighed: bool
) -> Iterator[BookChunk]:
    """Pass the chunks on, and after the last one say what else was assumed or left out."""
    notes: dict[str, None] = {}
    skipped: Counter[str] = Counter()
    unsized: Counter[str] = Counter()
    unlisted, expiring = pl.Series(dtype=pl.String), 0
    for chunk in chunks:
        notes |= dict.fromkeys([*chunk.notes, *fallbacks.dividend_notes(chunk.values)])
        skipped.update(dict(chunk.values["line"].value_counts().iter_rows()))
        unlisted = pl.concat([unlisted, chunk.values["underlying"].filter(chunk.values["unlisted"])]).unique()
        expiring += 0 if "maturity" in chunk.columns else int((chunk.values["maturity"] == 0).sum())
        unsized.update(_unsized(chunk) if weighed else {})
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
        if note not in said:
            warnings.warn(note, InputWarning, stacklevel=2)
