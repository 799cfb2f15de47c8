"""Where the axes end and where their nodes gather. These are choices, and carry no derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.models import Model
from jaxpricer.numerics import elements
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.elements import Mesh


class Reach(NamedTuple):
    """How far the log of the spot can move on the grid before maturity, and its deviation without jumps."""

    down: Array
    up: Array
    deviation: Array


def reach(model: Model, maturity: Array, drift: Array, tolerance: float) -> Reach:
    """Chernoff bounds: the chance of moving further is below the tolerance. `drift` is the forward's, on the grid."""
    return _reach(*lax.stop_gradient((model, maturity, drift)), tolerance)


@jax.jit  # traced once for all of a model's kernels
def _reach(model: Model, maturity: Array, drift: Array, tolerance: float) -> Reach:
    deviation = jnp.maximum(jnp.sqrt(model.total_variance(maturity)), 1e-7)
    sizes = jnp.exp(jnp.linspace(jnp.log(1e-3), jnp.log(12 / deviation + 1), 48))
    powers = jnp.stack([-sizes, 1 + sizes])
    moments = model.log_moment(Complex(powers, 0 * powers), maturity).re + powers * drift * maturity
    # Beyond these, an option's time value is below the tolerance too; it is at most the bound over e (|p| + 1).
    distances = (jnp.maximum(moments, 0.0) - jnp.log(tolerance * (1 + sizes[None]))) / jnp.abs(powers)
    usable = model.moment_exists(powers, maturity) & jnp.isfinite(distances)
    down, up = jnp.clip(jnp.where(usable, distances, jnp.inf).min(axis=1), 4 * deviation, 300.0)
    return Reach(down, up, deviation)


def variance_axis(
    model: Model, maturity: Array, degree: int, deviations: float, stretch: float, cover: Array | None
) -> Mesh | None:
    """Nodes gather in the lowest `stretch` of the axis, and the axis takes in the variances in `cover`."""
    if not model.stochastic_variance:
        return None
    model, maturity = lax.stop_gradient((model, maturity))
    low, high = model.variance_range(maturity, deviations)
    if cover is not None:
        low, high = jnp.minimum(low, cover.min()), jnp.maximum(high, cover.max())
    return elements.single(low, high, 0 * low, stretch * high, degree)
