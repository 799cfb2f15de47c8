"""Finite differences as a pricing method, with Richardson extrapolation and an error estimate from the third grid."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.engines import Case, Family, Method, Settings, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.finite_difference import march
from jaxpricer.engines.finite_difference.events import Nodes
from jaxpricer.engines.finite_difference.grids import STRIDES, Axis, interpolate, layout
from jaxpricer.engines.method import Component, Derivatives, Outputs, derivative_name
from jaxpricer.engines.spectral.engine import LEAST_DATES, LEAST_DIVIDENDS, RELATIVE_TOLERANCES, Spectral
from jaxpricer.engines.spectral.presets import standard_tolerance
from jaxpricer.engines.todays_dates import with_todays_dates
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.guards import hold_within

# At level 0: the cells of the finest grid, and the time steps of the coarsest. Each level doubles both.
_CELLS, _STEPS, _AMERICAN_STEPS = 384, 12, 24
_FINEST = 2
# The error is also estimated this many standard deviations to each side, since at one spot it may vanish by chance.
_NEIGHBOURS = (0.0, -0.15, 0.15)
# The estimate is a share of the difference between two extrapolations, plus a share of that between the finer two
# grids. At third order a seventh of the first would do, but an exercise boundary converges irregularly.
_SHARES, _SHARES_WITH_EXERCISE = (0.25, 0.05), (1.0, 0.3)
# Gamma is the second derivative of the polynomial through this many nodes.
_READING_POINTS = 6
# An American's volga is a second difference over this share of the median local vol.
_VOLGA_STEP = 0.08


def _volga_step(case: Case) -> Numeric:
    assert isinstance(case.model, WithLeverage)
    return _VOLGA_STEP * namespace(case).median(case.model.tables()[1])


@dataclass(frozen=True)
class FiniteDifference(Method):
    """Its loops have no fixed length, so the spectral engine takes its place under a caller's own transformation."""

    # The method for rows that are still beyond their tolerance on the finest grid.
    last_resort: Method | None = None

    engine: ClassVar[str] = "finite_difference"
    scope: ClassVar[str] = (
        "contracts under local_vol with no states, levels by date or daily dates; but cash dividends and early "
        "exercise only for calls and puts, and no cash dividends with a barrier"
    )

    @classmethod
    def accepts(cls, family: Family) -> bool:
        terms, pays_cash = family.terms, family.market.dividends is not None
        is_plain = (terms.is_vanilla or not (pays_cash or terms.exercise)) and not (pays_cash and terms.barrier)
        is_local = family.has(WithLeverage) and not family.has(VarianceAxis) and family.model.table_holds_vols  # type: ignore[attr-defined]
        return is_local and is_plain and family.has_simple_events and not family.has_jumps and Spectral.accepts(family)

    @classmethod
    def using(cls, family: Family, settings: Settings) -> Method:
        if settings.grid is not None or settings.solver != "reduced":  # which only the spectral engine has
            return Spectral.using(family, settings)
        return cls(family, last_resort=Spectral.using(family, settings) if settings.engine == "auto" else None)

    @property
    def title(self) -> str:
        return super().title + ", finer" * (self.level > 0)

    @property
    def _cells(self) -> int:
        return int(_CELLS * 2.0**self.level)

    def choose_batching(self) -> Batching:
        """Rows that differ only in their spot share a solve."""
        return Batching(
            self.family,
            layouts=(Layout(4, 8), Layout(2, 256)),
            shared_cost=3000.0,
            has_small_operations=True,
            by_row=lambda case: case.market.spot,
            least_dates=LEAST_DATES,
            least_dividends=LEAST_DIVIDENDS,
        )

    def choose_error_control(self) -> ErrorControl:
        return ErrorControl(
            self,
            RELATIVE_TOLERANCES.times(standard_tolerance(self.family)),
            coarsest=-1,
            finest=_FINEST,
            fallback=self.last_resort and self.last_resort.error_control.at(1),
            # The estimate already compares three grids.
            refined_error=lambda _case, estimate, _change: estimate,
            traced=Spectral(self.family).error_control.at(min(self.level, 1)),
        )

    def components(self, case: Case) -> list[Component]:
        """One solve; and for an American's volga, two more at shifted vols."""
        # One kernel serves whatever is to happen to the rows that fail.
        own = FiniteDifference(self.family, self.level)
        if not self.family.terms.is_american:
            return [Component(own, case)]
        # Volga comes from the motion of the exercise boundary, which the time steps sample too sparsely for autodiff.
        model, step = case.model, _volga_step(case)
        shifted = (model.from_fields(model.fields() | {model.vol_column: case.vol + by}) for by in (-step, step))
        beside = (Component(own, case._replace(model=one), Derivatives.FOR_DIFFERENCES) for one in shifted)
        return [Component(own, case, Derivatives.CHEAP), *beside]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        """An American's volga is a second difference of its three components."""
        own, *shifted = parts
        if not shifted:
            return own
        volga = (shifted[0].price - 2 * own.price + shifted[1].price) / _volga_step(case) ** 2
        return own._replace(derivatives=own.derivatives | {derivative_name(*[case.model.vol_column] * 2): volga})

    def _on_each_grid(self, values: Array, axis: Axis, x: Array) -> Array:
        """As (grid, point). A point beyond a barrier is read at the barrier."""
        cells = (self._cells // STRIDES)[:, None]
        position = cells * hold_within(axis.share(x), 0.0, 1.0)[None]
        return interpolate(values, position, cells, np.cumsum(cells + 1, axis=0) - cells - 1, _READING_POINTS)

    def solve(self, case: Case) -> Solved:
        """Today's values on all three grids, and each row's error estimate."""
        case, terms = case.with_shared_dates(), case.terms
        x = lax.stop_gradient(jnp.log(case.market.spot / terms.strike))
        axis, nodes = Axis.around(case, x), layout(self._cells)
        steps = int((_AMERICAN_STEPS if terms.is_american else _STEPS) * min(2.0**self.level, 1))
        values = march.solve(case, Nodes(axis, nodes, jnp.exp(axis.nodes(nodes))), steps, 2 ** max(self.level, 0))

        points = (x[None] + axis.std_dev * np.array(_NEIGHBOURS)[:, None]).ravel()
        fine, middle, coarse = self._on_each_grid(*lax.stop_gradient((values, axis, points)))
        of_gap, of_change = _SHARES_WITH_EXERCISE if terms.is_american else _SHARES
        error = of_gap * abs((4 * fine - 5 * middle + coarse) / 3) + of_change * abs(fine - middle)
        return Solved((values, axis.ends), (axis, error.reshape(len(_NEIGHBOURS), -1).max(axis=0)))

    def read(self, solved: Solved, case: Case) -> Value:
        """The scheme is of second order, so a third of the change between the finer two grids is still to come."""
        (values, ends), (axis, error), terms = solved.solution, solved.auxiliary, case.terms
        spot = case.market.spot / terms.strike
        fine, middle, _ = self._on_each_grid(values, axis._replace(ends=ends), jnp.log(spot))
        held = fine + (fine - middle) / 3
        if terms.is_american:
            held = jnp.where(held < (gain := terms.sign * (spot - 1)), gain, held)
        if (barrier := terms.barrier) is not None and barrier.times is None:
            is_touched = barrier.outside().has_a_step_at(spot)
            held, error = jnp.where(is_touched, barrier.rebate, held), jnp.where(is_touched, 0.0, error)
        return Value(terms.strike * with_todays_dates(case, held, spot), error)
