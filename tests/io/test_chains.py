import datetime as dt
import random
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from pytest import approx

from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import COLUMNS
from jaxpricer.io.chains.reader import read_quotes
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values.symbols import Symbol, read_symbol

pytestmark = pytest.mark.quick

MARKET = Path(__file__).resolve().parents[3] / "shared" / "market"


@pytest.fixture
def read(tmp_path):
    def read(*lines, name="quotes.csv", **arguments):
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
        return read_quotes(tmp_path / name, **arguments)

    return read


def facts(quotes):
    return quotes.spot, quotes.date and quotes.date.isoformat(), quotes.underlying, quotes.style


def hours(quotes):
    return (quotes.table["maturity"] * 365 * 24).to_list()


def noted(quotes, words):
    return any(words in note for note in quotes.notes)


@pytest.mark.parametrize(
    ("name", "count", "expiries", "expected"),
    [
        ("cboe_spx_2026-03-13_quotedata.csv", 1944, 54, (6632.1899, "2026-03-13", "SPX", "european")),
        ("cboe_spx_2011-01-24_legacy.csv", 1920, 16, (1290.59, "2011-01-24", "SPX", "european")),
        ("cboe_aapl_2019-08-23_quotedata.dat", 1398, 16, (202.63, "2019-08-23", "AAPL", "american")),
        ("yfinance_aapl_2025-09-26.csv", 2122, 21, (approx(255.46), "2025-09-26", "AAPL", "american")),
        ("deribit_btc_2025-12-05.csv", 676, 11, (None, "2025-12-05", "BTC", "european")),
        ("optionsdx_spy_2022-12-30.csv", 7486, 29, (382.44, "2022-12-30", "SPY", "american")),
        ("surface_dax_2002-07-05_sepp.csv", 104, 1, (4468.17, None, None, "european")),
    ],
)
def test_real_files(name, count, expiries, expected):
    if not (MARKET / name).exists():
        pytest.skip(f"real quotes are not part of the repository, and {MARKET / name} is absent")
    quotes = read_quotes(MARKET / name)
    table = quotes.table
    assert (len(quotes), quotes.unreadable, table["expiry"].n_unique()) == (count, 0, expiries)
    assert facts(quotes) == expected
    assert table.schema == {column: pl.Date if column == "expiry" else pl.Float64 for column in COLUMNS}
    assert not table.select("sign", "strike", "maturity").is_duplicated().any()
    assert 0.1 < (table["implied_vol"].median() or 0.2) < 0.7
    if "surface" not in name:  # put-call parity holds only if sides, strikes and units are all right
        near = table.filter(pl.col("maturity") < 0.03).with_columns(mid=(pl.col("bid") + pl.col("ask")) / 2)
        pairs = near.filter(sign=1).join(near.filter(sign=-1), on=["strike", "maturity"])
        forward = pl.col("strike") + pl.col("mid") - pl.col("mid_right")
        error = (forward / pl.coalesce("forward", pl.lit(quotes.spot)) - 1).abs()
        assert pairs.select(error.median()).item() < 0.003


@pytest.mark.parametrize(
    ("text", "symbol"),
    [
        ("XYZ300118C00012500", ("listed", "XYZ", dt.date(2030, 1, 18), 12.5, 1)),
        ("XYZ   300118P00012500", ("listed", "XYZ", dt.date(2030, 1, 18), 12.5, -1)),
        (".XYZ300118C12.5", ("listed", "XYZ", dt.date(2030, 1, 18), 12.5, 1)),
        ("12 Mar 50.00 (XYZ1217O50-E)", ("listed", "XYZ", dt.date(2012, 3, 16), 50, -1)),
        ("07 Jun 50.00 (XYQ FJ-E)", ("listed", None, dt.date(2007, 6, 15), 50, 1)),
        ("XRP_USDC-4JAN30-0d625-P", ("crypto", "XRP", dt.date(2030, 1, 4), 0.625, -1)),
        ("BTC-PERPETUAL", ()),
        ("XYZ301318C00012500", ()),
    ],
)
def test_symbols(text, symbol):
    assert read_symbol(text) == Symbol(*symbol)


@pytest.mark.parametrize(
    "stamp",
    [
        '"Date: January 7, 2030 at 2:00 PM EST",Bid: 1,Ask: 2',
        "Date: 7. Januar 2030 um 14:00 GMT-5,Bid: 1,Volume: 45000",
        "Date: 7 de enero de 2030, 14:00 GMT-5,Bid: 1",
        "Jan 07 2030 @ 14:00 ET,Bid,1,Ask,2",
    ],
)
def test_cboe_sides_titles_and_settlement_times(read, stamp):
    quotes = read(
        "S&P 500 INDEX,Last: 5000.5,Change: 1",
        stamp,
        "Expiration Date,Calls,Bid,Ask,Vol,IV,Strike,Puts,Bid,Ask,Vol,IV",
        "02/01/2030,SPX300201C05000000,10,11,99,0.2,5000,SPX300201P05000000,12,13,99,0.3",
        "02/01/2030,SPXW300201C05000000,14,15,99,0,5000,,,,,",
    )
    assert facts(quotes) == (5000.5, "2030-01-07", "SPX", "european")
    assert quotes.table.select("sign", "bid", "ask", "implied_vol").rows() == [
        (1, 10, 11, 0.2),
        (1, 14, 15, None),
        (-1, 12, 13, 0.3),
    ]
    assert hours(quotes) == approx([595.5, 602, 595.5])


def test_old_cboe_stamped_at_a_weekend(read):
    quotes = read(
        "XYZ (Xyz Holdings, Inc.),51.5,+0.25,",
        "Jun 10 2007 @ 11:00 ET,",
        "Calls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol,",
        "07 Jun 50.00 (XYQ FJ-E),2.1,2,2.2,7,07 Jun 50.00 (XYQ RJ-E),0,0.4,0.5,0,",
    )
    assert facts(quotes) == (51.5, "2007-06-08", "XYZ", "american") and noted(quotes, "Sunday")
    assert quotes.table.select("sign", "strike", "maturity", "price", "implied_vol").rows() == [
        (1, 50, 7 / 365, 2.1, None),
        (-1, 50, 7 / 365, None, None),
    ]


def test_a_raw_yfinance_frame():
    frame = pd.DataFrame(
        {
            "contractSymbol": ["XYZ300118C00100000", "XYZ300118P00095000"],
            "lastTradeDate": pd.to_datetime(["2030-01-03 15:00Z", "2030-01-08 00:30Z"]),
            "strike": [100.0, 95.0],
            "bid": [1.5, float("nan")],
        }
    )
    with pytest.raises(InputError, match="--spot"):
        read_quotes(frame)
    quotes = read_quotes(frame, spot=99)
    assert facts(quotes) == (99, "2030-01-07", "XYZ", "american") and noted(quotes, "latest trade")
    assert quotes.table.select("sign", "maturity", "bid").rows() == [(1, 11 / 365, 1.5), (-1, 11 / 365, None)]
    assert hours(read_quotes(frame, spot=99, date="17 Jan 2030")) == approx([24, 24])


OPTIONSDX = "[QUOTE_READTIME], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_IV], [C_BID], [STRIKE], [P_ASK], [P_IV]"


@pytest.mark.parametrize(
    ("name", "put", "style"),
    [("a.txt", 50.1, "american"), ("a.txt", 46, "european"), ("spx_eod.txt", 50.1, "european")],
)
def test_optionsdx_style_comes_from_the_name_or_the_puts(read, name, put, style):
    quotes = read(OPTIONSDX, f" 2030-01-07 15:00, 100, 2031-01-07, 365, 0.2, 0.5, 150, {put}, ", name=name)
    assert quotes.style == style
    assert quotes.table.select("sign", "bid", "ask", "implied_vol").rows() == [
        (1, 0.5, None, 0.2),
        (-1, None, put, None),
    ]
    assert hours(quotes) == approx([8761, 8761])


def test_a_history_gives_one_day(read):
    rows = [f"2030-01-0{day} 16:00, 10{day}, 2031-01-07, 365, 0.2, {day}, 100, 1, 0.2" for day in (7, 8)]
    latest, chosen = read(OPTIONSDX, *rows), read(OPTIONSDX, *rows, date="2030-01-07")
    assert (len(latest), latest.spot, len(chosen), chosen.spot) == (2, 108, 2, 107)
    with pytest.raises(InputError, match="none on 2030-01-09"):
        read(OPTIONSDX, *rows, date="2030-01-09")


def test_a_deribit_frame_at_a_weekend():
    frame = pl.DataFrame(
        {
            "instrument_name": ["ETH-6JAN30-2000-C", "ETH-11JAN30-2500-P", "ETH-PERPETUAL"],
            "creation_timestamp": int(dt.datetime(2030, 1, 5, 20, tzinfo=dt.UTC).timestamp() * 1000),
            "bid_price": [0.01, None, 1999],
            "mark_price": [0.02, 0.25, 2000],
            "mark_iv": [60, 70, None],
            "underlying_price": [2000, 2100, None],
        }
    )
    quotes = read_quotes(frame)
    assert facts(quotes) == (None, "2030-01-05", "ETH", "european") and quotes.unreadable == 1
    assert quotes.table.select("bid", "price", "implied_vol", "forward").rows() == [
        (20, 40, 0.6, 2000),
        (None, 525, 0.7, 2100),
    ]
    assert hours(quotes) == approx([12, 132])
    in_dollars = read_quotes(frame.with_columns(pl.col("mark_price") * 2000))
    assert in_dollars.table["price"].to_list() == [40, 500]


def test_arguments_override_a_plain_table(read):
    lines = "date,expiry,T_days,strike,call,put,spot,rate", "2030-01-07,2031-01-07,364,100,9,7,101,3.5"
    own, told = read(*lines), read(*lines, date=dt.date(2031, 1, 4), spot=50, rate=0.01, style="American")
    assert facts(own) == (101, "2030-01-07", None, "european")
    assert own.table.select("sign", "price", "maturity", "rate").rows() == [(1, 9, 1, 0.035), (-1, 7, 1, 0.035)]
    assert facts(told) == (50, "2031-01-04", None, "american") and told.rate == 0.01
    assert told.table.select("maturity", "rate").row(0) == (3 / 365, None)


@pytest.mark.parametrize(
    ("cell", "unit", "vol", "doubt"),
    [
        ("0.2", None, 0.2, False),
        ("20", None, 0.2, False),
        ("2%", None, 0.02, False),
        ("2.5", None, 2.5, True),
        ("2.5", "percent", 0.025, False),
    ],
)
def test_vol_units(read, cell, unit, vol, doubt):
    quotes = read("K,T,vol", f"100,0.5,{cell}", spot=100, options=ReadOptions(vol_unit=unit))
    assert quotes.table.select("sign", "implied_vol").row(0) == (None, vol)
    assert noted(quotes, "--vol-unit") == doubt


def test_unreadable_rows_are_counted_and_expired_ones_kept(read):
    good, bad = (
        ["c,90,2030-01-06,1", "p,90,2030-01-08,?"],
        ["x,90,2030-02-01,1", "c,abc,2030-02-01,1", "c,90,soon,1", "c,90"],
    )
    quotes = read("Spot: 100,as of 2030-01-07", "type,strike,expiry,price", *good, *bad)
    assert (quotes.unreadable, quotes.spot, hours(quotes)) == (4, 100, approx([-24, 24]))
    assert noted(quotes, "price: '?' is not a number")


def test_one_expiry_in_the_title_and_unlabelled_sides(read):
    quotes = read("Expiry 2030-01-17", "Bid,Ask,Strike,Bid,Ask", "1,2,100,3,4", spot=100, date="2030-01-07")
    assert quotes.table.select("sign", "bid", "maturity").rows() == [(1, 1, 10 / 365), (-1, 3, 10 / 365)]
    assert noted(quotes, "on the left")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["strike,expiry,iv,spot", "1,2030-01-18,0.2,1"], "--date"),
        (["strike,expiry,iv,spot,date", "1,03/04/2031,0.2,1,2030-01-07"], "--date-order"),
        (["strike;T;iv;spot", "1,234;1;20;1"], "--decimal"),
        (["strike,T,iv", "1,1,0.2"], "--spot"),
        (["strike,T,price,spot", "1,1,0.2,1"], "type column"),
        (["strike,iv,spot", "1,0.2,1"], "no expiry"),
        (["strike,T,iv"], "no quotes"),
        (["strike,T,iv", "1,1"], "no readable quote"),
        (["strike,T,iv,spot", "x,1,0.2,1"], "strike: 'x' is not a number"),
        (["type,strike,T", "c,1,1", "p,2,1"], "no header"),
        (["strike,strike,T,iv", "1,2,1,0.2"], "two different columns"),
        (["ticker,strike,T,iv,spot", "A,1,1,0.2,1", "B,1,1,0.2,1"], "mixes quotes on A, B"),
    ],
)
def test_refusals_name_the_cause(read, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(*lines)


@pytest.mark.parametrize("strikes_down", [True, False])
@pytest.mark.parametrize(
    "times",
    [
        ("73D", "1Y", "24M"),
        ("73", "365", "730"),
        ("0.2", "1", "2"),
        ("2030-03-21", "2031-01-07", "2032-01-07"),
        ("21/03/2030", "07/01/2031", "07/01/2032"),
    ],
)
def test_any_grid_reads_like_the_long_table(read, times, strikes_down):
    rng = random.Random(f"{times}{strikes_down}")
    vols = {
        (strike, years): rng.randrange(1000, 4000) / 10_000 for strike in (1800, 2000, 2200) for years in (0.2, 1, 2)
    }
    vols[2200, 2] = None
    spelling, strikes = rng.choice(["{}", "{:.2%}"]), rng.choice([("1800", "2000", "2200"), ("90%", "ATM", "110%")])
    cells = [spelling.format(vol) if vol else "" for vol in vols.values()]
    rows = [["", *times], *([strike, *cells[3 * at : 3 * at + 3]] for at, strike in enumerate(strikes))]
    rows = rows if strikes_down else zip(*rows, strict=True)
    separator, mark = rng.choice([",.", ";,", "\t."])
    quotes = read("Surface", *(separator.join(row).replace(".", mark) for row in rows), spot=2000, date="2030-01-07")
    read_back = quotes.table.select(pl.col("strike").round(6), "maturity", "implied_vol").rows()
    assert sorted(read_back) == [(*key, vol) for key, vol in vols.items() if vol]


def test_a_pandas_pivot_and_a_grid_with_forwards(read):
    pivot = pd.DataFrame([[20.0, 21.0]], index=[100], columns=["6M", "1Y"])
    assert read_quotes(pivot, spot=100).table.select("strike", "maturity", "implied_vol").rows() == [
        (100, 0.5, 0.2),
        (100, 1, 0.21),
    ]
    quotes = read("Put prices", "Days \\ Strike,forward,90,110", "10,101,1,11")
    assert quotes.spot is None
    assert quotes.table.select("sign", "strike", "maturity", "price", "forward").row(1) == (-1, 110, 10 / 365, 11, 101)


def test_spellings_of_one_ticker_are_one_underlying():
    names = ["ACME", "acme", "\uff21\uff23\uff2d\uff25"]
    table = pl.DataFrame({"underlying": names, "strike": [90, 100, 110], "maturity": 1.0, "implied_vol": 0.2})
    assert read_quotes(table, spot=100).underlying == "ACME"
