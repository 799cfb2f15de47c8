"""The files in data/field: each once gave a wrong number or was refused."""

import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.support import DATA, black_scholes, command, lognormal_mean, quote_vols, slope

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.FitWarning"),
]
FIELD, DATE = DATA / "field", "2027-01-15"
MARKET = FIELD / "market.csv"


def read(name, **arguments):
    return jp.read_quotes(FIELD / name, **arguments)


def noted(quotes, words):
    return any(words in note for note in quotes.notes)


def test_theta_brings_the_ex_date_nearer_too():
    def price(elapsed):
        # With no interest, the call is exercised just before the dividend or not at all.
        def held(spot):
            return max(spot - 500, black_scholes(1, spot - 5, 500, 2 / 365, 0, 0, 0.16))

        return lognormal_mean(held, 505, 10 / 365 - elapsed, 0, 0.16, kinks=[500, 502, 505])

    row = jp.price_book(FIELD / "theta_dividend.csv", greeks="theta").row(0, named=True)
    assert (row["price"], row["theta"]) == (approx(price(0), abs=1e-4), approx(slope(price, 0, 1e-3), abs=0.03))


def test_options_that_expire_today():
    prices = jp.price_book(FIELD / "zero_dte.csv", date=f"{DATE} 10:00")["price"]
    assert_allclose(prices, black_scholes(1, 409.9, 410, 6 / 24 / 365, 0.04, 0, 0.2), rtol=1e-12)


def test_multiplier_and_side():
    value = jp.risk(FIELD / "multiplier_and_side.csv", date=DATE, greeks="delta")["value"].item()
    assert value == approx(-500 * black_scholes(1, 100, 100, 91 / 365, 0.04, 0, 0.2))


@pytest.mark.parametrize(("name", "invalid"), [("error_cell", 8), ("percent_cells", 0), ("stray_cell", 0)])
def test_workbooks(name, invalid):
    priced = jp.price_book(FIELD / f"{name}.xlsx")
    assert priced["status"].to_list() == ["ok"] + ["invalid"] * invalid
    assert priced["price"][0] == approx(black_scholes(1, 100, 100, 1, 0.05, 0, 0.2))


def test_broker_exports():
    def values(name, **arguments):
        return dict(jp.risk(FIELD / name, greeks="delta", **arguments).select("underlying", "value").iter_rows())

    assert values("tastytrade.csv", market=MARKET, date=DATE) == approx({"ACME": -103.87, "ZETA": 276.50}, abs=0.005)
    assert values("tastytrade.csv", rate=0.04) == approx({"ACME": -160 + 60, "ZETA": 2 * 55})
    assert values("schwab.csv", market=MARKET) == approx({"ACME": 10_162.63}, abs=0.005)
    assert_allclose(jp.price_book(FIELD / "symbols.csv", market=MARKET, date=DATE)["price"], [1.626344] * 5, atol=1e-6)


def test_strikes_in_thousandths():
    quotes = read("optionmetrics_strike_x1000.csv", spot=100)
    assert quotes.table["strike"].unique().sort().to_list() == [90, 94, 98, 102, 106, 110]
    assert noted(quotes, "thousandths") and quote_vols(quotes)["rate"][0] == approx(0.04, abs=0.003)
    for rate in (None, 0.04):
        with pytest.raises(jp.InputError, match="absurd"):
            jp.calibrate(read("optionmetrics_strike_x1000.csv", spot=100_000, rate=rate), jp.Heston)


def test_deep_calls_reveal_the_forward():
    fit = jp.calibrate(read("calls_only.csv", date=DATE, spot=100, rate=0.04), jp.Heston)
    assert fit.converged and fit.rmse_vol < 0.005 and "the spot, 100, disagrees" in fit.warnings[0]
    assert_allclose(fit.curve.forwards * fit.curve.discounts, 101, atol=0.1)


def test_prices_at_intrinsic_value_have_no_vol():
    done = command("implied-vol", FIELD / "iv_at_intrinsic.csv", "--spot", 2076.65, "--rate", 0)
    table = pl.read_csv(io.StringIO(done.stdout))
    assert done.returncode == 1 and table["message"].str.contains("does not determine a vol").to_list() == [True] * 4
    assert table["implied_vol"].is_null().all() and (table["status"] == "invalid").all()


def test_each_quote_has_its_own_market():
    assert quote_vols(read("iv_dividends_column.csv", rate=0, style="american"))["implied_vol"][0] == approx(
        0.16, abs=1e-5
    )
    found = quote_vols(read("iv_multi_spot.csv", rate=0.0025))["implied_vol"]
    assert_allclose(found, [0.46977, 0.66571, 0.62273, 0.63401], atol=5e-6)


def test_thinkorswim():
    quotes = read("thinkorswim.csv")
    assert (quotes.underlying, quotes.style, quotes.spot, str(quotes.date), len(quotes)) == (
        "SPY",
        "american",
        100,
        DATE,
        10,
    )


def test_bids_and_asks_come_before_last_trades():
    assert quote_vols(read("cboe_optsum_last_bid.csv"))["price"][:2].to_list() == approx([11.69, 0.8])


def test_an_adjusted_root_is_left_out():
    quotes = read("adjusted_root.csv", date=DATE, spot=100)
    assert (
        quotes.table["bid"].to_list() == [5] and quotes.left_out == {"adjusted contract": 1} and noted(quotes, "XYZ1")
    )


@pytest.mark.parametrize(
    ("name", "hours"),
    [("root_column", [17.5, 24]), ("zone_in_title", [5]), ("named_zone", [5]), ("midnight_stamp", [8])],
)
def test_hours_left(name, hours):
    assert_allclose(read(f"{name}.csv", spot=6000).table["maturity"] * 365 * 24, hours)


@pytest.mark.parametrize(
    ("name", "arguments", "days"),
    [
        ("barchart_pipe_symbol.csv", {"date": DATE, "spot": 100}, 91),
        ("bloomberg_side_by_side.csv", {"spot": 100}, 91),
        ("short_rows.csv", {}, 91),
        ("nse_no_expiry_19-Mar-2027.csv", {"date": DATE, "spot": 100}, 63),
        ("nse_no_expiry_19-Mar-2027.csv", {"date": DATE, "spot": 100, "expiry": "16 Apr 2027"}, 91),
    ],
)
def test_six_quotes(name, arguments, days):
    table = read(name, **arguments).table.sort("sign", "strike")
    assert table["strike"].to_list() == [95, 100, 105] * 2 and (table["maturity"] == days / 365).all()
    assert table["bid"].to_list() == [1.73, 3.46, 6.13, 7.68, 4.45, 2.17]
    assert np.allclose(table["ask"] - table["bid"], 0.06)


def test_yahoo():
    quotes = read("yahoo.json")
    assert (quotes.underlying, quotes.style, quotes.spot, str(quotes.date)) == ("ACME", "american", 100, DATE)
    assert quotes.table.select("sign", "bid", "maturity").rows() == [(1, 4.4, 91 / 365), (-1, 3.4, 91 / 365)]


@pytest.mark.parametrize(("name", "words"), [("vol_history", "history of vols"), ("fx_delta", "quoted by delta")])
def test_other_layouts_are_refused_by_name(name, words):
    with pytest.raises(jp.InputError, match=words):
        read(f"{name}.csv", date=DATE, spot=100)
