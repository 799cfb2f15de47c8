"""Chebyshev points on [-1, 1], with barycentric differentiation and interpolation.

The matrices depend on the degree alone, so they are built once in NumPy and enter kernels as constants.
Reference: Berrut and Trefethen, Barycentric Lagrange interpolation, SIAM Review 46 (2004).
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@cache
def points(degree: int) -> np.ndarray:
    """The degree + 1 extrema of the Chebyshev polynomial, ascending."""
    return np.sin(np.pi * (2 * np.arange(degree + 1) - degree) / (2 * degree))


@cache
def _weights(degree: int) -> np.ndarray:
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    return weights


@cache
def differentiation(degree: int) -> np.ndarray:
    """The matrix that takes values at the points to the derivative of their interpolant there."""
    weights = _weights(degree)
    gaps = points(degree)[:, None] - points(degree) + np.eye(degree + 1)
    matrix = weights / weights[:, None] / gaps
    return matrix - np.diag(matrix.sum(axis=1))


@cache
def to_coefficients(degree: int) -> np.ndarray:
    """The matrix that takes values at the points to Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(points(degree), degree))


def resampling(degree: int, targets: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from the points to fixed targets."""
    return np.polynomial.chebyshev.chebvander(targets, degree) @ to_coefficients(degree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cardinal(degree: int, x: Array) -> Array:
    """The Lagrange polynomials at `x`, on a new last axis. Every derivative is exact, even when `x` is a node."""
    gaps = x[..., None] - jnp.expand_dims(points(degree), range(x.ndim))
    terms = jnp.expand_dims(_weights(degree), range(x.ndim)) / jnp.where(gaps == 0, 1e-100, gaps)
    return terms / terms.sum(axis=-1, keepdims=True)


@cardinal.defjvp
def _cardinal_jvp(degree: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values = cardinal(degree, *primals)
    return values, (values @ differentiation(degree)) * tangents[0][..., None]


@cache
def from_inner(degree: int) -> np.ndarray:
    """The matrix from values at the inner points to those of their own interpolant at every point."""
    modes = np.polynomial.chebyshev.chebvander(points(degree), degree - 2)
    return modes @ np.linalg.inv(modes[1:-1])


def tail(values: Array, axis: int) -> Array:
    """The size of the last two Chebyshev coefficients along an axis, which estimates the truncation error."""
    last = to_coefficients(values.shape[axis] - 1)[-2:]
    return jnp.abs(jnp.tensordot(last, values, axes=(1, axis))).sum(axis=0)
