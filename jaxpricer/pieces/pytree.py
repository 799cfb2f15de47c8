"""Light pytrees, with no checks of their own, for what is built anew in every call."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Kind = TypeVar("Kind", bound=type)


# Type checkers are not told that it is frozen, since they would then ignore what `Number` takes and gives.
@dataclass_transform(field_specifiers=(dataclasses.field,))
def pytree(kind: Kind) -> Kind:
    """An immutable dataclass whose fields JAX can map over."""
    dataclasses.dataclass(frozen=True)(kind)
    return jax.tree_util.register_dataclass(kind)


def by_default(value: float | None) -> Any:
    """The default of a `Number` field."""
    return value


def is_one_array(node: Any) -> bool:
    """A list of numbers, as opposed to one of pieces."""
    return type(node) in (list, tuple) and len(node) > 0 and not dataclasses.is_dataclass(node[0])
