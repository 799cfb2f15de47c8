"""exp(tA) u from the resolvents (z - A)^-1 u on a Laplace contour: in full, or in a shift-and-invert Krylov basis."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics import dense
from jaxpricer.numerics.contour import Contour
from jaxpricer.numerics.fusion import combination
from jaxpricer.numerics.platforms import is_surely_an_accelerator

# The shift for `reduced` is the time step over this. A longer shift favours the slow modes and a shorter one the fast
# modes; about a tenth of the step is the usual balance.
SHIFTS_PER_STEP = 11
# A GPU loads this many neighbouring numbers at once, but only from rows whose length is a multiple of it.
_ALIGNMENT = 4


class Evolution(NamedTuple):
    """The solution at each time is `coefficients @ basis`, and `unconverged @ basis` estimates its error."""

    coefficients: Array  # (time, vector)
    rates: Array  # their derivatives in time
    unconverged: Array  # (time, vector)
    basis: Array  # (vector, unknown)


def direct(matrix: Array, start: Array, contour: Contour, times: Array) -> Evolution:
    """One dense complex solve for each node."""
    matrix, start, identity = (array.astype(complex) for array in (matrix, start, jnp.eye(len(start))))
    transforms = jax.vmap(lambda node: dense.solve(node * identity - matrix, start))(contour.nodes)
    # The basis is the real and imaginary part of each resolvent.
    unit = jnp.eye(len(contour.nodes), dtype=complex)
    parts, basis = jnp.concatenate([unit, 1j * unit], axis=1), jnp.concatenate([transforms.real, transforms.imag])
    coefficients, rates = contour.invert(parts, times), contour.differentiated().invert(parts, times)
    return Evolution(coefficients, rates, jnp.zeros_like(coefficients), basis)


def arnoldi(apply: Callable[[Array], Array], start: Array, size: int) -> tuple[Array, Array, Array]:
    """An orthonormal Krylov basis (by rows), the operator in that basis, and the length of `start`."""
    if (spare := -len(start) % _ALIGNMENT) and is_surely_an_accelerator():
        padded = partial(jnp.pad, pad_width=(0, spare))
        basis, hessenberg, length = arnoldi(lambda vector: padded(apply(vector[:-spare])), padded(start), size)
        return basis[:, :-spare], hessenberg, length

    def normalised(vector: Array) -> tuple[Array, Array]:
        # Once the space is exhausted the remainder is rounding error. The floor avoids dividing it by zero.
        length = jnp.sqrt(vector @ vector + 1e-26)
        return vector / length, length

    def extend(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        basis, newest = carry
        basis = basis.at[index].set(newest)
        image = apply(newest)
        column = basis @ image
        image = image - combination(column, basis)
        # Any basis of the space will do, so the reorthogonalisation needs no derivative.
        again = lax.stop_gradient(basis @ image)
        newest, length = normalised(image - combination(again, basis))
        return (basis, newest), column + again + jnp.where(jnp.arange(size) == index + 1, length, 0.0)

    first, length = normalised(start)
    (basis, _), columns = lax.scan(extend, (jnp.zeros((size, len(start))), first), jnp.arange(size))
    return basis, columns.T, length


def reduced(
    solve: Callable[[Array], Array], shift: Array, start: Array, size: int, contour: Contour, times: Array
) -> Evolution:
    """Resolvents in the Krylov space of `solve`, which applies (I - shift * A)^-1.

    With H that operator in the basis, (z - A)^-1 becomes shift ((shift z - 1) H + I)^-1 H.
    """
    basis, hessenberg, length = arnoldi(solve, start, size)
    matrix, identity, scale = (array.astype(complex) for array in (hessenberg, jnp.eye(size), shift))
    resolvents = jax.vmap(lambda node: dense.solve((scale * node - 1) * matrix + identity, matrix[:, 0]))(contour.nodes)
    coefficients = shift * length * contour.invert(resolvents, times)
    rates = shift * length * contour.differentiated().invert(resolvents, times)
    # The residual is proportional to the last coefficients, so they estimate the error.
    unconverged = jnp.where(np.arange(size)[None] >= size - 2, lax.stop_gradient(coefficients), 0.0)
    return Evolution(coefficients, rates, unconverged, basis)
