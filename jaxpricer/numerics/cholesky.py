"""Small correlation matrices, on their two last axes. These work on NumPy arrays and on tracers, and load no LAPACK."""

import numpy as np

from jaxpricer.arrays import Numeric, namespace

# A matrix is moved this far towards the identity, so that a singular one has a factor too.
_SHRINKAGE = 1e-10


def _like(constant: np.ndarray, other: Numeric) -> np.ndarray:
    return constant[(None,) * (other.ndim - constant.ndim)]


def cholesky(correlation: Numeric) -> tuple[Numeric, Numeric]:
    """The lower triangular factor, and whether the matrix is positive semidefinite. The diagonal is taken to be one."""
    xp, size = namespace(correlation), correlation.shape[-1]
    left = xp.where(_like(np.eye(size, dtype=bool), correlation), 1.0, correlation * (1 - _SHRINKAGE))
    columns, is_valid = [], np.True_
    for at in range(size):
        pivot = left[..., at, at, None]
        is_valid = is_valid & (pivot[..., 0] > 0)
        is_below = _like(np.arange(size) >= at, pivot) & (pivot > 0)
        columns.append(xp.where(is_below, left[..., at], 0.0) / xp.sqrt(xp.where(pivot > 0, pivot, 1.0)))
        left = left - columns[-1][..., :, None] * columns[-1][..., None, :]
    return xp.stack(columns, axis=-1), is_valid


def solve_lower(factor: Numeric, right: Numeric) -> Numeric:
    """By forward substitution, for vectors on the last axis of `right`, which has one axis fewer than `factor`."""
    solution = []
    for at in range(right.shape[-1]):
        solution.append(right[..., at] / factor[..., at, at])
        right = right - factor[..., at] * solution[-1][..., None]
    return namespace((factor, right)).stack(solution, axis=-1)


def with_first_column(direction: Numeric) -> Numeric:
    """An orthogonal matrix whose first column is along one vector: Householder's reflection, up to its sign."""
    xp, identity = namespace(direction), np.eye(len(direction))
    unit = direction / xp.sqrt((direction**2).sum() + 1e-300)
    sign = xp.where(unit[0] < 0, -1.0, 1.0)
    normal = unit + sign * identity[0]
    return sign * (2 * xp.outer(normal, normal) / (normal**2).sum() - identity)
