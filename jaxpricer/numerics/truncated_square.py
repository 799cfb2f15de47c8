"""A smooth way to draw a variable that is never negative, with a given mean and variance.

It is a multiple of max(b + z, 0)^2 for a normal z. Like Andersen's quadratic-exponential scheme it is nearly a squared
normal for a small variance, and has an atom at zero and an exponential tail for a large one. But it has no switch
between the two, across which a path would jump and autodiff would miss the jump.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.numerics import elementary

# The offset b is fitted over this range, which covers variances from 0 to 1e15 times the squared mean.
_OFFSETS = np.append(np.linspace(-8.0, 6.0, 200), np.geomspace(6.1, 1e3, 100))
# These match the variance to within 1e-4 of itself.
_DEGREE, _SCALE = 18, 2.0


def _mapped(t: Numeric) -> Numeric:
    return (t - _SCALE) / (t + _SCALE)


@cache
def _offset_polynomial() -> list[float]:
    """b t as a polynomial in the mapped t, where t^2 = ln(1 + variance / mean^2). As t falls to 0, b t tends to 2."""
    b = _OFFSETS
    below, density = np.array([math.erfc(-one / math.sqrt(2)) / 2 for one in b]), np.exp(-b * b / 2)
    density /= math.sqrt(2 * math.pi)
    second, fourth = (1 + b**2) * below + b * density, (3 + 6 * b**2 + b**4) * below + (5 * b + b**3) * density
    t = np.sqrt(np.log(fourth / second**2))
    return np.polynomial.polynomial.polyfit(_mapped(t), b * t, _DEGREE).tolist()


def with_unit_mean(relative_variance: Array, normals: Array) -> Array:
    """Draws whose mean is exactly 1, for a positive variance."""
    t = jnp.sqrt(elementary.log1p(relative_variance))
    offset = elementary.horner(_offset_polynomial(), _mapped(t)) / t
    size = jnp.where(offset > 0, offset, -offset)
    of_tail = elementary.normal_pdf(size) * ((1 + size**2) * elementary.mills_ratio(size) - size)
    mean = jnp.where(offset > 0, 1 + size**2 - of_tail, of_tail)
    return jnp.where(offset + normals > 0, (offset + normals) ** 2, 0.0) / mean
