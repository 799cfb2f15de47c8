"""A book's vega to each quote that its fits were made from."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.sensitivity.vegas import quote_vegas, require_quotes
from jaxpricer.catalogue import columns_of
from jaxpricer.curves import Curve
from jaxpricer.engines.settings import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.models import Model
from jaxpricer.models.local import Leveraged
from jaxpricer.portfolio.books.cluster import map_chunks
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.portfolio.markets.snapshot import MODEL_OF, VOL_OF, Fits, fits_by_underlying
from jaxpricer.portfolio.risk.exposure import Exposure
from jaxpricer.portfolio.risk.totals import TALLY, held, summed, with_doubts

_QUOTE = ("maturity", "strike", "market_vol")
# In place of a model's column, for derivatives that are already in the quotes.
_QUOTED_VOLS = "the quoted vols"
_NO_VEGAS = pl.DataFrame(schema={"key": pl.String} | dict.fromkeys((*_QUOTE, "vega"), pl.Float64))
# Of the options that take none, or only some, of their parameters from a fit.
_NOTES = {
    "none": "Options that take no parameter from a fit add nothing to the vega by quote ({:,} of them).",
    "some": "Options with some parameters of their own have vega by quote only through the others ({:,} of them).",
}
_PREMIUMS_HELD = "Vega by quote is to the European vol of each quote, with its premium for exercise or dividends held."


class _Totals(NamedTuple):
    counts: pl.DataFrame
    derivatives: dict[tuple[str | None, int, str], np.ndarray]  # by underlying's key, fit's place and model column
    apart: Counter[str]  # by the keys of `_NOTES`


def _fitted_columns(model: type[Model]) -> tuple[str, ...]:
    """Those that move as the quotes do. A grid's times and spots stay where they are."""
    columns = model.columns()
    return (columns[model.table_name],) if issubclass(model, Leveraged) else tuple(columns.values())


def _as_fitted(derivative: np.ndarray, asset: Asset, column: str) -> np.ndarray:
    """In the shape of the fit's own value, of which the first steps or rows may have passed."""
    fitted, aged = (model.fields()[column] for model in (asset.fit.model, asset.model))
    fitted, aged = (value.values if isinstance(value, Curve) else value for value in (fitted, aged))
    if not np.ndim(fitted):
        return derivative.sum()
    # An engine may be given a level curve for a number, and a curve or a grid as one list, with its last row repeated.
    rows = np.reshape(derivative, (-1, *np.shape(fitted)[1:]))
    left = np.add.reduceat(rows, np.arange(len(np.atleast_1d(aged))))
    return np.concatenate([np.zeros_like(fitted)[len(left) :], left])


@dataclass(frozen=True)
class _QuoteChunk:
    settings: Settings
    fallbacks: Fallbacks

    def __call__(self, values: pl.DataFrame) -> _Totals:
        assets, values = self.fallbacks.snapshot.assets, held(values, self.fallbacks, self.settings)
        in_books = {column for asset in assets for column in columns_of(type(asset.model))}
        own = values.select(pl.col(column).is_not_null().alias(f"own {column}") for column in sorted(in_books))
        book = Exposure(values.with_columns(own), self.fallbacks, self.settings, apart=(MODEL_OF, VOL_OF, *own.columns))
        takes, totals, apart = values[MODEL_OF].is_not_null().to_numpy(), dict[Any, np.ndarray](), Counter[str]()
        takes_vol = values[VOL_OF].is_not_null().to_numpy()
        apart["none"] = sum(len(part.rows) for part in book.parts(~takes & ~takes_vol))
        for part in book.parts(takes_vol):
            vegas, accounts = book.vegas(part)
            for account in np.unique(accounts):
                first, rows = book.rows.row(int(account), named=True), accounts == account
                terms = (values[column].to_numpy()[part.rows[rows]] for column in ("strike", "maturity"))
                by_quote = assets[first[VOL_OF]].vegas_by_quote(next(terms), next(terms), vegas[rows])
                _add(totals, [((first["key"], first[VOL_OF], _QUOTED_VOLS), by_quote)])
        for part in book.parts(takes):
            columns = _fitted_columns(part.family.model)
            found, accounts = book.derivatives(part, columns)
            for place, account in enumerate(np.unique(accounts)):
                first, rows = book.rows.row(int(account), named=True), accounts == account
                asset = assets[first[MODEL_OF]]
                taken = [column for column in columns if not first.get(f"own {column}")]
                apart["some"] += int(rows.sum()) * (len(taken) < len(columns))
                for column in taken:
                    total = found[column][place] if column in part.family.grids else found[column][rows].sum(axis=0)
                    _add(totals, [((first["key"], first[MODEL_OF], column), _as_fitted(total, asset, column))])
        return _Totals(book.counts(), totals, apart)


def _add(totals: dict[Any, np.ndarray], more: Iterable[tuple[Any, np.ndarray]]) -> None:
    for name, amount in more:
        totals[name] = totals.get(name, 0.0) + amount


def _fits_with_quotes(fit: Fits) -> dict[str | None, Fit]:
    """By underlying; or an error, if they cannot give vega by quote."""
    if not (fits := fits_by_underlying(fit)):
        raise InputError("vega by quote needs the fit that the quotes were used in; give one with --fit")
    for one in fits.values():
        require_quotes(one)
    return fits


def _vega_tables(fits: list[Fit], derivatives: dict[tuple[str | None, int, str], np.ndarray]) -> Iterable[pl.DataFrame]:
    by_fit: dict[int, dict[str | None, dict[str, np.ndarray]]] = {}
    for (key, place, column), derivative in derivatives.items():
        by_fit.setdefault(place, {}).setdefault(key, {})[column] = derivative
    for place, books in by_fit.items():
        vegas, quotes = quote_vegas(fits[place]), fits[place].quotes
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
    fits = _fits_with_quotes(fit)
    opened = open_book(book, fit=fits, weighed=True, engine=engine, **reading)
    counts: list[pl.DataFrame] = []
    derivatives: dict[tuple[str | None, int, str], np.ndarray] = {}
    apart: Counter[str] = Counter()
    for chunk, totals in map_chunks(_QuoteChunk(Settings(engine, accuracy), opened.fallbacks), opened.chunks, client):
        counts = [summed(pl.concat([*counts, totals.counts]))]
        _add(derivatives, totals.derivatives.items())
        apart += totals.apart
        if progress:
            progress(chunk.progress)

    vegas = pl.concat([_NO_VEGAS, *_vega_tables(list(fits.values()), derivatives)])
    notes = [_NOTES[kind].format(count) for kind, count in apart.items()]
    for note in notes + [_PREMIUMS_HELD] * any(one.style == "american" or one.dividends for one in fits.values()):
        warnings.warn(note, InputWarning, stacklevel=2)
    table = with_doubts(counts[0], "the vega by quote").join(vegas, on="key", how="left", nulls_equal=True)
    # An underlying with no valid option keeps one row, to say so.
    table = table.filter(pl.col("vega").is_not_null() | (pl.col("invalid") > 0))
    table = table.sort(pl.col("underlying").str.to_uppercase(), *_QUOTE, nulls_last=True)
    return table.select("underlying", *_QUOTE, "vega", *TALLY)
