"""Square-root stochastic variance."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Number, Numeric, namespace
from jaxpricer.curves import NumberOrCurve, as_curve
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
# The variance sticks at zero where the Feller condition is broken by this factor.
_STICKY_FELLER = 10.0
# A corner's error grows as this plus the size of the correlation.
_UNCANCELLED = 0.5
# The variance's band is widened by this share, so that today's variance is never on an end of the axis.
_BAND_MARGIN = 0.2
# The band is the widest at this many times in the option's life: more where the parameters may change between them.
_BAND_TIMES, _BAND_TIMES_ON_CURVES = 9, 33


class _Riccati(NamedTuple):
    """The weight w of the variance in a log moment obeys w' = source / 2 - pull w + sigma^2 w^2 / 2."""

    source: Complex
    pull: Complex
    steady: Complex  # where w settles
    memory: Complex  # the integral of the decay towards that
    reversion: Array  # kappa times theta


class SquareRootVariance(Model):
    v0: Number = parameter(
        "Today's variance: the square of a vol.",
        column="heston_v0",
        loose_spellings="v0",
        bounds=(1e-6, 16.0),
        start=lambda smile: smile.short_variance,
    )
    kappa: NumberOrCurve = parameter(
        "The rate at which the variance reverts, a year.",
        column="heston_kappa",
        loose_spellings="kappa",
        bounds=(1e-3, 200.0),
        start=2.0,
        curve="step",
    )
    theta: NumberOrCurve = parameter(
        "The variance in the long run.",
        column="heston_theta",
        loose_spellings="long_run_variance",
        bounds=(1e-6, 16.0),
        start=lambda smile: smile.long_variance,
        curve="step",
    )
    sigma: NumberOrCurve = parameter(
        "The volatility of the variance.",
        column="heston_sigma",
        loose_spellings="vol_of_vol volvol",
        bounds=(1e-3, 30.0),
        start=lambda smile: 3 * smile.long_variance**0.5,
        curve="step",
    )
    rho: NumberOrCurve = parameter(
        "The correlation of the spot and the variance.",
        valid=(-1, 1),
        column="heston_rho",
        loose_spellings="correlation",
        bounds=(-0.999, 0.999),
        start=lambda smile: namespace(smile).clip(-4 * smile.skew, -0.7, 0.7),
        curve="step",
    )

    vol_column: ClassVar[str] = "heston_v0"
    stochastic_variance: ClassVar[bool] = True

    @classmethod
    def vol_columns(cls) -> tuple[str, ...]:
        return "heston_v0", "heston_theta"

    def is_still(self) -> Numeric:
        return self.v0 + self.kappa * self.theta < _STILL_VARIANCE

    def is_delicate(self) -> Numeric:
        """The diffusion is nearly one-dimensional, or the variance hardly reverts with the stock as numeraire."""
        kappa, sigma, rho = (as_curve(value).values for value in (self.kappa, self.sigma, self.rho))
        slow = kappa.min(-1) < _DELICATE_REVERSION * rho.max(-1) * sigma.max(-1)
        return (abs(rho).max(-1) > _DELICATE_CORRELATION) | slow

    def sticks_at_zero(self) -> Numeric:
        kappa, theta, sigma = (as_curve(value).values for value in (self.kappa, self.theta, self.sigma))
        return sigma.max(-1) ** 2 > _STICKY_FELLER * 2 * kappa.min(-1) * theta.min(-1)

    def corner_weight(self, maturity: Array) -> Numeric:
        """The errors on the two sides of a jump partly cancel, and less so with a correlation. The cube is measured."""
        noise_over_vol = self.sigma * self._memory(maturity) / jnp.sqrt(self.total_variance(maturity) + _STILL_VARIANCE)
        return (abs(self.rho) + _UNCANCELLED) * noise_over_vol**3

    def feller_excess(self) -> Numeric:
        return self.sigma**2 - 2 * self.kappa * self.theta

    def _memory(self, maturity: Array) -> Array:
        """The integral of exp(-kappa t): the years for which today's variance counts."""
        return maturity * exp_ratio(-self.kappa * maturity)

    def total_variance(self, maturity: Array) -> Array:
        if not self.curves:
            memory = self._memory(maturity)
            return self.v0 * memory + self.theta * (maturity - memory)

        def one_piece(model: SquareRootVariance, duration: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            (weight, rest), memory = later, model._memory(duration)
            counted = memory + weight * (1 - model.kappa * memory)
            return counted, rest + model.theta * (duration + weight - counted)

        weight, rest = self.back_from(maturity, one_piece, (jnp.zeros(()), jnp.zeros(())))
        return self.v0 * weight + rest

    def _riccati(self, power: Complex, duration: Array) -> _Riccati:
        """Arranged so that nothing cancels as sigma or kappa goes to zero."""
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
        steady, memory = stored((steady, (root * -duration).exp_ratio() * duration))
        return _Riccati(source, pull, steady, memory, kappa * self.theta)

    def _earlier(self, power: Complex, duration: Array, weight: Complex) -> tuple[Complex, Complex]:
        """The variance's weight a duration before it was this; and what the rest of the log moment gains."""
        source, pull, steady, memory, reversion = self._riccati(power, duration)
        short, half = steady - weight, 0.5 * self.sigma**2
        bend, slope = short * memory * half, source * 0.5 + weight * (weight * half - pull)
        gained = (steady * duration - short * memory * bend.log_ratio()) * reversion
        return weight + slope * memory / (bend + 1.0), gained

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        if not self.curves:
            source, _, steady, memory, reversion = self._riccati(power, maturity)
            bend = steady * memory * (0.5 * self.sigma**2)
            from_today = source * memory / (bend + 1.0) * (0.5 * self.v0)
            return stored(from_today - steady * (memory * bend.log_ratio() - maturity) * reversion)

        def one_piece(
            model: SquareRootVariance, duration: Array, later: tuple[Complex, Complex]
        ) -> tuple[Complex, Complex]:
            weight, gained = model._earlier(power, duration, later[0])
            return weight, later[1] + gained

        weight, rest = self.back_from(maturity, one_piece, (power * 0.0, power * 0.0))
        return stored(weight * self.v0 + rest)

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """Whether the Riccati solution is still finite at maturity."""
        if not self.curves:
            return self._stays_finite(power, maturity, 0.0)

        def one_piece(model: SquareRootVariance, duration: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            weight, finite = later
            earlier = model._earlier(Complex(power, 0 * power), duration, Complex(weight, 0 * power))[0]
            return earlier.re, finite & model._stays_finite(power, duration, weight)

        return self.back_from(maturity, one_piece, (0 * power, jnp.ones_like(power, dtype=bool)))[1]

    def _stays_finite(self, power: Array, duration: Array, weight: Array | float) -> Array:
        pull = self.kappa - self.rho * self.sigma * power
        discriminant = pull**2 - self.sigma**2 * power * (power - 1)
        root = jnp.sqrt(jnp.abs(discriminant)) + 1e-100
        push = self.sigma**2 * weight - pull
        turning = root * duration < 2 * elementary.atan2(root, push)
        return jnp.where(discriminant < 0, turning, push * jnp.tanh(root * duration / 2) < root)

    def _course(self, maturity: Array) -> tuple[Array, Array]:
        """At times up to maturity: the mean variance, and four times the variance of its root."""
        if not self.curves:
            memory = self._memory(maturity * jnp.linspace(0.0, 1.0, _BAND_TIMES) ** 2)
            return self.v0 + (self.theta - self.v0) * self.kappa * memory, self.sigma**2 * memory

        def step(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (mean, noise), model = state, self.at(span.mean())
            memory = model._memory(span[1] - span[0])
            mean += (model.theta - mean) * model.kappa * memory
            return (mean, noise + (model.sigma**2 - model.kappa * noise) * memory), state

        times = maturity * jnp.linspace(0.0, 1.0, _BAND_TIMES_ON_CURVES) ** 2
        last, course = lax.scan(step, (self.v0, 0 * self.v0), jnp.stack([times[:-1], times[1:]], axis=1))
        return jnp.append(course[0], last[0]), jnp.append(course[1], last[1])

    def variance_range(self, maturity: Array, deviations: float) -> tuple[Array, Array]:
        """The root of a scaled noncentral chi-square is nearly normal; take its band over the option's life."""
        variance, noise = self._course(maturity)
        mean, spread = jnp.sqrt(variance), deviations * 0.5 * jnp.sqrt(noise)
        low, high = jnp.maximum(mean - 2 * spread, 0.0).min() ** 2, (mean + spread).max() ** 2
        return (1 - _BAND_MARGIN) * low, (1 + _BAND_MARGIN) * high + 1e-12

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        half, spread = 0.5 * jnp.diag(variance), (noise * variance)[:, None]
        own = 0.5 * self.sigma**2 * spread * second + self.kappa * (self.theta - variance[:, None]) * first
        return jnp.stack([own, self.rho * self.sigma * spread * first - half, half])


class Heston(SquareRootVariance):
    """Stochastic variance: dS / S = (r - q) dt + sqrt(v) dW, and dv = kappa (theta - v) dt + sigma sqrt(v) dZ.

    The Feller condition, 2 kappa theta >= sigma^2, need not hold. Each parameter but v0 may be a `Curve` of steps.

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


class PiecewiseHeston(Heston):
    """`Heston` as `calibrate` fits it to a term structure: theta, sigma and rho are each a `Curve` of steps.

    It prices exactly as `Heston` does with the same values. Only the fit differs, which for `Heston` finds numbers.

    >>> import jaxpricer as jp
    >>> theta = jp.Curve(times=[0.5, 2.0], values=[0.0398, 0.09])
    >>> model = jp.PiecewiseHeston(v0=0.0175, kappa=1.5768, theta=theta, sigma=0.5751, rho=-0.5711)
    >>> round(float(model.at(1.0).theta), 4)
    0.09
    """

    name: ClassVar[str] = "piecewise_heston"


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
