"""A result as a table that fits the terminal."""

import re

import polars as pl
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

_WIDEST_CELL = 48
_GAP = 3


def print_table(rows: pl.DataFrame, height: int) -> None:
    """Print the first `rows` of a result that has `height` rows in all.

    Columns that do not fit continue in another table below, under the same row numbers, so no digit is ever cut off.
    """
    console = Console()
    columns = {
        _printable(column.name): [_show(cell) for cell in column.to_list()]
        for column in rows
        if rows.is_empty() or any(_show(cell) for cell in column.to_list())
    }
    numbers = [str(number + 1) for number in range(len(rows))]
    pages: list[list[str]] = [[]]
    room = full = console.width - len(str(len(rows))) - _GAP
    for name, cells in columns.items():
        width = min(max(map(cell_len, [name, *cells])), _WIDEST_CELL) + _GAP
        if width > room and pages[-1]:
            pages.append([])
            room = full
        pages[-1].append(name)
        room -= width
    for page in pages:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        shown = ({"#": numbers} if len(pages) > 1 else {}) | {name: columns[name] for name in page}
        for name, cells in shown.items():
            numeric = all(re.fullmatch(r"[-+\d.,e%]*", cell) for cell in cells)
            table.add_column(
                Text(name), justify="right" if numeric else "left", max_width=_WIDEST_CELL, overflow="fold"
            )
        for row in zip(*shown.values(), strict=True):
            table.add_row(*map(Text, row))  # as Text, brackets in the input are not taken for markup
        console.print(table)
        if page is not pages[-1]:
            console.print()
    if height > len(rows):
        console.print(
            f"Showing the first {len(rows)} of {height:,} rows. Give -o FILE to save them all.", highlight=False
        )


def _show(cell: object) -> str:
    if cell is None:
        return ""
    return f"{cell:.8g}" if isinstance(cell, float) else _printable(str(cell))


def _printable(text: str) -> str:
    """Text without the control characters that would drive the terminal, and cut to a few lines."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).strip()
    return text if len(text) <= 400 else text[:397] + "..."
