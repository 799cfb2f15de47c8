"""Explicit steps back over an interval between dates, with exercise allowed after each."""

from collections.abc import Callable
from functools import partial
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


class Span(NamedTuple):
    """An interval of time for each option, and the variance in it. An option with no `steps` waits for the others."""

    start: Array
    end: Array
    variance: Array
    steps: Array

    @classmethod
    def of(cls, course: Course, nodes: Nodes, start: Array, end: Array) -> "Span":
        variance = jnp.maximum(course.variance(end) - course.variance(start), 0.0)
        steps = jnp.ceil(lax.stop_gradient(variance / (_STEP_VARIANCE * nodes.spacing**2)))
        # An option whose inputs overflow must not hold up the rest.
        return cls(start, end, variance, jnp.where((end > start) & (steps < np.inf), jnp.maximum(steps, 1.0), 0.0))


def _most_steps(shape: Shape) -> int:
    return int(((shape.size - 1) / (2 * shape.reach)) ** 2 / _STEP_VARIANCE) + 2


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


def _block_of_steps(course: Course, nodes: Nodes, span: Span, taken: Array) -> _Step:
    """The next `_BLOCK` steps, on a first axis. Those that an option does not need change nothing."""
    count, spacing = jnp.maximum(span.steps, 1.0), nodes.spacing
    # These weights keep cash, the stock and the stock's square root exact.
    weight = -jnp.expm1(-span.variance / count / 8) * jnp.exp(spacing / 2) / jnp.expm1(spacing / 2) ** 2
    weight, lean = stored((weight, jnp.exp(spacing / 2)))
    numbers = taken + np.arange(_BLOCK + 1.0)[:, None]
    weight = jnp.where(numbers[:-1] < span.steps[None], weight[None], 0.0)
    times = jax.vmap(partial(course.time_within, span.start, span.end))(jnp.maximum(1 - numbers / count[None], 0.0))
    claims, may = jax.vmap(course.claims)(times), (course.exercises_between_dates & (span.steps > 0))[None]
    stock, strike = stored(
        tuple(jnp.where(may, course.sign[None] * claim, never) for claim, never in zip(claims, _NEVER, strict=True))
    )
    earnings = Claims(jnp.diff(stock, axis=0) / 2, jnp.diff(strike, axis=0) / 2)
    gain = Claims(stock[1:], strike[1:])
    return _Step(weight / lean[None], weight * lean[None], weight, 1 / (1 - weight) ** 2, gain, earnings)


def march(course: Course, shape: Shape, nodes: Nodes, values: Array, span: Span, reversible: bool) -> Array:
    """The values at the start of the span, from those at its end."""
    levels = nodes.levels(np.arange(1, shape.size - 1))

    def run(advance: Callable[[Array, Array, _Step], Array], steps: Array, values: Array) -> Array:
        # Each of two arrays is written from the other, which spares XLA a copy in every step.
        def two_steps(arrays: tuple[Array, Array], steps: _Step) -> tuple[tuple[Array, Array], None]:
            first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], steps) for at in range(2))
            values, spare = arrays
            spare = lax.dynamic_update_slice_in_dim(spare, advance(values, levels, first), 1, axis=0)
            return (lax.dynamic_update_slice_in_dim(values, advance(spare, levels, second), 1, axis=0), spare), None

        def block(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            taken, arrays = state
            ahead = _block_of_steps(course, nodes, span, taken)
            in_pairs = jax.tree.map(lambda leaf: leaf.reshape(_BLOCK // 2, 2, -1), ahead)
            return taken + _BLOCK, lax.scan(two_steps, arrays, in_pairs)[0]

        start = (jnp.zeros(()), (values, values))
        if reversible:
            return repeat_while(lambda state: state[0] < steps, block, start, _most_steps(shape) // _BLOCK + 1)[1][0]
        return lax.while_loop(lambda state: state[0] < steps, block, start)[1][0]

    steps = span.steps.max()
    if not course.case.terms.is_american:
        return run(_held, steps, values)
    if not reversible:
        # A step with no decision in it is several times quicker.
        decides = course.exercises_between_dates.any()
        values, steps = run(_held, jnp.where(decides, 0.0, steps), values), jnp.where(decides, steps, 0.0)
    values = run(_held_or_exercised, steps, values)
    at_the_ends = course.gain(span.start, nodes.levels(np.array([0, shape.size - 1])))
    ends = values[:: shape.size - 1]
    ends = jnp.where(course.exercises_between_dates[None] & (at_the_ends > ends), at_the_ends, ends)
    return jnp.concatenate([ends[:1], values[1:-1], ends[1:]])
