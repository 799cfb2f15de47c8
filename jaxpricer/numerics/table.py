"""A costly function of one variable as a Chebyshev interpolant on each side of zero, for reading at many points.

Each piece is a polynomial in |x| / (|x| + width), which suits a function that flattens far from zero. Two long pieces
are read twice as fast as many short ones, since choosing between two needs no gather.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics.fusion import stored

_DEGREE = 39
# The error is judged by this many of the highest coefficients.
_TAIL = 3
# Differentiating an interpolant costs three digits each time, so the first two derivatives have tables of their own.
_ORDERS = 3
# Chebyshev points of the first kind, so that none falls on zero, where the function may be discontinuous.
_POINTS = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, _DEGREE))


class _Axis(NamedTuple):
    width: Array
    ends: Array  # |x| / (|x| + width) at the end of the lower piece and of the upper

    def points(self) -> Array:
        share = self.ends[None] * (_POINTS[:, None] + 1) / 2
        return np.array([[-1.0, 1.0]]) * self.width * share / (1 - share)

    def local(self, x: Array) -> Array:
        distance = jnp.where(x > 0, x, -x)
        return 2 * distance / ((distance + self.width) * _of_piece(self.ends, x)) - 1


class Table(NamedTuple):
    axis: _Axis
    orders: tuple[Array, ...]  # the function, then its derivatives: (coefficient, piece)

    @classmethod
    def of(cls, function: Callable[[Array], Array], low: Array, high: Array, width: Array) -> "Table":
        """From `low` < 0 to `high` > 0, for a function that acts on each element of a vector."""
        reach = jnp.stack([-low, high])
        axis = stored(lax.stop_gradient(_Axis(width, reach / (reach + width))))
        points, orders = stored(axis.points()), []
        for _ in range(_ORDERS):
            orders.append(_TO_COEFFICIENTS @ function(points.ravel()).reshape(points.shape))
            function = partial(_slope, function)
        return cls(axis, tuple(orders))

    def at(self, x: Array) -> Array:
        return _read(self.axis, self.orders, x)

    def error(self, x: Array) -> Array:
        return _of_piece(jnp.abs(lax.stop_gradient(self.orders[0][-_TAIL:])).sum(axis=0), x)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _of_piece(both: Array, x: Array) -> Array:
    return jnp.where(x > 0, both[1], both[0])


def _clenshaw(axis: _Axis, coefficients: Array, x: Array) -> Array:
    local, latest, previous = axis.local(x), _of_piece(coefficients[-1], x), jnp.zeros(())
    for both in coefficients[-2:0:-1]:
        latest, previous = (_of_piece(both, x) - previous) + 2 * local * latest, latest
    return stored(_of_piece(coefficients[0], x) - previous + local * latest)


@jax.custom_jvp
def _read(axis: _Axis, orders: tuple[Array, ...], x: Array) -> Array:
    return _clenshaw(axis, orders[0], x)


@_read.defjvp
def _read_jvp(
    primals: tuple[_Axis, tuple[Array, ...], Array], tangents: tuple[_Axis, tuple[Array, ...], Array]
) -> tuple[Array, Array]:
    (axis, orders, x), (_, changes, shift) = primals, tangents
    slope = _read(axis, orders[1:], x) if len(orders) > 1 else _slope(partial(_clenshaw, axis, orders[0]), x)
    return _read(axis, orders, x), _read(axis, changes, x) + slope * shift
