"""The lattice as a pricing method, with Richardson extrapolation and an error estimate from a coarser lattice."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Numeric, is_traced, namespace
from jaxpricer.curves import Curve
from jaxpricer.engines import Case, Family, Method, Settings, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.engines.lattice import boundary_error, timeline, today
from jaxpricer.engines.lattice.nodes import Shape
from jaxpricer.engines.lattice.schedule import Schedule, exercises_between_dates
from jaxpricer.engines.method import Component, Derivatives, Outputs
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.numerics.guards import hold_within
from jaxpricer.schedules import MAX_SCHEDULE

# The lattice at each level of resolution. Each costs about three times the one before, and is checked against it. The
# range of spots grows too, so that the check also sees the error from truncating the ends.
SHAPES = {
    -2: Shape(size=43, reach=3.8, depth=0.6),
    -1: Shape(size=69, reach=4.05, depth=1.0),
    0: Shape(size=109, reach=4.3, depth=1.6),
    1: Shape(size=173, reach=4.55, depth=2.3),
    2: Shape(size=275, reach=4.8, depth=3.1),
    3: Shape(size=435, reach=5.05, depth=4.0),
}
# The spacing shrinks by a third at each level and the error is of third order, so this fraction of the change remains.
# The remainder is irregular, so the error estimate is the whole change; `test_lattice_sweep` checks it.
_RICHARDSON_FACTOR = 1 / (1.5**3 - 1)
# Unoptimised code is ten times slower here, so these numbers of rows already justify waiting for optimised code.
_LARGE_ROWS, _LARGE_ROWS_ON_REFINING = 1500, 48
# Steps have equal variance, so they last too long where the forward variance is below this fraction of its mean.
_LEAST_FORWARD_VARIANCE = 0.03
# Every list up to this length shares one kernel: five years of monthly dividends.
_LEAST_DATES = 64


def _cost_sort_key(case: Case) -> np.ndarray:
    """Brings together options of similar cost, since a batch takes as long as its slowest option in each interval."""
    maturity, can_exercise = case.maturity, exercises_between_dates(case)
    if (paid := case.market.dividends) is None:
        return can_exercise
    due = (paid.amounts > 0) & (paid.times <= maturity[:, None] + SAME_TIME)
    count, last = due.sum(axis=1), np.where(due, paid.times, 0.0).max(axis=1) / maturity
    # A put whose dividends outweigh the interest on its strike is not exercised until after the last dividend.
    interest = case.averaged().market.rate * case.terms.strike * maturity
    waits = can_exercise & ((due * paid.amounts).sum(axis=1) > interest)
    return (2 * can_exercise + waits) * (MAX_SCHEDULE + 2) + count + last / 2


@dataclass(frozen=True)
class Lattice(Method):
    """Black-Scholes calls and puts that have cash dividends, or can be exercised at any time."""

    # The method for rows that are still beyond their tolerance on the finest lattice.
    last_resort: Method | None = None
    reversible: bool = False  # whether it supports reverse-mode differentiation

    engine: ClassVar[str] = "lattice"
    scope: ClassVar[str] = (
        "Black-Scholes calls and puts with no barrier that are American or have cash dividends, except Americans on a "
        "vol curve whose forward variance is nearly zero"
    )
    gives_time_derivative: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        terms = family.terms
        is_plain = family.is_lognormal and terms.is_vanilla and terms.barrier is None
        return is_plain and not family.is_perpetual and (terms.is_american or family.market.dividends is not None)

    @classmethod
    def declines(cls, case: Case) -> Numeric | None:
        if not isinstance(vol := case.vol, Curve) or not case.terms.is_american:
            return None
        xp, maturity = namespace(case), case.maturity
        totals = vol.values**2 * vol.times
        variances, durations = xp.diff(totals, axis=-1, prepend=0.0), xp.diff(vol.times, axis=-1, prepend=0.0)
        mean = case.model.averaged(maturity).vol[..., None] ** 2
        is_too_low = variances < _LEAST_FORWARD_VARIANCE * mean * durations
        return (is_too_low & (vol.times - durations < maturity[..., None])).any(axis=-1)

    @classmethod
    def using(cls, family: Family, settings: Settings) -> Method:
        return cls(family, last_resort=Spectral.using(family, settings) if settings.engine == "auto" else None)

    @property
    def title(self) -> str:
        return f"{super().title}, on {SHAPES[self.level].size} nodes"

    @property
    def extra_prices(self) -> int:
        """`read` also gives the lower bound on the price."""
        return 1

    def choose_batching(self) -> Batching:
        """Rows share no work, but step side by side, so those of similar cost are put together."""
        return Batching(
            self.family,
            layouts=(Layout(1, 8), Layout(4, 32)),
            sort_key=_cost_sort_key,
            large_rows=_LARGE_ROWS if self.level <= 0 else _LARGE_ROWS_ON_REFINING,
            wide_cost=2**16,
            least_dates=_LEAST_DATES,
            least_dividends=_LEAST_DATES,
        )

    def choose_error_control(self) -> ErrorControl:
        """Rows go up through `SHAPES`, and then to the spectral engine if that is allowed."""
        return ErrorControl(
            self,
            ByAccuracy(3e-4, 1e-5, 1e-6),
            coarsest=-1,
            finest=3,
            fallback=self.last_resort and self.last_resort.error_control.at(1),
            # The estimate already has the change between two levels, and a term for the exercise boundary.
            refined_error=lambda _case, estimate, _change: estimate,
            traced=replace(self, reversible=True),
        )

    def components(self, case: Case) -> list[Component]:
        """The next coarser lattice checks this one. Volga costs seven prices, so it is taken two levels down."""
        # Dropping the fallback lets the engines `auto` and `lattice` share one kernel for each level.
        own = replace(self, last_resort=None)
        coarse, coarser = (replace(own, level=max(self.level - by, min(SHAPES))) for by in (1, 2))
        return [
            Component(own, case, Derivatives.CHEAP),
            Component(coarse, case, Derivatives.NONE),
            Component(coarser, case, Derivatives.COSTLY),
        ]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        """Extrapolate the price from the two lattices. Their difference is its error."""
        fine, coarse, *for_volga = parts
        change, floor = fine.price - coarse.price, fine.extra_prices[0]
        xp = namespace(parts)
        # Near the exercise boundary only one of the lattices may exercise, so the extrapolation is held at the floor.
        correction = xp.maximum(_RICHARDSON_FACTOR * change, floor - fine.price)
        correction = lax.stop_gradient(correction) if is_traced(correction) else correction
        error = fine.error + abs(change) / case.size
        volga = for_volga[0].derivatives if for_volga else {}
        return Outputs(fine.price + correction, error, (), volga | fine.derivatives)

    def solve(self, case: Case) -> Solved:
        """The price and its derivatives in the log of the spot.

        With no curves, the Black-Scholes equation gives theta from those.
        """
        spot = lax.stop_gradient(case.market.spot)
        schedule, shape = Schedule(case.with_market(spot=spot)), SHAPES[self.level]
        per_strike, exercised = today.expansion(schedule, *timeline.solve(schedule, shape, self.reversible))
        taylor = case.terms.strike[None] * per_strike
        error = boundary_error.estimate(schedule, shape, exercised) if case.terms.is_american else jnp.zeros_like(spot)
        auxiliary = spot, lax.stop_gradient(error)
        if self.family.curves:
            return Solved(taylor, auxiliary)
        market, half_variance = case.market, case.vol**2 / 2
        theta = market.rate * taylor[0] - market.carry * taylor[1] - half_variance * (taylor[2] - taylor[1])
        time_derivative = jnp.zeros_like(taylor).at[0].set(jnp.where(exercised, 0.0, theta))
        return Solved(taylor, auxiliary, time_derivative)

    def read(self, solved: Solved, case: Case) -> Value:
        spot, error = solved.auxiliary
        # `move` is zero. The Taylor series in it is summed only so that autodiff finds delta and gamma.
        move: Array = jnp.log(case.market.spot / spot)
        price = solved.solution[-1]
        for order in range(len(solved.solution) - 1, 0, -1):
            price = solved.solution[order - 1] + price * move / order
        terms = case.terms
        floor = jnp.maximum(terms.sign * (case.market.spot - terms.strike), 0.0) * terms.is_american
        shortfall = lax.stop_gradient(jnp.maximum(floor - price, 0.0) / terms.strike)
        return Value(hold_within(price, floor), shortfall + error, (floor,))
