"""The errors at an exercise boundary that a second lattice may not show, as fractions of the strike."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.analytic.perpetual import earnings
from jaxpricer.engines.case import Underlying
from jaxpricer.engines.lattice.course import Course
from jaxpricer.engines.lattice.nodes import Shape
from jaxpricer.models import Model

# Nodes within this share of the width resolve the layer. Each further width between them can cost the second share of
# it, measured against the `integral` engine; at most, all that waiting is worth at the money is lost.
_RESOLVED, _LOST_PER_WIDTH, _WHOLE_WORTH = 0.5, 0.06, math.exp(-1)
# Where the deviation is large, nine errors in ten are below this share of the curvature times the cubed spacing, again
# measured against `integral`.
_OF_CUBED_SPACING = 0.035


def at_the_boundary(course: Course, shape: Shape, exercised: Array) -> Array:
    """`exercised` marks the options that are exercised at once."""
    deviation = jnp.sqrt(course.variance(course.maturity))
    spacing = 2 * shape.half_width(deviation) / (shape.size - 1)
    return _in_a_thin_layer(course, spacing) + jnp.where(exercised, 0.0, _between_nodes(course, spacing))


def _between_nodes(course: Course, spacing: Array) -> Array:
    """The error swings with where the boundary falls between two nodes, so two lattices can agree by chance."""
    case, variance = course.case, course.variance(course.maturity)
    earned, forgone = earnings(case._replace(market=case.market.averaged(course.maturity)))
    # Of the advantage of holding, in the log of the spot. A call earns on the stock, and a put on the strike.
    curvature = jnp.maximum(jnp.maximum(earned, earned - forgone), 0.0) * course.maturity / variance
    curvature *= jnp.where(course.sign > 0, case.market.spot / case.terms.strike, 1.0)
    return jnp.where(variance > 0, _OF_CUBED_SPACING * curvature * spacing**3, 0.0)


def _in_a_thin_layer(course: Course, spacing: Array) -> Array:
    """Where the drift leads away from exercise, waiting is worth something only within variance / (2 drift) of it.

    A lattice that steps over this layer is wrong by a share of its width, and a coarser one is wrong alike. On curves
    this is the worse of today's layer and that of the option's whole life.
    """
    case = course.case

    def lost(model: Model, market: Underlying) -> Array:
        drift, variance = -course.sign * market.carry, model.total_variance(jnp.ones_like(spacing))
        width = variance / (2 * jnp.where(drift > 0, drift, 1.0))
        error = jnp.clip(_LOST_PER_WIDTH * (spacing - _RESOLVED * width), 0.0, _WHOLE_WORTH * width)
        return jnp.where(course.exercises_between_dates & (drift > 0), error, 0.0)

    error = lost(case.model.averaged(course.maturity), case.market.averaged(course.maturity))
    if not (case.model.curves or case.market.has_curves):
        return error
    now = jnp.full_like(spacing, SAME_TIME)
    return jnp.maximum(error, lost(case.model.at(now), case.market.at(now)))
