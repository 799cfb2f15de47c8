"""Constant volatility."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.fields import Numeric, number
from jaxpricer.models.base import Model
from jaxpricer.models.jumps import WithJumps
from jaxpricer.numerics.complex import Complex


class ConstantVol(Model):
    vol: Numeric = number("vol")

    vol_column: ClassVar[str] = "vol"
    stochastic_variance: ClassVar[bool] = False

    def is_still(self) -> Numeric:
        return self.vol < 1e-12

    def total_variance(self, maturity: Array) -> Array:
        return self.vol**2 * maturity

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        return power * (power - 1.0) * (0.5 * self.total_variance(maturity))

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        return 0.5 * self.vol**2 * jnp.array([0.0, -1.0, 1.0]).reshape(3, 1, 1)


class BlackScholes(ConstantVol):
    """dS / S = (r - q) dt + vol dW."""

    name: ClassVar[str] = "black_scholes"


class Merton(WithJumps, ConstantVol):
    """Black-Scholes with `jump_intensity` jumps a year, whose log has mean `jump_mean` and deviation `jump_std`."""

    name: ClassVar[str] = "merton"
