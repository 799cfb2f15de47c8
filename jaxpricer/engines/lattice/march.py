"""Explicit steps back over an interval between dates, with exercise allowed after each."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice.course import Claims, Course
from jaxpricer.engines.lattice.nodes import Nodes, Shape
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.loops import repeat_while

# A step whose variance is this share of the squared spacing has a normal's kurtosis, and so an error of fourth order.
_STEP_VARIANCE = 1 / 3
# Steps are prepared this many at a time. More would spare calls, and waste more at the end of an interval.
_BLOCK = 16
# With these values for the stock and the strike, exercise gives less than any option is worth.
_NEVER = (0.0, 1.0)


# The time that each option has reached; and the values then, with a spare array.
_State = tuple[Array, tuple[Array, Array]]


class _Step(NamedTuple):
    """The numbers of one step, for each option. Exercise gives `stock * level - strike`."""

    up: Array
    down: Array
    weight: Array  # half the step's variance over the squared spacing
    scale: Array  # 1 / (1 - weight)^2
    gain: Claims
    earnings: Claims  # half of what exercising before the step gains over exercising after it


def _held(values: Array, _levels: Array, step: _Step) -> Array:
    """At the inner nodes. The ends keep their values, as a line in the stock does."""
    middle = values[1:-1]
    return middle + step.up[None] * (values[2:] - middle) + step.down[None] * (values[:-2] - middle)


def _held_or_exercised(values: Array, levels: Array, step: _Step) -> Array:
    """The larger of the two, with the corner rounded so that a boundary between nodes costs nothing.

    Near the boundary the advantage of holding is c s^2, at s nodes from it, where c = earnings / weight. A step takes
    that to c (s^2 - weight (1 - s)^2) at the first node outside, and this solves for s and undoes it. The plain maximum
    would leave an error of first order in the time step, and noise in every Greek.
    """
    held, gain = _held(values, levels, step), step.gain.stock[None] * levels - step.gain.strike[None]
    earnings = step.earnings.stock[None] * levels - step.earnings.strike[None]
    # Beside a boundary, diffusion adds at least the earnings. Where it adds less, the advantage is fading away evenly.
    spread = held - values[1:-1]
    earnings = jnp.where(spread < earnings, spread, earnings)
    advantage, weight = held - gain, step.weight[None]
    near = (advantage > -earnings) & (advantage * weight < earnings)
    least, raised = weight * earnings, earnings + (1 - weight) * advantage
    root = jnp.sqrt(jnp.where(near & (least > 0), least * raised, 1e-300))
    rounded = (least + raised - 2 * root) * step.scale[None]
    return jnp.where(near, gain + rounded, jnp.where(advantage > 0, held, gain))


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
    steps = _Step(weight / lean[None], weight * lean[None], weight, 1 / (1 - weight) ** 2, gain, earnings)
    return steps, jnp.where(count > _BLOCK, end - _BLOCK * length, start)


def march(
    course: Course, shape: Shape, nodes: Nodes, values: Array, start: Array, end: Array, reversible: bool
) -> Array:
    """The values at `start`, from those at `end`."""
    levels = nodes.levels(np.arange(1, shape.size - 1))

    def run(advance: Callable[[Array, Array, _Step], Array], values: Array, wanted: Array | bool = True) -> Array:
        # Each of two arrays is written from the other, which spares XLA a copy in every step.
        def two_steps(arrays: tuple[Array, Array], steps: _Step) -> tuple[tuple[Array, Array], None]:
            first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], steps) for at in range(2))
            values, spare = arrays
            spare = lax.dynamic_update_slice_in_dim(spare, advance(values, levels, first), 1, axis=0)
            return (lax.dynamic_update_slice_in_dim(values, advance(spare, levels, second), 1, axis=0), spare), None

        def block(state: _State) -> _State:
            steps, reached = _block_of_steps(course, nodes, start, state[0])
            in_pairs = jax.tree.map(lambda leaf: leaf.reshape(_BLOCK // 2, 2, -1), steps)
            return reached, lax.scan(two_steps, state[1], in_pairs)[0]

        def unfinished(state: _State) -> Array:
            return (state[0] > start).any() & wanted

        if not reversible:
            return lax.while_loop(unfinished, block, (end, (values, values)))[1][0]
        most_steps = ((shape.size - 1) / (2 * shape.reach)) ** 2 / _STEP_VARIANCE
        most_blocks = int(most_steps / _BLOCK) + course.most_pillars + 2
        return repeat_while(unfinished, block, (end, (values, values)), most_blocks)[1][0]

    if not course.case.terms.is_american:
        return run(_held, values)
    if reversible:
        values = run(_held_or_exercised, values)
    else:
        # A step with no decision in it is several times quicker.
        decides = course.exercises_between_dates.any()
        values = run(_held_or_exercised, run(_held, values, ~decides), decides)
    at_the_ends = course.gain(start, nodes.levels(np.array([0, shape.size - 1])))
    ends = values[:: shape.size - 1]
    ends = jnp.where(course.exercises_between_dates[None] & (at_the_ends > ends), at_the_ends, ends)
    return jnp.concatenate([ends[:1], values[1:-1], ends[1:]])
