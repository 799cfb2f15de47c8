"""JAX and Polars run on threads that a forked process does not inherit, so there they would wait for ever."""

import os

_STARTED_IN: dict[str, int] = {}


def refuse_after_fork(library: str) -> None:
    """Call this before work that needs the library's threads."""
    if _STARTED_IN.setdefault(library, os.getpid()) != os.getpid():
        raise RuntimeError(
            f"this process was forked after its parent had used {library}, which would hang here; start workers by "
            'spawn, as in multiprocessing.get_context("spawn").Pool()'
        )
