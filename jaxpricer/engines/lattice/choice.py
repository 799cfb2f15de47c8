"""The larger of holding and exercising, with the corner rounded so that a boundary between nodes costs nothing.

Near the boundary the advantage of holding is c s^2, at s nodes from it, where c = earnings / weight. At the first node
outside, a step gives c (s^2 - weight (1 - s)^2) in place of that, since the parabola is cut off. This solves for s and
restores the rest. The plain maximum would leave an error of first order in the time step, and noise in every Greek.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Weight(NamedTuple):
    """Half a step's variance over the squared spacing, and two numbers from it that spare a division at every node."""

    value: Array
    inverse: Array
    inverse_of_rest: Array

    @classmethod
    def of(cls, value: Array) -> "Weight":
        return cls(value, 1 / jnp.where(value > 0, value, 1.0), 1 / (1 - value))


def _is_near(advantage: Array, earnings: Array, weight: Weight) -> Array:
    return (advantage > -earnings) & (advantage * weight.value < earnings) & (weight.value > 0)


@jax.custom_jvp
def worth_of_choosing(advantage: Array, earnings: Array, weight: Weight) -> Array:
    """What to add to the value of holding. `earnings` is half of what exercise gains by coming a step sooner."""
    near = _is_near(advantage, earnings, weight)
    least, raised = weight.value * earnings, earnings + (1 - weight.value) * advantage
    rounded = (least + raised - 2 * jnp.sqrt(jnp.where(near, least * raised, 1.0))) * weight.inverse_of_rest**2
    return jnp.where(near, rounded - advantage, jnp.where(advantage > 0, 0.0, -advantage))


@worth_of_choosing.defjvp
def _by_the_distance(
    primals: tuple[Array, Array, Weight], tangents: tuple[Array, Array, Weight]
) -> tuple[Array, Array]:
    """In terms of s, so that each direction needs no root or division of its own."""
    (advantage, earnings, weight), (d_advantage, d_earnings, d_weight) = primals, tangents
    near, share = _is_near(advantage, earnings, weight), weight.value
    square = share + share * (1 - share) * advantage / jnp.where(near, earnings, 1.0)
    root = jnp.sqrt(jnp.where(near, square, 1.0))
    distance = (root - share) * weight.inverse_of_rest
    kept = jnp.where(near | (advantage > 0), distance, 0.0) / root
    worth = jnp.where(near, earnings * (1 - distance) ** 2, jnp.where(advantage > 0, 0.0, -advantage))
    rounding = (1 - distance) * (d_earnings - earnings * distance * weight.inverse * d_weight.value)
    return worth, kept * (d_advantage + rounding) - d_advantage
