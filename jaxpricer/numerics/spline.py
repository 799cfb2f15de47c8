"""The natural cubic spline."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _second_derivatives(gaps: Array, slopes: Array) -> Array:
    """The second derivative at each knot, by Thomas's algorithm."""
    zero = jnp.zeros_like(slopes[0])

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        before, after, slope_change = row
        pivot = 2 * (before + after) - before * last[0]
        eliminated = after / pivot, (6 * slope_change - before * last[1]) / pivot
        return eliminated, eliminated

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        curvature = row[1] - row[0] * later
        return curvature, curvature

    rows = lax.scan(eliminate, (jnp.zeros(()), zero), (gaps[:-1], gaps[1:], jnp.diff(slopes, axis=0)))[1]
    return jnp.concatenate([zero[None], lax.scan(substitute, zero, rows, reverse=True)[1], zero[None]])


def spline(knots: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """The spline through each column of `values`, flat beyond the knots; and what linear extrapolation would add.

    Both results are (point, column), and linear in the values.
    """
    gaps = jnp.diff(knots)
    slopes = jnp.diff(values, axis=0) / gaps[:, None]
    curvatures = _second_derivatives(gaps, slopes)
    inside = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
    piece = jnp.searchsorted(knots[1:-1], inside, method="compare_all")
    offset, gap = (inside - knots[piece])[:, None], gaps[piece, None]
    left, right = curvatures[piece], curvatures[piece + 1]
    first, third = slopes[piece] - gap * (2 * left + right) / 6, (right - left) / gap
    level = values[piece] + offset * (first + offset * (left / 2 + offset * third / 6))
    return level, (first + offset * (left + offset * third / 2)) * (x - inside)[:, None]
