"""Pack a kernel's columns into two arrays, since passing an array to JAX takes longer than a closed-form price."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Columns
from jaxpricer.engines import Family, Method
from jaxpricer.engines.family import DATE_COUNT

# A group's shared array begins with two entries: whether the group is real or padding, and its number of dates.
_REAL, _DATE_COUNT, _FIRST_COLUMN = range(3)


class Packing(NamedTuple):
    """Each column's name and capacity: 1 for a number, and for a list its padded length, which is at least 2."""

    by_row: tuple[tuple[str, int], ...]
    shared: tuple[tuple[str, int], ...]
    repeated: tuple[str, ...] = ()  # of the shared columns, those that the method expects to find in every row

    @classmethod
    def of(cls, method: Method, columns: Columns, sends_constants_once: bool) -> "Packing":
        """Sending once a number that all the rows have saves time, but each set of those is another kernel."""
        family, by_row = method.family, method.batching.row_columns or columns
        repeated = [name for name in sorted(by_row) if columns[name].shape == (1,)] if sends_constants_once else []
        capacity = [
            (name, method.batching.capacity(name, value.shape[1]) if name in family.lists else 1)
            for name, value in sorted(columns.items())
        ]
        varying = {*by_row} - {*repeated}
        return cls(
            tuple([column for column in capacity if column[0] in varying]),
            tuple([column for column in capacity if column[0] not in varying]),
            tuple(repeated),
        )

    def pack(self, family: Family, columns: Columns, slots: np.ndarray, real: int) -> tuple[np.ndarray, np.ndarray]:
        """Arrays of shape (group, entry, row) and (group, entry). Only the first `real` groups are not padding."""
        by_row = np.empty((len(slots), sum([capacity for _, capacity in self.by_row]), slots.shape[1]))
        shared = np.zeros((len(slots), _FIRST_COLUMN + sum([capacity for _, capacity in self.shared])))
        _fill(by_row.swapaxes(1, 2), self.by_row, family, columns, slots)
        _fill(shared[:, _FIRST_COLUMN:], self.shared, family, columns, slots[:, 0])
        shared[:real, _REAL] = 1
        shared[:, _DATE_COUNT] = sum([columns[name].shape[1] for name in (*family.dates, *family.pillars)])
        return by_row, shared

    def unpack(self, by_row: Array, shared: Array) -> Columns:
        """The columns of one group."""
        columns = {}
        if any(capacity > 1 for _, capacity in self.shared):
            columns[DATE_COUNT] = shared[_DATE_COUNT].astype(int)
        for packed, start, members in ((by_row, 0, self.by_row), (shared, _FIRST_COLUMN, self.shared)):
            for name, capacity in members:
                columns[name] = packed[start : start + capacity].T if capacity > 1 else packed[start]
                start += capacity
        return columns | {name: jnp.full(by_row.shape[-1], columns[name]) for name in self.repeated}


def is_real(shared: Array) -> Array:
    return shared[_REAL] > 0


def _fill(
    packed: np.ndarray, members: tuple[tuple[str, int], ...], family: Family, columns: Columns, rows: np.ndarray
) -> None:
    """Lists are padded by repeating their last entry, and dividend amounts with zeros."""
    start = 0
    for name, capacity in members:
        value = columns[name][rows] if len(columns[name]) > 1 else columns[name]
        if capacity > 1:
            padding, is_amount = start + value.shape[-1], name in family.dividend_columns - family.dates
            packed[..., start:padding] = value
            packed[..., padding : start + capacity] = 0.0 if is_amount else value[..., -1:]
        else:
            packed[..., start] = value
        start += capacity
