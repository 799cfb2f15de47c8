"""Workbooks and pandas frames as polars frames."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl


def read_sheets(path: Path) -> Iterator[pl.DataFrame]:
    """Each visible sheet of a workbook as text, with no header and with columns named by position."""
    import fastexcel

    workbook = fastexcel.read_excel(path.read_bytes())
    for name in workbook.sheet_names:
        sheet = workbook.load_sheet(name, header_row=None, dtypes="string")
        if sheet.visible != "visible" or not sheet.width:
            continue
        texts = pl.DataFrame(sheet)
        numbers = pl.DataFrame(workbook.load_sheet(name, header_row=None, dtypes="float"))
        yield pl.DataFrame({str(at): _unrounded(*pair) for at, pair in enumerate(zip(texts, numbers, strict=True))})


def _unrounded(text: pl.Series, number: pl.Series) -> pl.Series:
    # Numbers read as text are rounded to nine decimals. Text cells, such as 007, show no difference and stay.
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    text = number.cast(pl.String).zip_with(rounded, text)
    return text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")


def from_pandas(frame: Any) -> pl.DataFrame:
    """A pandas frame with columns named by position. NaN is pandas' empty cell, so it becomes null."""
    return pl.DataFrame({str(at): _pandas_column(frame.iloc[:, at]) for at in range(frame.shape[1])})


def _pandas_column(column: Any) -> pl.Series:
    try:
        return pl.Series(pl.from_pandas(column.rename("")))
    except (ImportError, TypeError, ValueError, NotImplementedError, OverflowError):
        # Text mixed with numbers has no Arrow type, and pyarrow may not be installed.
        return pl.Series(column.astype("string").to_numpy(dtype=object, na_value=None).tolist(), dtype=pl.String)
