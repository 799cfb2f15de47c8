"""A kernel's fields in two arrays, since handing JAX an array takes longer than a closed form's price."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.engines.method import Method
from jaxpricer.fields import SCHEDULES, Fields

# Kept first among what a group shares: whether the group is more than padding, and how many dates it has at most.
_REAL, _DATE_COUNT, _FIRST_FIELD = range(3)


class Packing(NamedTuple):
    """The name of each field and the places that it takes: one, or a list's padded length."""

    by_row: tuple[tuple[str, int], ...]
    shared: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, method: Method, fields: Fields) -> "Packing":
        row_fields = method.row_fields or fields
        places = [
            (name, method.date_places(name, fields[name].shape[1]) if name in SCHEDULES else 1)
            for name in sorted(fields)
        ]
        return cls(
            tuple([field for field in places if field[0] in row_fields]),
            tuple([field for field in places if field[0] not in row_fields]),
        )

    def pack(self, fields: Fields, slots: np.ndarray, real: int) -> tuple[np.ndarray, np.ndarray]:
        """(group, place, row) and (group, place), for the rows in `slots`, of which `real` groups count."""
        by_row = np.empty((len(slots), sum([places for _, places in self.by_row]), slots.shape[1]))
        shared = np.zeros((len(slots), _FIRST_FIELD + sum([places for _, places in self.shared])))
        _fill(by_row.swapaxes(1, 2), self.by_row, fields, slots)
        _fill(shared[:, _FIRST_FIELD:], self.shared, fields, slots[:, 0])
        shared[:real, _REAL] = 1
        shared[:, _DATE_COUNT] = sum([value.shape[1] for name, value in fields.items() if name.endswith("_times")])
        return by_row, shared

    def unpack(self, by_row: Array, shared: Array) -> Fields:
        """The fields of one group."""
        fields = {}
        if any(name in SCHEDULES for name, _ in self.shared):
            fields["date_count"] = shared[_DATE_COUNT].astype(int)
        for packed, start, members in ((by_row, 0, self.by_row), (shared, _FIRST_FIELD, self.shared)):
            for name, places in members:
                fields[name] = packed[start : start + places].T if name in SCHEDULES else packed[start]
                start += places
        return fields


def is_real(shared: Array) -> Array:
    return shared[_REAL] > 0


def _fill(packed: np.ndarray, members: tuple[tuple[str, int], ...], fields: Fields, rows: np.ndarray) -> None:
    """The places are on the last axis. Lists are filled out with their last date, or with dividends of nothing."""
    start = 0
    for name, places in members:
        value = fields[name][rows] if len(fields[name]) > 1 else fields[name]
        if name in SCHEDULES:
            padding = start + value.shape[-1]
            packed[..., start:padding] = value
            packed[..., padding : start + places] = 0.0 if name == "dividend_amounts" else value[..., -1:]
        else:
            packed[..., start] = value
        start += places
