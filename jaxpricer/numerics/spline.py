"""The natural cubic spline."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _bends(gaps: Array, slopes: Array) -> Array:
    """The second derivative at each knot, by Thomas's algorithm."""
    zero = jnp.zeros_like(slopes[0])

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        before, after, turn = row
        pivot = 2 * (before + after) - before * last[0]
        found = after / pivot, (6 * turn - before * last[1]) / pivot
        return found, found

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        bend = row[1] - row[0] * later
        return bend, bend

    rows = lax.scan(eliminate, (jnp.zeros(()), zero), (gaps[:-1], gaps[1:], jnp.diff(slopes, axis=0)))[1]
    return jnp.concatenate([zero[None], lax.scan(substitute, zero, rows, reverse=True)[1], zero[None]])


def spline(knots: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """The spline through each column of `values`, held level beyond the knots; and what its end slopes add there.

    Both are (point, column), and linear in the values.
    """
    gaps = jnp.diff(knots)
    slopes = jnp.diff(values, axis=0) / gaps[:, None]
    bends = _bends(gaps, slopes)
    inside = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
    piece = jnp.searchsorted(knots[1:-1], inside, method="compare_all")
    run, gap, left, right = (inside - knots[piece])[:, None], gaps[piece, None], bends[piece], bends[piece + 1]
    first, third = slopes[piece] - gap * (2 * left + right) / 6, (right - left) / gap
    level = values[piece] + run * (first + run * (left / 2 + run * third / 6))
    return level, (first + run * (left + run * third / 2)) * (x - inside)[:, None]
