"""Solve backwards from expiry to today, integrating between dates and applying each date's events in turn."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import Evolved, Space, State
from jaxpricer.engines.spectral.stepping import Stepping
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.kronecker import Factored
from jaxpricer.numerics.loops import only_if

# This share of the Chebyshev tail on each date counts towards the error. Most of what the tail measures is smoothed
# away before it reaches the price. Set by hand, and checked by `make sweep`.
_TAIL_WEIGHT = 0.05


def solve(problem: Problem, grid: Grid, solver: str) -> Evolved:
    """The solution today."""
    space, ending, events, maturity, american, date_count, space_at = problem

    def integrator_on(space: Space) -> Stepping | Laplace:
        return Stepping(space, grid, ending, maturity if events else None) if american else Laplace(space, grid, solver)

    state = ending.initial(space)
    if not events:
        integrator = integrator_on(space)
        return integrator.advance(state, integrator.factor(maturity), maturity)

    # All the events' dates go in one list, with a last entry for today.
    times = jnp.concatenate([event.times for event in events] + [jnp.zeros(1)])
    kinds_by_event = [jnp.full(len(event.times), kind) for kind, event in enumerate(events)]
    kinds = jnp.concatenate([*kinds_by_event, jnp.zeros(1, int)])
    indices = jnp.concatenate([jnp.arange(len(event.times)) for event in events] + [jnp.zeros(1, int)])
    acts = jnp.concatenate([event.acts() for event in events] + [jnp.zeros(1, bool)])
    kinds = jnp.where(acts, kinds, len(events))
    # A date on the maturity moves with it.
    to_expiry = jnp.where(acts, jnp.where(times < maturity - SAME_TIME, maturity - times, 0.0), maturity)
    order = jnp.argsort(lax.stop_gradient(to_expiry), stable=True)
    durations = jnp.diff(to_expiry[order], prepend=0.0)
    actions = [partial(event.apply, space) for event in events] + [lambda state, *_: state]

    def advance(last: Evolved, factored: Factored, duration: Array, start: Array) -> tuple[Evolved, Factored]:
        if space_at is None:
            integrator = integrator_on(space)
            factored = only_if(~integrator.suits(factored, duration), partial(integrator.factor, duration), factored)
        else:
            integrator = integrator_on(space_at(start + duration / 2))
            factored = integrator.factor(duration)
        state, time_derivative = integrator.advance(last.state, factored, duration)
        # Detail that the grid fails to resolve on this date will be smoothed away by today, so we record it now.
        fixed_space, fixed_state = lax.stop_gradient((space, state))
        missed = _TAIL_WEIGHT * chebyshev.tail(fixed_space.complete(fixed_state).mean(axis=2), 1).max()
        return Evolved(state._replace(error=jnp.maximum(state.error, missed)), time_derivative), factored

    def visit(position: Array, carry: tuple[Evolved, Factored]) -> tuple[Evolved, Factored]:
        date, moves = order[position], durations[position] > 1e-12
        interval = jnp.where(moves, durations[position], 1.0), maturity - to_expiry[date]
        last, factored = only_if(moves, partial(advance, *carry, *interval), carry)
        state: State = lax.switch(kinds[date], actions, last.state, indices[date], space.speed * to_expiry[date])
        return Evolved(state, last.time_derivative), factored

    # Dates that do not act sort last, and the first of them brings the solution to today. Only a loop of fixed length
    # can be differentiated in reverse, so it stops early only where the caller has counted the dates.
    start = Evolved(state, jax.tree.map(jnp.zeros_like, state)), Factored.blank(space.operator)
    if date_count is not None:
        return lax.fori_loop(0, jnp.minimum(date_count, acts.sum()) + 1, visit, start)[0]
    if space_at is None:
        return lax.fori_loop(0, len(times), visit, start)[0]
    # Most pillars may lie beyond the maturity. Without a checkpoint, reverse mode would store a solve for each.
    return lax.fori_loop(0, len(times), jax.checkpoint(visit), start)[0]
