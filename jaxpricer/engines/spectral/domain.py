"""Where the axes end and where their nodes gather. These are choices, and carry no derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.case import Case
from jaxpricer.models import Model
from jaxpricer.models.local import WING_FACTOR, Leveraged
from jaxpricer.numerics import elements
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.elements import Mesh

# A bound is tried at this many powers, up to this many over the deviation, where a normal tail is below rounding.
_POWERS, _LARGEST_POWER = 48, 12.0
# The reach is at least this many deviations, and at most this far, where exp() is still safe to square.
_LEAST_DEVIATIONS, _FURTHEST = 4.0, 300.0
# The variance axis covers this many deviations, and one more for each 16 nodes. An American needs more, since its top
# node has no noise. Its nodes gather in this lowest share: more tightly where a barrier or exercise leaves a corner.
# More reach or less gathering costs resolution at today's variance. Set by hand, as those in `placement` were.
_DEVIATIONS, _AMERICAN_DEVIATIONS, _NODES_A_DEVIATION = 1.9, 2.6, 16
_STRETCH, _CORNER_STRETCH = 0.06, 0.03
# Where a continuous barrier meets zero variance the solution has a layer at every scale, which its coefficients do not
# show. So there the share is this over the square of the degree, and a finer grid also reaches further into the corner.
_WALL_STRETCH = 4.3
# A jump in the value leaves a milder corner, for which the share falls as the cube of the degree from this one on.
_JUMP_DEGREE = 17
# A leverage is sampled at this many spots on each side, out to this many times the reach without it.
_PROBES, _PROBED_REACHES = 32, 12.0


class Reach(NamedTuple):
    """How far the log of the spot can move on the grid before maturity, and its deviation without jumps."""

    down: Array
    up: Array
    deviation: Array


def reach(model: Model, maturity: Array, drift: Array, tolerance: float, continuous: bool) -> Reach:
    """Chernoff bounds, beyond which time value is below the tolerance. `drift` is the forward's, on the grid."""
    return _reach(*lax.stop_gradient((model, maturity, drift)), tolerance, float(continuous))


@jax.jit  # traced once for all of a model's kernels
def _reach(model: Model, maturity: Array, drift: Array, tolerance: float, continuous: float) -> Reach:
    deviation = jnp.maximum(jnp.sqrt(model.total_variance(maturity)), 1e-7)
    sizes = jnp.exp(jnp.linspace(jnp.log(1e-3), jnp.log(_LARGEST_POWER / deviation + 1), _POWERS))
    powers = jnp.stack([-sizes, 1 + sizes])
    moments = model.log_moment(Complex(powers, 0 * powers), maturity).re + powers * drift * maturity
    # A digital's time value is a chance. A call's or a put's is at most the bound on that over e (|p| + 1).
    distances = (jnp.maximum(moments, 0.0) - jnp.log(tolerance * (1 + continuous * sizes[None]))) / jnp.abs(powers)
    usable = model.moment_exists(powers, maturity) & jnp.isfinite(distances)
    down, up = jnp.clip(jnp.where(usable, distances, jnp.inf).min(axis=1), _LEAST_DEVIATIONS * deviation, _FURTHEST)
    return Reach(down, up, deviation)


def local_reach(
    model: Leveraged, log_spots: Array, maturity: Array, drift: Array, tolerance: float
) -> tuple[Model, Reach]:
    """The plain model that is most like one with a leverage, and its reach, stretched where the leverage is higher."""
    model, log_spots, maturity = lax.stop_gradient((model, log_spots, maturity))
    plain, usual = model.near((log_spots.min() + log_spots.max()) / 2, maturity)
    down, up, deviation = reach(plain, maturity, drift, tolerance, continuous=True)

    def stretched(start: Array, distance: Array) -> Array:
        probes = _PROBED_REACHES * distance * jnp.linspace(0.0, 1.0, _PROBES) ** 2
        leverage = model.rough_leverage(maturity, start + probes) * WING_FACTOR**0.5
        travelled = jnp.cumsum(abs(jnp.diff(probes)) * usual / jnp.maximum(leverage[1:], leverage[:-1]))
        return jnp.minimum(jnp.interp(abs(distance), travelled, abs(probes[1:])), _FURTHEST)

    down, up = jax.vmap(stretched)(jnp.stack([log_spots.min(), log_spots.max()]), jnp.stack([-down, up]))
    return plain, Reach(down, up, deviation)


def variance_axis(case: Case, degree: int, cover: Array | None) -> Mesh | None:
    """The axis takes in the variances in `cover`."""
    if not case.model.stochastic_variance:
        return None
    model, maturity, terms = *lax.stop_gradient((case.model, case.maturity)), case.terms
    deviations = (_AMERICAN_DEVIATIONS if terms.is_american else _DEVIATIONS) + degree / _NODES_A_DEVIATION
    has_corner = terms.barrier is not None or terms.is_american or not terms.is_vanilla
    stretch = _CORNER_STRETCH if has_corner else _STRETCH
    if has_corner and not (terms.is_american or isinstance(model, Leveraged)):
        has_wall = terms.barrier is not None and not terms.is_monitored
        stretch = _WALL_STRETCH / degree**2 if has_wall else stretch * min(_JUMP_DEGREE / degree, 1.0) ** 3
    low, high = model.variance_range(maturity, deviations)
    if cover is not None:
        low, high = jnp.minimum(low, cover.min()), jnp.maximum(high, cover.max())
    return elements.single(low, high, 0 * low, stretch * high, degree)
