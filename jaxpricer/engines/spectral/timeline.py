"""Solve backwards from expiry to today, integrating between dates and applying each date's events in turn."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.dates import Dates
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
    space, conditions, events, maturity, american, date_count, space_at, _ = problem

    def integrator_on(space: Space) -> Stepping | Laplace:
        return (
            Stepping(space, grid, conditions, maturity if events else None)
            if american
            else Laplace(space, grid, solver)
        )

    state = problem.initial()
    if not events:
        integrator = integrator_on(space)
        return integrator.advance(state, integrator.factor(maturity), maturity)

    dates = Dates.of(events, maturity)
    actions = [partial(event.apply_to_all, space) for event in events] + [lambda state, *_: state]

    def advance(last: Evolved, factored: Factored, duration: Array, start: Array) -> tuple[Evolved, Factored]:
        """Back over the interval that begins at the time `start`. The last factorisation is reused if it suits."""
        if space_at is None:
            integrator = integrator_on(space)
            factored = only_if(~integrator.suits(factored, duration), partial(integrator.factor, duration), factored)
        else:
            integrator = integrator_on(space_at(start + duration / 2))
            factored = integrator.factor(duration)

        def advance_one(state: State) -> Evolved:
            state, time_derivative = integrator.advance(state, factored, duration)
            # Detail that the grid fails to resolve on this date will be smoothed away by today, so we record it now.
            fixed_space, fixed_state = lax.stop_gradient((space, state))
            missed = _TAIL_WEIGHT * chebyshev.tail(fixed_space.complete(fixed_state).mean(axis=2), 1).max()
            return Evolved(state._replace(error=jnp.maximum(state.error, missed)), time_derivative)

        return problem.for_each_solution(advance_one)(last.state), factored

    def visit(at: Array, carry: tuple[Evolved, Factored]) -> tuple[Evolved, Factored]:
        """Back to one of the dates, and through its event."""
        interval = jnp.where(dates.takes_time[at], dates.durations[at], 1.0), dates.times[at]
        last, factored = only_if(dates.takes_time[at], partial(advance, *carry, *interval), carry)
        state = lax.switch(dates.kinds[at], actions, last.state, dates.indices[at], space.speed * dates.to_expiry[at])
        return Evolved(state, last.time_derivative), factored

    # Only a loop of fixed length can be differentiated in reverse, so it stops early only where the caller has counted
    # the dates.
    start = Evolved(state, jax.tree.map(jnp.zeros_like, state)), Factored.blank(space.operator)
    if date_count is not None:
        return lax.fori_loop(0, jnp.minimum(date_count + 1, dates.length), visit, start)[0]
    if space_at is None:
        return lax.fori_loop(0, len(dates.times), visit, start)[0]
    # Most pillars may lie beyond the maturity. Without a checkpoint, reverse mode would store a solve for each.
    return lax.fori_loop(0, len(dates.times), jax.checkpoint(visit), start)[0]
