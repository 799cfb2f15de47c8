"""Averages, extremes, realised variance and sums of returns along paths.

Each is a `Pricer`: its state starts with what is already fixed, follows the steps and dates, and is paid at maturity.
"""

from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case, Family
from jaxpricer.engines.averages.fixings import Fixings, as_geometric, sums_to_the_end
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.own_payoff import OwnPayoffPricer
from jaxpricer.engines.montecarlo.paths import Date, Step
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.numerics import elementary
from jaxpricer.pieces import Average, CappedReturns, Extreme, RealisedVariance
from jaxpricer.pieces.observables import OwnPayoff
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
        return log_spots if self.average.geometric else self.as_price(log_spots)

    def start(self) -> _Averaged:
        log_spot = self.case.market.spot if self.is_spread else jnp.log(self.case.market.spot)
        return _Averaged(self.weights[0] * self._fixing(log_spot), log_spot, jnp.zeros(()))

    def after_step(self, state: _Averaged, step: Step) -> _Averaged:
        """A continuous average grows by the trapezoidal rule. The variance sets the smoothing of the payoff's kink."""
        years_left = self.timeline.maturity - (step.start + step.end) / 2
        # This step's return moves only the unfixed part of the average. Against an average strike it moves the final
        # spot too, which leaves an exposure of 1 - unfixed.
        unfixed = lax.stop_gradient(self.weight_to_come[step.stop] + self.weight_per_year * years_left)
        exposure = 1 - unfixed if self.average.is_strike else unfixed
        to_come = state.to_come
        if self.average.times is None:
            mean = (self._fixing(step.before) + self._fixing(step.jumped)) / 2
            to_come += self.weight_per_year * (step.end - step.start) * mean
        return _Averaged(to_come, step.after, state.variance + exposure**2 * step.own_variance)

    def on_date(self, state: _Averaged, date: Date) -> _Averaged:
        return state._replace(to_come=state.to_come + self.weights[date.stop] * self._fixing(date.log_spots))

    def present_values(self, state: _Averaged) -> Array:
        terms, spots = self.case.terms, self.as_price(state.log_spots)
        average = jnp.exp(self.past + state.to_come) if self.average.geometric else self.past + state.to_come
        gain = spots - terms.strike * average if self.average.is_strike else average - terms.strike
        share_to_come = self.weights.sum() + self.weight_per_year * self.timeline.maturity
        scale = average if self.average.geometric else state.to_come / (share_to_come + 1e-300)
        width = (1.0 if self.is_spread else spots if self.average.is_strike else scale) * self.width(state.variance)
        return self.discount(self.timeline.maturity) * smoothing.positive_part(terms.sign * gain, width)


@pytree
class ControlledAveragePricer(AveragePricer):
    """The arithmetic payoff less the geometric one, for `controlled.py`. Its state is the pair of theirs."""

    past_of_geometric: Array

    @classmethod
    def of(cls, case: Case, timeline: Timeline, smoothing: Array) -> Pricer:
        past = Fixings.of(as_geometric(case), periods=1).past
        return cls(**vars(AveragePricer.of(case, timeline, smoothing)), past_of_geometric=past)

    def _both(self) -> tuple[AveragePricer, AveragePricer]:
        arithmetic = AveragePricer(**{field.name: getattr(self, field.name) for field in fields(AveragePricer)})
        return arithmetic, replace(arithmetic, case=as_geometric(self.case), past=self.past_of_geometric)

    def start(self) -> Any:
        return [pricer.start() for pricer in self._both()]

    def after_step(self, state: Any, step: Step) -> Any:
        return [pricer.after_step(own, step) for pricer, own in zip(self._both(), state, strict=True)]

    def on_date(self, state: Any, date: Date) -> Any:
        return [pricer.on_date(own, date) for pricer, own in zip(self._both(), state, strict=True)]

    def present_values(self, state: Any) -> Array:
        arithmetic, geometric = self._both()
        return arithmetic.present_values(state[0]) - geometric.present_values(state[1])


class _Reached(NamedTuple):
    highest: Array  # of the logs of the spot, or of their negatives for a minimum
    log_spots: Array


@pytree
class ExtremePricer(_ObservablePricer):
    """Lookbacks, from the running maximum of the log spot times `side`, which is -1 for a minimum.

    A fixed strike counts as an extreme so far, as in max(M - K, 0) = max(M, K) - K, and a floating one has a fixing at
    maturity. The payoff is then linear in the extreme, and only the updates of the maximum have kinks to smooth.
    """

    @classmethod
    def is_continuous(cls, family: Family) -> bool:
        assert isinstance(family.terms.observable, Extreme)
        return family.terms.observable.is_continuous

    def _window(self) -> Array:
        """The first and the last stop at which a continuous extreme is watched."""
        return self.timeline.stops_of(jnp.stack(self.observable.window(self.timeline.maturity)))

    def _is_watched_until(self, stop: Array) -> Array:
        """Whether it is watched on the way to this stop."""
        first, last = self._window()
        return (stop > first) & (stop <= last)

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
        """A continuous extreme is sampled from the bridge over the step, by inverting its distribution."""
        if not self.observable.is_continuous:
            return state
        before, diffused = self.side * step.before, self.side * step.diffused
        exponential = -elementary.log(step.uniforms)

        def maximum_of_bridge(variance: Array) -> Array:
            return (before + diffused + jnp.sqrt((diffused - before) ** 2 + 2 * variance * exponential + 1e-30)) / 2

        # The variance depends on how far the bridge goes, so that is found roughly first.
        reached = maximum_of_bridge(step.bridge_variance(self.side * maximum_of_bridge(step.quadratic_variation)))
        gain = self._gain(state.highest, reached, step.own_variance)
        # The first maximum is never below today's spot. Its mirror image keeps gamma right when the extreme is there.
        # The image gains nothing without smoothing, but fills the half of the kernel that no path would reach.
        gain += jnp.where(step.start == 0, self._gain(state.highest, 2 * before - reached, step.own_variance), 0.0)
        return state._replace(highest=state.highest + self._is_watched_until(step.stop) * gain)

    def on_date(self, state: _Reached, date: Date) -> _Reached:
        extreme, highest, now = self.observable, state.highest, self.side * date.log_spots
        counts = (date.stop == self.timeline.last) & extreme.is_strike
        if extreme.is_continuous:  # only a jump or a dividend in the last step can still raise it
            is_watched = self._is_watched_until(date.stop)
            highest, counts = jnp.where(is_watched, jnp.maximum(highest, now), highest), counts & ~is_watched
            counts |= (self._window() == date.stop).all()  # a window that is shorter than `SAME_TIME` is one fixing
        else:
            counts |= self.is_fixing[date.stop] & (extreme.weight > 0)
        return _Reached(highest + counts * self._gain(highest, now, date.own_variance), date.log_spots)

    def present_values(self, state: _Reached) -> Array:
        against = jnp.exp(state.log_spots) if self.observable.is_strike else self.case.terms.strike
        return self.discount(self.timeline.maturity) * self.side * (jnp.exp(self.side * state.highest) - against)


class _Summed(NamedTuple):
    total: Array
    log_fixings: Array  # the last on each path


@pytree
class VariancePricer(_ObservablePricer):
    """A cash dividend's drop is no return, as term sheets on single stocks provide."""

    in_components: ClassVar[bool] = False

    def start(self) -> _Summed:
        counts, last = (self.observable.times is None) | self.is_fixing[0], self.last_log_fixing()
        total = self.observable.past_sum + counts * (self.log_spot - last) ** 2
        return _Summed(total, jnp.where(counts, self.log_spot, last))

    def after_step(self, state: _Summed, step: Step) -> _Summed:
        if self.observable.times is not None:
            return state._replace(log_fixings=state.log_fixings + (step.after - step.jumped))
        return state._replace(total=state.total + step.quadratic_variation + (step.jumped - step.diffused) ** 2)

    def on_date(self, state: _Summed, date: Date) -> _Summed:
        total = state.total + self.is_fixing[date.stop] * (date.log_spots - state.log_fixings) ** 2
        return _Summed(total, date.log_spots)

    def present_values(self, state: _Summed) -> Array:
        years = self.observable.past_weight + self.observable.just_passed + self.timeline.maturity
        return self.paid_at_maturity(state.total / jnp.maximum(years, SAME_TIME))


class _Fixed(NamedTuple):
    """Each has a row for every fixing, and one more for the price before the first."""

    log_spots: Array
    own_variances: Array


@pytree
class CappedReturnsPricer(_ObservablePricer):
    """The sum has atoms where every return is at a limit, and smoothing would bias a global limit that is near one.

    So the payoff is exact, and only the curvature that autodiff drops is added.
    """

    in_components: ClassVar[bool] = False

    def _fixings_so_far(self) -> Array:
        """By stop."""
        returns = self.observable
        return (self.is_fixing.at[0].set(self.is_fixing[0] & returns.has_begun()) & (returns.weight > 0)).cumsum()

    def start(self) -> _Fixed:
        rows = jnp.arange(len(self.observable.times) + 1)
        return _Fixed(jnp.where(rows > 0, self.log_spot, self.last_log_fixing()), jnp.zeros(len(rows)))

    def on_date(self, state: _Fixed, date: Date) -> _Fixed:
        row = jnp.where(self.is_fixing[date.stop] & (self.observable.weight > 0), self._fixings_so_far()[date.stop], 0)
        fixed = zip(state, (date.log_spots, date.own_variance), strict=True)
        return _Fixed(*(rows.at[row].set(jnp.where(row > 0, new, rows[0])) for rows, new in fixed))

    def present_values(self, state: _Fixed) -> Array:
        returns, gains = self.observable, jnp.exp(jnp.diff(state.log_spots, axis=0)) - 1
        counts = (jnp.arange(len(gains)) < self._fixings_so_far()[-1])[:, None]
        held = counts * returns.locally_held(gains)
        total = returns.past_sum + held.sum(axis=0)

        # With the other returns given, the payoff follows one of them only between these two values of the sum.
        # It is clip(others + gain, low, high), with a convex kink and a concave one. The arrays are (return, path).
        others = lax.stop_gradient(total[None] - held)
        low, high = (returns.globally_held(others + limit) for limit in (returns.local_floor, returns.local_cap))
        widths = self.width(state.own_variances[1:])
        own = counts * (smoothing.kink(others + gains, low, widths) - smoothing.kink(others + gains, high, widths))

        # The global limits also bend it along any two returns that are both within their own.
        # Each move is zero but has its held return's derivatives. `pairs` sums moves[i] * moves[j] over i < j, so it
        # adds only the mixed second derivatives, which are weighted by the density of the sum at each global limit.
        moves = held - lax.stop_gradient(held)
        pairs = (moves.sum(axis=0) ** 2 - (moves**2).sum(axis=0)) / 2
        width = jnp.minimum(widths.max(axis=0), self.smoothing * (returns.local_cap - returns.local_floor))
        at_floor, at_cap = (smoothing.density(total - one, width) for one in (returns.global_floor, returns.global_cap))
        return self.paid_at_maturity(returns.globally_held(total) + own.sum(axis=0) + (at_floor - at_cap) * pairs)


PRICERS: dict[type, type[Pricer]] = {
    Average: AveragePricer,
    Extreme: ExtremePricer,
    RealisedVariance: VariancePricer,
    CappedReturns: CappedReturnsPricer,
    OwnPayoff: OwnPayoffPricer,
}
