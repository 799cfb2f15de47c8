"""Square-root stochastic variance."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.fields import Numeric, number
from jaxpricer.models.base import Model
from jaxpricer.models.jumps import WithJumps
from jaxpricer.numerics import elementary
from jaxpricer.numerics.complex import Complex, select
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import exp_ratio, hold_within


def _parameter(name: str) -> Numeric:
    return number(name, metadata={"column": f"heston_{name}"})


class SquareRootVariance(Model):
    v0: Numeric = _parameter("v0")
    kappa: Numeric = _parameter("kappa")
    theta: Numeric = _parameter("theta")
    sigma: Numeric = _parameter("sigma")
    rho: Numeric = _parameter("rho")

    vol_column: ClassVar[str] = "heston_v0"
    stochastic_variance: ClassVar[bool] = True

    def is_still(self) -> Numeric:
        return self.v0 + self.kappa * self.theta < 1e-24

    def is_delicate(self) -> Numeric:
        """The diffusion is nearly one-dimensional, or the variance hardly reverts with the stock as numeraire."""
        return (abs(self.rho) > 0.9) | (self.kappa < 1.5 * self.rho * self.sigma)

    def _memory(self, maturity: Array) -> Array:
        """The integral of exp(-kappa t): the years for which today's variance counts."""
        return maturity * exp_ratio(-self.kappa * maturity)

    def total_variance(self, maturity: Array) -> Array:
        memory = self._memory(maturity)
        return self.v0 * memory + self.theta * (maturity - memory)

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        """The Riccati solution, arranged so that nothing cancels as sigma or kappa goes to zero."""
        kappa = hold_within(self.kappa, jnp.where(self.sigma < 1e-10, 1e-11, 0.0))
        source = power * (power - 1.0)
        pull = power * (-self.rho * self.sigma) + kappa
        # pull^2 - sigma^2 source, expanded since its squares cancel as |rho| goes to 1.
        linear = self.sigma * (self.sigma - 2 * kappa * self.rho)
        root = stored((power * (power * (self.sigma**2 * (self.rho - 1) * (self.rho + 1)) + linear) + kappa**2).sqrt())
        # The steady state, (pull - root) / sigma^2 = source / (pull + root), by the form that does not cancel.
        stable = pull.re >= 0
        steady = select(stable, source, pull - root) / select(
            stable, pull + root, Complex(self.sigma**2 + 0 * pull.re, 0 * pull.re)
        )
        steady, memory = stored((steady, (root * -maturity).exp_ratio() * maturity))
        bend = steady * memory * (0.5 * self.sigma**2)
        from_today = source * memory / (bend + 1.0) * (0.5 * self.v0)
        return stored(from_today - steady * (memory * bend.log_ratio() - maturity) * (kappa * self.theta))

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """Whether the Riccati solution is still finite at maturity."""
        pull = self.kappa - self.rho * self.sigma * power
        discriminant = pull**2 - self.sigma**2 * power * (power - 1)
        root = jnp.sqrt(jnp.abs(discriminant)) + 1e-100
        turning = root * maturity < 2 * elementary.atan2(root, -pull)
        return jnp.where(discriminant < 0, turning, -pull * jnp.tanh(root * maturity / 2) < root)

    def variance_range(self, maturity: Array, deviations: float) -> tuple[Array, Array]:
        """The root of a scaled noncentral chi-square is nearly normal; take its band over the option's life."""
        times = maturity * jnp.linspace(0.0, 1.0, 9) ** 2
        memory = self._memory(times)
        mean = jnp.sqrt(self.v0 + (self.theta - self.v0) * self.kappa * memory)
        spread = deviations * 0.5 * self.sigma * jnp.sqrt(memory)
        low, high = jnp.maximum(mean - 2 * spread, 0.0).min() ** 2, (mean + spread).max() ** 2
        return 0.8 * low, 1.2 * high + 1e-12

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        half, spread = 0.5 * jnp.diag(variance), (noise * variance)[:, None]
        own = 0.5 * self.sigma**2 * spread * second + self.kappa * (self.theta - variance[:, None]) * first
        return jnp.stack([own, self.rho * self.sigma * spread * first - half, half])


class Heston(SquareRootVariance):
    """dS / S = (r - q) dt + sqrt(v) dW and dv = kappa (theta - v) dt + sigma sqrt(v) dZ, with correlation rho."""

    name: ClassVar[str] = "heston"


class Bates(WithJumps, SquareRootVariance):
    """Heston with Merton's jumps."""

    name: ClassVar[str] = "bates"
