"""A variance that follows a square-root process, dv = kappa (theta - v) dt + sigma sqrt(v) dZ."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Number, Numeric, namespace
from jaxpricer.curves import NumberOrCurve
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Model
from jaxpricer.models.capabilities import Increment
from jaxpricer.numerics import elementary, truncated_square
from jaxpricer.numerics.complex import Complex, select
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import exp_ratio, hold_within

# Below this a variance moves no price by more than rounding.
_NEGLIGIBLE_VARIANCE = 1e-24
# The variance's band is widened by this share, so that today's variance is never on an end of the axis.
_BAND_MARGIN = 0.2
# The band is the widest at this many times in the option's life: more where the parameters may change between them.
_BAND_TIMES, _BAND_TIMES_ON_CURVES = 9, 33
# A simulated variance has at least this mean and this vol, so that the ratio of its spread to its mean is finite.
_LEAST_MEAN, _LEAST_SIGMA = 1e-14, 1e-5


class _Riccati(NamedTuple):
    """The weight w of the variance in a log moment obeys w' = source / 2 - damping w + sigma^2 w^2 / 2."""

    source: Complex
    damping: Complex
    steady: Complex  # where w settles
    decayed_time: Complex  # the integral of the decay towards that
    reversion: Array  # kappa times theta


class SquareRootVariance(Model):
    """A diffusion with such a variance. Each parameter but v0 may be a curve of steps."""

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
    reads_curves: ClassVar[bool] = True

    @classmethod
    def vol_columns(cls) -> tuple[str, ...]:
        return "heston_v0", "heston_theta"

    def is_still(self) -> Numeric:
        return self.v0 + self.kappa * self.theta < _NEGLIGIBLE_VARIANCE

    @classmethod
    def unchecked(cls, **values: Numeric) -> Self:
        return cls.from_fields({column: values[name] for name, column in cls.columns().items()})

    def mixed(self, mixing: Numeric) -> Self:
        """The model with its vol of variance multiplied by a factor."""
        return self.from_fields(self.fields() | {self.columns()["sigma"]: mixing * self.sigma})

    def feller_excess(self) -> Numeric:
        """Positive where the Feller condition fails, so that the variance can reach zero."""
        return self.sigma**2 - 2 * self.kappa * self.theta

    def reversion_time(self, maturity: Array) -> Array:
        """The integral of exp(-kappa t): the effective time for which today's variance lasts."""
        return maturity * exp_ratio(-self.kappa * maturity)

    def total_variance(self, maturity: Array) -> Array:
        if not self.curves:
            decayed_time = self.reversion_time(maturity)
            return self.v0 * decayed_time + self.theta * (maturity - decayed_time)

        def one_piece(
            model: SquareRootVariance, start: Array, end: Array, later: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            (weight, rest), duration = later, end - start
            decayed_time = model.reversion_time(duration)
            counted = decayed_time + weight * (1 - model.kappa * decayed_time)
            return counted, rest + model.theta * (duration + weight - counted)

        weight, rest = self.back_from(maturity, one_piece, (jnp.zeros(()), jnp.zeros(())))
        return self.v0 * weight + rest

    def _riccati(self, power: Complex, duration: Array, least_kappa: float = 0.0) -> _Riccati:
        """Arranged so that nothing cancels as sigma or kappa goes to zero."""
        kappa = hold_within(self.kappa, jnp.where(self.sigma < 1e-10, 1e-11, least_kappa))
        source = power * (power - 1.0)
        damping = power * (-self.rho * self.sigma) + kappa
        # damping^2 - sigma^2 source, expanded since its squares cancel as |rho| goes to 1.
        linear = self.sigma * (self.sigma - 2 * kappa * self.rho)
        root = stored((power * (power * (self.sigma**2 * (self.rho - 1) * (self.rho + 1)) + linear) + kappa**2).sqrt())
        # The steady state, (damping - root) / sigma^2 = source / (damping + root), by the form that does not cancel.
        stable = damping.re >= 0
        steady = select(stable, source, damping - root) / select(
            stable, damping + root, Complex(self.sigma**2 + 0 * damping.re, 0 * damping.re)
        )
        steady, decayed_time = stored((steady, (root * -duration).exp_ratio() * duration))
        return _Riccati(source, damping, steady, decayed_time, kappa * self.theta)

    def earlier(self, power: Complex, duration: Array, weight: Complex) -> tuple[Complex, Complex]:
        # With no reversion, a power of zero would make the steady state 0 / 0.
        source, damping, steady, decayed_time, reversion = self._riccati(power, duration, least_kappa=1e-11)
        short, half = steady - weight, 0.5 * self.sigma**2
        curvature, slope = short * decayed_time * half, source * 0.5 + weight * (weight * half - damping)
        gained = (steady * duration - short * decayed_time * curvature.log_ratio()) * reversion
        return weight + slope * decayed_time / (curvature + 1.0), gained

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        if not self.curves:
            source, _, steady, decayed_time, reversion = self._riccati(power, maturity)
            curvature = steady * decayed_time * (0.5 * self.sigma**2)
            from_today = source * decayed_time / (curvature + 1.0) * (0.5 * self.v0)
            return stored(from_today - steady * (decayed_time * curvature.log_ratio() - maturity) * reversion)

        def one_piece(
            model: SquareRootVariance, start: Array, end: Array, later: tuple[Complex, Complex]
        ) -> tuple[Complex, Complex]:
            weight, gained = model.earlier(power, end - start, later[0])
            return weight, later[1] + gained

        weight, rest = self.back_from(maturity, one_piece, (power * 0.0, power * 0.0))
        return stored(weight * self.v0 + rest)

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """Whether the Riccati solution is still finite at maturity."""
        if not self.curves:
            return self.stays_finite(power, maturity, 0.0)

        def one_piece(
            model: SquareRootVariance, start: Array, end: Array, later: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            (weight, finite), duration = later, end - start
            earlier = model.earlier(Complex(power, 0 * power), duration, Complex(weight, 0 * power))[0]
            return earlier.re, finite & model.stays_finite(power, duration, weight)

        return self.back_from(maturity, one_piece, (0 * power, jnp.ones_like(power, dtype=bool)))[1]

    def stays_finite(self, power: Array, duration: Array, weight: Array | float) -> Array:
        damping = self.kappa - self.rho * self.sigma * power
        discriminant = damping**2 - self.sigma**2 * power * (power - 1)
        root = jnp.sqrt(jnp.abs(discriminant)) + 1e-100
        push = self.sigma**2 * weight - damping
        turning = root * duration < 2 * elementary.atan2(root, push)
        return jnp.where(discriminant < 0, turning, push * jnp.tanh(root * duration / 2) < root)

    def _distribution(self, maturity: Array) -> tuple[Array, Array]:
        """At times up to maturity: the mean variance, and four times the variance of its root."""
        if not self.curves:
            decayed_time = self.reversion_time(maturity * jnp.linspace(0.0, 1.0, _BAND_TIMES) ** 2)
            return self.v0 + (self.theta - self.v0) * self.kappa * decayed_time, self.sigma**2 * decayed_time

        def step(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (mean, dispersion), model = state, self.at(span.mean())
            decayed_time = model.reversion_time(span[1] - span[0])
            mean += (model.theta - mean) * model.kappa * decayed_time
            return (mean, dispersion + (model.sigma**2 - model.kappa * dispersion) * decayed_time), state

        times = maturity * jnp.linspace(0.0, 1.0, _BAND_TIMES_ON_CURVES) ** 2
        last, path = lax.scan(step, (self.v0, 0 * self.v0), jnp.stack([times[:-1], times[1:]], axis=1))
        return jnp.append(path[0], last[0]), jnp.append(path[1], last[1])

    def variance_range(self, maturity: Array, std_devs: float) -> tuple[Array, Array]:
        """The root of a scaled noncentral chi-square is nearly normal; take its band over the option's life."""
        variance, dispersion = self._distribution(maturity)
        mean, spread = jnp.sqrt(variance), std_devs * 0.5 * jnp.sqrt(dispersion)
        low, high = jnp.maximum(mean - 2 * spread, 0.0).min() ** 2, (mean + spread).max() ** 2
        return (1 - _BAND_MARGIN) * low, (1 + _BAND_MARGIN) * high + 1e-12

    def generator(self, variance: Array, diffusion: Array, first: Array, second: Array) -> Array:
        half, spread = 0.5 * jnp.diag(variance), (diffusion * variance)[:, None]
        own = 0.5 * self.sigma**2 * spread * second + self.kappa * (self.theta - variance[:, None]) * first
        return jnp.stack([own, self.rho * self.sigma * spread * first - half, half])

    def simulation_step(
        self, log_spots: Array, variances: Array, start: Array, end: Array, normals: Array
    ) -> Increment:
        """The variance has its exact mean and spread, whether or not the Feller condition holds."""
        model, duration = self.at(end), end - start + 1e-30
        kappa, theta, sigma = model.kappa, model.theta, jnp.hypot(model.sigma, _LEAST_SIGMA)
        decay, decayed_time = jnp.exp(-kappa * duration), model.reversion_time(duration)
        kept, gained = variances * decay, kappa * theta * decayed_time + _LEAST_MEAN
        mean, spread = kept + gained, (kept + gained / 2) * decayed_time  # its variance is sigma^2 times the spread
        surprise = mean * (truncated_square.with_unit_mean(sigma**2 * spread / mean**2, normals[1]) - 1)

        # The integral of the variance is regressed on where it ends. That gives the integral of its noise too.
        expected = variances * decayed_time + theta * (duration - decayed_time) + _LEAST_MEAN * duration
        slope = decayed_time / (1 + decay) * (kept + gained / 3) / (kept + gained / 2)
        integral, loading = jnp.maximum(expected + slope * surprise, 1e-30), 1 + kappa * slope
        explained = model.rho**2 * loading**2 * spread / expected
        own_variance = integral * hold_within(1 - explained, _NEGLIGIBLE_VARIANCE)
        noise = model.rho / sigma * loading * surprise + jnp.sqrt(own_variance) * normals[0]
        return Increment(noise - integral / 2, mean + surprise, integral, own_variance, model.rho * sigma * duration)
