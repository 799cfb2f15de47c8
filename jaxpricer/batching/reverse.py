"""The gradient of many rows' total value, by one reverse pass for each batch of a fixed shape."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.arrays import Columns, Numeric
from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.grouping import first_slots, group_rows, in_groups
from jaxpricer.batching.plan import Batch, plan
from jaxpricer.batching.traced import by_components
from jaxpricer.batching.width import devices_for_groups, full_width, in_wide_calls
from jaxpricer.compiling import threads
from jaxpricer.compiling.kernel import Kernel
from jaxpricer.compiling.program import program
from jaxpricer.engines import Method, Settings
from jaxpricer.engines.batching import Layout
from jaxpricer.numerics import platforms

# Two prices that are each within the tolerance can differ by this multiple of it.
_TOLERANCES_APART = 2.0


class Holdings(NamedTuple):
    """The position in each row of a batch."""

    sizes: np.ndarray
    accounts: np.ndarray  # integer labels; rows in different accounts are never summed together
    prices: np.ndarray  # the refined prices, which the reverse pass must reproduce


class Gradients(NamedTuple):
    """The derivative in an input that a group shares is assigned to its first row, so only sums are meaningful."""

    by_column: Columns  # each has the shape of its column, except that a grid's has one row for each account
    inaccurate: np.ndarray  # rows whose price no resolution reproduced
    failed: np.ndarray  # rows with no finite derivative, which count as zero


@program(static=2, title=lambda method, _: f"{method.title}, by pillar")
def _reverse_pass(method: Method, inputs: tuple[str, ...], columns: Columns, sizes: Array) -> tuple[Columns, Array]:
    def total(moved: Columns) -> tuple[Array, Array]:
        prices = by_components(method.family, method, columns | moved, Request())["price"]
        return (sizes * prices).sum(), prices

    return jax.grad(total, has_aux=True)({name: columns[name] for name in inputs})


def _padded(method: Method, batch: Batch, slots: np.ndarray) -> Columns:
    """The columns in groups, with every curve padded to a kernel's capacity."""
    columns = in_groups(method, batch, slots)
    for name in batch.family.curves | batch.family.pillars:
        capacity = method.batching.capacity(name, columns[name].shape[-1])
        columns[name] = columns[name].take(np.arange(capacity), axis=-1, mode="clip")
    return columns


def _unpadded(derivatives: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Padding repeats a curve's last pillar, so the derivatives in the padding are added to that pillar."""
    return derivatives if column.ndim == 1 else np.add.reduceat(derivatives, np.arange(column.shape[1]), axis=-1)


class _Differentiation:
    def __init__(self, batch: Batch, inputs: tuple[str, ...], holdings: Holdings) -> None:
        self._family, self._inputs, self._holdings = batch.family, inputs, holdings
        # A column that repeats one row is held once.
        columns = {name: value if value.strides[0] else value[:1] for name, value in batch.columns.items()}
        self.batch, self._notionals = Batch(batch.family, columns, batch.shape), batch.case.size
        accounts, self._account_indices = np.unique(holdings.accounts, return_inverse=True)
        lengths = {name: len(accounts) if name in batch.family.grids else batch.size for name in inputs}
        zeros = {name: np.zeros((length, *columns[name].shape[1:])) for name, length in lengths.items()}
        self.gradients = Gradients(zeros, np.zeros(batch.size, bool), np.zeros(batch.size, bool))

    def add(self, method: Method, rows: np.ndarray, accuracy: str) -> None:
        """Differentiate these rows. A traced price is not checked, so we refine until it matches the known price."""
        allowed = _TOLERANCES_APART * method.error_control.tolerance(accuracy)
        attempt: Method | None = method
        while attempt is not None and len(rows):
            method = attempt.error_control.for_tracing()
            attempt = method.error_control.refined()
            layout, slots = group_rows(method, self.batch.take(rows), self._holdings.accounts[rows].astype(float))
            rows = np.sort(np.concatenate(self._in_calls(method, layout, rows[slots], allowed, attempt is None)))

    def _in_calls(
        self, method: Method, layout: Layout, slots: np.ndarray, allowed: float, is_last: bool
    ) -> list[np.ndarray]:
        most = method.batching.most_groups(layout)
        device = devices_for_groups(len(slots), most)[0]

        def part(start: int, width: int) -> np.ndarray:
            return slots.take(start + np.arange(width), axis=0, mode="clip")

        def call(start: int, width: int) -> np.ndarray:
            return self._call(method, part(start, width), device, allowed, is_last)

        def kernel_for(width: int) -> Kernel:
            return _reverse_pass.kernel(*self._arguments(method, part(0, width))[0], devices=[device])

        if not platforms.is_cpu(device):
            width = full_width(min(len(slots), most))
            return in_wide_calls(len(slots), width, device, kernel_for, call, threads.run_now)
        # A reverse pass keeps every step of every group in the call, so costly groups go one at a time.
        width = layout.groups if layout.side_by_side else 1
        return [call(start, width) for start in range(0, len(slots), width)]

    def _arguments(self, method: Method, slots: np.ndarray) -> list[tuple[Any, ...]]:
        """Those of one pass; or for a simulation, of a pass for each sample."""
        sizes, columns = self._holdings.sizes[slots] * first_slots(slots), _padded(method, self.batch, slots)
        samples = method.samples(self._family.case(columns))
        passes = [(one.method, one.method.family.columns(one.case)) for one in samples] or [(method, columns)]
        return [(one, self._inputs, its_columns, sizes) for one, its_columns in passes]

    def _derivatives_and_prices(self, method: Method, slots: np.ndarray, device: Any) -> tuple[Columns, np.ndarray]:
        first, *others = passes = self._arguments(method, slots)
        (kernel := _reverse_pass.kernel(*first, devices=[device])).prepare(large=bool(others))
        kernel.ready.result()
        run = threads.submit if others and platforms.is_cpu(device) else threads.run_now
        futures = [run(kernel, columns, sizes) for *_, columns, sizes in passes]
        return jax.tree.map(lambda *each: np.mean(each, axis=0), *(future.result() for future in futures))

    def _call(self, method: Method, slots: np.ndarray, device: Any, allowed: float, is_last: bool) -> np.ndarray:
        """Record the derivatives of these groups, and return the rows that need a finer attempt."""
        counted = first_slots(slots)
        derivatives, prices = self._derivatives_and_prices(method, slots, device)

        def any_in_group(rows: np.ndarray) -> Numeric:
            """Rows that share a solve are differentiated together, so if one of them fails they all do."""
            return rows if method.batching.row_columns is None else rows.any(axis=1, keepdims=True)

        missed = ~(abs(prices - self._holdings.prices[slots]) <= allowed * self._notionals[slots])
        again = counted & any_in_group(missed) & (not is_last)
        broken = ~np.isfinite(prices)
        for value in derivatives.values():
            broken |= ~np.isfinite(value).reshape(*value.shape[:2], -1).all(axis=-1)
        done = counted & ~again
        kept = done & ~any_in_group(broken)
        self.gradients.inaccurate[slots[kept & missed]] = self.gradients.failed[slots[done & ~kept]] = True
        for name, value in derivatives.items():
            mask = kept[:, : value.shape[1]]
            totals, rows = self.gradients.by_column[name], slots[:, : value.shape[1]][mask]
            if name in self._family.grids:
                np.add.at(totals, self._account_indices[rows], value[mask])
            else:
                totals[rows] = _unpadded(value[mask], totals)
        return slots[again]


def gradients(batch: Batch, inputs: tuple[str, ...], holdings: Holdings, settings: Settings) -> Gradients:
    """The derivatives of the holdings' value in these columns. Every row must be one that has a price."""
    work = _Differentiation(batch, inputs, holdings)
    with np.errstate(invalid="ignore", over="ignore"):
        for assignment in plan(work.batch, settings):
            if assignment.method:
                work.add(assignment.method, assignment.rows(batch), settings.accuracy)
    return work.gradients
