"""Arrange rows into groups that share work, padded to a method's fixed shapes. Columns of length one broadcast."""

from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.batching.plan import Batch
from jaxpricer.engines import Method
from jaxpricer.engines.batching import Layout
from jaxpricer.numerics.runs import sort_into_runs

# What one kernel call costs, in rows of a cheap method.
_CALL_COST = 1000.0


class Groups(NamedTuple):
    layout: Layout
    slots: np.ndarray  # (group, slot): the row in each slot; spare slots repeat the group's last row


def _fill(order: np.ndarray, starts: np.ndarray, layouts: tuple[Layout, ...], shared_cost: float) -> Groups:
    """Choose the cheapest layout for these runs of similar rows, and fill its groups. A long run fills several."""
    lengths = np.diff(starts, append=len(order))

    def cost(layout: Layout) -> float:
        groups = int((-(-lengths // layout.rows)).sum())
        calls = -(-groups // layout.groups)
        computed = calls * layout.groups if layout.side_by_side else groups
        return computed * layout.cost(shared_cost) + calls * _CALL_COST

    layout = min(layouts, key=cost)
    pieces = -(-lengths // layout.rows)
    within_run = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first, last = np.repeat(starts, pieces) + within_run * layout.rows, np.repeat(starts + lengths - 1, pieces)
    return Groups(layout, order[np.minimum(first[:, None] + np.arange(layout.rows), last[:, None])])


def group_runs(keys: list[np.ndarray], count: int, layouts: tuple[Layout, ...], shared_cost: float) -> Groups:
    """Groups whose rows have equal keys."""
    return _fill(*sort_into_runs(keys, count), layouts, shared_cost)


def group_rows(method: Method, batch: Batch, apart: np.ndarray | None = None) -> Groups:
    """The groups of a flattened batch. Rows that differ in `apart` never share one."""
    batching, columns, count = method.batching, batch.columns, batch.size
    by_row, case = batching.row_columns, batch.case if count > 1 else None
    keys = [columns[name] for name in sorted(columns.keys() - by_row) if len(columns[name]) > 1] if by_row else []
    keys += [batching.group_key(case)] if case and batching.group_key else []
    keys += [apart] if case and by_row and apart is not None else []
    # One small group needs no sorting. This is the commonest call, and the one that sorting would slow the most.
    for layout in () if keys else batching.layouts:
        if count <= layout.rows and (layout.groups == 1 or layout is batching.layouts[0]):
            return Groups(layout, np.minimum(np.arange(layout.rows), count - 1)[None])
    if by_row is not None:
        return group_runs(keys, count, batching.layouts, batching.shared_cost)
    key = batching.sort_key(case) if case and batching.sort_key else None
    order = np.arange(count) if key is None or len(key) == 1 else np.argsort(key, kind="stable")
    return _fill(order, np.zeros(1, dtype=int), batching.layouts, 0.0)


def in_groups(method: Method, batch: Batch, slots: np.ndarray) -> Columns:
    """The columns with the shape (group, row), or (group, 1) if a group shares them, so that they broadcast."""
    by_row = method.batching.row_columns or batch.columns.keys() - batch.family.grids
    return {name: one[(slots if name in by_row else slots[:, :1]) % len(one)] for name, one in batch.columns.items()}


def first_slots(slots: np.ndarray) -> np.ndarray:
    """True at the first slot that holds each row, and False where padding repeats it."""
    first = np.zeros(slots.size, dtype=bool)
    first[np.unique(slots, return_index=True)[1]] = True
    return first.reshape(slots.shape)
