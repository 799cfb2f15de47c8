"""Levenberg-Marquardt as an Optax transformation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics import dense

if TYPE_CHECKING:
    import optax

# After a good step the damping falls by at most this factor, and after a bad one it rises by this. Both are bolder than
# Nielsen's, since each step costs a Jacobian; the test of twenty random starts on the DAX checks that they converge.
_FASTEST_FALL, _RISE = 0.1, 6.0
_FIRST_DAMPING, _DAMPING_RANGE = 1e-2, (1e-16, 1e12)


class Marquardt(NamedTuple):
    """The best point so far with its quadratic model, and the gain that this predicted for the latest trial."""

    point: Array
    value: Array
    gradient: Array
    curvature: Array
    damping: Array
    promised: Array


def memory_within(state: Any) -> Marquardt | None:
    """Find the Levenberg-Marquardt state inside the state of an optimiser that wraps it, such as `optax.chain`."""
    leaves = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, Marquardt))
    return next((leaf for leaf in leaves if isinstance(leaf, Marquardt)), None)


def levenberg_marquardt(
    damping: float = _FIRST_DAMPING, longest_step: float = 1.0
) -> "optax.GradientTransformationExtraArgs":
    """Step by -(H + damping * mean(diag H) I)^-1 g from the best point so far, for a vector of parameters.

    `update` takes the loss as `value` and its Gauss-Newton matrix H as `curvature`. A trial that did worse is undone
    by the next update, so each iteration needs one Jacobian and nothing else. The damping follows Nielsen (1999).
    `calibrate` and `fit_surface` supply both, also to an `optax.chain` or a wrapper that holds it.

    Args:
        damping: Its first value. More makes the first steps shorter, and nearer the gradient.
        longest_step: The most that any parameter may move in one step.

    >>> import jax.numpy as jnp, jaxpricer as jp
    >>> optimiser, x = jp.levenberg_marquardt(damping=1e-6), jnp.array([0.5])
    >>> step, _ = optimiser.update(2 * x, optimiser.init(x), x, value=x @ x, curvature=2 * jnp.eye(1))
    >>> round(float(step[0]), 4)
    -0.5
    """
    import optax

    return optax.GradientTransformationExtraArgs(*marquardt_steps(damping, longest_step))


class Steps(NamedTuple):
    """The two functions of an Optax transformation. Importing Optax takes half a second, so our own fits do without."""

    init: Callable[..., Any]
    update: Callable[..., Any]


def marquardt_steps(damping: float = _FIRST_DAMPING, longest_step: float = 1.0) -> Steps:
    def init(params: Array) -> Marquardt:
        infinite = jnp.full((), jnp.inf, params.dtype)
        return Marquardt(params, infinite, 0 * params, jnp.diag(0 * params), jnp.full_like(infinite, damping), infinite)

    def update(
        updates: Array, state: Marquardt, params: Array, *, value: Array, curvature: Array, **_: Any
    ) -> tuple[Array, Marquardt]:
        better = (value < state.value) & jnp.isfinite(curvature).all()
        gain = jnp.where(jnp.isfinite(state.value), (state.value - value) / state.promised, 0.5)
        relaxed = jnp.clip(
            state.damping * jnp.where(better, jnp.maximum(_FASTEST_FALL, 1 - (2 * gain - 1) ** 3), _RISE),
            *_DAMPING_RANGE,
        )
        trial = Marquardt(params, value, updates, curvature, relaxed, state.promised)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, state)

        ridge = relaxed * jnp.diag(best.curvature).mean() + 1e-300
        step = -dense.solve_definite(best.curvature + ridge * jnp.eye(len(params)), best.gradient)
        step *= longest_step / jnp.maximum(jnp.abs(step).max(), longest_step)
        promised = -step @ (best.gradient + best.curvature @ step / 2)
        return best.point + step - params, best._replace(damping=relaxed, promised=promised)

    return Steps(init, update)
