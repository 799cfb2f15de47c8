"""The one table reader: finds the header of text, JSON, a workbook, Parquet or a frame, and streams its rows."""

import csv
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.forking import refuse_after_fork
from jaxpricer.io.tables import delimited, documents
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.options import MAX_CELL_CHARACTERS, MAX_COLUMNS, MAX_TITLE_ROWS, MAX_WHOLE_BYTES, ReadOptions
from jaxpricer.io.tables.workbooks import Workbook

Rows = list[list[str]]
Blocks = Iterator[tuple[pl.DataFrame, float]]

_SLICE_ROWS = 100_000
_PREVIEW_CHARACTERS = 1 << 18
# A statement of many tables is short, unless its title says what it is.
_STATEMENT_ROWS = 5_000
_COMPRESSED_MARKS = (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Subject:
    """What a table is expected to be about, which tells the reader how to find its header."""

    wanted: str  # what a header should name, for the message when there is none
    score: Callable[[Sequence[str]], int]  # how much a row looks like the header: zero for not at all
    # Whether a column with this header may be missing from the end of every row.
    optional: Callable[[str], bool] = lambda header: False
    # Makes one table of rows that hold several, and adds notes; or gives `None` to leave them.
    rearrange: Callable[[Rows, list[str]], Rows | None] | None = None
    # Raises if the first rows of a named file are of a layout that is known, and is not read.
    refuse: Callable[[str, Rows], None] = lambda name, rows: None


@dataclass(frozen=True)
class Table:
    """A table whose header has been found.

    Attributes:
        headers: As written or as the caller explained them, so perhaps blank or repeated.
        written: The headers as written.
        blocks: An iterator over blocks of rows, with the share of the input read so far. Columns are named by
            position ("0", "1", ...), and one more, `RAGGED`, describes each row that does not line up with the header.
        titles: The cells of each row above the header that is not blank.
        notes: Assumptions made in reading.
    """

    name: str
    kind: Literal["text", "json", "workbook", "typed"]
    headers: list[str]
    blocks: Blocks
    titles: Sequence[Sequence[str]] = ()
    separator: str | None = None
    notes: tuple[str, ...] = ()
    written: Sequence[str] = ()

    def all_rows(self) -> pl.DataFrame:
        return pl.concat(block for block, _ in self.blocks)


def open_table(source: Any, subject: Subject, options: ReadOptions) -> Table:
    """Open a path, or a polars or pandas frame. A file's format is told by its content, not by its name."""
    refuse_after_fork("Polars")
    explained = replace(subject, score=lambda row: subject.score(options.meanings(row)))
    table = _open_source(source, explained, options)
    return replace(table, headers=options.meanings(table.headers), written=table.headers)


def _open_source(source: Any, subject: Subject, options: ReadOptions) -> Table:
    score = subject.score
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with _reading(str(path)):
            table = _open_file(path, subject, options)
        if table is None:
            raise InputError(f"{path} has no header naming {subject.wanted} in its first {MAX_TITLE_ROWS} rows")
        return table
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame = source.lazy().collect()
        return _typed_table("the frame", frame.columns, frame.lazy())
    if not hasattr(source, "iloc") or not hasattr(source, "columns"):
        raise InputError(f"expected a path, or a polars or pandas frame, not {type(source).__name__}")
    # A named index is data; so is the bare index of a grid, without which the columns make no header.
    if any(source.index.names) or (not score([*map(str, source.columns)]) and score(["", *map(str, source.columns)])):
        source = source.reset_index(drop=all(name in source.columns for name in source.index.names))
    frame = pl.DataFrame({str(at): _from_pandas(source.iloc[:, at]) for at in range(source.shape[1])})
    return _typed_table("the frame", [*map(str, source.columns)], frame.lazy())


def _from_pandas(column: Any) -> pl.Series:
    """NaN is pandas' empty cell, so it becomes null."""
    try:
        return pl.Series(pl.from_pandas(column.rename("")))
    except (ImportError, TypeError, ValueError, NotImplementedError, OverflowError):
        # Text mixed with numbers has no Arrow type, and pyarrow may not be installed.
        return pl.Series(column.astype("string").to_numpy(dtype=object, na_value=None).tolist(), dtype=pl.String)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(f"{name} is not text in the expected encoding; name its encoding with --encoding") from None
    except csv.Error:
        raise InputError(f"{name} has a cell beyond the limit of {MAX_CELL_CHARACTERS:,} characters") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"cannot read {name}: {str(error).splitlines()[0]}") from None


def _open_file(path: Path, subject: Subject, options: ReadOptions) -> Table | None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder, pipe or device; give the path of a file")
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(_COMPRESSED_MARKS):
        raise InputError(f"{path} is compressed; unpack it first")
    if options.sheet is not None and start not in _WORKBOOK_MARKS:
        raise InputError(f"{path} is not a workbook, so it has no sheet for --sheet to choose")
    if start == b"PAR1":
        scan = pl.scan_parquet(path, glob=False)
        return _typed_table(str(path), scan.collect_schema().names(), scan)
    if start in _WORKBOOK_MARKS:
        return _open_workbook(path, subject, options.sheet)
    return _open_text(path, subject, options)


def _typed_table(name: str, headers: list[str], rows: pl.LazyFrame) -> Table:
    _check_width(name, len(headers))
    return Table(name, "typed", headers, _checked(name, headers, _slices(rows), drop_blank=False))


def _open_workbook(path: Path, subject: Subject, chosen: str | int | None) -> Table | None:
    """The first visible sheet with a header. One that names a single column, as a cover page might, comes last."""
    workbook = Workbook(path)
    visible = [name for name, shown in workbook.visible.items() if shown]
    weak: list[Table] = []
    refusals: list[InputError] = []
    for name in visible if chosen is None else [workbook.find(chosen)]:
        others = ", ".join(repr(other) for other in visible if other != name) if chosen is None else ""
        notes = [f"The sheet {name!r} of {path.name} was read{others and f', and not {others}; --sheet chooses'}."]
        try:
            table = _sheet_table(str(path), workbook.read(name, notes), subject, notes)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if table and subject.score(table.headers) > 1:
            skipped = (f"An earlier sheet was passed over: {refusal}." for refusal in refusals)
            return replace(table, notes=(*table.notes, *skipped))
        weak += [table] if table else []
    if refusals:
        raise refusals[0]
    return weak[0] if weak else None


def _sheet_table(name: str, sheet: pl.DataFrame, subject: Subject, notes: list[str]) -> Table | None:
    if sheet.is_empty():
        return None
    _check_width(name, sheet.width)
    rows = [[cell or "" for cell in row] for row in sheet.head(_STATEMENT_ROWS).rows()]
    if subject.rearrange and len(sheet) <= _STATEMENT_ROWS and (arranged := subject.rearrange(rows, notes)):
        return _whole_table(name, "workbook", arranged, subject, notes)
    if (at := _header_row(name, rows, subject)) is None:
        return None
    blocks = _checked(name, rows[at], _slices(sheet.slice(at + 1).lazy()))
    return Table(name, "workbook", rows[at], blocks, _titles(rows[:at]), notes=tuple(notes))


def _whole_table(
    name: str, kind: Any, rows: Rows, subject: Subject, notes: list[str], separator: str | None = None
) -> Table | None:
    """A table from rows in memory. Those under the header are as long as it is."""
    if (at := _header_row(name, rows, subject)) is None:
        return None
    _check_width(name, len(rows[at]))
    body = pl.DataFrame(rows[at + 1 :], dict.fromkeys(map(str, range(len(rows[at]))), pl.String), orient="row")
    blocks = _checked(name, rows[at], _slices(body.lazy().select(pl.all().replace("", None))))
    return Table(name, kind, rows[at], blocks, _titles(rows[:at]), separator, tuple(notes))


def _whole_text(path: Path, encoding: str) -> str:
    if path.stat().st_size > MAX_WHOLE_BYTES:
        raise InputError(f"{path} must be read whole, and is beyond the limit of {MAX_WHOLE_BYTES >> 20:,} MB")
    return path.read_text(encoding)


def _open_text(path: Path, subject: Subject, options: ReadOptions) -> Table | None:
    name, encoding = str(path), delimited.detect_encoding(path, options.encoding)
    guessed = encoding == delimited.WINDOWS_1252 and not options.encoding
    notes = [f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding."] * guessed
    with path.open(encoding=encoding) as file:
        preview = file.read(_PREVIEW_CHARACTERS)
    if not preview.strip():
        raise InputError(f"{path} is empty")
    if documents.looks_like_json(preview):
        if rows := documents.read_rows(name, _whole_text(path, encoding), subject.score):
            return _whole_table(name, "json", rows, subject, notes)
        raise InputError(f"{path} is JSON, but has no list of records that name {subject.wanted}")

    # Under a wrong separator a whole line is one cell, so the trial is kept within the limit on cells.
    separator = max(
        delimited.SEPARATORS, key=lambda mark: _separator_score(mark, preview[:MAX_CELL_CHARACTERS], subject)
    )
    rows, ends = _first_rows(preview, separator)
    if subject.rearrange and (len(preview) < _PREVIEW_CHARACTERS or "statement" in preview[:500].lower()):
        whole = [row for row, _ in delimited.split_rows(_whole_text(path, encoding), separator)]
        if arranged := subject.rearrange(whole, notes):
            return _whole_table(name, "text", arranged, subject, notes, separator)
    if (at := _header_row(name, rows, subject)) is None:
        return None
    _check_width(name, len(rows[at]))
    headers, lengths = _fit_header(rows[at], rows[at + 1 :], subject, notes)
    blocks = _checked(name, headers, delimited.read_blocks(path, encoding, separator, ends[at], len(headers), lengths))
    return Table(name, "text", headers, blocks, _titles(rows[:at]), separator, tuple(notes))


def _first_rows(text: str, separator: str) -> tuple[Rows, list[int]]:
    head = list(islice(delimited.split_rows(text, separator), 4 * MAX_TITLE_ROWS))
    return [row for row, _ in head], [end for _, end in head]


def _separator_score(separator: str, text: str, subject: Subject) -> tuple[int, int]:
    """How good a header a separator gives, and then how many cells. Bars below the header may be those of lists."""
    rows, _ = _first_rows(text, separator)
    score, at = _find_header(rows, subject)
    return score, len(rows[at]) if separator == "|" else max(map(len, rows))


def _fit_header(headers: list[str], rows: Rows, subject: Subject, notes: list[str]) -> tuple[list[str], set[int]]:
    """The headers to keep, and the numbers of cells that a row may have."""
    # A separator at the end of the header, or of most rows, is a habit of the writer and not a lost or extra cell.
    body = [row for row in rows if "".join(row).strip()]
    named = max(position for position, header in enumerate(headers) if header.strip()) + 1
    usual = Counter(map(len, body)).most_common(1)[0][0] if body else named
    lengths = {len(headers), max(usual, named)}
    # The same goes for optional cells that are missing from every row, apart from titles and footers.
    full = [row for row in body if len(row) > usual / 2 and row != headers]
    if usual < named and len(full) > 1 and {*map(len, full)} == {usual} and all(map(subject.optional, headers[usual:])):
        lengths.add(usual)
        missing = ", ".join(header.strip() for header in headers[usual:named])
        notes.append(f"Every row is shorter than the header, and was taken to lack its last columns: {missing}.")
    return headers if any("".join(row[named:]).strip() for row in body) else headers[:named], lengths


def _header_row(name: str, rows: Rows, subject: Subject) -> int | None:
    subject.refuse(name, rows[: MAX_TITLE_ROWS + 1])
    best, at = _find_header(rows, subject)
    return at if best else None


def _find_header(rows: Rows, subject: Subject) -> tuple[int, int]:
    """The best score among the first rows, and the first row to reach it."""
    scores = [subject.score(row[: MAX_COLUMNS + 1]) for row in rows[: MAX_TITLE_ROWS + 1]] or [0]
    return max(scores), scores.index(max(scores))


def _titles(rows: Iterable[list[str]]) -> Rows:
    return [cells for row in rows if any(cells := [cell.strip() for cell in row])]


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
                # Bytes are much quicker to count than characters.
                may_be_long = column.dtype == pl.String and (column.str.len_bytes() > MAX_CELL_CHARACTERS).any()
                if may_be_long and (column.str.len_chars() > MAX_CELL_CHARACTERS).any():
                    limit = f"the limit of {MAX_CELL_CHARACTERS:,} characters"
                    raise InputError(f"{name}: a cell under {header[:40]!r} is beyond {limit}")
            # A filled first column shows at little cost that no row is blank.
            if drop_blank and (block["0"].str.strip_chars().fill_null("") == "").any():
                block = block.filter(
                    pl.any_horizontal(pl.exclude(RAGGED).str.strip_chars() != "")
                    | pl.col(RAGGED).str.contains("left over")
                )
            yield block, progress
