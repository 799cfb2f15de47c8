"""Inputs as a desk has them give the right number under default settings, or a message that names the doubt."""

import datetime as dt
import io

import numpy as np
import polars as pl
import pytest
import xlwt
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from jaxpricer.cli.display import risk as display
from jaxpricer.io.values.symbols import read_symbol, usual_multiplier, usual_style
from jaxpricer.report.risk import risk_report
from tests.support import DATA, black_scholes, command, lognormal_mean

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.AccuracyWarning")

FILES, DATE = DATA / "defaults", "2027-01-15"
MARKET, FIT = FILES / "market.csv", FILES / "index_fit.json"
CALL = {"type": "call", "strike": "100", "maturity": "1", "spot": "100", "rate": "0.05", "vol": "0.2"}
CALL_PRICE = black_scholes(1, 100, 100, 1, 0.05, 0, 0.2)


def priced(*rows, **options):
    book = pl.DataFrame([CALL | row for row in rows], infer_schema_length=None)
    return jp.price_book(book, **{"date": DATE} | options)


def totals(book, **options):
    return jp.risk(FILES / book if isinstance(book, str) else book, **{"greeks": "delta", "date": DATE} | options)


def after_a_dividend(spot):
    return black_scholes(1, spot - 0.5, 100, 1 - 45 / 365, 0.05, 0, 0.2)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("future.csv", [black_scholes(1, 5000, 5000, 1, 0.05, 0.05, 0.2)]),
        ("forward_column.csv", [black_scholes(1, 72, 80, 0.75, 0.04, 0.04, 0.35)]),
        ("fx_rd_rf.csv", [0.119481]),
        ("fx_named_rates.csv", [0.119481]),
        ("barrier_kiko.csv", [3.9525]),
        ("barrier_percent.csv", [177.863, 250.809, 177.863]),
        ("dividend_cash.csv", [np.exp(-0.05 * 45 / 365) * lognormal_mean(after_a_dividend, 100, 45 / 365, 0.05, 0.2)]),
        ("seasoned.csv", [100.7064, 11.6338]),
        ("old_workbook.xls", [black_scholes(1, 100, 100, 1, 0, 0, 0.2)]),
        ("open_workbook.ods", [black_scholes(1, 100, 100, 1, 0, 0, 0.2)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_prices(name, expected):
    assert_allclose(jp.price_book(FILES / name, date=DATE)["price"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "words", "settled", "expected"),
    [
        ("barrier_column.csv", "--column barrier=", {"columns": {"barrier": "barrier_lower"}}, 1.6210),
        ("style_misspelt.csv", "--column excercise=style", {"columns": {"excercise": "style"}}, 11.9728),
        ("style_misspelt.csv", "--ignore excercise", {"ignore": ["excercise"]}, 10.6753),
        ("yield_half.csv", "--rate-unit", {"rate_unit": "percent"}, 9.8756),
        ("days_as_years.csv", "--time-unit", {"time_unit": "days"}, 2.4934),
        ("days_as_years.csv", "--time-unit", {"time_unit": "years"}, 79.514),
    ],
    ids=str,
)
def test_a_doubt_is_named_until_it_is_settled(name, words, settled, expected):
    assert all(words in message for message in jp.price_book(FILES / name)["message"])
    assert jp.price_book(FILES / name, options=jp.ReadOptions(**settled))["price"][0] == approx(expected, abs=1e-3)


def test_the_flags_settle_columns_and_keep_their_headers():
    flags = ("--column", "barrier=barrier_lower", "--knock", "in")
    table = pl.read_csv(io.StringIO(command("price", FILES / "barrier_column.csv", *flags).stdout))
    assert table["barrier"][0] == 80 and table["price"][0] == approx(3.9525, abs=1e-4)
    for flag, words in (("barier=barrier_lower", "no column 'barier'"), ("barrier=floor", "not a book column")):
        refused = command("price", FILES / "barrier_column.csv", "--column", flag)
        assert refused.returncode == 2 and words in refused.stderr


@pytest.mark.parametrize(
    "header",
    [
        "averaging",
        "quanto_correlation",
        "borrow_fee",
        "Repo",
        "Cap",
        "knockOutLevel",
        "rf",
        "divs",
        "volatilty",
        "rtae",
        "fixing_times",
        "dividend_amount",
    ],
)
def test_only_rows_that_fill_an_unread_term_are_invalid(header):
    table = priced({header: "0.1"}, {header: None})
    assert table["status"].to_list() == ["invalid", "ok"] and header in table["message"][0]


def test_labels_results_and_a_broker_s_information_pass_through():
    own = (
        "desk",
        "trade_date",
        "Avg Cost",
        "vol_source",
        "expected_vega",
        "d_barrier_lower",
        "Volume",
        "state",
        "data",
    )
    assert priced(dict.fromkeys(own, "1"))["price"][0] == approx(CALL_PRICE)
    listed = ("Ex-Div Date", "Impl Vol", "Market Cap", "FX Rate To Base", "Current Yield", "Lot Size", "Notional")
    export = pl.DataFrame([{"Symbol": "ACME270416P95", "Qty": "2", "Mark": "3"} | dict.fromkeys(listed, "7")])
    assert totals(export, market=MARKET)["value"][0] == approx(600)


def test_a_product_that_the_terms_do_not_make_is_named():
    table = priced({"product": "Asian"}, {"product": "Vanilla"}, {"product": "Barrier", "barrier_lower": "50"})
    assert table["status"].to_list() == ["invalid", "ok", "ok"]


def test_an_unread_term_in_the_market_file_spoils_only_its_underlying():
    market = pl.DataFrame({"underlying": ["A", "B"], "spot": 100, "borrow": ["30%", None]})
    table = priced({"underlying": "A"}, {"underlying": "B"}, market=market)
    assert table["status"].to_list() == ["invalid", "ok"] and "--ignore borrow" in table["message"][0]


def test_terms_that_are_known_are_read():
    table = jp.price_book(FILES / "term_columns.csv")
    assert table["price"].to_list() == [approx(black_scholes(-1, 100, 100, 0.5, 0.03, 0, 0.25)), None, None]
    sided = ({"type": "put", "barrier": "80%", "barrier_type": kind} for kind in ("Down-and-In", "DO", "up-and-out"))
    assert priced(*sided)["price"].to_list() == approx([3.9525, 1.6210, 0], abs=1e-4)
    assert "calls for barrier_upper" in priced({"barrier_lower": "80", "knock": "up-and-out"})["message"][0]
    assert "knock is in" in priced({"barrier_lower": "80", "knocked_in": "yes"})["message"][0]
    assert totals("lot_size.csv")["value"][0] == approx(1000 * CALL_PRICE)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([{"rate": "4.5"}, {"rate": "0.1"}], "--rate-unit"),
        ([{"maturity": "7"}, {"maturity": "14"}], "--time-unit"),
        ([{"dividend": "0.15"}], "ex_date"),
        ([{"dividends": "30:0.5|120:0.5"}], "--time-unit"),
        ([{"barrier_lower": "0.8"}], "% sign"),
        ([{"barrier_lower": "80", "rebate": "2%"}], "in currency"),
        ([{"exercise_times": "2026-10-15|2026-12-15"}], "no date left"),
        ([{"underlying_type": "currency"}], "foreign_rate"),
        ([{"underlying": name} for name in ("USD/JPY", "EURUSD", "GBPUSD Curncy")], "foreign_rate"),
        ([{"spot": "6000", "barrier_lower": "70"}, {"spot": "600", "strike": "600", "barrier_lower": "70"}], "% sign"),
        ([{"barrier_upper": "120", "Barrier Status": "Knocked Out"}], "--ignore 'Barrier Status'"),
        ([{"barrier_lower": "70", "knock": "in", "ki_status": "Yes"}], "give knocked_in"),
        ([{"barrier_upper": "120", "obs_freq": "monthly"}], "--ignore obs_freq"),
        ([{"Am/Eu": "American"}], "Am/Eu"),
        ([{"call_ccy": "JPY"}], "call_ccy"),
        ([{"vol_type": "Normal"}], "lognormal"),
        ([{"product_type": "Futures Option"}, {"contract_month": "Dec27"}], "underlying_type"),
        ([{"forward": "110", "dividend_yield": "0.01"}], "keep one"),
    ],
    ids=str,
)
def test_numbers_in_doubt_are_refused_by_name(rows, words):
    assert all(words in message for message in priced(*rows)["message"])


def test_columns_that_confirm_a_row_s_terms_pass_through():
    live = {"barrier_upper": "1e5", "barrier_status": "Not triggered", "vol_type": "lognormal", "underlying": "MUV2"}
    assert priced(live)["price"][0] == approx(CALL_PRICE)


@pytest.mark.parametrize("name", ["NGZ7", "ZCZ27", "SR3Z7", "LCOZ27", "WTI Dec27 Future"])
def test_a_future_is_known_by_its_name(name):
    assert priced({"underlying": name})["price"][0] == approx(black_scholes(1, 100, 100, 1, 0.05, 0.05, 0.2))


@pytest.mark.parametrize(
    "size",
    [
        {"quantity": "10", "Bought/Sold": "Sold"},
        {"quantity": "10", "Buy Sell Ind": "S"},
        {"Net Pos": "-10"},
        {"No. of Options": "-10"},
    ],
    ids=str,
)
def test_a_short_position_is_short(size):
    assert totals(pl.DataFrame([CALL | size]))["value"][0] == approx(-10 * CALL_PRICE)


def test_an_amount_that_may_be_the_quantity_is_named():
    assert "--column Amount=quantity" in totals(pl.DataFrame([CALL | {"Amount": "-10"}]))["message"][0]


def test_small_crypto_marks_beside_one_in_dollars_need_their_currency():
    symbols = ["ETH-22JAN27-4500-C", "ETH-22JAN27-3200-P", "ETH-22JAN27-3300-C"]
    book = pl.DataFrame({"symbol": symbols, "qty": 10, "mark": [0.4, 0.02, 110.0]})
    doubted = jp.price_book(book, spot=3300, date=DATE)
    assert doubted["status"].to_list() == ["invalid", "invalid", "ok"] and "coin or in dollars" in doubted["message"][0]
    stated = book.with_columns(currency=pl.Series(["USDC", "ETH", "USDC"]))
    assert totals(stated, spot=3300)["value"].to_list() == approx([10 * (0.4 + 0.02 * 3300 + 110)])


@pytest.mark.parametrize("pair", ["USDJPY", "USD/JPY", "USDJPY=X", "USDJPY Curncy"])
def test_an_option_on_a_pair_is_valued_in_its_second_currency(pair):
    assert totals(pl.DataFrame([CALL | {"underlying": pair, "foreign_rate": "0.01"}]))["currency"][0] == "JPY"


def test_a_book_s_own_spot_date_and_names_come_before_the_fit_s():
    put = {"type": ["put"], "strike": 6000.0, "expiry": "2027-07-15"}

    def price(**columns):
        return jp.price_book(pl.DataFrame(put | columns), fit=FIT).select("price", "message").row(0)

    assert price(underlying_level=5500.0)[0] == price(und_px=5500.0)[0] == approx(price(spot=5500.0)[0])
    assert price(spot=6000.0, mtm_date="2027-06-15")[0] == approx(price(spot=6000.0, as_of="2027-06-15")[0])
    assert "--column spot_ref=spot" in price(spot_ref=5500.0)[1] and price(company="ACME")[0] is None
    with pytest.raises(jp.InputError, match="give --date"):
        price(timestamp="2027-06-15 16:00")


def test_a_market_file_of_another_day_is_noted():
    market = pl.DataFrame({"underlying": ["A"], "spot": 100.0, "as_of": "2026-01-15"})
    with pytest.warns(jp.InputWarning, match="is dated 2026-01-15, and its prices are used for 2027-01-15"):
        priced({"underlying": "A"}, market=market)


def test_rates_in_two_currencies_are_not_one_curve():
    rates = pl.DataFrame({"Currency": ["USD", "EUR"], "Tenor": ["3M", "6M"], "Zero Rate (%)": [4.3, 2.1]})
    with pytest.raises(jp.InputError, match="both USD and EUR under 'Currency'"):
        jp.read_rates(rates)


def test_a_unit_in_the_cell_the_header_or_a_program_s_number_needs_no_flag():
    expected = black_scholes(1, 100, 100, 30, 0.4, 0, 0.2)
    assert priced({"rate": "40%", "maturity": "30Y"})["price"][0] == approx(expected)
    assert priced({"rate": None, "maturity": None}, rate=0.4, maturity=30)["price"][0] == approx(expected)
    assert priced({"rate": "40%", "maturity": None}, maturity="30", time_unit="years")["price"][0] == approx(expected)


@pytest.mark.parametrize("chunk_rows", [1, 100])
def test_a_blank_among_filled_rates_is_named(chunk_rows):
    table = priced({"rate": None}, {}, chunk_rows=chunk_rows)
    assert table["status"].to_list() == ["invalid", "ok"] and "--rate" in table["message"][0]


def test_an_old_workbook_shows_its_errors_dates_and_percentages(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("Book")
    for at, header in enumerate(("type", "strike", "expiry", "spot", "vol", "rate")):
        sheet.write(0, at, header)
    for row in (1, 2):
        sheet.write(row, 0, "call")
        sheet.write(row, 1, 1.0, xlwt.easyxf(num_format_str="0%"))
        sheet.write(row, 2, dt.date(2028, 1, 15), xlwt.easyxf(num_format_str="yyyy-mm-dd"))
        sheet.write(row, 3, 100)
        sheet.write(row, 4, 0.2)
    sheet.write(1, 5, 0.05)
    sheet.row(2).set_cell_error(5, "#N/A!")
    book.save(tmp_path / "book.xls")
    table = jp.price_book(tmp_path / "book.xls", date=DATE)
    assert table["price"][0] == approx(CALL_PRICE) and "#N/A" in table["message"][1]


def test_a_book_s_own_date_comes_before_the_fit_s():
    assert jp.price_book(FILES / "as_of.csv", fit=FIT)["price"][0] == approx(142.76, abs=0.005)


def test_a_fit_serves_only_its_own_underlying():
    assert totals("other_underlying.csv", fit=FIT)["invalid"].to_list() == [1, 0]
    assert totals("other_underlying.csv", fit=FIT, spot=6100)["invalid"].to_list() == [1, 0]
    assert totals("other_underlying.csv", fit=FIT, market=MARKET)["value"][0] == approx(600)


def test_an_old_fit_s_spot_is_not_reused():
    refused = command(
        "price", "--fit", FIT, "--type", "put", "--strike", 6000, "--maturity", 0.5, "--date", "2028-07-19"
    )
    assert refused.returncode == 2 and "give --spot" in refused.stderr


def test_vega_from_a_fit_without_quotes_is_near_black_scholes_s():
    base, shocked = totals("index_put.csv", fit=FIT, greeks="vega", vol_shocks=[0.1]).iter_rows(named=True)
    assert base["vega"] == approx(-229_655, rel=0.02) and shocked["pnl"] == approx(-22_968, rel=0.02)


def test_vix_options_are_on_the_future_that_parity_gives():
    table = jp.price_book(FILES / "vix_positions.csv", market=MARKET, greeks="delta", chunk_rows=1)
    assert_allclose(table["mark_vol"], [0.668, 0.668, 0.562], atol=0.002)
    assert_allclose(table["delta"], [0.619, -0.370, -0.125], atol=0.001)
    lone = pl.DataFrame({"symbol": ["VIX   270421C00019000"], "mark": 3.15})
    assert "on a future" in jp.price_book(lone, market=MARKET, date=DATE)["message"][0]


def test_futures_come_from_the_market_file_by_expiry_or_by_contract():
    rows = [("VIX", None, 14), ("VIX", "2027-03-17", 18), ("VIX", "2027-04-21", 20), ("ESH7", None, 6000)]
    rows += [("/CL", "2027-03-22", 70), ("/CL", "2027-04-20", 72), ("/ESM27", None, 6060)]
    market = pl.DataFrame(rows, ["symbol", "expiry", "price"], orient="row")
    calls = {"VIX270317C2": 18, "VIX270421C2": 20, "VIXW270331C2": None, "ESH7 C2": 6000, "./ESM7 EW3J7 270416C2": 6060}
    calls |= {"/CL 17MAR27 2 C": 70, "/CL 15APR27 2 C": 72}
    table = jp.price_book(pl.DataFrame({"symbol": list(calls)}), market=market, date=DATE, vol=0.2, rate=0.0)
    assert table["price"].to_list() == [price and approx(price - 2) for price in calls.values()]


def test_rho_holds_a_future_s_price():
    base = totals("future_option.csv", market=MARKET, greeks="rho").row(0, named=True)
    assert (base["value"], base["rho"]) == approx((20_000, -13_753), abs=1)
    pillars = jp.risk_by_pillar(FILES / "future.csv").filter(pl.col("greek").str.contains("rho"))
    assert pillars["derivative"].sum() == approx(-378.85, abs=0.01)


def test_shares_and_a_future_with_one_ticker_stay_apart():
    named = totals("share_and_future.csv", market=FILES / "share_and_future_market.csv")
    assert named["value"].to_list() == [0, 17_000] and "underlying_type" in named["message"][0]
    market = pl.DataFrame({"underlying": ["ZZ"], "underlying_type": "future", "spot": 72, "rate": 0.04})
    assert totals("share_and_future.csv", market=market, style="american")["value"].to_list() == approx([-3800, 17_000])


@pytest.mark.parametrize(
    ("text", "root", "strike", "style", "size"),
    [
        ("./ESZ7 EW4U7 270924P5650", "ES", 5650, "european", 50),
        ("./MESZ7MESZ7 271217C6000", "MES", 6000, "american", 5),
        ("/CLZ27 11/16/2027 75.00 C", "CL", 75, "american", 1000),
        ("/6EZ27 1/125000 3 DEC 27 1.1 PUT", "6E", 1.1, "european", 125_000),
        ("NQ Dec17'27 21000 CALL @CME", "NQ", 21000, "american", 20),
        ("./ESZ27C6000:XCME", "ES", 6000, "american", 50),
        ("/ZC 26NOV27 450 C", "ZC", 450, None, None),
        ("BMW GY 4/16/2027 C95 Equity", "BMW", 95, None, None),
        ("SOL-26MAR27-150-C", "SOL", 150, "european", None),
        ("BRK B 16APR27 450 P", "BRK.B", 450, "american", 100),
    ],
)
def test_what_is_known_of_a_symbol(text, root, strike, style, size):
    symbol = read_symbol(text)
    assert (symbol.root, symbol.strike, usual_style(symbol), usual_multiplier(symbol)) == (root, strike, style, size)


def test_an_option_in_another_currency_is_not_taken_for_a_us_one():
    book = pl.DataFrame({"Symbol": ["ACME 16APR27 95 P"], "Qty": 1, "Mark": 3, "Currency": "EUR"})
    assert "--multiplier" in totals(book, market=MARKET)["message"][0]


def test_no_total_adds_currencies():
    table = totals("currencies.csv", spot_shocks=[0.1])
    mixed = f"{table.filter(spot_shock=0)['value'].sum():,.0f}"[:-1]
    page, screen = risk_report(table, "book"), "\n".join(display.risk(table, True))
    assert "252,999.56 JPY and 1,045.06 USD" in page and "NIPP in JPY" in screen
    assert mixed not in page + screen and "whole book" not in page


@pytest.mark.parametrize(
    ("name", "options", "values"),
    [
        ("contract_sizes.csv", {"market": MARKET}, [640, 50]),
        ("portfolio.20270115.csv", {"market": MARKET, "date": None}, [600]),
        ("2027-02-05-PositionStatement.csv", {"rate": 0.04, "date": None}, [600]),
        ("fidelity_statement.csv", {"market": MARKET}, [5900]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_statements_are_worth_their_marks(name, options, values):
    table = totals(name, **options)
    assert table["value"].to_list() == approx(values) and not table["invalid"].sum()


def test_a_market_value_gives_a_missing_multiplier():
    row = {
        "Ticker": "ACME",
        "Type": "put",
        "Strike": 95,
        "Days": 91,
        "Qty": -2,
        "Price": 3.0,
        "Market Value": "(600.00)",
    }
    assert totals(pl.DataFrame([row]), market=MARKET)["value"][0] == approx(-600)


def test_a_class_of_shares_may_follow_a_space():
    assert_allclose(jp.price_book(FILES / "class_share_symbol.csv", rate=0.04, date=DATE)["price"], 3.33812, atol=1e-5)


def test_orders_are_not_positions():
    for source in (FILES / "tos_orders_only.csv", pl.DataFrame({"Symbol": ["ACME"], "Qty": 5, "Status": "Cancelled"})):
        with pytest.raises(jp.InputError, match="lists orders"):
            jp.risk(source, market=MARKET)


def test_marks_with_no_time_value_are_ordinary():
    base, shocked = totals("deep_put.csv", market=MARKET, spot_shocks=[0.1]).iter_rows(named=True)
    assert (base["value"], base["delta"], base["invalid"]) == approx((-49_500, 1056, 0), abs=0.5)
    assert shocked["value"] - base["value"] == approx(shocked["pnl"]) and 10_500 < shocked["pnl"] < 11_000


def test_options_that_expire_today_are_worth_their_marks_and_their_greeks_need_a_time():
    base = totals("zero_day.csv", market=MARKET, greeks="delta,gamma,theta").row(0, named=True)
    assert base["value"] == approx(-8500) and base["theta"] is None and "time of day" in base["message"]
    timed = totals("zero_day.csv", market=MARKET, date=f"{DATE} 10:00", greeks="delta,gamma,theta").row(0, named=True)
    assert timed["value"] == approx(-8500) and timed["theta"] > 0 and timed["message"] is None
    assert (base["delta"], base["gamma"]) == approx((timed["delta"], timed["gamma"]), rel=1e-2)


def test_spot_scenarios_on_the_last_day_keep_their_time_value():
    shocks = {"market": MARKET, "spot_shocks": [-0.01, 0.01]}
    untimed, timed = (totals("zero_day.csv", **shocks, **date)["pnl"] for date in ({}, {"date": f"{DATE} 15:00"}))
    # They differ only by the interest over the hours between.
    assert untimed.to_list() == approx(timed.to_list(), abs=0.002 * 8500)


@pytest.mark.parametrize(
    ("name", "flags", "vol"),
    [("chain_days.csv", (), 0.2), ("us_ticker_table.csv", (), 0.25), ("hard_to_borrow.csv", ("--rate", "5%"), 1.1)],
)
def test_chains(name, flags, vol):
    done = command("implied-vol", FILES / name, *flags)
    vols = pl.read_csv(io.StringIO(done.stdout))["implied_vol"].drop_nulls()
    assert vols.median() == approx(vol, rel=0.002) and "disagrees" not in done.stderr


def test_a_borrow_fee_is_told_from_the_rate_where_the_quotes_allow():
    with pytest.raises(jp.InputError, match="cannot tell the rate from the fee; give --rate"):
        jp.calibrate(FILES / "hard_to_borrow.csv", jp.BlackScholes)
    strike, maturity, kind = (one.ravel() for one in np.meshgrid(np.arange(36, 85, 6.0), [0.25, 1.0], ["call", "put"]))
    prices = np.round(jp.price(jp.American(kind, strike, maturity), jp.BlackScholes(0.8), jp.Market(60, 0.05, 0.8)), 2)
    chain = pl.DataFrame({"type": kind, "strike": strike, "maturity": maturity, "price": np.asarray(prices)})
    fit = jp.calibrate(jp.read_quotes(chain, spot=60, style="american"), jp.BlackScholes)
    assert_allclose(fit.curve.rates(np.array([0.25, 1.0])), [[0.05] * 2, [0.8] * 2], atol=0.003)


def test_quotes_from_before_the_open_are_those_of_the_previous_close(tmp_path):
    def read(stamp):
        (tmp_path / "chain.csv").write_text(f"Spot: 100,{stamp}\nSymbol,Bid,Ask\nSPXW270122C00100000,1,1.1\n")
        quotes = jp.read_quotes(tmp_path / "chain.csv")
        return quotes.date.day, round(365 * quotes.table["maturity"][0], 2)

    stamps = ("Jan 18 2027 04:47 ET", "Jan 20 2027 09:00 ET", "Jan 20 2027 10:00 ET")
    assert [*map(read, stamps)] == [(15, 7), (19, 3), (20, 2.25)]


@pytest.mark.parametrize(
    ("name", "options", "times", "rates"),
    [
        ("six_week_bill.csv", {"date": None}, np.array([1, 1.5, 2, 3, 6, 12, 24, 60]) / 12, None),
        ("fed_zero_and_par.csv", {"kind": "zero"}, [1, 2], [0.03, 0.034]),
        ("spot_curve_years_across.csv", {}, [0.5, 1, 1.5, 2], [0.036, 0.038, 0.039, 0.0395]),
        ("cmt_prefixed.csv", {"kind": "par"}, [0.5, 1, 2], None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_central_banks_layouts(name, options, times, rates):
    curve = jp.read_rates(FILES / name, **{"date": DATE} | options)
    assert_allclose(curve.times, times)
    if rates:
        assert_allclose(curve.values, rates)
