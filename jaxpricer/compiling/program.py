"""`jax.jit` for the package's own use: concrete calls go through kernels that start quickly and are cached."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import update_wrapper
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpricer.arrays import is_traced
from jaxpricer.compiling.kernel import Kernel
from jaxpricer.compiling.recipe import Recipe
from jaxpricer.numerics.platforms import devices_for

# Each kernel holds memory, and a program that makes a new model class or optimiser for every call would keep them all.
_MOST_KERNELS = 256
# Its code also takes hundreds of memory maps. Linux allows about 65,000, and XLA ends the process when they run out.
_MOST_MAPS, _MAPS = 40_000, Path("/proc/self/maps")


def _maps_in_use() -> int:
    try:
        return _MAPS.read_bytes().count(b"\n")
    except OSError:
        return 0


class Program:
    """A function whose first `static` arguments are hashable and fix its shape; the rest are pytrees of arrays.

    `title` takes the static arguments, and names the work for a person who is waiting for it. A `costly` one is
    so slow in quick code that it always waits for the optimiser. `is_long` takes the static arguments too, and says
    that the program is made of many small operations, for which light optimisation is enough. A costly one always is.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int,
        title: Callable[..., str],
        costly: bool = False,
        is_long: Callable[..., bool] = lambda *_: False,
    ) -> None:
        self._is_long = is_long
        self._function, self._static, self._title, self._costly = function, static, title, costly
        self._jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._lock = threading.Lock()
        self.kernels: OrderedDict[Any, Kernel] = OrderedDict()
        update_wrapper(self, function)

    def kernel(self, *arguments: Any, devices: Sequence[Any] = ()) -> Kernel:
        """The kernel for these arguments, whose leaves are NumPy arrays. It may not be prepared yet."""
        static, arrays = arguments[: self._static], arguments[self._static :]
        devices = tuple(devices) or (devices_for(fills_an_accelerator=False)[0],)
        leaves, structure = jax.tree.flatten(arrays)
        key = (static, structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]), devices)
        with self._lock:
            kernel = self.kernels.pop(key, None)
            if kernel is None:
                self._make_room()
                recipe = Recipe(self._function, static, arrays, devices, self._costly or self._is_long(*static))
                kernel = Kernel(recipe, self._title(*static))
            self.kernels[key] = kernel
        return kernel

    def _make_room(self) -> None:
        """Drop the kernels that were used longest ago. Any that is wanted again comes back from the cache."""
        if len(self.kernels) >= _MOST_KERNELS:
            self.kernels.popitem(last=False)
        if len(self.kernels) > 1 and _maps_in_use() > _MOST_MAPS:
            for _ in range(len(self.kernels) // 2):
                self.kernels.popitem(last=False)
            gc.collect()

    def prepare(self, *arguments: Any) -> Kernel:
        """The kernel for these concrete arguments, which goes on compiling or loading on another core."""
        kernel = self.kernel(*arguments[: self._static], *jax.tree.map(np.asarray, arguments[self._static :]))
        kernel.prepare(large=self._costly)
        return kernel

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arrays := arguments[self._static :]):
            return self._jitted(*arguments)
        arrays = jax.tree.map(np.asarray, arrays)
        return self.prepare(*arguments[: self._static], *arrays)(*arrays)


def program(static: int, title: Callable[..., str], **options: Any) -> Callable[[Callable[..., Any]], Program]:
    return lambda function: Program(function, static, title, **options)
