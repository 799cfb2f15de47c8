"""Scrambled Sobol points and pseudo-random numbers, each a pure function of its coordinates.

No generator has a state, so a path's draws do not depend on the batch, the device or the other rows.
"""

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpricer.arrays import Numeric
from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored

# A scrambling has up to two to this power of points.
INDEX_BITS = 20
# SplitMix64 (Steele, Lea and Flood, 2014): its increment, and the shifts and multipliers of its output function.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# Vegdahl's multipliers for a Laine-Karras hash, in which each bit depends only on the lower ones.
_LAINE_KARRAS = (np.uint32(0x3D20ADEA), np.uint32(0x05526C56), np.uint32(0x53A22864))
# The seeds of the assets come after those of any stream.
_ASSET_STREAMS = 1000
# These give a normal quantile to within 1e-9.
_QUANTILE_DEGREE, _MIDDLE_ROOT = 15, 2.8
_BIT_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def _split_mix(seed: Array, count: ArrayLike) -> Array:
    """The output of SplitMix64 after this many steps from a seed."""
    bits = seed + (jnp.asarray(count).astype(jnp.uint64) + np.uint64(1)) * _INCREMENT
    for shift, multiplier in _MIXING:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits


def _reversed_bits(bits: Numeric) -> Numeric:
    for shift, mask in _BIT_SWAPS:
        bits = ((bits >> np.uint32(shift)) & np.uint32(mask)) | ((bits & np.uint32(mask)) << np.uint32(shift))
    return bits


def _as_uniform(bits: Array) -> Array:
    """The middle of one of 2^32 cells. It goes through a signed integer, whose conversion vectorises."""
    return (lax.bitcast_convert_type(bits ^ np.uint32(2**31), jnp.int32).astype(float) + (2**31 + 0.5)) / 2**32


@cache
def _direction_numbers(dimensions: int) -> np.ndarray:
    """SciPy's, as (bit of the index, dimension). In its Gray code order they are the points 1, 3, 7 and so on."""
    from scipy.stats import qmc

    sequence, numbers = qmc.Sobol(dimensions, scramble=False), []
    for bit in range(INDEX_BITS):
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        numbers.append(sequence.random(1)[0])
    return (np.array(numbers) * 2**32).astype(np.uint32)


def _combined(direction_numbers: np.ndarray, indices: Numeric) -> Numeric:
    """As (dimension, index)."""
    bits = np.arange(INDEX_BITS, dtype=np.uint32)[:, None, None]
    terms = direction_numbers[..., None] * ((indices[None, None] >> bits) & np.uint32(1))
    return np.bitwise_xor.reduce(terms) if isinstance(terms, np.ndarray) else lax.reduce_xor(terms, (0,))


def _mapped(root: Numeric) -> Numeric:
    return (root - _MIDDLE_ROOT) / (root + _MIDDLE_ROOT)


@cache
def _quantile_polynomial() -> list[float]:
    """The size of the normal quantile of a tail p, as a polynomial in the mapped root of -2 ln p."""
    ends = np.sqrt(-2 * np.log([0.5, 2.0**-33]))
    roots = ends.mean() + np.diff(ends) / 2 * np.polynomial.chebyshev.chebpts2(4 * _QUANTILE_DEGREE)
    sizes = [-NormalDist().inv_cdf(tail) for tail in np.exp(-(roots**2) / 2)]
    return np.polynomial.polynomial.polyfit(_mapped(roots), sizes, _QUANTILE_DEGREE).tolist()


def as_normal(uniforms: Array) -> Array:
    """Of the uniforms that `Draws` gives. It is several times as fast as XLA's inverse error function."""
    root = jnp.sqrt(-2 * elementary.log(jnp.minimum(uniforms, 1 - uniforms)))
    return stored(jnp.where(uniforms > 0.5, 1.0, -1.0) * elementary.horner(_quantile_polynomial(), _mapped(root)))


class Draws(NamedTuple):
    """The random numbers of some paths in one scrambling."""

    seed: Array
    paths: Array  # the index of each

    @classmethod
    def of(cls, scrambling: Array, first_path: Array, count: int) -> "Draws":
        """`count` must be a power of two, and `first_path` a multiple of it."""
        paths = (first_path + np.arange(count)).astype(jnp.uint32)
        return cls(_split_mix(jnp.zeros((), jnp.uint64), scrambling), paths)

    def of_asset(self, asset: int) -> "Draws":
        """Pseudo-random numbers that are independent of those of the other assets."""
        return self._replace(seed=_split_mix(self.seed, _ASSET_STREAMS + asset)) if asset else self

    def sobol(self, dimensions: np.ndarray) -> Array:
        """Uniforms as (dimension, path), with Owen's nested scrambling by a hash (Burley, 2020)."""
        numbers = _reversed_bits(_direction_numbers(int(dimensions.max()) + 1)[:, dimensions])
        # The low bits of the indices are the same in every batch, and the high ones are the same within it.
        bits = _combined(numbers, np.arange(len(self.paths), dtype=np.uint32)) ^ _combined(numbers, self.paths[:1])
        keys = _split_mix(_split_mix(self.seed, 0), dimensions)[:, None]
        shift, factor = keys.astype(jnp.uint32), (keys >> np.uint64(32)).astype(jnp.uint32) | np.uint32(1)
        bits = ((bits ^ (bits * _LAINE_KARRAS[0])) + shift) * factor
        for multiplier in _LAINE_KARRAS[1:]:
            bits ^= bits * multiplier
        return _as_uniform(_reversed_bits(bits))

    def pseudo_random(self, stream: ArrayLike, step: Array, count: int) -> Array:
        """Uniforms as (count, path), independent of those of any other stream or step. Streams count from 1."""
        seeds = _split_mix(_split_mix(self.seed, stream), step * count + np.arange(count))
        return _as_uniform((_split_mix(seeds[:, None], self.paths[None]) >> np.uint64(32)).astype(jnp.uint32))
