"""Each option's dividend and exercise dates, and its total variance and exercise value at any time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, Numeric, namespace
from jaxpricer.curves import Curve
from jaxpricer.engines import Case
from jaxpricer.engines.analytic.perpetual import exercise_rates
from jaxpricer.market import Dividends
from jaxpricer.numerics.fusion import stored

# A vol of zero at a pillar is raised to this, so that total variance can be inverted for time.
_LEAST_VOL = 1e-12


class Claims(NamedTuple):
    """The present values of the stock at a level of 1 and of the strike, both delivered at the same time."""

    stock: Array
    strike: Array


class Date(NamedTuple):
    """A dividend or exercise date. For an option with no such date the time is 0 and `exists` is false."""

    time: Array
    drop: Array  # the dividend, as a fraction of the forward
    may_exercise: Array
    exists: Array


def exercises_between_dates(case: Case) -> Numeric:
    """False where exercise can be optimal only just before a dividend, as for a call with no yield.

    This works on NumPy arrays and on tracers.
    """
    xp = namespace(case)
    if not case.terms.is_american:
        return xp.zeros(case.maturity.shape, bool)
    if not case.market.has_curves:
        return _exercise_can_pay(case)
    # Forward rates are piecewise constant, so it is enough to check just before each pillar and the maturity.
    times = xp.minimum(xp.concatenate(_broadcast_rows(case.market.pillars()), axis=-1), case.maturity[:, None])
    by_row = jax.tree.map(lambda leaf: leaf[:, None], case)
    at_pillars = _exercise_can_pay(by_row._replace(market=by_row.market.at(times))).any(axis=-1)
    return at_pillars | _exercise_can_pay(case._replace(market=case.market.at(case.maturity)))


def _broadcast_rows(lists: list[Numeric]) -> list[Numeric]:
    """Give the same number of rows to lists that each have one row or many."""
    rows = max(map(len, lists))
    return [namespace(times).broadcast_to(times, (rows, times.shape[-1])) for times in lists]


def _exercise_can_pay(case: Case) -> Numeric:
    """A put pays to exercise deep in the money if the rate is positive, or near it if the yield is below the rate.

    For a call the two change places.
    """
    earned, forgone = exercise_rates(case)
    return (earned > 0) | (forgone < earned)


class Schedule:
    """The dates of a batch of options, with the dates on the first axis.

    A level is the stock's price divided by the forward that it would have with no cash dividends, so today's is 1.
    """

    def __init__(self, case: Case) -> None:
        """The dividends and then the exercise dates form one list, in which a date that does not apply has a time of 0.

        Each has a drop, which is zero for an exercise date, and says whether the holder may exercise just before it.
        """
        self.case, self.sign, self.maturity = case, case.terms.sign, case.maturity
        self.exercises_between_dates = exercises_between_dates(case)
        empty = jnp.zeros((len(self.maturity), 0))
        paid, exercise = case.market.dividends or Dividends(empty, empty), case.terms.exercise
        exercise_times = empty if exercise is None or exercise.times is None else exercise.times
        times = jnp.concatenate([paid.times, exercise_times], axis=1).T
        latest = self.maturity[None] + SAME_TIME
        is_paid = (paid.amounts.T > 0) & (paid.times.T > 0) & (latest >= paid.times.T)
        is_exercise_date = (exercise_times.T >= SAME_TIME) & (self.maturity[None] - SAME_TIME > exercise_times.T)
        # A date at the maturity is tied to it, so that the derivative in the maturity moves both.
        times = jnp.where(times < self.maturity[None] - SAME_TIME, times, self.maturity[None])
        self._times = jnp.where(jnp.concatenate([is_paid, is_exercise_date]), times, 0.0)
        claims = jax.vmap(self.claims)(self._times[: len(is_paid)])
        drops = paid.amounts.T / case.terms.strike[None] * claims.strike / claims.stock
        self._drops = jnp.concatenate([jnp.where(is_paid, drops, 0.0), 0 * exercise_times.T])
        self._variances = jax.vmap(self.variance)(self._times)
        # Only a call is exercised just before a dividend: a put gains by waiting for the drop.
        before_dividend = is_paid & (self.sign[None] > 0) & case.terms.is_american
        self._may_exercise = jnp.concatenate([before_dividend, is_exercise_date])
        # The pillars of the rate curves matter only to options that may be exercised between dates.
        pillars = [self.exercises_between_dates[:, None] * times for times in case.market.pillars()]
        pillars += [curve.times for curve in case.model.curves.values()]
        self._pillars = jnp.concatenate([empty, *pillars], axis=1).T
        self.may_exercise_today = (exercise_times < SAME_TIME).any(axis=1) | self.exercises_between_dates
        self.most_dates, self.most_pillars = len(self._times), len(self._pillars)

    def pillar_before(self, time: Array) -> Array:
        """The latest curve pillar before this time, or 0 if there is none."""
        return jnp.where(self._pillars < time[None] - SAME_TIME, self._pillars, 0.0).max(axis=0, initial=0.0)

    def date_before(self, time: Array) -> Date:
        """The latest date before this time. Dates that differ only by rounding are merged."""
        earlier = (self._times > 0) & (self._times < time[None] - SAME_TIME)
        latest = jnp.where(earlier, self._times, 0.0).max(axis=0, initial=0.0)
        same = earlier & (self._times >= latest[None] - SAME_TIME)
        drop = jnp.where(same, self._drops, 0.0).sum(axis=0)
        may_exercise = (same & self._may_exercise).any(axis=0)
        if self.case.terms.exercise is not None and not self.case.terms.is_american:
            may_exercise |= self._is_listed_expiry(latest)
        return Date(latest, drop, may_exercise, earlier.any(axis=0))

    def _is_listed_expiry(self, time: Array) -> Array:
        """A Bermudan that lists its expiry may be exercised before a dividend on that day."""
        listed = self.case.terms.dates()[0] >= self.maturity[:, None] - SAME_TIME
        return listed.any(axis=1) & (time >= self.maturity)

    def paid_out_by(self, time: Array, slope: Array) -> Array:
        """The fraction of the stock that is paid as dividends by this time, along one path. It places a lattice's ends.

        On that path the log of the level is `slope` times the total variance. Each dividend is a fixed amount, so the
        fraction that it takes is its `drop` divided by the level on its date.
        """
        drops, variances = lax.stop_gradient((self._drops, self._variances))
        paid = (self._times <= time[None]) & (drops > 0)
        return jnp.where(paid, drops * jnp.exp(-slope[None] * variances), 0.0).sum(axis=0)

    def claims(self, time: Array) -> Claims:
        market = self.case.market.averaged(time)
        stock = market.spot / self.case.terms.strike * jnp.exp(-market.dividend_yield * time)
        return Claims(stock, jnp.exp(-market.rate * time))

    def gain(self, time: Array, levels: Array) -> Array:
        """The exercise value at these levels, which is negative out of the money."""
        claims = stored(self.claims(time))
        return self.sign[None] * (claims.stock[None] * levels - claims.strike[None])

    def variance(self, time: Array) -> Array:
        return self.case.model.total_variance(time)

    def time_within(self, start: Array, end: Array, fraction: Array) -> Array:
        """The time by which this fraction of an interval's variance has accrued."""
        vol = self.case.vol
        if not isinstance(vol, Curve):
            return start + fraction * (end - start)
        # Time is piecewise linear in total variance, as r(t) t is in t. So we reuse the interpolation of zero rates,
        # with the variance in place of the time and 1 / vol^2 in place of the rate.
        squares = jnp.maximum(vol.values, _LEAST_VOL) ** 2
        variance = self.variance(start) + fraction * (self.variance(end) - self.variance(start))
        time = variance * curves.averaged(Curve.unchecked(squares * vol.times, 1 / squares), "zero_rate", variance)
        return jnp.where((fraction > 0) & (time > start), jnp.where(time < end, time, end), start)
