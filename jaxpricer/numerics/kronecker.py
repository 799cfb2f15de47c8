"""An operator on a tensor grid as a sum of Kronecker products, and the solve of I - shift * A.

Unknowns are the inner nodes of each element on the first axis, times every node of the second: (element, node, other).
Edge values follow from them by slope matching, so what is left is an ordinary system of differential equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import dense
from jaxpricer.numerics.elements import Mesh, completion
from jaxpricer.numerics.platforms import by_platform, is_surely_a_cpu
from jaxpricer.numerics.tridiagonal import Bands, each_times, inverted, on_both_sides

Solve = Callable[[Array], Array]

_MOST_SWEEPS = 400


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KroneckerSum:
    """A = I (x) across[0] + D (x) across[1] + D2 (x) across[2] + integral (x) I; or see `levered`."""

    along: Array  # (3, element, node, node): the identity, D and D2 on the first axis
    across: Array  # (3, other, other): their coefficients, as matrices on the second axis
    completion: Array  # see `elements.completion`
    integral: Array | None = None  # (element, inner node, element, node)

    @classmethod
    def on(cls, mesh: Mesh, across: Array, integral: Array | None = None) -> "KroneckerSum":
        first, second = mesh.derivatives()
        identity = jnp.broadcast_to(jnp.eye(mesh.degree + 1), first.shape)
        return cls(jnp.stack([identity, first, second]), across, completion(first), integral)

    def levered(self, generator: Array, leverage: Array, drift: Array, loss: Array) -> "KroneckerSum":
        """On the same grid, the operator whose diffusion on the first axis is scaled by `leverage` at each inner node.

        `generator` is that of a martingale's log, as the matrices on the second axis that multiply u, u_x and u_xx.
        """
        (identity, first, second), unit = self.along, jnp.eye(generator.shape[1])
        scale = jnp.pad(leverage, ((0, 0), (1, 1)))[..., None]
        along = jnp.stack([identity, first, scale**2 * (second - first), scale * first])
        across = jnp.stack([generator[0] - loss * unit, drift * unit, generator[2], generator[1] + generator[2]])
        # With no second axis there is no correlation, and so no last term.
        terms = 3 if len(unit) == 1 else 4
        return replace(self, along=along[:terms], across=across[:terms])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.along.shape[1], self.along.shape[2] - 2, self.across.shape[1]

    def _from_ends(self, ends: Array) -> Array:
        """Their part in each edge's value. With JAX 0.10, XLA cannot compile a product this thin for a GPU."""
        return self.completion[:, -2] * ends[0] + self.completion[:, -1] * ends[1]

    def complete(self, inner: Array, ends: Array | None = None) -> Array:
        """Values at every node of every element, given the two end values (zero by default)."""
        edges = self.completion[:, :-2] @ inner.reshape(-1, inner.shape[-1])
        if ends is not None:
            edges = edges + self._from_ends(ends)[:, None]
        return jnp.concatenate([edges[:-1, None], inner, edges[1:, None]], axis=1)

    def apply(self, inner: Array, ends: Array | None = None) -> Array:
        return self._on_values(self.complete(inner, ends))

    def on_ends(self, ends: Array) -> Array:
        """As `apply`, with zeros at the inner nodes."""
        edges = jnp.tile(self._from_ends(ends)[:, None, None], (1, 1, self.shape[2]))
        return self._on_values(jnp.concatenate([edges[:-1], jnp.zeros(self.shape), edges[1:]], axis=1))

    def _on_values(self, values: Array) -> Array:
        derivatives = jnp.einsum("keij,ejb->eikb", self.along[:, :, 1:-1], values)
        result = jnp.einsum("eikb,kab->eia", derivatives, self.across)
        return result if self.integral is None else result + jnp.tensordot(self.integral, values, 2)

    def matrix(self) -> Array:
        """The whole matrix, over flattened unknowns."""
        elements, inner, other = self.shape
        size = elements * inner
        spread = self.complete(jnp.eye(size).reshape(elements, inner, size))
        along = jnp.einsum("keij,ejn->kein", self.along[:, :, 1:-1], spread).reshape(-1, size, size)
        matrix = sum(jnp.kron(along[k], self.across[k]) for k in range(len(along)))
        if self.integral is not None:
            matrix += jnp.kron(jnp.tensordot(self.integral, spread, 2).reshape(size, size), jnp.eye(other))
        return jnp.asarray(matrix)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Condensed:
    """The inverse of I - shift * A without the integral term, by static condensation of each element's interior.

    That costs elements * (nodes * other)^3, where factoring the whole matrix costs (elements * nodes * other)^3.
    """

    inverse: Array  # the inverse on each element's interior, with its edge values held at zero
    response: Array  # the interior's response to unit values on the element's two edges
    slopes: Array  # the slopes at those edges, from the interior values
    coupling: Solve  # inner edge values, from the jumps in slope across them

    @classmethod
    def of(cls, operator: KroneckerSum, shift: Array) -> "Condensed":
        elements, inner, other = operator.shape
        size, ends = inner * other, slice(None, None, inner + 1)

        def block(columns: slice) -> Array:
            along = operator.along[:, :, 1:-1, None, columns, None]
            terms = [along[k] * operator.across[k, None, None, :, None, :] for k in range(len(along))]
            return shift * sum(terms[1:], terms[0]).reshape(elements, size, -1)

        inverse = jax.vmap(dense.inverse)(jnp.eye(size)[None] - block(slice(1, -1)))
        response = inverse @ block(ends)
        slopes = operator.along[1, :, ends]
        stiffness = jnp.einsum("esi,eiatb->esatb", slopes[..., 1:-1], response.reshape(elements, inner, other, 2, -1))
        stiffness += slopes[:, :, None, ends, None] * jnp.eye(other)[None, None, :, None, :]
        before, after = stiffness[:-1, 1], stiffness[1:, 0]
        coupling = inverted(Bands(-before[:, :, 0], after[:, :, 0] - before[:, :, 1], after[:, :, 1]))
        return cls(inverse, response, slopes[..., 1:-1], coupling)

    def __call__(self, right: Array) -> Array:
        interior = each_times(self.inverse, right.reshape(len(right), -1)).reshape(right.shape)
        slopes = (self.slopes[..., None] * interior[:, None]).sum(axis=2)
        edges = self.coupling(slopes[:-1, 1] - slopes[1:, 0])
        return interior + each_times(self.response, on_both_sides(edges)).reshape(right.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factored:
    """I - shift * A, ready to solve with. The factors are constants; derivatives come from the operator."""

    shift: Array
    factors: Condensed | Array

    @classmethod
    def of(cls, operator: KroneckerSum, shift: Array) -> "Factored":
        fixed, fixed_shift = lax.stop_gradient((operator, shift))
        if operator.integral is not None and operator.shape[2] == 1:
            matrix = fixed.matrix()
            return cls(shift, dense.inverse(jnp.eye(len(matrix)) - fixed_shift * matrix))
        return cls(shift, Condensed.of(replace(fixed, integral=None), fixed_shift))

    @classmethod
    def blank(cls, operator: KroneckerSum) -> "Factored":
        """A placeholder of the right shapes. Its shift matches no real one, so it is replaced before it is used."""
        shapes = jax.eval_shape(cls.of, operator, jnp.ones(()))
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, 1e-30), shapes)

    def _iterates(self, operator: KroneckerSum) -> bool:
        return operator.integral is not None and callable(self.factors)

    def shortfall(self, operator: KroneckerSum, sweeps: int) -> Array | float:
        """The relative error that `solve` may be left with."""
        if operator.integral is None or not self._iterates(operator) or is_surely_a_cpu():
            return 0.0
        jumps = lax.stop_gradient(self.shift * operator.integral.sum(axis=(2, 3)).max())
        return by_platform(jumps, cpu=jnp.zeros_like, accelerator=lambda jumps: (jumps / (1 + jumps)) ** sweeps)

    def solve(
        self, operator: KroneckerSum, right: Array, transposed: bool = False, sweeps: int = _MOST_SWEEPS
    ) -> Array:
        """Solve for `right`. An integral term that the factors omit is included by fixed-point iterations (sweeps).

        A CPU iterates to convergence. An accelerator would wait for the host at each test, so it takes exactly
        `sweeps`.
        """
        factors = self.factors

        def direct(vector: Array) -> Array:
            return factors(vector) if callable(factors) else (factors @ vector.ravel()).reshape(vector.shape)

        def adjoint(vector: Array) -> Array:
            return jax.linear_transpose(direct, vector)(vector)[0]

        def using(inverse: Solve) -> Callable[[Solve, Array], Array]:
            if not self._iterates(operator):
                return lambda _, vector: inverse(vector)
            return lambda product, vector: by_platform(
                vector, cpu=partial(_iterate, inverse, product), accelerator=partial(_sweep, inverse, product, sweeps)
            )

        def product(vector: Array) -> Array:
            applied = jax.linear_transpose(operator.apply, vector)(vector)[0] if transposed else operator.apply(vector)
            return vector - self.shift * applied

        solves = (adjoint, direct) if transposed else (direct, adjoint)
        return lax.custom_linear_solve(product, right, *map(using, solves))


def _sweep(inverse: Solve, product: Solve, sweeps: int, right: Array) -> Array:
    return lax.fori_loop(0, sweeps, lambda _, x: x + inverse(right - product(x)), jnp.zeros_like(right))


def _iterate(inverse: Solve, product: Solve, right: Array) -> Array:
    """Iterate until the correction is negligible. The integral term is bounded, so the iteration is a contraction."""

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        solution, change, sweeps = state
        return (change > 1e-11 * jnp.abs(solution).max()) & (sweeps < _MOST_SWEEPS)

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, _, sweeps = state
        correction = inverse(right - product(solution))
        return solution + correction, jnp.abs(correction).max(), sweeps + 1

    return lax.while_loop(unfinished, correct, (jnp.zeros_like(right), jnp.array(jnp.inf), jnp.array(0)))[0]
