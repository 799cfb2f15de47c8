"""Europeans under a local vol or a leverage: one solve of the forward equation prices every strike and expiry.

The march starts from a point mass at today's spot, and stops at each pillar and expiry. Each interval has its own grid,
a `density.Frame`. At an expiry we record the covered call E[min(spot / strike, 1)], from which puts and calls follow.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, namespace
from jaxpricer.engines import Case, Family, Grid, Method, Solved, Value, degeneracy
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.european import vanilla_value
from jaxpricer.engines.method import Component, Derivatives, Outputs
from jaxpricer.engines.spectral.density import AroundStrikes, Frame
from jaxpricer.engines.spectral.engine import FINEST, RELATIVE_TOLERANCES
from jaxpricer.engines.spectral.presets import forward_preset
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.loops import repeat_while

# One `Frame` serves times within this ratio, so a longer interval is split. Splitting adds at most this many steps.
_GROWTH, _MOST_SPLITS = 4.0, 32
# Frames that start before this time move with the spot. Otherwise gamma would be the second derivative of a near point
# mass, which a small basis evolves badly. Later frames stay fixed, since they may not resolve the leverage.
_FOLLOWS_THE_SPOT = 0.005
# A local vol that is fitted to a full chain needs this many levels more than the grid on which it is fitted. Starting
# there costs a smooth one milliseconds, and saves the others from compiling the levels in between.
_LOCAL_VOL_HEAD_START = 2


class _March(NamedTuple):
    """The state of the march at a stop. Its `probabilities` are (element, inner node, variance), on its `frame`."""

    now: Array  # the time from today
    frame: Frame
    probabilities: Array
    absorbed: Array  # E[spot; the path has left the axis], as in `Frame.absorbed`
    at_expiry: AroundStrikes  # for the probabilities at each row's expiry; NaN until that is reached


def _on_last_axis(by_row: Array, like: Array) -> Array:
    return jnp.expand_dims(by_row, range(like.ndim - 1))


@dataclass(frozen=True)
class Forward(Method):
    """The error estimate is the difference from the level below, whose axis is shorter as well as coarser."""

    reversible: bool = False  # whether it supports reverse-mode differentiation

    engine: ClassVar[str] = "forward"
    scope: ClassVar[str] = "European calls and puts with no cash dividends, under local_vol and heston_slv"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.has(WithLeverage) and family.terms.is_vanilla and family.depends_only_on_expiry

    @property
    def title(self) -> str:
        return f"{super().title}, on {self.resolution.elements} elements"

    @property
    def resolution(self) -> Grid:
        return forward_preset(self.family.has(VarianceAxis), self.level + self._head_start)

    @property
    def _head_start(self) -> int:
        return 0 if self.family.has(VarianceAxis) else _LOCAL_VOL_HEAD_START

    def choose_batching(self) -> Batching:
        """One march serves all the strikes and expiries of a model and a market. Any Greek must differentiate it."""
        return Batching(
            self.family,
            layouts=(Layout(1, 1024), Layout(1, 8192)),
            shared_cost=3000.0,
            has_small_operations=not self.family.has(VarianceAxis),
            by_row=lambda case: (case.terms.payoff, case.terms.strike, case.maturity),
            read_only=lambda _: (),
            survives_any_row=True,
        )

    def choose_error_control(self) -> ErrorControl:
        finest = FINEST - self._head_start // 2
        return ErrorControl(
            self,
            RELATIVE_TOLERANCES.times(1e-5 if self.family.has(VarianceAxis) else 1e-6),
            coarsest=-1,
            finest=finest,
            refined_error=partial(degeneracy.refined_error, is_finest=self.level == finest),
            traced=replace(self, reversible=True),
        )

    def components(self, case: Case) -> list[Component]:
        return [Component(self, case), Component(replace(self, level=self.level - 1), case, Derivatives.NONE)]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        fine, coarse = parts
        change = namespace(parts).abs(fine.price - coarse.price) / case.size
        return fine._replace(error=fine.error + change)

    def solve(self, case: Case) -> Solved:
        """The solution is each row's undiscounted put, for a unit strike."""
        model, market, grid = case.model, case.market, self.resolution
        assert isinstance(model, WithLeverage)
        log_spot, log_strikes = jnp.log(market.spot), jnp.log(case.terms.strike)
        # Under a trace, rows that have expired or are not valid come here too, and must not stall the others.
        live = (case.maturity > 0) & (case.maturity < jnp.inf)
        maturity = jnp.where(live, case.maturity, lax.stop_gradient(jnp.where(live, case.maturity, SAME_TIME).max()))
        pillars, (expiries, fixed_spot) = jnp.concatenate(case.pillars()), lax.stop_gradient((maturity, log_spot))

        def next_stop(now: Array) -> Array:
            """The next pillar, expiry or split. An expiry that falls on a pillar takes that pillar's derivative."""
            ahead = jnp.where(pillars > now + SAME_TIME, pillars, jnp.inf)
            pillar = ahead[jnp.argmin(ahead)]
            expiry = jnp.where(expiries > now + SAME_TIME * (now > 0), expiries, now + 1.0 + expiries.max()).min()
            other = lax.stop_gradient(jnp.where((now > 0) & (_GROWTH * now < expiry), _GROWTH * now, expiry))
            return jnp.where(pillar < other + SAME_TIME, pillar, other)

        def frame_at(time: Array) -> Frame:
            """The frame for the mean and spread of the log-spot at a time."""
            travel = market.log_growth(time)
            variance = model.with_typical_leverage(log_spot + travel / 2, time)[0].total_variance(time)
            return Frame.at(model, time, log_spot + travel - variance / 2, jnp.sqrt(variance + (travel / 8) ** 2), grid)

        def step(march: _March) -> _March:
            """Move the probabilities to the next stop's frame, evolve them, and record the rows that expire there."""
            stop = next_stop(march.now)
            frame, middle = frame_at(lax.stop_gradient(stop)), lax.stop_gradient((march.now + stop) / 2)
            point_mass = frame.point_mass(fixed_spot, model)
            # This shift is zero in value. It gives an early frame's edges a derivative of 1 in the log-spot.
            frame = frame._replace(edges=frame.edges + (log_spot - fixed_spot) * (march.now < _FOLLOWS_THE_SPOT))
            start = jnp.where(march.now > 0, frame.project_from(march.frame, march.probabilities), point_mass)
            leverage, carry = model.leverage_at(middle, frame.nodes()), market.at(middle).carry
            probabilities, rates = frame.evolve(start, model.at(middle), leverage, carry, stop - march.now, grid)
            lost = jnp.where(march.now > 0, march.probabilities.sum(), 1.0) - probabilities.sum()
            absorbed = frame.absorbed(march.absorbed, lost, carry * (stop - march.now))
            # `of_absorbed` and the parts of the covered calls have a first axis for the value and its time derivative.
            of_absorbed = jnp.stack([absorbed, frame.absorbed(carry * absorbed, -rates.sum(), 0 * carry)])
            found = frame.around_strikes(jnp.stack([probabilities, rates]).sum(axis=3), log_strikes)
            outside = found.outside + of_absorbed[:, None] * frame.absorbed_weight(log_strikes)[None]
            # Each row takes value + (maturity - stop) * time derivative. For a row that expires here the second term is
            # only of the size of rounding, but it carries the derivative in that row's maturity.
            outside, inside = (
                one[:1] + _on_last_axis(maturity - stop, one) * one[1:] for one in (outside, found.inside)
            )
            has_expired = abs(expiries - stop) <= SAME_TIME
            at_expiry = jax.tree.map(
                lambda new, old: jnp.where(_on_last_axis(has_expired, new), new, old),
                AroundStrikes(outside, inside, found.ends),
                march.at_expiry,
            )
            return _March(stop, frame, probabilities, absorbed, at_expiry)

        def unfinished(march: _March) -> Array:
            return expiries.max() > march.now + SAME_TIME * (march.now > 0)

        blank = Frame.blank(model, grid)
        zero = jnp.zeros(())
        unknown = AroundStrikes(
            *(jnp.full((*shape, len(expiries)), jnp.nan) for shape in ((1,), (1, grid.degree - 1), (2,)))
        )
        first = _March(zero, blank, jnp.zeros(blank.plain.shape), zero, unknown)
        if self.reversible:
            last = repeat_while(unfinished, step, first, len(pillars) + len(expiries) + _MOST_SPLITS)
        else:
            last = lax.while_loop(unfinished, step, first)
        return Solved(1 - last.at_expiry.covered_calls()[0])

    def read(self, solved: Solved, case: Case) -> Value:
        """A call follows by put-call parity, which adds forward / strike - 1 to the undiscounted put."""
        forward = jnp.where(case.terms.sign > 0, jnp.expm1(case.log_moneyness()), 0.0)
        return vanilla_value(case, solved.solution + forward, jnp.zeros(()))
