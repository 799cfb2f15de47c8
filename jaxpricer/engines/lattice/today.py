"""Today's price and its derivatives in the log of the spot, from the five nodes around the spot."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.lattice.nodes import Nodes
from jaxpricer.engines.lattice.schedule import Schedule

# A node counts as exercised if its value is within this fraction of the strike of the payoff.
_EXERCISED = 1e-13
# Row k gives the k-th derivative, for a unit spacing, of the quartic through five nodes.
_QUARTIC = (
    np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6], [12, -48, 72, -48, 12]])
    / 12
)


def _differences_near_boundary(schedule: Schedule, advantage: Array, levels: Array, spacing: Array) -> Array:
    """Finite differences of the advantage of holding (the value less the exercise value), next to an exercised node.

    By smooth pasting the advantage is a parabola that touches zero at the boundary, and the pricing equation gives its
    curvature. We continue the parabola to an exercised neighbour, so that gamma stays right up to the boundary.

    The parabola is c s^2 at s nodes from the boundary. Here c is `at_one_spacing`, earnings * spacing^2 / vol^2, where
    the earnings are what exercise gains per year. If the middle node has s < 1, its exercised neighbour gets the
    `ghost` value c (1 - s)^2. `advantage` and `levels` are (5 nodes, option). The result is (derivative 0 to 4, option)
    for a unit spacing, and its last two rows are zero.
    """
    now = jnp.full_like(spacing, SAME_TIME)
    market, model = schedule.case.market.at(now), schedule.case.model.at(now)
    earnings = schedule.sign * (market.dividend_yield * schedule.claims(0 * now).stock * levels[2] - market.rate)
    at_one_spacing = earnings * spacing**2 / jnp.maximum(model.total_variance(1 + 0 * now), 1e-24)
    is_adjacent = (advantage[2] > _EXERCISED) & (advantage[2] < at_one_spacing)
    ghost = (
        jnp.sqrt(jnp.where(is_adjacent, at_one_spacing, 1.0)) - jnp.sqrt(jnp.where(is_adjacent, advantage[2], 1.0))
    ) ** 2
    below, above = (jnp.where(advantage[side] < _EXERCISED, ghost, advantage[side]) for side in (1, 3))
    return jnp.stack([advantage[2], (above - below) / 2, above - 2 * advantage[2] + below, 0 * above, 0 * above])


def expansion(schedule: Schedule, values: Array, nodes: Nodes) -> tuple[Array, Array]:
    """The price and its first four derivatives, on a first axis; and which options are exercised at once.

    Today's spot is the middle node. Near the exercise boundary a quartic would straddle the jump in gamma, so there the
    derivatives come from `_differences_near_boundary`.
    """
    middle, today = len(values) // 2, 0 * nodes.spacing
    levels = nodes.levels(np.arange(middle - 2, middle + 3))
    gain, stock = schedule.gain(today, levels), schedule.sign * schedule.claims(today).stock
    values, scale = values[middle - 2 : middle + 3], jnp.stack([nodes.spacing**-order for order in range(5)])
    held = (_QUARTIC[:, :, None] * (values - values[2:3])[None]).sum(axis=1).at[0].set(values[2]) * scale
    if schedule.case.terms.exercise is None:
        return held, jnp.zeros(today.shape, bool)
    advantage, gain_derivatives = values - gain, jnp.stack([stock - schedule.sign, *[stock] * 4])
    is_near = schedule.exercises_between_dates & (advantage < _EXERCISED).any(axis=0)
    held = jnp.where(
        is_near[None],
        gain_derivatives + _differences_near_boundary(schedule, advantage, levels, nodes.spacing) * scale,
        held,
    )
    exercised = schedule.may_exercise_today & (advantage[2] < _EXERCISED) & (gain[2] > 0)
    return jnp.where(exercised[None], gain_derivatives, held), exercised
