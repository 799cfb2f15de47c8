"""Run a function over a book's chunks in order, here or on dask.distributed."""

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import polars as pl

from jaxpricer.batching.workers import share_out
from jaxpricer.errors import InputError
from jaxpricer.io.books.reader import BookChunk

_CONNECT_SECONDS, _WORKER_SECONDS = 4, 60
_MOST_LOCAL_WORKERS = 8
Result = TypeVar("Result")


def _cards() -> list[str]:
    """The name by which CUDA_VISIBLE_DEVICES picks each GPU that JAX sees."""
    count = sum(device.platform == "gpu" for device in jax.local_devices())
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (visible.split(",") if visible else list(map(str, range(count))))[:count]


@contextmanager
def _local_cluster(kind: Any) -> Iterator[Any]:
    """One worker for each GPU, blind to the others so that it leaves their memory alone; or else one per core."""
    cards = _cards()
    workers = 0 if cards else min(os.cpu_count() or 1, _MOST_LOCAL_WORKERS)
    with kind(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=logging.ERROR
    ) as cluster:
        for card in cards:
            options = cluster.new_spec["options"] | {"env": {"CUDA_VISIBLE_DEVICES": card}, "memory_limit": None}
            cluster.worker_spec[f"card {card}"] = cluster.new_spec | {"options": options}
        cluster.scale(workers + len(cards))
        yield cluster


@contextmanager
def connect(scheduler: str | None) -> Iterator[Any]:
    """A client for a scheduler's address, or for "local": a cluster of this machine's cards or cores on loopback."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('--scheduler needs dask.distributed; install it with: pip install ".[cluster]"') from None
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler == "local":
            address = stack.enter_context(_local_cluster(LocalCluster))
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield client


def _result(client: Any, future: Any) -> Any:
    """Wait for one chunk. The scheduler reruns a lost worker's chunks, so only the loss of all of them ends the run."""
    from distributed import KilledWorker

    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=2)
        except TimeoutError:
            if client.status != "running":
                raise InputError("the connection to the Dask scheduler was lost") from None
            last_seen = time.monotonic() if client.nthreads() else last_seen
            if time.monotonic() - last_seen > _WORKER_SECONDS:
                raise InputError(f"the Dask scheduler has had no worker for {_WORKER_SECONDS} seconds") from None
        except KilledWorker:
            raise InputError(
                "Dask workers keep dying on one chunk; give them more memory, or lower --chunk-rows"
            ) from None


def _on_workers(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
    from distributed import worker_client

    with worker_client() as client:
        return client.gather([client.submit(partial(function, *task), pure=False) for task in tasks])


def _sharing_out(function: Callable[[pl.DataFrame], Result], values: pl.DataFrame) -> Result:
    token = share_out.set(_on_workers)
    try:
        return function(values)
    finally:
        share_out.reset(token)


def map_chunks(
    function: Callable[[pl.DataFrame], Result], chunks: Iterable[BookChunk], client: Any = None
) -> Iterator[tuple[BookChunk, Result]]:
    """Yield each chunk with `function` of its values. Only a few chunks for each worker are in flight at once."""
    if client is None:
        yield from ((chunk, function(chunk.values)) for chunk in chunks)
        return
    in_flight: deque[tuple[BookChunk, Any]] = deque()
    for chunk in chunks:
        # The rows travel inside the task, not scattered, so that the scheduler can run it again.
        in_flight.append((chunk, client.submit(partial(_sharing_out, function), chunk.values, pure=False)))
        while len(in_flight) > 2 * max(len(client.nthreads()), 1):
            oldest, future = in_flight.popleft()
            yield oldest, _result(client, future)
    yield from ((chunk, _result(client, future)) for chunk, future in in_flight)
