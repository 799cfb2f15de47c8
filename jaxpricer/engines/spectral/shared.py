"""Contracts that differ only in what they pay, as right-hand sides of one factorisation."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Columns, Numeric
from jaxpricer.engines.case import Case
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.method import Found, Layout, Leg, Method, Solved, Value
from jaxpricer.engines.spectral import timeline, today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.payoff import Projected, log_level
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.numerics.runs import sort_into_runs
from jaxpricer.pieces import Terms
from jaxpricer.pieces.payoffs import Payoff, Piecewise

# The grid serves every strike, and so has this factor of elements.
_MORE_ELEMENTS = 1.6
# It pays from this many rows on one grid. Its kernel is one more to compile, so a book needs this many in all.
_FEWEST_ON_A_GRID, _FEWEST_IN_A_BOOK = 4, 48
# Rows that differ only in their spot share a whole solve already, which is better from this many.
_MANY_SPOTS = 4
# Dividing a level by the strike and multiplying again spoils its last digits. Levels that agree in these bits are one.
_BITS = 44


def _in_cash(terms: Terms) -> Terms:
    """With the levels of the barrier and the events as prices of the stock, not multiples of the strike."""

    def level(relative: Numeric) -> np.ndarray:
        fraction, exponent = np.frexp(relative * terms.strike)
        rounded = np.ldexp(np.round(np.ldexp(fraction, _BITS)), exponent - _BITS)
        return rounded[:1] if (rounded == rounded[0]).all() else rounded

    return _with_levels(terms, level)


def _with_levels(terms: Terms, moved: Any) -> Terms:
    def of(payoff: Payoff) -> Payoff:
        steps, cash = payoff.parts()
        return Piecewise(tuple(replace(step, level=moved(step.level)) for step in steps), cash)

    barrier = terms.barrier and replace(
        terms.barrier, lower=moved(terms.barrier.lower), upper=moved(terms.barrier.upper)
    )
    return replace(terms, barrier=barrier, events=tuple(replace(one, payoff=of(one.payoff)) for one in terms.events))


def _stretched(payoff: Payoff, levels: Array | float, stock: Array) -> Piecewise:
    steps, cash = payoff.parts()
    return Piecewise(tuple(replace(step, level=step.level * levels, stock=step.stock / stock) for step in steps), cash)


def _amounts(terms: Terms) -> Any:
    """All that a contract pays, apart from where a barrier or an event pays it."""
    of_events = [
        (one.payoff.parts()[1], [(step.cash, step.stock) for step in one.payoff.parts()[0]]) for one in terms.events
    ]
    return terms.payoff, terms.strike, terms.notional, terms.barrier and terms.barrier.rebate, of_events


def _is_at_a_level(case: Case) -> np.ndarray:
    """The rows whose price or Greeks turn on the last digits of a level."""
    terms, found = case.terms, np.zeros(1, dtype=bool)
    for times in terms.dates():
        found = found | (times < SAME_TIME).any(axis=-1)
    if (barrier := terms.barrier) is None:
        return found
    margin, x = 1 + 2.0 ** (4 - _BITS), case.market.spot / terms.strike
    for step in () if terms.is_vanilla else terms.payoff.parts()[0]:
        found = found | np.isclose(step.level, barrier.lower) | np.isclose(step.level, barrier.upper)
    return found | (x <= barrier.lower * margin) | (x * margin >= barrier.upper)


def _run_lengths(method: Method, case: Case, rows: np.ndarray) -> np.ndarray:
    """For each of these rows, how many of them would be in its group."""
    columns, by_row = method.family.columns(case), method.row_columns or frozenset()
    keys = [value[rows] for name, value in columns.items() if name not in by_row and len(value) > 1]
    order, starts = sort_into_runs(keys, len(rows))
    lengths, found = np.diff(starts, append=len(rows)), np.empty(len(rows), dtype=int)
    found[order] = np.repeat(lengths, lengths)
    return found


@dataclass(frozen=True)
class SpectralBook(Spectral):
    """`Spectral`, which hands the concrete rows that can share a grid to `SharedGrid`."""

    def divide(self, case: Case, count: int) -> list[tuple[Method, np.ndarray]] | None:
        # Early exercise needs a grid that gathers on each row's own boundary. A grid that was given is used as it is.
        if count < _FEWEST_ON_A_GRID or self.family.terms.exercise is not None or not self.refines:
            return None
        # A jump seldom meets the tolerance of a plain digital here, and those of one kind share a solve as it is.
        if self.family.depends_only_on_expiry and not self.family.terms.is_vanilla:
            return None
        shared, every = SharedGrid(self.family, self.level), np.arange(count)
        rows = np.flatnonzero((_run_lengths(self, case, every) < _MANY_SPOTS) & ~_is_at_a_level(case))
        if len(rows):
            rows = rows[_run_lengths(shared, case._replace(terms=_in_cash(case.terms)), rows) >= _FEWEST_ON_A_GRID]
        if len(rows) < min(count, _FEWEST_IN_A_BOOK):
            return None
        return [(self, np.setdiff1d(every, rows)), (shared, rows)]


@dataclass(frozen=True)
class SharedGrid(Spectral):
    """One grid, with edges on the barriers and the levels of events, onto which each row's payoff is projected.

    Its legs take those levels in cash, and its unit is the spot. A row that fails here gets a grid of its own.
    """

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 16, group_cost=6000.0),)

    @property
    def title(self) -> str:
        return f"{super().title}, on a shared grid"

    def by_row(self, case: Case) -> Any:
        return _amounts(case.terms)

    @property
    def resolution(self) -> Grid:
        return replace(own := super().resolution, elements=round(_MORE_ELEMENTS * own.elements))

    def refined(self) -> Method | None:
        return SpectralBook(self.family, self.level)

    def legs(self, case: Case) -> list[Leg]:
        return super().legs(case._replace(terms=_in_cash(case.terms)))

    def combine(self, case: Case, legs: list[Found]) -> Found:
        found = super().combine(case, legs)
        in_a_level = (name for name in found.derivatives if name.endswith(("/barrier_lower", "/barrier_upper")))
        return found._replace(
            derivatives=found.derivatives | {name: found.derivatives[name] * case.terms.strike for name in in_a_level}
        )

    def _for_each_row(self, function: Any, case: Case, *more: Any) -> Any:
        """`vmap` leaves what does not depend on a row as it is, and so the operator is factored once."""
        columns = self.family.columns(case)

        def for_one(own: Columns, *more: Any) -> Any:
            return function(self.family.case(columns | own)._replace(date_count=case.date_count), *more)

        return jax.vmap(for_one)({name: columns[name] for name in self.row_columns or ()}, *more)

    def _per_unit(self, row: Case, unit: Array) -> Case:
        terms, ratio = _with_levels(row.terms, lambda level: level / unit), row.terms.strike / unit
        payoff = terms.payoff if terms.is_vanilla else _stretched(terms.payoff, ratio, ratio)
        events = tuple(replace(one, payoff=_stretched(one.payoff, 1.0, ratio)) for one in terms.events)
        return row._replace(terms=replace(terms, payoff=payoff, events=events, strike=unit))

    def solve(self, case: Case) -> Solved:
        """Each row has a solution of its own, on a first axis."""
        spot, strikes, grid = lax.stop_gradient(case.market.spot), case.terms.strike, self.resolution
        levels = [log_level(step.level * strikes / spot) for step in case.terms.payoff.parts()[0]]
        cover = Cover(levels=jnp.concatenate([jnp.zeros(1), *levels]))

        def solve(row: Case) -> Solved:
            unit, ratio = self._per_unit(row, spot), row.terms.strike / spot
            x = self._points(unit, jnp.zeros(1))
            problem = self.pose(unit, x, grid, cover)
            placed = Projected(_stretched(row.terms.payoff, ratio, ratio), ())
            problem = problem._replace(ending=replace(problem.ending, placed=placed))
            solved = self._settle(problem, timeline.solve(problem, grid, self.solver), unit, x)
            deviation = jnp.sqrt(unit.plain_model().total_variance(unit.maturity))
            doubt = placed.doubt(problem.space, problem.ending.initial(problem.space), deviation)
            return solved._replace(fixed=solved.fixed._replace(error=solved.fixed.error.ravel()[0] + doubt))

        return self._for_each_row(solve, case)

    def read(self, solved: Solved, case: Case) -> Value:
        spot = lax.stop_gradient(case.market.spot)

        def read(row: Case, solved: Solved) -> Array:
            unit = self._per_unit(row, spot)
            x = self._points(unit, jnp.log(row.market.spot / spot)[None])
            return today.price(solved, unit, x, unit.maturity, unit.vol)

        price, *beside = self._for_each_row(read, case, solved).T
        return self.from_unit_strike(Value(price, solved.fixed.error, tuple(beside)), case)
