"""The last step of a price that was read from a grid: the dates that fall today.

A grid would smear an event's jump over an element, and today's spot may be exactly on its level. So a solve leaves
today's dates out. It gives the value of holding the contract after them, and they are applied here to the spot itself.
Throughout, `held` is that value and `spot` is today's spot, both divided by the strike, as the contract's levels are.
"""

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import Terms
from jaxpricer.pieces.events import ENDED


def _after_todays_events(terms: Terms, held: Array, spot: Array) -> Array:
    """What today's events pay, plus the value of holding on in the state that they lead to.

    A solve may carry several solutions: the value in each state, such as knocked in, and then the value of each unit of
    coupon that is owed. `held` then has them on a first axis, and holding on is worth the first kind plus the amount
    owed times the second. A contract that has ended is in none of the states, and is worth only what it pays today.
    """
    status, solutions = terms.status, terms.solutions
    for event in terms.events:
        is_today = event.times.min() < SAME_TIME
        status = event.on(event.times.argmin()).after(status, spot, is_today, solutions.states)
    price = status.paid
    for name in solutions.states:
        value, owed = solutions.value_in(name), solutions.owed_in(name)
        onward = held[value] if solutions.are_several else held
        price += jnp.where(status.state == value, onward if owed is None else onward + status.owed * held[owed], 0.0)
    return price


def _on_the_day(terms: Terms, held: Array, spot: Array) -> Array:
    """The value before today's dates, from the value after them.

    Exercise acts first, then the barrier, which is a knock-out here, and then the events. We apply them in reverse.
    """

    def if_today(times: Array, value: Array) -> Array:
        return jnp.where((times < SAME_TIME).any(), value, held)

    if terms.events:
        held = _after_todays_events(terms, held, spot)
    barrier = terms.barrier
    if barrier is not None:
        is_touched = barrier.outside().has_a_step_at(spot)
        if barrier.times is not None:
            held = if_today(barrier.times, jnp.where(is_touched, barrier.rebate, held))
        elif terms.events:  # the grid gives the rebate beyond a continuous barrier, but events may have changed that
            held = jnp.where(is_touched, barrier.rebate, held)
    if terms.exercise is not None and terms.exercise.times is not None:
        gain = terms.payoff.at(spot)
        held = if_today(terms.exercise.times, jnp.where(gain > held, gain, held))
    return jnp.where(terms.state == ENDED, 0.0, held) if terms.events else held


def with_todays_dates(case: Case, held: Array, spot: Array, maturity: Array | None = None) -> Array:
    """The price for a unit strike, from the value of holding on.

    If only the payoff's plain cash can be negative, rounding cannot take the price below the present value of that.
    """
    terms, maturity = case.terms, case.maturity if maturity is None else maturity
    least = jnp.minimum(terms.payoff.parts()[1], 0.0) * jnp.exp(-case.market.averaged(maturity).rate * maturity)
    floor = jnp.where(terms.is_never_negative(), least, -jnp.inf)
    return hold_within(_on_the_day(terms, held, spot) if terms.dates() else held, floor)
