"""Use every core, and leave the host process as it was found."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any

_MOST_THREADS = 16


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def _new_pool() -> Executor:
    # Importing this fails, as submitting does, once the main thread has ended.
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(thread_count(), thread_name_prefix="jaxpricer")


_pool = cache(_new_pool)


def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Run it on another core; or here and now, in a thread that has outlived the main one and so the pool."""
    try:
        return _pool().submit(function, *arguments)
    except RuntimeError:
        pass
    return run_now(function, *arguments)


def in_parallel(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """As `map`, for work that itself waits for the pool, and so needs threads of its own."""
    if not threading.main_thread().is_alive():
        return list(map(function, *arguments))
    with _new_pool() as pool:
        return list(pool.map(function, *arguments))


def run_now(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    done: Future[Any] = Future()
    done.set_result(function(*arguments))
    return done


@cache
def _blas() -> Any:
    """Only kernels that use LAPACK ask, so its BLAS is loaded by now."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _release_blas() -> None:
    """From threadpoolctl 3.8 only the first thread to set a limit may set another, and here any thread may."""
    for library in _blas().lib_controllers:
        getattr(library, "clear_controlling_thread", lambda: None)()


class _OneBlasThread:
    """The limit applies to the whole process, so the first caller in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._limits = _blas().limit(limits=1)
                _release_blas()
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limits.restore_original_limits()
                    _release_blas()


# BLAS's own threads only spin on matrices this small, and take the cores that other calls need.
one_blas_thread = _OneBlasThread()
