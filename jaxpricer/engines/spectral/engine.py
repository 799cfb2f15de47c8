"""The spectral engine as a pricing method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.method import FORWARD_FIELDS, Layout, Leg, Method, Solved, Value, european_value, log_moneyness
from jaxpricer.engines.spectral import timeline, today
from jaxpricer.engines.spectral.grid import Grid, difficulty, preset
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem, pose
from jaxpricer.engines.spectral.space import Evolved
from jaxpricer.fields import Fields, namespace

# Europeans whose expiries lie within this ratio share one set of resolvents.
WINDOW = 4.0
# Every list of dates up to these lengths shares one kernel, which skips the padding: a year of days, and five of
# monthly dividends.
_DATE_PLACES, _DIVIDEND_PLACES = 512, 64


@dataclass(frozen=True)
class Spectral(Method):
    """Any model with any expiring contract."""

    grid: Grid | None = None
    solver: str = "reduced"
    # Whether this is the coarser solve that checks another.
    checking: bool = False

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(4, 32), Layout(2, 1024))
    shared_cost: ClassVar[float] = 3000.0
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    knows_ageing: ClassVar[bool] = True
    # The share of the difference from a coarser solve that is taken as the error.
    share_of_change: ClassVar[float] = 0.4

    @property
    def title(self) -> str:
        return f"{'the check on ' if self.checking else ''}{super().title}{', finer' if self.level > 0 else ''}"

    @property
    def prices_beside(self) -> int:  # type: ignore[override]
        return 2 if self.family.terms.style == "american" else 0

    @property
    def row_fields(self) -> frozenset[str]:
        scale_free = not self.family.terms.knock and "dividend_times" not in self.family.schedules
        return frozenset({"spot", "strike"} if scale_free else {"spot"})

    @property
    def read_only(self) -> frozenset[str]:
        model = self.family.model
        return frozenset({"spot", model.vol_column} if model.stochastic_variance else {"spot"})

    @property
    def resolution(self) -> Grid:
        defaults = preset(self.family, self.level)
        grid = defaults if self.grid is None else self.grid.over(defaults)
        return grid.coarser() if self.checking else grid

    def date_places(self, name: str, length: int) -> int:
        least = _DIVIDEND_PLACES if name.startswith("dividend") else _DATE_PLACES
        return least if length <= least else super().date_places(name, length)

    def refined(self) -> Method | None:
        return super().refined() if self.grid is None and self.solver == "reduced" else None

    def tolerance(self, accuracy: str) -> float:
        family, plane = self.family, self.family.model.stochastic_variance
        if family.terms.style != "european" or "dividend_times" in family.schedules:
            standard = 2e-5 if plane else 1e-5
        elif family.terms.knock:
            standard = 1e-5 if plane else 1e-6 if family.schedules or family.model.name != "black_scholes" else 1e-8
        else:
            standard = 1e-6 if plane else 1e-8
        return standard * {"fast": 30.0, "standard": 1.0, "high": 0.1}[accuracy]

    def pose(self, fields: Fields, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        # A grid of the caller's own may be much finer than the level, and the domain must not hold it back.
        tail_mass = self.tolerance("standard") * 10.0 ** (-1 - self.level - 2 * (self.grid not in (None, Grid())))
        return pose(self.family, fields, x, grid, tail_mass, cover)

    def legs(self, fields: Fields) -> list[Leg]:
        """An American's solution has a kink, so its coefficients say little: it is compared with a coarser one."""
        (own,) = super().legs(fields)
        if self.family.terms.style not in ("american", "perpetual"):
            return [own]
        return [own, Leg(replace(self, checking=True), own.fields, differentiated=False)]

    def combine(self, fields: Fields, legs: list[Fields]) -> Fields:
        if len(legs) == 1:
            return legs[0]
        (fine, coarse), xp = legs, namespace(legs)
        change = xp.stack([abs(fine[name] - coarse[name]) for name in coarse if name != "error"]).max(axis=0)
        return fine | {"error": fine["error"] + self.share_of_change * change / fields["strike"]}

    def for_unit_strike(self, fields: Fields) -> tuple[Fields, Array]:
        """The contract that is solved, and the x = ln(spot / strike) of each row."""
        unit_strike = {"strike": jnp.ones(())} if "strike" in self.row_fields else {}
        return fields | unit_strike, jnp.log(fields["spot"] / fields["strike"])

    def from_unit_strike(self, unit: Value, fields: Fields) -> Value:
        strike = fields["strike"]
        return Value(strike * unit.price, unit.error, tuple(strike * price for price in unit.beside))

    def _points(self, unit: Fields, x: Array) -> Array:
        """The rows' own points, then those on each side at which a coarser solve is compared."""
        if not self.prices_beside:
            return x
        model, maturity = lax.stop_gradient((self.family.model.from_fields(unit), unit["maturity"]))
        aside = 0.15 * jnp.sqrt(model.total_variance(maturity))
        return jnp.concatenate([x, x - aside, x + aside])

    def _settle(self, problem: Problem, found: Evolved, unit: Fields, x: Array) -> Solved:
        model, space = self.family.model.from_fields(unit), problem.space
        variance, strict = unit[model.vol_column], model.is_delicate() | (difficulty(self.family) == "vanilla")
        if problem.american:
            error = jnp.zeros(())  # until `combine` compares it
        else:
            error = space.roughness(found.state, x + space.speed * problem.maturity, variance, strict)
        return today.settle(problem, found, x, variance, error, barriers=bool(self.family.terms.knock))

    def solve(self, fields: Fields) -> Solved:
        unit, x = self.for_unit_strike(fields)
        x = lax.stop_gradient(self._points(unit, x))
        problem = self.pose(unit, x, self.resolution)
        return self._settle(problem, timeline.solve(problem, self.resolution, self.solver), unit, x)

    def read(self, solved: Solved, fields: Fields) -> Value:
        unit, x = self.for_unit_strike(fields)
        prices = today.price(solved, self._points(unit, x), unit["maturity"], unit[self.family.model.vol_column])
        price, *beside = prices.reshape(-1, len(x))
        return self.from_unit_strike(Value(price, solved.fixed.error, tuple(beside)), fields)


@dataclass(frozen=True)
class SpectralEuropean(Spectral):
    """One solve serves every strike, spot and rate, and both calls and puts."""

    @property
    def row_fields(self) -> frozenset[str]:
        return FORWARD_FIELDS

    @property
    def read_only(self) -> frozenset[str]:
        return super().read_only | FORWARD_FIELDS

    def for_unit_strike(self, fields: Fields) -> tuple[Fields, Array]:
        """The undiscounted put on the forward, from which every European of that model and expiry follows."""
        zero = jnp.zeros(())
        put = fields | {"sign": zero - 1, "strike": zero + 1, "rate": zero, "dividend_yield": zero}
        return put, log_moneyness(fields)

    def from_unit_strike(self, unit: Value, fields: Fields) -> Value:
        x = log_moneyness(fields)
        return european_value(unit.price + jnp.where(fields["sign"] > 0, jnp.expm1(x), 0.0), unit.error, x, fields)


@dataclass(frozen=True)
class SpectralWindow(SpectralEuropean):
    """One set of resolvents also serves every expiry within a ratio of `WINDOW`."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(2, 128),)

    @property
    def row_fields(self) -> frozenset[str]:
        return FORWARD_FIELDS | {"maturity"}

    def refined(self) -> Method | None:
        return SpectralEuropean(self.family, self.level, self.grid, self.solver)

    def solve(self, fields: Fields) -> Solved:
        """Each row has a solution of its own, on a first axis."""
        (unit, x), single = self.for_unit_strike(fields), self.resolution
        times, x = unit["maturity"], lax.stop_gradient(x)
        earliest, latest = lax.stop_gradient((times.min(), times.max()))
        grid = replace(single, elements=single.elements + 2, basis=single.basis + 8, substeps=1)
        problem = self.pose(unit | {"maturity": latest}, x, grid, Cover(earliest))
        space, mover = problem.space, Laplace(problem.space, grid, self.solver)
        found = mover.evolve(problem.payoff.initial(space), mover.factor(jnp.sqrt(earliest * latest)), times, WINDOW)

        def settle(found: Evolved, time: Array, x: Array) -> Solved:
            return self._settle(problem._replace(maturity=time), found, unit, x)

        return jax.vmap(settle)(found, times, x)

    def read(self, solved: Solved, fields: Fields) -> Value:
        unit, x = self.for_unit_strike(fields)
        prices = jax.vmap(today.price, (0, 0, 0, None))(solved, x, unit["maturity"], unit[self.family.model.vol_column])
        return self.from_unit_strike(Value(prices, solved.fixed.error), fields)
