"""Run checks side by side in processes of their own, since nearly all of their time goes in compiling."""

import multiprocessing
import time
import traceback
import warnings


def _run(task):
    (name, check), start = task, time.perf_counter()
    warnings.simplefilter("ignore")
    try:
        result = check()
    except Exception:
        result = traceback.format_exc(limit=-4)
    return name, result, time.perf_counter() - start


def side_by_side(checks, processes, seconds):
    """Each check's name, its result or the text of its error, and its time. Any that runs too long fails."""
    deadline, unfinished = time.monotonic() + seconds, dict.fromkeys(checks)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        results = pool.imap_unordered(_run, checks.items())
        while unfinished:
            try:
                name, *outcome = results.next(max(deadline - time.monotonic(), 0))
            except multiprocessing.TimeoutError:
                break
            del unfinished[name]
            yield name, *outcome
    yield from ((name, "unfinished", seconds) for name in unfinished)
