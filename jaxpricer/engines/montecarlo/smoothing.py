"""Steps and kinks, smoothed so that the first and second derivatives along each path have the right mean.

Autodiff takes the derivative of a step to be zero, and drops the curvature of a kink. The kernel here is of fourth
order, so a width of half a standard deviation biases a digital by only 4e-5. It overshoots a little to achieve that.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics.elementary import horner

# The integral of the kernel 105 / 64 (1 - 3 u^2) (1 - u^2)^2 from 0 is u times this polynomial in u^2.
_INTEGRAL = [105 / 64 * coefficient for coefficient in (1, -5 / 3, 7 / 5, -3 / 7)]
# Where nothing is random, a width is this small.
_LEAST_WIDTH = 1e-12
_OF_A_DENSITY = 1.5
# Up to this many rows are combined one by one, since XLA does not vectorise a loop that holds a reduction.
_FEW = 32


def step(x: Array, width: Array) -> Array:
    """0 below -`width`, and 1 above `width`."""
    u = x / (lax.stop_gradient(width) + _LEAST_WIDTH)
    is_near = abs(u) < 1
    u = jnp.where(is_near, u, 0.0)
    return jnp.where(is_near, 0.5 + u * horner(_INTEGRAL, u * u), jnp.where(x > 0, 1.0, 0.0))


def positive_part(x: Array, width: Array) -> Array:
    return x * step(x, width)


def density(x: Array, width: Array) -> Array:
    """A kernel whose mean over the paths is the density of `x` at zero. Autodiff treats it as a constant.

    On each side of zero alone its mass is 1/2 and its first two moments vanish. So it is of third order even if the
    density has a kink there, but needs more room than `step`. `x` may be infinite.
    """
    x, width = lax.stop_gradient((x, _OF_A_DENSITY * width))
    u = jnp.minimum(abs(x) / (width + _LEAST_WIDTH), 1.0)
    return jnp.where(width > _LEAST_WIDTH, (1 - u) * (6 - 30 * u * (1 - u)) / (width + _LEAST_WIDTH), 0.0)


def kink(x: Array, level: Array, width: Array) -> Array:
    """Zero, with no slope, but with the curvature in `x` that autodiff drops from max(x, level).

    That curvature is a Dirac delta at the level, for which `density` stands in. The other factor is zero in value and
    slope, and has a second derivative of one.
    """
    return density(x - level, width) * (x - lax.stop_gradient(x)) ** 2 / 2


def _least(values: Array) -> Array:
    return reduce(jnp.minimum, values) if len(values) <= _FEW else values.min(axis=0)


def _total(values: Array) -> Array:
    return reduce(jnp.add, values) if len(values) <= _FEW else values.sum(axis=0)


def is_lowest(values: Array) -> Array:
    """1 for the lowest along the first axis, and 0 for the rest. Ties share it."""
    is_tied = jnp.where(values == _least(values)[None], 1.0, 0.0)
    return is_tied / _total(is_tied)[None]


@jax.custom_jvp
def _shares(values: Array, widths: Array) -> Array:
    """As `is_lowest`, with the derivative that comes from the lowest changing places with another."""
    return is_lowest(values)


@_shares.defjvp
def _shares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each other value loses share to the lowest, at the density of its gap at zero times the growth of that gap.

    The shares are the gradient of `lowest`, so this rule gives its second derivatives.
    """
    (values, widths), moves = primals, tangents[0]
    shares = _shares(values, widths)
    nearness = jnp.where(shares > 0, 0.0, density(values - _least(values)[None], widths))
    losses = nearness * (moves - _total(shares * moves)[None])
    return shares, shares * _total(losses)[None] - losses


@jax.custom_jvp
def lowest(values: Array, widths: Array) -> Array:
    """Along the first axis. Only its second derivatives are smoothed, over these widths of each one's gap to it."""
    return _least(values)


lowest.defjvp(lambda primals, tangents: (lowest(*primals), _total(_shares(*primals) * tangents[0])))
