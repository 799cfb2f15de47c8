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
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.elements import Mesh
from jaxpricer.pieces import Payoff, Terms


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
    is_discontinuous_bermudan = terms.exercise is not None and not terms.is_vanilla
    if terms.barrier is not None or terms.is_american or terms.events or is_discontinuous_bermudan or is_local:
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


def _region(case: Case, flat: Case, y: Array, speed: Array, tail_mass: float) -> tuple[Model, placement.Region]:
    """The model by which the grid is laid out, and how far the spot can move from the rows' `y`.

    That model is the one of `flat`, which has no curves. A leverage is replaced in it by its typical value.
    """
    maturity, carry, log_strike = flat.maturity, flat.market.carry, jnp.log(flat.terms.strike)
    if isinstance(case.model, WithLeverage):
        model, reach = domain.local_reach(case.model, y + log_strike, maturity, carry, tail_mass)
        clusters = [placement.finest_detail(case.model, log_strike)]  # of elements, where the leverage is roughest
    else:
        model, clusters = flat.model, []
        reach = domain.reach(case.model, maturity, carry - speed, tail_mass, flat.terms.is_vanilla)
    if case.market.has_curves:
        excursion = _forward_excursion(case)
        reach = reach._replace(down=reach.down + excursion, up=reach.up + excursion)
    has_dividends = flat.market.dividends is not None
    return model, placement.Region(y.min(), y.max(), reach, has_dividends, tuple(clusters))


def _mesh(flat: Case, region: placement.Region, speed: Array, grid: Grid, cover: Cover) -> Mesh:
    """The log-spot axis. If many payoffs share it, it spans their levels but has no edges on them."""
    shortest = flat.maturity if cover.earliest is None else cover.earliest
    if cover.levels is not None:
        flat, region = flat.with_terms(payoff=pieces.fixed(0.0)), region.spread_over(cover.levels)
    return placement.log_spot_axis(flat, region, speed, shortest, _dividends_due(flat), grid)


def _levels_may_meet(terms: Terms) -> bool:
    """Whether the value may be discontinuous at one level while another is so near that they share an element edge.

    Placing such a payoff takes more care. Each of its steps, which pays on one side of a level, has a level of its own.
    """
    steps = terms.steps()
    has_others = terms.is_monitored + any(is_by_date(step.level) for step in steps)
    return not terms.is_vanilla and len(steps) + has_others > 1


def _conditions(terms: Terms, place: Callable[[Payoff], PlacedPayoff]) -> list[Conditions]:
    """The terminal and boundary conditions of each solution.

    There is one solution for each of the contract's states, such as knocked in. A contract that can owe coupons has
    more, for the value of one unit that is owed. That value is zero at expiry and on a barrier, since events pay it.
    """
    absorbing, rebate = placement.absorbing_ends(terms), terms.barrier.rebate if terms.barrier else jnp.zeros(())
    has_upper_barrier = jnp.isfinite(placement.log_barriers(terms)[1])
    of_states = [Conditions(place(payoff), absorbing, rebate, has_upper_barrier) for payoff in terms.final_payoffs()]
    of_owed = Conditions(place(pieces.fixed(0.0)), absorbing, 0 * rebate, has_upper_barrier)
    return of_states + [of_owed] * terms.solutions.of_owed


def _events(flat: Case, place: Callable[[Payoff], PlacedPayoff], conditions: Conditions) -> list[Event]:
    """In the order in which a backward solve meets them on one date.

    Going forwards, that order is exercise, any dividend, the barrier, and then the contract's own events. A barrier
    that is monitored on dates is an event that redeems the contract for its rebate.
    """
    terms, paid, dated = flat.terms, flat.market.dividends, list(flat.terms.events)
    if (barrier := terms.barrier) is not None and barrier.times is not None:
        dated.insert(0, pieces.Redeem(barrier.times, barrier.outside()))
    events: list[Event] = [
        ContractEvent.of(one, place(one.payoff), conditions.absorbing, terms.solutions) for one in reversed(dated)
    ]
    if paid is not None:
        events.append(CashDividend(paid.times, _dividends_due(flat), placement.jump_levels(terms)))
    if terms.exercise is not None and terms.exercise.times is not None:
        events.append(ExerciseDate(terms.exercise.times, conditions))
    return events


def _space_at(case: Case, space: Space, time: Array) -> Space:
    """The same grid, with the rates, the model's parameters and any leverage that are in force at a time."""
    rates, leverage = case.market.at(time), None
    if isinstance(case.model, WithLeverage):
        leverage = case.model.leverage_at(time, space.inner_nodes()[..., 0] + jnp.log(case.terms.strike))
    return space.under(case.model.at(time), rates.rate, rates.dividend_yield, case.terms.is_american, leverage)


def pose(case: Case, x: Array, grid: Grid, tail_mass: float, cover: Cover) -> Problem:
    """The problem for rows that differ only in x = ln(spot / strike). The grid omits a probability of `tail_mass`.

    The grid is laid out for `flat`: the case with its curves averaged, with no leverage, and without the levels that
    are too far away to matter. Only the two axes' ranges and the coefficients at each time come from the case itself.
    """
    flat = case.with_shared_dates().averaged()
    speed = _frame_speed(flat, is_local=isinstance(case.model, WithLeverage))
    model, region = _region(case, flat, lax.stop_gradient(x + speed * flat.maturity), speed, tail_mass)
    flat = flat._replace(model=model, terms=region.limited(flat.terms))
    terms, market = flat.terms, flat.market

    mesh = _mesh(flat, region, speed, grid, cover)
    variance = domain.variance_axis(case, grid.variance_degree, cover.variances)
    space = Space.of(model, mesh, variance, market.rate, market.dividend_yield, speed, terms.is_american)

    place = partial(PlacedPayoff.on, space, levels_may_meet=_levels_may_meet(terms))
    conditions, *others = _conditions(terms, place)
    events, space_at = _events(flat, place, conditions), None
    if pillars := case.pillars():
        events.append(Pillar(jnp.sort(jnp.concatenate(pillars)), flat.maturity))
        space_at = partial(_space_at, case, space)
    return Problem(
        space, conditions, events, flat.maturity, terms.is_american, flat.date_count, space_at, tuple(others)
    )
