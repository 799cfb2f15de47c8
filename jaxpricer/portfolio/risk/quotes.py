"""A book's vega to each quote that its fits were made from, and the same by tenor and delta."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.sensitivity.refit import quotes_of
from jaxpricer.calibration.sensitivity.vegas import quote_vegas, require_quotes
from jaxpricer.catalogue import columns_of, grids_of
from jaxpricer.curves import Curve
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.io.books.baskets import with_assets_below
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.spot_moves import lives, vols_at_strikes
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.portfolio.markets.snapshot import MODEL_OF, VOL_OF, Fits, fits_by_underlying
from jaxpricer.portfolio.risk.buckets import NO_BUCKETS, in_buckets
from jaxpricer.portfolio.risk.exposure import Exposure
from jaxpricer.portfolio.risk.totals import TALLY, summed, with_warnings
from jaxpricer.portfolio.risk.units import VOL_POINT
from jaxpricer.pricing.implied.smile import ModelSmile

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


# Keyed by the underlying's key, the index of the fit, whether the rows follow the fit wholly, and the model's column.
_Derivatives = dict[tuple[str | None, int, bool, str], Any]


class _Totals(NamedTuple):
    counts: pl.DataFrame
    derivatives: _Derivatives
    unfitted: Counter[str]  # by the keys of `_NOTES`
    own_buckets: list[pl.DataFrame]  # of the rows that do not follow a fit wholly


class Vegas(NamedTuple):
    by_quote: pl.DataFrame
    by_bucket: pl.DataFrame


def _inputs_of(part: Part) -> tuple[str, ...]:
    """The model's columns that move with the quotes. Of a grid's columns only the values do, declared last."""
    if not issubclass(model := part.family.model, WithLeverage):
        return columns_of(model)
    return (grids_of(model)[-1], *(columns_of(model.fitted_base) if model.fitted_base else ()))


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


def _at_own_strikes(book: Exposure, part: Part) -> Iterable[pl.DataFrame]:
    """Rows with vols of their own go to the buckets of their own strikes and expiries."""
    (vegas, accounts), maturity, vols = book.vegas(part), lives(part), vols_at_strikes(part)
    moneyness = np.log(ModelSmile.of_rows(part.case).forwards(maturity) / part.strikes)
    for account in np.unique(accounts):
        yield in_buckets(
            book.rows["key"][int(account)], *(one[accounts == account] for one in (maturity, moneyness, vols, vegas))
        )


def _chunk_derivatives(
    values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings, by_quote: bool, by_bucket: bool
) -> _Totals:
    assets, values = fallbacks.snapshot.assets, with_assets_below(values)
    in_books = {column for asset in assets for column in columns_of(type(asset.model))}
    own = values.select(pl.col(column).is_not_null().alias(f"own {column}") for column in sorted(in_books))
    book = Exposure(values.with_columns(own), fallbacks, settings, _inputs_of, apart=(MODEL_OF, VOL_OF, *own.columns))
    takes_model, takes_vol = (values[column].is_not_null().to_numpy() for column in (MODEL_OF, VOL_OF))
    for asset, rows in fallbacks.snapshot.with_rows(values, VOL_OF):
        takes_vol = takes_vol & (~rows.to_numpy() | (asset.refits is not None))
    totals: _Derivatives = defaultdict(float)
    unfitted = Counter(none=sum(len(part.rows) for part in book.parts(~takes_model & ~takes_vol)))
    for part in book.parts(takes_vol):
        vegas, accounts = book.vegas(part)
        for account in np.unique(accounts):
            first, rows = book.rows.row(int(account), named=True), accounts == account
            strike, maturity = (values[column].to_numpy()[part.rows[rows]] for column in ("strike", "maturity"))
            spread = assets[first[VOL_OF]].vegas_by_quote(strike, maturity, vegas[rows])
            totals[first["key"], first[VOL_OF], True, _QUOTED_VOLS] += spread
    for part in (part for part in book.parts(takes_model) if by_quote or part.refits):
        columns = _inputs_of(part)
        by_column, accounts = book.derivatives(part)
        for index, account in enumerate(np.unique(accounts)):
            first, rows = book.rows.row(int(account), named=True), accounts == account
            taken = [column for column in columns if not first.get(f"own {column}")]
            unfitted["some"] += int(rows.sum()) * (len(taken) < len(columns))
            for column in taken:
                total = by_column[column][index] if column in part.family.grids else by_column[column][rows].sum(axis=0)
                totals[first["key"], first[MODEL_OF], bool(part.refits), column] += _as_fitted(
                    total, assets[first[MODEL_OF]], column
                )
    own_vols = (part for part in book.parts(~takes_vol) if by_bucket and not part.refits)
    buckets = [table for part in own_vols for table in _at_own_strikes(book, part)]
    return _Totals(book.counts(), totals, unfitted, buckets)


def _through_the_fits(fits: list[Fit], derivatives: _Derivatives) -> Iterable[tuple[pl.DataFrame, pl.DataFrame]]:
    """Tables of vegas by quote, each with its buckets if its rows follow the fit wholly."""
    by_fit: dict[int, dict[tuple[str | None, bool], dict[str, np.ndarray]]] = {}
    for (key, index, is_whole, column), derivative in derivatives.items():
        by_fit.setdefault(index, {}).setdefault((key, is_whole), {})[column] = derivative
    for index, books in by_fit.items():
        vegas, quotes = quote_vegas(fits[index]), fits[index].quotes
        assert quotes is not None
        for (key, is_whole), by_column in books.items():
            total = vegas(by_column) + by_column.get(_QUOTED_VOLS, 0.0)
            buckets = in_buckets(key, *quotes_of(fits[index])[:3], total) if is_whole else NO_BUCKETS
            yield quotes.select(pl.lit(key, pl.String).alias("key"), *_QUOTE, vega=total).with_row_index(), buckets


def _with_counts(counts: pl.DataFrame, vegas: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """An underlying with no valid option keeps one row, to say so."""
    table = counts.join(vegas, on="key", how="left", nulls_equal=True, maintain_order="left_right")
    table = table.filter(pl.col("vega").is_not_null() | (pl.col("invalid") > 0))
    table = table.sort(pl.col("underlying").str.to_uppercase(), nulls_last=True, maintain_order=True)
    currency = ["currency"] * bool(table["currency"].count())
    return table.select("underlying", *columns, "vega", *TALLY, *currency, vega_point=VOL_POINT * pl.col("vega"))


def vega_tables(
    book: Any,
    by_quote: bool,
    by_bucket: bool,
    *,
    fit: Fits = None,
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    **reading: Any,
) -> Vegas:
    """The results of `risk_by_quote` and `risk_by_bucket`, from one pass. Only those asked for are complete."""
    if not (fits := fits_by_underlying(fit)) and by_quote:
        raise InputError("vega by quote needs the fit that the quotes were used in; give one with --fit")
    for one in fits.values() if by_quote else ():
        require_quotes(one)
    opened = open_book(book, fit=fits, weighed=True, engine=engine, **reading)
    counts, unfitted, buckets = pl.DataFrame(), Counter[str](), [NO_BUCKETS]
    derivatives: _Derivatives = defaultdict(float)
    task = partial(_chunk_derivatives, by_quote=by_quote, by_bucket=by_bucket)
    for totals in opened.map_positions(task, Settings(engine, accuracy), client, progress):
        counts = summed(pl.concat([counts, totals.counts], how="diagonal"))
        unfitted, buckets = unfitted + totals.unfitted, buckets + totals.own_buckets
        for key, derivative in totals.derivatives.items():
            derivatives[key] += derivative

    quotes = [_NO_VEGAS.with_row_index()]
    for of_quotes, of_buckets in _through_the_fits(list(fits.values()), derivatives):
        quotes, buckets = [*quotes, of_quotes], [*buckets, of_buckets]
    notes = [_NOTES[kind].format(count) for kind, count in unfitted.items() if by_quote]
    for note in notes + [_PREMIUMS_HELD] * any(one.style == "american" or one.dividends for one in fits.values()):
        warnings.warn(note, InputWarning, stacklevel=3)
    counts = with_warnings(counts, f"the vega by {'quote' if by_quote else 'bucket'}")
    summed_quotes = pl.concat(quotes).group_by("key", "index", *_QUOTE).sum().sort(*_QUOTE, "index")
    summed_buckets = pl.concat(buckets).group_by("key", "tenor", "delta", maintain_order=True).sum()
    return Vegas(_with_counts(counts, summed_quotes, _QUOTE), _with_counts(counts, summed_buckets, ("tenor", "delta")))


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
    arguments = {"fit": fit, "engine": engine, "accuracy": accuracy, "client": client, "progress": progress}
    return vega_tables(book, by_quote=True, by_bucket=False, **arguments, **reading).by_quote


def risk_by_bucket(book: Any, **arguments: Any) -> pl.DataFrame:
    """By `underlying`, the book's `vega` and `vega_point` in buckets by `tenor` and `delta`, which sum to its vega.

    Under a fit, the vega by quote is bucketed. A row with a vol of its own is bucketed by its own strike and expiry.
    The other columns and the arguments are those of `risk_by_quote`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call"], "strike": 102.02, "maturity": 1.0})
    >>> table = jp.risk_by_bucket(book, spot=100.0, rate=0.0, vol=0.2).sort("vega")
    >>> table.select("tenor", "delta", pl.col("vega_point").round(3)).row(-1)
    ('1Y', 'ATM', 0.399)
    """
    return vega_tables(book, by_quote=False, by_bucket=True, **arguments).by_bucket
