"""Nodes that are evenly spaced in the log, and values between and beyond them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice.course import Course
from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored

# On a narrower lattice than this deviation's, rounding would show in gamma.
_LEAST_DEVIATION = 1e-4
# Dividends lower both ends, but leave at least this share of the forward, since the stock is then all but worthless.
_LEAST_LEFT = 0.02
# An early interval adds little to the error, so its nodes reach further than they need, by up to this factor. It then
# takes fewer steps, by the square of that.
_MOST_WIDENING = 3.0


class Shape(NamedTuple):
    """A lattice has `size` nodes, an odd number, which reach this many deviations to each side.

    Where dividends could take the whole stock, the bottom goes lower still, by `depth` in the log.
    """

    size: int
    reach: float
    depth: float

    def half_width(self, deviation: Array) -> Array:
        return deviation * (self.reach + deviation / 4)


class Nodes(NamedTuple):
    lowest: Array  # the log of the first
    spacing: Array

    @classmethod
    def covering(cls, shape: Shape, course: Course, start: Array, end: Array) -> "Nodes":
        """For where the stock can be in an interval. If no dividend came before it, the middle node is 1.

        The spacing moves with the deviation, so that a change of vol leaves the weights of each step as they were.
        """
        deviation = jnp.sqrt(jnp.maximum(course.variance(end), _LEAST_DEVIATION**2))
        fixed, total = lax.stop_gradient((deviation, course.variance(course.maturity)))
        needed = shape.half_width(fixed)
        half = needed * jnp.clip(jnp.sqrt(jnp.sqrt(total) / fixed), 1.0, _MOST_WIDENING)
        # What the dividends leave on the likeliest paths: to the bottom, through the middle, and to the top.
        lower, middle, upper = (1 - course.dropped_until(start, side * needed / fixed**2) for side in (-1, 0, 1))
        low = jnp.log(jnp.maximum(lower, jnp.maximum(middle, _LEAST_LEFT) * np.exp(-shape.depth))) - needed
        high = jnp.log(jnp.maximum(upper, _LEAST_LEFT)) + needed
        spacing = jnp.maximum(high - low, 2 * half) / (shape.size - 1) / fixed * deviation
        return stored(cls((low + high) / 2 - spacing * (shape.size // 2), spacing))

    def logs(self, places: np.ndarray) -> Array:
        return self.lowest[None] + places[:, None] * self.spacing[None]

    def levels(self, places: np.ndarray) -> Array:
        return stored(jnp.exp(self.logs(places)))

    def interpolate(self, values: Array, levels: Array, logs: Array) -> Array:
        """A cubic in the level, which is exact for stock and for cash; and a line in the end cells and beyond them."""
        last, spacing = len(values) - 2, self.spacing[None]
        cell = stored(lax.stop_gradient(jnp.clip(jnp.floor((logs - self.lowest[None]) / spacing), 0, last)))
        step = stored(jnp.expm1(spacing))
        # In these units the four nodes are at -1 / ratio, 0, 1 and 1 + ratio.
        place, ratio = (levels * jnp.exp(-self.lowest[None] - cell * spacing) - 1) / step, 1 + step
        width = values.shape[1]
        at = cell.astype(jnp.int32) * width + jnp.arange(width, dtype=jnp.int32)[None]
        before, low, high, after = (values.take(at + shift * width, mode="clip") for shift in range(-1, 3))
        slope = high - low
        bend = (slope - (low - before) * ratio) * (ratio / (1 + ratio))
        twist = (((after - high) * (1 / ratio) - slope) * (1 / (1 + ratio)) - bend) * (1 / (1 + ratio + 1 / ratio))
        curved = jnp.where((cell > 0) & (cell < last), (place - 1) * (bend + (place + 1 / ratio) * twist), 0.0)
        return low + place * (slope + curved)


def logs_of(levels: Array) -> Array:
    return stored(elementary.log(levels))
