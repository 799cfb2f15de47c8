"""How a method's rows are grouped into kernel calls.

Rows in one group share a solve. A kernel is compiled for fixed shapes, so groups and lists are padded to a few sizes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpricer.engines.case import Case
from jaxpricer.engines.family import Family

# A job is worth waiting for optimised code from this much shared work, which is 200 spectral solves.
_LARGE_SHARED_COST = 600_000
# A kernel has room for this many pillars of each curve, unless it needs only the two around an expiry.
_LEAST_PILLARS = 64


class Layout(NamedTuple):
    """A kernel call takes `groups` groups of `rows` rows, either side by side or one group after another."""

    groups: int
    rows: int
    side_by_side: bool = False
    group_cost: float | None = None  # in rows, where it is less than the cost of its rows and of what they share

    def cost(self, shared_cost: float) -> float:
        """Of one group."""
        return self.group_cost or shared_cost + self.rows


def _spots(case: Case) -> Any:
    return [asset.spot for asset in case.market.assets]


@dataclass(frozen=True)
class Batching:
    """The functions that pick parts of a case may return any pytree of them.

    Attributes:
        layouts: Each is a kernel to compile. Wider ones leave the processor's cache, and narrower ones pay for more
            calls; `make bench` times them.
        shared_cost: The cost of a group's solve, measured in rows.
        by_row: Picks what the rows of a group may differ in. None if rows share no work.
        read_only: Picks what only moves the point at which a solution is read, so that its Greeks need no new solve.
        group_key: A further value in which the concrete rows of a group must agree.
        sort_key: A value that is near for rows that take equally long, where putting those together saves time.
        divide: Given concrete rows and their number, it may hand some to methods under which they share more. It
            returns each method with its rows, or None to keep them all.
        large_rows: A job of this many rows is worth waiting for optimised code.
        wide_cost: A call of this much work, measured in rows, keeps a large accelerator busy. A wider one would
            only take more memory.
        for_width: Given the number of groups in a call on an accelerator, the method that should run them.
        has_small_operations: Whether its time goes in many small operations, which need only light optimisation.
        least_dates, least_dividends: Every list up to these lengths shares one kernel.
        survives_any_row: Whether its derivatives stay finite on rows that another method prices, such as expired ones.
        is_shared_out: Whether one row is so much work that its groups are sent to a cluster's other workers.
    """

    family: Family
    layouts: tuple[Layout, ...] = (Layout(1, 256), Layout(8, 2048))
    shared_cost: float = 0.0
    by_row: Callable[[Case], Any] | None = None
    read_only: Callable[[Case], Any] = _spots
    group_key: Callable[[Case], np.ndarray] | None = None
    sort_key: Callable[[Case], np.ndarray] | None = None
    divide: Callable[[Case, int], list[tuple[Any, np.ndarray]] | None] | None = None
    large_rows: int = 10_000
    wide_cost: float = 2**21
    for_width: Callable[[int], Any] | None = None
    has_small_operations: bool = False
    least_dates: int = 16
    least_dividends: int = 16
    survives_any_row: bool = False
    is_shared_out: bool = False

    @cached_property
    def row_columns(self) -> frozenset[str] | None:
        """The columns that `by_row` picks. The rows of a group may also differ in their notional."""
        names = self.family.names
        return None if self.by_row is None else frozenset(jax.tree.leaves((self.by_row(names), names.terms.notional)))

    @cached_property
    def read_only_columns(self) -> frozenset[str]:
        return frozenset(jax.tree.leaves(self.read_only(self.family.names)))

    def most_groups(self, layout: Layout) -> float:
        """In one call on an accelerator."""
        return self.wide_cost / layout.cost(self.shared_cost)

    def is_large(self, rows: int, groups: int) -> bool:
        """Whether the job is worth waiting for optimised code."""
        return rows >= self.large_rows or groups * self.shared_cost >= _LARGE_SHARED_COST

    def capacity(self, column: str, length: int) -> int:
        """The length to which a kernel pads a list."""
        family = self.family
        if column in family.grids or column in family.by_asset:
            return length
        if column in family.levels_by_date:  # each adds an element to a grid
            return max(2 ** math.ceil(math.log2(length)), 4)
        if column not in family.pillars and column not in family.curves:
            least = self.least_dividends if column in family.dividend_columns else self.least_dates
            return least if length <= least else int(padded_length(length))
        # A European keeps only the two pillars around its expiry.
        if (
            length == 2
            and family.depends_only_on_expiry
            and not family.is_basket
            and column.removesuffix("_times") not in family.step_curves
        ):
            return length
        return int(padded_length(max(length, _LEAST_PILLARS)))


def padded_length(length: int | np.ndarray) -> np.ndarray:
    """The next of 4, 16, 64, ..."""
    return 4 ** np.ceil(np.log2(np.maximum(length, 4)) / 2).astype(int)
