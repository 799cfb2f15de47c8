"""Take today's prices from a solution. Reading is kept apart from solving, because Greeks repeat only the reading."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.engines.method import Solved
from jaxpricer.engines.spectral.features import Event, Payoff
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import CARRIED, Evolved, State, at_variance, line_value, value_at
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within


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
    payoff: Payoff
    events: list[Event]
    exercise: Exercise | None
    floor: Array
    error: Array


def settle(problem: Problem, found: Evolved, x: Array, variance: Array, error: Array, barriers: bool) -> Solved:
    """The solution in the form that `price` reads, for the rows at x = ln(spot / strike)."""
    space, payoff, exercise = problem.space, problem.payoff, None
    if problem.american:
        y = x + space.speed * problem.maturity
        touched = (payoff.walled[0] & (y <= space.limits[0])) | (payoff.walled[1] & (y >= space.limits[1]))
        exercise = Exercise((payoff.gain(x) > 0) & ~touched, _surrounded(problem, found.state, y, variance))
    floor = jnp.minimum(payoff.cash, 0.0) * jnp.exp(-space.decay[1] * problem.maturity)
    edges = space.mesh.edges if barriers else None
    return Solved(
        Profile(space.complete(found.state), found.state.lines, edges),
        Setting(space.mesh, space.variance, space.speed, payoff, problem.events, exercise, floor, error),
        ageing=Profile(-space.complete(found.rate), -found.rate.lines, jax.tree.map(jnp.zeros_like, edges)),
    )


def price(solved: Solved, x: Array, maturity: Array, variance: Array) -> Array:
    """The price per unit of strike, after whatever happens today."""
    (values, lines, edges), setting = solved.moving, solved.fixed
    mesh = setting.mesh if edges is None else replace(setting.mesh, edges=edges)
    held = value_at(mesh, at_variance(setting.variance, values, variance), lines, x + setting.speed * maturity)[..., 0]
    if setting.exercise is not None:
        gain = setting.payoff.gain(x)
        held = jnp.where(setting.exercise.allowed & ((held < gain) | setting.exercise.certain), gain, held)
    for event in setting.events:
        held = event.today(held, x)
    return hold_within(held, setting.floor)


def exercise_gap(problem: Problem, state: State) -> Array:
    """What holding is worth over exercising, at the inner nodes: (node, variance)."""
    nodes = problem.space.inner_nodes()
    gap = state.inner - (problem.payoff.gain(nodes) - line_value(state.lines[CARRIED], nodes))
    return gap.reshape(-1, gap.shape[-1])


def _surrounded(problem: Problem, state: State, y: Array, variance: Array) -> Array:
    """True where the nodes on both sides of `y` are exercised, at the variance node next above."""
    space = problem.space
    level = 0 if space.variance is None else jnp.searchsorted(space.variance.nodes()[0], variance, method="compare_all")
    active = exercise_gap(problem, state)[:, level] < 1e-13
    nodes = space.inner_nodes().ravel()
    right = jnp.searchsorted(nodes, y, method="compare_all")
    return active[jnp.maximum(right - 1, 0)] & active[jnp.minimum(right, len(nodes) - 1)]
