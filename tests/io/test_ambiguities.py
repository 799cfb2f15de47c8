"""Books, market files and chains whose meaning is not plain are read rightly, or the doubt is named."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.support import DATA, black_scholes, command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.AccuracyWarning")

DATE, FIT = "2027-01-15", DATA / "defaults" / "index_fit.json"
PUT = {"type": "put", "strike": "100", "maturity": "1", "spot": "100", "rate": "0.05", "vol": "0.2"}
PUT_PRICE = black_scholes(-1, 100, 100, 1, 0.05, 0, 0.2)
BLACK_PUT = black_scholes(-1, 100, 100, 1, 0.05, 0.05, 0.2)


def frame(text):
    return pl.read_csv(text.encode(), infer_schema=False)


def priced(book, market=None, **options):
    book = frame(book) if isinstance(book, str) else pl.DataFrame([PUT | book])
    return jp.price_book(book, market=market and frame(market), **{"date": DATE} | options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"quanto": "no", "borrow_fee": "0%", "barrier": "none", "averaging": "none"}, PUT_PRICE),
        ({"start_date": "2026-06-01", "settlement_date": "2028-01-18", "ref_spot": "90"}, PUT_PRICE),
        ({"strike": "100%", "initial_level": "100"}, PUT_PRICE),
        ({"category": "Asian equities", "asset_class": "Futures-based ETF"}, PUT_PRICE),
        ({"asset_class": "Commodity Future"}, BLACK_PUT),
        ({"asset_class": "FX", "foreign_rate": "5%"}, BLACK_PUT),
        ({"underlying": "ESZ7"}, BLACK_PUT),
        ({"underlying": "CL=F"}, BLACK_PUT),
        ({"type": "digital_put", "strike": "1e6", "cash_amount": "10"}, 10 * np.exp(-0.05)),
    ],
    ids=str,
)
def test_cells_that_leave_no_doubt(cells, expected):
    assert priced(cells)["price"][0] == approx(expected)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"start_date": "2027-06-15"}, "start_time for a forward start"),
        ({"payment_date": "2029-01-15"}, "long after the expiry"),
        ({"strike": "100%", "initial_level": "120"}, "write the levels as prices"),
        ({"product": "down-and-in", "barrier_lower": "80"}, "terms do not make"),
        ({"asset_class": "FX"}, "foreign_rate is empty"),
        ({"b": "0.01"}, "'b' is not read"),
        ({"spot": "6000", "strike": "0.95"}, "with a % sign"),
        ({"spot": "6000", "strike": "6000", "barrier_lower": "80"}, "with a % sign"),
        ({"Lower barrier (%)": "0.8"}, "small for a percentage"),
    ],
    ids=str,
)
def test_cells_in_doubt(cells, words):
    table = priced(cells)
    assert table["status"][0] == "invalid" and words in table["message"][0]


def test_one_spot_does_not_serve_underlyings_with_unlike_strikes():
    book = "underlying,type,strike,maturity,vol\nACME,put,{},1,0.2\nINDX,put,100,1,0.2\n"
    assert all("--market" in message for message in priced(book.format(4), spot=100, rate=0.05)["message"])
    assert_allclose(priced(book.format(100), spot=100, rate=0.05)["price"], PUT_PRICE)


@pytest.mark.parametrize("header", ["Stock", "Index", "Underlying Name", "RIC"])
def test_a_fit_does_not_serve_another_ticker_under_any_header(header):
    table = priced(f"{header},type,strike,maturity\nINDX,put,6000,0.5\nACME,put,95,0.5\n", fit=FIT)
    assert table["status"].to_list() == ["ok", "invalid"] and "needs its own" in table["message"][1]


def test_the_market_file_s_date_comes_before_the_fit_s():
    book = "underlying,type,strike,expiry\nINDX,put,6000,2027-07-16\n"
    dated = priced(book, "underlying,spot,as_of\nINDX,6000,2027-06-15\n", fit=FIT, date=None)
    assert dated["price"][0] == priced(book, fit=FIT, date="2027-06-15", spot=6000)["price"][0]
    with pytest.raises(jp.InputError, match="after the fit's date"):
        priced("underlying,type,strike,expiry,Date\nINDX,put,6000,2027-07-16,2027-06-15\n", fit=FIT, date=None)


def test_one_price_does_not_serve_several_futures():
    book = "underlying,type,strike,maturity,vol\nCLH7,put,100,1,0.2\nCLZ7,put,100,1,0.2\n"
    assert all("is not known" in message for message in priced(book, "underlying,spot,rate\nCL,100,5%\n")["message"])
    listed = priced(book, "underlying,spot,rate\n/CLH27,100,5%\nCLZ7,90,5%\n")
    assert_allclose(listed["price"], [BLACK_PUT, black_scholes(-1, 90, 100, 1, 0.05, 0.05, 0.2)])


def test_one_forward_does_not_serve_several_expiries():
    book = "underlying,type,strike,maturity,vol\nACME,put,100,0.5,0.2\nACME,put,100,1,0.2\n"
    table = priced(book, "underlying,spot,forward,rate\nACME,100,103,5%\n")
    assert all("by expiry" in message for message in table["message"])


def test_a_future_in_the_book_gives_its_options_their_price():
    book = "symbol,quantity,mark,vol\n/ESH7,1,6040,\n./ESH7 EW3G7 270219C6000,1,,0.2\n"
    expected = black_scholes(1, 6040, 6000, 35 / 365, 0.05, 0.05, 0.2)
    assert priced(book, rate=0.05)["price"][1] == approx(expected)


def test_a_mark_below_intrinsic_value_near_the_money_is_a_mistake():
    table = priced("symbol,mark\nACME  270416P00150000,49.2\nACME  270416C00098000,2\n", spot=100, rate=0.04)
    assert table["status"].to_list() == ["ok", "invalid"] and table["price"][0] == approx(49.2)


def test_transactions_and_closed_positions_are_not_held():
    trades = (
        "Date,Action,Symbol,Quantity,Price,Fees & Comm\n01/14/2027,Sell to Open,ACME 04/16/2027 95.00 P,2,3.5,1.3\n"
    )
    with pytest.raises(jp.InputError, match="lists orders or trades"):
        jp.risk(frame(trades), spot=100, rate=0.04, date=DATE)
    book = pl.DataFrame([PUT | {"quantity": "1", "status": status} for status in ("Open", "Closed")])
    assert jp.risk(book, greeks="delta").select("value", "invalid").row(0) == (approx(PUT_PRICE), 1)


def test_spellings_of_a_currency_share_a_total():
    book = pl.DataFrame([PUT | {"currency": currency} for currency in ("usd", "USD.", "\uff35\uff33\uff24")])
    assert jp.risk(book, greeks=()).select("currency", "rows").rows() == [("USD", 3)]


def test_a_book_s_value_is_in_one_currency():
    with pytest.raises(jp.InputError, match="cannot be added"):
        jp.book_value(pl.DataFrame([PUT | {"currency": currency} for currency in ("USD", "JPY")]))


def test_a_report_on_options_that_expire_today(tmp_path):
    files = DATA / "defaults"
    flags = ("--market", files / "market.csv", "--date", DATE, "--report", tmp_path / "risk.html")
    assert command("risk", files / "zero_day.csv", *flags).returncode == 0
    assert "need a time of day" in (tmp_path / "risk.html").read_text()


def chain(**columns):
    return pl.DataFrame({"type": "call", "strike": [90, 110], "maturity": 1, "spot": 100, "price": [14, 5]} | columns)


@pytest.mark.parametrize("column", [{"excercise": "american"}, {"barrier": 80}, {"borrow_fee": 0.5}], ids=str)
def test_a_chain_s_unread_terms_are_named(column):
    with pytest.raises(jp.InputError, match=f"--ignore {next(iter(column))}"):
        jp.read_quotes(chain(**column))


def test_a_chain_s_two_rates():
    assert jp.read_quotes(chain(rd=0.05, rf=0.02)).table.select("rate", "dividend_yield").row(0) == (0.05, 0.02)


@pytest.mark.parametrize(
    ("text", "times", "first"),
    [
        ("Date, ZC025YR, ZC100YR,\n2027-01-15, 0.0300, 0.0310,\n", [0.25, 1], 0.03),
        ("DATE,SR_3M,SR_1Y\n2027-01-15,0.05,0.08\n", [0.25, 1], 0.0005),
        ("Time Period,RIFLGFCM06_N.B,RIFLGFCY01_N.B\n2027-01-15,4.3,4.1\n", [0.5, 1], 2 * np.log(1.0215)),
        ("UK spot curve\nmonths:,1,2\nyears:,0.08,0.17\n15 Jan 27,3.9,3.8\n", [1 / 12, 2 / 12], 0.039),
        ("Zero rates,,(Unit : %)\nDate,1Y,2Y\n2027/1/15,0.1,0.6\n", [1, 2], 0.001),
    ],
    ids=["canada", "euro area", "h.15", "england", "japan"],
)
def test_central_banks_series(tmp_path, text, times, first):
    (tmp_path / "rates.csv").write_text(text)
    curve = jp.read_rates(tmp_path / "rates.csv", date=DATE)
    assert_allclose(curve.times, times)
    assert curve.values[0] == approx(first)
