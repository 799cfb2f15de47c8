"""Rows of one family, and the plan that says which method prices each.

Plain calls, traced calls, books and reverse passes all start from `plan`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Columns, Numeric, is_traced
from jaxpricer.engines import Case, Family, Method, Settings
from jaxpricer.engines.routing import routes


@dataclass(frozen=True)
class Batch:
    """Rows of one family. Each column is in float64 and broadcasts to `shape`, apart from the last axis of a list."""

    family: Family
    columns: Columns
    shape: tuple[int, ...]

    @classmethod
    def of(cls, case: Case) -> "Batch":
        family, columns = Family.split(case)
        return Batch(family, columns, shape_of(family, columns))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def case(self) -> Case:
        return self.family.case(self.columns)

    def flattened(self) -> "Batch":
        """Concrete rows on one axis. A column that they all share has a single row."""

        def rows(name: str, value: np.ndarray) -> np.ndarray:
            if not value.ndim:
                return value[None]
            tail = value.shape[-1:] if name in self.family.lists else ()
            full = value if value.size == math.prod(tail) else np.broadcast_to(value, self.shape + tail)
            return full.reshape(-1, *tail)

        return Batch(self.family, {name: rows(name, value) for name, value in self.columns.items()}, (self.size,))

    def take(self, rows: np.ndarray | slice) -> "Batch":
        """Some rows of a flattened batch, given in ascending order."""
        if (count := len(range(self.size)[rows] if isinstance(rows, slice) else rows)) == self.size:
            return self
        columns = {name: value if len(value) == 1 else value[rows] for name, value in self.columns.items()}
        return Batch(self.family, columns, (count,))


def shape_of(family: Family, columns: Columns, names: Iterable[str] | None = None) -> tuple[int, ...]:
    """The shape that the columns, or those named, broadcast to."""
    chosen = columns if names is None else names
    return np.broadcast_shapes(*(np.shape(columns[name])[: -1 if name in family.lists else None] for name in chosen))


class Assignment(NamedTuple):
    """Some rows and their method. If there is no method the message says why, and otherwise it is a note or empty."""

    where: Numeric  # a mask that broadcasts to the batch, and is traced if what it depends on is
    method: Method | None
    message: str
    takes_the_rest: bool

    def rows(self, batch: Batch) -> np.ndarray:
        """The indices of these rows in a flattened batch."""
        return np.arange(batch.size) if self.where.size == 1 else np.flatnonzero(self.where)


def plan(batch: Batch, settings: Settings) -> Iterator[Assignment]:
    """Every row is in exactly one assignment. Those that are known to be empty are left out."""
    pending, every_route = np.True_, routes(batch.family, batch.case, settings)
    for route in every_route:
        if all(is_traced(mask) or mask.any() for mask in (route.where, pending)):
            chosen, pending = pending & route.where, pending & ~route.where
            if is_traced(chosen) or chosen.any():
                yield Assignment(chosen, route.method, route.message, route is every_route[-1])
