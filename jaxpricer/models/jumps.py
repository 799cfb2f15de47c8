"""Lognormal jumps, as a piece that any diffusion can take on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Number, Numeric, namespace
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Model
from jaxpricer.numerics.complex import Complex

# Far along a contour the exponent is held here, where a product of two such terms is still a float.
_LARGEST_EXPONENT = 300.0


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
        capped = Complex(jnp.minimum(exponent.re, _LARGEST_EXPONENT), exponent.im)
        return (capped.exp() - 1.0) * self.intensity + power * self.drift


class WithJumps(Model):
    """List this before the diffusion among a model's bases."""

    jump_intensity: Number = parameter(
        "The mean number of jumps a year.",
        spellings="jump_rate jump_lambda",
        loose_spellings="lambda",
        bounds=(1e-4, 30.0),
        start=0.3,
    )
    jump_mean: Number = parameter(
        "The mean of the log of a jump's factor.",
        valid="finite",
        spellings="jump_mu",
        bounds=(-1.5, 1.5),
        start=lambda smile: namespace(smile).clip(-smile.skew, -0.2, 0.2),
    )
    jump_std: Number = parameter(
        "The deviation of the log of a jump's factor.",
        spellings="jump_vol jump_sigma jump_stdev",
        bounds=(0.01, 1.5),
        start=0.15,
    )

    @property
    def jumps(self) -> Jumps:
        return Jumps(self.jump_intensity, self.jump_mean, self.jump_std)

    def is_still(self) -> Numeric:
        no_jumps = (self.jump_intensity == 0) | ((self.jump_mean == 0) & (self.jump_std == 0))
        return super().is_still() & no_jumps
