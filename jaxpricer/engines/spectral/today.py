"""Take today's prices from a solution. Reading is kept apart from solving, because Greeks repeat only the reading."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.case import Case
from jaxpricer.engines.method import Solved
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import CARRIED, Evolved, State, at_variance, line_value, value_at
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import Redeem, Terms

# A node whose value is this near the payoff is exercised.
EXERCISED = 1e-13


class Profile(NamedTuple):
    """The solution at every node, and the lines beyond."""

    values: Array
    lines: Array
    edges: Array | None  # where barriers move them


class Exercise(NamedTuple):
    """For each row of an American."""

    allowed: Array
    certain: Array


class Setting(NamedTuple):
    """What else a reading needs."""

    mesh: Mesh
    variance: Mesh | None
    speed: Array
    exercise: Exercise | None
    error: Array


def settle(problem: Problem, found: Evolved, x: Array, variance: Array, error: Array, barriers: bool) -> Solved:
    """The solution in the form that `price` reads, for the rows at x = ln(spot / strike)."""
    space, ending, exercise = problem.space, problem.ending, None
    if problem.american:
        y = x + space.speed * problem.maturity
        touched = (ending.walled[0] & (y <= space.limits[0])) | (ending.walled[1] & (y >= space.limits[1]))
        exercise = Exercise((ending.gain(x) > 0) & ~touched, _surrounded(problem, found.state, y, variance))
    edges = space.mesh.edges if barriers else None
    return Solved(
        Profile(space.complete(found.state), found.state.lines, edges),
        Setting(space.mesh, space.variance, space.speed, exercise, error),
        ageing=Profile(-space.complete(found.rate), -found.rate.lines, jax.tree.map(jnp.zeros_like, edges)),
    )


def price(solved: Solved, case: Case, x: Array, maturity: Array, variance: Array) -> Array:
    """The price per unit of strike, at each x = ln(spot / strike)."""
    (values, lines, edges), setting, terms = solved.moving, solved.fixed, case.terms
    mesh = setting.mesh if edges is None else replace(setting.mesh, edges=edges)
    held = value_at(mesh, at_variance(setting.variance, values, variance), lines, x + setting.speed * maturity)[..., 0]
    if setting.exercise is not None:
        gain = terms.sign * jnp.expm1(x)
        held = jnp.where(setting.exercise.allowed & ((held < gain) | setting.exercise.certain), gain, held)
    least = jnp.minimum(terms.payoff.parts()[1], 0.0) * jnp.exp(-case.market.averaged(maturity).rate * maturity)
    floor = jnp.where(terms.is_never_negative(), least, -jnp.inf)
    return hold_within(_with_todays_dates(terms, held, jnp.exp(x)) if terms.dates() else held, floor)


def _with_todays_dates(terms: Terms, held: Array, spot: Array) -> Array:
    """A date that is today acts on the spot itself, which may be exactly on a level."""

    def if_today(times: Array, value: Array) -> Array:
        return jnp.where((times < SAME_TIME).any(), value, held)

    for event in reversed(terms.events):
        held = if_today(event.times, event.before(held, spot))
    barrier = terms.barrier
    if barrier is not None and barrier.times is not None:
        held = if_today(barrier.times, Redeem(barrier.times, barrier.outside()).before(held, spot))
    elif barrier is not None:
        held = jnp.where(barrier.outside().has_a_step_at(spot), barrier.rebate, held) if terms.events else held
    if terms.exercise is not None and terms.exercise.times is not None:
        gain = terms.payoff.at(spot)
        held = if_today(terms.exercise.times, jnp.where(gain > held, gain, held))
    return held


def exercise_gap(problem: Problem, state: State) -> Array:
    """What holding is worth over exercising, at the inner nodes: (node, variance)."""
    nodes = problem.space.inner_nodes()
    gap = state.inner - (problem.ending.gain(nodes) - line_value(state.lines[CARRIED], nodes))
    return gap.reshape(-1, gap.shape[-1])


def _surrounded(problem: Problem, state: State, y: Array, variance: Array) -> Array:
    """True where the nodes on both sides of `y` are exercised, at the variance node next above."""
    space = problem.space
    level = 0 if space.variance is None else jnp.searchsorted(space.variance.nodes()[0], variance, method="compare_all")
    active = exercise_gap(problem, state)[:, level] < EXERCISED
    nodes = space.inner_nodes().ravel()
    right = jnp.searchsorted(nodes, y, method="compare_all")
    return active[jnp.maximum(right - 1, 0)] & active[jnp.minimum(right, len(nodes) - 1)]
