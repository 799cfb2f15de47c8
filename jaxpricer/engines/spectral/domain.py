"""Truncation of the log-spot and variance axes. The limits are numerical choices, so they carry no derivative.

For any power p > 0, the probability that the log return X exceeds d is at most E[exp(p X)] exp(-p d), and likewise in
the lower tail. This is Chernoff's bound. The reach is the least d that makes it small enough for one of many powers.

A corner is where zero variance meets a barrier, an exercise boundary or a discontinuity of the payoff. Nothing diffuses
there, so the solution is singular. The variance nodes are Chebyshev points in arcsinh(variance / width), and the
stretch is that width as a share of the largest variance. A smaller stretch puts more nodes near the corner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case
from jaxpricer.models import Model, moments
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WING_FACTOR, WithLeverage
from jaxpricer.numerics import elements
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.elements import Mesh

# The Chernoff bound is tried at this many powers, up to this value / std_dev, where a normal tail is below rounding.
_POWERS, _LARGEST_POWER = 48, 12.0
# The reach is at least this many standard deviations, and at most this log-distance, where exp() is safe to square.
_LEAST_STD_DEVS, _FURTHEST = 4.0, 300.0
# The variance axis covers this many standard deviations, plus one for every 16 nodes. An American needs more, because
# diffusion is switched off at its largest variance.
_STD_DEVS, _AMERICAN_STD_DEVS, _NODES_PER_STD_DEV = 1.9, 2.6, 16
# Variance nodes cluster in this lowest share of the axis, more tightly if a barrier or exercise leaves a singular
# corner. A longer axis or less clustering costs resolution at today's variance. Set by hand, as in `placement`.
_STRETCH, _CORNER_STRETCH = 0.06, 0.03
# Where a continuous barrier meets zero variance, the solution has a boundary layer at every scale, which its
# coefficients do not show. The share is then this constant / degree^2, so a finer grid resolves more of the corner.
_BARRIER_STRETCH = 4.3
# A discontinuous value leaves a milder corner, for which the share falls as 1 / degree^3 above this degree.
_JUMP_DEGREE = 17
# An exercise boundary crosses the variance axis, and the price feels it most just below today's variance. So with no
# barrier, an American's nodes are centred on 0.7 v0, with a width of 0.4 v0 plus 1% of the largest variance.
_CENTRE_IN_V0, _WIDTH_IN_V0, _WIDTH_IN_LARGEST = 0.7, 0.4, 0.01
# A leverage is sampled at this many spots on each side, out to this multiple of the reach with no leverage.
_PROBES, _PROBED_REACHES = 32, 12.0


class Reach(NamedTuple):
    """How far the log-spot can move down and up on the grid by maturity, and its standard deviation without jumps."""

    down: Array
    up: Array
    std_dev: Array


def reach(model: Model, maturity: Array, drift: Array, tolerance: float, continuous: bool) -> Reach:
    """Chernoff bounds, beyond which time value is below the tolerance. `drift` is the forward's, less the grid's.

    A `continuous` payoff has less time value in the tails than one with a jump, and so a shorter reach.
    """
    return _reach(*lax.stop_gradient((model, maturity, drift)), tolerance, float(continuous))


@jax.jit  # traced once for all of a model's kernels
def _reach(model: Model, maturity: Array, drift: Array, tolerance: float, continuous: float) -> Reach:
    std_dev = jnp.maximum(jnp.sqrt(model.total_variance(maturity)), 1e-7)
    sizes = jnp.exp(jnp.linspace(jnp.log(1e-3), jnp.log(_LARGEST_POWER / std_dev + 1), _POWERS))
    powers = jnp.stack([-sizes, 1 + sizes])
    log_moments = moments.log_moment(model, Complex(powers, 0 * powers), maturity).re + powers * drift * maturity
    # A digital's time value is a tail probability. A call's or a put's is at most the same bound / (1 + size).
    # Setting the bound equal to the tolerance gives a distance for each power: (down or up, size).
    distances = (jnp.maximum(log_moments, 0.0) - jnp.log(tolerance * (1 + continuous * sizes[None]))) / jnp.abs(powers)
    usable = moments.moment_exists(model, powers, maturity) & jnp.isfinite(distances)
    down, up = jnp.clip(jnp.where(usable, distances, jnp.inf).min(axis=1), _LEAST_STD_DEVS * std_dev, _FURTHEST)
    return Reach(down, up, std_dev)


def local_reach(
    model: WithLeverage, log_spots: Array, maturity: Array, drift: Array, tolerance: float
) -> tuple[Model, Reach]:
    """The closest model with no leverage, and that model's reach, stretched where the leverage is above typical."""
    model, log_spots, maturity = lax.stop_gradient((model, log_spots, maturity))
    plain, usual = model.with_typical_leverage((log_spots.min() + log_spots.max()) / 2, maturity)
    down, up, std_dev = reach(plain, maturity, drift, tolerance, continuous=True)

    def stretched(start: Array, distance: Array) -> Array:
        """How far the log-spot goes from `start` under the leverage, if it goes `distance` in the plain model.

        This is a Lamperti transform: it finds where the integral of usual / leverage from `start` equals `distance`.
        The leverage is multiplied by the square root of `WING_FACTOR`, since it may go on rising beyond its own grid.
        """
        probes = _PROBED_REACHES * distance * jnp.linspace(0.0, 1.0, _PROBES) ** 2
        leverage = model.rough_leverage(maturity, start + probes) * WING_FACTOR**0.5
        travelled = jnp.cumsum(abs(jnp.diff(probes)) * usual / jnp.maximum(leverage[1:], leverage[:-1]))
        return jnp.minimum(jnp.interp(abs(distance), travelled, abs(probes[1:])), _FURTHEST)

    down, up = jax.vmap(stretched)(jnp.stack([log_spots.min(), log_spots.max()]), jnp.stack([-down, up]))
    return plain, Reach(down, up, std_dev)


def variance_axis(case: Case, degree: int, cover: Array | None) -> Mesh | None:
    """One element in the variance, wide enough to include `cover`; or None if the variance is not stochastic."""
    if not case.model.has(VarianceAxis):
        return None
    model, maturity, terms = *lax.stop_gradient((case.model, case.maturity)), case.terms
    std_devs = (_AMERICAN_STD_DEVS if terms.is_american else _STD_DEVS) + degree / _NODES_PER_STD_DEV
    has_corner = terms.barrier is not None or terms.is_american or not terms.is_vanilla
    stretch = _CORNER_STRETCH if has_corner else _STRETCH
    if has_corner and not (terms.is_american or model.has(WithLeverage)):
        is_absorbing = terms.barrier is not None and not terms.is_monitored
        stretch = _BARRIER_STRETCH / degree**2 if is_absorbing else stretch * min(_JUMP_DEGREE / degree, 1.0) ** 3
    low, high = VarianceAxis.of(model).variance_range(maturity, std_devs)
    if cover is not None:
        low, high = jnp.minimum(low, cover.min()), jnp.maximum(high, cover.max())
    if terms.is_american and terms.barrier is None:
        v0 = lax.stop_gradient(case.vol)
        return elements.single(low, high, _CENTRE_IN_V0 * v0, _WIDTH_IN_V0 * v0 + _WIDTH_IN_LARGEST * high, degree)
    return elements.single(low, high, 0 * low, stretch * high, degree)
