"""Walk the options back from expiry to today. Each interval has nodes of its own, which are closer nearer today."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice import dates
from jaxpricer.engines.lattice.course import Course, Date
from jaxpricer.engines.lattice.march import march
from jaxpricer.engines.lattice.nodes import Nodes, Shape
from jaxpricer.numerics.loops import repeat_while


class _Walk(NamedTuple):
    """The values at `end`, in an interval that begins on `date`."""

    values: Array
    nodes: Nodes
    date: Date
    end: Array
    is_last: Array  # whether the interval ends at expiry


def _near_expiry(course: Course, shape: Shape) -> _Walk:
    """Black's formula takes the first step, and the whole last interval of an option that has no decision in it."""
    date, total = course.last_date(), course.variance(course.maturity)
    nodes = Nodes.covering(shape, course, date.time, course.maturity)
    variance, first_step = jnp.maximum(total - course.variance(date.time), 0.0), dates.RESOLVED * nodes.spacing**2
    in_part = course.exercises_between_dates & (first_step < variance)
    share = jnp.where(in_part, 1 - first_step / jnp.where(in_part, variance, 1.0), 0.0)
    end, places = course.time_within(date.time, course.maturity, share), np.arange(shape.size)
    held, gain = (
        dates.european(course, nodes.logs(places), (1 - share) * variance),
        course.gain(end, nodes.levels(places)),
    )
    values = jnp.where(course.exercises_between_dates[None] & (gain > held), gain, held)
    return _Walk(values, nodes, date, end, jnp.ones((), bool))


def solve(course: Course, shape: Shape, reversible: bool) -> tuple[Array, Nodes]:
    """Today's values, and their nodes. Only a `reversible` walk can be differentiated in reverse; it is slower."""

    def marched(walk: _Walk) -> Array:
        return march(course, shape, walk.nodes, walk.values, walk.date.time, walk.end, reversible)

    def one_interval(walk: _Walk) -> _Walk:
        values, date = marched(walk), walk.date
        # An option that has reached today keeps its values and its nodes.
        earlier = course.date_before(date.time)
        covering = Nodes.covering(shape, course, earlier.time, date.time)
        nodes = Nodes(*(jnp.where(date.exists, new, old) for new, old in zip(covering, walk.nodes, strict=True)))
        values = dates.cross(course, date, walk.nodes, values, nodes, walk.is_last)
        return _Walk(values, nodes, earlier, date.time, jnp.zeros((), bool))

    def unfinished(walk: _Walk) -> Array:
        return (walk.end > 0).any()

    walk = _near_expiry(course, shape)
    if not course.most_dates:
        return marched(walk), walk.nodes
    if reversible:
        walk = repeat_while(unfinished, one_interval, walk, course.most_dates + 1)
    else:
        walk = lax.while_loop(unfinished, one_interval, walk)
    return walk.values, walk.nodes
