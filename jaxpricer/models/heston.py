"""Square-root stochastic variance."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Number, Numeric, namespace
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Model
from jaxpricer.models.jumps import WithJumps
from jaxpricer.numerics import elementary
from jaxpricer.numerics.complex import Complex, select
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import exp_ratio, hold_within

# Below this a variance moves no price by more than rounding.
_STILL_VARIANCE = 1e-24
# Beyond this correlation, or with kappa under this multiple of rho sigma, a grid's error in the variance spreads to
# the price. Set by hand: stricter limits would flag good prices, and looser ones pass bad ones.
_DELICATE_CORRELATION, _DELICATE_REVERSION = 0.9, 1.5
# The variance's band is widened by this share, so that today's variance is never on an end of the axis.
_BAND_MARGIN = 0.2


class SquareRootVariance(Model):
    v0: Number = parameter(
        "Today's variance: the square of a vol.",
        column="heston_v0",
        loose_spellings="v0",
        bounds=(1e-6, 16.0),
        start=lambda smile: smile.short_variance,
    )
    kappa: Number = parameter(
        "The rate at which the variance reverts, a year.",
        column="heston_kappa",
        loose_spellings="kappa",
        bounds=(1e-3, 200.0),
        start=2.0,
    )
    theta: Number = parameter(
        "The variance in the long run.",
        column="heston_theta",
        loose_spellings="long_run_variance",
        bounds=(1e-6, 16.0),
        start=lambda smile: smile.long_variance,
    )
    sigma: Number = parameter(
        "The volatility of the variance.",
        column="heston_sigma",
        loose_spellings="vol_of_vol volvol",
        bounds=(1e-3, 30.0),
        start=lambda smile: 3 * smile.long_variance**0.5,
    )
    rho: Number = parameter(
        "The correlation of the spot and the variance.",
        valid=(-1, 1),
        column="heston_rho",
        loose_spellings="correlation",
        bounds=(-0.999, 0.999),
        start=lambda smile: namespace(smile).clip(-4 * smile.skew, -0.7, 0.7),
    )

    vol_column: ClassVar[str] = "heston_v0"
    stochastic_variance: ClassVar[bool] = True

    def is_still(self) -> Numeric:
        return self.v0 + self.kappa * self.theta < _STILL_VARIANCE

    def is_delicate(self) -> Numeric:
        """The diffusion is nearly one-dimensional, or the variance hardly reverts with the stock as numeraire."""
        return (abs(self.rho) > _DELICATE_CORRELATION) | (self.kappa < _DELICATE_REVERSION * self.rho * self.sigma)

    def feller_excess(self) -> Numeric:
        return self.sigma**2 - 2 * self.kappa * self.theta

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
        return (1 - _BAND_MARGIN) * low, (1 + _BAND_MARGIN) * high + 1e-12

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        half, spread = 0.5 * jnp.diag(variance), (noise * variance)[:, None]
        own = 0.5 * self.sigma**2 * spread * second + self.kappa * (self.theta - variance[:, None]) * first
        return jnp.stack([own, self.rho * self.sigma * spread * first - half, half])


class Heston(SquareRootVariance):
    """Stochastic variance: dS / S = (r - q) dt + sqrt(v) dW, and dv = kappa (theta - v) dt + sigma sqrt(v) dZ.

    The Feller condition, 2 kappa theta >= sigma^2, need not hold.

    Attributes:
        v0: Today's variance, so 0.04 for a vol of 20%.
        kappa: The rate at which the variance reverts: a shock halves in ln(2) / kappa years.
        theta: The variance that it reverts to.
        sigma: The volatility of the variance, which bends the smile.
        rho: The correlation of W and Z, which tilts the smile.

    >>> import jaxpricer as jp
    >>> model = jp.Heston(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0))), 6)
    5.785155

    Reference: Heston, A closed-form solution for options with stochastic volatility (1993).
    """

    name: ClassVar[str] = "heston"


class Bates(WithJumps, SquareRootVariance):
    """Heston with Merton's jumps: dS / S = (r - q - lambda E[J - 1]) dt + sqrt(v) dW + (J - 1) dN.

    Attributes:
        v0, kappa, theta, sigma, rho: The variance v, as in `Heston`.
        jump_intensity, jump_mean, jump_std: lambda, and the mean and deviation of ln J, as in `Merton`.

    >>> import jaxpricer as jp
    >>> model = jp.Bates(0.04, 1.0, 0.04, 0.0, 0.0, jump_intensity=1.0, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.05))), 4)
    12.7613

    Reference: Bates, Jumps and stochastic volatility (1996).
    """

    name: ClassVar[str] = "bates"
    spellings: ClassVar[str] = "svj"
