"""How one file spells its numbers and dates, decided once so that every row is read alike."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Table
from jaxpricer.io.values.dates import order_shown

# Where a point is the decimal mark, this many cells nearly always show it.
_GLANCE = 50
# A true number is never written as 1.000 or 1.234,5, so such a cell was typed as text.
_TYPED_THOUSANDS = r"^\s*[+-]?[1-9]\d{0,2}\.(\d\d0|\d{3},\d+)\s*$"


@dataclass(frozen=True)
class Spelling:
    """How to read the ambiguous forms 1.234, 1,234 and 03/04/2027. `None` means that nothing settles it.

    `in_days` says that a time which is a bare number counts days, and not years.
    """

    point_is_decimal: bool | None = True
    comma_is_decimal: bool | None = None
    date_order: str | None = None
    in_days: bool = False

    @classmethod
    def declared(cls, options: ReadOptions) -> "Spelling":
        """The spelling of values typed as flags, which does not depend on any file."""
        comma_is_decimal = options.decimal == "," if options.decimal else None
        return cls(True, comma_is_decimal, options.date_order, options.time_unit == "days")


def infer_spelling(table: Table, columns: Iterable[pl.Series], options: ReadOptions) -> Spelling:
    """Settle what the options leave open from the cells of `columns` that can be read only one way."""
    texts = [column for column in columns if column.dtype == pl.String]
    cells = pl.concat([pl.Series(dtype=pl.String), *texts]).drop_nulls().unique()
    dated = cells.filter(cells.str.contains(r"(^|\|)\s*\d\d?[-/.] ?\d\d?[-/.]"))
    orders = {order_shown(text) for text in pl.concat([dated, _entries(dated)]).unique()} - {None}
    order = options.date_order or (orders.pop() if len(orders) == 1 else None)
    return Spelling(*_decimal_marks(table, cells, options.decimal), order, options.time_unit == "days")


def _decimal_marks(table: Table, cells: pl.Series, declared: str | None) -> tuple[bool | None, bool | None]:
    """Whether a point is the decimal mark, and whether a comma is."""
    point = _shows_decimal(cells.head(_GLANCE), r"\.", ",") or _shows_decimal(cells, r"\.", ",")
    # Only a comma can show that it is the decimal mark, or else two points in one number.
    comma = _shows_decimal(cells.filter(cells.str.contains(r",|\.[^:|]*\.")), ",", r"\.")
    mark = declared or ("." if point and not comma else "," if comma and not point else None)
    if table.kind in ("workbook", "json"):
        if comma and declared != "." and cells.str.contains(_TYPED_THOUSANDS).any():
            # Where other cells have a decimal point, even the flag cannot say which 1.234 was typed as text.
            return False if declared and not point else None, True
        # True numbers arrive with a point, whatever the cells typed as text use.
        return None if comma and not point and not declared else True, comma or mark == ","
    if mark == "," == table.separator and not declared:
        # Between commas, a decimal comma may be one person's slip: too little to turn 1.234 into 1234.
        return None, True
    if mark:
        return mark == ".", mark == ","
    return None if table.separator == ";" else True, None


def _entries(cells: pl.Series) -> pl.Series:
    """Plain cells as they are, and each time and value of those that hold lists or curves."""
    return cells.str.replace_all(":", "|", literal=True).str.split("|").explode().drop_nulls()


def _shows_decimal(cells: pl.Series, mark: str, other: str) -> bool:
    """Whether some number, such as 0.05, 12.5, 1,234.567 or 1,234,567, needs `mark` to be the decimal mark."""
    if cells.is_empty():
        return False
    numbers = _entries(cells).str.replace_all(r"[\s%$€£'+()-]", "")
    fraction = rf"\d*{mark}(\d{{1,2}}|\d{{4,}})|(0?|\d{{4,}}){mark}\d+|\d+({other}\d{{3}})+{mark}\d+"
    return bool(numbers.str.contains(rf"^({fraction}|\d+({other}\d{{3}}){{2,}})([eE]\d+)?$").any())
