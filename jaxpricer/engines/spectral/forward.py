"""Europeans under a local vol or a leverage: one march forward in time serves every strike and expiry."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, namespace
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.european import vanilla_value
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.method import Derivatives, Found, Layout, Leg, Method, Solved, Value
from jaxpricer.engines.spectral.density import Frame
from jaxpricer.engines.spectral.presets import forward_preset
from jaxpricer.models.local import Leveraged
from jaxpricer.numerics.loops import repeat_while

# A frame serves times within this ratio, so a longer interval is split. The steps that adds are at most these.
_GROWTH, _MOST_SPLITS = 4.0, 32
# Frames that start before this time move with the spot. Gamma would otherwise come from a nearly certain start, twice
# differentiated, which a small basis carries badly. Later ones stay still, since they may not resolve the leverage.
_FOLLOWS_THE_SPOT = 0.005


class _March(NamedTuple):
    now: Array
    frame: Frame
    chances: Array
    fallen: Array
    puts: Array  # undiscounted and for a unit strike, of the rows that have expired


@dataclass(frozen=True)
class Forward(Method):
    """Its error is its difference from the level below, which has a shorter axis as well as a coarser one."""

    # Whether this is the coarser march that checks another.
    checking: bool = False

    engine: ClassVar[str] = "forward"
    scope: ClassVar[str] = "European calls and puts with no cash dividends, under local_vol and heston_slv"
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 256), Layout(1, 4096))
    shared_cost: ClassVar[float] = 3000.0
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    survives_any_row: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.is_local and family.terms.is_vanilla and family.depends_only_on_expiry

    def tolerance(self, accuracy: str) -> float:
        standard = 1e-5 if self.family.model.stochastic_variance else 1e-6
        return standard * {"fast": 30.0, "standard": 1.0, "high": 0.1}[accuracy]

    @property
    def title(self) -> str:
        return f"{'the check on ' if self.checking else ''}{super().title}{', finer' if self.level > 0 else ''}"

    @property
    def resolution(self) -> Grid:
        return forward_preset(self.family.model.stochastic_variance, self.level - self.checking)

    def by_row(self, case: Case) -> Any:
        return case.terms.payoff, case.terms.strike, case.maturity

    def read_only(self, case: Case) -> Any:
        return ()

    def legs(self, case: Case) -> list[Leg]:
        return [Leg(self, case), Leg(replace(self, checking=True), case, Derivatives.NONE)]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        fine, coarse = legs
        change = namespace(legs).abs(fine.price - coarse.price) / case.terms.size
        return fine._replace(error=fine.error + change)

    def solve(self, case: Case) -> Solved:
        model, market, grid = case.model, case.market, self.resolution
        assert isinstance(model, Leveraged)
        log_spot, log_strikes = jnp.log(market.spot), jnp.log(case.terms.strike)
        # Under a trace, rows that have expired or are not valid come here too, and must not stall the others.
        live = (case.maturity > 0) & (case.maturity < jnp.inf)
        maturity = jnp.where(live, case.maturity, lax.stop_gradient(jnp.where(live, case.maturity, SAME_TIME).max()))
        pillars, (expiries, fixed_spot) = jnp.concatenate(case.pillars()), lax.stop_gradient((maturity, log_spot))

        def next_stop(now: Array) -> Array:
            """An expiry on a pillar moves with it."""
            ahead = jnp.where(pillars > now + SAME_TIME, pillars, jnp.inf)
            pillar = ahead[jnp.argmin(ahead)]
            expiry = jnp.where(expiries > now + SAME_TIME * (now > 0), expiries, now + 1.0 + expiries.max()).min()
            other = lax.stop_gradient(jnp.where((now > 0) & (_GROWTH * now < expiry), _GROWTH * now, expiry))
            return jnp.where(pillar < other + SAME_TIME, pillar, other)

        def frame_at(time: Array) -> Frame:
            travel = market.averaged(time).carry * time
            variance = model.near(log_spot + travel / 2, time)[0].total_variance(time)
            return Frame.at(model, time, log_spot + travel - variance / 2, jnp.sqrt(variance + (travel / 8) ** 2), grid)

        def step(march: _March) -> _March:
            stop = next_stop(march.now)
            frame, middle = frame_at(lax.stop_gradient(stop)), lax.stop_gradient((march.now + stop) / 2)
            certain = frame.certain(fixed_spot, model)
            frame = frame._replace(edges=frame.edges + (log_spot - fixed_spot) * (march.now < _FOLLOWS_THE_SPOT))
            start = jnp.where(march.now > 0, frame.take_over(march.frame, march.chances), certain)
            leverage, carry = model.leverage_at(middle, frame.nodes()), market.at(middle).carry
            chances, rates = frame.evolve(start, model.at(middle), leverage, carry, stop - march.now, grid)
            covered, growth = (
                jnp.stack([chances, rates]).sum(axis=3).reshape(2, -1) @ frame.covered_calls(log_strikes).T
            )
            lost = jnp.where(march.now > 0, march.chances.sum(), 1.0) - chances.sum()
            fallen, share = (
                frame.fallen(march.fallen, lost, carry * (stop - march.now)),
                frame.fallen_share(log_strikes),
            )
            covered, growth = (
                covered + share * fallen,
                growth + share * frame.fallen(carry * fallen, -rates.sum(), 0 * carry),
            )
            # The second term is no more than rounding, but carries the derivative in each row's own maturity.
            puts = 1 - covered - (maturity - stop) * growth
            return _March(stop, frame, chances, fallen, jnp.where(abs(expiries - stop) <= SAME_TIME, puts, march.puts))

        def unfinished(march: _March) -> Array:
            return expiries.max() > march.now + SAME_TIME * (march.now > 0)

        blank = Frame.blank(model, grid)
        zero = jnp.zeros(())
        first = _March(zero, blank, jnp.zeros(blank.plain.shape), zero, jnp.full(expiries.shape, jnp.nan))
        return Solved(repeat_while(unfinished, step, first, len(pillars) + len(expiries) + _MOST_SPLITS).puts)

    def read(self, solved: Solved, case: Case) -> Value:
        forward = jnp.where(case.terms.sign > 0, jnp.expm1(case.log_moneyness()), 0.0)
        return vanilla_value(case, solved.moving + forward, jnp.zeros(()))
