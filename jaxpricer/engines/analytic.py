"""Closed forms without barriers: Black-Scholes, Merton's series and the perpetual option."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpricer.engines.method import ROUNDING, Layout, Method, Solved, Value, as_put, european_value, log_moneyness
from jaxpricer.fields import Fields
from jaxpricer.models import Merton
from jaxpricer.numerics.elementary import normal_cdf
from jaxpricer.numerics.guards import hold_within

_Sums = tuple[Array, Array, Array, Array]


def black(sign: Array, moneyness: Array, deviation: Array) -> Array:
    """The undiscounted price for a unit strike, with moneyness = ln(forward / strike)."""
    upper = moneyness / deviation + deviation / 2
    return sign * (jnp.exp(moneyness) * normal_cdf(sign * upper) - normal_cdf(sign * (upper - deviation)))


@dataclass(frozen=True)
class BlackFormula(Method):
    # XLA runs a kernel as small as one row in the caller's thread, which saves more than the price takes.
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 1), *Method.layouts)

    def read(self, solved: Solved, fields: Fields) -> Value:
        moneyness = log_moneyness(fields)
        price = black(fields["sign"], moneyness, fields["vol"] * jnp.sqrt(fields["maturity"]))
        return european_value(price, jnp.full_like(price, ROUNDING), moneyness, fields)


@dataclass(frozen=True)
class MertonSeries(Method):
    """The put as a Poisson mixture of Black prices. It is bounded, so the weight left out bounds the error."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(16, 512))
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    traced_level: ClassVar[int] = 1

    def read(self, solved: Solved, fields: Fields) -> Value:
        model, maturity = Merton.from_fields(fields), fields["maturity"]
        jumps, moneyness = model.jumps, log_moneyness(fields)
        expected = jumps.intensity * maturity
        first = lax.stop_gradient(jnp.maximum(jnp.floor(expected - 8 * jnp.sqrt(expected)), 0.0))
        log_first = first * jnp.log(jnp.where(first > 0, expected, 1.0)) - expected - gammaln(first + 1)

        def add_term(sums: _Sums, _: None) -> tuple[_Sums, None]:
            count, weight, put, mass = sums
            variance = hold_within(model.total_variance(maturity) + count * jumps.std**2, 1e-24)
            shifted = jnp.minimum(moneyness + jumps.drift * maturity + count * jumps.log_growth, 600.0)
            term = black(-jnp.ones_like(count), shifted, jnp.sqrt(variance))
            return (count + 1, weight * expected / (count + 1), put + weight * term, mass + weight), None

        zero = jnp.zeros_like(moneyness)
        terms = max(int(24 * 4.0**self.level), 12)
        (_, _, put, mass), _ = lax.scan(add_term, (first, jnp.exp(log_first), zero, zero), length=terms)
        price = put + jnp.where(fields["sign"] > 0, jnp.expm1(moneyness), 0.0)
        return european_value(price, jnp.abs(1 - mass) + ROUNDING, moneyness, fields)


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

    def read(self, solved: Solved, fields: Fields) -> Value:
        put = as_put(fields)
        moneyness = jnp.log(put["spot"] / put["strike"])
        variance = self.family.model.from_fields(fields).total_variance(jnp.ones(()))
        falling, rising = perpetual_powers(put["rate"], put["dividend_yield"], variance)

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
        return Value(put["strike"] * price, jnp.full_like(price, ROUNDING))
