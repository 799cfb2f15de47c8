"""How many groups one call takes on an accelerator: all of them, or as many as its memory holds."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxpricer.compiling.kernel import Kernel
from jaxpricer.errors import InputError
from jaxpricer.numerics import platforms

Result = TypeVar("Result")

# A call may fill this share of the free memory, since the compiler's figure leaves out the libraries' workspaces.
_SHARE_OF_MEMORY = 0.5
# Each call assumes that it has that share to itself, so calls from different threads take turns.
_device_lock = threading.RLock()


def full_width(least: float) -> int:
    """The next power of two. Each width is a kernel to compile, so there are few."""
    return 2 ** math.ceil(math.log2(max(least, 1)))


def in_wide_calls(
    groups: int, device: Any, kernel_for: Callable[[int], Kernel], call: Callable[[int, int], Result]
) -> list[Result]:
    """The results of `call(start, width)`, over all the groups. `kernel_for` takes a width."""
    results: list[Result] = []
    width, start = full_width(groups), 0
    while start < groups:
        kernel = kernel_for(width)
        try:
            ratio = 2.0 if kernel.ran_out_of_memory else _memory_ratio(kernel, device)
            if ratio > 1 and width > 1:
                width = max(width // full_width(ratio), 1)
                continue
            with _device_lock:
                results.append(call(start, width))
            start += width
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if width == 1:
                raise InputError(
                    f"{device.device_kind} has too little free memory for one solve; "
                    "free some, or run on the CPU with JAX_PLATFORMS=cpu"
                ) from None
            kernel.ran_out_of_memory = True
    return results


def _memory_ratio(kernel: Kernel, device: Any) -> float:
    """The memory that a call needs, divided by the memory that it may use."""
    kernel.prepare()
    allowed = _SHARE_OF_MEMORY * max(platforms.free_memory(device) or 0, 1)
    return platforms.bytes_needed(kernel.ready.result().call) / allowed
