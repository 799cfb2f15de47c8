"""Lay a method's rows out in kernel calls, and run those on every core and device."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpricer.arrays import Columns
from jaxpricer.batching.derivatives import Request, as_found, output_count, outputs
from jaxpricer.batching.grouping import plan
from jaxpricer.batching.packing import Packing, is_real
from jaxpricer.compiling import threads
from jaxpricer.compiling.program import chosen_device, program
from jaxpricer.engines.method import Found, Layout, Method

# A generous bound on the working memory of one call at a method's own layout, with Greeks.
_BYTES_PER_CALL = 2**27


def _title(method: Method, request: Request, *_: Any) -> str:
    return method.title + (", with Greeks" if request.first else "")


@program(static=5, title=_title)
def all_groups(
    method: Method, request: Request, packing: Packing, side_by_side: bool, devices: int, by_row: Array, shared: Array
) -> Array:
    """From packed columns to outputs: (group, output, row)."""

    def one_group(by_row: Array, shared: Array) -> Array:
        return jnp.stack(outputs(method, packing.unpack(by_row, shared), request))

    def if_real(group: tuple[Array, Array]) -> Array:
        blank = jnp.zeros((output_count(method, request), by_row.shape[-1]))
        return lax.cond(is_real(group[1]), one_group, lambda *_: blank, *group)

    def on_device(by_row: Array, shared: Array) -> Array:
        if len(shared) == 1:
            return one_group(by_row[0], shared[0])[None]
        return jax.vmap(one_group)(by_row, shared) if side_by_side else lax.map(if_real, (by_row, shared))

    if devices == 1:
        return on_device(by_row, shared)
    mesh, by_group = Mesh(np.array(jax.local_devices()), ("groups",)), PartitionSpec("groups")
    return jax.shard_map(on_device, mesh=mesh, in_specs=by_group, out_specs=by_group, check_vma=False)(by_row, shared)


def memory_multiple(free_bytes: int | None) -> int:
    """How many calls' worth of groups a device takes at once: a power of two, and one on a CPU, to stay in cache."""
    return 1 if free_bytes is None else 2 ** int(np.clip(np.log2(free_bytes / (2 * _BYTES_PER_CALL)), 0, 6))


def _widened(method: Method, layout: Layout, groups: int) -> tuple[Layout, Sequence[Any]]:
    """The layout on each device, and the devices, for a batch of this many groups."""
    devices = [chosen] if (chosen := chosen_device()) else jax.local_devices()
    if groups <= layout.groups:
        return layout, devices[:1]
    multiple = memory_multiple((devices[0].memory_stats() or {}).get("bytes_limit"))
    if multiple > 1 and groups >= layout.groups * multiple and (layout.side_by_side or method.row_columns is None):
        layout = Layout(layout.groups * multiple, layout.rows, side_by_side=True)
    return layout, devices


class Job:
    """One method on some rows. Making it starts its kernel compiling, and `advance` starts the calls.

    Each column has one row or `count` rows.
    """

    def __init__(self, method: Method, columns: Columns, count: int, request: Request) -> None:
        layout, self._slots = plan(method, columns, count)
        layout, self._devices = _widened(method, layout, len(self._slots))
        self._columns, self._packing = columns, Packing.of(method, columns)
        self._groups_a_call = layout.groups * len(self._devices)
        self._method, self._request = method, request
        self._table = np.empty((output_count(method, request), count))
        self._calls: list[Future[None]] | None = None

        self._first_arguments = self._arguments(0)
        static = (method, request, self._packing, layout.side_by_side, len(self._devices))
        self._kernel = all_groups.kernel(*static, *self._first_arguments, devices=self._devices)
        self._kernel.prepare(large=method.is_large(count, len(self._slots)))

    def _arguments(self, start: int) -> tuple[np.ndarray, np.ndarray]:
        size = self._groups_a_call
        real = self._slots[start : start + size]
        slots = real if len(real) == size else real.take(np.arange(size), axis=0, mode="clip")
        return self._packing.pack(self._method.family, self._columns, slots, len(real))

    def _call(self, start: int) -> None:
        real = self._slots[start : start + self._groups_a_call]
        block = self._kernel(*(self._arguments(start) if start else self._first_arguments))
        self._table[:, real] = block[: len(real)].transpose(1, 0, 2)

    def advance(self, alone: bool) -> Future[Any] | None:
        """Start what can be started. Return something to wait for, or None once the job is done."""
        if self._calls is None:
            if not (ready := self._kernel.ready).done():
                return ready
            self._calls, starts = [], range(0, len(self._slots), self._groups_a_call)
            for start in starts:
                # One call gains nothing from another thread, and calls that span devices must not overlap.
                if (alone and len(starts) == 1) or len(self._devices) > 1:
                    self._call(start)
                else:
                    self._calls.append(threads.submit(self._call, start))
        return next((call for call in reversed(self._calls) if not call.done()), None)

    def cancel(self) -> None:
        for call in self._calls or ():
            call.cancel()

    def results(self) -> Found:
        for call in self._calls or ():
            call.result()
        return as_found(self._method, self._request, list(self._table))
