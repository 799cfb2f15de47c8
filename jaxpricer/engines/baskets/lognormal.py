"""What the formulas for Europeans on several lognormal assets share.

A payoff is a sum of steps, each of which pays cash and units of the basket's price, X, on one side of a level. So a
formula need only give the `Tail` of X. It does so by several quadrature rules, whose differences are the error.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.engines import Case, Family, Method, Settings, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.method import ROUNDING
from jaxpricer.engines.montecarlo.engine import OF_LOGNORMAL_BASKETS, MonteCarlo
from jaxpricer.numerics.guards import hold_within

_LEAST_STD_DEV = 1e-12
# Summing thousands of terms leaves this much more rounding than a closed form has.
_SUMMED_ROUNDING = 1e3 * ROUNDING


class AtExpiry(NamedTuple):
    """The assets of one row, as multiples of its strike. The vectors are (asset,), and the matrix is (asset, asset)."""

    forwards: Array  # of each one's units
    std_devs: Array  # of the logs
    correlation: Array
    cash: Array  # the constant that was added to a spread and to its strike


class Tail(NamedTuple):
    """The part of the distribution of X at expiry that is above a level. X and the level are divided by the strike.

    The first two members have a value from each quadrature rule, with the finest first. Before discounting, a step that
    pays above the level is worth cash * probability + stock * partial_mean. One that pays below it is worth the rest of
    cash + stock * mean.
    """

    probability: Array  # P(X > level)
    partial_mean: Array  # E[X 1(X > level)]
    mean: Array  # E[X], which is exact and a scalar


@dataclass(frozen=True)
class LognormalBasket(Method):
    """Rows whose quadrature does not converge, as when a correlation is nearly one, are simulated."""

    may_simulate: bool = True

    engine: ClassVar[str] = "analytic"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.is_lognormal and family.depends_only_on_expiry and not family.model_curves

    @classmethod
    def using(cls, family: Family, settings: Settings) -> Method:
        return cls(family, may_simulate=settings.allows(MonteCarlo.engine))

    def choose_batching(self) -> Batching:
        return Batching(self.family, layouts=(Layout(1, 8), Layout(8, 16)), large_rows=1000)

    def choose_error_control(self) -> ErrorControl:
        return ErrorControl(self, OF_LOGNORMAL_BASKETS, fallback=MonteCarlo(self.family) if self.may_simulate else None)

    def tail(self, assets: AtExpiry, level: Array) -> Tail:
        raise NotImplementedError

    def _of_row(self, case: Case) -> Value:
        terms, basket, maturity = case.terms, case.basket, case.maturity
        growth = jnp.stack([asset.market.log_growth(maturity) for asset in case.assets])
        std_devs = hold_within(jnp.stack([asset.vol for asset in case.assets]) * jnp.sqrt(maturity), _LEAST_STD_DEV)
        forwards, cash = basket.holdings() * jnp.exp(growth) / terms.strike, basket.cash / terms.strike
        assets = AtExpiry(forwards, std_devs, case.correlation, cash)
        steps, by_rule = terms.payoff.parts()  # each rule's price starts from the payoff's plain cash
        for step in steps:
            tail = self.tail(assets, jnp.asarray(step.level))
            above = step.cash * tail.probability + step.stock * tail.partial_mean
            by_rule += jnp.where(step.side > 0, above, step.cash + step.stock * tail.mean - above)
        by_rule = jnp.atleast_1d(by_rule) * jnp.exp(-basket.averaged(maturity).rate * maturity)
        return Value(terms.strike * by_rule[0], abs(by_rule - by_rule[0]).max() + _SUMMED_ROUNDING)

    def read(self, solved: Solved, case: Case) -> Value:
        return jax.vmap(self._of_row)(case)
