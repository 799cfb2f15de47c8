"""Rough Heston, whose characteristic function solves a fractional Riccati equation.

With alpha = H + 1/2 and I^a the fractional integral of order a, the log moment at a complex power p is
kappa theta I^1 h + v0 I^1 F(h), where h = I^alpha F(h) and

    F(h) = p (p - 1) / 2 + (rho sigma p - kappa) h + sigma^2 h^2 / 2.

We solve for h by the implicit product trapezoid rule. Each step is a quadratic equation with a closed-form root, so
the scheme is stable at any frequency. It is of second order on a graded mesh, and is extrapolated from three meshes.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpricer.arrays import Number, Numeric
from jaxpricer.declarations.declare import parameter, same_as
from jaxpricer.models.base import Model
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics.complex import Complex

# Steps on the finest of the three meshes at level 0, which meet 1e-6 of the strike on ordinary parameters; and on the
# single mesh that is enough to lay out a contour.
_STEPS, _FEWEST_STEPS = 48, 8
# The mesh is this power of a uniform one, since h grows like t^alpha. With less, the extrapolation is erratic.
_GRADING = 2.5
# Two extrapolations can agree by chance, so this share of the extrapolation's own correction counts as error too.
_OF_CORRECTION = 0.05
_NEGLIGIBLE_VARIANCE = 1e-24


def _mesh(steps: int) -> np.ndarray:
    return np.linspace(0.0, 1.0, steps + 1) ** _GRADING


def _trapezoid(steps: int) -> Array:
    return jnp.asarray(np.convolve(np.diff(_mesh(steps)), [0.5, 0.5]))


def _fractional_integration(times: np.ndarray, order: Array) -> Array:
    """The matrix that takes a piecewise linear function's values on the mesh to those of its fractional integral."""
    lags = np.maximum(times[:, None] - times[None], 0.0)
    powers = jnp.where(lags > 0, jnp.exp(order * np.log(np.where(lags > 0, lags, 1.0)) - gammaln(order + 1)), 0.0)
    of_slopes = -jnp.diff(powers * lags, axis=1) / np.diff(times)[None] / (order + 1)
    return -jnp.diff(jnp.concatenate([powers[:, :1], of_slopes, 0 * powers[:, :1]], axis=1), axis=1)


class RoughHeston(Model):
    """Heston with a rough variance. It prices European calls, puts and digitals.

    The spot follows dS / S = (r - q) dt + sqrt(v) dW. The variance is v0 plus the kernel t^(H - 1/2) / Gamma(H + 1/2)
    convolved with kappa (theta - v) dt + sigma sqrt(v) dZ.

    Attributes:
        v0, kappa, theta, sigma, rho: As in `Heston`, but always numbers and never curves.
        hurst: H, from 0 to 1/2. The lower it is, the steeper the skew at short maturities. At 1/2 this is `Heston`.

    >>> import jaxpricer as jp
    >>> model = jp.RoughHeston(v0=0.04, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7, hurst=0.1)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.03))), 3)
    8.337

    Reference: El Euch and Rosenbaum, The characteristic function of rough Heston models (2019).
    """

    v0: Number = same_as(SquareRootVariance, "v0")
    kappa: Number = same_as(SquareRootVariance, "kappa")
    theta: Number = same_as(SquareRootVariance, "theta")
    sigma: Number = same_as(SquareRootVariance, "sigma")
    rho: Number = same_as(SquareRootVariance, "rho")
    hurst: Number = parameter(  # type: ignore[misc]
        "The Hurst exponent of a rough variance, from 0 to 0.5.",
        valid=(0, 0.5),
        spellings="hurst_exponent hurst_index hurst_parameter",
        bounds=(0.005, 0.5),
        start=0.25,
    )

    name: ClassVar[str] = "rough_heston"
    vol_column: ClassVar[str] = "heston_v0"
    stochastic_variance: ClassVar[bool] = True
    is_diffusion: ClassVar[bool] = True

    @classmethod
    def vol_columns(cls) -> tuple[str, ...]:
        return SquareRootVariance.vol_columns()

    def is_still(self) -> Numeric:
        return self.v0 + self.kappa * self.theta < _NEGLIGIBLE_VARIANCE

    def total_variance(self, maturity: Array) -> Array:
        """A rational approximation, which is right for short and for long maturities."""
        reversion = self.kappa * maturity ** (self.hurst + 0.5) * jnp.exp(-gammaln(self.hurst + 2.5))
        return maturity * (self.v0 + self.theta * reversion) / (1 + reversion)

    def approximate_log_moment(self, power: Complex, maturity: Array, level: int) -> tuple[Complex, Array]:
        if level < 0:
            return self._rough_solution(power, maturity)[0], jnp.full_like(power.re, jnp.inf)

        def on_mesh(steps: int) -> Complex:
            trapezoid = _trapezoid(steps) * maturity
            return self._solve(power, maturity, self.kappa * self.theta * trapezoid, self.v0 * trapezoid)[0]

        coarse, middle, fine = (on_mesh(_STEPS * 2**level // by) for by in (4, 2, 1))
        second_best, best = middle + (middle - coarse) * (1 / 3), fine + (fine - middle) * (1 / 3)
        gap, correction = lax.stop_gradient((best - second_best, best - fine))
        return best, jnp.sqrt(gap.norm() + _OF_CORRECTION**2 * correction.norm())

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """The scheme overstates a growing h, so it explodes a little before the equation does."""
        return self._rough_solution(Complex(power, 0 * power), maturity)[1]

    def _rough_solution(self, power: Complex, maturity: Array) -> tuple[Complex, Array]:
        """On a mesh far too coarse for the frequency F(h) oscillates, so this integrates it as I^(1 - alpha) h."""
        order = 0.5 - self.hurst
        of_v0 = _fractional_integration(_mesh(_FEWEST_STEPS), order)[-1] * maturity**order
        of_h = self.kappa * self.theta * maturity * _trapezoid(_FEWEST_STEPS) + self.v0 * of_v0
        return self._solve(power, maturity, of_h, 0 * of_h)

    def _solve(self, power: Complex, maturity: Array, of_h: Array, of_rate: Array) -> tuple[Complex, Array]:
        """The sum of h and F(h) over a mesh, with these weights.

        For a real power, the second result says whether every step had a real root on the branch through zero.
        """
        steps, order, half = len(of_h) - 1, self.hurst + 0.5, 0.5 * self.sigma**2
        weights = _fractional_integration(_mesh(steps), order) * maturity**order
        source, slope = power * (power - 1.0) * 0.5, power * (self.rho * self.sigma) - self.kappa

        def step(state: tuple[Array, Complex, Array], index: Array) -> tuple[tuple[Array, Complex, Array], None]:
            # `history` holds the real and imaginary parts of F at each earlier time, and zeros for the later ones.
            history, integral, exists = state
            weight = weights[index, index]
            constant = Complex(*jnp.tensordot(weights[index], history, 1)) + source * weight
            linear = -(slope * weight) + 1.0
            discriminant = linear * linear - constant * (4 * half * weight)
            h = constant * 2.0 / (linear + discriminant.sqrt())
            rate = source + h * (slope + h * half)
            integral += h * of_h[index] + rate * of_rate[index]
            exists &= (discriminant.re > 0) & (linear.re > 0)
            return (history.at[index].set(jnp.stack([rate.re, rate.im])), integral, exists), None

        history = jnp.zeros((steps + 1, 2, *power.re.shape)).at[0].set(jnp.stack([source.re, source.im]))
        start = history, source * of_rate[0], jnp.ones(power.re.shape, bool)
        return lax.scan(step, start, jnp.arange(1, steps + 1))[0][1:]
