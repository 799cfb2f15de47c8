"""Read today's prices from a solution. Reading is separate from solving because Greeks repeat only the reading.

As in `space`, the grid's coordinate is y = x + speed * (time to expiry), where x = ln(spot / strike). Beyond each end
the solution is an asymptote, which is linear in the spot. The nodes hold the solution less a third such line, the
baseline, which `value_at` adds back.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.engines import Case, Solved
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import BASELINE, Evolved, State, asymptote_value, at_variance, value_at
from jaxpricer.engines.todays_dates import with_todays_dates
from jaxpricer.numerics.elements import Mesh

# A node counts as exercised if its value is within this distance of the payoff.
EXERCISED = 1e-13


class Profile(NamedTuple):
    """The solution at every node, and its asymptotes. With several solutions, both have a further first axis."""

    values: Array  # (element, node, variance), less the baseline
    asymptotes: Array  # (3, 3), as in `State`
    edges: Array | None  # the element edges, if they depend on barriers and so carry derivatives


class Exercise(NamedTuple):
    """For each row of an American: whether it may be exercised now, and whether it surely is.

    A polynomial can rise above the payoff between two exercised nodes, so a `certain` row is given the payoff itself.
    """

    allowed: Array
    certain: Array


class Auxiliary(NamedTuple):
    """The rest of what `price` needs, which no Greek differentiates."""

    mesh: Mesh
    variance: Mesh | None
    speed: Array
    exercise: Exercise | None
    error: Array


def to_solved(problem: Problem, evolved: Evolved, x: Array, variance: Array, error: Array, barriers: bool) -> Solved:
    """The solution in the form that `price` reads, for the rows at x = ln(spot / strike)."""
    space, conditions, exercise = problem.space, problem.conditions, None
    if problem.american:
        y = x + space.speed * problem.maturity
        touched = (conditions.absorbing[0] & (y <= space.limits[0])) | (
            conditions.absorbing[1] & (y >= space.limits[1])
        )
        exercise = Exercise(
            (conditions.gain(x) > 0) & ~touched, _is_surely_exercised(problem, evolved.state, y, variance)
        )
    edges = space.mesh.edges if barriers else None
    complete = problem.for_each_solution(space.complete)
    change = evolved.time_derivative  # in the time to expiry, which runs against calendar time
    return Solved(
        Profile(complete(evolved.state), evolved.state.asymptotes, edges),
        Auxiliary(space.mesh, space.variance, space.speed, exercise, error),
        time_derivative=Profile(-complete(change), -change.asymptotes, jax.tree.map(jnp.zeros_like, edges)),
    )


def price(solved: Solved, case: Case, x: Array, maturity: Array, variance: Array) -> Array:
    """The price per unit of strike, at each x = ln(spot / strike)."""
    (values, asymptotes, edges), auxiliary, terms = solved.solution, solved.auxiliary, case.terms
    mesh = auxiliary.mesh if edges is None else replace(auxiliary.mesh, edges=edges)

    def read(values: Array, asymptotes: Array) -> Array:
        """One solution, at today's variance and each x."""
        profile = at_variance(auxiliary.variance, values, variance)
        return value_at(mesh, profile, asymptotes, x + auxiliary.speed * maturity)[..., 0]

    held = (jax.vmap(read) if terms.solutions.are_several else read)(values, asymptotes)
    if auxiliary.exercise is not None:
        gain = terms.sign * jnp.expm1(x)
        held = jnp.where(auxiliary.exercise.allowed & ((held < gain) | auxiliary.exercise.certain), gain, held)
    return with_todays_dates(case, held, jnp.exp(x), maturity)


def exercise_gap(problem: Problem, state: State) -> Array:
    """The option's value minus its exercise value, at the inner nodes: (node, variance)."""
    nodes = problem.space.inner_nodes()
    gap = state.inner - (problem.conditions.gain(nodes) - asymptote_value(state.asymptotes[BASELINE], nodes))
    return gap.reshape(-1, gap.shape[-1])


def _is_surely_exercised(problem: Problem, state: State, y: Array, variance: Array) -> Array:
    """True where the nodes on both sides of `y` are exercised, at the first variance node at or above `variance`.

    An option's value rises with the variance, so one that is exercised at that node is also exercised below it.
    """
    space = problem.space
    level = 0 if space.variance is None else jnp.searchsorted(space.variance.nodes()[0], variance, method="compare_all")
    active = exercise_gap(problem, state)[:, level] < EXERCISED
    nodes = space.inner_nodes().ravel()
    right = jnp.searchsorted(nodes, y, method="compare_all")
    return active[jnp.maximum(right - 1, 0)] & active[jnp.minimum(right, len(nodes) - 1)]
