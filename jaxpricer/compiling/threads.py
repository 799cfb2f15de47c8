"""Use every core, and leave the host process as it was found."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any

_MOST_THREADS = 8


@cache
def _pool(process: int) -> Executor:
    # Importing this fails, as submitting does, once the main thread has ended.
    from concurrent.futures import ThreadPoolExecutor

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST_THREADS), thread_name_prefix="jaxpricer")


def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Run it on another core; or here and now, in a thread that has outlived the main one and so the pool."""
    try:
        return _pool(os.getpid()).submit(function, *arguments)
    except RuntimeError:
        pass
    done: Future[Any] = Future()
    done.set_result(function(*arguments))
    return done


class _BlasLimit:
    """BLAS's own threads only spin on matrices this small, and take the cores that other calls need.

    Its thread count belongs to the whole process, so the first caller in lowers it and the last one out restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._libraries: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._libraries is None:
                # Only kernels that use LAPACK come here, so its BLAS is loaded by now.
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(user_api="blas")
            if not self._callers:
                self._limit = self._libraries.limit(limits=1)
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()
