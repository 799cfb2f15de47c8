"""Share the runs of a simulation among a cluster's workers."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.devices import Job, start_here
from jaxpricer.batching.plan import Batch
from jaxpricer.engines import Method
from jaxpricer.engines.method import Outputs

# On a cluster: a function that calls another with each tuple of arguments, on any worker, and returns the results.
share_out: ContextVar[Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]] | None] = ContextVar(
    "share_out", default=None
)
_TASKS = 16


def _outputs_here(method: Method, batch: Batch, request: Request) -> Outputs:
    job = start_here(method, batch, request)
    while future := job.advance(is_only_job=True):
        wait([future])
    return job.results()


class SharedJob(Job):
    """The rows of one run are consecutive, so slices of the batch keep most groups whole."""

    def __init__(self, method: Method, batch: Batch, request: Request) -> None:
        slices = np.array_split(np.arange(batch.size), min(_TASKS, batch.size))
        self._tasks, self._calls = [(method, batch.take(rows), request) for rows in slices], None

    def advance(self, is_only_job: bool) -> Future[Any] | None:
        return None

    def results(self) -> Outputs:
        on_workers = share_out.get()
        assert on_workers
        return jax.tree.map(lambda *parts: np.concatenate(parts), *on_workers(_outputs_here, self._tasks))


def start_job(method: Method, batch: Batch, request: Request) -> Job:
    return (SharedJob if method.batching.is_shared_out and share_out.get() else start_here)(method, batch, request)
