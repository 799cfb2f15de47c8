"""A book together with the flags and fits that complete it."""

import datetime as dt
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.calibration.result import Fit, load_fit
from jaxpricer.errors import InputError
from jaxpricer.fields import validate
from jaxpricer.io.book_columns import locate_columns
from jaxpricer.io.books import BookChunk, read_book
from jaxpricer.io.options import DEFAULT_OPTIONS, ReadOptions
from jaxpricer.portfolio.positions import PARAMETERS, Fallbacks

OneFit = Fit | Path | str
Fits = OneFit | Sequence[OneFit] | Mapping[str | None, OneFit] | None
# A book of one row, for a contract that its defaults describe in full.
BLANK_ROW = pl.DataFrame({"id": ["1"]})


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
    columns: set[str]  # the book columns that the file, the flags or the fits give


def open_book(
    source: Any,
    *,
    fit: Fits = None,
    date: dt.date | str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    chunk_rows: int = 100_000,
    **defaults: Any,
) -> Book:
    """The arguments are those of `price_book`."""
    fits, defaults = fits_by_underlying(fit), {name: value for name, value in defaults.items() if value is not None}
    if date is None and len(dates := {one.date for one in fits.values()}) == 1:
        date = dates.pop()
    flags = next(
        read_book(BLANK_ROW, defaults={"type": "put", "strike": 1.0} | defaults, date=date, options=options)
    ).values
    if flags["message"][0]:
        raise InputError(flags["message"][0])
    validate(
        {
            name: flags[name][0]
            for name in defaults
            if flags.schema.get(name) == pl.Float64 and name != "quantity" and flags[name][0] is not None
        }
    )
    fallbacks = Fallbacks({name: flags[name][0] for name in PARAMETERS if flags[name][0] is not None}, fits)

    others = {name: value for name, value in defaults.items() if name not in PARAMETERS}
    chunks = read_book(source, defaults=others, date=date, options=options, chunk_rows=chunk_rows)
    first = next(chunks)
    columns = {*locate_columns("the book", first.source.columns), *defaults}
    columns |= {column for one in fits.values() for column in ("rate", *one.model.columns().values())}
    notes = [
        *first.notes,
        *(["no rate is given, so 0 is assumed; set it with a rate column or --rate"] if "rate" not in columns else []),
    ]
    notes += ["a fit that did not converge is being used" for one in fits.values() if not one.converged][:1]
    if fits and "dividends" in columns and "dividend_yield" not in columns:
        notes += ["a fit's forwards already allow for dividends, so cash ones count twice; give a dividend_yield"]
    if None in fits and (fitted := fits[None].underlying):
        strangers = set(first.values["underlying"].drop_nulls().str.to_uppercase().unique()) - {
            str(name).upper() for name in (fitted, *fits)
        }
        notes += (
            [f"the fit is for {fitted}, but is also used for {min(strangers)}; give one for each, as --fit NAME=FILE"]
            if strangers
            else []
        )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Book(chain([first], chunks), fallbacks, columns)
