"""One function at one set of shapes: loaded from the cache, or else compiled as well as its use deserves."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, nullcontext, suppress
from typing import Any

import jax
import numpy as np

from jaxpricer.compiling import threads
from jaxpricer.compiling.executables import Executable
from jaxpricer.compiling.notice import notice
from jaxpricer.compiling.recipe import Recipe
from jaxpricer.errors import choice
from jaxpricer.precision import float64

# Work counts as repeated after this many calls that took this long in all. A program that ends while the optimiser
# runs has to wait for it, so less would make short scripts slower.
_REPEATED_CALLS, _REPEATED_SECONDS = 16, 0.5
# Fewer calls qualify once they have taken as long as optimising would: this many times the quick compilation.
_OPTIMISING_COST = 4.0

# Optimising in the background takes one core at most.
_one_at_a_time = threading.Lock()
# A kernel holds its working memory while it is being launched, and assumes that no other does. So launches take turns.
accelerator_lock = threading.Lock()


def optimisation_policy() -> str:
    policy = os.environ.get("JAXPRICER_OPTIMISE") or "auto"
    choice("JAXPRICER_OPTIMISE", policy, ("auto", "always", "never"))
    return policy


class Kernel:
    """Any thread may use it, after `prepare`."""

    def __init__(self, recipe: Recipe, title: str) -> None:
        self._recipe, self._title = recipe, title
        self._lock = threading.Lock()
        self._ready: Future[Executable] | None = None
        # Calls never wait for `_ready`: they would fill the pool that a better kernel is queued to compile on.
        self._serving: Executable | None = None
        # Whether nothing better will be asked for than what `_ready` gives.
        self._final = False
        self._calls, self._seconds = 0, 0.0
        self.optimiser: threading.Thread | None = None
        self.ran_out_of_memory = False

    def prepare(self, large: bool = False) -> None:
        """Trace here if need be, and leave another core to load or compile. A `large` job waits for optimised code."""
        with self._lock:
            usable = self._ready is not None and not (self._ready.done() and self._ready.exception())
            if usable and (self._final or not large):
                return
            policy = optimisation_policy() if self._recipe.is_on_a_cpu else "always"
            optimised = policy == "always" or (large and policy == "auto")
            if self.optimiser is not None:
                with notice.compiling(self._title):
                    self.optimiser.join()
            if not usable or (optimised and not self.ready.result().optimised):
                self._ready = self._start(optimised, accept_optimised=policy != "never")
            self._final = optimised or policy == "never"

    def _start(self, optimised: bool, accept_optimised: bool) -> Future[Executable]:
        recipe = self._recipe
        with ExitStack() as stack:
            stack.enter_context(notice.compiling(self._title))
            content = recipe.stored(optimised=True) if accept_optimised else None
            if content is None and not optimised:
                content = recipe.stored(optimised=False)
            finish: Callable[[], Executable] | None = None if content else recipe.trace(optimised)
            still_waiting = stack.pop_all()

        def load_or_compile() -> Executable:
            with still_waiting:
                self._serving = executable = recipe.load(content) or (finish or recipe.trace(optimised))()
            return executable

        return threads.submit(load_or_compile)

    @property
    def ready(self) -> Future[Executable]:
        """The best code so far, or what `prepare` has begun."""
        assert self._ready is not None
        return self._ready

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        executable, start = self._serving or self.ready.result(), time.perf_counter()
        with float64(), jax.disable_jit(False), threads.one_blas_thread() if executable.uses_lapack else nullcontext():
            with nullcontext() if self._recipe.is_on_a_cpu else accelerator_lock:
                launched = executable.call(*arguments)
            results = jax.tree.map(np.asarray, launched)
        if not (executable.optimised or self._final or self.optimiser):
            self._count(time.perf_counter() - start, executable)
        return results

    def _count(self, seconds: float, quick: Executable) -> None:
        self._calls, self._seconds = self._calls + 1, self._seconds + seconds
        repeated = self._calls >= _REPEATED_CALLS and self._seconds > _REPEATED_SECONDS
        long = self._calls > 2 and self._seconds > _OPTIMISING_COST * quick.compile_seconds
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
        waiting = notice.compiling(f"faster code for {self._title}", background=True)
        with _one_at_a_time, waiting, suppress(Exception):
            if not threading.main_thread().is_alive():
                return
            executable = self._recipe.load(self._recipe.stored(optimised=True))
            if executable is None:
                finish = self._recipe.trace(optimised=True)
                if not threading.main_thread().is_alive():
                    return
                executable = finish()
            ready: Future[Executable] = Future()
            ready.set_result(executable)
            self._ready, self._serving = ready, executable
