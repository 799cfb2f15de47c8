"""The lognormal diffusion, for which the engines have closed forms."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.curves import NumberOrCurve
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Model
from jaxpricer.models.capabilities import Increment
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.guards import hold_within

# Below this a vol moves no price by more than rounding.
_NEGLIGIBLE_VOL = 1e-12


class Lognormal(Model):
    """A diffusion whose vol is known in advance, so that the log of the spot is normal between any jumps."""

    vol: NumberOrCurve = parameter(
        "The volatility, as 0.2 or 20%; or implied vols by expiry, as '0.5:22%|2:20%'.",
        spellings="volatility",
        loose_spellings="implied_vol implied_volatility iv sigma",
        bounds=(1e-3, 5.0),
        start=lambda smile: 0.8 * smile.short_variance**0.5,  # which leaves some variance for any jumps
        curve="implied_vol",
    )

    vol_column: ClassVar[str] = "vol"
    independent_returns: ClassVar[bool] = True
    exact_steps: ClassVar[bool] = True
    reads_curves: ClassVar[bool] = True

    def is_still(self) -> Numeric:
        return self.vol < _NEGLIGIBLE_VOL

    def total_variance(self, maturity: Array) -> Array:
        return self.averaged(maturity).vol ** 2 * maturity

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        return power * (power - 1.0) * (0.5 * self.total_variance(maturity))

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        return jnp.ones_like(power, dtype=bool)

    def generator(self, variance: Array, diffusion: Array, first: Array, second: Array) -> Array:
        return 0.5 * self.vol**2 * jnp.array([0.0, -1.0, 1.0]).reshape(3, 1, 1)

    def simulation_step(
        self, log_spots: Array, variances: Array, start: Array, end: Array, normals: Array
    ) -> Increment:
        variance = hold_within(self.total_variance(end) - self.total_variance(start), _NEGLIGIBLE_VOL**2)
        # In a basket even a vol of zero has a vega, which the root of a variance would lose.
        std_dev = jnp.sqrt(variance) if self.curves else self.vol * jnp.sqrt(end - start + 1e-30)
        return Increment(std_dev * normals[0] - variance / 2, variances, variance, variance)
