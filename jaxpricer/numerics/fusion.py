"""Control over what XLA recomputes."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def stored(tree: Tree) -> Tree:
    """The same values, computed once and kept in memory.

    XLA copies cheap arithmetic into each loop that uses its result, even one that broadcasts it, and it counts a
    polynomial of any length as cheap. It never copies a division, so dividing by a one that it cannot see ends that.
    """
    one = lax.optimization_barrier(jnp.ones(()))
    return jax.tree.map(lambda leaf: leaf / one, tree)
