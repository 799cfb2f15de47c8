"""Loops and branches that skip work, even under `vmap`, and can still be differentiated in reverse."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics.platforms import is_surely_a_cpu, is_surely_an_accelerator

State = TypeVar("State")


def only_if(needed: Array, change: Callable[[], State], unchanged: State) -> State:
    """`change()` where it is needed, and otherwise `unchanged`. Under `vmap`, it is skipped if no row needs it."""
    if is_surely_a_cpu():
        return lax.cond(needed, change, lambda: unchanged)
    return lax.cond(
        eqxi.unvmap_any(needed),
        lambda: jax.tree.map(partial(jnp.where, needed), change(), unchanged),
        lambda: unchanged,
    )


def cheap_if(needed: Array, change: Callable[[], State], unchanged: State) -> State:
    """As `only_if`, for a change that costs an accelerator less than a branch's wait and its copies would."""
    if is_surely_an_accelerator():
        return jax.tree.map(partial(jnp.where, needed), change(), unchanged)
    return only_if(needed, change, unchanged)


def repeat_while(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State, most: int
) -> State:
    """A while loop of at most about `most` steps. A step must leave the rows that have finished unchanged.

    Steps are taken in blocks, so the cost of skipped steps and the memory of reverse mode both grow as sqrt(`most`).
    """

    def if_unfinished(advance: Callable[[State], State], count: int) -> Callable[[State], State]:
        def once(state: State, _: None) -> tuple[State, None]:
            # Under vmap a batched condition would run the branch whatever its value.
            return lax.cond(eqxi.unvmap_any(unfinished(state).any()), advance, lambda unchanged: unchanged, state), None

        return lambda state: lax.scan(jax.checkpoint(once), state, length=count)[0]

    size = math.isqrt(most)
    return if_unfinished(if_unfinished(step, size), -(-most // size))(start)
