"""Each option's life: its dates, its variance, and what its stock and its strike are worth at any time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, Numeric, namespace
from jaxpricer.curves import Curve
from jaxpricer.engines.analytic.perpetual import earnings
from jaxpricer.engines.case import Case, Dividends
from jaxpricer.numerics.fusion import stored

# A vol of zero at a pillar is taken as this, so that variance can be turned back into time.
_LEAST_VOL = 1e-12


class Claims(NamedTuple):
    """Today's values of the stock at a node of 1, and of the strike, both delivered at some time."""

    stock: Array
    strike: Array


class Date(NamedTuple):
    """A day on which something happens; or today, with nothing, for an option that has no earlier one."""

    time: Array
    drop: Array  # the dividend, as a share of the forward
    may_exercise: Array
    exists: Array


def exercises_between_dates(case: Case) -> Numeric:
    """False where exercise earns nothing and gives up no less, as for a call with no yield.

    Such an option is exercised only just before a dividend, if at all. This works on NumPy arrays and on tracers.
    """
    xp = namespace(case)
    if not case.terms.is_american:
        return xp.zeros(case.maturity.shape, bool)
    if not case.market.has_curves:
        return _can_earn(case)
    # Each forward rate is in force just before a pillar or the maturity.
    times = xp.minimum(xp.concatenate(_side_by_side(case.market.pillars()), axis=-1), case.maturity[:, None])
    by_row = jax.tree.map(lambda leaf: leaf[:, None], case)
    at_pillars = _can_earn(by_row._replace(market=by_row.market.at(times))).any(axis=-1)
    return at_pillars | _can_earn(case._replace(market=case.market.at(case.maturity)))


def _side_by_side(lists: list[Numeric]) -> list[Numeric]:
    """Lists that may each have one row or many, with the same number of rows."""
    rows = max(map(len, lists))
    return [namespace(one).broadcast_to(one, (rows, one.shape[-1])) for one in lists]


def _can_earn(case: Case) -> Numeric:
    earned, forgone = earnings(case)
    return (earned > 0) | (forgone < earned)


class Course:
    """For a case whose `spot` is the one that the lattice is built around."""

    def __init__(self, case: Case) -> None:
        self.case, self.sign, self.maturity = case, case.terms.sign, case.maturity
        self.exercises_between_dates = exercises_between_dates(case)
        none = jnp.zeros((len(self.maturity), 0))
        paid, exercise = case.market.dividends or Dividends(none, none), case.terms.exercise
        chances = none if exercise is None or exercise.times is None else exercise.times
        times = jnp.concatenate([paid.times, chances], axis=1).T
        latest = self.maturity[None] + SAME_TIME
        is_paid = (paid.amounts.T > 0) & (paid.times.T > 0) & (latest >= paid.times.T)
        is_chance = (chances.T >= SAME_TIME) & (self.maturity[None] - SAME_TIME > chances.T)
        # A date on the maturity moves with it.
        times = jnp.where(times < self.maturity[None] - SAME_TIME, times, self.maturity[None])
        self._times = jnp.where(jnp.concatenate([is_paid, is_chance]), times, 0.0)
        claims = jax.vmap(self.claims)(self._times[: len(is_paid)])
        drops = paid.amounts.T / case.terms.strike[None] * claims.strike / claims.stock
        self._drops = jnp.concatenate([jnp.where(is_paid, drops, 0.0), 0 * chances.T])
        self._variances = jax.vmap(self.variance)(self._times)
        # A put gains by waiting for the drop.
        self._chances = jnp.concatenate([is_paid & (self.sign[None] > 0) & case.terms.is_american, is_chance])
        # Rates matter between dates only where there is exercise.
        pillars = [self.exercises_between_dates[:, None] * times for times in case.market.pillars()]
        self._pillars = jnp.concatenate(
            [none, *pillars, *(curve.times for curve in case.model.curves.values())], axis=1
        ).T
        self.may_exercise_today = (chances < SAME_TIME).any(axis=1) | self.exercises_between_dates

    @property
    def most_dates(self) -> int:
        return len(self._times)

    @property
    def most_pillars(self) -> int:
        return len(self._pillars)

    def pillar_before(self, time: Array) -> Array:
        """Today, if there is none."""
        return jnp.where(self._pillars < time[None] - SAME_TIME, self._pillars, 0.0).max(axis=0, initial=0.0)

    def date_before(self, time: Array) -> Date:
        """Dates that differ only by rounding are one."""
        earlier = (self._times > 0) & (self._times < time[None] - SAME_TIME)
        latest = jnp.where(earlier, self._times, 0.0).max(axis=0, initial=0.0)
        same = earlier & (self._times >= latest[None] - SAME_TIME)
        drop = jnp.where(same, self._drops, 0.0).sum(axis=0)
        may_exercise = (same & self._chances).any(axis=0)
        if self.case.terms.exercise is not None and not self.case.terms.is_american:
            may_exercise |= self._expiry_is_a_chance(latest)
        return Date(latest, drop, may_exercise, earlier.any(axis=0))

    def _expiry_is_a_chance(self, time: Array) -> Array:
        """A Bermudan that lists its expiry may be exercised before a dividend on that day."""
        listed = self.case.terms.dates()[0] >= self.maturity[:, None] - SAME_TIME
        return listed.any(axis=1) & (time >= self.maturity)

    def dropped_until(self, time: Array, slope: Array) -> Array:
        """The share of the stock that dividends have taken, on a path whose log is `slope` times its variance."""
        drops, variances = lax.stop_gradient((self._drops, self._variances))
        paid = (self._times <= time[None]) & (drops > 0)
        return jnp.where(paid, drops * jnp.exp(-slope[None] * variances), 0.0).sum(axis=0)

    def last_date(self) -> Date:
        return self.date_before(self.maturity + 2 * SAME_TIME)

    def claims(self, time: Array) -> Claims:
        market = self.case.market.averaged(time)
        stock = market.spot / self.case.terms.strike * jnp.exp(-market.dividend_yield * time)
        return Claims(stock, jnp.exp(-market.rate * time))

    def gain(self, time: Array, levels: Array) -> Array:
        """What exercise gives at these nodes. It goes on below zero."""
        claims = stored(self.claims(time))
        return self.sign[None] * (claims.stock[None] * levels - claims.strike[None])

    def variance(self, time: Array) -> Array:
        return self.case.model.total_variance(time)

    def time_within(self, start: Array, end: Array, share: Array) -> Array:
        """The time by which this share of an interval's variance has passed."""
        vol = self.case.vol
        if not isinstance(vol, Curve):
            return start + share * (end - start)
        # Time is piecewise linear in variance, as a zero rate times its time is in time.
        squares = jnp.maximum(vol.values, _LEAST_VOL) ** 2
        variance = self.variance(start) + share * (self.variance(end) - self.variance(start))
        time = variance * curves.averaged(Curve.unchecked(squares * vol.times, 1 / squares), "zero_rate", variance)
        return jnp.where((share > 0) & (time > start), jnp.where(time < end, time, end), start)
