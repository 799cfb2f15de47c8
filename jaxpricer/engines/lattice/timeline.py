"""Backward induction from expiry to today. Each interval between dates has its own nodes, finer nearer today."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.lattice import dates
from jaxpricer.engines.lattice.march import march
from jaxpricer.engines.lattice.nodes import Nodes, Shape
from jaxpricer.engines.lattice.schedule import Date, Schedule
from jaxpricer.numerics.loops import repeat_while


class _State(NamedTuple):
    """The values at `end`, in an interval that begins on `date`."""

    values: Array
    nodes: Nodes
    date: Date
    end: Array
    is_last: Array  # whether the interval ends at expiry


def _near_expiry(schedule: Schedule, shape: Shape) -> _State:
    """Black's formula takes the first step, or the whole last interval if there can be no exercise within it."""
    date, total = schedule.date_before(schedule.maturity + 2 * SAME_TIME), schedule.variance(schedule.maturity)
    nodes = Nodes.covering(shape, schedule, date.time, schedule.maturity)
    variance = jnp.maximum(total - schedule.variance(date.time), 0.0)
    first_step = dates.SMOOTHING_VARIANCE * nodes.spacing**2
    needs_steps = schedule.exercises_between_dates & (first_step < variance)
    fraction = jnp.where(needs_steps, 1 - first_step / jnp.where(needs_steps, variance, 1.0), 0.0)
    end, indices = schedule.time_within(date.time, schedule.maturity, fraction), np.arange(shape.size)
    held = dates.european(schedule, nodes.logs(indices), (1 - fraction) * variance)
    gain = schedule.gain(end, nodes.levels(indices))
    values = jnp.where(schedule.exercises_between_dates[None] & (gain > held), gain, held)
    return _State(values, nodes, date, end, jnp.ones((), bool))


def solve(schedule: Schedule, shape: Shape, reversible: bool) -> tuple[Array, Nodes]:
    """Today's values and their nodes. Reverse-mode differentiation needs `reversible`, which is slower."""

    def marched(state: _State) -> Array:
        return march(schedule, shape, state.nodes, state.values, state.date.time, state.end, reversible)

    def one_interval(state: _State) -> _State:
        """March back to the interval's first date, and cross that onto the nodes of the interval before."""
        values, date = marched(state), state.date
        # An option that has reached today keeps its values and its nodes.
        earlier = schedule.date_before(date.time)
        covering = Nodes.covering(shape, schedule, earlier.time, date.time)
        nodes = Nodes(*(jnp.where(date.exists, new, old) for new, old in zip(covering, state.nodes, strict=True)))
        values = dates.cross(schedule, date, state.nodes, values, nodes, state.is_last)
        return _State(values, nodes, earlier, date.time, jnp.zeros((), bool))

    def unfinished(state: _State) -> Array:
        return (state.end > 0).any()

    state = _near_expiry(schedule, shape)
    if not schedule.most_dates:
        return marched(state), state.nodes
    if reversible:
        state = repeat_while(unfinished, one_interval, state, schedule.most_dates + 1)
    else:
        state = lax.while_loop(unfinished, one_interval, state)
    return state.values, state.nodes
