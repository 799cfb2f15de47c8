"""Perpetual options at a constant vol, in closed form; and which perpetuals have a price at all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.method import ROUNDING, Method, Solved, Value
from jaxpricer.models.heston import SquareRootVariance
from jaxpricer.numerics.guards import hold_within


def earnings(case: Case) -> tuple[Numeric, Numeric]:
    """The rate that exercising a call or a put earns, and the rate that it gives up."""
    call, rate, dividend_yield = case.terms.sign > 0, case.market.rate, case.market.dividend_yield
    where = namespace((call, rate, dividend_yield)).where
    return where(call, dividend_yield, rate), where(call, rate, dividend_yield)


def perpetual_powers(rate: Array, dividend_yield: Array, variance: Array) -> tuple[Array, Array]:
    """The powers of the spot that solve the stationary equation, the lower one first."""
    variance = hold_within(variance, 1e-24)
    drift = rate - dividend_yield - variance / 2
    root = jnp.sqrt(hold_within(drift**2 + 2 * rate * variance, 1e-60))
    larger = jnp.where(drift > 0, -drift - root, root - drift)
    one, other = larger / variance, -2 * rate / larger
    return jnp.where(drift > 0, one, other), jnp.where(drift > 0, other, one)


@dataclass(frozen=True)
class PerpetualFormula(Method):
    """A power of the spot on each side of the exercise region, which has a lower end too at a negative rate."""

    engine: ClassVar[str] = "analytic"
    scope: ClassVar[str] = "Black-Scholes perpetuals"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.is_perpetual and not family.model.stochastic_variance

    def read(self, solved: Solved, case: Case) -> Value:
        put = case.as_put()
        moneyness = jnp.log(put.market.spot / put.terms.strike)
        variance = case.model.total_variance(jnp.ones(()))
        falling, rising = perpetual_powers(put.market.rate, put.market.dividend_yield, variance)

        def beyond(power: Array, side: float) -> tuple[Array, Array]:
            exists = power < 0
            power = jnp.where(exists, power, -1.0)
            distance = moneyness + jnp.log1p(-1 / power)
            outside = exists & (side * distance > 0)
            return outside, jnp.exp(power * jnp.where(outside, distance, 0.0)) / (1 - power)

        (above, value_above), (below, value_below) = beyond(falling, 1.0), beyond(rising, -1.0)
        price = jnp.where(above, value_above, jnp.where(below, value_below, -jnp.expm1(moneyness)))
        # With no interest to earn, waiting is never worse and the value tends to the strike.
        price = jnp.where(falling < 0, price, 1.0)
        return Value(put.terms.strike * price, jnp.full_like(price, ROUNDING))


class Limit(NamedTuple):
    """Rows that no solver should see: the formula gives their price, or they have none."""

    where: Numeric
    has_price: bool
    message: str = ""


def limits(case: Case, by_formula: bool) -> Iterator[Limit]:
    """In order of precedence. `by_formula` says that the other rows will take the formula too."""
    model, (earned, forgone) = case.model, earnings(case)
    variance = 0.0 if model.stochastic_variance else model.total_variance(np.float64(1))  # type: ignore[arg-type]
    drift = earned - forgone - variance / 2
    unbounded = (earned < 0) & ((drift <= 0) | (drift**2 + 2 * earned * variance < 0))
    yield Limit(
        unbounded, False, "this perpetual has no finite value: at these negative rates waiting gains without limit"
    )
    never = "this perpetual is never exercised; the price is its limit (the spot for a call, the strike for a put)"
    # With no carry, the spot sinks to nothing only if its variance lasts.
    lasting = model.kappa * model.theta > 0 if isinstance(model, SquareRootVariance) else ~model.is_still()
    yield Limit((earned == 0) & ((drift < 0) | ((drift == 0) & lasting)), True, never)
    if isinstance(model, SquareRootVariance):
        yield Limit(model.is_still(), True)
        yield Limit(earned <= 0, False, "a Heston perpetual needs a positive rate (a put) or dividend_yield (a call)")
        explosive = (case.terms.sign > 0) & (model.kappa <= model.rho * model.sigma)
        yield Limit(explosive, False, "a Heston perpetual call needs kappa above rho * sigma")
    elif not by_formula:
        yield Limit((earned <= 0) | model.is_still(), True)
