"""Value a very large array of Europeans in chunks, side by side.

On a GPU or on many cores, sorting and packing them takes longer than pricing them. Chunks let that use every core too.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpricer.batching.concrete import Results, value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.compiling.threads import in_parallel, thread_count
from jaxpricer.engines import Settings
from jaxpricer.numerics.platforms import chosen_device

_CHUNK_ROWS = 2**18
# With fewer, the kernels alone keep every core busy.
_FEWEST_THREADS = 4


def value_in_chunks(batch: Batch, settings: Settings, greeks: Collection[str]) -> Results:
    """As `value_rows`."""
    count, device = batch.size // _CHUNK_ROWS, chosen_device()
    if count < 2 or thread_count() < _FEWEST_THREADS or not batch.family.depends_only_on_expiry:
        return value_rows(batch, settings, greeks)
    starts = [batch.size * at // count for at in range(count + 1)]

    def value(start: int, stop: int) -> Results:
        columns = {name: one if len(one) == 1 else one[start:stop] for name, one in batch.columns.items()}
        with jax.default_device(device):
            return value_rows(replace(batch, columns=columns, shape=(stop - start,)), settings, greeks)

    return _joined(in_parallel(value, starts[:-1], starts[1:]), starts[:-1])


def _joined(parts: Sequence[Results], starts: Sequence[int]) -> Results:
    def renumbered(field: str) -> list[tuple[np.ndarray, Any]]:
        by_part = zip(parts, starts, strict=True)
        return [(rows + start, what) for part, start in by_part for rows, what in getattr(part, field)]

    results = Results(
        {name: np.concatenate([part.outputs[name] for part in parts]) for name in parts[0].outputs},
        np.concatenate([part.tolerance for part in parts]),
        notes=renumbered("notes"),
        refusals=renumbered("refusals"),
        methods=renumbered("methods"),
    )
    for part, start in zip(parts, starts, strict=True):
        for name, runs in part.runs.items():
            results.record_runs(name, start + np.arange(runs.shape[1]), runs)
    return results
