"""Steps and kinks, smoothed so that the first and second derivatives along each path have the right mean.

Autodiff takes the derivative of a step to be zero, and drops the curvature of a kink. The kernel here is of fourth
order, so a width of half a standard deviation biases a digital by only 4e-5. It overshoots a little to achieve that.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics.elementary import horner

# The integral of the kernel 105 / 64 (1 - 3 u^2) (1 - u^2)^2 from 0 is u times this polynomial in u^2.
_INTEGRAL = [105 / 64 * coefficient for coefficient in (1, -5 / 3, 7 / 5, -3 / 7)]
# Where nothing is random, a width is this small.
_LEAST_WIDTH = 1e-12


def step(x: Array, width: Array) -> Array:
    """0 below -`width`, and 1 above `width`."""
    u = x / (lax.stop_gradient(width) + _LEAST_WIDTH)
    is_near = abs(u) < 1
    u = jnp.where(is_near, u, 0.0)
    return jnp.where(is_near, 0.5 + u * horner(_INTEGRAL, u * u), jnp.where(x > 0, 1.0, 0.0))


def positive_part(x: Array, width: Array) -> Array:
    return x * step(x, width)


def density(x: Array, width: Array) -> Array:
    """The derivative of `step`, as a constant. `x` may be infinite."""
    x, width = lax.stop_gradient((x, width + _LEAST_WIDTH))
    square = jnp.minimum((x / width) ** 2, 1.0)
    return 105 / 64 * (1 - 3 * square) * (1 - square) ** 2 / width


def kink(x: Array, level: Array, width: Array) -> Array:
    """Zero, with no slope, but with the curvature in `x` that autodiff drops from max(x, level)."""
    return density(x - level, width) * (x - lax.stop_gradient(x)) ** 2 / 2
