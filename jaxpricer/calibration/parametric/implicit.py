"""How a fit moves with what it was fitted to, by the implicit function theorem.

At the optimum the gradient g of the loss is zero in the interior parameters p, which are neither fixed nor held by a
bound. It stays zero as the inputs move, so H dp = -dg, where H is the Hessian and dg is the change in g at constant p.
The Gauss-Newton matrix cannot stand for H, since it drops a term that vanishes only if the model fits exactly.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.calibration.parametric.descent import Objective
from jaxpricer.calibration.parametric.parameters import NEAR_BOUND, Box
from jaxpricer.compiling.program import program
from jaxpricer.engines import Method
from jaxpricer.numerics import dense

# Added to the scaled Hessian, so that a direction that no quote depends on still gives a finite result.
_RIDGE = 1e-12


class Expansion(NamedTuple):
    """The loss to second order in the parameters themselves, and the model's vols to first."""

    loss: Numeric
    pricer_error: Numeric
    gradient: Numeric
    hessian: Numeric
    vol_slopes: Numeric  # (parameter, expiry, quote)

    def interior(self, box: Box, parameters: Numeric) -> Numeric:
        """Which parameters can move. A bound holds a parameter if a Newton step in it alone would cross the bound."""
        xp, position = namespace((self, box, parameters)), box.position(parameters)
        diagonal = xp.maximum(xp.diagonal(self.hessian), 0.0)
        below = (position < NEAR_BOUND) & (self.gradient >= diagonal * (parameters - box.low))
        above = (position > 1 - NEAR_BOUND) & (-self.gradient >= diagonal * (box.high - parameters))
        return (box.high > box.low) & ~below & ~above

    def scaled_hessian(self, interior: Numeric) -> tuple[Numeric, Numeric]:
        """The Hessian of the interior parameters, scaled to a unit diagonal; and the scales, 0 for the others."""
        xp = namespace((self, interior))
        diagonal = abs(xp.diagonal(self.hessian))
        seen = interior & (diagonal > 0)
        scales = xp.where(seen, xp.where(seen, diagonal, 1.0) ** -0.5, 0.0)
        return self.hessian * xp.outer(scales, scales) + xp.diag(xp.where(seen, _RIDGE, 1.0)), scales


def _gradient(method: Method, objective: Objective, parameters: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The loss's gradient and the model's vols; then the loss and the pricer's error."""

    def loss(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        residuals, extras = objective.residuals(method, parameters)
        return residuals @ residuals, extras

    (value, (vols, pricer_error)), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
    return (gradient, vols), (value, pricer_error)


@program(static=1, title=lambda method: f"the Hessian of the {method.family.model.name} fit")
def expand(method: Method, objective: Objective, parameters: Array) -> Expansion:
    def along(direction: Array) -> Expansion:
        (gradient, _), (row, vol_slopes), (loss, pricer_error) = jax.jvp(
            partial(_gradient, method, objective), (parameters,), (direction,), has_aux=True
        )
        return Expansion(loss, pricer_error, gradient, row, vol_slopes)

    # A reverse pass stores a number for every quote and node, so a fit with steps takes one direction at a time.
    directions = jnp.eye(len(parameters))
    result = jax.vmap(along)(directions) if objective.box.times is None else lax.map(along, directions)
    return result._replace(loss=result.loss[0], pricer_error=result.pricer_error[0], gradient=result.gradient[0])


@program(static=1, title=lambda method: f"the derivative of the {method.family.model.name} fit")
def _moves(method: Method, objective: Objective, parameters: Array, change: Objective) -> tuple[Array, Array]:
    """The changes in the parameters and in the model's vols. `change` has None for each input that stays."""
    expansion, box = expand(method, objective, parameters), objective.box
    interior = expansion.interior(box, parameters)
    moving = jax.tree.map(lambda moved, leaf: None if moved is None else leaf, change, objective, is_leaf=_is_none)

    def at_constant_parameters(moving: Objective) -> tuple[Array, ...]:
        moved = eqx.combine(moving, objective)
        bound = jnp.where(box.position(parameters) > 0.5, moved.box.high, moved.box.low)
        return *_gradient(method, moved, parameters)[0], jnp.where(interior, 0.0, bound)

    gradient_change, vols, held = jax.jvp(at_constant_parameters, (moving,), (change,))[1]
    matrix, scales = expansion.scaled_hessian(interior)
    moves = held - scales * (dense.inverse(matrix) @ (scales * (gradient_change + expansion.hessian @ held)))
    return moves, vols + jnp.tensordot(moves, expansion.vol_slopes, 1)


def _is_none(leaf: Any) -> bool:
    return leaf is None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_optimum(
    method: Method, objective: Objective, parameters: Array, vols: Array, stationary: Array
) -> tuple[Array, Array]:
    """The parameters and the vols that a descent found, as functions of the objective."""
    return parameters, vols


@partial(at_optimum.defjvp, symbolic_zeros=True)
def _at_optimum_jvp(method: Method, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    result, objective, stationary = at_optimum(method, *primals), primals[0], primals[-1]
    change = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0])
    # The theorem holds only at the optimum. Elsewhere we return NaN, since a number would be taken for the answer.
    validity = jnp.where(stationary, 1.0, jnp.nan)
    return result, tuple(validity * moved for moved in _moves(method, objective, result[0], change))
