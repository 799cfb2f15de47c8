"""What differs between a CPU and an accelerator.

A CPU is quickest on one small problem at a time, which stays in its cache, and its branches cost nothing. An
accelerator needs many problems side by side, and waits for the host at every branch that depends on the data.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import jax
from jax import lax

from jaxpricer.forking import refuse_after_fork

Result = TypeVar("Result")

# The memory assumed for a device whose allocator reports none.
_ASSUMED_MEMORY = 8 * 2**30
# Under a trace, groups may fill this share of a device's memory. The rest is left for the caller's derivatives.
_TRACED_SHARE = 1 / 8
# One group of any method needs less memory than this, except at the finest levels, so a few groups are not measured.
_GENEROUS_BYTES = 2**27


def chosen_device() -> Any:
    """The device that the caller has named by `jax.default_device`, or None."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_devices() -> list[Any]:
    refuse_after_fork("JAX")
    return [chosen] if (chosen := chosen_device()) else jax.local_devices()


def first_device() -> Any:
    return default_devices()[0]


@cache
def local_cpu() -> Any:
    """None if JAX_PLATFORMS leaves it out."""
    with suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def devices_for(fills_an_accelerator: bool) -> list[Any]:
    """Small work stays on the CPU unless the caller names a device. It runs as fast there, and compiles far sooner."""
    devices = default_devices()
    if fills_an_accelerator or is_cpu(devices[0]) or chosen_device() or local_cpu() is None:
        return devices
    return [local_cpu()]


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def free_memory(device: Any) -> int:
    """An accelerator's, in bytes."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", _ASSUMED_MEMORY) - stats.get("bytes_in_use", 0)


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """The compiler's own figure for one call on one device; 0 if it has none."""
    figures = compiled.memory_analysis()
    if figures is None:
        return 0
    return figures.argument_size_in_bytes + figures.output_size_in_bytes + figures.temp_size_in_bytes


def is_surely_a_cpu() -> bool:
    """False if the device is unknown, as it is under a caller's own `jit` until the code is lowered."""
    return (device := chosen_device()) is not None and is_cpu(device)


def is_surely_an_accelerator() -> bool:
    return chosen_device() is not None and not is_surely_a_cpu()


def by_platform(*operands: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]) -> Result:
    """Call the function for this platform. If the device is known, as in our own kernels, the other is not traced."""
    if chosen_device() is None:
        return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
    return (cpu if is_surely_a_cpu() else accelerator)(*operands)


def map_groups(function: Callable[[Any, Any], Result], common: Any, groups: Any) -> Result:
    """`function(common, group)` along the first axis of `groups`: in turn on a CPU, side by side on an accelerator.

    The function may be compiled alone to measure it, so it must hold no tracer of its own.
    """
    count, traced_once = len(jax.tree.leaves(groups)[0]), jax.jit(function)

    def in_turn(common: Any, groups: Any) -> Result:
        return lax.map(lambda group: traced_once(common, group), groups)

    def side_by_side(common: Any, groups: Any) -> Result:
        device, width = first_device(), count
        if not is_cpu(device) and count * _GENEROUS_BYTES > _TRACED_SHARE * (free := free_memory(device)):
            one = jax.eval_shape(lambda: (common, jax.tree.map(lambda leaf: leaf[0], groups)))
            width = max(int(_TRACED_SHARE * free / (bytes_needed(traced_once.lower(*one).compile()) + 1)), 1)
        if width >= count:
            return jax.vmap(traced_once, (None, 0))(common, groups)
        return lax.map(lambda group: traced_once(common, group), groups, batch_size=width)

    return by_platform(common, groups, cpu=in_turn, accelerator=side_by_side)
