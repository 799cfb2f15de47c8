"""Averages, extremes, realised variance and sums of returns along paths."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.engines.averages.fixings import Fixings, sums_to_the_end
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.paths import Date, Step
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.numerics import elementary
from jaxpricer.pieces import Average, CappedReturns, Extreme, RealisedVariance
from jaxpricer.pieces.pytree import pytree

# A kink whose result passes through further kinks is biased at third order, so it is smoothed over less.
_NESTED_KINK = 0.3
# In logs, an extreme that nothing has fixed yet is this far from the spot.
_UNFIXED = 100.0


@pytree
class _ObservablePricer(Pricer):
    is_fixing: Array  # by stop

    @classmethod
    def of(cls, case: Case, timeline: Timeline, smoothing: Array) -> Pricer:
        assert case.terms.observable is not None
        times = case.terms.observable.times
        return cls(case, timeline, smoothing, timeline.at_stops(jnp.zeros(0) if times is None else times, 1.0) > 0)

    @property
    def observable(self) -> Any:
        return self.case.terms.observable

    @property
    def log_spot(self) -> Array:
        return jnp.log(self.case.market.spot)

    def last_log_fixing(self) -> Array:
        return jnp.log(self.observable.reference(self.case.market.spot))

    def paid_at_maturity(self, amounts: Array) -> Array:
        """An amount for each unit of the notional, which comes on top of a `fixed` payoff."""
        terms = self.case.terms
        return terms.strike * self.discount(self.timeline.maturity) * (amounts + terms.payoff.parts()[1])


class _Averaged(NamedTuple):
    to_come: Array  # the weighted sum of the prices since today, or of their logs
    log_spots: Array
    variance: Array  # of the log of what decides the exercise


@pytree
class AveragePricer(Pricer):
    past: Array
    weights: Array  # by stop
    weight_per_year: Array  # of a continuous average
    weight_to_come: Array  # by stop, with that stop's own

    @classmethod
    def of(cls, case: Case, timeline: Timeline, smoothing: Array) -> Pricer:
        fixings, average = Fixings.of(case, periods=1), case.terms.observable
        assert average is not None
        if average.times is None:
            weights = timeline.at_stops(fixings.times[:1], fixings.weights[:1])
            per_year = 1 / (average.past_weight + average.just_passed + timeline.maturity)
        else:
            weights, per_year = timeline.at_stops(fixings.times, fixings.weights), jnp.zeros(())
        return cls(case, timeline, smoothing, fixings.past, weights, per_year, sums_to_the_end(weights))

    @property
    def average(self) -> Average:
        assert isinstance(self.case.terms.observable, Average)
        return self.case.terms.observable

    def _fixing(self, log_spots: Array) -> Array:
        return log_spots if self.average.geometric else jnp.exp(log_spots)

    def start(self) -> _Averaged:
        log_spot = jnp.log(self.case.market.spot)
        return _Averaged(self.weights[0] * self._fixing(log_spot), log_spot, jnp.zeros(()))

    def after_step(self, state: _Averaged, step: Step) -> _Averaged:
        years_left = self.timeline.maturity - (step.start + step.end) / 2
        unfixed = lax.stop_gradient(self.weight_to_come[step.stop] + self.weight_per_year * years_left)
        exposure = 1 - unfixed if self.average.is_strike else unfixed
        to_come = state.to_come
        if self.average.times is None:
            # A dividend comes at the very end of a step, whereas a jump is as likely at any time in it.
            last = jnp.where(self.timeline.dividends[step.stop] == 0, step.after, step.diffused)
            mean = (self._fixing(step.before) + self._fixing(last)) / 2
            to_come += self.weight_per_year * (step.end - step.start) * mean
        return _Averaged(to_come, step.after, state.variance + exposure**2 * step.own_variance)

    def on_date(self, state: _Averaged, date: Date) -> _Averaged:
        return state._replace(to_come=state.to_come + self.weights[date.stop] * self._fixing(date.log_spots))

    def present_values(self, state: _Averaged) -> Array:
        terms, spots = self.case.terms, jnp.exp(state.log_spots)
        average = jnp.exp(self.past + state.to_come) if self.average.geometric else self.past + state.to_come
        gain = spots - terms.strike * average if self.average.is_strike else average - terms.strike
        share_to_come = self.weights.sum() + self.weight_per_year * self.timeline.maturity
        scale = average if self.average.geometric else state.to_come / (share_to_come + 1e-300)
        width = (spots if self.average.is_strike else scale) * self.width(state.variance)
        return self.discount(self.timeline.maturity) * smoothing.positive_part(terms.sign * gain, width)


class _Reached(NamedTuple):
    highest: Array  # of the logs of the spot, or of their negatives for a minimum
    log_spots: Array


@pytree
class ExtremePricer(_ObservablePricer):
    """A fixed strike counts as an extreme so far, and a floating one has a fixing at maturity. No kink is then left."""

    @property
    def side(self) -> Array:
        return self.observable.side(self.case.terms.sign)

    def start(self) -> _Reached:
        extreme, today = self.observable, self.side * self.log_spot
        running = self.side * jnp.log(jnp.where(extreme.running > 0, extreme.running, 1.0))
        highest = jnp.where(extreme.running > 0, running, today - _UNFIXED)
        if not extreme.is_strike:
            highest = jnp.maximum(highest, self.side * jnp.log(self.case.terms.strike))
        counts = (extreme.times is None) | (self.is_fixing[0] & (extreme.weight > 0))
        return _Reached(jnp.where(counts & (today > highest), today, highest), self.log_spot)

    def _gain(self, highest: Array, reached: Array, variance: Array) -> Array:
        return smoothing.positive_part(reached - highest, _NESTED_KINK * self.width(variance))

    def after_step(self, state: _Reached, step: Step) -> _Reached:
        if self.observable.times is not None:
            return state
        before, diffused = self.side * step.before, self.side * step.diffused
        spread = (diffused - before) ** 2 - 2 * step.quadratic_variation * elementary.log(step.uniforms)
        reached = (before + diffused + jnp.sqrt(spread + 1e-30)) / 2
        gain = self._gain(state.highest, reached, step.own_variance)
        # The first maximum is never below today's spot. Its mirror image keeps gamma right when the extreme is there.
        gain += jnp.where(step.start == 0, self._gain(state.highest, 2 * before - reached, step.own_variance), 0.0)
        return state._replace(highest=state.highest + gain)

    def on_date(self, state: _Reached, date: Date) -> _Reached:
        extreme, is_last = self.observable, date.stop == self.timeline.last
        if extreme.times is None:  # only a jump or a dividend in the last step can still raise it
            return _Reached(jnp.maximum(state.highest, self.side * date.log_spots), date.log_spots)
        counts = (self.is_fixing[date.stop] & (extreme.weight > 0)) | (is_last & extreme.is_strike)
        gain = self._gain(state.highest, self.side * date.log_spots, date.own_variance)
        return _Reached(state.highest + counts * gain, date.log_spots)

    def present_values(self, state: _Reached) -> Array:
        against = jnp.exp(state.log_spots) if self.observable.is_strike else self.case.terms.strike
        return self.discount(self.timeline.maturity) * self.side * (jnp.exp(self.side * state.highest) - against)


class _Summed(NamedTuple):
    total: Array
    log_fixings: Array  # the last on each path
    variance: Array  # of the total


@pytree
class VariancePricer(_ObservablePricer):
    in_components: ClassVar[bool] = False

    def start(self) -> _Summed:
        counts, last = (self.observable.times is None) | self.is_fixing[0], self.last_log_fixing()
        total = self.observable.past_sum + counts * (self.log_spot - last) ** 2
        return _Summed(total, jnp.where(counts, self.log_spot, last), jnp.zeros(()))

    def after_step(self, state: _Summed, step: Step) -> _Summed:
        if self.observable.times is not None:
            return state
        return state._replace(total=state.total + step.quadratic_variation + (step.after - step.diffused) ** 2)

    def on_date(self, state: _Summed, date: Date) -> _Summed:
        total = state.total + self.is_fixing[date.stop] * (date.log_spots - state.log_fixings) ** 2
        return state._replace(total=total, log_fixings=date.log_spots)

    def present_values(self, state: _Summed) -> Array:
        years = self.observable.past_weight + self.observable.just_passed + self.timeline.maturity
        return self.paid_at_maturity(state.total / jnp.maximum(years, SAME_TIME))


@pytree
class CappedReturnsPricer(_ObservablePricer):
    in_components: ClassVar[bool] = False

    def start(self) -> _Summed:
        returns, last = self.observable, self.last_log_fixing()
        counts = self.is_fixing[0] & (returns.weight > 0)
        total = returns.past_sum + counts * returns.locally_held(jnp.expm1(self.log_spot - last))
        return _Summed(total, jnp.where(counts, self.log_spot, last), jnp.zeros(()))

    def on_date(self, state: _Summed, date: Date) -> _Summed:
        returns, width = self.observable, _NESTED_KINK * self.width(date.own_variance)
        counts = self.is_fixing[date.stop] & (returns.weight > 0)
        gains = jnp.exp(date.log_spots - state.log_fixings) - 1
        held = smoothing.clipped(gains, returns.local_floor, returns.local_cap, width)
        variance = jnp.minimum(date.own_variance, (returns.local_cap - returns.local_floor) ** 2 / 4)
        return _Summed(state.total + counts * held, date.log_spots, state.variance + counts * variance)

    def present_values(self, state: _Summed) -> Array:
        returns = self.observable
        # The sum has atoms where every return is at a limit, so it is smoothed by the spread of a single return.
        width = _NESTED_KINK * self.width(lax.stop_gradient(state.variance) / jnp.maximum(self.is_fixing.sum(), 1))
        return self.paid_at_maturity(smoothing.clipped(state.total, returns.global_floor, returns.global_cap, width))


PRICERS: dict[type, type[Pricer]] = {
    Average: AveragePricer,
    Extreme: ExtremePricer,
    RealisedVariance: VariancePricer,
    CappedReturns: CappedReturnsPricer,
}
