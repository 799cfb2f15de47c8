"""Delimited text: its encoding, and its cells in blocks of bounded size."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.tables.options import MAX_CELL_CHARACTERS, MAX_COLUMNS

SEPARATORS = ",;\t|"
BLOCK_CHARACTERS = 1 << 22
RAGGED = "ragged"
WINDOWS_FALLBACK = "jaxpricer-windows-1252"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED = r'"(?:[^"]|"")*"'


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


# Byte by byte, so that one legacy character pasted into a UTF-8 file does not garble all the others.
codecs.register_error(WINDOWS_FALLBACK, _as_windows_1252)


def detect_encoding(path: Path, declared: str | None) -> tuple[str, str]:
    """The encoding that a byte-order mark gives, else the user, else the content; and its error handler."""
    with path.open("rb") as file:
        start = file.read(4096)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if known := marked or declared:
            return known, "strict"
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le", "strict"
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return "utf-8", WINDOWS_FALLBACK
    return "utf-8", "strict"


def split_records(text: str, separator: str) -> pl.Series:
    """The records of a text that ends in a line break, without their own line breaks."""
    if '"' not in text:
        return pl.Series([text[:-1]]).str.split("\n").explode()
    cell, mark = _lenient_cell(separator), re.escape(separator)
    return pl.Series([text]).str.extract_all(f"{cell}(?:{mark}{cell})*\n").explode().str.strip_suffix("\n")


def split_cells(records: pl.Series, separator: str) -> pl.Series:
    """Each record as a list of its cells, unquoted."""
    if not records.str.contains('"', literal=True).any():
        return records.str.split(separator)
    cell = pl.element().str.strip_suffix(separator)
    unquoted = cell.str.strip_chars(" ").str.slice(1).str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    cells = (records + separator).str.extract_all(_lenient_cell(separator) + re.escape(separator))
    return cells.list.eval(pl.when(cell.str.contains(f"^ *{_QUOTED} *$")).then(unquoted).otherwise(cell))


def _lenient_cell(separator: str) -> str:
    # A quote that does not enclose a whole cell is an ordinary character, as it is to a spreadsheet.
    return f"(?: *{_QUOTED} *|[^{re.escape(separator)}\n]*)"


def read_blocks(
    path: Path, encoding: tuple[str, str], separator: str, skip: int, width: int, lengths: set[int]
) -> Iterator[tuple[pl.DataFrame, float]]:
    """Yield the rows after the first `skip` characters, and the share of the file read so far.

    A frame has `width` text columns named by position. Its `RAGGED` column describes each row whose number of cells is
    not in `lengths`, or that has something past the last column.
    """
    size = path.stat().st_size
    with path.open("rb") as raw, io.TextIOWrapper(raw, *encoding) as file:
        file.read(skip)
        rest, finished = "", False
        while not finished:
            fresh = file.read(BLOCK_CHARACTERS)
            finished = len(fresh) < BLOCK_CHARACTERS
            text = rest + fresh
            if finished:
                text = text.rstrip("\n\x1a") + "\n"  # old Windows programs end a file with Ctrl-Z
            end = text.rfind("\n") + 1
            if len(text) - end >= BLOCK_CHARACTERS:
                raise InputError(f"{path} has a line beyond the limit of {BLOCK_CHARACTERS:,} characters")
            text, rest = text[:end], text[end:]
            frame = _read_regular(text, separator, width) if width in lengths else None
            if frame is None:
                records = split_records(text, separator)
                if not finished and '"' in text:
                    # The block may end inside a quoted cell, so its last records wait for the next one.
                    waiting = (records.str.len_chars() + 1).cum_sum(reverse=True).shift(-1, fill_value=0)
                    late = waiting <= MAX_CELL_CHARACTERS
                    rest = (records.filter(late) + "\n").str.join().item() + rest
                    records = records.filter(~late)
                frame = _read_irregular(records, separator, width, lengths)
            yield frame, raw.tell() / size


def _read_regular(text: str, separator: str, width: int) -> pl.DataFrame | None:
    """The fast path, for a block in which every record is well quoted and has exactly `width` cells."""
    mark = re.escape(separator)
    cell = f'(?:{_QUOTED}|[^"{mark}\n]*)'
    # The CSV parser pads short rows without a word, so the shape is checked first.
    if width < 2 or not pl.Series([text]).str.contains(rf"\A(?:{cell}(?:{mark}{cell}){{{width - 1}}}\n)+\z").item():
        return None
    schema = {str(position): pl.String for position in range(width)}
    frame = pl.read_csv(text.encode(), has_header=False, separator=separator, schema=schema)
    if '""' in text:
        frame = frame.select(pl.all().replace("", None))
    return frame.with_columns(pl.lit(None, pl.String).alias(RAGGED))


def _read_irregular(records: pl.Series, separator: str, width: int, lengths: set[int]) -> pl.DataFrame:
    cells = pl.col("cells")
    count = cells.list.len()
    surplus = cells.list.slice(width, MAX_COLUMNS).list.join(separator).str.strip_chars(separator + " ")
    problem = pl.format(
        f"the row has {{}} cells but the header has {width}; look for a missing or unquoted {separator!r}{{}}",
        count,
        pl.when(surplus != "").then(pl.format(" (left over: '{}')", surplus.str.head(60))).otherwise(pl.lit("")),
    )
    records = records.filter(records.str.strip_chars() != "")
    return pl.DataFrame({"cells": split_cells(records, separator)}).select(
        *(cells.list.get(at, null_on_oob=True).replace("", None).alias(str(at)) for at in range(width)),
        pl.when(~count.is_in(lengths) | (surplus != "")).then(problem).alias(RAGGED),
    )
