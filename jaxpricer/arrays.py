"""Numbers as callers give them, and as the package holds them: NumPy's when concrete, and JAX's under a trace."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxpricer.errors import InputError


class _Column(Protocol):
    """Such as a pandas or polars series."""

    def __array__(self) -> Any: ...


# What a caller may give: a scalar, nested lists, a NumPy or JAX array, a series or a tracer.
ArrayLike: TypeAlias = jax.typing.ArrayLike | _Column | Sequence["ArrayLike"]
# What a caller gets: a JAX array if JAX's 64-bit mode is on, and otherwise NumPy's.
Floats: TypeAlias = jax.Array | NDArray[np.float64]
# In code that runs both on the host and under a trace: a value of either library.
Numeric: TypeAlias = Any
# Rows as a table, for sorting, padding and packing them. The engines never see one.
Columns: TypeAlias = dict[str, Numeric]

if TYPE_CHECKING:

    class Number:
        """A field that takes an `ArrayLike` and reads as an array."""

        def __get__(self, instance: object, owner: object) -> jax.Array: ...
        def __set__(self, instance: object, value: ArrayLike) -> None: ...

    class OptionalNumber:
        def __get__(self, instance: object, owner: object) -> jax.Array | None: ...
        def __set__(self, instance: object, value: ArrayLike | None) -> None: ...

else:
    Number, OptionalNumber = jax.Array, jax.Array | None

# Times closer than this (three seconds) are one date.
SAME_TIME = 1e-7
_NUMPY = (np.ndarray, np.generic)


def is_traced(tree: Any) -> bool:
    if isinstance(tree, _NUMPY):
        return False
    return any([isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)])


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, so that they stay concrete and in float64 whatever JAX is doing."""
    return jnp if is_traced(tree) else np


def as_number(value: Any, name: str) -> Numeric:
    """JAX's arrays as they are, and anything else as a NumPy value that cannot be changed."""
    if type(value) is float:
        return np.float64(value)
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    try:
        if value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}") from None
    array.flags.writeable = False
    return array[()]


def in_float64(value: Any) -> Numeric:
    """A NumPy scalar or array, or a tracer. NumPy compares its scalars many times faster than arrays with no axes."""
    if type(value) is np.float64:
        return value
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, np.float64)[()]


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that these broadcast to; or an error that names them."""
    try:
        return np.broadcast_shapes(*shapes.values()) if shapes else ()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


def aligned(*values: Any) -> list[Numeric]:
    """The values with equal numbers of axes, so that they broadcast even where JAX's rank promotion is forbidden."""
    arrays = [in_float64(value) for value in values]
    rank = max(array.ndim for array in arrays)
    return [array[(None,) * (rank - array.ndim)] if 0 < array.ndim < rank else array for array in arrays]
