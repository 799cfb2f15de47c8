"""Compile a method for a layout, spread its groups over every device, and feed it."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from jaxpricer.batching.grouping import Plan
from jaxpricer.batching.outputs import output_names, outputs
from jaxpricer.engines.method import Family, Layout, Method
from jaxpricer.fields import SCHEDULES, Fields
from jaxpricer.precision import float64

# A generous bound on the working memory of one call at a method's own layout, with Greeks.
_BYTES_PER_CALL = 2**27


@cache
def _compiler_options() -> dict[str, Any]:
    """Full-width vectors, and XLA's own loops in place of library ones, if this version of XLA knows the options."""
    options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        with float64():
            jax.jit(lax.neg, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def kernel(method: Method, family: Family, greeks: bool, side_by_side: bool, devices: int) -> Callable[..., Array]:
    """A compiled map from (fields by group, which groups are real) to outputs: (group, output, row)."""
    names = output_names(family, greeks)

    def one_group(fields: Fields) -> Array:
        found = outputs(method, family, fields, greeks)
        return jnp.stack([jnp.broadcast_to(found[name], fields["spot"].shape) for name in names])

    def if_real(group: tuple[Fields, Array]) -> Array:
        fields, real = group
        return lax.cond(real, one_group, lambda _: jnp.zeros((len(names), *fields["spot"].shape)), fields)

    def all_groups(fields: Fields, real: Array) -> Array:
        return jax.vmap(one_group)(fields) if side_by_side else lax.map(if_real, (fields, real))

    if devices == 1:
        return jax.jit(all_groups, compiler_options=_compiler_options())
    mesh, by_group = Mesh(np.array(jax.local_devices()), ("groups",)), PartitionSpec("groups")
    return jax.jit(
        jax.shard_map(all_groups, mesh=mesh, in_specs=by_group, out_specs=by_group, check_vma=False),
        compiler_options=_compiler_options(),
    )


def memory_multiple(free_bytes: int | None) -> int:
    """How many calls' worth of groups a device takes at once: a power of two, and one on a CPU, to stay in cache."""
    return 1 if free_bytes is None else 2 ** int(np.clip(np.log2(free_bytes / (2 * _BYTES_PER_CALL)), 0, 6))


def _widened(method: Method, layout: Layout, groups: int) -> tuple[Layout, int]:
    """The layout on each device and the number of devices, for a batch of this many groups."""
    devices = jax.local_devices()
    multiple = memory_multiple((devices[0].memory_stats() or {}).get("bytes_limit"))
    if multiple > 1 and groups >= layout.groups * multiple and (layout.side_by_side or method.row_fields is None):
        layout = Layout(layout.groups * multiple, layout.rows, side_by_side=True)
    return layout, len(devices) if groups > layout.groups else 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Kernels are chains of small operations that XLA runs on one core each, so calls overlap well.
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8))


@cache
def _blas(lapack_loaded: bool) -> ThreadpoolController:
    """BLAS's own threads only spin on matrices this small, and take the cores that other calls need.

    JAX loads SciPy's BLAS when it first compiles a solve, so the argument makes this look again then.
    """
    return ThreadpoolController().select(user_api="blas")


def run(method: Method, family: Family, fields: Fields, count: int, plan: Plan, greeks: bool) -> np.ndarray:
    """Every output for every row: (output, row)."""
    layout, devices = _widened(method, plan.layout, len(plan.slots))
    compiled, size = kernel(method, family, greeks, layout.side_by_side, devices), layout.groups * devices
    results = np.empty((len(output_names(family, greeks)), count))

    def gather(name: str, slots: np.ndarray) -> np.ndarray:
        value, rows = fields[name], slots if method.row_fields is None or name in method.row_fields else slots[:, 0]
        return (
            value[rows]
            if len(value) > 1
            else np.broadcast_to(value[0], rows.shape + value.shape[1:] * (name in SCHEDULES))
        )

    def call(start: int) -> None:
        real = plan.slots[start : start + size]
        slots = real[np.minimum(np.arange(size), len(real) - 1)]
        with float64():
            block = np.asarray(compiled({name: gather(name, slots) for name in fields}, np.arange(size) < len(real)))
        results[:, real] = block[: len(real)].transpose(1, 0, 2)

    starts = range(0, len(plan.slots), size)
    # The first call compiles. Calls that span devices must not overlap.
    with _blas("scipy.linalg" in sys.modules).limit(limits=1):
        call(0)
    with _blas("scipy.linalg" in sys.modules).limit(limits=1):
        list((map if devices > 1 else _pool(os.getpid()).map)(call, starts[1:]))
    return results
