"""Float64 for the package's own work, with no change to the caller's JAX settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpricer.errors import InputError

ENABLE = 'jax.config.update("jax_enable_x64", True)'


@contextmanager
def float64() -> Iterator[None]:
    """Compute now and in float64, even if the caller is in the middle of tracing something else."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def _enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_float64(tree: Any) -> None:
    """Refuse tracers that have already lost their digits."""
    if not _enabled():
        raise InputError(f"jaxpricer is being traced in float32, too coarse for prices. Add this line first: {ENABLE}")
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != jnp.float64:
            raise InputError(f"an input is traced in {leaf.dtype}; create it as float64, after the line {ENABLE}")


def for_caller(results: Any) -> Any:
    """JAX arrays where JAX would keep them in float64; otherwise NumPy's, which later arithmetic cannot round."""
    if not _enabled():
        return results
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), results)
