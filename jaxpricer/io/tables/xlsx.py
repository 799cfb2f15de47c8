"""Prepare a sheet of an .xlsx file for the workbook library, which sees neither number formats nor how far cells lie.

Error values and percentages become the text that a spreadsheet shows, and would save in a CSV file.
"""

import io
import re
import zipfile
from decimal import Decimal
from posixpath import join, normpath
from xml.etree import ElementTree

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.tables.options import MAX_COLUMNS, MAX_SHEET_CELLS, MAX_WHOLE_BYTES

WORKBOOK_PART = "xl/workbook.xml"
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
# A few cells beyond this many empty rows or columns were typed by accident.
_STRAY_ROWS, _STRAY_COLUMNS, _MOST_STRAYS = 1000, 100, 20

# A tag may have a namespace prefix, and an attribute either kind of quote.
_PREFIX, _QUOTE = r"(?:\w+:)?", "[\"']"
_CELL, _END = rf"<{_PREFIX}c\s", rf"</{_PREFIX}c>"
_FORMULA = rf"<{_PREFIX}f\b[^>]*/>|<{_PREFIX}f\b[^>]*>[^<]*</{_PREFIX}f>"
_TYPE = re.compile(rf"\st={_QUOTE}(\w+){_QUOTE}")


def sheet_states(archive: zipfile.ZipFile) -> dict[str, bool]:
    """Whether each sheet is visible, by name."""
    sheets = ElementTree.fromstring(archive.read(WORKBOOK_PART)).iterfind(".//{*}sheet")
    return {sheet.attrib["name"]: sheet.get("state", "visible") == "visible" for sheet in sheets}


def prepared(archive: zipfile.ZipFile, sheet: str, path: str, notes: list[str]) -> bytes:
    """A workbook in which `sheet` is safe to read. The other sheets' cells are left out."""
    part = _part_of(archive, sheet)
    others = [name for name in archive.namelist() if re.fullmatch(r"(xl/)?(_rels/)?[^/]*\.(xml|rels)", name)]
    if sum(archive.getinfo(name).file_size for name in (part, *others)) > MAX_WHOLE_BYTES:
        raise InputError(f"{path} unpacks to more than {MAX_WHOLE_BYTES >> 20:,} MB; save the sheet as CSV")
    xml = _errors_as_text(archive.read(part).decode())
    xml = _percentages_as_text(xml, _percent_styles(archive))
    xml = _without_strays(xml, f"{path}: the sheet {sheet!r}", notes)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        copy.writestr(part, xml)
        for name in set(others) - {part}:
            copy.writestr(name, archive.read(name))
    return packed.getvalue()


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read(WORKBOOK_PART)).iterfind(".//{*}sheet")
    attributes = next(one.attrib for one in sheets if one.get("name") == sheet)
    link = next(value for name, value in attributes.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    return normpath(join("/xl", next(one.attrib["Target"] for one in links if one.get("Id") == link))).lstrip("/")


def _text_cell(opening: str, text: str) -> str:
    """A cell like the one whose tag begins with `opening`, that holds `text`."""
    prefix = opening[1 : opening.index(":") + 1] if re.match(r"<\w+:", opening) else ""
    return f'{_TYPE.sub("", opening)} t="str"><{prefix}v>{text}</{prefix}v></{prefix}c>'


def _errors_as_text(xml: str) -> str:
    """A formula with no stored result, as programs write them, is an error too: it must not pass for an empty cell."""

    def uncalculated(cell: re.Match[str]) -> str:
        gave_empty_text = re.search(rf"\st={_QUOTE}str", cell[1]) and cell[2]
        return cell[0] if gave_empty_text else _text_cell(cell[1], "#UNCALCULATED!")

    xml = re.sub(rf"t={_QUOTE}e{_QUOTE}(?=[^<>]*>\s*<)", 't="str"', xml)
    if not re.search(rf"<{_PREFIX}f\b", xml):
        return xml
    no_value = rf"<{_PREFIX}v\s*/>|<{_PREFIX}v></{_PREFIX}v>"
    return re.sub(rf"({_CELL}[^>]*)(?<!/)>\s*(?:{_FORMULA})\s*({no_value})?\s*{_END}", uncalculated, xml)


def _percent_styles(archive: zipfile.ZipFile) -> dict[str, int]:
    """The styles that show a percent sign, with the power of ten by which each scales its number."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    own = {one.attrib["numFmtId"]: one.get("formatCode", "") for one in styles.iterfind("{*}numFmts/{*}numFmt")}
    codes = [(_BUILT_IN_FORMATS | own).get(one.get("numFmtId", ""), "") for one in styles.iterfind("{*}cellXfs/{*}xf")]
    return {str(at): power for at, code in enumerate(codes) if (power := percent_power(code)) is not None}


def percent_power(number_format: str) -> int | None:
    """The power of ten by which a format scales its number; or None if it shows no percent sign."""
    # A sign in quotes or after a backslash is only a label. One after _ is only a space of its width.
    shown = re.sub("[_*].", "", number_format)
    return 2 * ("%" in re.sub(r'"[^"]*"|\\.', "", shown)) if "%" in shown else None


def _percentages_as_text(xml: str, styles: dict[str, int]) -> str:
    def as_text(cell: re.Match[str]) -> str:
        opening, style, number = cell.groups()
        if (stated := _TYPE.search(opening)) and stated[1] != "n":
            return cell[0]
        # In decimal arithmetic, 0.07 gives 7 and not 7.000000000000001.
        return _text_cell(opening, f"{Decimal(repr(float(number))).scaleb(styles[style]):f}%")

    styled = rf"{_CELL}[^>]*\bs={_QUOTE}({'|'.join(styles)}){_QUOTE}[^>]*"
    number = rf"<{_PREFIX}v>(-?[\d.]+(?:[eE][+-]?\d\d?)?)</{_PREFIX}v>"
    return re.sub(rf"({styled})(?<!/)>\s*(?:{_FORMULA})?\s*{number}\s*{_END}", as_text, xml) if styles else xml


def _without_strays(xml: str, where: str, notes: list[str]) -> str:
    """The library holds every cell of the rectangle around those filled, so one far cell can exhaust the memory."""
    tags = pl.Series([xml]).str.extract_all(rf"{_CELL}[^>]*[^/]>\s*<{_PREFIX}(?:v|f|is)\b").explode()
    places = tags.str.extract_groups(rf"\sr={_QUOTE}(?P<letters>[A-Z]+)(?P<row>\d+){_QUOTE}").struct.unnest()
    places = places.drop_nulls()
    if places.is_empty():
        return xml
    columns = {letters: _column_number(letters) for letters in places["letters"].unique()}
    places = places.select(
        name=pl.col("letters") + pl.col("row"),
        row=pl.col("row").cast(pl.Float64),
        column=pl.col("letters").replace_strict(columns, return_dtype=pl.Float64),
    )
    far_down = (pl.col("row") >= _after_gap(places["row"], _STRAY_ROWS)) & (pl.len().over("row") == 1)
    is_stray = far_down | (pl.col("column") >= _after_gap(places["column"], _STRAY_COLUMNS))
    strays = places.filter(is_stray)["name"].to_list()
    if 0 < len(strays) <= min(_MOST_STRAYS, len(places) / 2):
        named = rf"{_CELL}[^>]*\br={_QUOTE}(?:{'|'.join(strays)}){_QUOTE}[^>]*(?<!/)>.*?{_END}"
        xml, places = re.sub(named, "", xml, flags=re.DOTALL), places.filter(~is_stray)
        notes.append(f"Stray cells far from the table were not read: {', '.join(strays)}.")
    height, width = places.select(pl.col("row", "column").max() - pl.col("row", "column").min() + 1).row(0)
    if width > MAX_COLUMNS or height * width > MAX_SHEET_CELLS:
        raise InputError(
            f"{where} spans {height:,.0f} rows and {width:,.0f} columns, as far as {places['name'][-1]}, and the limit "
            f"is {MAX_SHEET_CELLS:,} cells or {MAX_COLUMNS:,} columns; delete the far cells, or save the table as CSV"
        )
    return xml


def _after_gap(numbers: pl.Series, gap: int) -> float:
    """The first number that is more than `gap` after the one before it; infinity if none is."""
    distinct = numbers.unique().sort()
    return next(iter(distinct.filter(distinct.diff() > gap)), float("inf"))


def _column_number(letters: str) -> float:
    return sum((ord(letter) - ord("A") + 1) * 26.0**place for place, letter in enumerate(reversed(letters[:9])))
