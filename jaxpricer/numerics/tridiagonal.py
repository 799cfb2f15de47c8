"""Tridiagonal solves; and the inverse of a block tridiagonal matrix, in a form that a few matrix products apply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxpricer.numerics import dense
from jaxpricer.numerics.platforms import by_platform

# Up to this many unknowns, a dense inverse is as quick to apply as `Dissected`, and quicker to compile.
_MOST_DENSE = 320
# Products with up to this many columns are quicker as sums, which XLA fuses with their neighbours.
_MOST_FUSED = 16


def solve_tridiagonal(bands: Array, right: Array) -> Array:
    """`bands` holds the diagonals below, on and above the main one, each aligned with its rows."""

    def product(vector: Array) -> Array:
        return bands[0] * jnp.roll(vector, 1) + bands[1] * vector + bands[2] * jnp.roll(vector, -1)

    def together(bands: Array, vector: Array) -> Array:
        return lax.linalg.tridiagonal_solve(bands[0], bands[1], bands[2], vector[:, None])[:, 0]

    def solve(_: Callable[[Array], Array], vector: Array) -> Array:
        # A CPU takes one system at a time, for the reason that `dense` gives.
        return by_platform(lax.stop_gradient(bands), vector, cpu=sequential_vmap(together), accelerator=together)

    return lax.custom_linear_solve(product, right, solve)


class Bands(NamedTuple):
    """Each is (block row, row, column). The first of `lower` and the last of `upper` are not used."""

    lower: Array
    diagonal: Array
    upper: Array

    def inverse(self) -> Array:
        count, size, _ = self.diagonal.shape
        placed = (jnp.eye(count, k=k)[:, None, :, None] * band[:, :, None] for k, band in enumerate(self, -1))
        return dense.inverse(jnp.reshape(sum(placed), (count * size, -1)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseInverse:
    inverse: Array

    def __call__(self, right: Array) -> Array:
        return (self.inverse @ right.ravel()).reshape(right.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dissected:
    """One-level nested dissection: separator block rows split the matrix into runs, each eliminated on its own."""

    inverse: Array  # the inverse of each run, with its separators held at zero
    response: Array  # each run's response to unit values on the separators before and after it
    coupling: Array  # each separator's off-diagonal blocks, for the block rows before and after it
    separators: DenseInverse

    @classmethod
    def of(cls, bands: Bands) -> "Dissected":
        count, size, _ = bands.diagonal.shape
        period = min(range(2, count), key=lambda period: _blocks_kept(count, period))
        spare = -(count + 1) % period + 1

        def folded(band: Array, filler: float) -> Array:
            """The band as (run, block row, row, column). Decoupled rows pad the last run."""
            rows = jnp.broadcast_to(filler * jnp.eye(size), (spare, size, size))
            return jnp.concatenate([band, rows]).reshape(-1, period, size, size)

        lower, upper = folded(bands.lower.at[0].set(0.0), 0.0), folded(bands.upper.at[-1].set(0.0), 0.0)
        diagonal = folded(bands.diagonal, 1.0)
        inverse = jax.vmap(Bands.inverse)(Bands(lower[:, :-1], diagonal[:, :-1], upper[:, :-1]))
        response = -jnp.concatenate([inverse[..., :size] @ lower[:, 0], inverse[..., -size:] @ upper[:, -2]], axis=2)
        before, after = lower[:-1, -1] @ response[:-1, -size:], upper[:-1, -1] @ response[1:, :size]
        schur = Bands(before[..., :size], diagonal[:-1, -1] + before[..., size:] + after[..., :size], after[..., size:])
        coupling = jnp.concatenate([lower[:-1, -1], upper[:-1, -1]], axis=2)
        return cls(inverse, response, coupling, DenseInverse(schur.inverse()))

    def __call__(self, right: Array) -> Array:
        (count, size), (runs, length, _) = right.shape, self.inverse.shape
        folded = jnp.pad(right.ravel(), (0, runs * (length + size) - right.size)).reshape(runs, -1)
        interior = each_times(self.inverse, folded[:, :length])
        neighbours = jnp.concatenate([interior[:-1, -size:], interior[1:, :size]], axis=1)
        separators = self.separators(folded[:-1, length:] - each_times(self.coupling, neighbours))
        pairs = on_both_sides(separators)
        solution = jnp.concatenate([interior + each_times(self.response, pairs), pairs[:, size:]], axis=1)
        return solution.reshape(-1, size)[:count]


def _blocks_kept(count: int, period: int) -> int:
    runs = -(-(count + 1) // period)
    return runs * (period**2 + 1) + (runs - 1) ** 2


def each_times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[-1] <= _MOST_FUSED:
        return (matrices * vectors[:, None]).sum(axis=-1)
    return jnp.einsum("eij,ej->ei", matrices, vectors)


def on_both_sides(between: Array) -> Array:
    """For each part, the interface values before it and then those after it. They are zero at the two outer ends."""
    return jnp.concatenate([jnp.pad(between, ((1, 0), (0, 0))), jnp.pad(between, ((0, 1), (0, 0)))], axis=1)


def inverted(bands: Bands) -> Callable[[Array], Array]:
    """A pytree that takes a right-hand side, as (block row, row), to the solution."""
    count, size, _ = bands.diagonal.shape
    return DenseInverse(bands.inverse()) if count * size <= _MOST_DENSE or count < 5 else Dissected.of(bands)
