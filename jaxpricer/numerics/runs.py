"""Group rows with equal keys into adjacent runs, by sorting a hash of the keys."""

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def sort_into_runs(keys: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """An order in which rows with equal keys are adjacent, and where each run starts in it."""
    columns = [column for key in keys if len(key) > 1 for column in key.reshape(count, -1).T]
    if not columns:
        return np.arange(count), np.zeros(1, dtype=int)
    # Sorting by a hash is quick, and a collision can only split a run, since runs are then found by value.
    digest = columns[0].view(np.uint64) * _MIXER
    for column in columns[1:]:
        digest = (digest ^ (digest >> np.uint64(29)) ^ column.view(np.uint64)) * _MIXER
    # A short hash sorts by counting, in a quarter of the time, and with few runs it seldom collides.
    short = (digest >> np.uint64(48)).astype(np.uint16)
    starts = _starts(columns, order := np.argsort(short, kind="stable"))
    if (np.diff(short[order[starts]]) == 0).any():
        starts = _starts(columns, order := np.argsort(digest))
    return order, starts


def _starts(columns: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    differs = np.zeros(len(order) - 1, dtype=bool)
    for column in columns:
        ordered = column[order]
        differs |= ordered[1:] != ordered[:-1]
    return np.flatnonzero(np.append(True, differs))
