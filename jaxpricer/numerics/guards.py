"""Operations at kinks and limits, with the derivatives that a pricer needs there."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def hold_within(x: Array, low: ArrayLike = -jnp.inf, high: ArrayLike = jnp.inf) -> Array:
    """Clip the value but keep its derivatives: for bounds crossed only by rounding or at a removable singularity."""
    fixed = lax.stop_gradient(x)
    return lax.stop_gradient(jnp.clip(fixed, low, high)) + (x - fixed)


def exp_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through zero."""
    near = jnp.abs(x) < 1e-4
    away = jnp.where(near, 1.0, x)
    return jnp.where(near, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(away) / away)


@jax.custom_jvp
def _step(x: Array, width: Array) -> Array:
    return jnp.where(x > 0, 1.0, 0.0)


_step.defjvps(lambda tangent, _, x, width: tangent * jnp.maximum(width - jnp.abs(x), 0) / width**2, None)


@jax.custom_jvp
def positive_part(x: Array, width: Array) -> Array:
    """max(x, 0), with its exact first derivative and a second derivative spread over `width`.

    Sampled on a grid, a kink always falls between the samples, and plain autodiff would drop the curvature that comes
    from its moving. A hat function as wide as the sampling restores it.
    """
    return jnp.maximum(x, 0)


positive_part.defjvps(lambda tangent, _, x, width: tangent * _step(x, lax.stop_gradient(width)), None)
