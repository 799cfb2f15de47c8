"""How many groups one call takes on an accelerator: all of them, or as many as its memory holds."""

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
# Each call counts on that share, so the threads of a process take turns.
_turn = threading.RLock()


def full_width(least: float) -> int:
    """The next power of two. Each width is a kernel to compile, so there are few."""
    power = 1
    while power < least:
        power *= 2
    return power


def in_wide_calls(
    groups: int, device: Any, kernel_for: Callable[[int], Kernel], call: Callable[[int, int], Result]
) -> list[Result]:
    """The results of `call(start, width)`, over all the groups. `kernel_for` takes a width."""
    results: list[Result] = []
    width, start = full_width(groups), 0
    while start < groups:
        kernel = kernel_for(width)
        try:
            excess = 2.0 if kernel.ran_out_of_memory else _excess(kernel, device)
            if excess > 1 and width > 1:
                width = max(width // full_width(excess), 1)
                continue
            with _turn:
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


def _excess(kernel: Kernel, device: Any) -> float:
    """What a call needs, over what it may have."""
    kernel.prepare()
    allowed = _SHARE_OF_MEMORY * max(platforms.free_memory(device) or 0, 1)
    return platforms.bytes_needed(kernel.ready.result().call) / allowed
