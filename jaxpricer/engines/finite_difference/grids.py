"""Three grids in x = ln(spot / strike), each with half the cells of the one before, held end to end in one array.

Each is uniform in u = asinh((x - centre) / width), and so is finest around today's spot. A continuous barrier is an end
of all three.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Case
from jaxpricer.engines.spectral.payoff import log_level
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.fusion import stored

# How many times wider than the finest grid's each grid's cells and time steps are.
STRIDES = np.array([1, 2, 4])
# The nodes cluster within this many standard deviations of the spot.
_CLUSTER_WIDTH = 0.25
# The grid reaches this many standard deviations, at the highest vol that is found at these distances on the way.
_REACH, _PROBES, _FURTHEST = 6.0, (0.0, 1.5, 3.0, 5.0), 12.0
# Cash dividends lower the grid's end, but to no less than this share.
_LEAST_LEFT = 0.05
_NEVER_REACHED = 1e3


class Layout(NamedTuple):
    """For each node: the count of cells in its grid, its number there, its grid's stride, and where that starts."""

    cells: np.ndarray
    number: np.ndarray
    stride: np.ndarray
    start: np.ndarray

    @property
    def is_end(self) -> np.ndarray:
        """As (lower or upper, node)."""
        return np.stack([self.number == 0, self.number == self.cells])


@cache
def layout(cells: int) -> Layout:
    counts = cells // STRIDES + 1
    by_grid = (np.repeat(one, counts) for one in (counts - 1, STRIDES, np.cumsum(counts) - counts))
    of_grid, stride, start = by_grid
    return Layout(of_grid, np.arange(counts.sum()) - start, stride, start)


class Axis(NamedTuple):
    """The map from x to u, and the range that the grids cover. Only `ends` has derivatives, those in the barriers."""

    centre: Array
    width: Array
    ends: Array  # in u
    absorbs: Array  # whether each end is a barrier
    std_dev: Array

    @classmethod
    def around(cls, case: Case, x: Array) -> "Axis":
        """For rows at these x. Each end is a barrier, or else a point that the spot is very unlikely to reach."""
        terms, barrier = case.terms, case.terms.barrier
        levels = jnp.array([-jnp.inf, jnp.inf])
        if barrier is not None and barrier.times is None:
            levels = finite_log(jnp.stack([barrier.lower, barrier.upper]))
        model, market, maturity, log_strike = lax.stop_gradient(
            (case.model, case.market, case.maturity, jnp.log(terms.strike))
        )
        assert isinstance(model, WithLeverage)
        spots = lax.stop_gradient(jnp.clip(jnp.stack([x.min(), x.max()]), *levels))
        centre, drift = spots.mean(), market.log_growth(maturity)
        std_dev = model.rough_leverage(maturity, (centre + log_strike)[None])[0] * jnp.sqrt(maturity)
        probes = spots[:, None] + log_strike + std_dev * np.outer([-1, 1], _PROBES)
        widest = model.rough_leverage(maturity, probes.ravel()).reshape(2, -1).max(axis=1) * jnp.sqrt(maturity)
        limits = spots + np.array([-1, 1]) * jnp.minimum(_REACH * widest + abs(drift), _FURTHEST)
        if (paid := market.dividends) is not None:
            cash = jnp.where(paid.times <= maturity, paid.amounts, 0.0).sum() * jnp.exp(-log_strike - limits[0])
            limits = limits.at[0].add(jnp.log(jnp.maximum(1 - cash, _LEAST_LEFT)))
        absorbs = np.array([1, -1]) * (levels - limits) > 0
        width = _CLUSTER_WIDTH * std_dev + (spots[1] - spots[0]) / 2
        return cls(centre, width, jnp.arcsinh((jnp.where(absorbs, levels, limits) - centre) / width), absorbs, std_dev)

    def share(self, x: Array) -> Array:
        """How far along the grid each point is, from 0 to 1."""
        return (jnp.arcsinh((x - self.centre) / self.width) - self.ends[0]) / (self.ends[1] - self.ends[0])

    def nodes(self, nodes: Layout) -> Array:
        """The x of each."""
        u = self.ends[0] + (self.ends[1] - self.ends[0]) * (nodes.number / nodes.cells)
        return stored(self.centre + self.width * jnp.sinh(u))


def finite_log(level: Array) -> Array:
    """The log of a level, with 0 and infinity far beyond any grid."""
    return jnp.clip(log_level(level), -_NEVER_REACHED, _NEVER_REACHED)


def interpolate(values: Array, position: Array, cells: np.ndarray, start: np.ndarray, points: int) -> Array:
    """By the polynomial through the nearest nodes. `position` counts cells, in grids of these sizes and starts."""
    first = jnp.clip(jnp.floor(lax.stop_gradient(position)).astype(int) - points // 2 + 1, 0, cells - points + 1)
    stencil = jnp.stack([values[start + first + at] for at in range(points)])
    offset, total = position - first, 0.0 * position
    # Newton's forward differences, by Horner's rule.
    for order in reversed(range(points)):
        weights = np.array([(-1) ** (order - at) * math.comb(order, at) for at in range(points)], float)
        total = jnp.tensordot(weights, stencil, 1) + total * (offset - order) / (order + 1)
    return total
