"""Complete a book's rows from flags and fits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from jaxpricer.calibration.result import Fit
from jaxpricer.catalogue import Catalogue
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.values.curves import curve_column
from jaxpricer.io.values.symbols import underlying_key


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

    def complete(self, values: pl.DataFrame) -> pl.DataFrame:
        # A flag's parameter counts towards a row's model unless the row's own parameters rule that out.
        for_flags: list[pl.Expr] = []
        for name, value in self.parameters.items():
            fits_the_row = ~any_filled(self.catalogue.rivals(name)) | pl.col("model").is_not_null()
            for_flags += _filled(name, value, fits_the_row)
        values = values.with_columns(for_flags)
        for underlying, fit in sorted(self.fits.items(), key=lambda item: item[0] is None):
            keys = pl.lit(keys_of(values["underlying"]))
            others = [underlying_key(name) for name in self.fits if name is not None]
            applies = ~keys.is_in(others).fill_null(False) if underlying is None else keys == underlying_key(underlying)
            values = self._from_fit(values, fit, applies)
        unmodelled = ~any_filled(self.catalogue.model_columns) & pl.col("mark").is_null()
        rateless = pl.col("rate").is_null() & self.rates_by_underlying
        lacking = pl.col("spot").is_null() | (pl.col("line").is_null() & (unmodelled | rateless))
        unlisted = pl.format("the market file has no row for {}", pl.col("underlying").fill_null("a blank underlying"))
        return values.with_columns(
            pl.col("quantity", "multiplier").fill_null(1.0),
            pl.col("message").fill_null(pl.when(pl.col("unlisted") & lacking).then(unlisted)),
        )

    def _from_fit(self, values: pl.DataFrame, fit: Fit, applies: pl.Expr) -> pl.DataFrame:
        """A row keeps whatever it gives itself. One that is of another model takes only the market."""
        parameters = {column: fit.parameters[name] for name, column in fit.model.columns().items()}
        foreign = any_filled([name for name in self.catalogue.model_columns if name not in parameters])
        same_model = applies & (pl.col("model") == fit.model.name).fill_null(~foreign)
        rate, dividend_yield = fit.curve.rates(values["maturity"].fill_null(np.inf).to_numpy())
        market = {"spot": fit.spot, "rate": pl.Series(rate), "dividend_yield": pl.Series(dividend_yield)}
        return values.with_columns(
            *(pl.col(name).fill_null(pl.when(same_model).then(value)) for name, value in parameters.items()),
            *(pl.col(name).fill_null(pl.when(applies).then(pl.lit(value))) for name, value in market.items()),
            # Two models may have the same columns, so the row must not be left to guess.
            pl.col("model").fill_null(pl.when(same_model).then(pl.lit(fit.model.name))),
        )
