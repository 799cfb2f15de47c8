"""Model parameters as unconstrained numbers, so that every point an optimiser tries is a valid model."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.declarations.record import Check, declared, validate
from jaxpricer.errors import InputError
from jaxpricer.models import Model

# Lets a bound of zero stand on a log scale.
_OFFSET = 1e-4
# A start is kept this far inside its range, since on a bound the loss is flat in the unconstrained number.
_INSIDE = 0.02
# Further starts are scattered by these deviations: in a parameter that has a sign, and in the log of any other.
_SCATTER, _LOG_SCATTER = 0.25, 0.9


def _signed(kind: type[Model]) -> np.ndarray:
    """Which parameters may be negative."""
    return np.array([one.valid.low < 0 for one in declared(kind)])


class Box(NamedTuple):
    """Each parameter runs between its bounds along a logistic curve: on a log scale, unless it has a sign."""

    low: Numeric
    high: Numeric
    signed: Numeric

    @classmethod
    def of(cls, start: Model, bounds: Mapping[str, tuple[float, float]], fixed: Collection[str]) -> "Box":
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
        pairs |= {name: (getattr(start, name), getattr(start, name)) for name in fixed}
        for name in (name for name, pair in pairs.items() if pair is None):
            raise InputError(f"{name} has no bounds for a fit; declare them with the parameter, or give `bounds`")
        low, high = namespace(pairs).asarray(list(pairs.values()), dtype=np.float64).T
        return cls(low, high, _signed(type(start)))

    def _scaled(self, values: Numeric) -> Numeric:
        xp = namespace((self, values))
        return xp.where(self.signed, values, xp.log(xp.abs(values) + _OFFSET))

    def position(self, values: Numeric) -> Numeric:
        """How far each value lies from its lower bound to its upper one; a half where it is fixed."""
        xp, low, high = namespace((self, values)), self._scaled(self.low), self._scaled(self.high)
        return xp.where(high > low, (self._scaled(values) - low) / xp.where(high > low, high - low, 1.0), 0.5)

    def free(self, values: Numeric) -> Numeric:
        """The unconstrained point for these values, moved a little inside if they are on a bound."""
        xp = namespace((self, values))
        position = xp.clip(self.position(values), _INSIDE, 1 - _INSIDE)
        return xp.log(position / (1 - position))

    def values(self, free: Array) -> Array:
        low, high = self._scaled(self.low), self._scaled(self.high)
        scaled = low + (high - low) * jax.nn.sigmoid(free)
        return jnp.where(self.high > self.low, jnp.where(self.signed, scaled, jnp.exp(scaled) - _OFFSET), self.low)


def as_vector(model: Model) -> Numeric:
    values = list(model.fields().values())
    return namespace(values).asarray(values, dtype=np.float64)


def as_model(kind: type[Model], values: Numeric) -> Model:
    return kind.from_fields(dict(zip(kind.columns().values(), values, strict=True)))


def scattered(start: Model, count: int, seed: int) -> np.ndarray:
    """Further starts around this one: (start, parameter)."""
    centre, noise = as_vector(start), np.random.default_rng(seed).normal(size=(count, len(start.columns())))
    return np.where(_signed(type(start)), centre + _SCATTER * noise, centre * np.exp(_LOG_SCATTER * noise))
