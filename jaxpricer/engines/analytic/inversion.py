"""Invert Black's formula for the standard deviation, vol * sqrt(maturity). `moneyness` is ln(forward / strike)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.engines.analytic.black import black
from jaxpricer.numerics.elementary import normal_cdf, normal_pdf


def out_of_the_money(moneyness: Numeric) -> Numeric:
    """The sign of the option that has no intrinsic value: 1 for the call, -1 for the put."""
    return namespace(moneyness).where(moneyness > 0, -1.0, 1.0)


def unit_vega(moneyness: Array, std_dev: Array) -> Array:
    """The derivative of `black` in the standard deviation."""
    return normal_pdf(moneyness / std_dev - std_dev / 2)


@jax.custom_jvp
def implied_std_dev(time_value: Array, moneyness: Array) -> Array:
    """From an undiscounted time value for a unit strike, which must lie strictly between 0 and min(1, exp(moneyness)).

    This is Halley's method on the log of the distance to the nearer bound, which varies far less sharply than a price.
    By put-call symmetry, the time value over its upper bound is Black's call with a unit forward and a strike of
    exp(|moneyness|). `gap` is that call's price, or 1 less the price if `is_high`, and we solve ln(gap) = `target`.
    """
    distance = jnp.abs(moneyness)
    fraction = time_value * jnp.exp(jnp.maximum(-moneyness, 0.0))  # of its upper bound
    is_high = fraction > 0.5
    target = jnp.log(jnp.where(is_high, 1 - fraction, fraction))
    # The first guess comes from the leading term of the normal tail, or at the money from the price's slope.
    # That term is ln(gap) = -d1^2 / 2, so |d1| = tail, whose roots in the standard deviation are reach -/+ tail.
    # The lower is written so that nothing cancels. The upper overshoots, as the term leaves out a factor below one.
    tail = jnp.sqrt(-2 * target)
    reach = jnp.sqrt(tail**2 + 2 * distance)
    low_start = jnp.maximum(2 * distance / (reach + tail), fraction * math.sqrt(2 * math.pi))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step of Halley's method. The state is the estimate, the largest relative step, and the count."""
        std_dev, _, count = state
        d1 = std_dev / 2 - distance / std_dev
        side = jnp.where(is_high, -1.0, 1.0)
        gap = jnp.maximum(normal_cdf(side * d1) - side * jnp.exp(distance) * normal_cdf(d1 - std_dev), 1e-305)
        # `slope` is the derivative of ln(gap) in the standard deviation, and `curvature` is the second over the first.
        slope = side * jnp.maximum(normal_pdf(d1), 1e-305) / gap
        newton = (target - jnp.log(gap)) / slope
        curvature = distance**2 / std_dev**3 - std_dev / 4 - slope
        # The limits keep a step from far away going the right way, and keep the estimate positive.
        step = jnp.clip(newton / jnp.clip(1 + newton * curvature / 2, 0.4, 2.5), -std_dev / 2, 2 * std_dev)
        return std_dev + step, jnp.nanmax(jnp.abs(step) / std_dev, initial=0.0), count + 1

    first = (jnp.where(is_high, reach + tail / 2, low_start), jnp.array(1.0), jnp.array(0))
    # Convergence is cubic, so after a relative step of 1e-6 the next would be lost in rounding.
    return lax.while_loop(lambda state: (state[1] > 1e-6) & (state[2] < 30), improve, first)[0]


@implied_std_dev.defjvp
def _implicit_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    std_dev, moneyness = implied_std_dev(*primals), primals[1]
    price_tangent = jax.jvp(lambda x: black(out_of_the_money(x), x, std_dev), (moneyness,), tangents[1:])[1]
    return std_dev, (tangents[0] - price_tangent) / unit_vega(moneyness, std_dev)
