"""The Black formula inverted for its deviation, vol * sqrt(maturity)."""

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


def unit_vega(moneyness: Array, deviation: Array) -> Array:
    return normal_pdf(moneyness / deviation - deviation / 2)


@jax.custom_jvp
def implied_deviation(time_value: Array, moneyness: Array) -> Array:
    """For an undiscounted unit-strike time value strictly between 0 and min(1, exp(moneyness)).

    Halley's method on the log of the distance to the nearer bound, which is close to linear in both wings.
    """
    distance = jnp.abs(moneyness)
    share = time_value * jnp.exp(jnp.maximum(-moneyness, 0.0))  # of its upper bound
    high = share > 0.5
    target = jnp.log(jnp.where(high, 1 - share, share))
    tail = jnp.sqrt(-2 * target)
    reach = jnp.sqrt(tail**2 + 2 * distance)
    low_start = jnp.maximum(2 * distance / (reach + tail), share * math.sqrt(2 * math.pi))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        deviation, _, count = state
        upper = deviation / 2 - distance / deviation
        side = jnp.where(high, -1.0, 1.0)
        gap = jnp.maximum(normal_cdf(side * upper) - side * jnp.exp(distance) * normal_cdf(upper - deviation), 1e-305)
        slope = side * jnp.maximum(normal_pdf(upper), 1e-305) / gap
        newton = (target - jnp.log(gap)) / slope
        bend = distance**2 / deviation**3 - deviation / 4 - slope
        step = jnp.clip(newton / jnp.clip(1 + newton * bend / 2, 0.4, 2.5), -deviation / 2, 2 * deviation)
        return deviation + step, jnp.nanmax(jnp.abs(step) / deviation, initial=0.0), count + 1

    first = (jnp.where(high, reach + tail / 2, low_start), jnp.array(1.0), jnp.array(0))
    # Convergence is cubic, so after a step of 1e-6 the next would be rounding.
    return lax.while_loop(lambda state: (state[1] > 1e-6) & (state[2] < 30), improve, first)[0]


@implied_deviation.defjvp
def _implicit_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    deviation, moneyness = implied_deviation(*primals), primals[1]
    moved = jax.jvp(lambda x: black(out_of_the_money(x), x, deviation), (moneyness,), tangents[1:])[1]
    return deviation, (tangents[0] - moved) / unit_vega(moneyness, deviation)
