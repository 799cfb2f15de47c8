"""Model parameters as unconstrained numbers, so that every point an optimiser tries is a valid model."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import Check, declared, validate
from jaxpricer.errors import InputError
from jaxpricer.models import Model

Bounds = Mapping[str, tuple[float, float]]

# Added before taking logs, so that a bound may be zero.
_OFFSET = 1e-4
# A start on a bound moves this far inside its range, since there the loss is flat in the unconstrained number.
_INSIDE = 0.02
# Within this share of its range from a bound, a parameter counts as on it.
NEAR_BOUND = 2e-3
# The standard deviations of further starts: of a parameter that may be negative, and of the log of any other.
_SCATTER, _LOG_SCATTER = 0.25, 0.9


def vector_indices(kind: type[Model], times: Numeric | None) -> dict[str, int | slice]:
    """Where each parameter is in the vector of them all. With `times`, a stepped parameter has a slice."""
    indices: dict[str, int | slice] = {}
    start = 0
    for name in kind.columns():
        width = len(times) if times is not None and name in kind.stepped else 0
        indices[name], start = slice(start, start + width) if width else start, start + max(width, 1)
    return indices


def _owners(model: Model) -> np.ndarray:
    """For each entry of the model's vector, the index of the parameter that it belongs to."""
    widths = [len(value.times) if isinstance(value, Curve) else 1 for value in model.fields().values()]
    return np.repeat(np.arange(len(widths)), widths)


def _signed(model: Model) -> np.ndarray:
    """Which entries of the model's vector may be negative."""
    return np.array([one.valid.low < 0 for one in declared(type(model))])[_owners(model)]


class Box(NamedTuple):
    """Maps the real line to each parameter's bounds by a logistic curve, on a log scale unless it is `signed`."""

    low: Numeric
    high: Numeric
    signed: Numeric
    times: Numeric | None = None  # the ends of the intervals, if there are steps; padding repeats the last

    @classmethod
    def of(cls, start: Model, bounds: Bounds, fixed: Collection[str]) -> "Box":
        """Fixed parameters keep the start's value, as bounds that coincide."""
        parameters = {one.name: one for one in declared(type(start))}
        for name in {*bounds, *fixed} - parameters.keys():
            raise InputError(
                f"{name!r} is not a parameter of the {start.name} model, which has {', '.join(parameters)}"
            )
        for name, limits in bounds.items():
            validate([Check.of_range(name, np.asarray(limits, dtype=float), parameters[name].valid)])
            if np.shape(limits) != (2,) or not limits[0] < limits[1]:
                raise InputError(f"the bounds of {name} must be a (low, high) pair with low < high, not {limits!r}")
        pairs = {name: bounds.get(name, one.bounds) for name, one in parameters.items()}
        pairs |= dict.fromkeys(fixed, (0.0, 0.0))
        for name in (name for name, pair in pairs.items() if pair is None):
            raise InputError(f"{name} has no bounds for a fit; declare them with the parameter, or give `bounds`")
        owners, times = _owners(start), next((curve.times for curve in start.curves.values()), None)
        low, high = np.asarray(list(pairs.values()), dtype=np.float64)[owners].T
        held = np.array([name in fixed for name in parameters])[owners]
        if times is not None:
            for name in start.stepped:
                held[vector_indices(type(start), times)[name]] |= np.diff(times, prepend=0.0) == 0
        if held.any():
            values = as_vector(start)
            low, high = (namespace(values).where(held, values, side) for side in (low, high))
        return cls(low, high, _signed(start), times)

    @property
    def unknowns(self) -> int:
        return int((self.high > self.low).sum())

    def _scaled(self, values: Numeric) -> Numeric:
        xp = namespace((self, values))
        return xp.where(self.signed, values, xp.log(xp.abs(values) + _OFFSET))

    def position(self, values: Numeric) -> Numeric:
        """How far each value lies from its lower bound to its upper one; a half where it is fixed."""
        xp, low, high = namespace((self, values)), self._scaled(self.low), self._scaled(self.high)
        return xp.where(high > low, (self._scaled(values) - low) / xp.where(high > low, high - low, 1.0), 0.5)

    def free(self, values: Numeric) -> Numeric:
        """The unconstrained point for these values, moved a little inside if they are on a bound."""
        xp, position = namespace((self, values)), self.position(values)
        position = xp.where(position < NEAR_BOUND, _INSIDE, xp.where(position > 1 - NEAR_BOUND, 1 - _INSIDE, position))
        return xp.log(position / (1 - position))

    def values(self, free: Array) -> Array:
        low, high = self._scaled(self.low), self._scaled(self.high)
        scaled = low + (high - low) * jax.nn.sigmoid(free)
        return jnp.where(self.high > self.low, jnp.where(self.signed, scaled, jnp.exp(scaled) - _OFFSET), self.low)


def as_vector(model: Model) -> Numeric:
    values = [
        one for value in model.fields().values() for one in (value.values if isinstance(value, Curve) else [value])
    ]
    return namespace(values).asarray(values, dtype=np.float64)


def by_interval(kind: type[Model], values: Numeric, times: Numeric | None) -> Model:
    """The model with an array in place of each curve of steps. Padding repeats the last interval's value."""
    fields = {kind.columns()[name]: values[index] for name, index in vector_indices(kind, times).items()}
    if times is not None:
        first_alike = (times[None, :] < times[:, None]).sum(axis=1)
        fields |= {column: value[first_alike] for column, value in fields.items() if np.ndim(value)}
    return kind.from_fields(fields)


def as_model(kind: type[Model], values: Numeric, times: Numeric | None = None) -> Model:
    fields = by_interval(kind, values, times).fields()
    return kind.from_fields(
        {name: Curve.unchecked(times, one) if np.ndim(one) else one for name, one in fields.items()}
    )


def scattered(start: Model, count: int, seed: int) -> np.ndarray:
    """Further starts around this one: (start, parameter)."""
    centre = as_vector(start)
    draws = np.random.default_rng(seed).normal(size=(count, len(start.columns())))[:, _owners(start)]
    return np.where(_signed(start), centre + _SCATTER * draws, centre * np.exp(_LOG_SCATTER * draws))
