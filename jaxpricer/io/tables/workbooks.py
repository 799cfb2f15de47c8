"""The sheets of a workbook as text."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.tables import xls, xlsx

# What a damaged archive, or damaged XML inside one, can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, ParseError, KeyError, StopIteration, EOFError, RuntimeError, ValueError)
_OPEN_DOCUMENT_PART = "content.xml"


class Workbook:
    """A workbook, whose sheets are read one at a time. `visible` says which are shown, by name."""

    def __init__(self, path: Path) -> None:
        import fastexcel

        self._path, self._content = path, path.read_bytes()
        self._archive: zipfile.ZipFile | None = None
        self._binary: xls.BinaryWorkbook | None = None
        with self._reading():
            if not zipfile.is_zipfile(stream := io.BytesIO(self._content)):
                self._binary = xls.BinaryWorkbook(self._content)
                self.visible = self._binary.visible
            elif xlsx.WORKBOOK_PART in (archive := zipfile.ZipFile(stream)).namelist():
                self._archive, self.visible = archive, xlsx.sheet_states(archive)
            else:
                # fastexcel would take an error for an empty cell, which then takes a default.
                if b'value-type="error"' in archive.read(_OPEN_DOCUMENT_PART):
                    raise InputError(f"{path} has cells with errors, such as #N/A; mend them, or save it as .xlsx")
                book = fastexcel.read_excel(self._content)
                self.visible = {name: book.load_sheet(name, n_rows=0).visible == "visible" for name in book.sheet_names}

    def find(self, wanted: str | int) -> str:
        """The sheet with this name, in any case, or else with this number."""
        names = list(self.visible)
        spellings = {str(number): name for number, name in enumerate(names, start=1)}
        spellings |= {name.strip().casefold(): name for name in names}
        if found := spellings.get(str(wanted).strip().casefold()):
            return found
        raise InputError(f"{self._path} has no sheet {wanted!r}; its sheets are {', '.join(map(repr, names))}")

    def read(self, name: str, notes: list[str]) -> pl.DataFrame:
        """A sheet with no header, and with columns named by position."""
        import fastexcel

        with self._reading():
            if self._binary:
                return self._binary.read(name)
            content = xlsx.prepared(self._archive, name, str(self._path), notes) if self._archive else self._content
            book = fastexcel.read_excel(content)
            sheet = book.load_sheet(name, header_row=None, dtypes="string")
            if not sheet.width:
                return pl.DataFrame()
            numbers = pl.DataFrame(book.load_sheet(name, header_row=None, dtypes="float"))
            texts = pl.DataFrame(sheet)
            if not self._archive:
                notes.append("Percent formats are not seen in an .ods file, so a cell that shows 5% is read as 0.05.")
        return pl.DataFrame({str(at): _unrounded(*pair) for at, pair in enumerate(zip(texts, numbers, strict=True))})

    @contextmanager
    def _reading(self) -> Iterator[None]:
        from fastexcel import FastExcelError

        try:
            yield
        except InputError:
            raise
        except (FastExcelError, *_DAMAGE):
            raise InputError(
                f"{self._path} is an archive, or a damaged or protected workbook; save it as .xlsx or CSV"
            ) from None


def _unrounded(text: pl.Series, number: pl.Series) -> pl.Series:
    # Numbers read as text are rounded to nine decimals. Text cells, such as 007, show no difference and stay.
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    text = number.cast(pl.String).zip_with(rounded, text)
    return text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")
