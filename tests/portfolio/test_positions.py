"""Brokers' exports, market files and times of day. The layouts are real; the accounts and numbers are invented."""

import datetime as dt
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from jaxpricer.io.books.reader import read_book
from jaxpricer.io.values.symbols import read_symbol
from tests.support import BLACK_SCHOLES, DATA, VARIANCE, black_scholes

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning")]
DATE, YEARS = "2027-01-15", 91 / 365
MARKET = pl.DataFrame({"underlying": ["ACME", "ZETA"], "spot": [100.0, 50.0], "rate": 0.04, "vol": [0.2, 0.3]})
# With no dividends an American call is a European one. The put's value is the one given with data/field/symbols.csv.
CALL, PUT = black_scholes(1, 50, 55, YEARS, 0.04, 0, 0.3), 1.626344
WORTH = {"ACME": 100 * 100 - 200 * PUT, "ZETA": 300 * CALL}

EXPORTS = {
    "fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Type
Z01,Individual,SPAXX**,HELD IN MONEY MARKET,,,,$412.50,Cash,
Z01,Individual,FDRXX,GOVERNMENT RESERVES,640,$1.00,$0.00,$640.00,Cash,
Z01,Individual,ACME,ACME TOTAL CASH CORP,100,$100.00,+$1.20,"$10,000.00",Cash,
Z01,Individual, -ACME270416P95,ACME APR 16 2027 $95 PUT,-2,$1.60,-$0.10,-$320.00,Margin,
Z01,Individual, -ZETA270416C55,ZETA APR 16 2027 $55 CALL,3,$0.55,$0.00,$165.00,Margin,
Z01,Individual,Pending Activity,,,,$-50.00,,

"The figures in this spreadsheet are for your own use, and may be delayed."

Brokerage services are provided by Example LLC, 1 Main Street, Anytown.

"Date downloaded Jan-15-2027 4:32 p.m ET"
""",
    "schwab, all accounts": """\
"Positions for CUSTACCS as of 09:12 PM ET, 2027/01/15"

"Individual ...123"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Asset Type",
"ACME","ACME CORP","100","100.00","$10,000.00","Equity",
"ACME 04/16/2027 95.00 P","PUT ACME CORP $95 EXP 04/16/27","-2","1.60","-$320.00","Option",
"Cash & Cash Investments","--","--","--","$44,438.27","Cash and Money Market",
"Account Total","--","--","--","$54,118.27","--",

"Roth ...456"
"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Asset Type",
"ZETA 04/16/2027 55.00 C","CALL ZETA INC $55 EXP 04/16/27","3","0.55","$165.00","Option",
"Positions Total","","--","--","$165.00","--",
""",
    "interactive brokers statement": """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 4, 2027 - January 15, 2027"
Statement,Data,WhenGenerated,"2027-01-19, 09:47:33 EST"
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,ACME,100,1,90,100,10000
Open Positions,Data,Lot,Stocks,USD,ACME,100,,90,100,10000
Open Positions,Total,,Stocks,USD,,,,,,10000
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Close Price,Value
Open Positions,Data,Summary,Equity and Index Options,USD,ACME 16APR27 95 P,-2,100,2,1.6,-320
Open Positions,Data,Summary,Equity and Index Options,USD,ZETA 16APR27 55 C,3,100,1,0.55,165
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price
Trades,Data,Order,Stocks,USD,ACME,"2027-01-05, 10:00:00",100,90
""",
    "interactive brokers query": """\
"AssetClass","Symbol","UnderlyingSymbol","Multiplier","Strike","Expiry","Put/Call","ReportDate","Quantity","MarkPrice","Side"
"STK","ACME","","1","","","","20270115","100","100","Long"
"OPT","ACME  270416P00095000","ACME","100","95","20270416","P","20270115","-2","1.6","Short"
"OPT","ZETA  270416C00055000","ZETA","100","55","20270416","C","20270115","3","0.55","Long"
"CASH","EUR.USD","","1","","","","20270115","500","1.1","Long"
""",
    "thinkorswim account statement": """\
Account Statement for 123 (ira) on 1/15/27

Account Trade History
,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price
,1/5/27 09:31:05,SINGLE,SELL,-2,TO OPEN,ACME,16 APR 27,95,PUT,2.00

Equities
Symbol,Description,Qty,Trade Price,Mark,Mark Value
ACME,Acme Corp,+100,90.00,100.00,"$10,000.00"
,OVERALL TOTALS,,,,"$10,000.00"

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price,Mark,Mark Value
ACME,ACME270416P95,16 APR 27,95,PUT,-2,2.00,1.60,($320.00)
ZETA,ZETA270416C55,16 APR 27,55,CALL,+3,1.00,.55,$165.00
,OVERALL TOTALS,,,,,,,($155.00)

Profits and Losses
Symbol,Description,P/L Open,P/L %,Mark Value
ACME,Acme Corp,$50.00,+1.00%,$500.00
""",
    "thinkorswim position statement": """\
Position Statement for 123 (ira) on 1/15/27 16:49:04

None
Instrument,Qty,Days,Trade Price,Mark,Mrk Chng,P/L Open
ACME,+100,,,,,$330.00
ACME CORP COM,+100,,90.00,100.00,-1.98,$0.00
100 16 APR 27 95 PUT,-2,91,2.00,1.60,N/A,($30.00)
ZETA,,,,,,$10.00
ZETA INC COM,0,,.00,50.00,+.10,$0.00
100 (Weeklys) 16 APR 27 55 CALL,+3,91,1.00,.55,N/A,$10.00

Cash & Sweep Vehicle,"$5,000.00"
OVERALL P/L YTD,$340.00
""",
    "typed by hand": """\
Book as of 15 Jan 2027
ticker;type;style;strike;expiry;contracts;side;multiplier
acme;Stock;;;;100;buy;
Acme;put;american;95;16.04.2027;2;sell;100
ZETA;call;american;55;16.04.2027;3;buy;100
Total;;;;;105;;
""",
}


@pytest.fixture
def save(tmp_path):
    def save(text, name="book.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def worth(book, **arguments):
    table = jp.risk(book, greeks="delta", **arguments)
    assert not table["invalid"].sum()
    return {name.upper(): value for name, value in table.select("underlying", "value").iter_rows()}


def notes(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **keywords)
    return result, " ".join(str(one.message) for one in caught)


def parsed(row, **settings):
    return next(read_book(pl.DataFrame([row]), **settings)).values.row(0, named=True)


@pytest.mark.parametrize("chunk_rows", [2, 1000])
@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_totals(save, name, chunk_rows):
    assert worth(save(EXPORTS[name]), market=MARKET, chunk_rows=chunk_rows) == approx(WORTH, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in EXPORTS if name != "typed by hand"])
def test_with_no_model_each_position_is_worth_its_mark(save, name):
    assert worth(save(EXPORTS[name]), market=MARKET.drop("vol")) == approx({"ACME": 10_000 - 320, "ZETA": 165})


def test_other_lines_keep_their_place_and_are_counted(save):
    priced, said = notes(jp.price_book, save(EXPORTS["fidelity"]), market=MARKET, greeks=["delta", "vega"])
    assert priced["status"].to_list() == ["skipped"] * 2 + ["ok"] * 3 + ["skipped"] * 4
    assert priced.select("price", "delta", "vega").row(2) == (100, 1, 0)
    assert "3 cash, 3 text" in said and "taken to be American" in said and "for 100" in said


def test_shares_move_with_the_spot_and_lend_it_to_their_options(save):
    book = save("Symbol,Qty,Price\nBRK/B,10,100\nBRKB270416C00100000,-1,\nCASH,5,70\n")
    table = jp.risk(book, date=DATE, rate=0.04, vol=0.2, spot_shocks=[0.1], greeks="delta")
    calls = black_scholes(1, np.array([100, 110]), 100, YEARS, 0.04, 0, 0.2)
    assert table["underlying"].to_list() == ["BRK/B"] * 2 + ["CASH"] * 2
    assert_allclose(table["value"], [*([1000, 1100] - 100 * calls), 350, 385], atol=1e-6)


def test_the_value_of_a_book_as_a_function_counts_shares_and_sizes(save):
    book = save("Symbol,Qty,Side\nSPX,2,long\nSPXW270416C00100000,3,short\nCash,,\n")
    value = jp.book_value(book, date=DATE, spot=100, rate=0.04)
    expected = 200 - 300 * black_scholes(1, 100, 100, YEARS, 0.04, 0, 0.25)
    assert jax.jit(value)({"SPX": BLACK_SCHOLES}) == approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "ACME270416P00095500", "acme  270416p00095500", "O:ACME270416P00095500", " -ACME270416P95.5",
        ".ACME270416P95.5", "ACME_041627P95.5", "ACME 16APR27 95.5 P", "ACME Apr16'27 95.5 PUT",
        "ACME 04/16/2027 95.50 P",
        "ACME APR 16 2027 $95.50 PUT", "ACME Apr 16 '27 $95.50 Put", "ACME 100 (Weeklys) 16 APR 27 95.5 PUT",
        "ACME APR2027 95.5 P [ACME  270416P00095500 100]", "ACME US 04/16/27 P95.5 Equity", "ACME|20270416|95.50P",
        "ACME 2027-04-16 95.5 put", "ACME 4/16/2027 Put $95.50", "ACME\u00a0 270416P00095500",
    ],
)  # fmt: skip
def test_spellings_of_one_symbol(text):
    assert read_symbol(text)[:5] == ("listed", "ACME", dt.date(2027, 4, 16), 95.5, -1)


@pytest.mark.parametrize(
    ("symbol", "underlying", "style", "multiplier", "hours"),
    [
        ("SPX   270416C06000000", "SPX", "european", 100, 23.5),
        ("SPXW 04/16/2027 6,000.00 C", "SPX", "european", 100, 30),
        ("OEX270416C3000", "OEX", "american", 100, 30),
        ("ACME 10 16 APR 27 95 CALL", "ACME", "american", 10, 30),
        ("BTC-16APR27-80000-C", "BTC", "european", 1, 18),
    ],
)
def test_what_a_symbol_implies(symbol, underlying, style, multiplier, hours):
    row = parsed({"symbol": symbol}, date="2027-04-15T14:00Z")
    assert (row["underlying"], row["style"], row["multiplier"]) == (underlying, style, multiplier)
    assert row["maturity"] * 365 * 24 == approx(hours)


def test_cells_and_flags_come_before_what_is_usual():
    own = parsed({"symbol": "ACME270416P95", "style": "E", "multiplier": "10", "strike": "96"}, date=DATE)
    flagged = parsed({"symbol": "ACME270416P95"}, date=DATE, defaults={"style": "E", "multiplier": 10, "strike": 96})
    assert [(row["style"], row["multiplier"], row["strike"]) for row in (own, flagged)] == [
        ("european", 10, 96),
        ("european", 10, 95),
    ]


def test_labels_that_look_like_symbols_or_sides_change_nothing():
    row = {
        "id": "ACME270416P95",
        "description": "ACME270416P95",
        "side": "client",
        "amount": 7,
        "contract_size": "REGULAR",
    }
    book = pl.DataFrame([row | {"type": "put", "strike": 95, "maturity": 1}])
    assert jp.price_book(book, spot=100, vol=0.2)["price"][0] == approx(black_scholes(-1, 100, 95, 1, 0, 0, 0.2))
    values = worth(book.drop("side"), spot=100, vol=0.2, underlying="A", options=jp.ReadOptions(ignore=["amount"]))
    assert values["A"] == approx(black_scholes(-1, 100, 95, 1, 0, 0, 0.2))
    with pytest.warns(jp.AccuracyWarning, match="'client' is not long or short"):
        jp.risk(book, spot=100, vol=0.2, greeks="delta")


@pytest.mark.parametrize(
    ("side", "quantity", "signed"),
    [("Short", "5", -5), ("SHORT", "-5", -5), ("sell", "(5)", -5), ("Long", "5", 5), ("-1", "5", -5), ("S", None, -1)],
)
def test_a_short_is_negative_once(side, quantity, signed):
    assert parsed({"type": "c", "strike": 1, "Side": side, "qty": quantity})["quantity"] == signed


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ACME1 04/16/2027 95.00 P,1,,", "adjusted contract"),
        ("./ESM7 EW3J7 270416C5800,1,,", "on a future, whose price is not known"),
        ("912828XG0,1000,,", "neither a stock nor an option"),
        ("ACME270416P95000,1,,", "thousandths"),
        ("ACME270416P95,-1,long,", "the side is long"),
        ("ACME270416P95,1,,0", "is not positive"),
        ("ACME270416P95,#REF!,,", "#REF!"),
        ("#N/A,1,,", "#N/A"),
        ("ACME,lots,,", "'lots' is not a number"),
        ("ACME270416P95,1", "2 cells"),
        ("OMEGA270416P95,1,,", "no row for OMEGA"),
    ],
)
def test_a_position_that_cannot_be_valued_is_never_skipped(save, line, words):
    priced = jp.price_book(
        save(f"Symbol,Qty,Side,Multiplier\nACME270416P95,1,long,\n{line}\n"), market=MARKET, date=DATE
    )
    assert priced["status"].to_list() == ["ok", "invalid"] and words in priced["message"][1]


def test_a_cell_comes_before_the_market_file_and_that_before_a_flag(save):
    heston = {f"heston_{name}": value for name, value in VARIANCE.items()}
    book = pl.DataFrame(
        [
            {"underlying": "acme"},
            {"underlying": "ACME", "spot": 90},
            {"underlying": "ZETA"},
            {"underlying": "ACME", **heston},
        ]
    )
    market = save("Closing marks\n\nTicker;Last;Rate (%);Volatility\nACME;100,0;4;20%\nZETA;50;;30%\n", "market.csv")
    priced = jp.price_book(book, market=market, type="put", strike=95, maturity=1, spot=1, rate=0.01)
    expected = [
        black_scholes(-1, spot, 95, 1, rate, 0, vol)
        for spot, rate, vol in [(100, 0.04, 0.2), (90, 0.04, 0.2), (50, 0.01, 0.3)]
    ]
    expected.append(jp.price(jp.European("put", 95.0, 1.0), jp.Heston(**VARIANCE), jp.Market(100.0, 0.04)))
    assert_allclose(priced["price"], expected, rtol=1e-9)


def test_a_market_frame_may_hold_any_book_column():
    market = pd.DataFrame(
        {"spot": 100, "dividends": "2027-02-15:1", "multiplier": 10}, index=pd.Index(["^SPX"], name="underlying")
    )
    rows = next(
        read_book(pl.DataFrame({"symbol": ["SPXW270416C100", "SPX"], "qty": 1}), date=DATE, market=market)
    ).values
    assert rows.select("spot", "dividend_times", "multiplier").rows() == [
        (100, [31 / 365], 10),
        (100, [31 / 365], None),
    ]


def test_an_underlying_that_the_market_file_lacks_is_named_and_gets_no_rate_of_zero():
    book = DATA / "field" / "tastytrade.csv"
    priced, said = notes(jp.price_book, book, market=MARKET.head(1))
    assert priced["message"][2] == "the market file has no row for ZETA"
    priced, said = notes(jp.price_book, book, market=MARKET.head(1), rate=0.04)
    assert priced["price"][2] == approx(0.55) and "no row for ZETA" in said and priced["mark_vol"].count() == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("spot,rate\n100,0.04\n", "no underlying column"),
        ("underlying,note\nACME,x\n", "no book column"),
        ("underlying,spot\nACME,100\nacme,101\n", "different rows for ACME"),
        ("underlying,spot,rate\nACME,1,000,0.04\n", "4 cells"),
        ("underlying,spot,rate\n,100,0.04\n", "no underlying"),
    ],
)
def test_an_unusable_market_file_is_refused(save, text, words):
    with pytest.raises(jp.InputError, match=words):
        jp.price_book(DATA / "field" / "symbols.csv", market=save(text), date=DATE)


def test_a_bad_market_cell_spoils_only_the_rows_that_need_it(save):
    market = save("underlying,spot,rate,vol\nACME,#N/A,0.04,0.2\nZETA,50,#N/A,0.3\n", "market.csv")
    priced = jp.price_book(DATA / "field" / "tastytrade.csv", market=market, rate=0.04)
    assert priced["status"].to_list() == ["ok", "ok", "invalid"] and "market.csv, rate: '#N/A'" in priced["message"][2]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"mark": "0", "strike": "99"}, "does not determine a vol"),
        ({"mark": "3"}, "too low"),
        ({"mark": "160"}, "too high"),
        ({"mark": "#N/A"}, "mark: '#N/A'"),
        ({"mark": "21", "barrier_lower": "80"}, "barrier"),
    ],
    ids=str,
)
def test_a_mark_that_gives_no_vol_says_why_unless_the_row_has_a_model(cells, words):
    row = {"type": "put", "strike": "120", "maturity": "0.25", "spot": "100", "rate": "0.04"} | cells
    assert words in jp.price_book(pl.DataFrame([row]))["message"][0]
    if "barrier_lower" not in row:
        assert jp.price_book(pl.DataFrame([row]), vol=0.2)["status"][0] == "ok"


def test_marks_in_coin(save):
    book = save("Instrument,Direction,Size,Mark Price,Index Price\nBTC-16APR27-80000-C,sell,-0.5,0.1,80000\n")
    assert worth(book, date=DATE, rate=0) == approx({"BTC": -0.5 * 8000})


@pytest.mark.parametrize(
    ("date", "expiry", "hours"),
    [
        ("2027-01-15 10:00", "2027-01-15", 6),
        ("2027-01-15T15:00:00Z", "2027-01-15", 6),
        ("2027-01-15 09:00 CST", "15 Jan 2027 4:00 PM", 6),
        ("10:00 AM ET, 01/15/2027", "2027-01-15T21:00:00+00:00", 6),
        ("2027-07-15 15:00 Europe/London", "2027-07-15", 6),
        (dt.datetime(2027, 1, 15, 10), "2027-01-16 11:30", 25.5),
        ("2027-01-15 18:00", "2027-01-16", 24),
        ("2027-01-15 18:00", "2027-01-15 20:00", 2),
        ("2027-01-15 12:00", "2027-01-15 09:30", 0),
        ("2027-01-15 10:00", "2027-01-14", -18),
        (dt.datetime(2027, 1, 15), "2027-01-16 11:30", 24),
    ],
    ids=str,
)
def test_times_of_day(date, expiry, hours):
    assert parsed({"type": "c", "strike": 1, "expiry": expiry}, date=date)["maturity"] * 365 * 24 == approx(hours)


def test_exercise_dates_keep_step_with_the_expiry_and_today_s_dividend_has_gone():
    dates = {"expiry": "2027-02-15", "exercise_times": "2027-02-15", "dividends": "2027-01-15:1|2027-01-16:1"}
    row = parsed({"type": "c", "strike": 1} | dates, date="2027-01-15 10:00")
    assert row["exercise_times"] == [row["maturity"]] and row["dividend_times"] == [0, 1 / 365]


def test_doubts_about_the_date_are_named(save):
    with pytest.raises(jp.InputError, match="--date-order"):
        jp.price_book(save("Positions on 02/03/2027\nSymbol,Qty\nACME270416P95,1\n"), market=MARKET)
    with pytest.raises(jp.InputError, match="unknown time zone XYT"):
        jp.price_book(DATA / "field" / "zero_dte.csv", date="2027-01-15 10:00 XYT")
    assert "give --date" in jp.price_book(DATA / "field" / "symbols.csv", market=MARKET)["message"][0]
    named = save("Symbol,Qty\nACME270416P95,1\n", "Portfolio_Positions_Jan-15-2027.csv")
    assert worth(named, market=MARKET) == approx({"ACME": 100 * PUT}, abs=1e-3)


def test_a_rate_over_100_percent_needs_its_sign():
    book = pl.DataFrame({"type": "call", "strike": 100, "rate": ["110%", "1.1", None]})
    priced = jp.price_book(book, maturity=1, spot=100, vol=0.2, rate="110%")
    assert_allclose(priced["price"][::2], black_scholes(1, 100, 100, 1, 1.1, 0, 0.2))
    assert "with a % sign" in priced["message"][1]


@pytest.mark.parametrize(
    "cells",
    [
        *({name: "-2"} for name in ("Quantity Held", "Position Size", "No. of Contracts", "OpenQty", "Lots")),
        *({"Qty": "2", name: "Short"} for name in ("L/S", "Type", "Pos Type", "Long or Short")),
        {"Qty": "2", "Action": "Sell to Close"},
        {"Qty": "2", "Side": "client", "B/S": "S"},
        {"Long Quantity": "1", "Short Quantity": "3"},
        {"Position Number": "7", "Amount": "-320", "Net Qty": "-2", "Lot Size": "50"},
        {"Qty": "-4", "Trade Value Multiplier": "50"},
    ],
    ids=str,
)
def test_sizes_are_known_by_their_words(cells):
    book = pl.DataFrame([{"Symbol": "ACME270416P95"} | cells])
    assert worth(book, market=MARKET, date=DATE) == approx({"ACME": -200 * PUT}, abs=1e-3)


def test_doubts_about_sizes_are_named():
    book = pl.DataFrame({"Symbol": "ACME", "Type": "put", "Strike": 95, "Days": 91, "Tax": ["Short", "Long"]})
    book = book.with_columns(Currency=pl.Series(["USD", "EUR"]))
    said = notes(jp.risk, book, market=MARKET, greeks="delta")[1]
    assert all(words in said for words in ("no quantity", "no multiplier"))
    table = jp.risk(book.rename({"Tax": "Stance"}), market=MARKET, greeks=())
    assert table["invalid"].sum() == 2 and "--column Stance=side" in table["message"][0]


@pytest.mark.parametrize(
    "text",
    [
        "Statement,Header,Field Name,Field Value\nStatement,Data,Period,2027-01-15\n"
        "Open Positions,Header,Symbol,Quantity,Close Price\nOpen Positions,Data,ACME,100,100\n"
        "Pending Shares,Header,Symbol,Quantity,Rate\nPending Shares,Data,ACME,100,0.5\n",
        "Symbol,Quantity,Mark\nACME,100,100\nSymbol,TradeDate,Quantity\nACME,20270105,100\n",
        "Symbol,Quantity,Price\nACME,60,100\nSymbol,Price,Quantity\nACME,100,40\n",
        "Symbol,Description,Quantity,Price\nACME,ACME CORP,100,100\nMMDA1,INSURED DEPOSIT,5000,1.00\n",
        "Symbol,Description,Quantity\nACME,ACME CORP,100\nACME,ACME 16APR27 95 P,0\n",
    ],
    ids=["accruals", "trades", "columns in another order", "sweep", "symbols under description"],
)
def test_each_holding_counts_once(save, text):
    assert worth(save(text), market=MARKET, date=DATE) == approx({"ACME": 10_000})


@pytest.mark.parametrize(
    "title",
    [
        "Statement for 123 since 12/15/26 through 1/15/27",
        "Period: 2027-01-01 to 2027-01-15",
        "Account opened 2026-03-02\nPositions on 2027-01-15",
        "Printed 2027-02-01\nPositions as of 2027-01-15",
    ],
)
def test_the_date_is_that_of_the_positions(save, title):
    assert worth(save(f"{title}\nSymbol,Qty\nACME270416P95,1\n"), market=MARKET) == approx({"ACME": 100 * PUT}, 1e-5)


def test_a_title_that_contradicts_the_days_to_expiry_is_named(save):
    with pytest.raises(jp.InputError, match="2027-01-15 by its days to expiry"):
        jp.risk(save("Exported 2026-11-02\nSymbol,Qty,DTE\nACME270416P95,1,91\n"), market=MARKET)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"Symbol": "912797GL5", "Price": "99.1", "Type": "Cash"}, "neither a stock nor"),
        ({"Symbol": "ESH7", "Price": "6000"}, "neither a stock nor"),
        ({"Symbol": "ZZ Mar19'27 95 PUT @CME"}, "may be American or European"),
        ({"Symbol": "OZZH7 P95", "AssetClass": "FOP", "Put/Call": "P", "Strike": "95", "Days": "63"}, "--multiplier"),
        ({"Symbol": "ACME270108P95"}, "expired 7 days before"),
    ],
    ids=str,
)
def test_holdings_that_cannot_be_priced_say_why(cells, words):
    priced = jp.price_book(pl.DataFrame([cells | {"Qty": "1"}]), date=DATE, spot=100, vol=0.2)
    assert priced["status"][0] == "invalid" and words in priced["message"][0]


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        ({"Last": "3", "Bid (Sell)": "1.5", "Ask (Buy)": "1.7"}, 1.6),
        ({"Mark": "0", "Bid": "1.5", "Ask": "1.7"}, 1.6),
        ({"Mark": "1.55", "Bid": "1.5", "Ask": "1.7"}, 1.55),
        ({"Last": "0.02", "Bid": "0", "Ask": "0.05"}, 0.02),
        ({"Last": "0", "Bid": "0", "Ask": "0.05"}, 0.025),
    ],
    ids=str,
)
def test_the_freshest_price_is_the_mark(cells, mark):
    assert parsed({"Symbol": "ACME $95 Put 4/16/2027"} | cells, date=DATE)["mark"] == approx(mark)


def test_doubts_about_a_market_file_are_named_and_past_dividends_have_gone():
    market = MARKET.with_columns(Dividend=0.5, Beta=1.0, dividends=pl.lit("2026-11-15:1|2027-01-16:2"))
    book = pl.DataFrame({"Symbol": ["ACME270416P95"]})
    chunk = next(read_book(book, market=market, date=DATE))
    assert chunk.values["dividend_times"].to_list() == [[0, 1 / 365]]
    assert "not used: Beta" in " ".join(chunk.notes) and "if it is cash" in chunk.values["message"][0]
