"""How many groups one call takes on an accelerator: enough to keep it busy, and no more than its memory holds."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NoReturn, TypeVar

import jax

from jaxpricer.compiling.kernel import Kernel, accelerator_lock
from jaxpricer.errors import InputError
from jaxpricer.numerics import platforms

Result = TypeVar("Result")

# A call may fill this share of the free memory, since the compiler's figure leaves out the libraries' workspaces.
_SHARE_OF_MEMORY = 0.5
# As shares of the groups that keep an accelerator busy: the least that goes to one by default, and the narrowest call.
# A narrower one would take about as long, and be another kernel to compile.
_WORTH_AN_ACCELERATOR, _LEAST_SHARE = 1 / 8, 1 / 64


def full_width(least: float) -> int:
    """The next power of two. Each width is a kernel to compile, so there are few."""
    return 2 ** math.ceil(math.log2(max(least, 1)))


def devices_for_groups(groups: int, most: float) -> list[Any]:
    """`most` is the number of groups that keep an accelerator busy."""
    return platforms.devices_for(fills_an_accelerator=groups >= _WORTH_AN_ACCELERATOR * most)


def first_width(groups: int, most: float) -> int:
    return full_width(min(max(groups, _LEAST_SHARE * most), most))


def in_wide_calls(
    groups: int,
    width: int,
    device: Any,
    kernel_for: Callable[[int], Kernel],
    call: Callable[[int, int], Result],
    submit: Callable[..., Future[Any]],
) -> list[Result]:
    """The results of `call(start, width)` over all the groups, in no fixed order and at most at this width."""
    results, pending, tried = [], [range(groups)], []
    while pending:
        tried.append(kernel := kernel_for(width))
        (ratio,) = _unless_out_of_memory(kernel, _memory_ratio, kernel, device) or (2.0,)
        if ratio > 1 and width > 1:
            # Memory is proportional to the width, so one figure from the compiler gives the width that fits.
            width = max(width // full_width(ratio), 1)
            continue
        if kernel.ran_out_of_memory:
            _give_up(tried, device)
        parts = [part[start : start + width] for part in pending for start in range(0, len(part), width)]
        futures = [submit(_unless_out_of_memory, kernel, call, part.start, width) for part in parts]
        try:
            outcomes = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        results += [result for outcome in outcomes for result in outcome]
        pending = [part for part, outcome in zip(parts, outcomes, strict=True) if not outcome]
    return results


def _unless_out_of_memory(kernel: Kernel, function: Callable[..., Result], *arguments: Any) -> list[Result]:
    """The function's one result, or none if the kernel runs out of memory or has done so before."""
    try:
        return [] if kernel.ran_out_of_memory else [function(*arguments)]
    # JAX raises the second once a kernel has run before.
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        kernel.ran_out_of_memory = True
        return []


def _give_up(tried: list[Kernel], device: Any) -> NoReturn:
    for kernel in tried:  # the user may free some memory and call again
        kernel.ran_out_of_memory = False
    raise InputError(
        f"{device.device_kind} has too little free memory for one solve; "
        "free some, or run on the CPU with JAX_PLATFORMS=cpu"
    )


def _memory_ratio(kernel: Kernel, device: Any) -> float:
    """The memory that a call needs, divided by the memory that it may use."""
    kernel.prepare()
    needed = kernel.ready.result().bytes_needed
    with accelerator_lock:
        return needed / (_SHARE_OF_MEMORY * max(platforms.free_memory(device), 1))
