"""European calls and puts on the spectral engine, which share far more of their work than other contracts can."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Case, Family, Method, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.european import on_the_forward, vanilla_value
from jaxpricer.engines.spectral import today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.laplace import Laplace
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.engines.spectral.space import Evolved
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.runs import sort_into_runs
from jaxpricer.pieces import Vanilla

# Europeans whose expiries lie within this ratio share one set of resolvents. A wider window needs fewer solves, but on
# larger grids. This window needs these extra elements and basis vectors, compared with a single expiry.
WINDOW, _MORE_ELEMENTS, _MORE_BASIS = 4.0, 2, 8


def _window_of(case: Case) -> np.ndarray:
    """The number of the window that each expiry is in. Each window ends at a power of `WINDOW` years."""
    return np.floor(np.log(case.maturity) / np.log(WINDOW) - 1e-9)


@dataclass(frozen=True)
class SpectralEuropean(Spectral):
    """One solve serves every strike, spot and rate, and both calls and puts."""

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_plain = family.terms.is_vanilla and family.depends_only_on_expiry
        return is_plain and super().accepts(family) and not family.has(WithLeverage)

    def choose_batching(self) -> Batching:
        """Rows share a solve whatever their markets, and no Greek in the market needs another."""
        usual = super().choose_batching()
        return replace(
            usual,
            by_row=on_the_forward,
            read_only=lambda case: (usual.read_only(case), on_the_forward(case)),
            divide=self._divide,
        )

    def _divide(self, case: Case, count: int) -> list[tuple[Method, np.ndarray]] | None:
        """Hand to `SpectralWindow` the rows whose model has several expiries in the same window."""
        if len(case.maturity) == 1 or self.family.model_curves:
            return None
        order, starts = sort_into_runs([_window_of(case), *case.model.fields().values()], count)
        maturities = np.asarray(case.maturity)[order]
        spread = np.maximum.reduceat(maturities, starts) > np.minimum.reduceat(maturities, starts)
        shared = np.repeat(spread, np.diff(starts, append=count))
        return [(self, order[~shared]), (self._as(SpectralWindow), order[shared])]

    def _as(self, kind: type["SpectralEuropean"]) -> "SpectralEuropean":
        return kind(self.family, self.level, self.grid, self.solver, self.refines)

    def for_unit_strike(self, case: Case) -> tuple[Case, Array]:
        """The undiscounted put on the forward, from which every European of that model and expiry follows."""
        zero = jnp.zeros(())
        put = case.with_terms(payoff=Vanilla(zero - 1)).with_market(rate=zero, dividend_yield=zero)
        return put, case.log_moneyness()

    def from_unit_strike(self, unit: Value, case: Case) -> Value:
        """A call follows by put-call parity."""
        forward = jnp.where(case.terms.sign > 0, jnp.expm1(case.log_moneyness()), 0.0)
        return vanilla_value(case, unit.price + forward, unit.error)


@dataclass(frozen=True)
class SpectralWindow(SpectralEuropean):
    """One set of resolvents also serves every expiry within a ratio of `WINDOW`."""

    def choose_batching(self) -> Batching:
        """The rows of a group may also differ in their maturity, within one window."""
        return replace(
            super().choose_batching(),
            layouts=(Layout(2, 128),),
            by_row=lambda case: (on_the_forward(case), case.maturity),
            group_key=_window_of,
        )

    def choose_error_control(self) -> ErrorControl:
        """A row that fails here gets a solve for its own expiry."""
        return replace(super().choose_error_control(), step=0, fallback=self._as(SpectralEuropean))

    def solve(self, case: Case) -> Solved:
        """Each row has a solution of its own, on a first axis."""
        (unit, x), single = self.for_unit_strike(case), self.resolution
        times, x = unit.maturity, lax.stop_gradient(x)
        earliest, latest = lax.stop_gradient((times.min(), times.max()))
        grid = replace(single, elements=single.elements + _MORE_ELEMENTS, basis=single.basis + _MORE_BASIS, substeps=1)
        problem = self.pose(unit.with_terms(maturity=latest), x, grid, Cover(earliest))
        space, integrator = problem.space, Laplace(problem.space, grid, self.solver)
        factored = integrator.factor(jnp.sqrt(earliest * latest))
        evolved = integrator.evolve(problem.conditions.initial(space), factored, times, WINDOW)

        def to_solved(evolved: Evolved, time: Array, x: Array) -> Solved:
            return self._to_solved(problem._replace(maturity=time), evolved, unit, x)

        return jax.vmap(to_solved)(evolved, times, x)

    def read(self, solved: Solved, case: Case) -> Value:
        unit, x = self.for_unit_strike(case)
        prices = jax.vmap(lambda one, x, time: today.price(one, unit, x, time, unit.vol))(solved, x, unit.maturity)
        return self.from_unit_strike(Value(prices, solved.auxiliary.error), case)
