import csv
import datetime as dt
import io
import random

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from jaxpricer.catalogue import Catalogue
from jaxpricer.errors import InputError
from jaxpricer.io.books.reader import read_book
from jaxpricer.io.chains.reader import read_quotes
from jaxpricer.io.columns.cells import parse_date_flag
from jaxpricer.io.tables import delimited
from jaxpricer.io.tables.options import MAX_CELL_CHARACTERS, MAX_COLUMNS, MAX_DATES, ReadOptions

pytestmark = pytest.mark.quick

TODAY = dt.date(2026, 1, 2)
TYPES = list(dict.fromkeys(Catalogue.current().type_words.values()))


@pytest.fixture
def save(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "book.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


def values(source, **settings):
    return pl.concat(chunk.values for chunk in read_book(source, **settings))


def one_cell(column, cell, date=TODAY, **options):
    frame = pl.DataFrame({"type": "call", "strike": "100"} | {column: cell})
    return values(frame, date=date, options=ReadOptions(**options)).row(0, named=True)


def test_a_clean_book_keeps_its_text_and_gives_every_column(save):
    text = "id,type,strike,maturity,theta,rho,price,message,dividends\n007,put,1e2,0.5,-3,4,5,old,0.25:1|0.4:2\n"
    (chunk,) = read_book(save(text))
    assert chunk.source.write_csv() == text
    cells = chunk.values.row(0, named=True)
    filled = {name: value for name, value in cells.items() if value is not None and value is not False}
    contract = dict(sign=-1, strike=100, maturity=0.5, dividend_times=[0.25, 0.4], dividend_amounts=[1, 2])
    assert filled == contract | {"type": "put", "mark": 5}
    assert chunk.progress == 1
    assert {chunk.values.schema[name] for name in ("strike", "spot", "vol", "mark")} == {pl.Float64}


@pytest.mark.parametrize("text", ["type,strike", "type,strike\n\n,\n"])
def test_a_header_alone_gives_one_empty_chunk(save, text):
    (chunk,) = read_book(save(text), defaults={"spot": 1.0, "dividends": "0.5:1"})
    assert chunk.source.shape == (0, 2)
    assert chunk.values.is_empty()
    assert chunk.values.schema == values(save("type,strike\nc,1\n")).schema


def test_defaults_fill_empty_cells_but_not_bad_ones(save):
    book = save("type,strike,spot,expiry\nc,1,,\nc,1,90,2027-01-02\nc,1,x,soon\n")
    read = values(book, defaults={"spot": 100.0, "maturity": 2.0}, date=TODAY)
    assert read["spot"].to_list() == [100, 90, None]
    assert read["maturity"].to_list() == [2, 1, None]
    assert read["message"].to_list() == [None, None, "expiry: 'soon' is not a date; spot: 'x' is not a number"]


def test_a_single_option_comes_from_defaults_alone():
    defaults = {"type": "put", "strike": 100, "rate": "5%", "dividends": "0.5:1", "expiry": "2027-01-02", "vol": None}
    read = values(pl.DataFrame({"id": ["x"]}), defaults=defaults, date=TODAY)
    assert read.select("sign", "strike", "rate", "maturity", "dividend_amounts", "vol", "message").rows() == [
        (-1, 100, 0.05, 1, [1], None, None)
    ]


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        (" 1.5 ", 1.5), ("1,5", 1.5), ("3.81%", 0.0381), ("3,81 %", 0.0381), ("1,234.5", 1234.5), ("1.234,5", 1234.5),
        ("1 234,5", 1234.5), ("1\u202f234", 1234), ("1'234.5", 1234.5), ("1,234,567", 1234567), ("0,125", 0.125),
        ("$100", 100), ("100 €", 100), ("(2.5)", -2.5), ("\u22120.7", -0.7), ("1,5E-3", 0.0015), ("NA", None),
    ],
)  # fmt: skip
def test_number_spellings(cell, number):
    row = one_cell("jump_mean", cell)
    assert (row["jump_mean"], row["message"]) == (number, None)


@pytest.mark.parametrize(
    "cell",
    [
        "2027-03-19", "2027/3/19", "20270319", "19/03/2027", "3/19/27", "19.03.2027", "19-Mar-27", "19MAR27", "46465",
        "March 19th, 2027", "Fri Mar 19 2027", "19. März 2027", "2027-03-19T00:00:00+01:00", "3/19/2027 4:00 PM",
    ],
)  # fmt: skip
def test_date_spellings(cell):
    assert parse_date_flag(cell, ReadOptions()).day(None) == dt.date(2027, 3, 19)
    assert one_cell("expiry", cell)["maturity"] == 441 / 365


def test_days_are_divided_exactly():
    expiries = [TODAY + dt.timedelta(days) for days in range(400)]
    read = values(pl.DataFrame({"type": "c", "strike": 1, "expiry": expiries}), date=TODAY)
    assert read["maturity"].to_list() == [days / 365 for days in range(400)]


@pytest.mark.parametrize(("column", "cell"), [("T", "6M"), ("Maturity (years)", "0.5"), ("Days to expiry", "182.5")])
def test_maturity_spellings(column, cell):
    assert one_cell(column, cell)["maturity"] == 0.5


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("strike", "abc", "strike: 'abc' is not a number"),
        ("strike", "1 2", "strike: '1 2' is not a number"),
        ("strike", "1,2,3", "strike: '1,2,3' is not a number"),
        ("rate", "#N/A", "rate: '#N/A' is not a number"),
        ("spot", "nan", "spot: 'nan' is not a finite number"),
        ("spot", float("inf"), "spot: 'inf' is not a finite number"),
        ("type", "swap", f"type: 'swap' is not {', '.join(TYPES[:-1])} or {TYPES[-1]}"),
        ("expiry", "2027-02-30", "expiry: '2027-02-30' is not a date"),
        ("dividends", "0.5", "dividends: '0.5' is not time:amount"),
        ("exercise_times", "0.5|x", "exercise_times: 'x' is not a number"),
        pytest.param(
            "exercise_times",
            "1|" * MAX_DATES + "1",
            "exercise_times: 2001 dates are beyond the limit of 2000",
            id="many",
        ),
    ],
)
def test_bad_cells_are_named(column, cell, message):
    assert one_cell(column, cell)["message"] == message


@pytest.mark.parametrize(
    ("column", "cell", "flag", "options", "field", "value"),
    [
        ("vol", "20", "--vol-unit", {"vol_unit": "percent"}, "vol", 0.2),
        ("vol", "20", "--vol-unit", {"vol_unit": "decimal"}, "vol", 20),
        ("spot", "1,234", "--decimal", {"decimal": "."}, "spot", 1234),
        ("spot", "1,234", "--decimal", {"decimal": ","}, "spot", 1.234),
        ("expiry", "03/04/2026", "--date-order", {"date_order": "dmy"}, "maturity", 91 / 365),
        ("expiry", "03/04/2026", "--date-order", {"date_order": "mdy"}, "maturity", 61 / 365),
    ],
)
def test_doubts_name_the_flag_that_settles_them(column, cell, flag, options, field, value):
    doubted, settled = one_cell(column, cell), one_cell(column, cell, **options)
    assert doubted[field] is None and flag in doubted["message"]
    assert (settled[field], settled["message"]) == (value, None)


def test_an_expiry_needs_a_date():
    assert "give --date" in one_cell("expiry", "2027-01-02", date=None)["message"]
    with pytest.raises(InputError, match="--date-order"):
        parse_date_flag("03/04/2027", ReadOptions())


def test_other_rows_settle_a_doubt_whatever_the_chunk(save):
    book = save("type;strike;expiry;Vol (%)\nc;1.234;03/04/2026;20\np;1,5;25/01/2026;400%\n")
    read = values(book, date=TODAY, chunk_rows=1)
    assert read.select("strike", "maturity", "vol").rows() == [(1234, 91 / 365, 0.2), (1.5, 23 / 365, 4)]
    assert "--decimal" in values(save("type;strike\nc;1.234\n"))["message"][0]


@pytest.mark.parametrize(
    ("header", "cell", "vol", "doubted"),
    [
        ("Vol (%)", 0.2, 0.002, True),
        ("vol_pct", "0.2", 0.002, True),
        ("Vol (%)", "0.2%", 0.002, False),
        ("Vol (%)", 20, 0.2, False),
        ("Vol (%)", 0, 0, False),
        ("Vol \uff08\uff05\uff09", 2, 0.02, False),  # in full-width signs
        ("vol", 0.002, 0.002, False),
    ],
)
def test_decimal_vols_under_a_percent_header_are_doubted(header, cell, vol, doubted):
    option = {"underlying": ["ACME"], "type": "call", "strike": 100, "maturity": 1, "spot": 100}
    in_book = next(read_book(pl.DataFrame(option | {header: cell})))
    in_market = next(read_book(pl.DataFrame(option), market=pl.DataFrame({"underlying": ["ACME"], header: cell})))
    table = pl.DataFrame(option | {f"implied {header}": cell})
    if doubted:
        assert all("--vol-unit" in read.values["message"][0] for read in (in_book, in_market))
        with pytest.raises(InputError, match="--vol-unit"):
            read_quotes(table)
        for unit, meant in (("percent", vol), ("decimal", 100 * vol)):
            settled = next(read_book(pl.DataFrame(option | {header: cell}), options=ReadOptions(vol_unit=unit)))
            quotes = read_quotes(table, options=ReadOptions(vol_unit=unit))
            assert settled.values["vol"][0] == quotes.table["implied_vol"][0] == pytest.approx(meant)
    else:
        assert in_book.values["vol"][0] == in_market.values["vol"][0] == pytest.approx(vol)
        assert read_quotes(table).table["implied_vol"][0] == pytest.approx(vol)


def test_ragged_rows_are_reported_and_the_rest_read(save):
    book = save('type,strike,spot,note\nc,1,2,5" pipe\nc,1,234.5,2,\nc,2,3\nc,3,4,"open\nc,1,2,3,more\nc,4,5,\n')
    read = values(book)
    assert read["message"].str.extract(r"has (\d) cells").to_list() == [None, "5", "3", None, "5", None]
    assert read["strike"][-1] == 4


def test_a_total_row_is_no_contract(save):
    read = values(save("id,type,strike\nTotal,c,1\nb,,2\nTotal,,3\n"), defaults={"type": "put"})
    assert read["message"].to_list() == [None, None, "the row is a total, not a contract"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["ACME", "Nestlé", "Möller", "Ørsted", "€", "“A”"])
@pytest.mark.parametrize("rows_above", [0, 10_000])
def test_one_accent_is_read_wherever_it_is(save, encoding, name, rows_above):
    (chunk,) = read_book(save("type,strike,id\n" + "call,100,A\n" * rows_above + f"put,100,{name}\n", encoding))
    assert chunk.source.columns[0] == "type" and chunk.source["id"][-1] == name
    assert bool(chunk.notes) == (encoding == "cp1252" and not name.isascii())


def test_utf_8_is_not_taken_for_a_code_page(save):
    assert values(save("type,strike,rate\nput,100,\u22120.07\n"))["rate"][0] == -0.07
    for shift in range(3):  # so that the sample ends at each byte of a character
        (chunk,) = read_book(save("type,strike,id" + " " * shift + "\n" + f"put,100,{'€' * 90}\n" * 300))
        assert chunk.source[-1, 2] == "€" * 90


def test_a_byte_order_mark_comes_before_the_flag(save):
    book = save("type,strike,underlying\nc,1,Газ\n", "utf-8-sig")
    assert values(book, options=ReadOptions(encoding="cp1251"))["underlying"][0] == "Газ"


def test_spaces_may_surround_a_quoted_cell(save):
    read = values(save('type, strike, spot\nc, "1,234.5" , 2\n'))
    assert read.select("strike", "spot", "message").rows() == [(1234.5, 2, None)]


def test_repeated_and_blank_headers_pass_through(save):
    (chunk,) = read_book(save(",type,strike,note,note,\n1,c,2,a,b,\n"))
    assert chunk.source.to_dicts() == [{"column_1": "1", "type": "c", "strike": "2", "note": "a", "note_2": "b"}]


def test_a_code_page_is_noted_and_can_be_named(save):
    book = save("type,strike,underlying\nc,1,Газ\n", "cp1251")
    assert "--encoding" in next(read_book(book)).notes[0]
    assert values(book, options=ReadOptions(encoding="cp1251"))["underlying"][0] == "Газ"
    with pytest.raises(InputError, match="--encoding"):
        values(book, options=ReadOptions(encoding="utf-8"))


UNUSABLE = {
    "is empty": " \n",
    "no header": "a,b\n1,2\n",
    "no strike column": "type,spot\nc,1\n",
    "both mean strike": "type,strike,Strike Price\nc,1,1\n",
    "columns; the limit": "type,strike" + ",x" * MAX_COLUMNS + "\n",
    "cell under 'strike'": "type,strike\nc," + "1" * (MAX_CELL_CHARACTERS + 1),
    "line beyond the limit": "type,strike\nc," + "1," * delimited.BLOCK_CHARACTERS,
    "a cell beyond the limit": "type,strike\nc," + "1" * 2 * delimited.BLOCK_CHARACTERS,
    "unpack it": b"\x1f\x8b\x08\x00\x00\x00\x00\x00",
    "workbook": b"PK\x03\x04 not one",
    "cannot read": b"PAR1 not one",
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_unusable_files_name_the_cause(save, cause):
    with pytest.raises(InputError, match=cause):
        values(save(UNUSABLE[cause]))


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_book(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_book(tmp_path)


def test_a_workbook_keeps_full_precision_dates_and_ids(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yyyy"}) as workbook:
        workbook.add_worksheet().write(0, 0, "Cover page")
        sheet = workbook.add_worksheet()
        sheet.write(0, 1, "Desk book")
        sheet.write_row(2, 1, ["ID", "Type", "Strike", "Expiry", "Vol"])
        sheet.write_row(3, 1, ["007", "Call", 1 / 3, dt.date(2026, 4, 3), "20%"])
        sheet.write_row(5, 1, [8, "P", 1.125, "2027-01-02", 1e-12])
    (chunk,) = read_book(tmp_path / "book.xlsx", date=TODAY)
    assert chunk.source["ID"].to_list() == ["007", "8"]
    assert chunk.values.select("strike", "maturity", "vol").rows() == [(1 / 3, 91 / 365, 0.2), (1.125, 1, 1e-12)]


def test_parquet_and_frames_keep_their_types(tmp_path):
    frame = pl.DataFrame(
        {"type": ["c", "p"], "strike": [1, 2], "vol": [0.2, None], "exercise_times": [[1.125, 2], None]}
    )
    frame = frame.cast({"type": pl.Categorical})
    frame.write_parquet(tmp_path / "book[1].parquet")
    for source in (frame, tmp_path / "book[1].parquet", frame.to_pandas()):
        (chunk,) = read_book(source, options=ReadOptions(decimal=","))
        assert_frame_equal(chunk.source, frame)
        assert chunk.values.select("sign", "vol", "exercise_times").rows() == [(1, 0.2, [1.125, 2]), (-1, None, None)]


def test_a_pandas_column_may_mix_text_and_numbers():
    frame = pd.DataFrame({"id": ["a", "b"], "type": "c", "strike": [1.5, "abc"]}).set_index("id")
    (chunk,) = read_book(frame)
    assert chunk.source["id"].to_list() == ["a", "b"]
    assert chunk.values.select("strike", "message").rows() == [(1.5, None), (None, "strike: 'abc' is not a number")]


def random_book(rng):
    return [
        {
            "id": rng.choice([f"{row:03}", 'say "hi"', "a,b;c\td", "two\nlines", "é"]),
            "sign": rng.choice([1.0, -1.0]),
            "strike": round(rng.uniform(1, 9000), rng.randrange(4)),
            "days": rng.randrange(1, 2000),
            "rate": rng.choice([None, rng.randrange(-100, 900) / 10_000]),
            "exercise_times": rng.choice([None, [rng.randrange(1, 3000) / 1000 for _ in range(3)]]),
        }
        for row in range(40)
    ]


def respell(book, rng):
    """The book's bytes in a random dialect."""
    separator, marks = rng.choice([(",", ".,"), (";", ",."), (";", ".'"), ("\t", ", "), ("|", ".,")])
    local = str.maketrans(".,", marks)
    dates = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"])
    pad, case, grouping = rng.choice(["", " "]), rng.choice([str.upper, str.title]), rng.choice(["", ","])
    rows = [
        ["id", *map(case, rng.choice([("type", "strike", "expiry", "rate"), ("call/put", "k", "expiry date", "r")]))]
    ]
    rows[0].append("exercise_times")
    for row in book:
        rate = "" if row["rate"] is None else rng.choice([f"{row['rate']}", f"{row['rate']:.2%}"])
        cells = [
            case(rng.choice(["c", "call"] if row["sign"] > 0 else ["p", "put"])),
            format(row["strike"], grouping).removesuffix(".0").translate(local),
            (TODAY + dt.timedelta(row["days"])).strftime(dates),
            rate.translate(local),
            "|".join(map(str, row["exercise_times"] or [])).translate(local),
        ]
        rows.append([row["id"], *(pad + cell + pad for cell in cells)])
        rows += rng.choice([[]] * 20 + [[[]], [[""] * 6]])
    text, ending = io.StringIO(), [""] * rng.randrange(2)
    writer = csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]), quoting=rng.randrange(2))
    writer.writerows([["Book, as of today"], []] * rng.randrange(2) + [row + ending for row in rows])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("seed", range(25))
def test_any_dialect_and_chunk_size_read_the_same(save, seed):
    rng = random.Random(seed)
    book, chunk_rows = random_book(rng), rng.choice([7, 20, 1000])
    chunks = list(read_book(save(respell(book, rng)), date=TODAY, chunk_rows=chunk_rows))
    read = pl.concat(chunk.source.select("id").hstack(chunk.values) for chunk in chunks)
    expected = [{"maturity": row.pop("days") / 365, "message": None} | row for row in book]
    assert read.select(*expected[0]).to_dicts() == expected
    assert all(len(chunk.source) == chunk_rows for chunk in chunks[:-1])
    progress = [chunk.progress for chunk in chunks]
    assert progress == sorted(progress) and progress[-1] == 1


@pytest.mark.parametrize("block", [61, 97, 256])
def test_blocks_may_end_anywhere(save, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    monkeypatch.setattr(delimited, "MAX_CELL_CHARACTERS", 20)
    ids = random.Random(block).choices(["plain", 'a\n"b",c\nd', "é\n\n"], k=100)
    (chunk,) = read_book(save(pl.DataFrame({"id": ids, "type": "c", "strike": range(100)}).write_csv()))
    assert chunk.source["id"].to_list() == ids
    assert chunk.values.select("strike", "message").rows() == [(strike, None) for strike in range(100)]


@pytest.mark.parametrize("cell", ["0.25:1.5|1:2e-05", "0.1234567890123456789:3", "1.500:2.000", "0:0", "007:1"])
def test_plain_dividends_are_read_as_they_are_beside_untidy_ones(cell):
    alone, beside = (
        next(read_book(pl.DataFrame({"type": "c", "strike": 1, "dividends": cells}))).values.row(0, named=True)
        for cells in ([cell, None], [cell, "3M: 1"])
    )
    times, amounts = zip(*(map(float, entry.split(":")) for entry in cell.split("|")), strict=True)
    assert alone == beside and (alone["dividend_times"], alone["dividend_amounts"]) == ([*times], [*amounts])


def test_a_zero_for_dividends_takes_none_from_a_default():
    book = pl.DataFrame({"type": "c", "strike": 1, "dividends": ["0", None, "NA"]})
    (chunk,) = read_book(book, defaults={"dividends": "0.5:1"})
    assert chunk.values["dividend_amounts"].to_list() == [[], [1.0], [1.0]]
