"""The market of a book at one moment, by underlying. Rows refer to it for whatever they do not say themselves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from jaxpricer.calibration.results.fit import Fit, load_fit
from jaxpricer.calibration.sensitivity.refit import Move
from jaxpricer.errors import InputError
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.portfolio.markets.assets import Asset

OneFit = Fit | Path | str
Fits = OneFit | Sequence[OneFit] | Mapping[str | None, OneFit] | None
# Columns of completed rows. Each holds the index in `Snapshot.assets` of the asset that gives the row its market, its
# model, or an implied vol in place of a model. No column of a book can have these names.
MARKET_OF, MODEL_OF, VOL_OF = "the market of", "the model of", "the vol of"
_NO_FUTURES = pl.DataFrame(schema={"key": pl.String, "maturity": pl.Float64, "future": pl.Float64})


def fits_by_underlying(fit: Fits) -> dict[str | None, Fit]:
    """Load the fits, and key each by the caller's label or else by its own underlying, which may be None."""
    if fit is None or isinstance(fit, Mapping):
        given = list((fit or {}).items())
    else:
        given = [(None, one) for one in ([fit] if isinstance(fit, OneFit) else fit)]
    fits = [(name, one if isinstance(one, Fit) else load_fit(one)) for name, one in given]
    named = {name or one.underlying: one for name, one in fits}
    if len({name and underlying_key(name) for name in named}) < len(fits):
        raise InputError(
            "these fits do not each name a different underlying; label them, as --fit NAME=FILE or in a dict"
        )
    return named


def common_moment(fits: Mapping[str | None, Fit]) -> Moment | None:
    """When the fits were quoted, if that was on one day: the latest of their times."""
    if len({fit.date for fit in fits.values()}) != 1:
        return None
    return max(
        filter(None, (fit.moment for fit in fits.values())), key=lambda moment: moment.at("listed"), default=None
    )


@dataclass(frozen=True)
class Snapshot:
    """What is known of each underlying, beside the cells of the market file.

    Attributes:
        assets: One for each fit.
        indices: Which asset serves each underlying, by its key. The key None serves rows that name no underlying.
        currencies: By key, where some row or the market file states one.
        futures: The price of the `future` that parity gives for a `key` and a `maturity`.
    """

    now: Moment | None = None
    assets: tuple[Asset, ...] = ()
    indices: Mapping[str | None, int] = field(default_factory=dict)
    currencies: Mapping[str, str] = field(default_factory=dict)
    futures: pl.DataFrame = field(default_factory=lambda: _NO_FUTURES)

    @classmethod
    def of(cls, now: Moment | None, fits: Mapping[str | None, Fit], first_rows: pl.DataFrame) -> "Snapshot":
        """A fit that names no underlying serves the book's, if exactly one underlying is left without a fit."""
        indices = {name and underlying_key(name): index for index, name in enumerate(fits)}
        keys = keys_of(first_rows["underlying"])
        unserved = {*keys.filter(first_rows["line"].is_null())} - indices.keys() - {None}
        if None in indices and len(unserved) == 1:
            indices[unserved.pop()] = indices[None]
        if len(fits) == 1:
            indices[None] = 0
        stated = first_rows.select("currency", key=keys).drop_nulls().unique("key", keep="first")
        currencies = dict(stated.select("key", "currency").iter_rows())
        return cls(now, tuple(Asset(fit, now) for fit in fits.values()), indices, currencies)

    def asset_indices(self, values: pl.DataFrame) -> pl.Series:
        """For each row, the index of the asset that serves its underlying, or null."""
        keys = keys_of(values["underlying"])
        named = {key: index for key, index in self.indices.items() if key is not None}
        indices = keys.replace_strict(named, default=None, return_dtype=pl.Int32)
        return indices.zip_with(keys.is_not_null(), pl.Series([self.indices.get(None)], dtype=pl.Int32))

    def with_markets(self, values: pl.DataFrame) -> pl.DataFrame:
        return values.with_columns(self.asset_indices(values).alias(MARKET_OF))

    def with_rows(self, values: pl.DataFrame, column: str = MARKET_OF) -> Iterator[tuple[Asset, pl.Series]]:
        """Yield each asset that `column` of these completed rows refers to, with a mask of its rows."""
        for index in values[column].drop_nulls().unique().sort():
            yield self.assets[index], values[column].eq_missing(index)

    def refit(self, vol_shocks: Sequence[float], for_greeks: bool) -> None:
        """Fit again now, so that a cluster's workers are sent the results and need not each find them."""
        for refits in filter(None, (asset.refits for asset in self.assets)):
            for shift in filter(None, (*vol_shocks, *[-refits.vol_step, refits.vol_step] * for_greeks)):
                refits.after(Move(vol=shift))

    def why_no_fit(self) -> pl.Expr | None:
        """The message for a row that needs a fit and has none."""
        if not self.assets:
            return None
        fitted = listed(pl.Series([key for key in self.indices if key], dtype=pl.String))
        whose = f"the fit is for {fitted}" if fitted else "the fit names no underlying, and the book has several"
        name = pl.col("underlying").fill_null("a blank underlying")
        return pl.lit(f"{whose}, so ") + name + " needs its own; give --fit NAME=FILE, or its spot and vol in --market"
