"""The market of a book at one moment, by underlying. Rows refer to it for whatever they do not say themselves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from jaxpricer.calibration.results.fit import Fit, load_fit
from jaxpricer.errors import InputError
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.portfolio.markets.assets import Asset, moment_of

OneFit = Fit | Path | str
Fits = OneFit | Sequence[OneFit] | Mapping[str | None, OneFit] | None
# In completed rows, the place among a snapshot's assets of that whose market the row takes, and of that whose model it
# does. No column of a book can have these names.
MARKET_OF, MODEL_OF = "the market of", "the model of"
# And of that whose implied vol the row takes in place of its model.
VOL_OF = "the vol of"
_NO_FUTURES = pl.DataFrame(schema={"key": pl.String, "maturity": pl.Float64, "future": pl.Float64})


def fits_by_underlying(fit: Fits) -> dict[str | None, Fit]:
    """By the caller's label, or else by the underlying that each was fitted to, which a lone fit need not name."""

    def loaded(one: OneFit) -> Fit:
        return one if isinstance(one, Fit) else load_fit(one)

    if fit is None or isinstance(fit, Mapping):
        fits = [(name, loaded(one)) for name, one in (fit or {}).items()]
    else:
        fits = [(None, loaded(one)) for one in ([fit] if isinstance(fit, OneFit) else fit)]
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
    return max(filter(None, map(moment_of, fits.values())), key=lambda moment: moment.at("listed"), default=None)


@dataclass(frozen=True)
class Snapshot:
    """What is known of each underlying, beside the cells of the market file.

    Attributes:
        assets: One for each fit.
        places: Of the asset that serves each underlying, by its key. That under None serves rows that name none.
        currencies: By key, where some row or the market file states one.
        futures: The price of the `future` that parity gives for a `key` and a `maturity`.
    """

    now: Moment | None = None
    assets: tuple[Asset, ...] = ()
    places: Mapping[str | None, int] = field(default_factory=dict)
    currencies: Mapping[str, str] = field(default_factory=dict)
    futures: pl.DataFrame = field(default_factory=lambda: _NO_FUTURES)

    @classmethod
    def of(cls, now: Moment | None, fits: Mapping[str | None, Fit], first_rows: pl.DataFrame) -> "Snapshot":
        """A fit that names no underlying is for the book's, if that leaves no doubt about which."""
        places = {name and underlying_key(name): place for place, name in enumerate(fits)}
        keys = keys_of(first_rows["underlying"])
        unserved = {*keys.filter(first_rows["line"].is_null())} - places.keys() - {None}
        if None in places and len(unserved) == 1:
            places[unserved.pop()] = places[None]
        if len(fits) == 1:
            places[None] = 0
        stated = first_rows.select("currency", key=keys).drop_nulls().unique("key", keep="first")
        currencies = dict(stated.select("key", "currency").iter_rows())
        return cls(now, tuple(Asset(fit, now) for fit in fits.values()), places, currencies)

    def places_for(self, keys: pl.Series) -> pl.Series:
        named = {key: place for key, place in self.places.items() if key is not None}
        places = keys.replace_strict(named, default=None, return_dtype=pl.Int32)
        return places.zip_with(keys.is_not_null(), pl.Series([self.places.get(None)], dtype=pl.Int32))

    def with_rows(self, values: pl.DataFrame, column: str = MARKET_OF) -> Iterator[tuple[Asset, pl.Series]]:
        """Each asset that some of these completed rows refer to, and which those are."""
        for place in values[column].drop_nulls().unique().sort():
            yield self.assets[place], values[column].eq_missing(place)

    def refit(self, vol_shocks: Sequence[float], for_greeks: bool) -> None:
        """Fit again now, so that a cluster's workers are sent the results and need not each find them."""
        for refits in filter(None, (asset.refits for asset in self.assets)):
            for shift in filter(None, (*vol_shocks, *[-refits.step, refits.step] * for_greeks)):
                refits.after(shift)

    def why_no_fit(self) -> pl.Expr | None:
        """What to say of a row that no fit serves, and that needs one."""
        if not self.assets:
            return None
        fitted = listed(pl.Series([key for key in self.places if key], dtype=pl.String))
        whose = f"the fit is for {fitted}" if fitted else "the fit names no underlying, and the book has several"
        name = pl.col("underlying").fill_null("a blank underlying")
        return pl.lit(f"{whose}, so ") + name + " needs its own; give --fit NAME=FILE, or its spot and vol in --market"
