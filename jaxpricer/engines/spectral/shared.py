"""Price contracts that differ only in their payoffs on one grid, as right-hand sides of one factorisation.

A ladder of strikes with one barrier is the usual case. A payoff is cash plus steps, and each step pays `cash + stock *
x` on one side of a `level` of x. The work here is mostly a change in what x is measured against:

- The terms arrive with x = spot / strike. One barrier is then a different level for each strike.
- `_in_cash` restates the levels of barriers and events as stock prices, which shows the rows that can share.
- `_per_spot` restates a row with x = spot / today's spot, which is the same for all of them. The grid is in that x.

Amounts stay multiples of each row's own strike throughout.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Columns, Numeric
from jaxpricer.engines import Case, Grid, Method, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.method import Component, Outputs
from jaxpricer.engines.spectral import today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.payoff import ProjectedPayoff, log_level
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.numerics.runs import sort_into_runs
from jaxpricer.pieces import Terms
from jaxpricer.pieces.payoffs import Payoff, Piecewise

# A shared grid serves every strike, so it has this factor more elements.
_MORE_ELEMENTS = 1.6
# Sharing pays off from this many rows on one grid. It costs another compilation, so a book needs this many in all.
_FEWEST_ON_A_GRID, _FEWEST_IN_A_BOOK = 4, 48
# Rows that differ only in their spot already share a whole solve, which is the faster way from this many rows.
_MANY_SPOTS = 4
# Dividing a level by the strike and multiplying back spoils its last digits, so levels are rounded to this many bits.
_BITS = 44


def _in_cash(terms: Terms) -> Terms:
    """The terms with the levels of the barrier and the events as stock prices, instead of multiples of the strike."""

    def level(relative: Numeric) -> np.ndarray:
        fraction, exponent = np.frexp(relative * terms.strike)
        rounded = np.ldexp(np.round(np.ldexp(fraction, _BITS)), exponent - _BITS)
        return rounded[:1] if (rounded == rounded[0]).all() else rounded

    return _with_levels(terms, level)


def _with_levels(terms: Terms, moved: Any) -> Terms:
    """Apply `moved` to the levels of the barrier and of the events. Those of the final payoff stay as they are."""

    def of(payoff: Payoff) -> Payoff:
        steps, cash = payoff.parts()
        return Piecewise(tuple(replace(step, level=moved(step.level)) for step in steps), cash)

    barrier = terms.barrier
    if barrier is not None:
        barrier = replace(barrier, lower=moved(barrier.lower), upper=moved(barrier.upper))
    return replace(terms, barrier=barrier, events=tuple(replace(one, payoff=of(one.payoff)) for one in terms.events))


def _rescaled(payoff: Payoff, of_levels: Array | float, of_x: Array) -> Piecewise:
    """The payoff with its levels multiplied by one factor, and with x multiplied by another.

    A step pays `stock * x`, so its `stock` is divided by the second.
    """
    steps, cash = payoff.parts()
    return Piecewise(
        tuple(replace(step, level=step.level * of_levels, stock=step.stock / of_x) for step in steps), cash
    )


def _amounts(terms: Terms) -> Any:
    """The fields that say how much a contract pays, which may differ between the rows on one grid."""
    of_events = [
        (one.payoff.parts()[1], [(step.cash, step.stock) for step in one.payoff.parts()[0]]) for one in terms.events
    ]
    return terms.payoff, terms.strike, terms.notional, terms.barrier and terms.barrier.rebate, of_events


def _is_at_a_level(case: Case) -> np.ndarray:
    """Which rows have a price or Greeks that depend on the last digits of a level, and so must not be rounded.

    They have an event today, which compares the spot itself with a level; or a payoff's level on a barrier; or a spot
    that is on or beyond a barrier.
    """
    terms, at_level = case.terms, np.zeros(1, dtype=bool)
    for times in terms.dates():
        at_level = at_level | (times < SAME_TIME).any(axis=-1)
    if (barrier := terms.barrier) is None:
        return at_level
    margin, x = 1 + 2.0 ** (4 - _BITS), case.market.spot / terms.strike
    for step in () if terms.is_vanilla else terms.payoff.parts()[0]:
        at_level = at_level | np.isclose(step.level, barrier.lower) | np.isclose(step.level, barrier.upper)
    return at_level | (x <= barrier.lower * margin) | (x * margin >= barrier.upper)


def _group_sizes(method: Method, case: Case, rows: np.ndarray) -> np.ndarray:
    """For each of `rows`, the size of the group that `method` would put it in."""
    columns, by_row = method.family.columns(case), method.batching.row_columns or frozenset()
    keys = [value[rows] for name, value in columns.items() if name not in by_row and len(value) > 1]
    order, starts = sort_into_runs(keys, len(rows))
    lengths, sizes = np.diff(starts, append=len(rows)), np.empty(len(rows), dtype=int)
    sizes[order] = np.repeat(lengths, lengths)
    return sizes


@dataclass(frozen=True)
class SpectralBook(Spectral):
    """`Spectral`, which hands the concrete rows that can share a grid to `SharedGrid`."""

    def choose_batching(self) -> Batching:
        return replace(super().choose_batching(), divide=self._divide)

    def _divide(self, case: Case, count: int) -> list[tuple[Method, np.ndarray]] | None:
        """The rows that keep grids of their own, and those that share; or None if sharing would not pay."""
        # Early exercise needs a grid clustered on each row's own boundary. A caller's own grid is used unchanged.
        if count < _FEWEST_ON_A_GRID or self.family.terms.exercise is not None or not self.refines:
            return None
        if not self.family.has_simple_events:
            return None
        # A projected digital seldom meets its tolerance, and digitals of one kind already share a solve.
        if self.family.depends_only_on_expiry and not self.family.terms.is_vanilla:
            return None
        shared, every = SharedGrid(self.family, self.level), np.arange(count)
        rows = np.flatnonzero((_group_sizes(self, case, every) < _MANY_SPOTS) & ~_is_at_a_level(case))
        if len(rows):
            rows = rows[_group_sizes(shared, case._replace(terms=_in_cash(case.terms)), rows) >= _FEWEST_ON_A_GRID]
        if len(rows) < min(count, _FEWEST_IN_A_BOOK):
            return None
        return [(self, np.setdiff1d(every, rows)), (shared, rows)]


@dataclass(frozen=True)
class SharedGrid(Spectral):
    """One grid, with edges on the barriers and the levels of events, onto which each row's payoff is projected.

    Its components hold those levels as stock prices, and it solves in units of the spot. A row that misses its
    tolerance here gets a grid of its own.
    """

    @property
    def title(self) -> str:
        return f"{super().title}, on a shared grid"

    @property
    def resolution(self) -> Grid:
        return replace(own := super().resolution, elements=round(_MORE_ELEMENTS * own.elements))

    def choose_batching(self) -> Batching:
        """Up to 16 rows share a grid, at about the cost of two separate solves."""
        layouts = (Layout(1, 16, group_cost=6000.0),)
        return replace(super().choose_batching(), layouts=layouts, by_row=lambda case: _amounts(case.terms))

    def choose_error_control(self) -> ErrorControl:
        """A row that fails is not refined here. It gets a grid of its own, since only first attempts are shared."""
        return replace(super().choose_error_control(), step=0, fallback=SpectralBook(self.family, self.level))

    def components(self, case: Case) -> list[Component]:
        return super().components(case._replace(terms=_in_cash(case.terms)))

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        """The solve's barriers are stock prices, but its caller expects derivatives in multiples of the strike."""
        outputs = super().combine(case, parts)
        barrier_greeks = (name for name in outputs.derivatives if name.endswith(("/barrier_lower", "/barrier_upper")))
        rescaled = {name: outputs.derivatives[name] * case.terms.strike for name in barrier_greeks}
        return outputs._replace(derivatives=outputs.derivatives | rescaled)

    def _for_each_row(self, function: Any, case: Case, *more: Any) -> Any:
        """Map `function` over the rows. `vmap` does not repeat what they share, so the operator is factored once."""
        columns = self.family.columns(case)

        def for_one(own: Columns, *more: Any) -> Any:
            return function(self.family.case(columns | own)._replace(date_count=case.date_count), *more)

        return jax.vmap(for_one)({name: columns[name] for name in self.batching.row_columns or ()}, *more)

    def _per_spot(self, row: Case, spot: Array) -> Case:
        """A row from `_in_cash`, with x measured against `spot`, which takes the place of its strike.

        A call or a put keeps its `Vanilla` payoff, by which the grid is chosen. `solve` puts the true payoff on that
        grid.
        """
        terms, ratio = _with_levels(row.terms, lambda level: level / spot), row.terms.strike / spot
        payoff = terms.payoff if terms.is_vanilla else _rescaled(terms.payoff, ratio, ratio)
        # The events' levels have just been converted, and only their amounts of stock are left.
        events = tuple(replace(one, payoff=_rescaled(one.payoff, 1.0, ratio)) for one in terms.events)
        return row._replace(terms=replace(terms, payoff=payoff, events=events, strike=spot))

    def solve(self, case: Case) -> Solved:
        """Each row has a solution of its own, on a first axis.

        All the rows pose the same problem, on a grid that covers all their payoffs' levels but has no edges on them.
        Each then replaces its terminal condition by the projection of its own payoff, and adds the error of that
        projection.
        """
        spot, strikes, grid = lax.stop_gradient(case.market.spot), case.terms.strike, self.resolution
        levels = [log_level(step.level * strikes / spot) for step in case.terms.payoff.parts()[0]]
        cover = Cover(levels=jnp.concatenate([jnp.zeros(1), *levels]))

        def solve(row: Case) -> Solved:
            restated, ratio = self._per_spot(row, spot), row.terms.strike / spot
            x = self._points(restated, jnp.zeros(1))
            problem = self.pose(restated, x, grid, cover)
            projected = ProjectedPayoff(_rescaled(row.terms.payoff, ratio, ratio), ())
            problem = problem._replace(conditions=replace(problem.conditions, placed=projected))
            solved = self._to_solved(problem, self.evolve(problem), restated, x)
            std_dev = jnp.sqrt(restated.plain_model().total_variance(restated.maturity))
            error = projected.error(problem.space, problem.conditions.initial(problem.space), std_dev)
            return solved._replace(auxiliary=solved.auxiliary._replace(error=solved.auxiliary.error.ravel()[0] + error))

        return self._for_each_row(solve, case)

    def read(self, solved: Solved, case: Case) -> Value:
        """Each row's price, and any prices at the neighbouring spots that `Spectral.combine` compares."""
        spot = lax.stop_gradient(case.market.spot)

        def read(row: Case, solved: Solved) -> Array:
            restated = self._per_spot(row, spot)
            x = self._points(restated, jnp.log(row.market.spot / spot)[None])
            return today.price(solved, restated, x, restated.maturity, restated.vol)

        price, *neighbours = self._for_each_row(read, case, solved).T
        return self.from_unit_strike(Value(price, solved.auxiliary.error, tuple(neighbours)), case)
