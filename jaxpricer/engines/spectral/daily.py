"""Solve backwards through hundreds of dates, such as those of a knock-in that is monitored daily.

Inverting a Laplace transform would take some twenty solves between each two dates. Here a step of `rational` takes
about five. Every date is still visited, so nothing is approximated but the integration in time, which the coarser solve
that checks this one does with fewer stages.

A step of length h replaces exp(hA) by a polynomial in (I - shift * A)^-1, and each linear solve in it is a stage. The
shift is a fixed fraction of h, but one factorisation also serves somewhat shorter steps. So an outer loop factors the
matrix, and an inner loop steps until a pillar changes A or the steps' length no longer suits the shift. Arrays by date
are in the order of `Dates`, which runs from expiry back to today.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.dates import Dates
from jaxpricer.engines.spectral.events import Pillar
from jaxpricer.engines.spectral.problem import Problem
from jaxpricer.engines.spectral.space import Evolved, Space, State
from jaxpricer.numerics import rational
from jaxpricer.numerics.kronecker import Factored
from jaxpricer.numerics.loops import only_if, repeat_while

# A step is at most the time from its start to today, divided by this. Its error lies in sharp features of the solution,
# which then have time to diffuse away.
_STEPS_TO_TODAY = 8
# An interval is split into steps of the usual length between dates, but into no more than this many.
_MOST_STEPS = 32
# A loop that can be differentiated in reverse needs a bound, so it factors the matrix again after this many steps.
_STEPS_IN_A_ROW = 256
# Fixed-point iterations for the jump integral in `Factored.solve`. A step is short, so each gains two digits.
_JUMP_SWEEPS = 6

Carry = TypeVar("Carry")


class _Progress(NamedTuple):
    position: Array  # the index of the date that the steps are heading for
    taken: Array  # the steps so far towards that date
    state: State


def _step_counts(dates: Dates) -> Array:
    """The number of steps in the interval that leads back to each date."""
    durations, times = lax.stop_gradient((dates.durations, dates.times))
    usual = jnp.sort(jnp.where(dates.takes_time, durations, jnp.inf))[dates.takes_time.sum() // 2]
    wanted = durations / jnp.minimum(usual, (times + durations) / _STEPS_TO_TODAY)
    return jnp.where(dates.takes_time, jnp.clip(jnp.ceil(wanted - 1e-3), 1, _MOST_STEPS), 0).astype(int)


def _implicit_euler(space: Space, factored: Factored, state: State) -> State:
    """Apply (I - shift * A)^-1 to a solution and its asymptotes. A step of `rational` is a polynomial in this."""
    shrunk = 1 / (1 + factored.shift * space.decay)
    asymptotes = state.asymptotes * shrunk[None]
    right = state.inner + factored.shift * space.forcing(asymptotes, state.end_excess)
    return state._replace(inner=factored.solve(space.operator, right, sweeps=_JUMP_SWEEPS), asymptotes=asymptotes)


def _time_derivative(space: Space, state: State) -> State:
    """The derivative in the time to expiry, from the equation du/dt = A u + forcing."""
    inner = space.operator.apply(state.inner) + space.forcing(state.asymptotes, state.end_excess)
    return State(inner, -space.decay[None] * state.asymptotes, 0 * state.end_excess, 0 * state.error)


def solve(problem: Problem, grid: Grid) -> Evolved:
    """The solution today. `grid.basis` limits the linear solves in a step, as it does in a Laplace inversion."""
    scheme, dates = rational.Scheme.of_at_most(grid.basis), Dates.of(problem.events, problem.maturity)
    counts = _step_counts(dates)
    lengths = dates.durations / jnp.maximum(counts, 1)
    # A changes only at pillars, so the count of pillars passed since expiry identifies the A that leads to each date.
    is_pillar = jnp.array([isinstance(event, Pillar) for event in problem.events] + [False])[dates.kinds]
    equations = jnp.cumsum(is_pillar) - is_pillar
    # The last action does nothing. It is for a step that ends between dates, or on a date with no event.
    actions = [partial(event.apply_to_all, problem.space) for event in problem.events] + [lambda state, *_: state]

    # Only plain calls have a count of their dates. Under a trace, loops must allow reverse-mode differentiation.
    is_plain_call = problem.date_count is not None
    # With one axis a solve is so quick that a loop over the stages would cost a fifth of the time.
    unroll = problem.space.variance is None and is_plain_call

    def repeat(unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry, most: int) -> Carry:
        if is_plain_call:
            return lax.while_loop(unfinished, step, start)
        return repeat_while(unfinished, lambda last: only_if(unfinished(last), partial(step, last), last), start, most)

    def with_one_factorisation(start: _Progress) -> _Progress:
        """Go on for as long as the equation and the length of the steps allow."""
        first = jnp.argmax(dates.takes_time & (jnp.arange(len(counts)) >= start.position))
        space = problem.space_in(dates.times[first] + dates.durations[first] / 2)
        factored = Factored.of(
            space.operator, scheme.shift_for(jnp.where(dates.takes_time[first], lengths[first], 1.0))
        )
        shares_the_matrix = ~dates.takes_time | (
            (equations == equations[first]) & scheme.suits(factored.shift, lengths)
        )
        solve = problem.for_each_solution(partial(_implicit_euler, space, factored))

        def step(last: _Progress) -> _Progress:
            """One step in time, and then the event of the date that it may arrive on."""
            at, count = last.position, counts[last.position]
            coefficients = scheme.coefficients(factored.shift, lengths[at])
            state = only_if(count > 0, partial(rational.step, solve, coefficients, last.state, unroll), last.state)
            arrives = last.taken + 1 >= count
            kind = jnp.where(arrives, dates.kinds[at], len(problem.events))
            state = lax.switch(kind, actions, state, dates.indices[at], space.speed * dates.to_expiry[at])
            return _Progress(at + arrives, jnp.where(arrives, 0, last.taken + 1), state)

        def goes_on(last: _Progress) -> Array:
            return is_unfinished(last) & shares_the_matrix[last.position]

        return repeat(goes_on, step, start, _STEPS_IN_A_ROW)

    def is_unfinished(last: _Progress) -> Array:
        return last.position < dates.length

    start = _Progress(jnp.zeros((), int), jnp.zeros((), int), problem.initial())
    state = repeat(is_unfinished, with_one_factorisation, start, len(counts)).state
    today = problem.space_in(dates.durations[dates.length - 1] / 2)
    return Evolved(state, problem.for_each_solution(partial(_time_derivative, today))(state))
