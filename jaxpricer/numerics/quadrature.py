"""Gauss-Legendre rules, and the least-squares projection built on them."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from jaxpricer.numerics import chebyshev


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def highest_modes(count: int) -> np.ndarray:
    """The rows that take samples at the Gauss nodes to their last two Legendre coefficients."""
    nodes, weights = gauss(count)
    modes = legendre.legvander(2 * nodes - 1, count - 1) * (2 * np.arange(count) + 1)
    return (modes * weights[:, None]).T[-2:]


@cache
def projection_kernel(degree: int) -> np.ndarray:
    """The weight per unit length of a sample in `projection`, as a polynomial in its position: (inner point, point)."""
    modes = legendre.legvander(chebyshev.points(degree), degree - 2)
    return modes[1:-1] @ (modes * (np.arange(degree - 1) + 0.5)).T


@cache
def projection(degree: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples on [-1, 1], and the matrix from them to the inner Chebyshev points of their best polynomial fit.

    The fit keeps the low moments of a function with a kink, which are all that survives diffusion.
    """
    nodes, weights = gauss(count)
    samples, orders = 2 * nodes - 1, np.arange(degree - 1)
    analysis = (legendre.legvander(samples, degree - 2) * (2 * orders + 1) * weights[:, None]).T
    return samples, legendre.legvander(chebyshev.points(degree)[1:-1], degree - 2) @ analysis
