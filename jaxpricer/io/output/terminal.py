"""Columns of text, lined up to fit a terminal."""

import math
import re
import shutil
import textwrap
from collections.abc import Mapping, Sequence
from itertools import islice

import polars as pl
from rich.cells import cell_len

WIDEST, _GAP, _NARROWEST_LABEL = 100, 2, 12
Columns = Mapping[str, Sequence[str]]


def width() -> int:
    return min(shutil.get_terminal_size((WIDEST, 24)).columns, WIDEST)


def width_of(columns: Columns) -> int:
    return sum(max(map(cell_len, [name, *cells])) + _GAP for name, cells in columns.items()) - _GAP


def block(labels: Columns, numbers: Columns) -> list[str]:
    """The lines of a table. Long labels are cut to make room. Numbers never are: they go on in another table below."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    least = sum(min(width_of({name: cells}), _NARROWEST_LABEL) + _GAP for name, cells in labels.items())
    pages: list[dict[str, Sequence[str]]] = [{}]
    for name, cells in numbers.items():
        if pages[-1] and least + width_of(pages[-1] | {name: cells}) > width():
            pages.append({})
        pages[-1][name] = cells
    lines = []
    for page in pages:
        columns = [*map(Column, labels), *(Column(name, justify="right", no_wrap=True) for name in page)]
        table = Table(*columns, box=SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for row in zip(*labels.values(), *page.values(), strict=True):
            table.add_row(*(Text(printable(cell), no_wrap=True) for cell in row))
        console = Console(width=max(width(), least + width_of(page)), height=25)
        lines += ["", *("".join(part.text for part in line).rstrip() for line in console.render_lines(table))]
    return lines[1:]


def paragraph(text: str) -> list[str]:
    return textwrap.wrap(printable(text)[:600], width(), subsequent_indent="  ", break_on_hyphens=False)


def figures(column: pl.Series, digits: int, most_places: int = 6) -> list[str]:
    """Numbers with their points in line: about `digits` of the largest, and at least two places if any are allowed."""
    if column.dtype == pl.List:
        entries = iter(figures(column.drop_nulls().explode(), digits, most_places))
        return ["|".join(islice(entries, count or 0)) for count in column.list.len()]
    largest = max((abs(value) for value in column.drop_nulls() if math.isfinite(value)), default=0.0)
    places = min(max(digits - 1 - math.floor(math.log10(largest or 1.0)), 2), most_places)

    def figure(value: float | None) -> str:
        if value is None:
            return ""
        return f"{value:.3e}" if abs(value) >= 1e12 else f"{round(value, places) + 0.0:,.{places}f}"

    return [*map(figure, column)]


def plain(column: pl.Series) -> list[str]:
    """Cells as short as they can be written."""
    return ["" if cell is None else f"{cell:.8g}" if isinstance(cell, float) else str(cell) for cell in column]


def printable(text: str) -> str:
    """Text without the control characters that would drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text[:1000]).strip()
