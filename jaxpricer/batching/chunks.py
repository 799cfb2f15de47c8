"""Value a very large array of Europeans in chunks, side by side.

On a GPU or on many cores, sorting and packing them takes longer than pricing them. Chunks let that use every core too.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpricer.batching.concrete import Results, value_rows
from jaxpricer.batching.plan import Batch, plan
from jaxpricer.compiling.threads import in_parallel, thread_count
from jaxpricer.engines import Settings
from jaxpricer.numerics.platforms import chosen_device, default_devices, is_cpu

_CHUNK_ROWS = 2**18
# With fewer, the kernels alone keep every core busy.
_FEWEST_THREADS = 4
# A chunk cannot be interrupted, so its methods must be as cheap as this. Some of the rows show which those are.
_MOST_SHARED_COST, _SAMPLED_ROWS = 100.0, 1024


def _gains_from_chunks(batch: Batch, settings: Settings) -> bool:
    family, (device, *others) = batch.family, default_devices()
    # Calls that span a CPU's devices must not overlap.
    if thread_count() < _FEWEST_THREADS or (others and is_cpu(device)):
        return False
    sample = batch.take(np.arange(0, batch.size, -(-batch.size // _SAMPLED_ROWS)))
    methods = (one.method for one in plan(sample, settings) if one.method)
    is_european = family.depends_only_on_expiry and not family.is_basket
    return is_european and all(method.batching.shared_cost <= _MOST_SHARED_COST for method in methods)


def value_in_chunks(batch: Batch, settings: Settings, greeks: Collection[str]) -> Results:
    """As `value_rows`."""
    if (count := batch.size // _CHUNK_ROWS) < 2 or not _gains_from_chunks(batch, settings):
        return value_rows(batch, settings, greeks)
    device = chosen_device()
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
