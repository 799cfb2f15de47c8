"""The spectral engine as a pricing method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.method import FORWARD_FIELDS, Layout, Method, Value, european_value, log_moneyness
from jaxpricer.engines.spectral import timeline
from jaxpricer.engines.spectral.grid import Grid, difficulty, preset
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem, pose
from jaxpricer.fields import Fields

# Europeans whose expiries lie within this ratio share one set of resolvents.
WINDOW = 4.0


@dataclass(frozen=True)
class Spectral(Method):
    """Any model with any expiring contract."""

    grid: Grid | None = None
    solver: str = "reduced"

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(4, 32), Layout(2, 1024))
    shared_cost: ClassVar[float] = 3000.0
    finest: ClassVar[int] = 3

    @property
    def row_fields(self) -> frozenset[str]:
        scale_free = not self.family.terms.knock and "dividend_times" not in self.family.schedules
        return frozenset({"spot", "strike"} if scale_free else {"spot"})

    @property
    def resolution(self) -> Grid:
        defaults = preset(self.family, self.level)
        return defaults if self.grid is None else self.grid.over(defaults)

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

    def unit_value(self, fields: Fields, x: Array) -> Value:
        """The price per unit of strike at each x = ln(spot / strike)."""
        model = self.family.model.from_fields(fields)
        variance, strict = fields[model.vol_column], model.is_delicate() | (difficulty(self.family) == "vanilla")

        def on(grid: Grid, fields: Fields, x: Array) -> Value:
            problem = self.pose(fields, x, grid)
            state = timeline.solve(problem, grid, self.solver)
            roughness = problem.space.roughness(state, x + problem.space.speed * problem.maturity, variance, strict)
            return Value(timeline.price_today(problem, state, x, variance), roughness)

        if self.family.terms.style == "american":
            aside = lax.stop_gradient(0.15 * jnp.sqrt(model.total_variance(fields["maturity"])))
            x = jnp.concatenate([x, x - aside, x + aside])
        fine = on(self.resolution, fields, x)
        if self.family.terms.style != "american":
            return fine
        # The solution has a kink, so coefficients say little: compare with a coarser solve, around each spot.
        coarse = on(self.resolution.coarser(), *lax.stop_gradient((fields, x)))
        change = jnp.abs(lax.stop_gradient(fine.price) - coarse.price).reshape(3, -1)
        return Value(fine.price[: change.shape[1]], 0.4 * change.max(axis=0))

    def value(self, fields: Fields) -> Value:
        x = jnp.log(fields["spot"] / fields["strike"])
        unit_strike = {"strike": jnp.ones(())} if "strike" in self.row_fields else {}
        price, error = self.unit_value(fields | unit_strike, x)
        return Value(fields["strike"] * price, error)


def forward_put(fields: Fields) -> Fields:
    """The undiscounted unit put on the forward, from which every European of that model and expiry follows."""
    zero = jnp.zeros(())
    return fields | {"sign": zero - 1, "strike": zero + 1, "rate": zero, "dividend_yield": zero}


@dataclass(frozen=True)
class SpectralEuropean(Spectral):
    """One solve serves every strike, spot and rate, and both calls and puts."""

    @property
    def row_fields(self) -> frozenset[str]:
        return FORWARD_FIELDS

    def value(self, fields: Fields) -> Value:
        x = log_moneyness(fields)
        put, error = self.unit_value(forward_put(fields), x)
        return european_value(put + jnp.where(fields["sign"] > 0, jnp.expm1(x), 0.0), error, x, fields)


@dataclass(frozen=True)
class SpectralWindow(SpectralEuropean):
    """One set of resolvents also serves every expiry within a ratio of `WINDOW`."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(2, 128),)

    @property
    def row_fields(self) -> frozenset[str]:
        return FORWARD_FIELDS | {"maturity"}

    def refined(self) -> Method | None:
        return SpectralEuropean(self.family, self.level, self.grid, self.solver)

    def unit_value(self, fields: Fields, x: Array) -> Value:
        times, variance = fields["maturity"], fields[self.family.model.vol_column]
        earliest, latest = lax.stop_gradient((times.min(), times.max()))
        single = self.resolution
        grid = replace(single, elements=single.elements + 2, basis=single.basis + 8, substeps=1)
        problem = self.pose(fields | {"maturity": latest}, x, grid, Cover(earliest))
        space, mover = problem.space, Laplace(problem.space, grid, self.solver)
        states = mover.evolve(problem.payoff.initial(space), mover.factor(jnp.sqrt(earliest * latest)), times, WINDOW)
        read = jax.vmap(lambda state, y: Value(space.read(state, y, variance)[0], space.roughness(state, y, variance)))
        return read(states, x + space.speed * times)
