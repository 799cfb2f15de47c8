"""Payoffs, events and barriers along paths.

Smoothing makes a path partly in one state and partly in another. So each path carries a vector: its share in each state
and, if the contract accrues, what it owes in each. All that happens on a date is then a matrix for each interval
between that date's levels. Those come from the events' own exact rules, so levels that coincide cause no bias.

The vectors are stored as (entry, path), and a share that has ended has no entry. A matrix's outputs are the new vector
and two more, cash and stock. The date pays cash + stock * x in units of the strike, where x is the spot over the
strike. Within an interval the payment is linear in x, so its value and slope at one point give both.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.by_date import on_date
from jaxpricer.engines import Case, Family
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.paths import Date, Step
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.numerics.elementary import quick_normal_cdf
from jaxpricer.numerics.fusion import stored
from jaxpricer.pieces import KnockIn, Redeem, State, Switch, Terms, fixed
from jaxpricer.pieces.events import ENDED, Status
from jaxpricer.pieces.pytree import pytree

_TOUCHED = "touched"
# A level of zero or infinity is moved to this log, which no path reaches; or for a spread, to that many of this price.
_FURTHEST, _FURTHEST_PRICE = 200.0, 1e20
# A date's rules are applied at a point in each interval, which is at most this far in logs from its nearer end.
_INSIDE = 0.5
# A continuous barrier only puts a kink in a step's survival probability, which needs less smoothing than a jump.
_OF_A_KINK = 0.5


def _as_events(terms: Terms) -> Terms:
    """The same contract, with a knock-in as a second state and a barrier's dates as the first event."""
    barrier, events = terms.barrier, tuple(terms.events)
    if isinstance(barrier, KnockIn):
        events = tuple(replace(event, during=None) for event in events)
        terms = replace(terms, payoff=fixed(barrier.rebate), states=(State(_TOUCHED, terms.payoff),))
    if barrier is not None and barrier.times is not None:
        touch = Switch(barrier.times, barrier.outside() * 0.0, to=_TOUCHED)
        events = (touch if isinstance(barrier, KnockIn) else Redeem(barrier.times, barrier.outside()), *events)
    return replace(terms, events=events)


def log_level(level: Array) -> Array:
    is_real = (level > 0) & (level < jnp.inf)
    return jnp.where(is_real, jnp.log(jnp.where(is_real, level, 1.0)), jnp.where(level > 0, _FURTHEST, -_FURTHEST))


class _Rules(NamedTuple):
    """What happens on one stop."""

    terms: Terms
    positions: list[Array]  # in each event's list, and past its end if the event is not due
    is_maturity: Array

    def after(self, status: Status, x: Array) -> Status:
        """The status after the stop's events and any final payoff, at the spot x, which is a multiple of the strike."""
        terms = self.terms
        for event, position in zip(terms.events, self.positions, strict=True):
            status = event.on(position).after(status, x, position < len(event.times), terms.state_names)
        final = sum(jnp.where(status.state == at, one.at(x), 0.0) for at, one in enumerate(terms.final_payoffs()))
        return status._replace(paid=status.paid + jnp.where(self.is_maturity, final, 0.0))

    def log_levels(self) -> Array:
        payoffs = [on_date(event.payoff, at) for event, at in zip(self.terms.events, self.positions, strict=True)]
        levels = [step.level for payoff in (*payoffs, *self.terms.final_payoffs()) for step in payoff.parts()[0]]
        return jnp.sort(log_level(jnp.array(levels, float)))

    def _from_state(self, state: Array, owed: Array, x: Array) -> Array:
        """For a path that is wholly in one state: the vector that follows, the cash that is paid, and the stock."""

        def after(x: Array) -> Status:
            return Status(*(jnp.asarray(one, float) for one in self.after(Status(state, owed, jnp.zeros(())), x)))

        status, slopes = jax.jvp(after, (x,), (jnp.ones(()),))
        return jnp.append(_as_vector(self.terms, status), jnp.stack([status.paid - slopes.paid * x, slopes.paid]))

    def matrix(self, x: Array) -> Array:
        """From a path's vector to the same outputs, anywhere in the interval that holds x."""
        states = jnp.arange(len(self.terms.state_names), dtype=float)
        by_state = jax.vmap(self._from_state, (0, None, None), 1)
        owing_nothing = by_state(states, jnp.zeros(()), x)
        if not self.terms.accrues:
            return owing_nothing
        return jnp.hstack([owing_nothing, by_state(states, jnp.ones(()), x) - owing_nothing])

    def table(self) -> tuple[Array, Array]:
        """The logs of the levels in order, and the matrices as (output, interval, entry of the vector)."""
        levels = self.log_levels()
        edges = jnp.pad(lax.stop_gradient(levels), 1, constant_values=(-2 * _FURTHEST, 2 * _FURTHEST))
        margins = jnp.minimum(jnp.diff(edges) / 2, _INSIDE)
        return levels, jax.vmap(self.matrix, 0, 1)(jnp.exp(jnp.clip(0.0, edges[:-1] + margins, edges[1:] - margins)))


def _as_vector(terms: Terms, status: Status) -> Array:
    shares = jnp.where(status.state == np.arange(len(terms.state_names)), 1.0, 0.0)
    return jnp.append(shares, shares * status.owed) if terms.accrues else shares


def _applied(matrices: Array, above: Array, vector: Array) -> Array:
    """The mean of the intervals' matrices times each path's vector, given its share above each level.

    The mean is M[0] + sum_k above[k] (M[k + 1] - M[k]), for the matrix M[k] of interval k. `above` is (level, path).
    """
    changes = stored(jnp.diff(matrices, axis=1))

    def times_vector(matrix: Array) -> Array:
        return reduce(jnp.add, (matrix[:, entry, None] * amounts[None] for entry, amounts in enumerate(vector)))

    def with_level(level: Array, outputs: Array) -> Array:
        return outputs + times_vector(changes[:, level]) * above[level][None]

    # XLA runs a product of arrays, or the same sum unrolled, several times more slowly than this loop.
    lowest = times_vector(matrices[:, 0])
    return lax.fori_loop(0, len(above), with_level, lowest) if len(above) else lowest


class _Held(NamedTuple):
    """What each path carries."""

    vector: Array
    paid: Array  # discounted to today


@pytree
class EventPricer(Pricer):
    log_levels: Array  # this and the rest have a first axis for the stops
    matrices: Array
    narrowing: Array
    pays_stock: Array

    @classmethod
    def of(cls, case: Case, timeline: Timeline, smoothing: Array) -> Pricer:
        terms = _as_events(case.terms)
        positions = [timeline.positions_in(event.times) for event in terms.events]
        is_maturity = jnp.arange(len(timeline.times)) == timeline.last
        log_levels, matrices = jax.vmap(lambda *stop: _Rules(terms, *stop).table())(positions, is_maturity)
        pays_stock = is_maturity | (matrices[:, -1] != 0).any(axis=(1, 2))
        return cls(case, timeline, smoothing, log_levels, matrices, timeline.narrowing(), pays_stock)

    @classmethod
    def is_continuous(cls, family: Family) -> bool:
        return family.terms.barrier is not None and not family.terms.is_monitored

    @classmethod
    def watches_steps(cls, family: Family) -> bool:
        return cls.is_continuous(family)

    def _as_seen(self, log_levels: Array) -> Array:
        """Levels, in the terms of the steps and dates."""
        strike = self.case.terms.strike
        if self.is_spread:
            return jnp.where(abs(log_levels) < _FURTHEST, strike * jnp.exp(log_levels), _FURTHEST_PRICE * log_levels)
        return log_levels + jnp.log(strike)

    def start(self) -> _Held:
        """Today's dates act on the spot itself, with no smoothing."""
        terms = _as_events(self.case.terms)
        x, status = self.case.market.spot / terms.strike, Status(*(jnp.asarray(one, float) for one in terms.status))
        if (barrier := terms.barrier) is not None and barrier.times is None:
            touches, knocks_in = barrier.outside().has_a_step_at(x) & (status.state != ENDED), self._knocks_in
            state = jnp.where(touches, 1.0 if knocks_in else ENDED, status.state)
            status = status._replace(state=state, paid=jnp.where(touches & (not knocks_in), barrier.rebate, 0.0))
        today = _Rules(terms, [self.timeline.positions_in(event.times)[0] for event in terms.events], jnp.array(False))
        status = today.after(status, x)
        return _Held(_as_vector(terms, status), status.paid)

    @property
    def _knocks_in(self) -> bool:
        return isinstance(self.case.terms.barrier, KnockIn)

    def on_date(self, state: _Held, date: Date) -> _Held:
        """Apply the date's matrices, weighted by each path's smoothed share above each level."""
        gaps = date.log_spots[None] - stored(self._as_seen(self.log_levels[date.stop]))[:, None]
        matrices = self.matrices[date.stop]
        if date.unseen_variance is None:
            width = self.narrowing[date.stop] * self.width(date.own_variance)
            above = smoothing.step(gaps, width[None])
        else:
            std_dev = jnp.sqrt(date.unseen_variance)
            above = quick_normal_cdf(gaps * (1 / std_dev))
        outputs = _applied(matrices[:-1], above, state.vector)

        def stock() -> Array:
            x = self.as_price(date.log_spots) / self.case.terms.strike
            if date.unseen_variance is None:
                return x * _applied(matrices[-1:], above, state.vector)[0]
            # For the unseen normal Z of standard deviation s, E[exp(Z); gap + Z > 0] = exp(s^2 / 2) N(gap / s + s).
            tilted = quick_normal_cdf(gaps * (1 / std_dev) + std_dev)
            return x * jnp.exp(date.unseen_variance / 2) * _applied(matrices[-1:], tilted, state.vector)[0]

        paid = outputs[-1] + lax.cond(
            eqxi.unvmap_any(self.pays_stock[date.stop]), stock, lambda: jnp.zeros_like(state.paid)
        )
        return _Held(outputs[:-1], state.paid + self.discount(self.timeline.times[date.stop]) * paid)

    def after_step(self, state: _Held, step: Step) -> _Held:
        """The share of each path that touches a continuous barrier is knocked in, or ends with its rebate."""
        terms, barrier = self.case.terms, self.case.terms.barrier
        assert barrier is not None
        lower, upper = (self._as_seen(log_level(level)) for level in (barrier.lower, barrier.upper))
        touching = state.vector * (1 - self._survival(step, lower, 1.0) * self._survival(step, upper, -1.0))[None]
        if self._knocks_in:
            untouched = touching[::2]  # a knock-in has two states, so the entries are untouched and touched in turn
            return state._replace(vector=state.vector + jnp.stack([-untouched, untouched], 1).reshape(touching.shape))
        rebates = barrier.rebate * touching[: len(terms.state_names)].sum(axis=0)
        return _Held(state.vector - touching, state.paid + self.discount((step.start + step.end) / 2) * rebates)

    def _survival(self, step: Step, level: Array, side: float) -> Array:
        """The probability that a Brownian bridge stays on one side of a level, and that any jump then does too.

        For a bridge of variance v whose ends are at distances a and b from the level, it is 1 - exp(-2 a b / v).
        """
        before, diffused, after = (side * (spots - level) for spots in (step.before, step.diffused, step.after))
        exponent, width = 2 * before * diffused / step.bridge_variance(level), self.width(step.own_variance)
        # Smoothing reaches a little past the level, where the probability is continued as an odd function.
        sign = jnp.where(exponent > 0, 1.0, -1.0)
        survival = sign * (1 - jnp.exp(-sign * exponent)) * smoothing.step(diffused, _OF_A_KINK * width)
        return survival * jnp.where(step.after == step.diffused, 1.0, smoothing.step(after, _OF_A_KINK * width))

    def present_values(self, state: _Held) -> Array:
        return self.case.terms.strike * state.paid
