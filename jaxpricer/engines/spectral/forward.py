"""Europeans under a local vol or a leverage: one solve of the forward equation prices every strike and expiry."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, namespace
from jaxpricer.engines import Case, Family, Grid, Method, Solved, Value, degeneracy
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.european import vanilla_value
from jaxpricer.engines.method import Component, Derivatives, Outputs
from jaxpricer.engines.spectral.density import Frame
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


class _March(NamedTuple):
    now: Array
    frame: Frame
    probabilities: Array
    absorbed: Array
    puts: Array  # undiscounted and for a unit strike; NaN until the row's expiry is reached


@dataclass(frozen=True)
class Forward(Method):
    """The error estimate is the difference from the level below, whose axis is shorter as well as coarser."""

    # Whether this is the coarser solve that checks another.
    checking: bool = False

    engine: ClassVar[str] = "forward"
    scope: ClassVar[str] = "European calls and puts with no cash dividends, under local_vol and heston_slv"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.has(WithLeverage) and family.terms.is_vanilla and family.depends_only_on_expiry

    @property
    def title(self) -> str:
        return f"{'the check on ' if self.checking else ''}{super().title}{', finer' if self.level > 0 else ''}"

    @property
    def resolution(self) -> Grid:
        return forward_preset(self.family.has(VarianceAxis), self.level - self.checking)

    def choose_batching(self) -> Batching:
        return Batching(
            self.family,
            layouts=(Layout(1, 256), Layout(1, 4096)),
            shared_cost=3000.0,
            by_row=lambda case: (case.terms.payoff, case.terms.strike, case.maturity),
            read_only=lambda _: (),
            survives_any_row=True,
        )

    def choose_error_control(self) -> ErrorControl:
        return ErrorControl(
            self,
            RELATIVE_TOLERANCES.times(1e-5 if self.family.has(VarianceAxis) else 1e-6),
            coarsest=-1,
            finest=FINEST,
            refined_error=partial(degeneracy.refined_error, is_finest=self.level == FINEST),
        )

    def components(self, case: Case) -> list[Component]:
        return [Component(self, case), Component(replace(self, checking=True), case, Derivatives.NONE)]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        fine, coarse = parts
        change = namespace(parts).abs(fine.price - coarse.price) / case.terms.size
        return fine._replace(error=fine.error + change)

    def solve(self, case: Case) -> Solved:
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
            travel = market.averaged(time).carry * time
            variance = model.with_typical_leverage(log_spot + travel / 2, time)[0].total_variance(time)
            return Frame.at(model, time, log_spot + travel - variance / 2, jnp.sqrt(variance + (travel / 8) ** 2), grid)

        def step(march: _March) -> _March:
            stop = next_stop(march.now)
            frame, middle = frame_at(lax.stop_gradient(stop)), lax.stop_gradient((march.now + stop) / 2)
            point_mass = frame.point_mass(fixed_spot, model)
            frame = frame._replace(edges=frame.edges + (log_spot - fixed_spot) * (march.now < _FOLLOWS_THE_SPOT))
            start = jnp.where(march.now > 0, frame.project_from(march.frame, march.probabilities), point_mass)
            leverage, carry = model.leverage_at(middle, frame.nodes()), market.at(middle).carry
            probabilities, rates = frame.evolve(start, model.at(middle), leverage, carry, stop - march.now, grid)
            marginals = jnp.stack([probabilities, rates]).sum(axis=3).reshape(2, -1)
            covered, growth = marginals @ frame.covered_calls(log_strikes).T
            lost = jnp.where(march.now > 0, march.probabilities.sum(), 1.0) - probabilities.sum()
            absorbed = frame.absorbed(march.absorbed, lost, carry * (stop - march.now))
            share = frame.absorbed_weight(log_strikes)
            covered += share * absorbed
            growth += share * frame.absorbed(carry * absorbed, -rates.sum(), 0 * carry)
            # The last term is only of the size of rounding, but it carries the derivative in each row's maturity.
            puts = 1 - covered - (maturity - stop) * growth
            puts = jnp.where(abs(expiries - stop) <= SAME_TIME, puts, march.puts)
            return _March(stop, frame, probabilities, absorbed, puts)

        def unfinished(march: _March) -> Array:
            return expiries.max() > march.now + SAME_TIME * (march.now > 0)

        blank = Frame.blank(model, grid)
        zero = jnp.zeros(())
        first = _March(zero, blank, jnp.zeros(blank.plain.shape), zero, jnp.full(expiries.shape, jnp.nan))
        return Solved(repeat_while(unfinished, step, first, len(pillars) + len(expiries) + _MOST_SPLITS).puts)

    def read(self, solved: Solved, case: Case) -> Value:
        forward = jnp.where(case.terms.sign > 0, jnp.expm1(case.log_moneyness()), 0.0)
        return vanilla_value(case, solved.solution + forward, jnp.zeros(()))
