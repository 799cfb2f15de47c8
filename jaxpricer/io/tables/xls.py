"""The sheets of an Excel 97-2003 workbook, as the text that it would save in a CSV file."""

import io
from decimal import Decimal
from typing import Any

import polars as pl

from jaxpricer.io.tables.xlsx import percent_power


class BinaryWorkbook:
    """Raises ValueError if the content is damaged. `visible` says which sheets are shown, by name."""

    def __init__(self, content: bytes) -> None:
        import xlrd

        try:
            self._book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        except Exception as error:  # xlrd has no one exception for a damaged file
            raise ValueError(error) from None
        self.visible = {sheet.name: not sheet.visibility for sheet in self._book.sheets()}

    def read(self, name: str) -> pl.DataFrame:
        sheet = self._book.sheet_by_name(name)
        columns = {str(at): [self._text(cell) for cell in sheet.col(at)] for at in range(sheet.ncols)}
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _text(self, cell: Any) -> str | None:
        import xlrd

        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_BOOLEAN:
                return str(bool(cell.value)).lower()
            case xlrd.XL_CELL_DATE:
                return str(xlrd.xldate_as_datetime(cell.value, self._book.datemode)).removesuffix(" 00:00:00")
            case xlrd.XL_CELL_NUMBER:
                shown = self._book.format_map.get(self._book.xf_list[cell.xf_index].format_key)
                power, number = percent_power((shown and shown.format_str) or ""), repr(cell.value).removesuffix(".0")
                return number if power is None else f"{Decimal(number).scaleb(power):f}%"
        return cell.value or None
