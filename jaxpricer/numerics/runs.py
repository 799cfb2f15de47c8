"""Bring equal rows together."""

import numpy as np


def sort_into_runs(keys: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """An order in which rows with equal keys are adjacent, and where each run starts in it."""
    columns = [column for key in keys if len(key) > 1 for column in key.reshape(count, -1).T]
    if not columns:
        return np.arange(count), np.zeros(1, dtype=int)
    # Sorting by a hash is quick, and a collision can only split a run, since runs are then found by value.
    digest = np.zeros(count, dtype=np.uint64)
    for column in columns:
        digest = (digest ^ (digest >> np.uint64(29)) ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(digest)
    differs = np.zeros(count - 1, dtype=bool)
    for column in columns:
        ordered = column[order]
        differs |= ordered[1:] != ordered[:-1]
    return order, np.flatnonzero(np.append(True, differs))
