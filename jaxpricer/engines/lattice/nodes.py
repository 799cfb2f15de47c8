"""Lattice nodes, evenly spaced in the log of their level: the spot as a multiple of its forward without dividends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.lattice.schedule import Schedule
from jaxpricer.numerics.fusion import stored

# The lattice spans at least this standard deviation. On a narrower one, rounding errors would show in gamma.
_LEAST_STD_DEV = 1e-4
# Dividends lower both ends of the lattice, but to no less than this fraction, where the stock is nearly worthless.
_LEAST_LEFT = 0.02
# An early interval adds little to the error, so its lattice is made wider than necessary by up to this factor. The
# number of time steps falls by the square of the factor.
_MOST_WIDENING = 3.0


class Shape(NamedTuple):
    """A lattice has an odd number `size` of nodes, which span `reach` standard deviations on each side.

    Where dividends could exhaust the stock, the lowest node moves further down, by up to `depth` in the log.
    """

    size: int
    reach: float
    depth: float

    def half_width(self, std_dev: Array) -> Array:
        """In the log of the level. The second term allows for the drift of the log."""
        return std_dev * (self.reach + std_dev / 4)


class Nodes(NamedTuple):
    lowest: Array  # the log of the lowest level
    spacing: Array

    @classmethod
    def covering(cls, shape: Shape, schedule: Schedule, start: Array, end: Array) -> "Nodes":
        """Nodes that cover the stock's range in an interval. With no earlier dividend the middle level is 1.

        The spacing is proportional to the standard deviation, so that a bump in the vol changes no step's weights.
        """
        std_dev = jnp.sqrt(jnp.maximum(schedule.variance(end), _LEAST_STD_DEV**2))
        fixed, total = lax.stop_gradient((std_dev, schedule.variance(schedule.maturity)))
        # `needed` is the half-width that covers the stock at `end`, and `half` is that widened. Both use `fixed`, the
        # standard deviation with no derivative, so only the last factor in `spacing` moves with the vol.
        needed = shape.half_width(fixed)
        half = needed * jnp.clip(jnp.sqrt(jnp.sqrt(total) / fixed), 1.0, _MOST_WIDENING)
        # The fraction of the stock that dividends up to `start` leave, on three paths. On these the log of the level
        # is linear in total variance, and would reach -needed, 0 and needed at `end`.
        lower, middle, upper = (1 - schedule.paid_out_by(start, side * needed / fixed**2) for side in (-1, 0, 1))
        low = jnp.log(jnp.maximum(lower, jnp.maximum(middle, _LEAST_LEFT) * np.exp(-shape.depth))) - needed
        high = jnp.log(jnp.maximum(upper, _LEAST_LEFT)) + needed
        spacing = jnp.maximum(high - low, 2 * half) / (shape.size - 1) / fixed * std_dev
        return stored(cls((low + high) / 2 - spacing * (shape.size // 2), spacing))

    def logs(self, indices: np.ndarray) -> Array:
        return self.lowest[None] + indices[:, None] * self.spacing[None]

    def levels(self, indices: np.ndarray) -> Array:
        return stored(jnp.exp(self.logs(indices)))

    def interpolate(self, values: Array, levels: Array, logs: Array) -> Array:
        """The `values` at other levels, whose logs are given too.

        It is cubic in the level, and so exact for stock and cash. In the end cells and beyond them it is linear.
        `values` is (node, option), and `levels`, `logs` and the result are (point, option).
        """
        last, spacing = len(values) - 2, self.spacing[None]
        cell = stored(lax.stop_gradient(jnp.clip(jnp.floor((logs - self.lowest[None]) / spacing), 0, last)))
        step = stored(jnp.expm1(spacing))
        # Newton's divided differences, in units that put the four nodes at -1 / ratio, 0, 1 and 1 + ratio.
        x, ratio = (levels * jnp.exp(-self.lowest[None] - cell * spacing) - 1) / step, 1 + step
        width = values.shape[1]
        at = cell.astype(jnp.int32) * width + jnp.arange(width, dtype=jnp.int32)[None]
        before, low, high, after = (values.take(at + shift * width, mode="clip") for shift in range(-1, 3))
        slope = high - low
        quadratic = (slope - (low - before) * ratio) * (ratio / (1 + ratio))
        cubic = (((after - high) * (1 / ratio) - slope) * (1 / (1 + ratio)) - quadratic) * (1 / (1 + ratio + 1 / ratio))
        curved = jnp.where((cell > 0) & (cell < last), (x - 1) * (quadratic + (x + 1 / ratio) * cubic), 0.0)
        return low + x * (slope + curved)
