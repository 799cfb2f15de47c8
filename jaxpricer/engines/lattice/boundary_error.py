"""Errors at the exercise boundary that comparing two lattices may miss, as fractions of the strike."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.analytic.perpetual import exercise_rates
from jaxpricer.engines.lattice.nodes import Shape
from jaxpricer.engines.lattice.schedule import Schedule
from jaxpricer.market import Underlying
from jaxpricer.models import Model

# A spacing below the first number times a boundary layer's width resolves the layer. Beyond that, the error grows with
# the spacing at the second rate, as measured against the `integral` engine. It is at most the time value of an option
# at the money, which is the third number times the width.
_RESOLVED_SPACING, _ERROR_PER_SPACING, _MOST_ERROR = 0.5, 0.06, math.exp(-1)
# At a large standard deviation, nine errors in ten are below this multiple of the curvature times the cubed spacing,
# again as measured against `integral`.
_OF_CUBED_SPACING = 0.035


def estimate(schedule: Schedule, shape: Shape, exercised: Array) -> Array:
    """The sum of the two errors below, for each option. `exercised` marks the options that are exercised at once."""
    std_dev = jnp.sqrt(schedule.variance(schedule.maturity))
    spacing = 2 * shape.half_width(std_dev) / (shape.size - 1)
    return _in_a_thin_layer(schedule, spacing) + jnp.where(exercised, 0.0, _between_nodes(schedule, spacing))


def _between_nodes(schedule: Schedule, spacing: Array) -> Array:
    """The error oscillates as the boundary moves between two nodes, so two lattices can agree by accident."""
    case, variance = schedule.case, schedule.variance(schedule.maturity)
    earned, forgone = exercise_rates(case._replace(market=case.market.averaged(schedule.maturity)))
    # At a distance x from the boundary in the log of the spot, the time value is curvature * x^2. For a put with a unit
    # strike, the pricing equation gives curvature = (earned - forgone * boundary) / vol^2, and we take the largest
    # value for a boundary between 0 and 1. A call earns on the stock, so its curvature is scaled by spot / strike.
    curvature = jnp.maximum(jnp.maximum(earned, earned - forgone), 0.0) * schedule.maturity / variance
    curvature *= jnp.where(schedule.sign > 0, case.market.spot / case.terms.strike, 1.0)
    return jnp.where(variance > 0, _OF_CUBED_SPACING * curvature * spacing**3, 0.0)


def _in_a_thin_layer(schedule: Schedule, spacing: Array) -> Array:
    """If the drift leads away from exercise, the time value lies within variance / (2 drift) of the boundary.

    The variance and the drift are per year, and the time value decays like exp(-x / width) at a distance x in the log
    of the spot. Any lattice that is too coarse for this boundary layer is wrong by a similar fraction of its width.
    With curves, we take the larger error of those at today's parameters and at their averages over the option's life.
    """
    case = schedule.case

    def layer_error(model: Model, market: Underlying) -> Array:
        drift, variance = -schedule.sign * market.carry, model.total_variance(jnp.ones_like(spacing))
        width = variance / (2 * jnp.where(drift > 0, drift, 1.0))
        error = jnp.clip(_ERROR_PER_SPACING * (spacing - _RESOLVED_SPACING * width), 0.0, _MOST_ERROR * width)
        return jnp.where(schedule.exercises_between_dates & (drift > 0), error, 0.0)

    error = layer_error(case.model.averaged(schedule.maturity), case.market.averaged(schedule.maturity))
    if not (case.model.curves or case.market.has_curves):
        return error
    now = jnp.full_like(spacing, SAME_TIME)
    return jnp.maximum(error, layer_error(case.model.at(now), case.market.at(now)))
