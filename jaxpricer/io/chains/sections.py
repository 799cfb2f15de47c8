"""Chains that come in sections, each under a heading that names its expiry or its side, and perhaps a header again."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains import columns
from jaxpricer.io.chains.refusals import refuse_other_layouts
from jaxpricer.io.columns.cells import as_text
from jaxpricer.io.columns.titles import is_unusual_size, read_titles
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.options import MAX_TITLE_ROWS
from jaxpricer.io.tables.reader import Table
from jaxpricer.io.values.dates import find_date
from jaxpricer.io.values.symbols import read_symbol

_NUMBER = r"^\s*[-+$(]*[\d.,]*\d[\d.,]*[%)]?\s*$"
_PROSE = re.compile(r"[A-Za-z]{2}(:| [A-Za-z]{2})|^[A-Za-z]{5,}$")
_SIDE_WORD = re.compile(r"(?i)\b(call|put)s\b")
_TICKER, _MORNING = re.compile(r"[\^$]?[A-Z.]{1,6}"), re.compile(r"[(\[]AM[)\]]|\bAM[ -]settled")
_SCHEMA = {
    "heading_expiry": pl.String,
    "heading_side": pl.Float64,
    "heading_adjusted": pl.Boolean,
    "heading_morning": pl.Boolean,
}
HEADINGS = tuple(_SCHEMA)


class Sections(NamedTuple):
    rows: pl.DataFrame  # the quotes alone, with what their headings say in the columns `HEADINGS`
    remarks: list[list[str]]  # the other lines of prose
    has_expiries: bool  # a heading under the first header names an expiry
    titles: Sequence[Sequence[str]]  # the table's, without one that is only the first of those headings


class _Heading(NamedTuple):
    expiry: str | None = None
    side: float | None = None
    adjusted: bool | None = None
    morning: bool | None = None


def read_sections(table: Table) -> Sections:
    """Take out the headings, repeated headers and remarks, none of which has a number in it."""
    rows = table.all_rows()
    if table.kind == "json":  # a document may list the same quotes twice, whole and filtered
        rows = rows.unique(maintain_order=True)
    if not columns.score_header(table.headers):  # a grid has no sections
        if table.kind == "typed":
            first_cells = as_text(rows["0"].head(MAX_TITLE_ROWS)).fill_null("")
            refuse_other_layouts(table.name, [table.headers, *([cell] for cell in first_cells)])
        return Sections(rows, [], False, table.titles)

    # The titles count as headings before the first row.
    by_row = {at: _heading(title, False) for at, title in enumerate([[], *table.titles], start=-len(table.titles) - 1)}
    remarks = []
    cells = rows.drop(RAGGED)
    if table.kind in ("text", "workbook"):
        wordy = ~pl.any_horizontal(pl.col(cells.columns).str.contains(_NUMBER).fill_null(False))
        for at, *row in cells.with_row_index().filter(wordy).iter_rows():
            row = [(cell or "").strip() for cell in row]
            if columns.score_header(row) > 1:
                _check_same(table, row)
                by_row[at] = _Heading()
            elif not any(read_symbol(cell).venue for cell in row) and sum(map(bool, row)) <= max(2, len(row) // 3):
                heading = _heading(row, True)
                if heading != _Heading() or _PROSE.search(" ".join(row).strip()):
                    by_row[at] = heading
                    remarks += [row] * (heading == _Heading())

    has_expiries, titles = any(heading.expiry for at, heading in by_row.items() if at >= 0), table.titles
    if has_expiries and titles and not read_titles(titles).expiry and (first := _heading(titles[-1], True)).expiry:
        by_row[-1], titles = first, titles[:-1]
    headings = pl.DataFrame([(at, *one) for at, one in by_row.items()], {"at": pl.Int64, **_SCHEMA}, orient="row")
    headings = headings.with_columns(pl.col(HEADINGS).forward_fill())
    quotes = rows.with_columns(at=pl.int_range(len(rows))).filter(~pl.col("at").is_in(list(by_row)))
    if quotes.is_empty():
        raise InputError(f"{table.name} has a header but no quotes")
    return Sections(quotes.join_asof(headings, on="at").drop("at"), remarks, has_expiries, titles)


def _heading(row: Sequence[str], in_body: bool) -> _Heading:
    """Under the header, a date, perhaps with a ticker, is an expiry. Above it, that is the date of the quotes."""
    line = " ".join(filter(None, row))
    if not line:
        return _Heading()
    titles, sides = read_titles([row]), {word.lower() for word in _SIDE_WORD.findall(line)}
    rest = _SIDE_WORD.sub("", line).strip(" :-")
    day = find_date(rest) if in_body else None
    is_alone = day and (day == rest or _TICKER.fullmatch(rest.replace(day, "").strip(" :-")))
    expiry = titles.expiry or (day if is_alone else None)
    side = (1.0 if sides == {"call"} else -1.0) if len(sides) == 1 and (expiry or titles.sides) else None
    return _Heading(expiry, side, is_unusual_size(line), bool(_MORNING.search(line))) if expiry else _Heading(side=side)


def _check_same(table: Table, row: Sequence[str]) -> None:
    keys, first = ([*map(header_key, names)] for names in (row, table.written))
    if any(key != name for key, name in zip(keys, first, strict=False)):
        shown = ",".join(row)[:80]
        raise InputError(f"{table.name} has a second table with other columns ({shown}); keep one layout in a file")
