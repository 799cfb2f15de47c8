"""A kernel's columns in two arrays, since handing JAX an array takes longer than a closed form's price."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.arrays import Columns
from jaxpricer.engines.case import DATE_COUNT, Family
from jaxpricer.engines.method import Method

# Kept first among what a group shares: whether the group is more than padding, and how many dates it has at most.
_REAL, _DATE_COUNT, _FIRST_COLUMN = range(3)


class Packing(NamedTuple):
    """The name of each column and the places that it takes: one, or a list's padded length, which is always more."""

    by_row: tuple[tuple[str, int], ...]
    shared: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, method: Method, columns: Columns) -> "Packing":
        family, by_row = method.family, method.row_columns or columns
        places = [
            (name, method.places(name, value.shape[1]) if name in family.lists else 1)
            for name, value in sorted(columns.items())
        ]
        return cls(
            tuple([column for column in places if column[0] in by_row]),
            tuple([column for column in places if column[0] not in by_row]),
        )

    def pack(self, family: Family, columns: Columns, slots: np.ndarray, real: int) -> tuple[np.ndarray, np.ndarray]:
        """(group, place, row) and (group, place), for the rows in `slots`, of which `real` groups count."""
        by_row = np.empty((len(slots), sum([places for _, places in self.by_row]), slots.shape[1]))
        shared = np.zeros((len(slots), _FIRST_COLUMN + sum([places for _, places in self.shared])))
        _fill(by_row.swapaxes(1, 2), self.by_row, family, columns, slots)
        _fill(shared[:, _FIRST_COLUMN:], self.shared, family, columns, slots[:, 0])
        shared[:real, _REAL] = 1
        shared[:, _DATE_COUNT] = sum([columns[name].shape[1] for name in (*family.dates, *family.pillars)])
        return by_row, shared

    def unpack(self, by_row: Array, shared: Array) -> Columns:
        """The columns of one group."""
        columns = {}
        if any(places > 1 for _, places in self.shared):
            columns[DATE_COUNT] = shared[_DATE_COUNT].astype(int)
        for packed, start, members in ((by_row, 0, self.by_row), (shared, _FIRST_COLUMN, self.shared)):
            for name, places in members:
                columns[name] = packed[start : start + places].T if places > 1 else packed[start]
                start += places
        return columns


def is_real(shared: Array) -> Array:
    return shared[_REAL] > 0


def _fill(
    packed: np.ndarray, members: tuple[tuple[str, int], ...], family: Family, columns: Columns, rows: np.ndarray
) -> None:
    """The places are on the last axis. Lists are filled out with their last entry, or with dividends of nothing."""
    start = 0
    for name, places in members:
        value = columns[name][rows] if len(columns[name]) > 1 else columns[name]
        if places > 1:
            padding, is_amount = start + value.shape[-1], name in family.dividend_columns - family.dates
            packed[..., start:padding] = value
            packed[..., padding : start + places] = 0.0 if is_amount else value[..., -1:]
        else:
            packed[..., start] = value
        start += places
