"""The spectral engine as a pricing method."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.method import Derivatives, Found, Layout, Leg, Method, Solved, Value
from jaxpricer.engines.settings import Settings
from jaxpricer.engines.spectral import estimate, timeline, today
from jaxpricer.engines.spectral.presets import preset, standard_tolerance
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem, pose
from jaxpricer.engines.spectral.space import Evolved

# Every list of dates up to these lengths shares one kernel, which skips the padding: a year of days, and five of
# monthly dividends.
_DATE_PLACES, _DIVIDEND_PLACES = 512, 64
# A price that is compared with a coarser solve is also compared at this many deviations to each side, since at any one
# spot the two may cross by chance.
_ASIDE = 0.15
# The slowest of the sweep's Heston rows keep about these shares of their move from one level to the next as error.
_SHARE_OF_MOVE, _SHARE_OF_MOVE_IF_DELICATE = 0.4, 0.7


@dataclass(frozen=True)
class Spectral(Method):
    """Any model with any expiring contract."""

    grid: Grid | None = None
    solver: str = "reduced"
    refines: bool = True
    # Whether this is the coarser solve that checks another.
    checking: bool = False

    engine: ClassVar[str] = "spectral"
    scope: ClassVar[str] = "contracts that expire"
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(4, 32), Layout(2, 1024))
    shared_cost: ClassVar[float] = 3000.0
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    knows_ageing: ClassVar[bool] = True
    # The share of the difference from a coarser solve that is taken as the error. Second-order convergence from half
    # the steps would give a third.
    share_of_change: ClassVar[float] = 0.4

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return not family.is_perpetual and not family.knocks_in

    @classmethod
    def using(cls, family: Family, settings: Settings) -> "Spectral":
        refines = settings.refine_grid and settings.grid is None and settings.solver == "reduced"
        return cls(family, grid=settings.grid, solver=settings.solver, refines=refines)

    def tolerance(self, accuracy: str) -> float:
        return standard_tolerance(self.solved_family) * {"fast": 30.0, "standard": 1.0, "high": 0.1}[accuracy]

    @property
    def solved_family(self) -> Family:
        """That of the case which `for_unit_strike` gives."""
        return self.family

    @property
    def title(self) -> str:
        return f"{'the check on ' if self.checking else ''}{super().title}{', finer' if self.level > 0 else ''}"

    @property
    def prices_beside(self) -> int:
        return 2 if self._is_compared else 0

    @property
    def _is_compared(self) -> bool:
        """A solution's coefficients say little at an American's kink, and may have missed a leverage's detail."""
        return self.family.terms.is_american or self.family.is_local

    def by_row(self, case: Case) -> Any:
        """The pieces are relative to the strike, and only cash dividends and a leverage are not."""
        return (
            case.market.spot,
            case.terms.strike if case.market.dividends is None and not self.family.is_local else None,
        )

    def read_only(self, case: Case) -> Any:
        return case.market.spot, case.vol if case.model.stochastic_variance else None

    @property
    def resolution(self) -> Grid:
        defaults = preset(self.solved_family, self.level)
        grid = defaults if self.grid is None else self.grid.over(defaults)
        return grid.coarser() if self.checking else grid

    def date_places(self, length: int, of_dividends: bool) -> int:
        least = _DIVIDEND_PLACES if of_dividends else _DATE_PLACES
        return least if length <= least else super().date_places(length, of_dividends)

    def share_of_move(self, case: Case) -> Numeric:
        """Where the variance can reach zero, the error can fall far more slowly than the coefficients do."""
        if not case.model.stochastic_variance:
            return 0.0
        return np.where(case.model.is_delicate(), _SHARE_OF_MOVE_IF_DELICATE, _SHARE_OF_MOVE)

    def refined(self) -> Method | None:
        return super().refined() if self.refines else None

    def second_attempt(self, case: Case) -> Method | None:
        """Of the models that markets give, only one whose variance can reach zero leaves a grid that far off."""
        model = case.model
        if not self.refines or not model.stochastic_variance:
            return None
        is_mild = not is_traced(model) and not np.any(model.sticks_at_zero() | model.is_delicate())
        return None if is_mild else self.at(self.finest)

    def pose(self, case: Case, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        # A grid of the caller's own may be much finer than the level, and the domain must not hold it back.
        tail_mass = self.tolerance("standard") * 10.0 ** (-1 - self.level - 2 * (self.grid not in (None, Grid())))
        return pose(case, x, grid, tail_mass, cover)

    def legs(self, case: Case) -> list[Leg]:
        if not self._is_compared:
            return [Leg(self, case)]
        return [Leg(self, case), Leg(replace(self, checking=True), case, Derivatives.NONE)]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        if len(legs) == 1:
            return legs[0]
        (fine, coarse), xp = legs, namespace(legs)
        change = abs(xp.stack([fine.price, *fine.beside]) - xp.stack([coarse.price, *coarse.beside])).max(axis=0)
        return fine._replace(error=fine.error + self.share_of_change * change / case.terms.size)

    def for_unit_strike(self, case: Case) -> tuple[Case, Array]:
        """The contract that is solved, and the x = ln(spot / strike) of each row."""
        return case, jnp.log(case.market.spot / case.terms.strike)

    def from_unit_strike(self, unit: Value, case: Case) -> Value:
        strike = case.terms.strike
        return Value(strike * unit.price, unit.error, tuple(strike * price for price in unit.beside))

    def _points(self, unit: Case, x: Array) -> Array:
        """The rows' own points, then those on each side at which a coarser solve is compared."""
        if not self.prices_beside:
            return x
        aside = lax.stop_gradient(_ASIDE * jnp.sqrt(unit.plain_model().total_variance(unit.maturity)))
        return jnp.concatenate([x, x - aside, x + aside])

    def _settle(self, problem: Problem, found: Evolved, unit: Case, x: Array) -> Solved:
        space, strict = problem.space, unit.model.is_delicate() | (self.family.depends_only_on_expiry)
        if self._is_compared:
            error = jnp.zeros(())  # until `combine` compares it
        else:
            y = x + space.speed * problem.maturity
            error = estimate.error_at(unit, space, found.state, y, unit.vol, strict)
        return today.settle(problem, found, x, unit.vol, error, barriers=unit.terms.barrier is not None)

    def solve(self, case: Case) -> Solved:
        unit, x = self.for_unit_strike(case)
        x = lax.stop_gradient(self._points(unit, x))
        problem = self.pose(unit, x, self.resolution)
        return self._settle(problem, timeline.solve(problem, self.resolution, self.solver), unit, x)

    def read(self, solved: Solved, case: Case) -> Value:
        unit, x = self.for_unit_strike(case)
        price, *beside = today.price(solved, unit, self._points(unit, x), unit.maturity, unit.vol).reshape(-1, len(x))
        return self.from_unit_strike(Value(price, solved.fixed.error, tuple(beside)), case)
