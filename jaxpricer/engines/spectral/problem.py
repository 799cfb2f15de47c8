"""Join a model and a contract's pieces into a grid, a starting state and a list of events."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.boundary import Put, qd_plus
from jaxpricer.engines.method import Family, as_put, with_shared_dates
from jaxpricer.engines.spectral import domain
from jaxpricer.engines.spectral.features import Dividends, Event, ExerciseDates, Monitoring, Payoff
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.engines.spectral.space import Space
from jaxpricer.fields import SAME_TIME, Fields
from jaxpricer.models import Model
from jaxpricer.numerics import elements

_NO_BARRIERS = np.array([-np.inf, np.inf])


class Problem(NamedTuple):
    space: Space
    payoff: Payoff
    events: list[Event]  # in the order they act on one date, going back in time
    maturity: Array
    american: bool
    date_count: Array | None = None  # where the lists of dates are mostly padding, how many are not


class Cover(NamedTuple):
    """What the grid must serve besides today's prices."""

    earliest: Array | None = None  # the shortest time to expiry that will be read
    variances: Array | None = None


TODAY = Cover()


def _log_barriers(fields: Fields) -> Array:
    """ln(barrier / strike) for the lower and the upper barrier; infinite where there is none."""
    levels = jnp.stack([fields.get("barrier_lower", 0.0), fields.get("barrier_upper", jnp.inf)])
    present = (levels > 0) & jnp.isfinite(levels)
    return jnp.where(present, jnp.log(jnp.where(present, levels, 1.0) / fields["strike"]), _NO_BARRIERS)


def _frame_speed(family: Family, model: Model, carry: Array) -> Array:
    """The grid moves with the drift, unless a barrier or an obstacle holds it still."""
    if family.terms.knock or family.terms.style == "american":
        return jnp.zeros(())
    return lax.stop_gradient(carry if model.jumps is None else carry + model.jumps.drift)


def _exercise_edge(fields: Fields, deviation: Array) -> Array:
    """Roughly where today's exercise boundary lies, by Black-Scholes at the model's average variance."""
    put = lax.stop_gradient(as_put(fields | {"spot": fields["strike"]}))
    rate, dividend_yield = jnp.maximum(put["rate"], 1e-4), put["dividend_yield"]
    guess = Put(
        *(value.reshape(1) for value in (rate, dividend_yield, deviation / jnp.sqrt(put["maturity"]), put["maturity"]))
    )
    return fields["sign"] * (qd_plus(1, guess)[0, 0] - guess.log_limit[0])


def pose(family: Family, fields: Fields, x: Array, grid: Grid, tolerance: float, cover: Cover) -> Problem:
    """The problem for one group of rows, which differ only in x = ln(spot / strike)."""
    fields = with_shared_dates(fields)
    model, maturity, strike = family.model.from_fields(fields), fields["maturity"], fields["strike"]
    carry, american = fields["rate"] - fields["dividend_yield"], family.terms.style == "american"
    speed = _frame_speed(family, model, carry)
    reach = domain.reach(model, maturity, carry - speed, tolerance)
    y = lax.stop_gradient(x + speed * maturity)

    barriers = _log_barriers(fields)
    within = jnp.stack([barriers[0] > y.min() - 1.5 * reach.down, barriers[1] < y.max() + 1.5 * reach.up])
    amounts = jnp.zeros(1)
    if "dividend_times" in fields:
        due = (fields["dividend_times"] > 0) & (fields["dividend_times"] <= maturity + SAME_TIME)
        amounts = jnp.where(due, fields["dividend_amounts"] / strike, 0.0)
        within |= jnp.isfinite(barriers) & jnp.array([True, False])
    walled = within & ("monitoring_times" not in fields)
    kink = jnp.clip(0.0, *jnp.where(walled, barriers, _NO_BARRIERS))
    centres = lax.stop_gradient(jnp.append(jnp.where(within, barriers, kink), kink))

    lowest, highest = centres.min(), centres.max()
    if american or family.terms.style == "bermudan" or "dividend_times" in fields:
        # Far from every break the solution need not be a line. The grid follows far spots in coarse steps.
        lowest = jnp.minimum(lowest, jnp.ceil(2 * y.min() / reach.down) * reach.down / 2 + reach.up - reach.down)
        lowest = jnp.minimum(lowest, centres.min())
        highest = jnp.maximum(highest, jnp.floor(2 * y.max() / reach.up) * reach.up / 2 + reach.down - reach.up)
    paid = lax.stop_gradient(amounts.sum() * jnp.exp((jnp.abs(carry) + jnp.abs(speed - carry)) * maturity))
    low, high = lowest - reach.up, jnp.logaddexp(highest, jnp.log(paid)) + reach.down
    low += jnp.log(jnp.maximum(1 - paid * jnp.exp(-low), 1e-2))
    low, high = jnp.where(walled, barriers, jnp.stack([low, high]))

    shortest = maturity if cover.earliest is None else cover.earliest
    deviation = lax.stop_gradient(jnp.sqrt(model.total_variance(shortest)) + 1e-7)
    travel = lax.stop_gradient(jnp.abs(carry - speed + (0.0 if model.jumps is None else model.jumps.drift)) * maturity)
    strike_width = 0.4 * jnp.maximum(deviation, jnp.maximum(travel, jnp.log1p(paid)) / 2)
    # Against a drift, a barrier's influence dies within variance / drift.
    barrier_width = deviation / (1 + travel / deviation) * (0.07 if model.stochastic_variance else 0.5)
    if "monitoring_times" in fields:
        dates = jnp.sort(jnp.append(fields["monitoring_times"], 0.0))
        shortest_gap = jnp.where(jnp.diff(dates) > SAME_TIME, jnp.diff(dates), maturity).min()
        barrier_width = lax.stop_gradient(0.5 * deviation * jnp.sqrt(shortest_gap / maturity))
    widths = jnp.append(jnp.where(within, barrier_width, 1e6), strike_width)
    if american:
        edge = _exercise_edge(fields, deviation)
        centres, widths = jnp.append(centres, jnp.clip(edge, low, high)), jnp.append(widths, 0.2 * deviation)
    # Where the strike is on a barrier, the edge is the barrier's, and moves with it.
    covered = (within & (jnp.abs(barriers - kink) < 1e-5 * deviation)).any()
    breaks = jnp.append(jnp.where(within, barriers, jnp.inf), jnp.where(covered, jnp.inf, kink))
    mesh = elements.graded(low, high, breaks, centres, widths, grid.elements, grid.degree)
    # A finer axis can afford to reach further into the tail.
    deviations = (2.6 if american else 1.9) + grid.variance_degree / 16
    stretch = 0.03 if family.terms.knock or american else 0.05
    variance = domain.variance_axis(model, maturity, grid.variance_degree, deviations, stretch, cover.variances)

    rebate = fields.get("rebate", 0.0) / strike
    payoff = Payoff(fields["sign"], fields.get("cash", 0.0) / strike, walled, rebate, within[1])
    events: list[Event] = []
    if "monitoring_times" in fields:
        events.append(Monitoring(fields["monitoring_times"], jnp.where(within, barriers, _NO_BARRIERS), rebate))
    if "dividend_times" in fields:
        events.append(Dividends(fields["dividend_times"], amounts))
    if "exercise_times" in fields:
        events.append(ExerciseDates(fields["exercise_times"], payoff))
    space = Space.of(model, mesh, variance, fields["rate"], fields["dividend_yield"], speed, american)
    return Problem(space, payoff, events, maturity, american, fields.get("date_count"))
