"""Lognormal jumps, as a piece that any diffusion can take on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.fields import Numeric, number
from jaxpricer.models.base import Model
from jaxpricer.numerics.complex import Complex


class Jumps(NamedTuple):
    """Poisson arrivals; the log of each jump factor is normal."""

    intensity: Array
    mean: Array
    std: Array

    @property
    def log_growth(self) -> Array:
        """The log of the mean jump factor."""
        return self.mean + 0.5 * self.std**2

    @property
    def drift(self) -> Array:
        """The drift that keeps the forward a martingale."""
        return -self.intensity * jnp.expm1(self.log_growth)

    def log_moment(self, power: Complex) -> Complex:
        """The jumps' part of log E[exp(power X)], per year."""
        exponent = power * (power * (0.5 * self.std**2) + self.mean)
        capped = Complex(jnp.minimum(exponent.re, 300.0), exponent.im)
        return (capped.exp() - 1.0) * self.intensity + power * self.drift


class WithJumps(Model):
    """List this before the diffusion among a model's bases."""

    jump_intensity: Numeric = number("jump_intensity")
    jump_mean: Numeric = number("jump_mean")
    jump_std: Numeric = number("jump_std")

    @property
    def jumps(self) -> Jumps:
        return Jumps(self.jump_intensity, self.jump_mean, self.jump_std)

    def is_still(self) -> Numeric:
        no_jumps = (self.jump_intensity == 0) | ((self.jump_mean == 0) & (self.jump_std == 0))
        return super().is_still() & no_jumps
