"""Explicit time steps backwards over the interval between two dates, with exercise allowed after each step.

In a step, each node's value becomes a weighted mean of itself and its two neighbours. The options of a batch need
different numbers of steps, so the steps are taken in blocks, and an option that has finished takes steps of no weight.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice.exercise import Weight, exercise_premium
from jaxpricer.engines.lattice.nodes import Nodes, Shape
from jaxpricer.engines.lattice.schedule import Claims, Schedule
from jaxpricer.numerics.fusion import stored, summed
from jaxpricer.numerics.loops import repeat_while
from jaxpricer.numerics.platforms import is_surely_a_cpu

# A step whose variance is this fraction of the squared spacing matches the normal kurtosis, so it is of fourth order.
_STEP_VARIANCE = 1 / 3
# Steps are prepared in blocks of this many. Larger blocks save calls, but waste more steps at the end of an interval.
_BLOCK = 16
# Stock and strike values that turn exercise off: the exercise value is then -1, which is below any option's value.
_NO_EXERCISE = (0.0, 1.0)
# The values and a spare buffer. Steps alternate between the two, which saves XLA a copy in every step.
_Buffers = tuple[Array, Array]


class _Step(NamedTuple):
    """The coefficients of one step, for each option. The exercise value is `gain.stock * level - gain.strike`."""

    up: Array  # the probability of moving one node up
    down: Array
    weight: Weight
    gain: Claims
    earnings: Claims  # half of what exercising before the step gains over exercising after it


def _held(values: Array, _levels: Array, step: _Step) -> Array:
    """The continuation values at the inner nodes. At the ends the value is linear in the stock, and so constant."""
    middle = values[1:-1]
    return middle + step.up[None] * (values[2:] - middle) + step.down[None] * (values[:-2] - middle)


def _held_or_exercised(values: Array, levels: Array, step: _Step) -> Array:
    """As `_held`, with exercise as `exercise_premium` corrects it."""
    held, gain = _held(values, levels, step), step.gain.stock[None] * levels - step.gain.strike[None]
    earnings, diffusion = step.earnings.stock[None] * levels - step.earnings.strike[None], held - values[1:-1]
    # Next to an exercise boundary, diffusion adds at least the earnings. Where it adds less, the advantage of holding
    # is shrinking evenly over many nodes, and the correction is reduced to match.
    earnings = jnp.where(diffusion < earnings, diffusion, earnings)
    return held + exercise_premium(held - gain, earnings, Weight(*(one[None] for one in step.weight)))


def _may_reach_exercise(values: Array, levels: Array, steps: _Step) -> Array:
    """False if no node of any option comes near exercise in these steps.

    Values that are all above a straight line stay so under diffusion, so only the first and last steps are checked.
    A node is near if its value exceeds the exercise value by less than `room`, which is earnings / w. That is the
    advantage of holding at one node from the boundary, where `exercise_premium` begins to act.
    """

    def check_nodes() -> Array:
        margin = Claims(*(earned[0] * steps.weight.inverse[0] for earned in steps.earnings))
        room = jnp.maximum(margin.stock[None] * levels - margin.strike[None], 0.0)
        first, last = (steps.gain.stock[at][None] * levels - steps.gain.strike[at][None] for at in (0, -1))
        return summed(jnp.where(values - jnp.maximum(first, last) < room, 1.0, 0.0)).any()

    return lax.cond(steps.gain.stock[0].any(), check_nodes, lambda: jnp.zeros((), bool))


def _block_of_steps(schedule: Schedule, nodes: Nodes, start: Array, end: Array) -> tuple[_Step, Array]:
    """The next `_BLOCK` steps back from `end`, on a first axis, and the time that they reach.

    A block stops at a curve's pillar, since that may be the best moment to exercise. Unused steps have zero weight.
    """
    start, spacing = jnp.maximum(start, schedule.pillar_before(end)), nodes.spacing
    variance = jnp.maximum(schedule.variance(end) - schedule.variance(start), 0.0)
    count = jnp.ceil(lax.stop_gradient(variance / (_STEP_VARIANCE * spacing**2)) - 1e-9)
    # An option whose inputs overflow takes a single step, so that the loop still ends for the others.
    count = jnp.where((count > 1) & (count < np.inf), count, 1.0)
    # With a spacing h, the probabilities are up = w exp(-h / 2) and down = w exp(h / 2), so the level is a martingale.
    # The weight w makes a step of variance v multiply the mean of the level's square root by exactly exp(-v / 8).
    weight = -jnp.expm1(-variance / count / 8) * jnp.exp(spacing / 2) / jnp.expm1(spacing / 2) ** 2
    weight, skew, length, count = stored((weight, jnp.exp(spacing / 2), (end - start) / count, count))
    step_numbers = np.arange(_BLOCK + 1.0)[:, None]
    weight = jnp.where(step_numbers[:-1] < count[None], weight[None], 0.0)

    # `stock` and `strike` are the terms of the exercise value at the steps' ends, as (_BLOCK + 1, option). Time runs
    # back from `end`, so these present values grow at the forward yield and the forward rate.
    elapsed, market = jnp.minimum(step_numbers, count[None]) * length[None], schedule.case.market.at((start + end) / 2)
    may_exercise = schedule.exercises_between_dates & (end > start)
    last, rates = stored((schedule.claims(end), Claims(market.dividend_yield, market.rate)))
    stock, strike = (
        stored(jnp.where(may_exercise[None], (schedule.sign * claim)[None] * jnp.exp(rate[None] * elapsed), never))
        for claim, rate, never in zip(last, rates, _NO_EXERCISE, strict=True)
    )
    gain, earnings = Claims(stock[1:], strike[1:]), Claims(jnp.diff(stock, axis=0) / 2, jnp.diff(strike, axis=0) / 2)
    steps = _Step(weight / skew[None], weight * skew[None], Weight.of(weight), gain, earnings)
    return steps, jnp.where(count > _BLOCK, end - _BLOCK * length, start)


def march(
    schedule: Schedule, shape: Shape, nodes: Nodes, values: Array, start: Array, end: Array, reversible: bool
) -> Array:
    """The values at `start`, from those at `end`."""
    every_level = nodes.levels(np.arange(shape.size))
    levels = every_level[1:-1]

    def run(advance: Callable[[Array, Array, _Step], Array], buffers: _Buffers, steps: _Step) -> _Buffers:
        """Take a block's steps with `advance`."""

        def two_steps(buffers: _Buffers, pair: _Step) -> tuple[_Buffers, None]:
            first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], pair) for at in range(2))
            values, spare = buffers
            spare = lax.dynamic_update_slice_in_dim(spare, advance(values, levels, first), 1, axis=0)
            return (lax.dynamic_update_slice_in_dim(values, advance(spare, levels, second), 1, axis=0), spare), None

        return lax.scan(two_steps, buffers, jax.tree.map(lambda leaf: leaf.reshape(_BLOCK // 2, 2, -1), steps))[0]

    def with_exercise(buffers: _Buffers, steps: _Step) -> _Buffers:
        """The end nodes are exercised only after each block, which includes every pillar."""
        values, indices = run(_held_or_exercised, buffers, steps)[0], np.arange(shape.size)[:, None]
        gain = steps.gain.stock[-1][None] * every_level - steps.gain.strike[-1][None]
        values = jnp.where(((indices == 0) | (indices == shape.size - 1)) & (gain > values), gain, values)
        return values, values

    def block(state: tuple[Array, _Buffers]) -> tuple[Array, _Buffers]:
        """The state is the time that each option has reached, and the values."""
        (steps, reached), buffers = _block_of_steps(schedule, nodes, start, state[0]), state[1]
        if not schedule.case.terms.is_american:
            return reached, run(_held, buffers, steps)
        if reversible or not is_surely_a_cpu():
            return reached, with_exercise(buffers, steps)
        # A step with no exercise is several times faster. On an accelerator the branch would cost more than it saves.
        may_exercise = _may_reach_exercise(*lax.stop_gradient((buffers[0], every_level, steps)))
        return reached, lax.cond(may_exercise, with_exercise, partial(run, _held), buffers, steps)

    def unfinished(state: tuple[Array, _Buffers]) -> Array:
        return (state[0] > start).any()

    if reversible:
        most_steps = ((shape.size - 1) / (2 * shape.reach)) ** 2 / _STEP_VARIANCE
        most_blocks = int(most_steps / _BLOCK) + schedule.most_pillars + 2
        return repeat_while(unfinished, block, (end, (values, values)), most_blocks)[1][0]
    return lax.while_loop(unfinished, block, (end, (values, values)))[1][0]
