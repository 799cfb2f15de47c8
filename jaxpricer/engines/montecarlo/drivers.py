"""What drives a batch of paths: Brownian motions and jumps. Sobol points go to the features that matter most."""

import math
from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.models.base import Jumps
from jaxpricer.numerics import elementary
from jaxpricer.numerics.draws import Draws, as_normal
from jaxpricer.numerics.loops import cheap_if, only_if

# Sobol points give each Brownian motion at this many times. More gain little, and cost as much as a step each. A model
# whose steps are exact goes straight from date to date, so it takes fewer steps and needs fewer times.
_BLOCKS, _BLOCKS_OF_EXACT_STEPS = 32, 16
# In a basket, a variance's Brownian motion matters this much less than the gaps between the spots do.
_OF_A_VARIANCE = 0.5
# The times and sizes of this many jumps come from Sobol points.
SOBOL_JUMPS = 6
# To price, at least this many jumps are drawn on average, and the paths are weighted. Rare jumps are then not missed.
LEAST_JUMPS = 0.1
# The Poisson distribution function is not summed beyond this share, where it would stall in rounding.
_LAST_SHARE = 1 - 1e-12
_ROUNDING = 1e-12  # years


class Stream(IntEnum):
    """Each use of pseudo-random numbers has its own."""

    BRIDGE = auto()
    HALVES = auto()
    JUMPS = auto()
    EXTREMES = auto()


def sobol_dimensions(
    assets: int, variances: int, jumping: int, are_exact: bool, in_components: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the Sobol dimensions for the Brownian motions, as (block, factor), and for the jumps.

    A factor is one Brownian motion, and those of the assets come before those of the variances. Row k drives the k-th
    block of time or, if `in_components`, the k-th principal component, whose variance is about 1 / (2k + 1)^2 of the
    first's. Low dimensions are the most evenly spread, so they go to the entries that explain the most variance. The
    jumps come after the best `factors` of those, with a time and a size in turn for each of the `jumping` assets.
    """
    blocks = np.arange(_BLOCKS_OF_EXACT_STEPS if are_exact else _BLOCKS)
    factors, for_jumps = assets + variances, 2 * SOBOL_JUMPS * jumping
    order = np.arange(len(blocks) * factors)
    if assets > 1:  # by the variance that each explains, roughly
        # The assets' factors are rotated so that the first moves them all together, and the rest open gaps between
        # them. At a correlation of a half, the first has assets + 1 times the variance of each of those.
        of_factors = [assets + 1.0] + [1.0] * (assets - 1) + [_OF_A_VARIANCE] * variances
        # Sorting twice gives each (block, factor) its rank by that variance.
        order = np.argsort(
            np.argsort(-np.outer(1 / (2 * blocks * in_components + 1) ** 2, of_factors).ravel(), kind="stable")
        )
    # All but the best ranks move up, to leave room for the jumps.
    return (order + for_jumps * (order >= factors)).reshape(-1, factors), factors + np.arange(for_jumps)


class Brownian(NamedTuple):
    """Independent Brownian motions. Sobol points give their values at a few times, and bridges fill in the rest."""

    draws: Draws
    times: Array  # today, and the end of each block of time
    values: Array  # (time, factor, path)

    @classmethod
    def of(cls, draws: Draws, dimensions: np.ndarray, timeline: Timeline, in_components: bool) -> "Brownian":
        """Each row of Sobol dimensions drives a principal component, or else the move over one block of time."""
        normals = as_normal(draws.sobol(dimensions.ravel())).reshape(*dimensions.shape, -1)
        # A timeline with few steps uses only the first `blocks` of the rows.
        (times, blocks), index = timeline.blocks(len(dimensions)), np.arange(len(dimensions))
        loadings = np.tri(len(times), len(index), -1) * jnp.sqrt(jnp.diff(times))[None]
        if in_components:
            # The increments of the eigenvectors of min(i, j), which is the covariance of a random walk.
            # They form an orthogonal matrix, so the motion is still Brownian when the blocks differ in length.
            angles = math.pi * np.outer(index + 0.5, 2 * index + 1) / (2 * blocks + 1)
            loadings = loadings @ jnp.where(index[None] < blocks, 2 * jnp.cos(angles) / jnp.sqrt(2 * blocks + 1), 0.0)
        return cls(draws, times, jnp.tensordot(loadings, normals, 1))

    def fresh(self, stream: Array | Stream, step: Array) -> Array:
        """Pseudo-random normals, as (factor, path)."""
        return as_normal(self.draws.pseudo_random(stream, step, self.values.shape[1]))

    def _block(self, time: Array) -> Array:
        """The index of the first of `times` that is not before this one."""
        return jnp.clip((self.times < time - _ROUNDING).sum(), 1, len(self.times) - 1)

    def is_bridged(self, time: Array) -> Array:
        return self.times[self._block(time)] > time + _ROUNDING

    def normals(self, times: Array, before: Array, of_bridge: Callable[[], Array]) -> tuple[Array, Array]:
        """The unit normals of the step between two times, and the motions at its end, given those at its start.

        `of_bridge` gives the pseudo-random normals, which are needed only if the step ends within a block.
        """
        start, end = lax.stop_gradient(times)
        block = self._block(end)
        first, last = self.times[block - 1], self.times[block]

        def bridged() -> Array:
            # Steps and blocks need not line up. The bridge runs from the later of their starts to the block's end.
            since, anchor = jnp.maximum(start, first), jnp.where(first > start, self.values[block - 1], before)
            share = (end - since) / (last - since)
            return anchor + share * (self.values[block] - anchor) + jnp.sqrt(share * (last - end)) * of_bridge()

        after = cheap_if(self.is_bridged(end), bridged, self.values[block])
        return (after - before) * lax.rsqrt(end - start + 1e-300), after


class Jumped(NamedTuple):
    log_size: Array  # of all of them together
    log_weight: Array


class JumpDraws(NamedTuple):
    """A count has no derivative, so jumps are drawn at a fixed intensity and paths carry a likelihood ratio.

    For n jumps in a step it is (m / d)^n exp(d - m), where m is the model's mean count and d that of the draws.
    """

    draws: Draws
    jumps: Jumps
    intensity: Array  # at which they are drawn
    times: Array  # (jump, path): of the first few
    normals: Array  # (jump, path): for the logs of their sizes

    @classmethod
    def of(cls, draws: Draws, uniforms: Array, jumps: Jumps, least_intensity: Array) -> "JumpDraws":
        intensity = lax.stop_gradient(jnp.maximum(jumps.intensity, least_intensity)) + 1e-12
        return cls(
            draws,
            jumps,
            intensity,
            -elementary.log(uniforms[::2]).cumsum(axis=0) / intensity,
            as_normal(uniforms[1::2]),
        )

    def between(self, start: Array, end: Array, step: Array) -> Jumped:
        """The jumps in one step. The first few were drawn in advance, and any later ones are Poisson in each step."""
        fixed_start, fixed_end = lax.stop_gradient((start, end))
        is_due = (self.times > fixed_start) & (self.times <= fixed_end)
        count, normal = is_due.sum(axis=0, dtype=float), jnp.where(is_due, self.normals, 0.0).sum(axis=0)
        later_mean = self.intensity * jnp.maximum(fixed_end - jnp.maximum(fixed_start, self.times[-1]), 0.0)

        def with_later_jumps() -> tuple[Array, Array]:
            for_count, for_size = self.draws.pseudo_random(Stream.JUMPS, step, 2)
            later = _poisson(later_mean, for_count)
            return count + later, normal + jnp.sqrt(later) * as_normal(for_size)

        count, normal = only_if(later_mean.max() > 0, with_later_jumps, (count, normal))
        mean = (self.jumps.intensity + 1e-12) * (end - start + 1e-30)
        drawn_mean = self.intensity * (fixed_end - fixed_start + 1e-30)
        log_weight = count * jnp.log(mean / drawn_mean) - (mean - drawn_mean)
        return Jumped(count * self.jumps.mean + normal * self.jumps.std, log_weight)


_Inversion = tuple[Array, Array, Array, Array]


def _poisson(mean: Array, uniforms: Array) -> Array:
    """By inversion. The probabilities are kept as logs, since that of no jump underflows for a large mean."""
    uniforms, log_mean = jnp.minimum(uniforms, _LAST_SHARE), jnp.log(mean + 1e-300)

    def one_more(state: _Inversion) -> _Inversion:
        number, counts, log_probability, below = state
        log_probability += log_mean - jnp.log(number + 1)
        return number + 1, counts + (uniforms > below), log_probability, below + jnp.exp(log_probability)

    start = (jnp.zeros(()), jnp.zeros_like(mean), -mean, jnp.exp(-mean))
    return lax.while_loop(lambda state: (uniforms > state[3]).any(), one_more, start)[1]
