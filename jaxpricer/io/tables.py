"""The one table reader: finds the header of a text file, workbook, Parquet file or frame, and streams its rows."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io import delimited, frames
from jaxpricer.io.delimited import RAGGED
from jaxpricer.io.options import MAX_CELL_CHARACTERS, MAX_COLUMNS, MAX_TITLE_ROWS, ReadOptions

HeaderScore = Callable[[Sequence[str]], int]
"""How much a row looks like the header: zero for not at all."""

Blocks = Iterator[tuple[pl.DataFrame, float]]

_SLICE_ROWS = 100_000
_PREVIEW_CHARACTERS = 1 << 18
_COMPRESSED_MARKS = (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Table:
    """A table whose header has been found.

    Attributes:
        headers: As written, so perhaps blank or repeated.
        blocks: The rows, once, with the share of the input read so far. Columns are named by position ("0", "1", ...),
            and one more, `RAGGED`, describes each row that does not line up with the header.
        titles: The filled cells of each row above the header.
        notes: Assumptions made in reading.
    """

    name: str
    kind: Literal["text", "workbook", "typed"]
    headers: list[str]
    blocks: Blocks
    titles: Sequence[Sequence[str]] = ()
    separator: str | None = None
    notes: tuple[str, ...] = ()


def open_table(source: Any, score: HeaderScore, wanted: str, options: ReadOptions) -> Table:
    """Open a path, or a polars or pandas frame. A file's format is told by its content, not by its name.

    Args:
        wanted: What a header should name, for the message when there is none.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with _reading(str(path)):
            table = _open_file(path, score, options)
        if table is None:
            raise InputError(f"{path} has no header naming {wanted} in its first {MAX_TITLE_ROWS} rows")
        return table
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame = source.lazy().collect()
        return _typed_table("the frame", frame.columns, frame.lazy())
    if not hasattr(source, "iloc") or not hasattr(source, "columns"):
        raise InputError(f"expected a path, or a polars or pandas frame, not {type(source).__name__}")
    # A named index is data; so is the bare index of a grid, without which the columns make no header.
    if any(source.index.names) or (not score([*map(str, source.columns)]) and score(["", *map(str, source.columns)])):
        source = source.reset_index(drop=all(name in source.columns for name in source.index.names))
    return _typed_table("the frame", [*map(str, source.columns)], frames.from_pandas(source).lazy())


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(f"{name} is not text in the expected encoding; name its encoding with --encoding") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"cannot read {name}: {str(error).splitlines()[0]}") from None


def _open_file(path: Path, score: HeaderScore, options: ReadOptions) -> Table | None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder, pipe or device; give the path of a file")
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(_COMPRESSED_MARKS):
        raise InputError(f"{path} is compressed; unpack it first")
    if start == b"PAR1":
        scan = pl.scan_parquet(path, glob=False)
        return _typed_table(str(path), scan.collect_schema().names(), scan)
    if start in _WORKBOOK_MARKS:
        return _open_workbook(path, score)
    return _open_text(path, score, options)


def _typed_table(name: str, headers: list[str], rows: pl.LazyFrame) -> Table:
    _check_width(name, len(headers))
    return Table(name, "typed", headers, _checked(name, headers, _slices(rows), drop_blank=False))


def _open_workbook(path: Path, score: HeaderScore) -> Table | None:
    from fastexcel import FastExcelError

    try:
        for sheet in frames.read_sheets(path):
            _check_width(str(path), sheet.width)
            rows = [[cell or "" for cell in row] for row in sheet.head(MAX_TITLE_ROWS + 1).rows()]
            best, at = _find_header(rows, score)
            if best:
                blocks = _checked(str(path), rows[at], _slices(sheet.slice(at + 1).lazy()))
                return Table(str(path), "workbook", rows[at], blocks, _titles(rows[:at]))
    except FastExcelError:
        raise InputError(f"{path} is an archive, or a damaged or protected workbook; save it as .xlsx or CSV") from None
    return None


def _open_text(path: Path, score: HeaderScore, options: ReadOptions) -> Table | None:
    encoding = delimited.detect_encoding(path, options.encoding)
    guessed = encoding[1] == delimited.WINDOWS_FALLBACK
    with path.open(encoding=encoding[0], errors=encoding[1]) as file:
        preview = file.read(_PREVIEW_CHARACTERS)
    if not preview.strip():
        raise InputError(f"{path} is empty")
    records = {mark: delimited.split_records(preview + "\n", mark) for mark in delimited.SEPARATORS}
    splits = {mark: delimited.split_cells(records[mark].head(4 * MAX_TITLE_ROWS), mark).to_list() for mark in records}
    separator = max(splits, key=lambda mark: _find_header(splits[mark], score)[0])
    rows = splits[separator]
    best, at = _find_header(rows, score)
    if not best:
        return None
    headers = rows[at]
    _check_width(str(path), len(headers))

    # A separator at the end of the header, or of most rows, is a habit of the writer and not a lost or extra cell.
    body = [row for row in rows[at + 1 :] if "".join(row).strip()]
    named = max(position for position, header in enumerate(headers) if header.strip()) + 1
    usual = Counter(map(len, body)).most_common(1)[0][0] if body else named
    lengths = {len(headers), max(usual, named)}
    if not any("".join(row[named:]).strip() for row in body):
        headers = headers[:named]

    skip = sum(len(record) + 1 for record in records[separator].head(at + 1))
    blocks = _checked(str(path), headers, delimited.read_blocks(path, encoding, separator, skip, len(headers), lengths))
    notes = (f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding.",) * guessed
    return Table(str(path), "text", headers, blocks, _titles(rows[:at]), separator, notes)


def _find_header(rows: list[list[str]], score: HeaderScore) -> tuple[int, int]:
    """The best score among the first rows, and the first row to reach it."""
    scores = [score(row[: MAX_COLUMNS + 1]) for row in rows[: MAX_TITLE_ROWS + 1]] or [0]
    return max(scores), scores.index(max(scores))


def _titles(rows: Iterable[list[str]]) -> list[list[str]]:
    return [cells for row in rows if (cells := [cell.strip() for cell in row if cell.strip()])]


def _check_width(name: str, width: int) -> None:
    if not width:
        raise InputError(f"{name} has no columns")
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_COLUMNS:,}")


def _slices(rows: pl.LazyFrame) -> Blocks:
    height = rows.select(pl.len()).collect().item()
    rows = rows.rename({name: str(at) for at, name in enumerate(rows.collect_schema())})
    for start in range(0, max(height, 1), _SLICE_ROWS):
        block = rows.slice(start, _SLICE_ROWS).collect().with_columns(pl.lit(None, pl.String).alias(RAGGED))
        yield block, min((start + _SLICE_ROWS) / max(height, 1), 1.0)


def _checked(name: str, headers: list[str], blocks: Blocks, drop_blank: bool = True) -> Blocks:
    """Enforce the limit on cells, and drop the blank rows that spreadsheets leave."""
    with _reading(name):
        for block, progress in blocks:
            for header, column in zip(headers, block, strict=False):
                if column.dtype == pl.String and (column.str.len_bytes() > MAX_CELL_CHARACTERS).any():
                    _check_cells(name, header, column)
            # A filled first column shows at little cost that no row is blank.
            if drop_blank and (block["0"].str.strip_chars().fill_null("") == "").any():
                block = block.filter(
                    pl.any_horizontal(pl.exclude(RAGGED).str.strip_chars() != "")
                    | pl.col(RAGGED).str.contains("left over")
                )
            yield block, progress


def _check_cells(name: str, header: str, column: pl.Series) -> None:
    if (column.str.len_chars() > MAX_CELL_CHARACTERS).any():
        raise InputError(
            f"{name}: a cell under {header[:40]!r} is beyond the limit of {MAX_CELL_CHARACTERS:,} characters"
        )
