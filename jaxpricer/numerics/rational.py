"""exp(hA) u by a rational function with one repeated real pole, so that every step solves with the same matrix.

With W = (I - shift * A)^-1, the step is W (c0 + c1 (I - W) + c2 (I - W)^2 + ...) u. Its first coefficients are values
of Laguerre polynomials, which gives the order of accuracy for smooth u (Norsett, 1978). The rest are fitted to the
exponential over all frequencies, because u may have been made discontinuous on a date just before the step.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Vector = TypeVar("Vector")

# By the number of solves in a step: the order, and the step over the shift. Each ratio was found by a search for the
# least error on the negative real axis, which is 1e-2 for four solves, 1e-3 for six and 6e-6 for twelve.
_SCHEMES = {4: (2, 3.0), 5: (2, 4.5), 6: (2, 6.0), 7: (3, 4.75), 8: (3, 6.25), 10: (3, 9.5), 12: (3, 12.75)}
# A factorisation also serves steps down to this share of the one that it was made for.
_SHORTEST_SHARE = 0.55
_SAMPLES = 40


@cache
def _least_squares(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sampled values of -shift * A; each term's values there; and the matrix that fits the later terms."""
    order, ratio = _SCHEMES[stages]
    rest = (1 - np.cos(np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)) / 2
    frequencies, terms = rest / (1 - rest), (1 - rest)[:, None] * np.vander(rest, stages, increasing=True)
    # Low frequencies last for many steps, so their errors count for more.
    weights = 1 + 0.5 / (ratio * frequencies)
    return frequencies, terms[:, : order + 1], np.linalg.pinv(weights[:, None] * terms[:, order + 1 :]) * weights


class Scheme(NamedTuple):
    stages: int

    @classmethod
    def of_at_most(cls, solves: int) -> "Scheme":
        return cls(max(stages for stages in _SCHEMES if stages <= solves))

    def shift_for(self, step: Array) -> Array:
        return lax.stop_gradient(step) / _SCHEMES[self.stages][1]

    def suits(self, shift: Array, step: Array) -> Array:
        share = self.shift_for(step) / shift
        return (share > _SHORTEST_SHARE) & (share < 1.01)

    def coefficients(self, shift: Array, step: Array) -> Array:
        frequencies, first_terms, fit = _least_squares(self.stages)
        ratio = step / shift
        laguerre = [jnp.ones_like(ratio), 1 - ratio]
        for degree in range(1, first_terms.shape[1] - 1):
            laguerre.append(((2 * degree + 1 - ratio) * laguerre[-1] - degree * laguerre[-2]) / (degree + 1))
        first = jnp.stack(laguerre)
        return jnp.concatenate([first, fit @ (jnp.exp(-ratio * frequencies) - first_terms @ first)])


def step(solve: Callable[[Vector], Vector], coefficients: Array, start: Vector, unroll: bool = False) -> Vector:
    """By Horner's rule. `solve` applies W to a pytree, and each round of the loop calls it once."""

    def stage(solved_and_sum: tuple[Vector, Vector], coefficient: Array) -> tuple[tuple[Vector, Vector], None]:
        total = jax.tree.map(lambda u, solved, total: coefficient * u + (total - solved), start, *solved_and_sum)
        return (solve(total), total), None

    zero = jax.tree.map(jnp.zeros_like, start)
    return lax.scan(stage, (zero, zero), coefficients[::-1], unroll=unroll)[0][0]
