"""Complete a book's rows from the flags and the snapshot."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from jaxpricer.batching.greeks import BARRIERS
from jaxpricer.catalogue import Catalogue, columns_of, grids_of
from jaxpricer.declarations.record import declared
from jaxpricer.io.books.baskets import OWNER, assets_of, first_of_assets, is_basket, of_single_underlyings, with_assets
from jaxpricer.io.books.correlations import Correlations
from jaxpricer.io.books.dated import SCHEDULE_REMARK
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.parser import LEVELS, of_spot_column
from jaxpricer.io.books.underlyings import quote_currencies
from jaxpricer.io.columns.curves import curve_column
from jaxpricer.models import Model
from jaxpricer.portfolio.markets.baskets import IS_SPREAD, with_basket_prices
from jaxpricer.portfolio.markets.carry import EXPIRES, IS_FUTURE, IS_OPTION, with_carry, with_fault, with_spots
from jaxpricer.portfolio.markets.snapshot import MARKET_OF, MODEL_OF, VOL_OF, Snapshot

# A column of completed rows, for a caveat about a price that is not a fault.
REMARK = "the remark"
BEYOND_EXPIRIES = "the maturity is outside the expiries that the model was fitted to"
BEYOND_STRIKES = "the strike is beyond those that the model was fitted to at this maturity"
_OWN_YIELD = "Rows with their own dividend_yield take none of the fit's cash dividends; give dividends to have both."
_OWN_CASH = "Rows with their own dividends take those in place of the fit's, with the yield that the fit's left."
_AS_A_YIELD = "A perpetual takes the fit's cash dividends as a yield: the one that gives the fit's last forward."


class _LikeAFraction(NamedTuple):
    """A level from `low` to `high`, under a spot `factor` times as large, was likely meant as a share of the spot."""

    columns: tuple[str, ...]
    low: float
    high: float
    factor: float
    needs_a_barrier: bool = False  # since an index lists puts with such strikes


_LIKE_A_FRACTION = (
    _LikeAFraction(("strike",), low=0.5, high=1.5, factor=200.0),
    _LikeAFraction(("strike",), low=50.0, high=150.0, factor=10.0, needs_a_barrier=True),
    _LikeAFraction(BARRIERS, low=0.3, high=300.0, factor=20.0),
    _LikeAFraction(BARRIERS, low=50.0, high=150.0, factor=4.0),
)
# A past price that is this factor from the spot is a count, or several prices run together.
_FURTHEST_FIXING = 20.0


def any_filled(columns: list[str] | tuple[str, ...]) -> pl.Expr:
    return pl.any_horizontal(False, *(pl.col(name).is_not_null() for name in columns))


def _filled(column: str, value: float | str, rows: pl.Expr) -> Iterator[pl.Expr]:
    """Expressions that put a number, or the text of a curve, in the empty cells of some rows of a column."""
    if isinstance(value, str):
        yield pl.col(curve_column(column)).fill_null(pl.when(rows & pl.col(column).is_null()).then(pl.lit(value)))
    yield pl.col(column).fill_null(pl.when(rows).then(math.nan if isinstance(value, str) else value))


@dataclass(frozen=True)
class Fallbacks:
    """What an empty cell takes: a flag's parameter first, and then what the snapshot has for its underlying.

    Attributes:
        parameters: The flags for models' parameters. Text is a curve.
        has_rates: The book or the market file gives rates, so a row that is left with none is not taken to mean 0.
        flat_fits: In place of a fit's curves, each row takes the flat rates to its maturity.
        spot_flag_for: The keys of the underlyings that a flag's spot may serve, if it may not serve all.
    """

    catalogue: Catalogue
    snapshot: Snapshot = field(default_factory=Snapshot)
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    has_rates: bool = False
    flat_fits: bool = False
    spot_flag_for: tuple[str, ...] | None = None
    correlations: Correlations | None = None

    def complete(self, values: pl.DataFrame) -> pl.DataFrame:
        """A cell that takes a fit's curve or parameter stays empty, and `MARKET_OF` or `MODEL_OF` says whose."""
        if not is_basket(values).any():
            return self._completed(values)
        assets = assets_of(values)
        assets = self._completed(assets.with_columns(values["maturity"][assets[OWNER]].fill_null(1.0)))
        baskets = with_basket_prices(values, assets, self.correlations)
        values = self._completed(baskets).with_columns(
            pl.col(REMARK).fill_null(first_of_assets(assets, assets[REMARK], len(values))),
            # A spread's price says nothing about the size of its levels.
            message=pl.when(IS_SPREAD).then(baskets["message"]).otherwise("message"),
        )
        return with_assets(values, assets)

    def _completed(self, values: pl.DataFrame) -> pl.DataFrame:
        keys = keys_of(values["underlying"])
        values = self._with_fits(self._with_flags(values))
        if self.spot_flag_for is not None:
            shared = pl.col("spot_is_the_flag") & ~keys.is_in(self.spot_flag_for).fill_null(True)
            values = with_fault(values, shared, "one --spot cannot serve several underlyings; give --market")
        values = _in_currency(self._with_missing_inputs(with_spots(values, self.snapshot)))
        values = self._with_vols_of_futures(self._with_remarks(with_carry(values, self.snapshot, self.flat_fits)))
        stated = keys.replace_strict(self.snapshot.currencies, default=None, return_dtype=pl.String)
        of_pair = pl.when(pl.col("underlying_type") == "currency").then(quote_currencies(keys))
        return values.with_columns(
            pl.col("quantity", "multiplier").fill_null(1.0),
            currency=pl.coalesce(of_pair, "currency", stated),
        )

    def _with_flags(self, values: pl.DataFrame) -> pl.DataFrame:
        # A flag's parameter counts towards a row's model unless the row's own parameters rule that out.
        for_flags: list[pl.Expr] = []
        for name, value in self.parameters.items():
            fits_the_row = ~any_filled(self.catalogue.rivals(name)) | pl.col("model").is_not_null()
            for_flags += _filled(name, value, fits_the_row)
        return values.with_columns(for_flags)

    def _with_fits(self, values: pl.DataFrame) -> pl.DataFrame:
        """Refer each row to its fit. A row keeps its own values, and a row of another model takes only the market."""
        values = self.snapshot.with_markets(values).with_columns(pl.lit(None, pl.Int32).alias(MODEL_OF))
        for asset, rows in self.snapshot.with_rows(values):
            kind = type(asset.fit.model)
            same_model = self._has_model(asset.fit.model) & IS_OPTION & rows
            takes_some = pl.any_horizontal(bool(grids_of(kind)), *(pl.col(one).is_null() for one in columns_of(kind)))
            values = values.with_columns(
                # Two models may have the same columns, so the row must not be left to guess.
                pl.col("model").fill_null(pl.when(same_model).then(pl.lit(kind.name))),
                pl.col(MODEL_OF).fill_null(pl.when(same_model & takes_some).then(MARKET_OF)),
            )
        return values

    def _has_model(self, model: Model) -> pl.Expr:
        foreign = any_filled([name for name in self.catalogue.model_columns if name not in model.fields()])
        needed = [one.column for one in declared(type(model)) if one.required and one.column in columns_of(type(model))]
        if grids_of(type(model)) and needed:
            # A row with all of Heston's parameters has a whole model of its own, which no leverage was fitted to.
            foreign |= pl.all_horizontal(pl.col(needed).is_not_null())
        return (pl.col("model") == model.name).fill_null(~foreign)

    def _with_missing_inputs(self, values: pl.DataFrame) -> pl.DataFrame:
        """Say why a row has no spot, model or rate, where that is more than an empty cell."""
        unfitted, no_spot = pl.col(MARKET_OF).is_null(), pl.col("spot").is_null()
        for asset, rows in self.snapshot.with_rows(values):
            stale = f"the fit's spot is that of {asset.fit.date}, which is not the valuation date"
            values = with_fault(values, no_spot & rows, f"{stale}; give --spot or --market")
        no_model = ~any_filled([*self.catalogue.model_columns, MODEL_OF, "mark"]) & IS_OPTION
        no_rate = pl.col("rate").is_null() & unfitted & IS_OPTION & self.has_rates
        unlisted = pl.format("the market file has no row for {}", pl.col("underlying").fill_null("a blank underlying"))
        values = with_fault(values, pl.col("unlisted") & (no_spot | no_model | no_rate), unlisted)
        if (reason := self.snapshot.why_no_fit()) is not None:
            values = with_fault(values, unfitted & IS_OPTION & (no_spot | no_model), reason)
        # A missing forward is the better thing to report.
        no_rate &= ~pl.col("needs_forward") | any_filled(["forward", "dividend_yield"]) | IS_FUTURE
        return with_fault(values, no_rate, "rate is empty, though other rows have one; fill it, or give --rate")

    def _with_remarks(self, values: pl.DataFrame) -> pl.DataFrame:
        values = values.with_columns(pl.col(SCHEDULE_REMARK).alias(REMARK))
        for asset, rows in self.snapshot.with_rows(values, MODEL_OF):
            strike, maturity = (values[column].to_numpy() for column in ("strike", "maturity"))
            late = pl.Series(asset.beyond_expiries(maturity))
            far = (
                pl.Series(asset.beyond_strikes(strike, maturity))
                & values["sign"].is_not_null()
                & values["start_time"].is_null()
            )
            remark = pl.when(late).then(pl.lit(BEYOND_EXPIRIES)).when(far).then(pl.lit(BEYOND_STRIKES))
            values = values.with_columns(pl.col(REMARK).fill_null(pl.when(rows, pl.col("maturity") > 0).then(remark)))
        return values

    def _with_vols_of_futures(self, values: pl.DataFrame) -> pl.DataFrame:
        """A grid fitted to several futures describes a drifting spot, so their options take its implied vols."""
        is_plain = pl.col("type").is_in(["call", "put"]) & ~any_filled([*BARRIERS, "start_time"])
        values = values.with_columns(pl.lit(None, pl.Int32).alias(VOL_OF))
        for asset, rows in self.snapshot.with_rows(values, MODEL_OF):
            on_future = values.select(IS_FUTURE & rows).to_series()
            if not grids_of(type(asset.model)) or asset.has_flat_forwards or not on_future.any():
                continue
            vols = asset.implied_vols(values["strike"].to_numpy(), values["maturity"].to_numpy())
            fault = f"a {asset.model.name} fit to several futures prices only calls and puts; fit with --model heston"
            values = with_fault(values, ~is_plain & on_future, fault).with_columns(
                pl.when(~on_future).then(MODEL_OF),
                pl.when(on_future).then(MODEL_OF).otherwise(VOL_OF).alias(VOL_OF),
                vol=pl.when(on_future).then(pl.Series(vols, nan_to_null=True)).otherwise("vol"),
                model=pl.when(on_future).then(pl.lit("black_scholes")).otherwise("model"),
            )
        return values

    def dividend_notes(self, values: pl.DataFrame) -> Iterator[str]:
        """Notes on what is assumed when both a fit and these rows, not yet completed, specify dividends."""
        if not any(asset.fit.dividends for asset in self.snapshot.assets):
            return
        own_yield, own_cash = pl.col("dividend_yield").is_not_null(), pl.col("dividend_times").is_not_null()
        cases = {
            _OWN_YIELD: own_yield & ~own_cash & EXPIRES,
            _OWN_CASH: own_cash & ~own_yield & EXPIRES,
            _AS_A_YIELD: ~own_yield & ~EXPIRES,
        }
        values = self.snapshot.with_markets(of_single_underlyings(values))
        for asset, served in self.snapshot.with_rows(values):
            is_priced = ~any_filled(["line", "message"]) & served & bool(asset.fit.dividends)
            yield from (note for note, rows in cases.items() if values.select((is_priced & rows).any()).item())


def _in_currency(values: pl.DataFrame) -> pl.DataFrame:
    """Convert levels that are percentages of the spot, and marks that are in coin, now that the spot is known."""
    spot = pl.col("spot")
    if values["start_time"].count():  # the strike of a forward start stays a fraction
        is_fraction = pl.col("start_time").is_not_null()
        values = values.with_columns(pl.col(of_spot_column("strike")) & ~is_fraction)
    flags = {column: of_spot_column(column) for column in LEVELS} | {"mark": "mark_in_coin"}
    values = values.with_columns(
        pl.when(pl.col(flag) & spot.is_not_null()).then(pl.col(column) * spot).otherwise(column).alias(column)
        for column, flag in flags.items()
        if values[flag].any()
    )
    for column, (_, low, high, factor, needs_a_barrier) in ((c, one) for one in _LIKE_A_FRACTION for c in one.columns):
        level, is_bare = pl.col(column), ~pl.col(of_spot_column(column)).fill_null(False)
        is_small = level.is_between(low, high) & (factor * level < pl.min_horizontal(spot, *{"strike"} - {column}))
        is_small &= any_filled(BARRIERS) | (not needs_a_barrier)
        fault = pl.format(f"{column} is {{}}, far below the spot; write a share of the spot with a % sign", level)
        if values[column].count():
            values = with_fault(values, is_small & is_bare & spot.is_not_null() & pl.col("start_time").is_null(), fault)
    for column in ("past_fixings", "average_so_far", "last_fixing", "running_extreme"):
        if values[column].count():
            prices = pl.concat_list(column)
            is_far = (prices.list.max() > _FURTHEST_FIXING * spot) | (_FURTHEST_FIXING * prices.list.min() < spot)
            advice = "separate prices with |" if column == "past_fixings" else "give it as a price"
            values = with_fault(values, is_far.fill_null(False), f"{column} is far from the spot; {advice}")
    return values
