"""One function at one set of shapes: loaded from the cache, or else compiled as well as its use deserves."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpricer.compiling import executables, store, threads
from jaxpricer.compiling.executables import OPTIMISED, QUICK, Executable
from jaxpricer.compiling.keys import entry_key
from jaxpricer.compiling.notice import notice
from jaxpricer.compiling.source import is_own, source_digest
from jaxpricer.fields import choice
from jaxpricer.precision import float64

# Work counts as repeated after this many calls that took this long in all. A program that ends while the optimiser
# runs has to wait for it, so less would make short scripts slower.
_REPEATED_CALLS, _REPEATED_SECONDS = 16, 0.5
# Fewer calls qualify once they have taken as long as optimising would, which is this many times the quick compilation.
_OPTIMISING_COST = 3.0

_one_in_background = threading.Lock()


def _policy() -> str:
    policy = os.environ.get("JAXPRICER_OPTIMISE") or "auto"
    choice("JAXPRICER_OPTIMISE", policy, ("auto", "always", "never"))
    return policy


class _Lowered(NamedTuple):
    module: jax.stages.Lowered
    text: str


class Kernel:
    """`function(*static, *arguments)` for arguments like `examples`. Any thread may use it."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[Any, ...], examples: Any, devices: Sequence[Any], title: str
    ) -> None:
        self._function, self._static, self._devices, self._title = function, static, devices, title
        self._shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), examples)
        self._lock = threading.RLock()
        self._lowered: _Lowered | None = None
        self._ready: Future[Executable] | None = None
        self._asked_for_optimised = False
        self._calls, self._seconds = 0, 0.0
        self.optimiser: threading.Thread | None = None

    def prepare(self, large: bool = False) -> None:
        """Trace here if need be, and leave another core to load or compile. A `large` job waits for optimised code."""
        with self._lock:
            usable = self._ready is not None and not (self._ready.done() and self._ready.exception())
            if usable and (self._asked_for_optimised or not large):
                return
            policy = _policy() if self._devices[0].platform == "cpu" else "always"
            optimised = policy == "always" or (large and policy == "auto")
            if self.optimiser is not None:
                with notice.compiling(self._title):
                    self.optimiser.join()
            if not (usable and (self.wait().optimised or not optimised)):
                self._ready = self._start(optimised, accept_optimised=policy != "never")
            self._asked_for_optimised = optimised or policy == "never"

    def wait(self) -> Executable:
        """The best code so far, once what `prepare` began has finished."""
        assert self._ready is not None
        return self._ready.result()

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        executable, start = self.wait(), time.perf_counter()
        with float64(), threads.one_blas_thread() if executable.uses_lapack else nullcontext():
            results = jax.tree.map(np.asarray, executable.call(*arguments))
        if not (executable.optimised or self._asked_for_optimised or self.optimiser):
            self._count(time.perf_counter() - start, executable)
        return results

    def _count(self, seconds: float, quick: Executable) -> None:
        self._calls, self._seconds = self._calls + 1, self._seconds + seconds
        repeated = self._calls >= _REPEATED_CALLS and self._seconds > _REPEATED_SECONDS
        long = self._calls > 1 and self._seconds > _OPTIMISING_COST * quick.compile_seconds
        if (repeated or long) and self._lock.acquire(blocking=False):
            # No thread can start while Python shuts down, and none is needed then.
            with suppress(RuntimeError):
                if self.optimiser is None:
                    # Not a daemon: the process would crash if it ended in the middle of XLA.
                    optimiser = threading.Thread(target=self._optimise, name="jaxpricer-optimiser", daemon=False)
                    optimiser.start()
                    self.optimiser = optimiser
            self._lock.release()

    def _optimise(self) -> None:
        """Swap in optimised code while the quick code goes on serving. If this fails, the quick code is still right."""
        with (
            _one_in_background,
            notice.compiling(f"faster code for {self._title}", background=True),
            suppress(Exception),
        ):
            if not threading.main_thread().is_alive():
                return
            executable = self._load(self._stored(optimised=True))
            if executable is None:
                finish = self._trace(optimised=True)
                if not threading.main_thread().is_alive():
                    return
                executable = finish()
            ready: Future[Executable] = Future()
            ready.set_result(executable)
            self._ready = ready

    def _start(self, optimised: bool, accept_optimised: bool) -> Future[Executable]:
        with notice.compiling(self._title):
            content = self._stored(optimised=True) if accept_optimised else None
            if content is None and not optimised:
                content = self._stored(optimised=False)
            finish = self._trace(optimised) if content is None else None
            # The notice lasts from here until the other core is done, with no gap.
            waiting = ExitStack()
            waiting.enter_context(notice.compiling(self._title))

        def load_or_compile() -> Executable:
            with waiting:
                return self._load(content) or (finish or self._trace(optimised))()

        return threads.submit(load_or_compile)

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        with float64(), jax.disable_jit(False), jax.default_device(self._devices[0]):
            yield

    def _lower(self) -> _Lowered:
        if self._lowered is None:
            with self._tracing():
                module = jax.jit(partial(self._function, *self._static)).lower(*self._shapes)
            self._lowered = _Lowered(module, module.as_text())
        return self._lowered

    def _key(self, optimised: bool) -> str:
        """Nothing short of tracing shows all that a caller's own code depends on, so that is known by its program."""
        source = source_digest() if is_own(self._static) else None
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        program = f"{source} {name} {self._static!r} " if source else self._lower().text
        leaves, structure = jax.tree.flatten(self._shapes)
        program += f"{structure} {[(leaf.shape, leaf.dtype.name) for leaf in leaves]}"
        with self._tracing():
            return entry_key(program, OPTIMISED if optimised else QUICK, self._devices)

    def _stored(self, optimised: bool) -> bytes | None:
        folder = store.cache_folder()
        return folder and store.read(folder, self._key(optimised))

    def _load(self, content: bytes | None) -> Executable | None:
        # Whatever is wrong with an entry, compiling again mends it.
        with suppress(Exception), self._tracing():
            return None if content is None else executables.from_bytes(content, self._devices)
        return None

    def _trace(self, optimised: bool) -> Callable[[], Executable]:
        """The part of compiling that holds Python's lock. It returns the rest, which can run beside other work."""
        lowered, folder, limit = self._lower(), store.cache_folder(), store.size_limit()
        # A callback's address means nothing to another process.
        key = self._key(optimised) if folder and "callback" not in lowered.text else None

        def finish() -> Executable:
            start = time.perf_counter()
            with self._tracing():
                compiled = executables.compile_with(lowered.module, OPTIMISED if optimised else QUICK)
            executable = Executable(compiled, optimised, "lapack_" in lowered.text, time.perf_counter() - start)
            if folder and key and (content := executables.to_bytes(executable)):
                store.write(folder, key, content, limit)
            return executable

        return finish
