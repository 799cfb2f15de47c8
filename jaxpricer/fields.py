"""What models, contracts and markets share: immutable pytrees of numbers, flattened to named and checked fields.

A field's name is its column in a book.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpricer.errors import InputError

# A scalar, a list, a NumPy or JAX array, or a tracer.
Numeric = Any
Fields = dict[str, Numeric]

# These hold a list for each contract, on an extra last axis.
SCHEDULES = ("monitoring_times", "exercise_times", "dividend_times", "dividend_amounts")
# Times closer than this (three seconds) are one date.
SAME_TIME = 1e-7
# The longest list of dates: twenty years of trading days.
MAX_SCHEDULE = 5_000
_NUMPY = (np.ndarray, np.generic)


def is_traced(tree: Any) -> bool:
    if isinstance(tree, _NUMPY):
        return False
    return any([isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)])


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, so that they stay concrete and in float64 whatever JAX is doing."""
    return jnp if is_traced(tree) else np


def as_number(value: Numeric, name: str) -> Numeric:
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


def number(name: str, **options: Any) -> Any:
    """A numeric field of a pytree. It may be None where that is its default."""
    optional = options.get("default", 0) is None
    return eqx.field(converter=lambda value: None if optional and value is None else as_number(value, name), **options)


def choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


class Rule(NamedTuple):
    holds: Callable[[Numeric], Numeric]
    demand: str


_FINITE = Rule(lambda x: abs(x) < np.inf, "must be finite")
_POSITIVE = Rule(lambda x: (x > 0) & (x < np.inf), "must be positive and finite")
_NOT_NEGATIVE = Rule(lambda x: (x >= 0) & (x < np.inf), "must be finite and not negative")
_RULES = {
    **dict.fromkeys(("strike", "spot"), _POSITIVE),
    "sign": Rule(lambda x: abs(x) == 1, "must be that of a call or a put"),
    **dict.fromkeys(("rate", "dividend_yield", "jump_mean"), _FINITE),
    "heston_rho": Rule(lambda x: abs(x) <= 1, "must lie between -1 and 1"),
    "barrier_upper": Rule(lambda x: x > 0, "must be positive"),
}


class Check(NamedTuple):
    """`passed` has the shape of the field, or of the fields that are compared."""

    name: str
    passed: Numeric
    demand: str


def checks(fields: Mapping[str, Numeric]) -> Iterator[Check]:
    """Every condition on these fields. A field with no rule of its own must not be negative."""
    for name, value in fields.items():
        rule = _RULES.get(name, _NOT_NEGATIVE)
        yield Check(name, rule.holds(value), rule.demand)
    if "barrier_lower" in fields and "barrier_upper" in fields:
        yield Check("barrier_lower", fields["barrier_lower"] < fields["barrier_upper"], "must be below the upper one")
    for name in ("monitoring_times", "exercise_times"):
        if name in fields and "maturity" in fields:
            # Dates written with fewer digits than the maturity may pass it by rounding.
            latest = fields["maturity"][..., None] + SAME_TIME
            dates, latest = namespace((fields[name], latest)).broadcast_arrays(fields[name], latest)
            yield Check(name, dates <= latest, "must lie within the option's life")


def _concrete(value: Numeric) -> Numeric:
    """NumPy compares its scalars many times faster than arrays with no axes."""
    return value if type(value) is np.float64 else np.asarray(value)[()]


def validate(fields: Mapping[str, Numeric]) -> None:
    """Raise for the first concrete value that breaks a rule."""
    concrete = {name: _concrete(value) for name, value in fields.items() if not is_traced(value)}
    for name, passed, demand in checks(concrete):
        if passed is not np.True_ and not passed.all():
            value = np.broadcast_to(concrete[name], passed.shape)[~passed].flat[0]
            raise InputError(f"{name.removeprefix('heston_').removeprefix('barrier_')} {demand}, not {float(value)!r}")


def check_length(name: str, dates: Numeric) -> None:
    """Every date costs a solve, so a list that is far too long is refused before any work."""
    if (length := np.shape(dates)[-1]) > MAX_SCHEDULE:
        raise InputError(f"{name} has {length:,} dates, which is beyond the limit of {MAX_SCHEDULE:,}")


def shape_of(fields: Mapping[str, Numeric]) -> tuple[int, ...]:
    """The shape that the fields broadcast to."""
    shapes = {
        name: np.shape(value)[:-1] if name in SCHEDULES else np.shape(value)
        for name, value in fields.items()
        if type(value) is not np.float64
    }
    if not shapes:
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


_ON_EVERY_CALL = ("fields", "is_still")


class Record(eqx.Module):
    """An immutable pytree that is checked when built from concrete values."""

    def __getattribute__(self, name: str) -> Any:
        # Equinox makes a pytree of each method as it is looked up, which is slow beside a closed form's price.
        return object.__getattribute__(self, name) if name in _ON_EVERY_CALL else super().__getattribute__(name)

    def fields(self) -> Fields:
        raise NotImplementedError

    def __check_init__(self) -> None:
        fields = self.fields()
        shape_of(fields)
        validate(fields)
