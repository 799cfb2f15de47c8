import datetime as dt
import zipfile

import polars as pl
import pytest
import xlsxwriter

from jaxpricer.errors import InputError
from jaxpricer.io.books.reader import read_book
from jaxpricer.io.chains.reader import read_quotes
from jaxpricer.io.tables import workbooks
from jaxpricer.io.tables.options import ReadOptions

pytestmark = pytest.mark.quick

HEADER, ROW = (
    ["underlying", "type", "strike", "expiry", "rate", "vol"],
    ["A", "call", 100, dt.date(2027, 4, 16), 0.05, 0.2],
)


@pytest.fixture
def workbook(tmp_path):
    return xlsxwriter.Workbook(tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yyyy"})


def add_table(workbook, rows, name=None):
    sheet = workbook.add_worksheet(name)
    for at, row in enumerate(rows):
        sheet.write_row(at, 0, row)
    return sheet


def read(workbook, **options):
    if not workbook.fileclosed:
        workbook.close()
    return next(read_book(workbook.filename, date="2027-01-15", options=ReadOptions(**options)))


def rewrite(workbook, change):
    """Save the workbook, then change its sheet's XML as another program might have written it."""
    workbook.close()
    with zipfile.ZipFile(workbook.filename) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(workbook.filename, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, change(xml) if name.endswith("sheet1.xml") else xml)


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"])
def test_an_error_in_any_column_spoils_its_row(workbook, error):
    sheet = add_table(workbook, [HEADER, *[ROW] * (len(ROW) + 1)])
    for at in range(len(ROW)):
        sheet.write_formula(at + 2, at, "=NA()", None, "#N/A")
    rewrite(workbook, lambda xml: xml.replace("#N/A", error))
    good, *bad = read(workbook).values["message"]
    assert good is None and [message.split(" is ")[0] for message in bad] == [f"{name}: '{error}'" for name in HEADER]


def test_a_formula_that_was_never_calculated_is_not_an_empty_cell(workbook):
    sheet = add_table(workbook, [HEADER, ROW, ROW, ROW])
    for at, value in enumerate((0.07, 1234, "BLANK"), start=1):
        sheet.write_formula(at, 4, "=A1", None, value)
    rewrite(workbook, lambda xml: xml.replace("<v>1234</v>", "<v></v>").replace("BLANK", ""))
    assert read(workbook).values.select("rate", "message").rows() == [
        (0.07, None),
        (None, "rate: '#UNCALCULATED!' is not a number"),
        (None, None),
    ]


def test_a_text_formula_with_no_result_is_not_an_empty_cell(workbook):
    add_table(workbook, [HEADER, ROW]).write_formula(1, 4, "=A1", None, "NONE")
    rewrite(workbook, lambda xml: xml.replace("<v>NONE</v>", ""))
    assert read(workbook).values["message"][0] == "rate: '#UNCALCULATED!' is not a number"


def test_a_carriage_return_in_a_cell_is_padding(workbook):
    add_table(workbook, [["type", "strike"], ["call\r\n", "100\r"]])
    assert read(workbook).values.select("strike", "message").rows() == [(100, None)]


def test_rows_beyond_a_sheet_s_stated_size_are_read(workbook):
    add_table(workbook, [HEADER, ROW, ROW])
    rewrite(workbook, lambda xml: xml.replace('ref="A1:F3"', 'ref="A1:B2"'))
    assert read(workbook).values["vol"].to_list() == [0.2, 0.2]


@pytest.mark.parametrize("unit", [None, "percent"])
@pytest.mark.parametrize(
    ("code", "stored"), [(9, 0.07), (10, 0.07), ("0.0%;[Red]-0.0%", 0.07), ('0.0"%"', 7), (r"0\%", 7), ("0.00_%", 7)]
)
def test_a_percentage_is_divided_once(workbook, code, stored, unit):
    sheet = add_table(workbook, [["type", "strike", "Rate (%)", "vol" if unit else "Vol %"], ["call", 100]])
    sheet.write(1, 2, stored, shown := workbook.add_format({"num_format": code}))
    sheet.write_formula(1, 3, "=C2", shown, stored)
    assert read(workbook, vol_unit=unit).values.select("rate", "vol").row(0) == (0.07, 0.07)


def test_thousands_typed_as_text_are_not_taken_for_decimals(workbook):
    header, row = ["type", "strike", "vol", "quantity"], ["call", 70, "0,25", "1.000"]
    add_table(workbook, [header, row], "Text")
    add_table(workbook, [header, row, ["put", 70.5, 0.2, 1]], "Mixed")
    for sheet in ("Text", "Mixed"):
        assert "quantity: '1.000' could have" in read(workbook, sheet=sheet).values["message"][0]
    assert read(workbook, sheet="Text", decimal=",").values["quantity"][0] == 1000
    assert read(workbook, sheet="Mixed", decimal=",").values["quantity"][0] is None


def test_a_grid_of_percentages(workbook):
    sheet, shown = add_table(workbook, [["Strike", "6M", "1Y"]]), workbook.add_format({"num_format": "0%"})
    sheet.write_row(1, 0, [0.9, 0.25, 0.24], shown)
    workbook.close()
    assert read_quotes(workbook.filename, spot=200).table.select("strike", "implied_vol").rows() == [
        (180, 0.25),
        (180, 0.24),
    ]


def test_tags_may_have_prefixes(workbook):
    sheet = add_table(workbook, [["type", "strike", "Rate (%)", "vol"], ["call", 100]])
    sheet.write(1, 2, 0.07, workbook.add_format({"num_format": 9}))
    sheet.write_formula(1, 3, "=NA()", None, "#N/A")
    sheet.write("XFD1048576", "x")
    rewrite(
        workbook,
        lambda xml: xml.replace("<", "<x:").replace("<x:/", "</x:").replace("<x:?", "<?").replace("xmlns=", "xmlns:x="),
    )
    assert read(workbook).values.select("rate", "message").rows() == [(0.07, "vol: '#N/A' is not a number")]


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD1", "XFD2", "A1048576", "C900000", "ALL1000000"])
def test_a_stray_cell_is_named_and_not_read(workbook, cell):
    add_table(workbook, [HEADER, ROW]).write(cell, 5)
    chunk = read(workbook)
    assert chunk.source.shape == (1, len(HEADER)) and cell in chunk.notes[1]


def test_a_second_table_far_away_is_read_or_refused(workbook):
    add_table(workbook, [HEADER, ROW]).write_row(9000, 0, ROW)
    far = add_table(workbook, [HEADER, ROW], "Far")
    for row in range(1_000_000, 1_000_010):
        far.write_row(row, 900, ROW)
    assert len(read(workbook).values) == 2
    with pytest.raises(InputError, match=r"'Far' spans 1,000,010 rows"):
        read(workbook, sheet="far")


def test_the_sheet_is_named_and_can_be_chosen(workbook):
    add_table(workbook, [["Model"], ["Heston"]], "Cover")
    add_table(workbook, [HEADER, ROW], "Desk")
    add_table(workbook, [HEADER, ROW, ROW], "2027")
    add_table(workbook, [HEADER, ROW, ROW, ROW], "Old").hide()
    assert "'Desk' of book.xlsx was read, and not 'Cover', '2027'; --sheet" in read(workbook).notes[0]
    assert [len(read(workbook, sheet=sheet).values) for sheet in ("desk", 2, "2027", "3", "Old")] == [1, 1, 2, 2, 3]
    with pytest.raises(InputError, match="no sheet 'Book'; its sheets are 'Cover', 'Desk'"):
        read(workbook, sheet="Book")


def test_one_workbook_can_hold_the_book_and_the_market(workbook, tmp_path):
    add_table(workbook, [["Symbol", "Quantity"], ["A270416C100", 1]], "Positions")
    add_table(workbook, [["Underlying", "Spot"], ["A", 101]], "Market")
    workbook.close()
    assert next(read_book(workbook.filename, date="2027-01-15", market=workbook.filename)).values["spot"][0] == 101
    pl.DataFrame({"type": "c", "strike": 1}).write_csv(tmp_path / "book.csv")
    with pytest.raises(InputError, match="not a workbook"):
        read_book(tmp_path / "book.csv", options=ReadOptions(sheet=1))


def test_a_damaged_or_huge_workbook_is_refused(workbook, monkeypatch):
    add_table(workbook, [HEADER, ROW])
    rewrite(workbook, lambda xml: xml[: xml.index("</row>") + 20])
    with pytest.raises(InputError, match="damaged"):
        read(workbook)
    monkeypatch.setattr(workbooks, "MAX_WHOLE_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(workbook)
