"""The early-exercise decision at a node, corrected for an exercise boundary that falls between two nodes.

The "advantage" is the continuation value less the exercise value. By smooth pasting it is c s^2 at a distance of s
nodes from the boundary, where c = earnings / w and w is the step's `Weight`. At the first node that is not exercised,
an explicit step gives c (s^2 - w (1 - s)^2) instead, because the exercised neighbour has an advantage of zero and not
the parabola's c (1 - s)^2. So we solve this quadratic for s and add the missing term, earnings (1 - s)^2. A plain
maximum would leave an error of first order in the time step, and make every Greek noisy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Weight(NamedTuple):
    """w = variance of a step / (2 spacing^2), with 1 / w and 1 / (1 - w) to save a division at every node."""

    value: Array
    inverse: Array
    inverse_complement: Array

    @classmethod
    def of(cls, value: Array) -> "Weight":
        return cls(value, 1 / jnp.where(value > 0, value, 1.0), 1 / (1 - value))


def _is_near_boundary(advantage: Array, earnings: Array, weight: Weight) -> Array:
    """Whether 0 < s < 1. Over that range the advantage after a step rises from -earnings to earnings / w."""
    return (advantage > -earnings) & (advantage * weight.value < earnings) & (weight.value > 0)


@jax.custom_jvp
def exercise_premium(advantage: Array, earnings: Array, weight: Weight) -> Array:
    """What to add to the continuation value. `earnings` is half the gain from exercising one step earlier."""
    near = _is_near_boundary(advantage, earnings, weight)
    least, raised = weight.value * earnings, earnings + (1 - weight.value) * advantage
    # This is c s^2 at the root of the quadratic, which is (sqrt(raised) - sqrt(least))^2 / (1 - w)^2.
    smoothed = (least + raised - 2 * jnp.sqrt(jnp.where(near, least * raised, 1.0))) * weight.inverse_complement**2
    return jnp.where(near, smoothed - advantage, jnp.where(advantage > 0, 0.0, -advantage))


@exercise_premium.defjvp
def _exercise_premium_jvp(
    primals: tuple[Array, Array, Weight], tangents: tuple[Array, Array, Weight]
) -> tuple[Array, Array]:
    """Written in terms of the distance s, so that no tangent needs a square root or a division of its own."""
    (advantage, earnings, weight), (d_advantage, d_earnings, d_weight) = primals, tangents
    near, w = _is_near_boundary(advantage, earnings, weight), weight.value
    square = w + w * (1 - w) * advantage / jnp.where(near, earnings, 1.0)
    root = jnp.sqrt(jnp.where(near, square, 1.0))
    distance = (root - w) * weight.inverse_complement
    # The derivative of c s^2 in the advantage is s / root. It joins 0 in the exercise region to 1 a node outside it.
    slope = jnp.where(near | (advantage > 0), distance, 0.0) / root
    premium = jnp.where(near, earnings * (1 - distance) ** 2, jnp.where(advantage > 0, 0.0, -advantage))
    smoothing = (1 - distance) * (d_earnings - earnings * distance * weight.inverse * d_weight.value)
    return premium, slope * (d_advantage + smoothing) - d_advantage
