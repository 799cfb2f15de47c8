"""Elementary functions as polynomials.

XLA's CPU backend calls scalar library routines for float64 `sin`, `log` and `atan2`, which stops a fused loop from
vectorising. These forms are good to a few units in the last place, and are plain arithmetic on every backend.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics.fusion import stored

# pi in two parts; the first has 30 bits, so its product with a whole number of turns is exact.
_PI_HEAD, _PI_TAIL = 3.1415926553308964, -1.7411031391008332e-09
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_ARTANH = [1 / (2 * k + 1) for k in range(10)]
# Each step of Horner's rule waits for the last, so a longer polynomial is split into even and odd parts, which overlap.
_LONGEST_CHAIN = 10

# Unoptimised code is not vectorised either, and a GPU has good routines of its own. So within `library_routines(True)`
# each of these functions is one library call, which then both compiles and runs faster.
library_routines = jax.make_user_context(False)  # type: ignore[attr-defined]


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    if len(coefficients) > _LONGEST_CHAIN:
        square = x * x
        return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


@jax.custom_jvp
def sincos(x: Array) -> tuple[Array, Array]:
    """Sine and cosine."""
    if library_routines.value:
        return lax.sin(x), lax.cos(x)
    turns = jnp.floor(x * (1 / math.pi) + 0.5)
    angle = jnp.clip((x - turns * _PI_HEAD) - turns * _PI_TAIL, -2.0, 2.0)
    sign = 1 - 2 * (turns - 2 * jnp.floor(0.5 * turns))
    square = angle * angle
    return sign * angle * horner(_SINE, square), sign * horner(_COSINE, square)


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


@jax.custom_jvp
def real_exp(re: Array, im: Array) -> Array:
    """The real part of exp(re + i im). Its derivatives of every order share one exponential, sine and cosine."""
    return jnp.exp(re) * sincos(im)[1]


@jax.custom_jvp
def _stored_exp(re: Array, im: Array) -> tuple[Array, Array]:
    sine, cosine = sincos(im)
    return stored((jnp.exp(re) * cosine, jnp.exp(re) * sine))


@_stored_exp.defjvp
def _stored_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (real, imaginary), (along, around) = _stored_exp(*primals), tangents
    return (real, imaginary), (real * along - imaginary * around, imaginary * along + real * around)


@real_exp.defjvp
def _real_exp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    real, imaginary = _stored_exp(*primals)
    return real, real * tangents[0] - imaginary * tangents[1]


def _log_of_sum(total: Array, excess: Array) -> Array:
    """log(total), given also `excess` = total - 1 free of rounding."""
    bits = lax.bitcast_convert_type(total * math.sqrt(2), jnp.int64)
    power = (bits >> 52) - 1023
    mantissa = total * lax.bitcast_convert_type((1023 - power) << 52, jnp.float64)
    ratio = jnp.where(power == 0, excess, mantissa - 1) / (mantissa + 1)
    whole = power.astype(jnp.int32).astype(jnp.float64) * math.log(2)
    return stored(whole + 2 * ratio * horner(_ARTANH, ratio * ratio))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Natural logarithm of a positive, finite number."""
    return lax.log(x) if library_routines.value else _log_of_sum(x, x - 1)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x) for finite x > -1."""
    return lax.log1p(x) if library_routines.value else _log_of_sum(1 + x, x)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def atan2(y: Array, x: Array) -> Array:
    """The angle of the point (x, y), which must not be the origin."""
    if library_routines.value:
        return jnp.arctan2(y, x)
    small, large = jnp.minimum(jnp.abs(x), jnp.abs(y)), jnp.maximum(jnp.abs(x), jnp.abs(y))
    # Turning by a multiple of pi/8 leaves a tangent below 0.2, where the series is short.
    slope, turn = jnp.zeros_like(small), jnp.zeros_like(small)
    for eighths in (1, 2):
        beyond = small > math.tan((eighths - 0.5) * math.pi / 8) * large
        slope = jnp.where(beyond, math.tan(eighths * math.pi / 8), slope)
        turn = jnp.where(beyond, eighths * math.pi / 8, turn)
    ratio = (small - slope * large) / (large + slope * small)
    angle = turn + ratio * horner([*_ARTANH, 1 / 21], -ratio * ratio)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return stored(jnp.where(y < 0, -angle, angle))


@atan2.defjvp
def _atan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return atan2(y, x), (x * dy - y * dx) / (x * x + y * y)


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function, with full relative accuracy in the lower tail."""
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def normal_pdf(x: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def _fit_mills_ratio(degree: int) -> list[float]:
    """(x + 4) times the Mills ratio, as a polynomial in (x - 4) / (x + 4)."""

    def exact(mapped: float) -> float:
        x = 4 * (1 + mapped) / (1 - mapped)
        if x < 4:
            return (x + 4) * math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2)
        fraction = x
        for k in range(80, 0, -1):
            fraction = x + k / fraction
        return (x + 4) / fraction

    coefficients = np.polynomial.chebyshev.chebinterpolate(np.vectorize(exact), degree)
    return np.polynomial.chebyshev.cheb2poly(coefficients).tolist()


_MILLS = _fit_mills_ratio(18)


@jax.custom_jvp
def mills_ratio(x: Array) -> Array:
    """The upper normal tail over the density, for x >= 0, to 1e-13. It lets tails share or absorb an exponential."""
    scale = 1 / (x + 4)
    return scale * horner(_MILLS, 1 - 8 * scale)


mills_ratio.defjvps(lambda tangent, ratio, x: tangent * (x * ratio - 1))


_SHORT_MILLS = _fit_mills_ratio(9)


@jax.custom_jvp
def _stored_normal_pdf(x: Array) -> Array:
    return stored(normal_pdf(x))


_stored_normal_pdf.defjvps(lambda tangent, density, x: tangent * (-x * density))


@jax.custom_jvp
def quick_normal_cdf(x: Array) -> Array:
    """The standard normal distribution function to 1e-7, in a fraction of the time. Its derivatives are exact."""
    scale = 1 / (abs(x) + 4)
    tail = _stored_normal_pdf(x) * scale * horner(_SHORT_MILLS, 1 - 8 * scale)
    return stored(jnp.where(x > 0, 1 - tail, tail))


quick_normal_cdf.defjvps(lambda tangent, _, x: tangent * _stored_normal_pdf(x))
