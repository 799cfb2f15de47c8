"""Loops and branches that skip work, even under `vmap`, and can still be differentiated in reverse."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics.platforms import is_surely_a_cpu

State = TypeVar("State")


def only_if(needed: Array, change: Callable[[], State], held: State) -> State:
    """`change()` where it is needed, and else `held`. Even under `vmap`, it is skipped if none needs it."""
    if is_surely_a_cpu():
        return lax.cond(needed, change, lambda: held)
    return lax.cond(
        eqxi.unvmap_any(needed), lambda: jax.tree.map(partial(jnp.where, needed), change(), held), lambda: held
    )


def repeat_while(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State, most: int
) -> State:
    """Take up to about `most` steps, until nothing is unfinished. A step must not change what has finished.

    Steps go in blocks, so both skipping the rest and the memory of a reverse pass grow as the root of `most`.
    """

    def if_unfinished(advance: Callable[[State], State], count: int) -> Callable[[State], State]:
        def once(state: State, _: None) -> tuple[State, None]:
            # Under vmap a batched condition would run the branch whatever its value.
            return lax.cond(eqxi.unvmap_any(unfinished(state).any()), advance, lambda held: held, state), None

        return lambda state: lax.scan(jax.checkpoint(once), state, length=count)[0]

    size = math.isqrt(most)
    return if_unfinished(if_unfinished(step, size), -(-most // size))(start)
