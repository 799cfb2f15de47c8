"""Walk a problem back from expiry to today, through its events in order."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import CARRIED, State, line_value
from jaxpricer.engines.spectral.stepping import Stepping
from jaxpricer.fields import SAME_TIME
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.kronecker import Factored


def solve(problem: Problem, grid: Grid, solver: str) -> State:
    """The solution today."""
    space, payoff, events, maturity, american = problem
    mover = Stepping(space, grid, payoff) if american else Laplace(space, grid, solver)
    state = payoff.initial(space)
    if not events:
        return mover.advance(state, mover.factor(maturity), maturity)

    times = jnp.concatenate([event.times for event in events] + [jnp.zeros(1)])
    kinds = jnp.concatenate(
        [jnp.full(len(event.times), kind) for kind, event in enumerate(events)] + [jnp.zeros(1, int)]
    )
    indices = jnp.concatenate([jnp.arange(len(event.times)) for event in events] + [jnp.zeros(1, int)])
    acts = jnp.concatenate([event.acts() for event in events] + [jnp.zeros(1, bool)])
    kinds = jnp.where(acts, kinds, len(events))
    # A date on the maturity moves with it.
    to_expiry = jnp.where(acts, jnp.where(times < maturity - SAME_TIME, maturity - times, 0.0), maturity)
    order = jnp.argsort(lax.stop_gradient(to_expiry), stable=True)
    durations = jnp.diff(to_expiry[order], prepend=0.0)
    actions = [partial(event.apply, space) for event in events] + [lambda state, *_: state]

    def advance(state: State, factored: Factored, duration: Array) -> tuple[State, Factored]:
        factored = lax.cond(mover.suits(factored, duration), lambda: factored, lambda: mover.factor(duration))
        state = mover.advance(state, factored, duration)
        # What the grid misses between two dates has been smoothed away by today, so it is noted here.
        missed = 0.05 * chebyshev.tail(lax.stop_gradient(space.complete(state)).mean(axis=2), 1).max()
        return state._replace(doubt=jnp.maximum(state.doubt, missed)), factored

    def visit(carry: tuple[State, Factored], date: tuple[Array, ...]) -> tuple[tuple[State, Factored], None]:
        duration, kind, index, elapsed = date
        moves = duration > 1e-12
        state, factored = lax.cond(moves, advance, lambda *held: held[:2], *carry, jnp.where(moves, duration, 1.0))
        return (lax.switch(kind, actions, state, index, space.speed * elapsed), factored), None

    unfactored = Factored.blank(space.operator)
    return lax.scan(visit, (state, unfactored), (durations, kinds[order], indices[order], to_expiry[order]))[0][0]


def price_today(problem: Problem, state: State, x: Array, variance: Array) -> Array:
    """The price per unit of strike at x = ln(spot / strike), after whatever happens today."""
    space, payoff = problem.space, problem.payoff
    y = x + space.speed * problem.maturity
    price = space.read(state, y, variance)[..., 0]
    if problem.american:
        gain = payoff.gain(x)
        touched = (payoff.walled[0] & (y <= space.limits[0])) | (payoff.walled[1] & (y >= space.limits[1]))
        exercised = (gain > 0) & ((price < gain) | surrounded(problem, state, y, variance))
        price = jnp.where(exercised & ~touched, gain, price)
    for event in problem.events:
        price = event.today(price, x)
    return hold_within(price, jnp.minimum(payoff.cash, 0.0) * jnp.exp(-space.decay[1] * problem.maturity))


def exercise_gap(problem: Problem, state: State) -> Array:
    """What holding is worth over exercising, at the inner nodes: (node, variance)."""
    nodes = problem.space.inner_nodes()
    gap = state.inner - (problem.payoff.gain(nodes) - line_value(state.lines[CARRIED], nodes))
    return gap.reshape(-1, gap.shape[-1])


def surrounded(problem: Problem, state: State, y: Array, variance: Array) -> Array:
    """True where the nodes on both sides of `y` are exercised, at the variance node next above."""
    space = problem.space
    level = 0 if space.variance is None else jnp.searchsorted(space.variance.nodes()[0], variance, method="compare_all")
    active = exercise_gap(problem, state)[:, level] < 1e-13
    nodes = space.inner_nodes().ravel()
    right = jnp.searchsorted(nodes, y, method="compare_all")
    return active[jnp.maximum(right - 1, 0)] & active[jnp.minimum(right, len(nodes) - 1)]
