"""Delimited text: its encoding, and its cells in blocks of bounded size."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.tables.options import MAX_CELL_CHARACTERS

SEPARATORS = ",;\t|"
BLOCK_CHARACTERS = 1 << 22
RAGGED = "ragged"
WINDOWS_1252 = "cp1252"

# A table has too few words to tell one code page from another, so only these encodings are considered.
_ENCODINGS = ["utf_8", WINDOWS_1252, "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# The library's default suits prose. A table is mostly digits and punctuation, which it counts as mess.
_MESS_THRESHOLD = 2.0
_SAMPLE_BYTES = 1 << 16


def detect_encoding(path: Path, declared: str | None) -> str:
    """The encoding that a byte-order mark gives, else the one that the user declared, else the likeliest."""
    import charset_normalizer

    matches = charset_normalizer.from_bytes(
        _sample(path), cp_isolation=_ENCODINGS, threshold=_MESS_THRESHOLD, preemptive_behaviour=False
    )
    # The library's own ranking takes some short UTF-8 tables for Windows-1252.
    match = max(matches, key=lambda one: (one.bom, one.encoding == "utf_8", one.encoding == WINDOWS_1252), default=None)
    if match and match.bom:
        return "utf_8_sig" if match.encoding == "utf_8" else match.encoding
    return declared or (match.encoding if match else "utf_8")


def _sample(path: Path) -> bytes:
    """The first block that is not plain ASCII, since a long book may have its only accent in its last row."""
    with path.open("rb") as file:
        while (block := file.read(_SAMPLE_BYTES)).isascii() and b"\0" not in block and block:
            pass
        # The sample must not end inside a character.
        while not block[-2:].isascii() and len(block) < 2 * _SAMPLE_BYTES and (more := file.read(4)):
            block += more
    return block


def split_rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield the cells of each row, and the position in the text at which the row ends."""
    # Cells keep their leading spaces, unless those would hide an opening quote.
    is_padded = ' "' in text and bool(re.search(rf'[{separator}\n] +"', "\n" + text))
    reader = partial(csv.reader, delimiter=separator, skipinitialspace=is_padded)
    stream, end = io.StringIO(text), 0
    rows = reader(stream, strict=True)
    while end < len(text):
        try:
            row = next(rows)
        except csv.Error:
            # A quote that is never closed would swallow the rows below it, so its line is read alone.
            stream.seek(end)
            row = next(reader([stream.readline().rstrip("\n")]))
        yield row or [""], (end := stream.tell())


def read_blocks(
    path: Path, encoding: str, separator: str, skip: int, width: int, lengths: set[int]
) -> Iterator[tuple[pl.DataFrame, float]]:
    """Yield the rows after the first `skip` characters, and the share of the file read so far.

    A frame has `width` text columns named by position. Its `RAGGED` column describes each row whose number of cells is
    not in `lengths`, or that has something past the last column.
    """
    size = path.stat().st_size
    with path.open("rb") as raw, io.TextIOWrapper(raw, encoding) as file:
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
            frame = _read_regular(text[:end], separator, width, lengths)
            if frame is None:
                # The block may end inside a quoted cell, so its last rows wait for the next block.
                stop = end if finished else end - MAX_CELL_CHARACTERS
                frame, end = _read_irregular(text[:end], stop, separator, width, lengths)
            rest = text[end:]
            yield frame, raw.tell() / size


def _read_regular(text: str, separator: str, width: int, lengths: set[int]) -> pl.DataFrame | None:
    """The fast path, for a block in which every row is well quoted and has the same one of the allowed lengths."""
    mark = re.escape(separator)
    cell = f'(?:"(?:[^"]|"")*"|[^"{mark}\n]*)'
    for length in lengths - {1}:
        # Polars pads short rows silently, so the shape is checked first. Cells past the last column must be empty.
        row = f'{cell}(?:{mark}{cell}){{{min(length, width) - 1}}}(?:{mark}(?:"")?){{{max(length - width, 0)}}}\n'
        if pl.Series([text]).str.contains(rf"\A(?:{row})+\z").item():
            schema = dict.fromkeys(map(str, range(length)), pl.String)
            frame = pl.read_csv(text.encode(), has_header=False, separator=separator, schema=schema)
            frame = frame.select(pl.all().replace("", None)) if '""' in text else frame
            empty = (pl.lit(None, pl.String).alias(name) for name in (*map(str, range(length, width)), RAGGED))
            return frame[:, :width].with_columns(empty)
    return None


def _read_irregular(text: str, stop: int, separator: str, width: int, lengths: set[int]) -> tuple[pl.DataFrame, int]:
    """The rows that end by the position `stop`, and the position at which the last of them ends."""
    cells: list[str] = []
    done = 0
    for row, end in split_rows(text, separator):
        if end > stop:
            break
        surplus, problem, done = separator.join(row[width:]).strip(separator + " "), "", end
        if surplus or len(row) not in lengths:
            problem = f"the row has {len(row)} cells but the header has {width}; look for a missing or unquoted "
            problem += f"{separator!r} (left over: '{surplus[:60]}')" if surplus else repr(separator)
        cells += [*row[:width], *[""] * (width - len(row)), problem]
    names, column = [*map(str, range(width)), RAGGED], pl.Series(cells, dtype=pl.String).replace("", None)
    return pl.DataFrame({name: column.gather_every(len(names), at) for at, name in enumerate(names)}), done
