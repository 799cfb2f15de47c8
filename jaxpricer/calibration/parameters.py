"""Model parameters as unconstrained numbers, so that every point an optimiser tries is a valid model."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.fields import Numeric, namespace, validate
from jaxpricer.models import Model

BOUNDS = {
    "vol": (1e-3, 5.0),
    "v0": (1e-6, 16.0),
    "kappa": (1e-3, 200.0),
    "theta": (1e-6, 16.0),
    "sigma": (1e-3, 30.0),
    "rho": (-0.999, 0.999),
    "jump_intensity": (1e-4, 30.0),
    "jump_mean": (-1.5, 1.5),
    "jump_std": (0.01, 1.5),
}
_SIGNED = ("rho", "jump_mean")
# Lets a bound of zero stand on a log scale.
_OFFSET = 1e-4


class Box(NamedTuple):
    """Each parameter runs between its bounds along a logistic curve: on a log scale, unless it has a sign."""

    low: Numeric
    high: Numeric
    signed: Numeric

    @classmethod
    def of(cls, start: Model, bounds: Mapping[str, tuple[float, float]], fixed: Collection[str]) -> "Box":
        """Fixed parameters keep the start's value, as bounds that coincide."""
        columns = start.columns()
        for name in {*bounds, *fixed} - columns.keys():
            raise InputError(f"{name!r} is not a parameter of the {start.name} model, which has {', '.join(columns)}")
        for name, limits in bounds.items():
            validate({columns[name]: np.asarray(limits, dtype=float)})
            if np.shape(limits) != (2,) or not limits[0] < limits[1]:
                raise InputError(f"the bounds of {name} must be a (low, high) pair with low < high, not {limits!r}")
        pairs = [(getattr(start, name),) * 2 if name in fixed else bounds.get(name, BOUNDS[name]) for name in columns]
        low, high = namespace(pairs).asarray(pairs, dtype=np.float64).T
        return cls(low, high, np.array([name in _SIGNED for name in columns]))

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
        position = xp.clip(self.position(values), 0.02, 0.98)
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
    return np.where([name in _SIGNED for name in start.columns()], centre + 0.25 * noise, centre * np.exp(0.9 * noise))
