"""The sheets of a workbook as the text that a spreadsheet would save in a CSV file.

An error or a formula with no result must not pass for an empty cell, which would then take a default.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.tables.options import MAX_COLUMNS, MAX_SHEET_CELLS, MAX_WHOLE_BYTES

# A few cells beyond this many empty rows or columns were typed by accident.
_STRAY_ROWS, _STRAY_COLUMNS, _MOST_STRAYS = 1000, 100, 20

Cells = Iterator[tuple[int, int, str | None]]
"""The row and the column of each cell, both counted from 1, and its text."""


class Workbook:
    """A workbook, whose sheets are read one at a time. `visible` says which are shown, by name."""

    def __init__(self, path: Path) -> None:
        self._path, content = path, path.read_bytes()
        with self._reading():
            self._format = self._open(content)
        self.visible = self._format.visible

    def _open(self, content: bytes) -> "_Xlsx | _Xls | _Ods":
        if not zipfile.is_zipfile(io.BytesIO(content)):
            return _Xls(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MAX_WHOLE_BYTES:
            raise InputError(f"{self._path} unpacks to more than {MAX_WHOLE_BYTES >> 20:,} MB; save the sheet as CSV")
        if "content.xml" not in archive.namelist():
            return _Xlsx(content)
        if b'value-type="error"' in archive.read("content.xml"):  # which fastexcel would give as empty cells
            raise InputError(f"{self._path} has cells with errors, such as #N/A; mend them, or save it as .xlsx")
        return _Ods(content)

    def find(self, wanted: str | int) -> str:
        """The sheet with this name, in any case, or else with this number."""
        names = list(self.visible)
        spellings = {str(number): name for number, name in enumerate(names, start=1)}
        spellings |= {name.strip().casefold(): name for name in names}
        if sheet := spellings.get(str(wanted).strip().casefold()):
            return sheet
        raise InputError(f"{self._path} has no sheet {wanted!r}; its sheets are {', '.join(map(repr, names))}")

    def read(self, name: str, notes: list[str]) -> pl.DataFrame:
        """The rectangle around a sheet's filled cells, with no header, and with columns named by position."""
        with self._reading():
            schema = {"row": pl.Int64, "column": pl.Int64, "text": pl.String}
            cells = pl.DataFrame((cell for cell in self._format.cells(name, notes) if cell[2]), schema, orient="row")
        if cells.is_empty():
            return pl.DataFrame()
        cells = _without_strays(cells, notes)
        top, left, bottom, right = (end(cells[axis].unique()) for end in (min, max) for axis in ("row", "column"))
        height, width = bottom - top + 1, right - left + 1
        if width > MAX_COLUMNS or height * width > MAX_SHEET_CELLS:
            raise InputError(
                f"{self._path}: the sheet {name!r} spans {height:,} rows and {width:,} columns, as far as "
                f"{_address(*cells.row(-1)[:2])}, and the limit is {MAX_SHEET_CELLS:,} cells or {MAX_COLUMNS:,} "
                "columns; delete the far cells, or save the table as CSV"
            )
        columns = {str(at): pl.repeat(None, height, dtype=pl.String, eager=True) for at in range(width)}
        for (column,), filled in cells.group_by("column"):
            columns[str(column - left)].scatter(filled["row"] - top, filled["text"])
        return pl.DataFrame(columns)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            # openpyxl warns of each feature, such as data validation, that it could not save again.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # none of the libraries has one exception for a damaged file
            raise InputError(
                f"{self._path} is an archive, or a damaged, protected or nonstandard workbook; open it in a "
                "spreadsheet, and save it as an ordinary .xlsx or CSV file"
            ) from error


class _Xlsx:
    def __init__(self, content: bytes) -> None:
        import openpyxl

        self._book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
        if not self._book.sheetnames:
            raise ValueError("openpyxl finds no sheets in a Strict Open XML workbook")
        self.visible = {name: self._book[name].sheet_state == "visible" for name in self._book.sheetnames}

    def cells(self, name: str, notes: list[str]) -> Cells:
        """Through openpyxl's parser, since its `iter_rows` gives a formula that has no result as an empty cell."""
        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.utils.escape import unescape
        from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

        class Parser(WorkSheetParser):
            def parse_cell(self, element: Any) -> Any:
                cell = super().parse_cell(element)
                if cell["value"] is not None or element.find(FORMULA_TAG) is None:
                    return cell
                gave_empty_text = cell["data_type"] == "str" and element.find(VALUE_TAG) is not None
                return cell if gave_empty_text else cell | {"value": "#UNCALCULATED!"}

        book, sheet = self._book, self._book[name]
        if sheet in book.chartsheets:
            return
        format_of = cache(lambda style: ReadOnlyCell(sheet, 1, 1, None, style_id=style or 0).number_format)
        with sheet._get_source() as xml:
            parser = Parser(
                xml, sheet._shared_strings, data_only=True, epoch=book.epoch, date_formats=book._date_formats
            )
            for cell in (cell for _, row in parser.parse() for cell in row):
                text = _as_text(cell["value"], format_of(cell["style_id"]))
                yield cell["row"], cell["column"], unescape(text) if text and "_x" in text else text


class _Xls:
    def __init__(self, content: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        self.visible = {sheet.name: not sheet.visibility for sheet in self._book.sheets()}

    def cells(self, name: str, notes: list[str]) -> Cells:
        import xlrd

        convert: dict[int, Any] = {
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
            xlrd.XL_CELL_BOOLEAN: bool,
            xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=self._book.datemode),
        }
        for row, cells in enumerate(self._book.sheet_by_name(name).get_rows(), start=1):
            for column, cell in enumerate(cells, start=1):
                value = convert[cell.ctype](cell.value) if cell.ctype in convert else cell.value
                shown = self._book.format_map.get(self._book.xf_list[cell.xf_index].format_key)
                yield row, column, _as_text(value, shown and shown.format_str)


class _Ods:
    def __init__(self, content: bytes) -> None:
        import fastexcel

        self._book = book = fastexcel.read_excel(content)
        self.visible = {name: book.load_sheet(name, n_rows=0).visible == "visible" for name in book.sheet_names}

    def cells(self, name: str, notes: list[str]) -> Cells:
        notes.append("Percent formats are not seen in an .ods file, so a cell that shows 5% is read as 0.05.")
        load = partial(self._book.load_sheet, name, header_row=None)
        if not (texts := load(dtypes="string")).width:
            return
        pairs = zip(pl.DataFrame(texts), pl.DataFrame(load(dtypes="float")), strict=True)
        for column, (text, number) in enumerate(pairs, start=1):
            # Numbers read as text are rounded to nine decimals. Text cells, such as 007, show no difference and stay.
            is_rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
            for row, cell in enumerate(number.cast(pl.String).zip_with(is_rounded, text), start=1):
                yield row, column, cell and cell.removesuffix(" 00:00:00")


def _as_text(value: object, number_format: str | None) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return str(value).removesuffix(" 00:00:00")
    number, power = repr(value).removesuffix(".0"), _percent_power(number_format or "")
    # In decimal arithmetic, 0.07 gives 7 and not 7.000000000000001.
    return number if power is None else f"{Decimal(number).scaleb(power):f}%"


@lru_cache
def _percent_power(number_format: str) -> int | None:
    """The power of ten by which a format scales its number; or None if it shows no percent sign."""
    # A sign in quotes or after a backslash is only a label. One after _ is only a space of its width.
    shown = re.sub("[_*].", "", number_format)
    return 2 * ("%" in re.sub(r'"[^"]*"|\\.', "", shown)) if "%" in shown else None


def _without_strays(cells: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """One far cell would make the rectangle around the table too large for the memory."""

    def is_beyond_gap(axis: str, gap: int) -> pl.Expr:
        used = pl.col(axis).unique().sort()
        return (pl.col(axis) >= used.filter(used.diff() > gap).min()).fill_null(False)

    is_far_down = is_beyond_gap("row", _STRAY_ROWS) & pl.col("row").is_unique()
    is_stray = is_far_down | is_beyond_gap("column", _STRAY_COLUMNS)
    strays = cells.filter(is_stray)
    if not 0 < len(strays) <= min(_MOST_STRAYS, len(cells) / 2):
        return cells
    addresses = (_address(row, column) for row, column, _ in strays.iter_rows())
    notes.append(f"Stray cells far from the table were not read: {', '.join(addresses)}.")
    return cells.filter(~is_stray)


def _address(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"
