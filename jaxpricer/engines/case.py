"""What an engine is given: the pieces of a contract, a model and a market."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, in_float64
from jaxpricer.basket import BasketMarket
from jaxpricer.curves import Curve, Rule
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.correlated import Correlated
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces import Terms, Vanilla


class Case(NamedTuple):
    """Some rows to price. A method says which numbers are vectors over the rows; the others are scalars.

    On several assets the model is `Correlated`, and the market is a `BasketMarket` whose spot is the basket's price.
    """

    terms: Terms
    model: Model
    market: Underlying
    date_count: Array | None = None  # in a kernel, how many of the padded lists' dates are real

    @property
    def maturity(self) -> Array:
        assert self.terms.maturity is not None
        return self.terms.maturity

    @property
    def size(self) -> Array:
        """What errors are a fraction of: the notional, or the spot where the strike is still to be set."""
        return self.market.spot if self.terms.has_floating_strike and self.terms.notional is None else self.terms.size

    @property
    def vol(self) -> Array:
        """The parameter from which vega is found: a vol, or today's variance where that moves."""
        return self.model.fields()[self.model.vol_column]

    @property
    def is_basket(self) -> bool:
        return isinstance(self.market, BasketMarket)

    @property
    def basket(self) -> BasketMarket:
        assert isinstance(self.market, BasketMarket)
        return self.market

    @property
    def correlation(self) -> Array:
        assert isinstance(self.model, Correlated)
        return self.model.matrix

    @property
    def assets(self) -> list[Case]:
        """The terms with the model and the market of each asset, of which there is usually one."""
        if not isinstance(self.model, Correlated):
            return [self]
        return [Case(self.terms, *asset) for asset in zip(self.model.models, self.market.assets, strict=True)]

    def with_assets(self, assets: Sequence[Case]) -> Case:
        """Take their models and markets."""
        if not isinstance(self.model, Correlated):
            return self._replace(model=assets[0].model, market=assets[0].market)
        model = Correlated.of([asset.model for asset in assets], self.model.correlation)
        return self._replace(model=model).with_market(assets=tuple(asset.market for asset in assets))

    def with_curves(self, change: Callable[[Any, Rule], Any]) -> Case:
        """Replace each curve by the result of `change`, which is also given its rule of interpolation."""
        return self._replace(model=self.model.with_curves(change), market=self.market.with_curves(change))

    def averaged(self) -> Case:
        """Replace each curve by its constant equivalent up to maturity. This preserves only a European's price."""
        return self.with_curves(lambda curve, rule: curves.averaged(curve, rule, self.maturity))

    def pillars(self) -> list[Array]:
        """The times of each curve, and of a model's grid."""
        return [*self.market.pillars(), *self.model.pillars()]

    def plain_model(self) -> Model:
        """The model; or under a leverage, the model with that leverage held at its typical value near the spot."""
        return self.model.near(self.market.spot, self.maturity)

    def in_normal_form(self) -> Case:
        """The same case, in the one form for which a kernel is compiled."""
        case = Case(self.terms.in_normal_form(), self.model.in_normal_form(), self.market)
        if not case.model.curves and not case.market.has_curves:
            return case
        terms = case.terms
        has_early_events = terms.barrier or terms.exercise or terms.events or terms.observable or case.market.dividends
        is_path_dependent = has_early_events or terms.maturity is None or case.model.has(WithLeverage) or case.is_basket

        def normal(value: Any, rule: Rule) -> Curve:
            curve = curves.at_least_two_pillars(jax.tree.map(in_float64, curves.as_curve(value)))
            # A European needs only the pillars on each side of its expiry, which keeps a large book of them small.
            # That does not hold for a curve of steps, such as a Heston parameter's, whose whole path matters.
            return curve if is_path_dependent or rule == "step" else curves.around(curve, terms.maturity)

        return case.with_curves(normal)

    def with_terms(self, **changes: Any) -> Case:
        return self._replace(terms=replace(self.terms, **changes))

    def with_market(self, **changes: Any) -> Case:
        return self._replace(market=replace(self.market, **changes))

    def log_moneyness(self) -> Array:
        """ln(forward / strike)."""
        return jnp.log(self.market.spot / self.terms.strike) + self.market.log_growth(self.maturity)

    def tied_to_maturity(self, times: Array) -> Array:
        """Replace a date at the maturity by the maturity itself, so that the derivative in the maturity moves both."""
        return jnp.where(times < self.maturity - SAME_TIME, times, self.maturity)

    def as_put(self) -> Case:
        """Turn each call into a put by put-call symmetry: spot and strike swap, and so do rate and yield."""
        market, strike, call = self.market, self.terms.strike, self.terms.sign > 0
        return self.with_terms(
            payoff=Vanilla(-jnp.ones(call.shape)), strike=jnp.where(call, market.spot, strike)
        ).with_market(
            spot=jnp.where(call, strike, market.spot),
            rate=jnp.where(call, market.dividend_yield, market.rate),
            dividend_yield=jnp.where(call, market.rate, market.dividend_yield),
        )

    def with_shared_dates(self) -> Case:
        """Snap one contract's dates onto any dividend date within rounding, so that their order is well defined."""
        if self.market.dividends is None:
            return self
        paid = self.market.dividends.times

        def moved(times: Array) -> Array:
            gaps = jnp.abs(paid[None] - times[:, None])
            return jnp.where(gaps.min(axis=1) < SAME_TIME, paid[jnp.argmin(gaps, axis=1)], times)

        return self._replace(terms=self.terms.with_dates(moved))
