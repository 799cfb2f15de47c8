"""The last step of a price that was read from a grid: the dates that fall today."""

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import Redeem, Terms


def _on_the_day(terms: Terms, held: Array, spot: Array) -> Array:
    """Apply the events that fall today. They act on the spot itself, which may be exactly on a level."""

    def if_today(times: Array, value: Array) -> Array:
        return jnp.where((times < SAME_TIME).any(), value, held)

    for event in reversed(terms.events):
        held = if_today(event.times, event.before(held, spot))
    barrier = terms.barrier
    if barrier is not None and barrier.times is not None:
        held = if_today(barrier.times, Redeem(barrier.times, barrier.outside()).before(held, spot))
    elif barrier is not None:
        held = jnp.where(barrier.outside().has_a_step_at(spot), barrier.rebate, held) if terms.events else held
    if terms.exercise is not None and terms.exercise.times is not None:
        gain = terms.payoff.at(spot)
        held = if_today(terms.exercise.times, jnp.where(gain > held, gain, held))
    return held


def with_todays_dates(case: Case, held: Array, spot: Array, maturity: Array | None = None) -> Array:
    """The price for a unit strike, from the value of holding on. Rounding does not take it below what is certain."""
    terms, maturity = case.terms, case.maturity if maturity is None else maturity
    least = jnp.minimum(terms.payoff.parts()[1], 0.0) * jnp.exp(-case.market.averaged(maturity).rate * maturity)
    floor = jnp.where(terms.is_never_negative(), least, -jnp.inf)
    return hold_within(_on_the_day(terms, held, spot) if terms.dates() else held, floor)
