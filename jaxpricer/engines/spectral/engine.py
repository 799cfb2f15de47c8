"""The spectral engine as a pricing method: it solves the backward PDE for a unit strike, in x = ln(spot / strike).

A contract's terms are already multiples of its strike, so a price is the strike times the solution at its x.
`Spectral.solve` poses the problem on a grid, evolves it from expiry to today, and estimates its error. `Spectral.read`
interpolates that solution at each row's x.

The error is estimated in one of two ways. A smooth solution shows it in its highest Chebyshev coefficients. A rough one
does not, so it is solved again on a coarser grid, and `combine` compares the two. A row whose estimate is beyond its
tolerance is priced again at the next level, which is a finer grid from `presets`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import is_traced, namespace
from jaxpricer.engines import Case, Family, Grid, Method, Settings, Solved, Value, degeneracy
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.engines.method import Component, Derivatives, Outputs
from jaxpricer.engines.spectral import daily, estimate, timeline, today
from jaxpricer.engines.spectral.presets import preset, standard_tolerance
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem, pose
from jaxpricer.engines.spectral.space import Evolved
from jaxpricer.models.capabilities import Generator, VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.moments import has_moments

# Schedules up to these lengths are padded to share one kernel: a year of daily dates, five of monthly dividends.
LEAST_DATES, LEAST_DIVIDENDS = 512, 64
# A price is compared with a coarser solve's at the spot, and also this many standard deviations to each side, because
# at any one spot the two solutions may cross by chance.
NEIGHBOUR_STD_DEVS = 0.15
# For `_refined_error`: the share of the change between two levels that remains on the rows that converge most slowly in
# `make sweep`. The second is for a strong correlation or slow mean reversion, as in `degeneracy.is_ill_conditioned`.
_CHANGE_SHARE, _ILL_CONDITIONED_SHARE = 0.4, 0.7
# The tolerances, as multiples of the standard one.
RELATIVE_TOLERANCES, FINEST = ByAccuracy(30.0, 1.0, 0.1), 3


def has_equation(family: Family) -> bool:
    """Whether this engine can solve the model's PDE.

    The model needs a generator, and an axis for its variance unless its parameter is a plain vol. The grid's ends come
    from its moments, or else from its leverage.
    """
    has_axes = family.has(VarianceAxis) or family.model.vol_exponent() == 1
    return family.has(Generator) and has_axes and (has_moments(family.model) or family.has(WithLeverage))


def _refined_error(case: Case, estimate: np.ndarray, change: np.ndarray, is_finest: bool) -> np.ndarray:
    """The error of a row that was priced again, from its own estimate and its change since the level before.

    If the two levels agree, that may lower the estimate. But under a stochastic variance the error can fall far more
    slowly than the Chebyshev coefficients do, so a share of the change is always counted.
    """
    error = degeneracy.refined_error(case, estimate, change, is_finest)
    if not case.model.has(VarianceAxis):
        return error
    share = np.where(degeneracy.is_ill_conditioned(case.model), _ILL_CONDITIONED_SHARE, _CHANGE_SHARE)
    return np.fmax(error, share * change)


def _may_be_far_off(case: Case) -> bool:
    """Whether a traced call, which cannot refine, should have a second attempt at the finest level ready.

    Among realistic models, the first grid is far off only if the variance can reach zero.
    """
    model = case.model
    if not model.has(VarianceAxis):
        return False
    return is_traced(model) or bool(np.any(degeneracy.stays_near_zero(model) | degeneracy.is_ill_conditioned(model)))


@dataclass(frozen=True)
class Spectral(Method):
    """Prices any expiring contract, under any model that `has_equation`. `InOutParity` first splits a knock-in in two.

    Attributes:
        grid: The caller's own choice of resolution, if any.
        solver: "reduced" solves the Laplace contour's systems in a Krylov basis, and "direct" solves them in full.
        refines: Whether a row that is beyond its tolerance is priced again at the next level.
        checking: Whether this is the coarser solve that checks another.
    """

    grid: Grid | None = None
    solver: str = "reduced"
    refines: bool = True
    checking: bool = False

    engine: ClassVar[str] = "spectral"
    scope: ClassVar[str] = "contracts that expire"
    gives_time_derivative: ClassVar[bool] = True
    # For `combine`: the share of the difference from the coarser check that is taken as the error. Second-order
    # convergence from half the steps would give a third.
    share_of_change: ClassVar[float] = 0.4

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return has_equation(family) and not (family.is_perpetual or family.knocks_in)

    @classmethod
    def using(cls, family: Family, settings: Settings) -> "Spectral":
        refines = settings.refine_grid and settings.grid is None and settings.solver == "reduced"
        return cls(family, grid=settings.grid, solver=settings.solver, refines=refines)

    @property
    def solved_family(self) -> Family:
        """The family of the case that `for_unit_strike` returns."""
        return self.family

    @property
    def title(self) -> str:
        return f"{'the check on ' if self.checking else ''}{super().title}{', finer' if self.level > 0 else ''}"

    @property
    def extra_prices(self) -> int:
        return 2 if self._is_compared else 0

    @property
    def _is_compared(self) -> bool:
        """Whether a coarser solve gives the error.

        The Chebyshev coefficients can miss an American's kink, a leverage's detail and the error of steps in time.
        """
        return self.family.terms.is_american or self.family.has(WithLeverage) or self._takes_steps

    @property
    def _takes_steps(self) -> bool:
        """Whether the dates are too many for a Laplace inversion between each two, so that `daily` is used."""
        return bool(self.family.long_lists) and self.solver == "reduced"

    @property
    def resolution(self) -> Grid:
        defaults = preset(self.solved_family, self.level, self._takes_steps)
        grid = defaults if self.grid is None else self.grid.over(defaults)
        return grid.coarser() if self.checking else grid

    def choose_batching(self) -> Batching:
        """One solve serves every spot, and every strike too unless cash dividends or a leverage fix the scale.

        The spot and today's variance only move the point at which it is read, so their Greeks need no further solve. A
        kernel takes 4 solves of up to 32 rows each, or 2 of up to 1,024.
        """
        scales_with_strike = self.family.market.dividends is None and not self.family.has(WithLeverage)
        return Batching(
            self.family,
            layouts=(Layout(4, 32), Layout(2, 1024)),
            shared_cost=3000.0,
            by_row=lambda case: (case.market.spot, case.terms.strike if scales_with_strike else None),
            read_only=lambda case: (case.market.spot, case.vol if case.model.has(VarianceAxis) else None),
            least_dates=LEAST_DATES,
            least_dividends=LEAST_DIVIDENDS,
        )

    def choose_error_control(self) -> ErrorControl:
        """The levels run from -1 to `FINEST`, one at a time. A caller's own grid or solver is never refined."""
        return ErrorControl(
            self,
            RELATIVE_TOLERANCES.times(standard_tolerance(self.family)),
            coarsest=-1,
            finest=FINEST,
            step=int(self.refines),
            refined_error=partial(_refined_error, is_finest=self.level == FINEST or not self.refines),
            retries=lambda case: self.refines and _may_be_far_off(case),
        )

    @property
    def tail_mass(self) -> float:
        """The probability that the grid may leave out beyond its ends: a tenth of the tolerance, and less on refining.

        A caller's own grid may be much finer than the level, so it leaves out a hundredth as much.
        """
        return standard_tolerance(self.family) * 10.0 ** (-1 - self.level - 2 * (self.grid not in (None, Grid())))

    def pose(self, case: Case, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        """By default the grid need cover only today's spots. `cover` can ask for more, such as earlier expiries."""
        return pose(case, x, grid, self.tail_mass, cover)

    def evolve(self, problem: Problem) -> Evolved:
        grid = self.resolution
        return daily.solve(problem, grid) if self._takes_steps else timeline.solve(problem, grid, self.solver)

    def components(self, case: Case) -> list[Component]:
        if not self._is_compared:
            return [Component(self, case)]
        return [Component(self, case), Component(replace(self, checking=True), case, Derivatives.NONE)]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        if len(parts) == 1:
            return parts[0]
        fine, xp = parts[0], namespace(parts)
        fine_prices, coarse_prices = (xp.stack([part.price, *part.extra_prices]) for part in parts)
        change = abs(fine_prices - coarse_prices).max(axis=0)
        return fine._replace(error=fine.error + self.share_of_change * change / case.size)

    def for_unit_strike(self, case: Case) -> tuple[Case, Array]:
        """The contract that is solved, and the x = ln(spot / strike) of each row.

        Here it is the contract itself. A subclass may solve an equivalent one, and undo that in `from_unit_strike`.
        """
        return case, jnp.log(case.market.spot / case.terms.strike)

    def from_unit_strike(self, unit: Value, case: Case) -> Value:
        """The rows' own values, from those of the contract that was solved."""
        strike = case.terms.strike
        return Value(strike * unit.price, unit.error, tuple(strike * price for price in unit.extra_prices))

    def _points(self, unit: Case, x: Array) -> Array:
        """The x of each row, followed by the neighbouring points at which a coarser solve is also compared."""
        if not self.extra_prices:
            return x
        offset = lax.stop_gradient(NEIGHBOUR_STD_DEVS * jnp.sqrt(unit.plain_model().total_variance(unit.maturity)))
        return jnp.concatenate([x, x - offset, x + offset])

    def _to_solved(self, problem: Problem, evolved: Evolved, unit: Case, x: Array) -> Solved:
        """Today's solution, with its error estimate at each x."""
        # Where the equation is nearly degenerate, and for a European, errors far from the spot count in full.
        space, strict = problem.space, degeneracy.is_ill_conditioned(unit.model) | self.family.depends_only_on_expiry
        if self._is_compared:
            error = jnp.zeros(())  # until `combine` compares it
        else:
            y = x + space.speed * problem.maturity  # the grid may drift with the forward, at this speed
            error = estimate.error_at(unit, space, evolved.state, y, unit.vol, strict)
        return today.to_solved(problem, evolved, x, unit.vol, error, barriers=unit.terms.barrier is not None)

    def solve(self, case: Case) -> Solved:
        unit, x = self.for_unit_strike(case)
        x = lax.stop_gradient(self._points(unit, x))
        problem = self.pose(unit, x, self.resolution)
        return self._to_solved(problem, self.evolve(problem), unit, x)

    def read(self, solved: Solved, case: Case) -> Value:
        unit, x = self.for_unit_strike(case)
        prices = today.price(solved, unit, self._points(unit, x), unit.maturity, unit.vol)
        price, *neighbours = prices.reshape(-1, len(x))
        return self.from_unit_strike(Value(price, solved.auxiliary.error, tuple(neighbours)), case)
