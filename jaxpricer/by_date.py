"""A level or an amount that has one value for each of a contract's dates."""

import operator
from collections.abc import Callable
from typing import Any, TypeGuard

import equinox as eqx
import jax
import numpy as np

from jaxpricer.arrays import Number, Numeric, aligned, as_number, in_float64, is_traced, namespace
from jaxpricer.errors import InputError


class ByDate(eqx.Module):
    """One value for each date, in place of a number, such as an autocall level that steps down.

    A plain list would broadcast, and so make several contracts. These add to numbers and multiply by them.

    Attributes:
        values: On the last axis, in the order of the dates.

    >>> import jaxpricer as jp
    >>> (1 + 0.5 * jp.ByDate([0.5, 1.0])).values.tolist()
    [1.25, 1.5]
    """

    values: Number = eqx.field(converter=lambda values: as_number(values, "the values by date"))

    # An array on the left of an operator then leaves the operation to this class.
    __array_ufunc__ = None

    def __check_init__(self) -> None:
        if not np.ndim(self.values) or not np.shape(self.values)[-1]:
            raise InputError(f"ByDate needs a list with a value for each date, not {self.values!r}")

    @classmethod
    def unchecked(cls, values: Any) -> "ByDate":
        by_date = object.__new__(cls)
        vars(by_date).update(values=values)
        return by_date

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the contracts, without the axis of their dates."""
        return np.shape(self.values)[:-1]

    def _combined(self, operation: Callable[..., Numeric], other: Any) -> "ByDate":
        if is_by_date(other) and (count := other.values.shape[-1]) != self.values.shape[-1]:
            raise InputError(f"values for {self.values.shape[-1]} dates cannot be combined with values for {count}")
        return for_each_date(operation, self, other)

    def __add__(self, other: Any) -> "ByDate":
        return self._combined(operator.add, other)

    def __mul__(self, other: Any) -> "ByDate":
        return self._combined(operator.mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "ByDate":
        return self * -1.0

    def __sub__(self, other: Any) -> "ByDate":
        return self._combined(operator.sub, other)

    def __rsub__(self, other: Any) -> "ByDate":
        return -self + other

    def __truediv__(self, other: Any) -> "ByDate":
        return self._combined(operator.truediv, other)

    def trimmed(self) -> "ByDate":
        """The last value serves every later date, so repeats of it are dropped. A kernel's lists have two or more."""
        values = self.values
        if not is_traced(values):
            changes = (values[..., 1:] != values[..., :-1]).any(axis=tuple(range(values.ndim - 1)))
            values = values[..., : np.flatnonzero(changes).max(initial=0) + 2]
        return ByDate.unchecked(values if values.shape[-1] > 1 else namespace(values).repeat(values, 2, axis=-1))


def is_by_date(value: Any) -> TypeGuard[ByDate]:
    return isinstance(value, ByDate)


def with_date_axis(value: Any) -> Numeric:
    """The values on a last axis, which has a length of one for a plain number."""
    return value.values if is_by_date(value) else in_float64(value)[..., None]


def for_each_date(function: Callable[..., Numeric], *values: Any) -> Any:
    """Apply an elementwise function. The result is by date if any argument is.

    Lists are trimmed and padded separately, so a shorter one repeats its last value.
    """
    if not (lengths := [value.values.shape[-1] for value in values if is_by_date(value)]):
        return function(*aligned(*values))
    positions, lists = np.arange(max(lengths)), map(with_date_axis, values)
    padded = (
        one if one.shape[-1] in (1, max(lengths)) else one[..., positions.clip(max=one.shape[-1] - 1)] for one in lists
    )
    return ByDate.unchecked(function(*aligned(*padded)))


def on_every_date(condition: Any) -> Numeric:
    return condition.values.all(axis=-1) if is_by_date(condition) else condition


def map_by_date(function: Callable[[ByDate], Any], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: function(leaf) if is_by_date(leaf) else leaf, tree, is_leaf=is_by_date)


def on_dates(value: ByDate, indices: Numeric) -> Numeric:
    """The values at these positions in the list of dates, which are on a last axis."""
    xp = namespace((value, indices))
    return xp.take_along_axis(value.values, xp.minimum(indices, value.values.shape[-1] - 1), axis=-1)


def on_date(tree: Any, index: Numeric) -> Any:
    """The same pieces, with each contract's value for the date at this position."""
    return map_by_date(lambda value: on_dates(value, index[..., None])[..., 0], tree)
