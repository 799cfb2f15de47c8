"""Run checks side by side in processes of their own, since nearly all of their time goes in compiling."""

import multiprocessing
import time
import traceback
import warnings
from multiprocessing.connection import wait

import jax

# JAX never returns memory to the card, so a process that has used this much is replaced.
MOST_BYTES = 1.5e9


def _serve(connection):
    warnings.simplefilter("ignore")
    while True:
        check = connection.recv()
        try:
            result = check()
        except Exception:
            result = traceback.format_exc(limit=-4)
        connection.send((result, (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) > MOST_BYTES))


class _Worker:
    def __init__(self):
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()

    def begin(self, name, check):
        self.name, self.start = name, time.monotonic()
        self.connection.send(check)

    def outcome(self):
        """The result, and whether the process should be replaced."""
        try:
            return self.connection.recv()
        except (EOFError, ConnectionResetError):
            return "its process died", True


def side_by_side(checks, processes, seconds):
    """Each check's name, its result or the text of its error, and its time. Any that runs too long fails."""
    deadline, waiting, idle, busy = time.monotonic() + seconds, list(checks), [], {}
    while (waiting or busy) and time.monotonic() < deadline:
        while waiting and len(busy) < processes:
            worker, name = idle.pop() if idle else _Worker(), waiting.pop(0)
            worker.begin(name, checks[name])
            busy[worker.connection] = worker
        for worker in map(busy.pop, wait(list(busy), deadline - time.monotonic())):
            result, is_spent = worker.outcome()
            if is_spent:
                worker.process.kill()
            else:
                idle.append(worker)
            yield worker.name, result, time.monotonic() - worker.start
    for worker in (*idle, *busy.values()):
        worker.process.kill()
    yield from ((name, "unfinished", seconds) for name in (*(worker.name for worker in busy.values()), *waiting))
