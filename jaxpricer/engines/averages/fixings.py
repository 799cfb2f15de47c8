"""The fixings of one contract's average, as times and weights."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, aligned, namespace
from jaxpricer.engines import Case
from jaxpricer.pieces import Average
from jaxpricer.pieces.events import in_order

# A continuous average is cut into equal periods, each with two fixings at these fractions of its length. The share of a
# period's weight that is still to be fixed is then 1, 1/2 and 0, for 1/6, 4/6 and 1/6 of the time. That is Simpson's
# rule, so the share has the same mean and mean square as one that falls linearly.
_POINTS = np.array([1 / 6, 5 / 6])
# With this many periods, the error is of the order of 1e-9 of the strike.
_MANY_PERIODS = 512


def average_of(case: Case) -> Average:
    assert isinstance(case.terms.observable, Average)
    return case.terms.observable


def as_geometric(case: Case) -> Case:
    """The same option on a geometric average, whose past fixings all equal the arithmetic mean of this one's."""
    average = average_of(case)
    xp, (total, weight) = namespace(average), aligned(average.past_sum, average.past_weight)
    past_sum = weight * xp.log(xp.where(weight > 0, total, 1.0) / xp.where(weight > 0, weight, 1.0))
    return case.with_terms(observable=replace(average, past_sum=past_sum, geometric=True))


def outside_the_solve(case: Case) -> tuple[Array, ...]:
    """The inputs in which options on one schedule may differ while they share their work."""
    return case.market.spot, case.terms.strike, case.terms.sign, average_of(case).past_sum


def size_before_notional(case: Case) -> Array:
    """What errors are a fraction of in `Method.read`, whose prices are for a notional equal to the strike."""
    return case.size if case.terms.notional is None else case.terms.strike


class Fixings(NamedTuple):
    """The average is `past` + sum(weights * spots), of the prices or of their logs.

    `times` and `weights` have the shape (fixing,), and `past` may be a vector over the rows. The weights are shares of
    the whole average, so they sum to less than 1 once some fixings are past. A repeated date has no weight.
    """

    times: Array  # in order
    weights: Array
    past: Array

    @classmethod
    def of(cls, case: Case, periods: int = _MANY_PERIODS) -> "Fixings":
        average, maturity = average_of(case), case.maturity
        if average.times is None:
            shares = (np.arange(periods)[:, None] + _POINTS[None]).ravel() / periods
            times = jnp.append(jnp.zeros(1), maturity * shares)
            # The first fixing is today's spot. Its weight is zero, but theta differentiates it.
            weights = jnp.append(average.just_passed, jnp.full(len(shares), maturity / len(shares)))
        else:
            times, _, is_new = in_order(average.times)
            times, weights = case.tied_to_maturity(times), is_new * average.weight
        total = average.past_weight + weights.sum()
        # An average over no time is today's spot.
        weights, total = jnp.where(total > 0, weights, np.arange(len(times)) == 0), jnp.where(total > 0, total, 1.0)
        return cls(times, weights / total, average.past_sum / total)

    def still_to_come(self, time: Array) -> Array:
        """The weight of the fixings that are later than one time."""
        return jnp.where(self.times > time + SAME_TIME / 2, self.weights, 0.0).sum()

    def along_the_forward(self, case: Case) -> Array:
        """The average if the spot were to follow its forward. For an arithmetic one, that is its mean."""
        growth, spot = case.market.log_growth(self.times), case.market.spot
        if average_of(case).geometric:
            return jnp.exp(self.past + self.weights.sum() * jnp.log(spot) + self.weights @ growth)
        return self.past + spot * (self.weights @ jnp.exp(growth))

    def received_and_paid(self, case: Case) -> tuple[Array, Array]:
        """What a call exchanges at maturity, if the spot were to follow its forward.

        It receives the average and pays the strike. With a floating strike it receives the spot, and pays the average
        times `terms.strike`.
        """
        average, strike = self.along_the_forward(case), case.terms.strike
        if case.terms.has_floating_strike:
            return case.market.spot * jnp.exp(case.market.log_growth(case.maturity)), strike * average
        return average, strike


def sums_to_the_end(amounts: Array) -> Array:
    """Of the amounts from each one onwards, and then zero."""
    return jnp.append(jnp.cumsum(amounts[::-1])[::-1], 0.0)


def certain_payoff(case: Case) -> Array:
    """The mean payoff of one row whose exercise is already decided."""
    received, paid = Fixings.of(case).received_and_paid(case)
    gain = case.terms.sign * (received - paid)
    return jnp.where(gain > 0, gain, 0.0)
