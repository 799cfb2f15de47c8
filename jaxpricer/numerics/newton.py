"""Damped Gauss-Newton for a square system, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import dense

Residual = Callable[[Array], Array]


def gauss_newton(residual: Residual, start: Array, most_steps: int = 40) -> tuple[Array, Array]:
    """A root of `residual`, and the size of the last step, which is tiny if it converged."""

    def iterate(function: Residual, guess: Array) -> tuple[Array, Array]:
        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, _, count = state
            inverted = dense.inverse(jax.jacfwd(function)(point))
            step = inverted @ function(point)
            trials = point[None] - 0.5 ** jnp.arange(6.0)[:, None] * step[None]
            # Judging a trial by its own next step makes the choice independent of how the equations are scaled.
            remaining = jnp.linalg.norm(inverted @ jax.vmap(function)(trials).T, axis=0)
            return trials[jnp.argmin(jnp.nan_to_num(remaining, nan=jnp.inf))], jnp.abs(step).max(), count + 1

        first = (guess, jnp.array(jnp.inf), jnp.array(0))
        return lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < most_steps), improve, first)[:2]

    def solve_linear(linear: Residual, right: Array) -> Array:
        return dense.inverse(jax.jacfwd(linear)(jnp.zeros(right.shape))) @ right

    return lax.custom_root(residual, lax.stop_gradient(start), iterate, solve_linear, has_aux=True)
