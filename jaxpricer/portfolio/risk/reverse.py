"""The derivatives of many rows' total value in their inputs, by one reverse pass for each batch of a fixed shape."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.arrays import Columns, Numeric
from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.grouping import first_places, plan, take
from jaxpricer.batching.traced import by_legs
from jaxpricer.batching.width import in_wide_calls
from jaxpricer.compiling.kernel import Kernel
from jaxpricer.compiling.program import program
from jaxpricer.engines.case import Family
from jaxpricer.engines.method import Layout, Method
from jaxpricer.engines.routing import routes
from jaxpricer.engines.settings import Settings
from jaxpricer.numerics import platforms
from jaxpricer.portfolio.books.positions import Part

# Two prices that are each within the tolerance may be this many times it apart.
_TOLERANCES_APART = 2.0
# While rows are grouped, their account stands among the columns under this name.
_ACCOUNT = "the account"


class Holdings(NamedTuple):
    """What is known of each row of a part."""

    sizes: np.ndarray
    accounts: np.ndarray  # numbers; rows that differ in this are never totalled together
    prices: np.ndarray  # as refined and checked


class Gradients(NamedTuple):
    """A group's derivative in an input that its rows share is on the first of them, so only sums have a meaning."""

    by_column: Columns  # each in the shape of its column; but a grid's has a row for each account, in order
    inaccurate: np.ndarray  # rows whose price no resolution reproduced
    failed: np.ndarray  # rows with no finite derivative, which count as zero


@program(static=3, title=lambda _, method, __: f"{method.title}, by pillar")
def _reverse_pass(
    family: Family, method: Method, inputs: tuple[str, ...], columns: Columns, sizes: Array
) -> tuple[Columns, Array]:
    def total(moved: Columns) -> tuple[Array, Array]:
        prices = by_legs(family, method, columns | moved, Request())["price"]
        return (sizes * prices).sum(), prices

    return jax.grad(total, has_aux=True)({name: columns[name] for name in inputs})


def _padded(family: Family, method: Method, columns: Columns, slots: np.ndarray) -> Columns:
    """Columns shaped (group, row) or (group, 1), in which every curve fills the places that a kernel has for it."""
    arranged = {}
    for name, value in columns.items():
        rows = slots if name in (method.row_columns or columns.keys() - family.grids) else slots[:, :1]
        arranged[name] = value[rows % len(value)]
        if name in family.curves | family.pillars:
            arranged[name] = arranged[name].take(np.arange(method.places(name, value.shape[1])), axis=-1, mode="clip")
    return arranged


def _unpadded(derivatives: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The padding of a curve is its last pillar over again."""
    return derivatives if column.ndim == 1 else np.add.reduceat(derivatives, np.arange(column.shape[1]), axis=-1)


class _Differentiation:
    def __init__(self, part: Part, inputs: tuple[str, ...], holdings: Holdings, settings: Settings) -> None:
        self._family, self._inputs, self._holdings, self._settings = part.family, inputs, holdings, settings
        # A column that repeats one row is held once.
        self._columns = {name: value if value.strides[0] else value[:1] for name, value in part.columns.items()}
        self._scales, count = part.columns[part.family.size_column], len(part.rows)
        accounts, self._account_places = np.unique(holdings.accounts, return_inverse=True)
        lengths = {name: len(accounts) if name in part.family.grids else count for name in inputs}
        zeros = {name: np.zeros((length, *part.columns[name].shape[1:])) for name, length in lengths.items()}
        self.found = Gradients(zeros, np.zeros(count, bool), np.zeros(count, bool))

    def routed(self) -> Iterator[tuple[Method, np.ndarray]]:
        pending = np.ones(len(self._scales), bool)
        for where, method, _ in routes(self._family, self._family.case(self._columns), self._settings):
            if method is not None and len(rows := np.flatnonzero(pending & where)):
                pending[rows] = False
                yield method, rows

    def add(self, method: Method, rows: np.ndarray) -> None:
        """A traced price cannot check itself as a plain one does, so it is refined until it agrees with that."""
        allowed = _TOLERANCES_APART * method.tolerance(self._settings.accuracy)
        attempt: Method | None = method
        while attempt is not None and len(rows):
            method = attempt.for_tracing()
            attempt, accounts = method.refined(), {_ACCOUNT: self._holdings.accounts[rows].astype(float)}
            layout, slots = plan(method, take(self._columns, rows) | accounts, len(rows))
            rows = np.concatenate(self._in_calls(method, layout, rows[slots], allowed, attempt is None))

    def _in_calls(
        self, method: Method, layout: Layout, slots: np.ndarray, allowed: float, is_last: bool
    ) -> list[np.ndarray]:
        def part(start: int, width: int) -> np.ndarray:
            return slots.take(start + np.arange(width), axis=0, mode="clip")

        def call(start: int, width: int) -> np.ndarray:
            return self._call(method, part(start, width), allowed, is_last)

        def kernel_for(width: int) -> Kernel:
            return _reverse_pass.kernel(*self._arguments(method, part(0, width)))

        if platforms.free_memory(device := platforms.first_device()) is not None:
            return in_wide_calls(len(slots), device, kernel_for, call)
        # A reverse pass keeps every step of every group in the call, so costly groups go one at a time.
        width = layout.groups if layout.side_by_side else 1
        return [call(start, width) for start in range(0, len(slots), width)]

    def _arguments(self, method: Method, slots: np.ndarray) -> tuple[Any, ...]:
        sizes = self._holdings.sizes[slots] * first_places(slots)
        return self._family, method, self._inputs, _padded(self._family, method, self._columns, slots), sizes

    def _call(self, method: Method, slots: np.ndarray, allowed: float, is_last: bool) -> np.ndarray:
        """Record what these groups give, and return the rows that need a finer attempt."""
        counted = first_places(slots)
        derivatives, prices = jax.tree.map(np.asarray, _reverse_pass(*self._arguments(method, slots)))

        def with_group(rows: np.ndarray) -> Numeric:
            """Rows that share a solve have one derivative, and so one fate."""
            return rows if method.row_columns is None else rows.any(axis=1, keepdims=True)

        missed = ~(abs(prices - self._holdings.prices[slots]) <= allowed * self._scales[slots])
        again = counted & with_group(missed) & (not is_last)
        broken = ~np.isfinite(prices)
        for value in derivatives.values():
            broken |= ~np.isfinite(value).reshape(*value.shape[:2], -1).all(axis=-1)
        done = counted & ~again
        kept = done & ~with_group(broken)
        self.found.inaccurate[slots[kept & missed]] = self.found.failed[slots[done & ~kept]] = True
        for name, value in derivatives.items():
            places = kept[:, : value.shape[1]]
            totals, rows = self.found.by_column[name], slots[:, : value.shape[1]][places]
            if name in self._family.grids:
                np.add.at(totals, self._account_places[rows], value[places])
            else:
                totals[rows] = _unpadded(value[places], totals)
        return slots[again]


def gradients(part: Part, inputs: tuple[str, ...], holdings: Holdings, settings: Settings) -> Gradients:
    """The derivatives of the holdings' value in these columns. Every row must be one that has a price."""
    work = _Differentiation(part, inputs, holdings, settings)
    with np.errstate(invalid="ignore", over="ignore"):
        for method, rows in work.routed():
            work.add(method, rows)
    return work.found
