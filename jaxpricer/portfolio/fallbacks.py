"""Complete a book's rows from flags and fits."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.calibration.curve import Curve as Forwards
from jaxpricer.calibration.result import Fit
from jaxpricer.catalogue import Catalogue, columns_of, grids_of
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import declared
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.values.curves import as_cell, curve_column
from jaxpricer.io.values.dates import DAYS_PER_YEAR
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.models import Model
from jaxpricer.portfolio.identify import GRID_FIT

_EXPIRES = pl.col("maturity").is_not_null() & pl.col("style").ne_missing("perpetual")
_COUNTED_TWICE = "a fit's forwards already allow for dividends, so cash ones count twice; give a dividend_yield"
_OWN_YIELD = "Rows with their own dividend_yield take none of the fit's cash dividends; give dividends to have both."
_OWN_CASH = "Rows with their own dividends take those in place of the fit's, with the yield that the fit's left."
_AS_A_YIELD = "A perpetual takes the fit's cash dividends as a yield: the one that gives the fit's last forward."


def any_filled(columns: list[str] | tuple[str, ...]) -> pl.Expr:
    return pl.any_horizontal(False, *(pl.col(name).is_not_null() for name in columns))


def _filled(column: str, value: float | str, rows: pl.Expr) -> Iterator[pl.Expr]:
    """A column with a number, or the text of a curve, in the empty cells of some rows."""
    if isinstance(value, str):
        yield pl.col(curve_column(column)).fill_null(pl.when(rows & pl.col(column).is_null()).then(pl.lit(value)))
    yield pl.col(column).fill_null(pl.when(rows).then(math.nan if isinstance(value, str) else value))


@dataclass(frozen=True)
class Fallbacks:
    """What an empty cell takes: a flag's parameter first, then the fit for its underlying, or the fit under None."""

    catalogue: Catalogue
    parameters: Mapping[str, float | str] = field(default_factory=dict)  # text is a curve
    fits: Mapping[str | None, Fit] = field(default_factory=dict)
    rates_by_underlying: bool = False  # a market file gives the rates, so none is assumed where it has no row
    date: dt.date | None = None  # of the valuation, which may be later than a fit's
    flat_fits: bool = False  # in place of a fit's curves, each row takes the flat rates to its maturity

    @property
    def models(self) -> list[Model]:
        """Those of the fits, by the places that completed rows hold."""
        return [fit.model for fit in self.fits.values()]

    def _with_flags(self, values: pl.DataFrame) -> pl.DataFrame:
        # A flag's parameter counts towards a row's model unless the row's own parameters rule that out.
        for_flags: list[pl.Expr] = []
        for name, value in self.parameters.items():
            fits_the_row = ~any_filled(self.catalogue.rivals(name)) | pl.col("model").is_not_null()
            for_flags += _filled(name, value, fits_the_row)
        return values.with_columns(for_flags)

    def complete(self, values: pl.DataFrame) -> pl.DataFrame:
        values = self._with_flags(values).with_columns(pl.lit(None, pl.Int32).alias(GRID_FIT))
        for place, (fit, applies) in enumerate(self._fits_with_rows(values)):
            values = self._from_fit(values, place, fit, applies)
        unmodelled = ~any_filled(self.catalogue.model_columns) & pl.col("mark").is_null()
        rateless = pl.col("rate").is_null() & self.rates_by_underlying
        lacking = pl.col("spot").is_null() | (pl.col("line").is_null() & (unmodelled | rateless))
        unlisted = pl.format("the market file has no row for {}", pl.col("underlying").fill_null("a blank underlying"))
        return values.with_columns(
            pl.col("quantity", "multiplier").fill_null(1.0),
            pl.col("message").fill_null(pl.when(pl.col("unlisted") & lacking).then(unlisted)),
        )

    def _fits_with_rows(self, values: pl.DataFrame) -> Iterator[tuple[Fit, pl.Expr]]:
        if not self.fits:
            return
        keys = pl.lit(keys_of(values["underlying"]))
        others = [underlying_key(name) for name in self.fits if name is not None]
        for underlying, fit in self.fits.items():
            yield (
                fit,
                ~keys.is_in(others).fill_null(False) if underlying is None else keys == underlying_key(underlying),
            )

    def _is_of(self, model: Model) -> pl.Expr:
        foreign = any_filled([name for name in self.catalogue.model_columns if name not in model.fields()])
        needed = [one.column for one in declared(type(model)) if one.required and one.column in columns_of(type(model))]
        if grids_of(type(model)) and needed:
            # A row with all of Heston's parameters has a whole model of its own, which no leverage was fitted to.
            foreign |= pl.all_horizontal(pl.col(needed).is_not_null())
        return (pl.col("model") == model.name).fill_null(~foreign)

    def sources(self, values: pl.DataFrame) -> pl.DataFrame:
        """For rows not yet completed: the place of the `fit` that gives each any parameter, and which it `takes`."""
        values = self._with_flags(values)
        users: list[pl.Expr] = []
        columns: dict[str, pl.Expr] = {}
        for place, (fit, applies) in enumerate(self._fits_with_rows(values)):
            empty = {f"takes {column}": pl.col(column).is_null() for column in columns_of(type(fit.model))}
            empty |= {f"takes {column}": pl.lit(True) for column in grids_of(type(fit.model))}
            users.append(pl.when(applies & self._is_of(fit.model) & pl.any_horizontal(*empty.values())).then(place))
            columns |= empty
        return values.select(fit=pl.coalesce(users), **columns)

    def _from_fit(self, values: pl.DataFrame, place: int, fit: Fit, applies: pl.Expr) -> pl.DataFrame:
        """A row keeps whatever it gives itself. One that is of another model takes only the market."""
        kind, fields = type(fit.model), fit.model.fields()
        parameters = {column: _as_value(fields[column], column) for column in columns_of(kind)}
        same_model = applies & self._is_of(fit.model)
        return _with_market(values, fit, applies, self.date, self.flat_fits).with_columns(
            *(filled for name, value in parameters.items() for filled in _filled(name, value, same_model)),
            # Two models may have the same columns, so the row must not be left to guess.
            pl.col("model").fill_null(pl.when(same_model).then(pl.lit(fit.model.name))),
            pl.col(GRID_FIT).fill_null(pl.when(same_model & bool(grids_of(kind))).then(place)),
        )

    def dividend_notes(self, values: pl.DataFrame) -> Iterator[str]:
        """What was assumed where these rows, not yet completed, say something about dividends and so does a fit."""
        own_yield, own_cash = pl.col("dividend_yield").is_not_null(), pl.col("dividend_times").is_not_null()
        for fit, applies in self._fits_with_rows(values):
            if fit.market().dividends is None:
                cases = {_COUNTED_TWICE: (pl.col("dividend_times").list.len() > 0) & ~own_yield}
            else:
                cases = {
                    _OWN_YIELD: own_yield & ~own_cash & _EXPIRES,
                    _OWN_CASH: own_cash & ~own_yield & _EXPIRES,
                    _AS_A_YIELD: ~own_yield & ~_EXPIRES,
                }
            is_priced = applies & ~any_filled(["line", "message"])
            yield from (note for note, rows in cases.items() if values.select((is_priced & rows).any()).item())


def _with_market(values: pl.DataFrame, fit: Fit, applies: pl.Expr, date: dt.date | None, flat: bool) -> pl.DataFrame:
    """The fit's spot, curves and cash dividends in the empty cells of the rows that it applies to."""
    market, expiring = fit.market(), applies & _EXPIRES
    if market.dividends is not None:
        # The dividends fall on dates, and a day can put one on the other side of an expiry.
        elapsed = (date - fit.date).days / DAYS_PER_YEAR if date and fit.date else 0.0
        times, amounts = np.asarray(market.dividends, float).reshape(-1, 2).T
        ahead = times - elapsed > SAME_TIME
        # They go with the fit's yield, which is what they leave. A row's own yield may already stand for them.
        takes_them = expiring & pl.col("dividend_yield").is_null()
        values = values.with_columns(
            pl.col(name).fill_null(pl.when(takes_them).then(pl.lit(entries[ahead].tolist(), pl.List(pl.Float64))))
            for name, entries in (("dividend_times", times - elapsed), ("dividend_amounts", amounts))
        )
    # A perpetual takes neither curves nor cash dividends, so its flat rates are those of the forwards alone.
    forwards = Forwards(fit.spot, fit.curve.maturities, fit.curve.forwards, fit.curve.discounts)
    long_run = forwards.rates(values["maturity"].fill_null(np.inf).to_numpy())
    for column, rates in zip(("rate", "dividend_yield"), long_run, strict=True):
        if not flat or market.dividends is not None:
            values = values.with_columns(_filled(column, _as_value(getattr(market, column), column), expiring))
        values = values.with_columns(pl.col(column).fill_null(pl.when(applies).then(pl.Series(rates))))
    return values.with_columns(_filled("spot", fit.spot, applies))


def _as_value(value: Numeric | Curve, column: str) -> float | str:
    """The curve of a fit to one expiry is flat, and as a number it suits every engine."""
    if not isinstance(value, Curve):
        return float(value)
    return as_cell(value, column) if len(value.times) > 1 else float(value.values[0])
