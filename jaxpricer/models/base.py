"""What a model supplies to the engines. X is the log of the spot at maturity over its forward."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxpricer.fields import Fields, Numeric, Record
from jaxpricer.numerics.complex import Complex

if TYPE_CHECKING:
    from jaxpricer.models.jumps import Jumps


class Model(Record):
    name: ClassVar[str]
    # The column that vega refers to, and whether it is a variance that moves (and so an axis of the grid).
    vol_column: ClassVar[str]
    stochastic_variance: ClassVar[bool]

    @classmethod
    def columns(cls) -> dict[str, str]:
        """The book column of each parameter."""
        return {field.name: field.metadata.get("column", field.name) for field in dataclasses.fields(cls)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Numeric]) -> Self:
        """Build without checks, as unflattening does: the values may be derivatives, or already checked."""
        model = object.__new__(cls)
        for name, column in cls.columns().items():
            object.__setattr__(model, name, fields[column])
        return model

    def fields(self) -> Fields:
        return {column: getattr(self, name) for name, column in self.columns().items()}

    @property
    def jumps(self) -> "Jumps | None":
        return None

    def is_still(self) -> Numeric:
        """True where nothing is random. Works on NumPy and JAX values alike."""
        raise NotImplementedError

    def is_delicate(self) -> Numeric:
        """True where a grid's error in the variance does not stay local, and so must be judged strictly."""
        return False

    def total_variance(self, maturity: Array) -> Array:
        """The expected integrated variance of the diffusion."""
        raise NotImplementedError

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        """log E[exp(power X)] without jumps: the log characteristic function at u = -i power."""
        raise NotImplementedError

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        return jnp.ones_like(power, dtype=bool)

    def variance_range(self, maturity: Array, deviations: float) -> tuple[Array, Array]:
        """The band that the variance keeps to before maturity."""
        raise NotImplementedError

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        """The diffusion's generator at zero carry, as the matrices in variance that go with u, u_x and u_xx.

        The arguments are the variance axis's nodes, a factor (0 or 1) on the variance's own noise at each, and its
        differentiation matrices. They mean nothing where the variance does not move.
        """
        raise NotImplementedError

    def log_moment(self, power: Complex, maturity: Array) -> Complex:
        """log E[exp(power X)]."""
        diffusion = self.diffusion_log_moment(power, maturity)
        return diffusion if self.jumps is None else diffusion + self.jumps.log_moment(power) * maturity
