"""Discretise a model and a contract: the grid, the terminal and boundary conditions, and the dated events."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer import pieces
from jaxpricer.arrays import SAME_TIME
from jaxpricer.by_date import is_by_date
from jaxpricer.engines import Case, Grid
from jaxpricer.engines.spectral import domain, placement
from jaxpricer.engines.spectral.events import CashDividend, Event, ExerciseDate, Pillar
from jaxpricer.engines.spectral.payoff import Conditions, PlacedPayoff
from jaxpricer.engines.spectral.space import Space, State
from jaxpricer.engines.spectral.states import ContractEvent, stacked
from jaxpricer.models.leverage import WithLeverage


class Problem(NamedTuple):
    """All that `timeline.solve` needs. `space` has the equation with the averages of any term structures."""

    space: Space
    conditions: Conditions
    events: list[Event]  # events on the same date act in this order, going back in time
    maturity: Array
    american: bool
    date_count: Array | None = None  # the number of real dates, when the schedules are mostly padding
    space_at: Callable[[Array], Space] | None = None  # with term structures, the equation at a given time
    # The terminal conditions of any other solutions that a contract with states carries.
    other_conditions: tuple[Conditions, ...] = ()

    def space_in(self, time: Array) -> Space:
        return self.space if self.space_at is None else self.space_at(time)

    def initial(self) -> State:
        """The solution at expiry; or if there are several, all of them on a first axis."""
        solutions = [conditions.initial(self.space) for conditions in (self.conditions, *self.other_conditions)]
        return stacked(solutions) if self.other_conditions else solutions[0]

    def for_each_solution(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Make a function of one solution act on all that the problem has."""
        return jax.vmap(function) if self.other_conditions else function


class Cover(NamedTuple):
    """What the grid must cover besides the rows' own spots and maturity."""

    earliest: Array | None = None  # the shortest time to expiry that will be read
    variances: Array | None = None
    levels: Array | None = None  # the log-levels of all the payoffs that share the grid; they get no element edges


TODAY = Cover()


def _frame_speed(case: Case, is_local: bool) -> Array:
    """The `speed` in the grid's coordinate, y = ln(spot / strike) + speed * time to expiry.

    A grid that moves with the drift keeps the payoff's kink near its element edge. But a barrier, an event's level or
    a leverage is fixed in the spot, and would move across such a grid. The speed is then zero, as it is for an
    American, and for a Bermudan whose payoff may be discontinuous.
    """
    terms, jumps = case.terms, case.model.jumps
    jumps_on_exercise = terms.exercise is not None and not terms.is_vanilla
    if terms.barrier is not None or terms.is_american or terms.events or jumps_on_exercise or is_local:
        return jnp.zeros(())
    return lax.stop_gradient(case.market.carry if jumps is None else case.market.carry + jumps.drift)


def _dividends_due(case: Case) -> Array:
    """Each cash dividend as a multiple of the strike, or 0 if it is not paid within the contract's life."""
    paid = case.market.dividends
    if paid is None:
        return jnp.zeros(1)
    is_due = (paid.times > 0) & (paid.times <= case.maturity + SAME_TIME)
    return jnp.where(is_due, paid.amounts / case.terms.strike, 0.0)


def _forward_excursion(case: Case) -> Array:
    """The largest distance before maturity between the log-forward and its path under a constant carry."""
    times = jnp.minimum(jnp.concatenate(case.pillars()), case.maturity)
    straight = case.market.averaged(case.maturity).carry
    return lax.stop_gradient(jnp.abs((case.market.averaged(times).carry - straight) * times).max())


def pose(case: Case, x: Array, grid: Grid, tail_mass: float, cover: Cover) -> Problem:
    """The problem for rows that differ only in x = ln(spot / strike). The grid omits a probability of `tail_mass`.

    It finds how far the spot can move, lays out the axes over that range, and then places the payoffs and the events.
    Here `curved` is the case as given, and `local` is its model if that has a leverage. `case` becomes a stand-in with
    constant coefficients, no leverage, and none of the levels that are too far away to matter.
    """
    # The grid is laid out for the averages of any term structures; `space_at` restores their dependence on time.
    curved, case = case, case.with_shared_dates().averaged()
    local = curved.model if isinstance(curved.model, WithLeverage) else None
    market, maturity, speed = case.market, case.maturity, _frame_speed(case, local is not None)
    y, log_strike = lax.stop_gradient(x + speed * maturity), jnp.log(case.terms.strike)
    if local is None:
        reach = domain.reach(curved.model, maturity, market.carry - speed, tail_mass, case.terms.is_vanilla)
    else:
        plain, reach = domain.local_reach(local, y + log_strike, maturity, market.carry, tail_mass)
        case = case._replace(model=plain)
    if curved.market.has_curves:
        excursion = _forward_excursion(curved)
        reach = reach._replace(down=reach.down + excursion, up=reach.up + excursion)
    detail = () if local is None else (placement.finest_detail(local, log_strike),)
    region = placement.Region(y.min(), y.max(), reach, market.dividends is not None, detail)
    case = case._replace(terms=region.limited(case.terms))

    # A grid that many payoffs share has no edges on their levels.
    terms, dividends = case.terms, _dividends_due(case)
    shortest = maturity if cover.earliest is None else cover.earliest
    if cover.levels is None:
        mesh = placement.log_spot_axis(case, region, speed, shortest, dividends, grid)
    else:
        unpaid = case.with_terms(payoff=pieces.fixed(0.0))
        mesh = placement.log_spot_axis(unpaid, region.spread_over(cover.levels), speed, shortest, dividends, grid)
    variance = domain.variance_axis(curved, grid.variance_degree, cover.variances)
    space = Space.of(case.model, mesh, variance, market.rate, market.dividend_yield, speed, terms.is_american)

    # Two nearby levels may share an element edge. That has no first-order effect at a kink, but it has at a jump.
    levels_by_date = any(is_by_date(step.level) for step in terms.steps())
    levels_may_meet = not terms.is_vanilla and len(terms.steps()) + terms.is_monitored + levels_by_date > 1
    place = partial(PlacedPayoff.on, space, levels_may_meet=levels_may_meet)
    barrier, absorbing = terms.barrier, placement.absorbing_ends(terms)
    capped = jnp.isfinite(placement.log_barriers(terms)[1])
    rebate = jnp.zeros(()) if barrier is None else barrier.rebate
    conditions, *other_conditions = (
        Conditions(place(payoff), absorbing, rebate, capped) for payoff in terms.final_payoffs()
    )
    # The value of a unit that is owed (see `states`) is zero at expiry and on a barrier, since only a `Settle` pays it.
    other_conditions += [Conditions(place(pieces.fixed(0.0)), absorbing, 0 * rebate, capped)] * terms.solutions.of_owed

    # A barrier that is monitored on dates redeems the contract for its rebate, before that date's other events.
    # The solve runs backwards, so the list reverses a date's order: exercise, dividend, barrier, contract's events.
    dated = list(terms.events)
    if barrier is not None and barrier.times is not None:
        dated.insert(0, pieces.Redeem(barrier.times, barrier.outside()))
    events: list[Event] = [ContractEvent.of(one, place(one.payoff), absorbing, terms.solutions) for one in dated[::-1]]
    if market.dividends is not None:
        events.append(CashDividend(market.dividends.times, dividends, placement.jump_levels(terms)))
    if terms.exercise is not None and terms.exercise.times is not None:
        events.append(ExerciseDate(terms.exercise.times, conditions))
    problem = Problem(
        space, conditions, events, maturity, terms.is_american, case.date_count, None, tuple(other_conditions)
    )
    if not curved.pillars():
        return problem

    def space_at(time: Array) -> Space:
        rates = curved.market.at(time)
        leverage = None if local is None else local.leverage_at(time, space.inner_nodes()[..., 0] + log_strike)
        return space.under(curved.model.at(time), rates.rate, rates.dividend_yield, terms.is_american, leverage)

    pillars = Pillar(jnp.sort(jnp.concatenate(curved.pillars())), maturity)
    return problem._replace(events=[*events, pillars], space_at=space_at)
