"""Walk a problem back from expiry to today, through its events in order."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import Evolved, Space, State
from jaxpricer.engines.spectral.stepping import Stepping
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.kronecker import Factored
from jaxpricer.numerics.loops import only_if

# The share of the highest coefficients on a date that counts towards the error. Most of what they stand for is smoothed
# away without reaching the price; set by hand, and checked by `make sweep`.
_OF_MISSED_TAIL = 0.05


def solve(problem: Problem, grid: Grid, solver: str) -> Evolved:
    """The solution today."""
    space, ending, events, maturity, american, date_count, space_at = problem

    def mover_on(space: Space) -> Stepping | Laplace:
        return Stepping(space, grid, ending, maturity if events else None) if american else Laplace(space, grid, solver)

    state = ending.initial(space)
    if not events:
        mover = mover_on(space)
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

    def advance(last: Evolved, factored: Factored, duration: Array, start: Array) -> tuple[Evolved, Factored]:
        if space_at is None:
            mover = mover_on(space)
            factored = only_if(~mover.suits(factored, duration), partial(mover.factor, duration), factored)
        else:
            mover = mover_on(space_at(start + duration / 2))
            factored = mover.factor(duration)
        state, rate = mover.advance(last.state, factored, duration)
        # What the grid misses between two dates has been smoothed away by today, so it is noted here.
        still_space, still_state = lax.stop_gradient((space, state))
        missed = _OF_MISSED_TAIL * chebyshev.tail(still_space.complete(still_state).mean(axis=2), 1).max()
        return Evolved(state._replace(doubt=jnp.maximum(state.doubt, missed)), rate), factored

    def visit(place: Array, carry: tuple[Evolved, Factored]) -> tuple[Evolved, Factored]:
        date, moves = order[place], durations[place] > 1e-12
        interval = jnp.where(moves, durations[place], 1.0), maturity - to_expiry[date]
        last, factored = only_if(moves, partial(advance, *carry, *interval), carry)
        state: State = lax.switch(kinds[date], actions, last.state, indices[date], space.speed * to_expiry[date])
        return Evolved(state, last.rate), factored

    # Dates that do not act sort last, and the first of them brings the solution to today. Only a loop of fixed length
    # can be differentiated in reverse, so it stops early only where the caller has counted the dates.
    start = Evolved(state, jax.tree.map(jnp.zeros_like, state)), Factored.blank(space.operator)
    if date_count is not None:
        return lax.fori_loop(0, jnp.minimum(date_count, acts.sum()) + 1, visit, start)[0]
    if space_at is None:
        return lax.fori_loop(0, len(times), visit, start)[0]
    # Most of a curve's pillars may lie beyond the maturity, and a reverse pass would keep a solve's memory for each.
    return lax.fori_loop(0, len(times), jax.checkpoint(visit), start)[0]
