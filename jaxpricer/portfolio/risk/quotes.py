"""A book's vega to each quote that its fits were made from."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.sensitivity.vegas import quote_vegas, require_quotes
from jaxpricer.catalogue import columns_of, grids_of
from jaxpricer.curves import Curve
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.models import Model
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.portfolio.markets.snapshot import MODEL_OF, VOL_OF, Fits, fits_by_underlying
from jaxpricer.portfolio.risk.exposure import Exposure
from jaxpricer.portfolio.risk.totals import TALLY, summed, with_warnings

_QUOTE = ("maturity", "strike", "market_vol")
# In place of a model's column, for derivatives that are already in the quotes.
_QUOTED_VOLS = "the quoted vols"
_NO_VEGAS = pl.DataFrame(schema={"key": pl.String} | dict.fromkeys((*_QUOTE, "vega"), pl.Float64))
# Notes on the options that take none, or only some, of their parameters from a fit.
_NOTES = {
    "none": "Options that take no parameter from a fit add nothing to the vega by quote ({:,} of them).",
    "some": "Options with some parameters of their own have vega by quote only through the others ({:,} of them).",
}
_PREMIUMS_HELD = "Vega by quote is to the European vol of each quote, with its premium for exercise or dividends held."


# Keyed by the underlying's key, the index of the fit, and the model's column.
_Derivatives = dict[tuple[str | None, int, str], Any]


class _Totals(NamedTuple):
    counts: pl.DataFrame
    derivatives: _Derivatives
    unfitted: Counter[str]  # by the keys of `_NOTES`


def _fitted_columns(model: type[Model]) -> tuple[str, ...]:
    """The model's columns that move with the quotes. Of a grid's columns only the values do, declared last."""
    return grids_of(model)[-1:] or columns_of(model)


def _as_fitted(derivative: np.ndarray, asset: Asset, column: str) -> np.ndarray:
    """Reshape a derivative to match the fit's own parameter, with zeros for steps or rows that are now past."""
    fitted, aged = (model.fields()[column] for model in (asset.fit.model, asset.model))
    fitted, aged = (value.values if isinstance(value, Curve) else value for value in (fitted, aged))
    if not np.ndim(fitted):
        return derivative.sum()
    # An engine may be given a level curve for a number, and a curve or a grid as one list, with its last row repeated.
    rows = np.reshape(derivative, (-1, *np.shape(fitted)[1:]))
    left = np.add.reduceat(rows, np.arange(len(np.atleast_1d(aged))))
    return np.concatenate([np.zeros_like(fitted)[len(left) :], left])


def _chunk_derivatives(values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings) -> _Totals:
    assets = fallbacks.snapshot.assets
    in_books = {column for asset in assets for column in columns_of(type(asset.model))}
    own = values.select(pl.col(column).is_not_null().alias(f"own {column}") for column in sorted(in_books))
    book = Exposure(values.with_columns(own), fallbacks, settings, apart=(MODEL_OF, VOL_OF, *own.columns))
    takes_model, takes_vol = (values[column].is_not_null().to_numpy() for column in (MODEL_OF, VOL_OF))
    totals: _Derivatives = defaultdict(float)
    unfitted = Counter(none=sum(len(part.rows) for part in book.parts(~takes_model & ~takes_vol)))
    for part in book.parts(takes_vol):
        vegas, accounts = book.vegas(part)
        for account in np.unique(accounts):
            first, rows = book.rows.row(int(account), named=True), accounts == account
            strike, maturity = (values[column].to_numpy()[part.rows[rows]] for column in ("strike", "maturity"))
            by_quote = assets[first[VOL_OF]].vegas_by_quote(strike, maturity, vegas[rows])
            totals[first["key"], first[VOL_OF], _QUOTED_VOLS] += by_quote
    for part in book.parts(takes_model):
        columns = _fitted_columns(part.family.model)
        by_column, accounts = book.derivatives(part, columns)
        for index, account in enumerate(np.unique(accounts)):
            first, rows = book.rows.row(int(account), named=True), accounts == account
            taken = [column for column in columns if not first.get(f"own {column}")]
            unfitted["some"] += int(rows.sum()) * (len(taken) < len(columns))
            for column in taken:
                total = by_column[column][index] if column in part.family.grids else by_column[column][rows].sum(axis=0)
                totals[first["key"], first[MODEL_OF], column] += _as_fitted(total, assets[first[MODEL_OF]], column)
    return _Totals(book.counts(), totals, unfitted)


def _vega_tables(fits: list[Fit], derivatives: _Derivatives) -> Iterable[pl.DataFrame]:
    by_fit: dict[int, dict[str | None, dict[str, np.ndarray]]] = {}
    for (key, index, column), derivative in derivatives.items():
        by_fit.setdefault(index, {}).setdefault(key, {})[column] = derivative
    for index, books in by_fit.items():
        vegas, quotes = quote_vegas(fits[index]), fits[index].quotes
        assert quotes is not None
        for key, by_column in books.items():
            total = vegas(by_column) + by_column.get(_QUOTED_VOLS, 0.0)
            yield quotes.select(pl.lit(key, pl.String).alias("key"), *_QUOTE, vega=total)


def risk_by_quote(
    book: Any,
    *,
    fit: Fits = None,
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    **reading: Any,
) -> pl.DataFrame:
    """By `underlying`, the derivative of the book's value in the vol of each quote of its fit, as that is refitted.

    A row has the quote's `maturity`, `strike` and `market_vol`, and the `vega` per 1.0 of that vol, with the forwards
    and the weights held. A row of the book counts only through the parameters that it takes from the fit. `rows`,
    `invalid`, `inaccurate` and `message` are those of the whole underlying. The arguments are those of `risk`.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> fit = jp.calibrate(jp.read_quotes(table, spot=100.0, rate=0.03), jp.BlackScholes)
    >>> book = pl.DataFrame({"type": ["call"], "strike": 100.0, "maturity": 1.0})
    >>> jp.risk_by_quote(book, fit=fit)["vega"].round(3).to_list()
    [12.905, 12.905, 12.905]
    """
    if not (fits := fits_by_underlying(fit)):
        raise InputError("vega by quote needs the fit that the quotes were used in; give one with --fit")
    for one in fits.values():
        require_quotes(one)
    opened = open_book(book, fit=fits, weighed=True, engine=engine, **reading)
    counts, unfitted = pl.DataFrame(), Counter[str]()
    derivatives: _Derivatives = defaultdict(float)
    for totals in opened.map_positions(_chunk_derivatives, Settings(engine, accuracy), client, progress):
        counts = summed(pl.concat([counts, totals.counts], how="diagonal"))
        unfitted += totals.unfitted
        for key, derivative in totals.derivatives.items():
            derivatives[key] += derivative

    vegas = pl.concat([_NO_VEGAS, *_vega_tables(list(fits.values()), derivatives)])
    notes = [_NOTES[kind].format(count) for kind, count in unfitted.items()]
    for note in notes + [_PREMIUMS_HELD] * any(one.style == "american" or one.dividends for one in fits.values()):
        warnings.warn(note, InputWarning, stacklevel=2)
    table = with_warnings(counts, "the vega by quote").join(vegas, on="key", how="left", nulls_equal=True)
    # An underlying with no valid option keeps one row, to say so.
    table = table.filter(pl.col("vega").is_not_null() | (pl.col("invalid") > 0))
    table = table.sort(pl.col("underlying").str.to_uppercase(), *_QUOTE, nulls_last=True)
    return table.select("underlying", *_QUOTE, "vega", *TALLY)
