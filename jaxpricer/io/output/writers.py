"""Results, written chunk by chunk to CSV, Parquet, a pipe or a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns.cells import as_text
from jaxpricer.io.output.atomic import replacing, writing

TERMINAL_ROWS = 50
Display = Callable[[pl.DataFrame, int], Iterable[str]]
"""The lines that a terminal shows, given the first rows of a result and how many it has."""

_FORMULA = r"^([\t\r]|\s*[=+@-])"
# A signed number, a list of numbers or a row of dashes.
_NUMBER = r"[\d.,][\d.,' \u00a0\u202f]*([eE][+-]?\d+)? ?%?"
_HARMLESS = rf"^ *[+-]({_NUMBER}(\| *[+-]?{_NUMBER})*|-*) *$"


class Writer(Protocol):
    """Takes the chunks of one result, in order. Every chunk has the same columns."""

    def write(self, frame: pl.DataFrame) -> None:
        """Append the rows of `frame`."""

    def finish(self) -> None:
        """Complete the output. `open_output` calls this."""
        return None


def is_terminal(path: Path | str | None) -> bool:
    return path is None and sys.stdout.isatty()


@contextmanager
def open_output(
    path: Path | str | None, display: Display | None = None, rows: int | None = TERMINAL_ROWS
) -> Iterator[Writer]:
    """Write to a .csv or .parquet file, which appears only if the block ends normally, or to standard output.

    Args:
        display: What a terminal shows in place of CSV.
        rows: How many rows it is given; `None` for all.

    Raises:
        InputError: The file cannot be written. Whatever can be foreseen is raised on entry.
    """
    if path is None:
        writer: Writer = _Terminal(display, rows) if display and is_terminal(path) else _Csv(None, "standard output")
        yield writer
        writer.finish()
        return
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet", ".pq"):
        raise InputError(f"cannot write {path}: the name given to -o must end in .csv or .parquet")
    with replacing(path) as draft:
        writer = (_Csv if suffix == ".csv" else _Parquet)(draft, str(path))
        yield writer
        writer.finish()


class _Csv(Writer):
    def __init__(self, draft: Path | None, name: str) -> None:
        self._draft, self._name, self._started = draft, name, False

    def write(self, frame: pl.DataFrame) -> None:
        text = pl.DataFrame({str(at): _defuse(_flatten(column)) for at, column in enumerate(frame)})
        if not self._started:
            self._put(pl.DataFrame([_defuse(pl.Series(frame.columns)).to_list()], orient="row"))
            self._started = True
        self._put(text)

    def _put(self, rows: pl.DataFrame) -> None:
        with writing(self._name):
            if self._draft:
                with self._draft.open("ab") as file:
                    rows.write_csv(file, include_header=False)
            elif hasattr(sys.stdout, "buffer"):  # UTF-8 whatever the locale, as in a file
                sys.stdout.flush()
                sys.stdout.buffer.write(rows.write_csv(include_header=False).encode())
                sys.stdout.buffer.flush()
            else:
                sys.stdout.write(rows.write_csv(include_header=False))


class _Parquet(Writer):
    """Parquet cannot be appended to, so chunks wait on disk and are streamed into one file at the end."""

    def __init__(self, draft: Path, name: str) -> None:
        self._draft, self._name = draft, name
        self._parts: list[Path] = []

    def write(self, frame: pl.DataFrame) -> None:
        self._parts.append(self._draft.with_name(f"part-{len(self._parts)}"))
        frame = frame.with_columns(_flatten(column) for column in frame if column.dtype == pl.Object)
        with writing(self._name):
            frame.write_parquet(self._parts[-1], compression="lz4", statistics=False, row_group_size=50_000)

    def finish(self) -> None:
        parts = [pl.scan_parquet(part, glob=False) for part in self._parts] or [pl.LazyFrame()]
        with writing(self._name):
            pl.concat(parts, how="vertical_relaxed").sink_parquet(self._draft)


class _Terminal(Writer):
    def __init__(self, display: Display, rows: int | None) -> None:
        self._display, self._rows = display, rows or sys.maxsize
        self._heads: list[pl.DataFrame] = []
        self._height = 0

    def write(self, frame: pl.DataFrame) -> None:
        if self._height < self._rows:
            self._heads.append(frame.head(min(self._rows - self._height, len(frame))))
        self._height += len(frame)

    def finish(self) -> None:
        if self._heads:
            lines = self._display(pl.concat(self._heads, how="vertical_relaxed"), self._height)
            encoding = sys.stdout.encoding or "utf-8"
            print("\n".join(lines).encode(encoding, "replace").decode(encoding), flush=True)


def _flatten(column: pl.Series) -> pl.Series:
    """A column of a type that CSV can hold. A list of times is written as a book spells it."""
    dtype = column.dtype
    if dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if dtype == pl.Binary:
        return column.bin.encode("hex")
    if dtype == pl.Struct:
        return column.struct.json_encode().zip_with(column.is_not_null(), pl.Series([None], dtype=pl.String))
    if dtype.is_nested() or dtype in (pl.Object, pl.Duration):
        return as_text(column).alias(column.name)
    return column


def _defuse(column: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if column.dtype != pl.String or not (suspect := column.str.contains(_FORMULA)).any():
        return column
    formula = suspect & ~column.str.contains(_HARMLESS)
    return ("'" + column).zip_with(formula.fill_null(False), column)
