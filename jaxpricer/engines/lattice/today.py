"""Today's price and its derivatives in the log of the spot, from the five nodes around the spot."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.lattice.course import Course
from jaxpricer.engines.lattice.nodes import Nodes

# A node whose value is this near the payoff, as a share of the strike, is exercised.
_EXERCISED = 1e-13
# Row k gives the k-th derivative, for a unit spacing, of the quartic through five nodes.
_QUARTIC = (
    np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6], [12, -48, 72, -48, 12]])
    / 12
)


def _beside_the_boundary(course: Course, advantage: Array, levels: Array, spacing: Array) -> Array:
    """Differences of the advantage of holding, where a node nearby is exercised.

    The advantage is a parabola that touches zero at the boundary, with the curvature that the equation gives. An
    exercised neighbour takes that parabola's value, so that gamma keeps its size right up to the boundary.
    """
    now = jnp.full_like(spacing, SAME_TIME)
    market, model = course.case.market.at(now), course.case.model.at(now)
    earnings = course.sign * (market.dividend_yield * course.claims(0 * now).stock * levels[2] - market.rate)
    one_node_out = earnings * spacing**2 / jnp.maximum(model.total_variance(1 + 0 * now), 1e-24)
    is_next = (advantage[2] > _EXERCISED) & (advantage[2] < one_node_out)
    beyond = (jnp.sqrt(jnp.where(is_next, one_node_out, 1.0)) - jnp.sqrt(jnp.where(is_next, advantage[2], 1.0))) ** 2
    below, above = (jnp.where(advantage[side] < _EXERCISED, beyond, advantage[side]) for side in (1, 3))
    return jnp.stack([advantage[2], (above - below) / 2, above - 2 * advantage[2] + below, 0 * above, 0 * above])


def expansion(course: Course, values: Array, nodes: Nodes) -> tuple[Array, Array]:
    """The price and its first four derivatives, on a first axis; and which options are exercised at once."""
    middle, today = len(values) // 2, 0 * nodes.spacing
    levels = nodes.levels(np.arange(middle - 2, middle + 3))
    gain, stock = course.gain(today, levels), course.sign * course.claims(today).stock
    values, scale = values[middle - 2 : middle + 3], jnp.stack([nodes.spacing**-order for order in range(5)])
    held = (_QUARTIC[:, :, None] * (values - values[2:3])[None]).sum(axis=1).at[0].set(values[2]) * scale
    if course.case.terms.exercise is None:
        return held, jnp.zeros(today.shape, bool)
    advantage, of_gain = values - gain, jnp.stack([stock - course.sign, *[stock] * 4])
    is_near = course.exercises_between_dates & (advantage < _EXERCISED).any(axis=0)
    held = jnp.where(
        is_near[None], of_gain + _beside_the_boundary(course, advantage, levels, nodes.spacing) * scale, held
    )
    exercised = course.may_exercise_today & (advantage[2] < _EXERCISED) & (gain[2] > 0)
    return jnp.where(exercised[None], of_gain, held), exercised
