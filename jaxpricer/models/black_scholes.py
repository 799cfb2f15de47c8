"""Constant volatility."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.curves import NumberOrCurve
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Model
from jaxpricer.models.jumps import WithJumps
from jaxpricer.numerics.complex import Complex

# Below this a vol moves no price by more than rounding.
_STILL_VOL = 1e-12


class ConstantVol(Model):
    vol: NumberOrCurve = parameter(
        "The volatility, as 0.2 or 20%; or implied vols by expiry, as '0.5:22%|2:20%'.",
        spellings="volatility",
        loose_spellings="implied_vol implied_volatility iv sigma",
        bounds=(1e-3, 5.0),
        start=lambda smile: 0.8 * smile.short_variance**0.5,  # which leaves some variance for any jumps
        curve="implied_vol",
    )

    vol_column: ClassVar[str] = "vol"
    stochastic_variance: ClassVar[bool] = False

    def is_still(self) -> Numeric:
        return self.vol < _STILL_VOL

    def total_variance(self, maturity: Array) -> Array:
        return self.averaged(maturity).vol ** 2 * maturity

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        return power * (power - 1.0) * (0.5 * self.total_variance(maturity))

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        return jnp.ones_like(power, dtype=bool)

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        return 0.5 * self.vol**2 * jnp.array([0.0, -1.0, 1.0]).reshape(3, 1, 1)


class BlackScholes(ConstantVol):
    """Lognormal prices: dS / S = (r - q) dt + vol dW.

    Attributes:
        vol: The deviation of the log of the spot over one year, as a decimal; or a `Curve` of implied vols.

    >>> import jaxpricer as jp
    >>> call, market = jp.European(kind="call", strike=100.0, maturity=1.0), jp.Market(spot=100.0, rate=0.05)
    >>> round(float(jp.price(call, jp.BlackScholes(vol=0.2), market)), 4)
    10.4506

    Reference: Black and Scholes, The pricing of options and corporate liabilities (1973).
    """

    name: ClassVar[str] = "black_scholes"
    spellings: ClassVar[str] = "bs bsm black_scholes_merton gbm"


class Merton(WithJumps, ConstantVol):
    """Black-Scholes with lognormal jumps: dS / S = (r - q - lambda E[J - 1]) dt + vol dW + (J - 1) dN.

    Attributes:
        vol: The volatility between jumps.
        jump_intensity: lambda, the mean number of jumps a year in the Poisson process N.
        jump_mean: The mean of ln J, which is normal.
        jump_std: The deviation of ln J.

    >>> import jaxpricer as jp
    >>> model = jp.Merton(vol=0.2, jump_intensity=1.0, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.05))), 4)
    12.7613

    Reference: Merton, Option pricing when underlying stock returns are discontinuous (1976).
    """

    name: ClassVar[str] = "merton"
    spellings: ClassVar[str] = "merton_jump_diffusion mjd"
