"""Assemble a model and a contract's pieces into a grid, a starting state and a list of events."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer import pieces
from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.case import Case
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral import domain, placement
from jaxpricer.engines.spectral.events import Drop, Event, ExerciseDate, Payment, Pillar, Redemption
from jaxpricer.engines.spectral.payoff import Ending, Placed
from jaxpricer.engines.spectral.space import Space
from jaxpricer.models.local import Leveraged

_ON_THE_GRID = {pieces.Pay: Payment, pieces.Redeem: Redemption}


class Problem(NamedTuple):
    space: Space
    ending: Ending
    events: list[Event]  # in the order they act on one date, going back in time
    maturity: Array
    american: bool
    date_count: Array | None = None  # where the lists of dates are mostly padding, how many are not
    space_at: Callable[[Array], Space] | None = None  # on curves, the equation at each time


class Cover(NamedTuple):
    """What the grid must serve besides today's prices."""

    earliest: Array | None = None  # the shortest time to expiry that will be read
    variances: Array | None = None
    levels: Array | None = None  # the logs of those of all the payoffs that share it, which then have no edges


TODAY = Cover()


def _frame_speed(case: Case, is_local: bool) -> Array:
    """The grid moves with the drift, unless it must stay with a level that acts before expiry, or with a leverage."""
    terms, jumps = case.terms, case.model.jumps
    jumps_on_exercise = terms.exercise is not None and not terms.is_vanilla
    if terms.barrier is not None or terms.is_american or terms.events or jumps_on_exercise or is_local:
        return jnp.zeros(())
    return lax.stop_gradient(case.market.carry if jumps is None else case.market.carry + jumps.drift)


def _dividends_due(case: Case) -> Array:
    """Each amount, as a multiple of the strike; 0 for one that is not paid within the contract's life."""
    paid = case.market.dividends
    if paid is None:
        return jnp.zeros(1)
    return jnp.where(
        (paid.times > 0) & (paid.times <= case.maturity + SAME_TIME), paid.amounts / case.terms.strike, 0.0
    )


def _wandering(case: Case) -> Array:
    """How far the log of the forward strays from a straight line before maturity."""
    times = jnp.minimum(jnp.concatenate(case.pillars()), case.maturity)
    straight = case.market.averaged(case.maturity).carry
    return lax.stop_gradient(jnp.abs((case.market.averaged(times).carry - straight) * times).max())


def pose(case: Case, x: Array, grid: Grid, tail_mass: float, cover: Cover) -> Problem:
    """The problem for one group of rows, which differ only in x = ln(spot / strike).

    The domain leaves out a chance of `tail_mass`.
    """
    # The grid is laid out for the constants that stand for any curves.
    curved, case = case, case.with_shared_dates().averaged()
    local = curved.model if isinstance(curved.model, Leveraged) else None
    market, maturity, speed = case.market, case.maturity, _frame_speed(case, local is not None)
    y, log_strike = lax.stop_gradient(x + speed * maturity), jnp.log(case.terms.strike)
    if local is None:
        reach = domain.reach(curved.model, maturity, market.carry - speed, tail_mass, case.terms.is_vanilla)
    else:
        plain, reach = domain.local_reach(local, y + log_strike, maturity, market.carry, tail_mass)
        case = case._replace(model=plain)
    if curved.market.has_curves:
        wandering = _wandering(curved)
        reach = reach._replace(down=reach.down + wandering, up=reach.up + wandering)
    detail = () if local is None else (placement.finest_detail(local, log_strike),)
    view = placement.View(y.min(), y.max(), reach, market.dividends is not None, detail)
    case = case._replace(terms=view.limited(case.terms))

    terms, dividends = case.terms, _dividends_due(case)
    shortest = maturity if cover.earliest is None else cover.earliest
    if cover.levels is None:
        mesh = placement.log_spot_axis(case, view, speed, shortest, dividends, grid)
    else:
        unpaid = case.with_terms(payoff=pieces.fixed(0.0))
        mesh = placement.log_spot_axis(unpaid, view.spread_over(cover.levels), speed, shortest, dividends, grid)
    variance = domain.variance_axis(curved, grid.variance_degree, cover.variances)
    space = Space.of(case.model, mesh, variance, market.rate, market.dividend_yield, speed, terms.is_american)

    # A kink has no first-order effect on an edge that it shares, but a jump has.
    levels_may_meet = not terms.is_vanilla and len(terms.steps()) + terms.is_monitored > 1
    barrier, walled = terms.barrier, placement.walls(terms)
    capped = jnp.isfinite(placement.log_barriers(terms)[1])
    rebate = jnp.zeros(()) if barrier is None else barrier.rebate
    ending = Ending(Placed.on(space, terms.payoff, levels_may_meet), walled, rebate, capped)

    events: list[Event] = [
        _ON_THE_GRID[type(event)](jnp.sort(event.times), Placed.on(space, event.payoff, levels_may_meet), walled)
        for event in reversed(terms.events)
    ]
    if barrier is not None and barrier.times is not None:
        events.append(Redemption(barrier.times, Placed.on(space, barrier.outside(), levels_may_meet), walled))
    if market.dividends is not None:
        events.append(Drop(market.dividends.times, dividends, placement.jump_levels(terms)))
    if terms.exercise is not None and terms.exercise.times is not None:
        events.append(ExerciseDate(terms.exercise.times, ending))
    if not curved.pillars():
        return Problem(space, ending, events, maturity, terms.is_american, case.date_count)

    def space_at(time: Array) -> Space:
        rates = curved.market.at(time)
        leverage = None if local is None else local.leverage_at(time, space.inner_nodes()[..., 0] + log_strike)
        return space.under(curved.model.at(time), rates.rate, rates.dividend_yield, terms.is_american, leverage)

    events.append(Pillar(jnp.sort(jnp.concatenate(curved.pillars())), maturity))
    return Problem(space, ending, events, maturity, terms.is_american, case.date_count, space_at)
