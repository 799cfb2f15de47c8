"""Pandas frames as polars frames."""

from typing import Any

import polars as pl


def from_pandas(frame: Any) -> pl.DataFrame:
    """A pandas frame with columns named by position. NaN is pandas' empty cell, so it becomes null."""
    return pl.DataFrame({str(at): _pandas_column(frame.iloc[:, at]) for at in range(frame.shape[1])})


def _pandas_column(column: Any) -> pl.Series:
    try:
        return pl.Series(pl.from_pandas(column.rename("")))
    except (ImportError, TypeError, ValueError, NotImplementedError, OverflowError):
        # Text mixed with numbers has no Arrow type, and pyarrow may not be installed.
        return pl.Series(column.astype("string").to_numpy(dtype=object, na_value=None).tolist(), dtype=pl.String)
