"""How a fit moves with what it was fitted to, by the implicit function theorem.

At the best fit the loss has no slope in the loose parameters: those that are neither fixed nor pressed against a bound.
That stays so as the inputs move, so H dp = -dg, where H is the Hessian and dg is the slope's change at constant p.
Gauss-Newton's matrix will not do for H, since it drops the residuals' own curvature, and a model misfits a market.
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
from jaxpricer.engines.method import Method
from jaxpricer.numerics import dense

# Added to a Hessian with a unit diagonal, so that a direction which no quote sees gives a number.
_RIDGE = 1e-12


class Expansion(NamedTuple):
    """The loss to second order in the parameters themselves, and the model's vols to first."""

    loss: Numeric
    noise: Numeric
    gradient: Numeric
    hessian: Numeric
    vol_slopes: Numeric  # (parameter, expiry, quote)

    def loose(self, box: Box, parameters: Numeric) -> Numeric:
        """A parameter is pressed against a bound if Newton's step in it alone would cross that."""
        xp, position = namespace((self, box, parameters)), box.position(parameters)
        stiffness = xp.maximum(xp.diagonal(self.hessian), 0.0)
        below = (position < NEAR_BOUND) & (self.gradient >= stiffness * (parameters - box.low))
        above = (position > 1 - NEAR_BOUND) & (-self.gradient >= stiffness * (box.high - parameters))
        return (box.high > box.low) & ~below & ~above

    def balanced(self, loose: Numeric) -> tuple[Numeric, Numeric]:
        """The loose parameters' Hessian with a unit diagonal, and the scales that give it; 0 for the others."""
        xp = namespace((self, loose))
        stiffness = abs(xp.diagonal(self.hessian))
        seen = loose & (stiffness > 0)
        scales = xp.where(seen, xp.where(seen, stiffness, 1.0) ** -0.5, 0.0)
        return self.hessian * xp.outer(scales, scales) + xp.diag(xp.where(seen, _RIDGE, 1.0)), scales


def _slope(method: Method, objective: Objective, parameters: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The loss's gradient and the model's vols; then the loss and the pricer's noise."""

    def loss(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        residuals, extras = objective.residuals(method, parameters)
        return residuals @ residuals, extras

    (value, (vols, noise)), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
    return (gradient, vols), (value, noise)


@program(static=1, title=lambda method: f"the Hessian of the {method.family.model.name} fit")
def expand(method: Method, objective: Objective, parameters: Array) -> Expansion:
    def along(direction: Array) -> Expansion:
        (gradient, _), (row, vol_slopes), (loss, noise) = jax.jvp(
            partial(_slope, method, objective), (parameters,), (direction,), has_aux=True
        )
        return Expansion(loss, noise, gradient, row, vol_slopes)

    # A reverse pass keeps a number for every quote and node, so the many directions of a fit with steps go in turn.
    directions = jnp.eye(len(parameters))
    found = jax.vmap(along)(directions) if objective.box.times is None else lax.map(along, directions)
    return found._replace(loss=found.loss[0], noise=found.noise[0], gradient=found.gradient[0])


@program(static=1, title=lambda method: f"the derivative of the {method.family.model.name} fit")
def _moves(method: Method, objective: Objective, parameters: Array, change: Objective) -> tuple[Array, Array]:
    """The changes in the parameters and in the model's vols. `change` has None for each input that stays."""
    local, box = expand(method, objective, parameters), objective.box
    loose = local.loose(box, parameters)
    moving = jax.tree.map(lambda moved, leaf: None if moved is None else leaf, change, objective, is_leaf=_is_none)

    def at_constant_parameters(moving: Objective) -> tuple[Array, Array, Array]:
        moved = eqx.combine(moving, objective)
        bound = jnp.where(box.position(parameters) > 0.5, moved.box.high, moved.box.low)
        return *_slope(method, moved, parameters)[0], jnp.where(loose, 0.0, bound)

    push, vols, held = jax.jvp(at_constant_parameters, (moving,), (change,))[1]
    matrix, scales = local.balanced(loose)
    moves = held - scales * (dense.inverse(matrix) @ (scales * (push + local.hessian @ held)))
    return moves, vols + jnp.tensordot(moves, local.vol_slopes, 1)


def _is_none(leaf: Any) -> bool:
    return leaf is None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_the_best(
    method: Method, objective: Objective, parameters: Array, vols: Array, stationary: Array
) -> tuple[Array, Array]:
    """The parameters and the vols that a descent found, as functions of the objective."""
    return parameters, vols


@partial(at_the_best.defjvp, symbolic_zeros=True)
def _at_the_best_jvp(method: Method, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    found, objective, stationary = at_the_best(method, *primals), primals[0], primals[-1]
    change = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0])
    # Short of the best fit the theorem says nothing, and a number would pass for the answer.
    trust = jnp.where(stationary, 1.0, jnp.nan)
    return found, tuple(trust * moved for moved in _moves(method, objective, found[0], change))
