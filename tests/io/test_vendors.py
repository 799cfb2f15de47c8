"""Chains as vendors deliver them: JSON, sections, roots, zones and scaled strikes. The numbers are invented."""

import json

import pandas as pd
import pytest
from pytest import approx

from jaxpricer.errors import InputError
from jaxpricer.io.chains.reader import read_quotes

pytestmark = pytest.mark.quick

DATE, NOW, EXPIRY, YEARS = "2027-01-15", 1800046800, 1807833600, 91 / 365
CALL, PUT = {"strike": 100.0, "bid": 4.4, "ask": 4.5}, {"strike": 100.0, "bid": 3.4, "ask": 3.5}
QUOTES = [(-1, 100, YEARS, 3.4, 3.5), (1, 100, YEARS, 4.4, 4.5)]
CALL_SYMBOL, PUT_SYMBOL = "ACME270416C00100000", "ACME270416P00100000"
PLAIN = pd.DataFrame([CALL | {"type": "call"}, PUT | {"type": "put"}]).assign(expiry="2027-04-16", date=DATE, spot=101)

DOCUMENTS = {
    "yahoo": {
        "optionChain": {
            "result": [
                {
                    "underlyingSymbol": "ACME",
                    "expirationDates": [EXPIRY, EXPIRY + 604800],
                    "strikes": [100.0],
                    "quote": {
                        "symbol": "ACME",
                        "bid": 99,
                        "ask": 102,
                        "regularMarketPrice": 101,
                        "regularMarketTime": NOW,
                        "dividendYield": 0.4,
                    },
                    "options": [
                        {
                            "expirationDate": EXPIRY,
                            "calls": [CALL | {"contractSymbol": CALL_SYMBOL, "expiration": EXPIRY, "inTheMoney": True}],
                            "puts": [
                                {"contractSymbol": PUT_SYMBOL}
                                | {key: {"raw": value, "fmt": "x"} for key, value in PUT.items()}
                            ],
                        }
                    ],
                }
            ],
            "error": None,
        }
    },
    "straddles": {
        "spot": 101,
        "date": DATE,
        "options": [
            {
                "expiry": "2027-04-16",
                "straddles": [{"strike": 100, "call": {"bid": 4.4, "ask": 4.5}, "put": {"bid": 3.4, "ask": 3.5}}],
            }
        ],
    },
    "cboe": {
        "timestamp": "2027-01-15 21:15:00",
        "data": {
            "symbol": "ACME",
            "current_price": 101,
            "bid": 99,
            "options": [
                {"option": CALL_SYMBOL, "bid": 4.4, "ask": 4.5},
                {"option": PUT_SYMBOL, "bid": 3.4, "ask": 3.5},
            ],
        },
    },
    "schwab": {
        "symbol": "ACME",
        "underlyingPrice": 101,
        "underlying": {"quoteTime": NOW * 1000, "bid": 99},
        "callExpDateMap": {
            "2027-04-16:91": {"100.0": [{"putCall": "CALL", "strikePrice": 100, "bid": 4.4, "ask": 4.5}]}
        },
        "putExpDateMap": {"2027-04-16:91": {"100.0": [{"putCall": "PUT", "strikePrice": 100, "bid": 3.4, "ask": 3.5}]}},
    },
    "nse": {
        name: {
            "timestamp": "15-Jan-2027 15:30:00",
            "underlyingValue": 101,
            "data": [
                {
                    "strikePrice": 100,
                    "expiryDate": "16-Apr-2027",
                    "CE": {"strikePrice": 100, "bidprice": 4.4, "askPrice": 4.5, "bidQty": 50},
                    "PE": {"strikePrice": 100, "bidprice": 3.4, "askPrice": 3.5, "bidQty": 50},
                }
            ],
        }
        for name in ("records", "filtered")
    },
    "nested": {
        "as_of": DATE,
        "results": [
            {
                "details": {"contract_type": kind, "strike_price": 100, "expiration_date": "2027-04-16"},
                "last_quote": quote,
                "last_trade": {"price": 9},
                "underlying_asset": {"price": 101, "ticker": "ACME"},
            }
            for kind, quote in (("call", CALL), ("put", PUT))
        ],
    },
    "by symbol": {"date": DATE, "spot": 101, "snapshots": {CALL_SYMBOL: CALL, PUT_SYMBOL: PUT}},
    **{
        orient: json.loads(PLAIN.to_json(orient=orient)) for orient in ("records", "columns", "index", "split", "table")
    },
    "lists": PLAIN.to_dict("list"),
}


@pytest.fixture
def read(tmp_path):
    def read(*lines, name="quotes.csv", encoding="utf-8", **arguments):
        (tmp_path / name).write_text("\n".join(lines), encoding=encoding)
        return read_quotes(tmp_path / name, **arguments)

    return read


def rows(quotes):
    return sorted(quotes.table.select("sign", "strike", "maturity", "bid", "ask").rows())


def hours(quotes):
    return (quotes.table["maturity"] * 365 * 24).to_list()


@pytest.mark.parametrize("name", DOCUMENTS)
def test_json_of_any_shape(read, name):
    quotes = read(json.dumps(DOCUMENTS[name]))
    assert (rows(quotes), quotes.spot, str(quotes.date), quotes.unreadable) == (QUOTES, 101, DATE, 0)
    assert not quotes.table["dividend_yield"].count()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_however_it_is_saved(read, encoding):
    indented = json.dumps(DOCUMENTS["yahoo"] | {"note": "é"}, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    assert rows(read("", indented, "", encoding=encoding)) == QUOTES
    assert (
        rows(read(PLAIN.rename(columns=str.upper).to_json(orient="records", lines=True), encoding=encoding)) == QUOTES
    )


def test_deribit_json(read):
    common = {"underlying_price": 80000, "creation_timestamp": 1805414400000, "interest_rate": 0, "mark_iv": 60}
    result = [common | {"instrument_name": "BTC-19MAR27-80000-C", "bid_price": 0.01, "ask_price": None, "last": None}]
    quotes = read(json.dumps({"jsonrpc": "2.0", "result": result, "usIn": 1805414400000000}))
    assert quotes.table.select("bid", "implied_vol", "forward").rows() == [(800, 0.6, 80000)] and hours(
        quotes
    ) == approx([8])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"calls": [{"strike": 1,', "not valid JSON"),
        ('{"error": "busy"}', "no list of records"),
        pytest.param("[" * 5000 + "]" * 5000, "nested", id="deep"),
    ],
)
def test_unusable_json(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


@pytest.mark.parametrize("heading", ["{} ({}) 100 (Weeklys)", "Expiry: {}", "{}", "{} ({}d); CSize 100"])
@pytest.mark.parametrize("padding", ["", ",,,,"])
def test_each_section_has_its_own_expiry(read, heading, padding):
    header = "Bid,Ask,Strike,Bid,Ask"
    first = [heading.format("22 JAN 27", 7) + padding, header]
    lines = [*(first[::-1] if heading == "{}" else first), "1,2,100,3,4", padding]
    lines += [heading.format("29 JAN 27", 14) + padding, header, "5,6,100,7,8", "Quotes are delayed." + padding]
    quotes = read(*lines, date=DATE, spot=100)
    assert quotes.table.select("bid", "maturity").rows() == [(1, 7 / 365), (5, 14 / 365), (3, 7 / 365), (7, 14 / 365)]
    assert quotes.unreadable == 0


def test_calls_above_puts_and_a_date_in_the_footer(read):
    lines = ["Calls", "Expiry,Strike,Bid,Ask", "2027-04-16,100,4.4,4.5", "Puts", "Expiry,Strike,Bid,Ask"]
    assert rows(read(*lines, "2027-04-16,100,3.4,3.5", "Downloaded as of 01-15-2027 03:00pm CST", spot=100)) == QUOTES


def test_a_title_may_put_the_puts_first_and_each_side_may_have_its_own_strikes(read):
    quotes = read(
        "PUTS,,,CALLS", "Strike,Bid,Ask,Strike,Bid,Ask", "90,1,2,110,3,4", date=DATE, spot=100, expiry="2027-04-16"
    )
    assert rows(quotes) == [(-1, 90, YEARS, 1, 2), (1, 110, YEARS, 3, 4)]


def test_a_series_of_another_size_is_left_out(read):
    section = ["Bid,Ask,Strike,Bid,Ask", "1,2,100,3,4"]
    quotes = read("16 APR 27 (91) 100", *section, "16 APR 27 (91) 100/25", *section, date=DATE, spot=100)
    assert (len(quotes), quotes.left_out) == (2, {"adjusted contract": 2})


def test_a_root_column_marks_adjusted_contracts_too(read):
    lines = "ticker,root,expiry,strike,type,bid", "XYZ,XYZ,2027-04-16,100,C,5", "XYZ,XYZ2,2027-04-16,100,C,1"
    assert read(*lines, date=DATE, spot=100).table["bid"].to_list() == [5]


def test_expiry_picks_one_of_several(read):
    lines = "expiry,strike,iv", "2027-04-16,100,0.2", "2027-06-18,100,0.3"
    assert read(*lines, date=DATE, spot=100, expiry="18/06/2027").table["implied_vol"].to_list() == [0.3]
    with pytest.raises(InputError, match="it has 2027-04-16, 2027-06-18"):
        read(*lines, date=DATE, spot=100, expiry="2027-05-21")


@pytest.mark.parametrize(
    "name",
    [
        "chain-16-Apr-2027.csv",
        "x_20270416.csv",
        "x_2027-01-15_exp_2027-04-16.csv",
        "X Apr 16 2027 (1).csv",
        "X16APR27.csv",
    ],
)
def test_the_expiry_in_a_file_s_name(read, name):
    assert read("strike,iv", "100,0.2", name=name, date=DATE, spot=100).table["maturity"][0] == YEARS


@pytest.mark.parametrize("name", ["chain_2027-01-15.csv", "chain_04-05-2027.csv", "chain.csv"])
def test_a_name_that_gives_no_expiry(read, name):
    with pytest.raises(InputError, match="--expiry"):
        read("strike,iv,date", f"100,0.2,{DATE}", name=name, spot=100)


@pytest.mark.parametrize(
    "stamp",
    [
        "2027-03-19 15:00 UTC", "2027-03-19T16:00:00+01:00", "2027-03-19 16:00 CET", "2027-03-19 08:00 AM PT",
        "1805468400", "2027-03-20 00:00:01 JST", "2027-03-19 10:00 America/Chicago",
        "Mar 19 2027 @ 11:00 (Eastern Time)", "2027-03-19 11:00",
    ],
)  # fmt: skip
def test_zones_wherever_they_stand(read, stamp):
    header, row = "contractSymbol,bid", "SPXW270319C06000000,6"
    everywhere = (
        read(f"As of {stamp}", header, row, spot=1),
        read(f"{header},timestamp", f"{row},{stamp}", spot=1),
        read(header, row, spot=1, date=stamp),
        read("strike,expiry,iv,timestamp", f"1,2027-03-19,0.2,{stamp}", spot=1) if "JST" not in stamp else None,
    )
    assert [hours(quotes)[0] for quotes in everywhere if quotes] == approx([5] * (4 - ("JST" in stamp)), abs=0.001)


@pytest.mark.parametrize(
    ("column", "stamp", "left"),
    [("timestamp", "2027-03-19 00:00:00", 8), ("date", "2027-03-18 00:00:00", 24), ("date", "2027-03-18", 24)],
)
def test_midnight_for_crypto(read, column, stamp, left):
    assert hours(read(f"instrument_name,bid,{column}", f"BTC-19MAR27-80000-C,0.01,{stamp}", spot=80000)) == approx(
        [left]
    )


@pytest.mark.parametrize("scale", [100, 1000])
def test_scaled_strikes_of_calls_alone(read, scale):
    lines = ["type,strike,T,price", *(f"c,{int(strike * scale)},1,{price}" for strike, price in [(90, 14), (102.5, 7)])]
    assert read(*lines, spot=100).table["strike"].to_list() == [90, 102.5]


def test_a_spot_that_is_too_small_does_not_scale_the_strikes(read):
    assert read("type,strike,T,price", "c,90,1,14", "c,100,1,8", spot=1).table["strike"].to_list() == [90, 100]


@pytest.mark.parametrize(
    "names", ["Bid Price,Ask Price", "closing_bid,closing_offer", "PX_BID,PX_ASK", "bid_1600,ask_1600"]
)
def test_other_names_for_bids_and_asks(read, names):
    quotes = read(f"type,strike,T,last,bid_size,{names},underlying_bid,underlying_ask", "c,100,1,9,7,4,5,99,100")
    assert (quotes.table.select("bid", "ask").row(0), quotes.spot) == ((4, 5), 99.5)


def test_short_rows_are_read_only_if_all_lack_what_no_quote_needs(read):
    header = "type,strike,T,spot,bid,ask,volume,note"
    assert len(read(header, "c,1,1,1,2,3,4", "p,1,1,1,2,3,4")) == 2
    assert read(header, *["c,1,1,1,2,3,4,x"] * 2, "p,1,1,2,3,4,x").unreadable == 1
    with pytest.raises(InputError, match="5 cells"):
        read(header, "c,1,1,1,2", "p,1,1,1,2")


def test_quotes_from_several_days_count_from_their_own(read):
    lines = (
        "date,type,strike,expiry,price,spot",
        "2027-01-15,c,100,2027-04-16,4,100",
        "2027-04-06,c,105,2027-04-16,1,104",
    )
    assert read(*lines).table.select("maturity", "spot").rows() == [(YEARS, 100), (10 / 365, 104)]


def test_a_quote_whose_market_cannot_be_read_takes_no_other_s(read):
    quotes = read("type,strike,T,price,spot", "c,100,1,8,100", "c,50,1,4,#N/A")
    assert (len(quotes), quotes.unreadable) == (1, 1)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["Tenor,10DP,25DP,ATM,25DC,10DC", "1M,8,7.5,7,7.2,7.6"], "by delta"),
        (["Expiry,10D,25D,ATM", "1M,8,7.5,7"], "by delta"),
        (["Delta,1M,3M", "25,8,7.5", "50,7,7"], "by delta"),
        ([",1M,3M", "25D Put,8,7.5", "ATM,7,7"], "by delta"),
        (["date,days,delta,impl_volatility", "2027-01-15,30,25,0.2"], "by delta"),
        (["Date,1M,3M", "2027-01-04,18,19", "2027-02-04,18,19"], "history"),
        (["Date,90,100", "2027-02-01,18,19", "2027-02-02,18,19", "2027-02-03,18,19"], "history"),
        ([",1M,3M", "2027-02-01,18,19"], "both sides"),
        (["Symbol,Quantity", "ACME270416P95,1"], "positions"),
        (["Expiry 2027-04-16", "strike,iv", "100,0.2", "Next month", "strike,iv", "100,0.3"], "repeats its strikes"),
        (["strike,T,iv", "100,1,0.2", "T,strike,iv", "1,100,0.2"], "second table"),
    ],
)
def test_layouts_that_are_not_read_are_named(read, lines, words):
    with pytest.raises(InputError, match=words):
        read(*lines, date=DATE, spot=100)


@pytest.mark.parametrize("heading", ["{}", "ACME {}", "Fri {} 7 days to expiration"])
def test_a_first_heading_above_the_header_is_an_expiry_like_the_rest(read, heading):
    lines = [
        line
        for day in ("Jan 22 2027", "Jan 29 2027")
        for line in (heading.format(day), "Call Bid,Call Ask,Strike", "1,2,100")
    ]
    assert read(*lines, date=DATE, spot=100).table["maturity"].to_list() == [7 / 365, 14 / 365]
    with pytest.raises(InputError, match="give --date"):
        read(*lines, spot=100)


def test_columns_and_headings_may_mark_morning_and_adjusted_series(read):
    header = "date,exdate,cp_flag,strike_price,best_bid,am_settlement,ss_flag"
    lines = (f"2027-03-18,2027-03-19,C,100,5,{marks}" for marks in ("1,0", "0,0", "0,1"))
    quotes = read(header, *lines, spot=100)
    assert hours(quotes) == approx([17.5, 24]) and quotes.left_out == {"adjusted contract": 1}
    title, section = "Stock quote and option quote for SPX on 3/18/27 16:00:00", ("Call Bid,Strike", "5,100")
    quotes = read(title, "19 MAR 27 (0) 100 (AM)", *section, "19 MAR 27 (1) 100 (Weeklys)", *section, spot=100)
    assert hours(quotes) == approx([17.5, 24])


def test_a_small_yield_beside_a_rate_in_percent_is_in_percent_too(read):
    quotes = read("strike,maturity,iv,rate,dividend_yield", "100,1,0.2,4.5,0.4", spot=100)
    assert quotes.table.select("rate", "dividend_yield").row(0) == (0.045, 0.004)
    with pytest.raises(InputError, match=r"rate: '0\.4' .* --rate-unit"):
        read("strike,maturity,iv,rate", "100,1,0.2,0.4", spot=100)


def test_closing_quotes_go_with_the_closing_spot(read):
    sides = [
        f"{name}_{when}" for when in ("1545", "eod") for name in ("bid", "ask", "underlying_bid", "underlying_ask")
    ]
    quotes = read(",".join(["type,strike,days", *sides]), "C,100,30,1,2,98,100,3,4,100,102")
    assert (quotes.table["bid"][0], quotes.spot) == (3, 101)


def test_each_row_of_a_table_counts_from_its_own_date(read):
    quotes = read("date,strike,expiry,iv", "2027-01-15,100,2027-04-16,0.2", "2027-04-15,105,2027-04-16,0.2", spot=100)
    assert hours(quotes) == approx([91 * 24, 24])


@pytest.mark.parametrize("symbol", ["SX5E 4/16/2027 C100 Index", "DAX 4/16/27 C100"])
def test_options_on_indexes_abroad_are_european(read, symbol):
    quotes = read("Symbol,Bid,Ask", f"{symbol},4.4,4.5", date=DATE, spot=100)
    assert (rows(quotes), quotes.style) == (QUOTES[1:], "european")


def test_each_side_may_have_a_type_column_and_a_name_two_dates(read):
    lines = "Type,Bid,Ask,Strike,Type,Bid,Ask", "Put,3.4,3.5,100,Call,4.4,4.5", "Downloaded as of 01-15-2027"
    assert rows(read(*lines, name="acme-exp-2027-04-16-01-15-2027.csv", spot=100)) == QUOTES
