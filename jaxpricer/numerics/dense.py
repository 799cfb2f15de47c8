"""Dense solves and inverses that are safe to `vmap` on a CPU.

jaxlib splits a batched LAPACK call over XLA's own thread pool and then blocks one of those threads to wait for it.
When as many such calls are in flight as there are threads, all of them wait for ever (seen with jaxlib 0.10 on two
cores). So on a CPU a batch goes through LAPACK one matrix at a time; other platforms get the batched call.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of one matrix."""
    return lax.platform_dependent(matrix, cpu=sequential_vmap(jnp.linalg.inv), default=jnp.linalg.inv)


inverse.defjvps(lambda tangent, inverted, _: -inverted @ tangent @ inverted)


@jax.custom_jvp
def solve(matrix: Array, right: Array) -> Array:
    """The solution for one matrix, and a vector or a matrix of right-hand sides."""
    return lax.platform_dependent(matrix, right, cpu=sequential_vmap(jnp.linalg.solve), default=jnp.linalg.solve)


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverted = inverse(primals[0])
    solution = inverted @ primals[1]
    return solution, inverted @ (tangents[1] - tangents[0] @ solution)


def solve_definite(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan for a small positive definite matrix, which needs no pivoting. It avoids loading LAPACK."""

    def eliminate(pivot: Array, table: Array) -> Array:
        row = table[pivot] / table[pivot, pivot]
        return (table - table[:, pivot, None] * row[None]).at[pivot].set(row)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.column_stack([matrix, right]))[:, -1]
