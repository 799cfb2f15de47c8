"""Explicit steps back over an interval between dates, with exercise allowed after each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice.choice import Weight, worth_of_choosing
from jaxpricer.engines.lattice.course import Claims, Course
from jaxpricer.engines.lattice.nodes import Nodes, Shape
from jaxpricer.numerics.fusion import stored, summed
from jaxpricer.numerics.loops import repeat_while
from jaxpricer.numerics.platforms import is_surely_a_cpu

# A step whose variance is this share of the squared spacing has a normal's kurtosis, and so an error of fourth order.
_STEP_VARIANCE = 1 / 3
# Steps are prepared this many at a time. More would spare calls, and waste more at the end of an interval.
_BLOCK = 16
# With these values for the stock and the strike, exercise gives less than any option is worth.
_NEVER = (0.0, 1.0)


# The values, and a spare array. Each is written from the other in turn, which saves XLA a copy in every step.
_Arrays = tuple[Array, Array]


class _Step(NamedTuple):
    """The numbers of one step, for each option. Exercise gives `stock * level - strike`."""

    up: Array
    down: Array
    weight: Weight
    gain: Claims
    earnings: Claims  # half of what exercising before the step gains over exercising after it


def _held(values: Array, _levels: Array, step: _Step) -> Array:
    """At the inner nodes. The ends keep their values, as a line in the stock does."""
    middle = values[1:-1]
    return middle + step.up[None] * (values[2:] - middle) + step.down[None] * (values[:-2] - middle)


def _held_or_exercised(values: Array, levels: Array, step: _Step) -> Array:
    held, gain = _held(values, levels, step), step.gain.stock[None] * levels - step.gain.strike[None]
    earnings, spread = step.earnings.stock[None] * levels - step.earnings.strike[None], held - values[1:-1]
    # Beside a boundary, diffusion adds at least the earnings. Where it adds less, the advantage is fading away evenly.
    earnings = jnp.where(spread < earnings, spread, earnings)
    return held + worth_of_choosing(held - gain, earnings, Weight(*(one[None] for one in step.weight)))


def _may_decide(values: Array, levels: Array, steps: _Step) -> Array:
    """False if no node of any option comes near exercise in these steps.

    Diffusion takes no value below a line that all were above, so only the first and the last step's lines need a look.
    """

    def look() -> Array:
        margin = Claims(*(earned[0] * steps.weight.inverse[0] for earned in steps.earnings))
        room = jnp.maximum(margin.stock[None] * levels - margin.strike[None], 0.0)
        first, last = (steps.gain.stock[at][None] * levels - steps.gain.strike[at][None] for at in (0, -1))
        return summed(jnp.where(values - jnp.maximum(first, last) < room, 1.0, 0.0)).any()

    return lax.cond(steps.gain.stock[0].any(), look, lambda: jnp.zeros((), bool))


def _block_of_steps(course: Course, nodes: Nodes, start: Array, end: Array) -> tuple[_Step, Array]:
    """The next `_BLOCK` steps back from `end`, on a first axis, and the time that they reach.

    They stop at a pillar, since that may be the best moment to exercise. Those that are left over change nothing.
    """
    start, spacing = jnp.maximum(start, course.pillar_before(end)), nodes.spacing
    variance = jnp.maximum(course.variance(end) - course.variance(start), 0.0)
    count = jnp.ceil(lax.stop_gradient(variance / (_STEP_VARIANCE * spacing**2)) - 1e-9)
    # An option whose inputs overflow must not hold up the rest.
    count = jnp.where((count > 1) & (count < np.inf), count, 1.0)
    # These weights keep cash, the stock and the stock's square root exact.
    weight = -jnp.expm1(-variance / count / 8) * jnp.exp(spacing / 2) / jnp.expm1(spacing / 2) ** 2
    weight, lean, length, count = stored((weight, jnp.exp(spacing / 2), (end - start) / count, count))
    taken = np.arange(_BLOCK + 1.0)[:, None]
    weight = jnp.where(taken[:-1] < count[None], weight[None], 0.0)

    back, market = jnp.minimum(taken, count[None]) * length[None], course.case.market.at((start + end) / 2)
    may = course.exercises_between_dates & (end > start)
    last, rates = stored((course.claims(end), Claims(market.dividend_yield, market.rate)))
    stock, strike = (
        stored(jnp.where(may[None], (course.sign * claim)[None] * jnp.exp(rate[None] * back), never))
        for claim, rate, never in zip(last, rates, _NEVER, strict=True)
    )
    gain, earnings = Claims(stock[1:], strike[1:]), Claims(jnp.diff(stock, axis=0) / 2, jnp.diff(strike, axis=0) / 2)
    steps = _Step(weight / lean[None], weight * lean[None], Weight.of(weight), gain, earnings)
    return steps, jnp.where(count > _BLOCK, end - _BLOCK * length, start)


def march(
    course: Course, shape: Shape, nodes: Nodes, values: Array, start: Array, end: Array, reversible: bool
) -> Array:
    """The values at `start`, from those at `end`."""
    every_level = nodes.levels(np.arange(shape.size))
    levels = every_level[1:-1]

    def run(advance: Callable[[Array, Array, _Step], Array], arrays: _Arrays, steps: _Step) -> _Arrays:
        def two_steps(arrays: _Arrays, pair: _Step) -> tuple[_Arrays, None]:
            first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], pair) for at in range(2))
            values, spare = arrays
            spare = lax.dynamic_update_slice_in_dim(spare, advance(values, levels, first), 1, axis=0)
            return (lax.dynamic_update_slice_in_dim(values, advance(spare, levels, second), 1, axis=0), spare), None

        return lax.scan(two_steps, arrays, jax.tree.map(lambda leaf: leaf.reshape(_BLOCK // 2, 2, -1), steps))[0]

    def with_exercise(arrays: _Arrays, steps: _Step) -> _Arrays:
        """The steps hold the ends, so those catch up afterwards. Every pillar ends a block, and so has its chance."""
        values, places = run(_held_or_exercised, arrays, steps)[0], np.arange(shape.size)[:, None]
        gain = steps.gain.stock[-1][None] * every_level - steps.gain.strike[-1][None]
        values = jnp.where(((places == 0) | (places == shape.size - 1)) & (gain > values), gain, values)
        return values, values

    def block(state: tuple[Array, _Arrays]) -> tuple[Array, _Arrays]:
        (steps, reached), arrays = _block_of_steps(course, nodes, start, state[0]), state[1]
        if not course.case.terms.is_american:
            return reached, run(_held, arrays, steps)
        if reversible or not is_surely_a_cpu():
            return reached, with_exercise(arrays, steps)
        # A step with no decision in it is several times quicker. On an accelerator, asking would cost more.
        decides = _may_decide(*lax.stop_gradient((arrays[0], every_level, steps)))
        return reached, lax.cond(decides, with_exercise, partial(run, _held), arrays, steps)

    def unfinished(state: tuple[Array, _Arrays]) -> Array:
        return (state[0] > start).any()

    if reversible:
        most_steps = ((shape.size - 1) / (2 * shape.reach)) ** 2 / _STEP_VARIANCE
        most_blocks = int(most_steps / _BLOCK) + course.most_pillars + 2
        return repeat_while(unfinished, block, (end, (values, values)), most_blocks)[1][0]
    return lax.while_loop(unfinished, block, (end, (values, values)))[1][0]
