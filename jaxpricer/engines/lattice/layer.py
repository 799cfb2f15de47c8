"""The error at an exercise boundary that is too sharp for the nodes, which a second lattice does not show.

Where the drift carries the stock away from exercise, the worth of waiting dies out within variance / (2 drift) of the
boundary. A lattice that steps over this layer is wrong by a share of its width, and a coarser one is wrong alike.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.case import Underlying
from jaxpricer.engines.lattice.course import Course
from jaxpricer.engines.lattice.nodes import Shape
from jaxpricer.models import Model

# Nodes within this share of the width resolve the layer. Each further width between them can cost the second share of
# it, measured against the `integral` engine; at most, all that waiting is worth at the money is lost.
_RESOLVED, _LOST_PER_WIDTH, _WHOLE_WORTH = 0.5, 0.06, math.exp(-1)


def unseen_error(course: Course, shape: Shape) -> Array:
    """As a fraction of the strike. On curves it is the worse of today's layer and that of the option's whole life."""
    case, deviation = course.case, jnp.sqrt(course.variance(course.maturity))
    spacing = 2 * shape.half_width(deviation) / (shape.size - 1)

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
