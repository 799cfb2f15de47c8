"""Arrange rows into groups that share work, padded to a method's fixed shapes. A column of one row serves them all."""

from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.engines.method import Layout, Method
from jaxpricer.numerics.runs import sort_into_runs

# What one kernel call costs, in rows of a cheap method.
_CALL_COST = 1000.0


def take(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: value if len(value) == 1 else value[rows] for name, value in columns.items()}


class Plan(NamedTuple):
    layout: Layout
    slots: np.ndarray  # (group, place): the row in each place; spare places repeat the group's last row


def _fill(order: np.ndarray, starts: np.ndarray, layouts: tuple[Layout, ...], shared_cost: float) -> Plan:
    """The cheapest layout for these runs. A run longer than a group fills several."""
    lengths = np.diff(starts, append=len(order))

    def cost(layout: Layout) -> float:
        groups = int((-(-lengths // layout.rows)).sum())
        calls = -(-groups // layout.groups)
        computed = calls * layout.groups if layout.side_by_side else groups
        return computed * (layout.group_cost or shared_cost + layout.rows) + calls * _CALL_COST

    layout = min(layouts, key=cost)
    pieces = -(-lengths // layout.rows)
    within_run = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first, last = np.repeat(starts, pieces) + within_run * layout.rows, np.repeat(starts + lengths - 1, pieces)
    return Plan(layout, order[np.minimum(first[:, None] + np.arange(layout.rows), last[:, None])])


def plan_runs(keys: list[np.ndarray], count: int, layouts: tuple[Layout, ...], shared_cost: float) -> Plan:
    """Groups whose rows have equal keys."""
    return _fill(*sort_into_runs(keys, count), layouts, shared_cost)


def plan(method: Method, columns: Columns, count: int) -> Plan:
    by_row, case = method.row_columns, method.family.case(columns) if count > 1 else None
    keys = [columns[name] for name in sorted(columns.keys() - by_row) if len(columns[name]) > 1] if by_row else []
    keys += method.group_keys(case) if case else []
    # One small group needs no sorting. It is the commonest call, and the one in which planning would show.
    for layout in () if keys else method.layouts:
        if count <= layout.rows and (layout.groups == 1 or layout is method.layouts[0]):
            return Plan(layout, np.minimum(np.arange(layout.rows), count - 1)[None])
    if by_row is not None:
        return plan_runs(keys, count, method.layouts, method.shared_cost)
    effort = method.effort(case) if case else None
    order = np.arange(count) if effort is None or len(effort) == 1 else np.argsort(effort, kind="stable")
    return _fill(order, np.zeros(1, dtype=int), method.layouts, 0.0)


def first_places(slots: np.ndarray) -> np.ndarray:
    """True at the first place that holds each row, and False where padding repeats it."""
    first = np.zeros(slots.size, dtype=bool)
    first[np.unique(slots, return_index=True)[1]] = True
    return first.reshape(slots.shape)
