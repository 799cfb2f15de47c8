"""Any expiring contract when nothing is random: at expiry, with no volatility, or with a payoff of plain cash."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.engines.case import Case, Dividends, Family
from jaxpricer.engines.method import ROUNDING, Layout, Leg, Method, Solved, Value
from jaxpricer.models import BlackScholes
from jaxpricer.pieces import KnockOut, Payoff, Redeem
from jaxpricer.pieces.barriers import Boundary

_NEVER = 1e30
_EXPIRED = 1e-14  # years
_WORTHLESS = 1e-300  # what is left of a stock that could not pay its dividend


class _Path(NamedTuple):
    """The one path. In each stretch between dividends and pillars the spot is `base * exp(carry * t)`."""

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
        times = _by_maturity(times[order], maturity)
        starts, ends = jnp.append(jnp.zeros(1), times), jnp.append(times, maturity)
        growth, in_force = case.market.averaged(starts).carry * starts, case.market.at((starts + ends) / 2)
        taken = jnp.cumsum(jnp.append(jnp.zeros(1), amounts[order]) * jnp.exp(-growth))
        rates, carries = jnp.broadcast_arrays(in_force.rate, in_force.carry, starts)[:2]
        bases = jnp.maximum((case.market.spot - taken) * jnp.exp(growth - carries * starts), _WORTHLESS)
        return cls(case, starts, ends, bases, rates, carries)

    def spot_at(self, dates: Array, after_dividend: bool = True) -> Array:
        place = jnp.searchsorted(self.starts[1:], dates, "right" if after_dividend else "left", method="compare_all")
        return self.bases[place] * jnp.exp(self.carries[place] * dates)

    def discount(self, dates: Array) -> Array:
        return jnp.exp(-self.case.market.averaged(dates).rate * dates)

    def worth(self, payoff: Payoff, spots: Array, dates: Array) -> Array:
        return self.discount(dates) * payoff.at(spots, self.case.terms.strike)

    def time_to(self, spot: Array, possible: Array) -> Array:
        """For each stretch, when its own curve reaches this spot."""
        carry = self.carries
        possible = possible & (carry != 0) & (self.bases > _WORTHLESS)
        ratio = jnp.where(possible, spot, 1.0) / jnp.where(possible, self.bases, 1.0)
        return jnp.where(possible, jnp.log(ratio) / jnp.where(possible, carry, 1.0), _NEVER)

    def first_touch(self, barrier: Boundary) -> Array:
        carry, strike = self.carries, self.case.terms.strike
        if barrier.times is not None:
            dates = _by_maturity(barrier.times, self.case.maturity)
            return jnp.where(barrier.outside().has_a_step_at(self.spot_at(dates) / strike), dates, _NEVER).min()
        dropped = barrier.outside().has_a_step_at(self.bases * jnp.exp(carry * self.starts) / strike)
        ahead = jnp.where(carry > 0, barrier.upper, barrier.lower)
        exists = (ahead > 0) & jnp.isfinite(ahead)
        crossing = self.time_to(jnp.where(exists, ahead, 1.0) * strike, exists)
        drifted = (crossing >= self.starts) & (crossing <= self.ends)
        return jnp.where(dropped, self.starts, jnp.where(drifted, crossing, _NEVER)).min()

    def best_moment(self, until: Array) -> Array:
        """The most that exercising a call or a put at any time before `until` is worth."""
        terms, rates, yields = self.case.terms, self.rates, self.rates - self.carries
        # The discounted payoff turns where the interest on the strike equals the yield on the spot.
        turns = rates * yields > 0
        turning = self.time_to(terms.strike * rates / jnp.where(turns, yields, 1.0), turns)
        last = jnp.minimum(self.ends, until)
        dates = jnp.stack([self.starts, last, jnp.clip(turning, self.starts, last)])
        values = self.worth(terms.payoff, self.bases[None] * jnp.exp(self.carries[None] * dates), dates)
        return _best(jnp.where((self.starts < until)[None], values, 0.0).ravel())


def _by_maturity(times: Array, maturity: Array) -> Array:
    """A date on the maturity moves with it."""
    return jnp.where(times < maturity - SAME_TIME, times, maturity)


def _best(choices: Array) -> Array:
    """Unlike `max`, it takes the derivative of one choice where several tie."""
    return choices[jnp.argmax(choices)]


class _Flows(NamedTuple):
    """What events pay along the path, in today's money, and when they end the contract."""

    dates: Array
    values: Array
    end: Array

    @classmethod
    def of(cls, path: _Path, knocked_out: Array) -> "_Flows":
        terms, dated, ends = path.case.terms, [], []
        for event in terms.events:
            times, happens = event.distinct_times()
            dates = _by_maturity(times, path.case.maturity)
            spots = path.spot_at(dates)
            end = jnp.asarray(_NEVER)
            if isinstance(event, Redeem):
                happens &= event.payoff.has_a_step_at(spots / terms.strike)
                end = jnp.where(happens, dates, _NEVER).min()
            ends.append(end)
            dated.append((dates, jnp.where(happens, path.worth(event.payoff, spots, dates), 0.0)))
        flows = [(jnp.zeros(0), jnp.zeros(0))]
        for place, (dates, values) in enumerate(dated):
            # On the date that the contract ends, the events up to the one that ends it still happen.
            alive = dates < jnp.stack([knocked_out, *ends[:place]]).min() - SAME_TIME
            alive &= dates < jnp.stack(ends[place:]).min() + SAME_TIME
            flows.append((dates, jnp.where(alive, values, 0.0)))
        dates, values = map(jnp.concatenate, zip(*flows, strict=True))
        return cls(dates, values, jnp.stack([jnp.asarray(_NEVER), *ends]).min())


def _price(case: Case) -> Array:
    """One row's."""
    terms, maturity, path = case.terms, case.maturity, _Path.of(case)
    barrier, never = terms.barrier, jnp.asarray(_NEVER)
    touch = never if barrier is None else path.first_touch(barrier)
    flows = _Flows.of(path, touch if isinstance(barrier, KnockOut) else never)

    last = path.worth(terms.payoff, path.bases[-1] * jnp.exp(path.carries[-1] * maturity), maturity)
    if barrier is not None and not isinstance(barrier, KnockOut):
        last = jnp.where(touch < _NEVER, last, barrier.rebate * terms.strike * path.discount(maturity))
    last = jnp.where(flows.end < _NEVER, 0.0, last)
    if isinstance(barrier, KnockOut):
        is_out = (touch < _NEVER) & (touch <= flows.end + SAME_TIME)
        last = jnp.where(is_out, barrier.rebate * terms.strike * path.discount(jnp.where(is_out, touch, 0.0)), last)
    held = last + flows.values.sum()

    if terms.exercise is None:
        return held
    if terms.exercise.times is None:
        return _best(jnp.stack([path.best_moment(touch), held]))
    dates = _by_maturity(terms.exercise.times, maturity)
    received = jnp.where(flows.dates[None] < dates[:, None] - SAME_TIME, flows.values[None], 0.0).sum(axis=1)
    early = received + path.worth(terms.payoff, path.spot_at(dates, after_dividend=False), dates)
    return _best(jnp.append(jnp.where(dates <= flows.end + SAME_TIME, early, -jnp.inf), held))


@dataclass(frozen=True)
class Deterministic(Method):
    """Follows the one path, under whichever engine was named."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(32, 512))

    @classmethod
    def accepts(cls, family: Family) -> bool:
        """Plain cash at expiry is certain under any model."""
        terms = family.terms
        return terms.barrier is None and terms.exercise is None and not terms.is_vanilla and not terms.steps()

    @classmethod
    def is_certain(cls, family: Family, case: Case) -> Numeric:
        if cls.accepts(family):
            return np.True_
        return (case.maturity < _EXPIRED) | case.model.averaged(case.maturity).is_still()

    def legs(self, case: Case) -> list[Leg]:
        """A model's grid plays no part, and every row would have a copy of it."""
        if not self.family.is_local:
            return [Leg(self, case)]
        plain = Deterministic(Family(self.family.terms, BlackScholes, self.family.market))
        return [Leg(plain, case._replace(model=BlackScholes.from_fields({"vol": 0 * case.market.spot})))]

    def read(self, solved: Solved, case: Case) -> Value:
        price = jax.vmap(lambda row: _price(row.with_shared_dates()))(case)
        return Value(price, jnp.full_like(price, ROUNDING))
