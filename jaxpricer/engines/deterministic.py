"""Any expiring contract when nothing is random: at expiry, at zero volatility, or with a payoff of plain cash.

The spot then has one path, which is known in closed form. We find when it first touches a barrier, apply the events in
order along it, and let a holder who may exercise choose the best time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.engines import Case, Family, Method, Solved, Value
from jaxpricer.engines.averages.fixings import certain_payoff
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.method import ROUNDING, Component
from jaxpricer.market import Dividends
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.lognormal import Lognormal
from jaxpricer.pieces import Average, CappedReturns, Extreme, KnockOut, Payoff, RealisedVariance
from jaxpricer.pieces.barriers import Boundary
from jaxpricer.pieces.events import ENDED, Status, in_order
from jaxpricer.pieces.observables import OwnPayoff
from jaxpricer.pieces.terms import EventDates

_NEVER = 1e30  # the time of something that does not happen
_EXPIRED = 1e-14  # years
_WORTHLESS = 1e-300  # the price of a stock that could not pay its dividend in full


class _Path(NamedTuple):
    """The spot's only path. In each interval between dividends and curve pillars it is `base * exp(carry * t)`."""

    case: Case
    starts: Array
    ends: Array
    bases: Array
    rates: Array
    carries: Array

    @classmethod
    def of(cls, case: Case) -> "_Path":
        maturity, paid = case.maturity, case.market.dividends or Dividends(jnp.zeros(0), jnp.zeros(0))
        amounts = jnp.where((paid.times > 0) & (paid.times <= maturity + SAME_TIME), paid.amounts, 0.0)
        times = jnp.concatenate([paid.times, *case.market.pillars()])
        order, amounts = jnp.argsort(times), jnp.pad(amounts, (0, len(times) - len(amounts)))
        times = case.tied_to_maturity(times[order])
        starts, ends = jnp.append(jnp.zeros(1), times), jnp.append(times, maturity)
        growth, in_force = case.market.log_growth(starts), case.market.at((starts + ends) / 2)
        paid_out = jnp.cumsum(jnp.append(jnp.zeros(1), amounts[order]) * jnp.exp(-growth))
        rates, carries = jnp.broadcast_arrays(in_force.rate, in_force.carry, starts)[:2]
        bases = (case.market.spot - paid_out) * jnp.exp(growth - carries * starts)
        bases = jnp.maximum(bases, _WORTHLESS) if case.market.dividends else bases
        return cls(case, starts, ends, bases, rates, carries)

    def spot_at(self, dates: Array, after_dividend: bool = True) -> Array:
        index = jnp.searchsorted(self.starts[1:], dates, "right" if after_dividend else "left", method="compare_all")
        return self.bases[index] * jnp.exp(self.carries[index] * dates)

    def extremes_within(self, start: Array, end: Array) -> Array:
        """Spots that include the highest and the lowest between two times, since each interval is monotonic."""
        times = jnp.stack(
            [jnp.where(self.starts < start, start, self.starts), jnp.where(self.ends > end, end, self.ends)]
        )
        is_inside = (self.starts <= end) & ((self.ends > start) | (self.starts >= start))
        spots = self.bases[None] * jnp.exp(self.carries[None] * times)
        return jnp.where(is_inside[None], spots, self.spot_at(end[None])[None]).ravel()

    def discount(self, dates: Array) -> Array:
        return jnp.exp(-self.case.market.averaged(dates).rate * dates)

    def present_value(self, payoff: Payoff, spots: Array, dates: Array) -> Array:
        return self.discount(dates) * payoff.at(spots, self.case.terms.strike)

    def time_to(self, spot: Array, possible: Array) -> Array:
        """For each interval, the time at which its exponential would reach this spot, even outside the interval."""
        carry = self.carries
        possible = possible & (carry != 0) & (self.bases > _WORTHLESS)
        ratio = jnp.where(possible, spot, 1.0) / jnp.where(possible, self.bases, 1.0)
        return jnp.where(possible, jnp.log(ratio) / jnp.where(possible, carry, 1.0), _NEVER)

    def first_touch(self, barrier: Boundary) -> Array:
        carry, strike = self.carries, self.case.terms.strike
        if barrier.times is not None:
            dates = self.case.tied_to_maturity(barrier.times)
            return jnp.where(barrier.outside().has_a_step_at(self.spot_at(dates) / strike), dates, _NEVER).min()
        jumped_out = barrier.outside().has_a_step_at(self.bases * jnp.exp(carry * self.starts) / strike)
        ahead = jnp.where(carry > 0, barrier.upper, barrier.lower)
        exists = (ahead > 0) & jnp.isfinite(ahead)
        crossing = self.time_to(jnp.where(exists, ahead, 1.0) * strike, exists)
        drifted_out = (crossing >= self.starts) & (crossing <= self.ends)
        return jnp.where(jumped_out, self.starts, jnp.where(drifted_out, crossing, _NEVER)).min()

    def best_exercise_value(self, until: Array) -> Array:
        """The highest present value from exercising a call or a put at any time before `until`."""
        terms, rates, yields = self.case.terms, self.rates, self.rates - self.carries
        # The discounted payoff is stationary where the interest on the strike equals the yield on the spot.
        has_extremum = rates * yields > 0
        extremum = self.time_to(terms.strike * rates / jnp.where(has_extremum, yields, 1.0), has_extremum)
        last = jnp.minimum(self.ends, until)
        dates = jnp.stack([self.starts, last, jnp.clip(extremum, self.starts, last)])
        values = self.present_value(terms.payoff, self.bases[None] * jnp.exp(self.carries[None] * dates), dates)
        return _best(jnp.where((self.starts < until)[None], values, 0.0).ravel())


def _best(choices: Array) -> Array:
    """The maximum. Where several choices tie, its derivative is that of the first and not their average."""
    return choices[jnp.argmax(choices)]


class _CashFlows(NamedTuple):
    """The present values of what the events pay along the path, and the time at which an event ends the contract."""

    dates: Array
    values: Array
    end: Array
    state: Array  # at maturity

    @classmethod
    def of(cls, path: _Path, knocked_out: Array) -> "_CashFlows":
        terms = path.case.terms
        if not terms.events:
            return cls(jnp.zeros(0), jnp.zeros(0), jnp.asarray(_NEVER), jnp.zeros(()))
        listed = terms.event_dates()
        dates = path.case.tied_to_maturity(listed.time)
        listed = listed._replace(counts=listed.counts & (dates < knocked_out - SAME_TIME))

        def on_date(status: Status, date_and_x: tuple[EventDates, Array]) -> tuple[Status, Status]:
            status = terms.after(status._replace(paid=jnp.zeros(())), *date_and_x)
            return status, status

        start = Status(*(jnp.asarray(value, float) for value in terms.status))
        last, statuses = lax.scan(on_date, start, (listed, path.spot_at(dates) / terms.strike))
        end = jnp.where(start.state == ENDED, -1.0, jnp.where(statuses.state == ENDED, dates, _NEVER).min())
        return cls(dates, terms.strike * path.discount(dates) * statuses.paid, end, last.state)


def _observed_payoff(path: _Path, last_spot: Array) -> Array:
    """Of a contract on an extreme, an average or a sum of returns."""
    terms, observable = path.case.terms, path.case.terms.observable
    if isinstance(observable, Extreme):
        side = observable.side(terms.sign)
        if observable.times is None or observable.is_window:
            spots = path.extremes_within(*observable.window(path.case.maturity))
        else:
            spots = path.spot_at(observable.times)
        spots = jnp.where(observable.weight > 0, spots, observable.running)
        extreme = observable.including(terms.sign, side * _best(side * spots))
        return jnp.maximum(side * (extreme - (last_spot if observable.is_strike else terms.strike)), 0.0)
    if isinstance(observable, CappedReturns):
        times, _, is_new = in_order(observable.times)
        spots = jnp.append(observable.reference(path.case.market.spot), path.spot_at(times))
        weights = observable.weight * (is_new & ((times >= SAME_TIME) | observable.has_begun()))
        total = observable.past_sum + weights @ observable.locally_held(spots[1:] / spots[:-1] - 1)
        return terms.strike * (observable.globally_held(total) + terms.payoff.parts()[1])
    return certain_payoff(path.case)


def _price_of_row(case: Case) -> Array:
    """The present value of holding the contract to its end, or of the best exercise if that is more."""
    case = case._replace(market=case.market.averaged(case.maturity)) if case.is_basket else case.with_shared_dates()
    terms, maturity, path = case.terms, case.maturity, _Path.of(case)
    barrier, never = terms.barrier, jnp.asarray(_NEVER)
    touch = never if barrier is None else path.first_touch(barrier)
    flows = _CashFlows.of(path, touch if isinstance(barrier, KnockOut) else never)

    last_spot = path.bases[-1] * jnp.exp(path.carries[-1] * maturity)
    if terms.observable is not None:
        return path.discount(maturity) * _observed_payoff(path, last_spot)
    terminal = path.present_value(terms.payoff, last_spot, maturity)
    for number, state in enumerate(terms.states, 1):
        terminal = jnp.where(flows.state == number, path.present_value(state.payoff, last_spot, maturity), terminal)
    if barrier is not None and not isinstance(barrier, KnockOut):
        terminal = jnp.where(touch < _NEVER, terminal, barrier.rebate * terms.strike * path.discount(maturity))
    terminal = jnp.where(flows.end < _NEVER, 0.0, terminal)
    if isinstance(barrier, KnockOut):
        is_out = (touch < _NEVER) & (touch <= flows.end + SAME_TIME)
        rebate = barrier.rebate * terms.strike * path.discount(jnp.where(is_out, touch, 0.0))
        terminal = jnp.where(is_out, rebate, terminal)
    held = terminal + flows.values.sum()

    if terms.exercise is None:
        return held
    if terms.exercise.times is None:
        return _best(jnp.stack([path.best_exercise_value(touch), held]))
    dates = case.tied_to_maturity(terms.exercise.times)
    received = jnp.where(flows.dates[None] < dates[:, None] - SAME_TIME, flows.values[None], 0.0).sum(axis=1)
    early = received + path.present_value(terms.payoff, path.spot_at(dates, after_dividend=False), dates)
    return _best(jnp.append(jnp.where(dates <= flows.end + SAME_TIME, early, -jnp.inf), held))


@dataclass(frozen=True)
class Deterministic(Method):
    """Values the contract along the spot's only path, whichever engine was asked for."""

    @classmethod
    def accepts(cls, family: Family) -> bool:
        """Plain cash at expiry is certain under any model."""
        terms = family.terms
        return not (terms.barrier or terms.exercise or terms.observable or terms.is_vanilla or terms.steps())

    @classmethod
    def is_certain(cls, family: Family, case: Case) -> Numeric:
        """The rows that this method prices. Works on NumPy arrays and on tracers."""
        if cls.accepts(family):
            return np.True_
        if isinstance(observable := case.terms.observable, RealisedVariance | OwnPayoff):
            return np.False_  # its own method holds in these limits
        if family.is_basket or (isinstance(observable, Average) and family.has_dividends):
            return case.maturity < _EXPIRED  # `certain_payoff` follows one forward with no cash dividends
        is_still = (case.maturity < _EXPIRED) | case.model.averaged(case.maturity).is_deterministic()
        return is_still | observable.is_linear(case.maturity) if isinstance(observable, Average) else is_still

    def choose_batching(self) -> Batching:
        return Batching(self.family, layouts=(Layout(1, 64), Layout(32, 512)))

    @property
    def title(self) -> str:
        return f"deterministic {self.family.contract_title}"

    def components(self, case: Case) -> list[Component]:
        """Drop any leverage grids, which have no effect here and would be copied for every row."""
        if not (self.family.has(WithLeverage) or self.family.is_basket):
            return [Component(self, case)]
        plain = Deterministic(Family(self.family.terms, Lognormal, self.family.market))
        return [Component(plain, case._replace(model=Lognormal.from_fields({"vol": 0 * case.market.spot})))]

    def read(self, solved: Solved, case: Case) -> Value:
        price = jax.vmap(_price_of_row)(case)
        return Value(price, jnp.full_like(price, ROUNDING))
