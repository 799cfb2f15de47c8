"""The payoff, and how the values change on a contract's dates.

A step in the values is averaged over a hat function two cells wide. Its error is then the same wherever it falls among
the nodes, which Richardson extrapolation needs.

Near a node the values are taken as value + slope * s, with s in cells. Their average under the hat 1 - |s|, counting
only one side of a level, is then value * mass + slope * moment, with s increasing towards that side. Arrays of values
have one entry for each node of the three grids. Values, spots and levels are all multiples of the strike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.engines.finite_difference.grids import Axis, Layout, finite_log, interpolate
from jaxpricer.pieces import Payoff, Redeem


def _hat_moments(distance: Array) -> tuple[Array, Array]:
    """The mass and the first moment of the part of a node's hat that is beyond a level.

    The node is `distance` cells beyond the level, so they are the integrals of 1 - |s| and s (1 - |s|) over
    s > -distance, within [-1, 1].
    """
    within = jnp.clip(distance, -1.0, 1.0)
    side = jnp.where(within > 0, 1.0, -1.0)
    rest = 1 - side * within
    return (1 + side - side * rest**2) / 2, rest**2 * (0.5 - rest / 3)


class Nodes(NamedTuple):
    """The nodes of all three grids, end to end, and what can be done to the values on them."""

    axis: Axis
    layout: Layout
    spots: Array  # over the strike

    @property
    def is_absorbing(self) -> Array:
        """Whether each node is on a continuous barrier."""
        return (self.layout.is_end & self.axis.absorbs[:, None]).any(axis=0)

    def _slopes(self, values: Array) -> Array:
        """The change over one cell, by central differences. It is zero at the ends."""
        return (jnp.roll(values, -1) - jnp.roll(values, 1)) * (~self.layout.is_end.any(axis=0) / 2)

    def beyond(self, side: Array | float, level: Array, values: Array) -> Array:
        """The values above a level (side 1) or below it (side -1), and zero elsewhere."""
        mass, moment = _hat_moments(
            side * (self.layout.number - self.layout.cells * self.axis.share(finite_log(level)))
        )
        return values * mass + side * self._slopes(values) * moment

    def amounts(self, payoff: Payoff) -> Array:
        """The payoff at each node: its plain cash, plus steps that each pay cash + stock * spot beyond a level."""
        steps, cash = payoff.parts()
        paid = (self.beyond(step.side, step.level, step.cash + step.stock * self.spots) for step in steps)
        return sum(paid, cash + 0 * self.spots)

    def redeemed(self, values: Array, payoff: Payoff) -> Array:
        """The payoff wherever one of its steps applies, and the values elsewhere."""
        steps, cash = payoff.parts()
        upper = jnp.stack([jnp.where(step.side > 0, step.level, jnp.inf) for step in steps]).min()
        lower = jnp.minimum(jnp.stack([jnp.where(step.side < 0, step.level, 0.0) for step in steps]).max(), upper)
        ended = self.beyond(1.0, upper, cash - values) + self.beyond(-1.0, lower, cash - values)
        return values + ended + self.amounts(payoff) - cash

    def exercised(self, values: Array, gain: Array) -> Array:
        """The larger of the values and the exercise value `gain`, averaged over the hat where they cross."""
        slope = jnp.maximum(abs(self._slopes(excess := gain - values)), 1e-14)
        # The two cross where the excess is zero, so a node is excess / slope cells inside the exercise region.
        mass, moment = _hat_moments(excess / slope)
        return values + excess * mass + slope * moment

    def before_dividend(self, values: Array, drop: Array) -> Array:
        """The values at the spot less the dividend. Below the grid they are linear in the spot, down to zero."""
        nodes, lower = self.layout, jnp.maximum(self.spots - drop, 0.0)
        position = nodes.cells * self.axis.share(jnp.log(jnp.maximum(lower, self.spots[0])))
        slope = (values[nodes.start + 1] - values[nodes.start]) / (self.spots[nodes.start + 1] - self.spots[0])
        return interpolate(values, position, nodes.cells, nodes.start, 4) + slope * jnp.minimum(
            lower - self.spots[0], 0
        )


def on_date(case: Case, nodes: Nodes, values: Array, time: Array) -> Array:
    """The values just before a time, from those just after it."""
    terms, before = case.terms, values

    def falls_due(times: Array) -> Array:
        return abs(times - time) < SAME_TIME

    for event in reversed(terms.events):
        changed = (
            nodes.redeemed(before, event.payoff) if isinstance(event, Redeem) else before + nodes.amounts(event.payoff)
        )
        before = jnp.where(falls_due(event.times).any(), changed, before)
    if (barrier := terms.barrier) is not None and barrier.times is not None:
        before = jnp.where(falls_due(barrier.times).any(), nodes.redeemed(before, barrier.outside()), before)
    may_exercise = jnp.array(False)
    if (paid := case.market.dividends) is not None:
        drop = jnp.where(falls_due(paid.times), paid.amounts, 0.0).sum() / terms.strike
        before = jnp.where(may_exercise := drop > 0, nodes.before_dividend(before, drop), before)
    if terms.exercise is not None and (terms.exercise.times is not None or paid is not None):
        may_exercise = may_exercise if terms.exercise.times is None else falls_due(terms.exercise.times).any()
        before = jnp.where(may_exercise, nodes.exercised(before, terms.sign * (nodes.spots - 1)), before)
    return jnp.where(nodes.is_absorbing, values, before)
