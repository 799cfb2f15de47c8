"""The steps from a function to machine code, quick or optimised: trace, compile, store and load."""

import hashlib
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpricer.compiling import executables, store
from jaxpricer.compiling.executables import FOR_A_CARD, LIGHTLY_OPTIMISED, OPTIMISED, QUICK, Executable
from jaxpricer.compiling.keys import entry_key
from jaxpricer.compiling.source import is_own, source_digest
from jaxpricer.numerics import platforms
from jaxpricer.numerics.elementary import library_routines
from jaxpricer.precision import float64


class _Lowered(NamedTuple):
    module: jax.stages.Lowered
    text: str

    def identity(self) -> str | None:
        """All that the program computes with, or None where that cannot be told."""
        # From JAX 0.12 a large constant is an argument in the text, and yet is saved with the code.
        constants = [np.asarray(value) for value in getattr(self.module._lowering, "const_args", ())]
        # A callback's address means nothing to another process.
        if "callback" in self.text or ("jax.const" in self.text and not constants):
            return None
        return self.text + repr([hashlib.sha256(value.tobytes()).hexdigest() for value in constants])


class Recipe:
    """`function(*static, *arguments)` on `devices`, for arguments with the shapes of `examples`."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        examples: Any,
        devices: Sequence[Any],
        is_long: bool = False,
    ) -> None:
        self._function, self._static, self.devices = function, static, devices
        self._shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), examples)
        self.is_on_a_cpu = platforms.is_cpu(devices[0])
        self._best_options = (LIGHTLY_OPTIMISED if is_long else OPTIMISED) if self.is_on_a_cpu else FOR_A_CARD
        self._lowered: _Lowered | None = None
        self._lowered_as_quick = False

    @contextmanager
    def _settings(self) -> Iterator[None]:
        with float64(), jax.disable_jit(False), jax.default_device(self.devices[0]):
            yield

    def _lower(self, optimised: bool) -> _Lowered:
        # A caller's own code is traced once only, so that both speeds are sure to compute the same thing.
        quick = not optimised and is_own(self._static)
        if self._lowered is None or quick != self._lowered_as_quick:
            function: Any = partial(self._function, *self._static)
            # Code that comes out of JAX's own cache cannot be saved again: it loads, and then fails to run. A name
            # that JAX has never seen makes it compile afresh.
            novelty = f"_{secrets.token_hex(8)}" if store.cache_folder() else ""
            function.__name__ = self._function.__name__ + novelty
            with self._settings(), library_routines(quick or not self.is_on_a_cpu):
                module = jax.jit(function).lower(*self._shapes)
            self._lowered, self._lowered_as_quick = _Lowered(module, module.as_text().replace(novelty, "")), quick
        return self._lowered

    def _key(self, optimised: bool) -> str | None:
        """Nothing short of tracing shows all that a caller's own code depends on, so that is known by its program."""
        source = source_digest() if is_own(self._static) else None
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        program = f"{source} {name} {self._static!r}" if source else self._lower(optimised).identity()
        if program is None:
            return None
        leaves, structure = jax.tree.flatten(self._shapes)
        arguments = f"{structure} {[(leaf.shape, leaf.dtype.name) for leaf in leaves]}"
        with self._settings():
            return entry_key(f"{program} {arguments}", self._best_options if optimised else QUICK, self.devices)

    def stored(self, optimised: bool) -> bytes | None:
        folder = store.cache_folder()
        key = self._key(optimised) if folder else None
        return store.read(folder, key) if folder and key else None

    def load(self, content: bytes | None) -> Executable | None:
        # Whatever is wrong with an entry, compiling again mends it.
        with suppress(Exception), self._settings():
            return None if content is None else executables.from_bytes(content, self.devices)
        return None

    def trace(self, optimised: bool) -> Callable[[], Executable]:
        """Do the part that holds Python's lock. Return the rest, which compiles and can run beside other work."""
        lowered, folder, limit = self._lower(optimised), store.cache_folder(), store.size_limit()
        key = self._key(optimised) if folder else None
        if is_own(self._static):
            self._lowered = None

        def finish() -> Executable:
            start = time.perf_counter()
            with self._settings():
                compiled = executables.compile_with(lowered.module, self._best_options if optimised else QUICK)
            seconds, memory = time.perf_counter() - start, 0 if self.is_on_a_cpu else platforms.bytes_needed(compiled)
            executable = Executable(compiled, optimised, "lapack_" in lowered.text, seconds, memory)
            if folder and key and (content := executables.to_bytes(executable)):
                store.write(folder, key, content, limit)
            return executable

        return finish
