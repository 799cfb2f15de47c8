"""Traders' units, scenarios in time and rates, what a move of the spot holds fixed, and vega in buckets."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.support import HESTON, MARKET, VARIANCE, black_scholes, slope

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.FitWarning")
FLAT = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01, "vol": 0.25}
PUT = pl.DataFrame({"type": ["put"], "strike": 95.0, "maturity": 1.0})
BARRIER = pl.DataFrame({"type": ["put"], "strike": 100.0, "maturity": 1.0, "barrier_lower": 80.0, "knock": "in"})
NOTE = {"type": "autocall", "strike": 100.0, "maturity": 1.0, "observation_times": "0.25|0.5|0.75|1", "payout": 100.0}
NOTE |= {"autocall_level": 1.1, "coupon": 0.02, "coupon_level": 0.8, "protection_level": 0.6}


def fitted(model, spot=100.0, shift=0.0):
    """To the vols that Heston gives at a spot of 100."""
    maturity = np.repeat([0.1, 0.25, 0.5, 0.75, 1.0, 1.5], 15)
    puts = jp.European("put", 100 * np.exp(np.tile(np.linspace(-3, 1.6, 15), 6) * 0.2 * maturity**0.5), maturity)
    vols = np.asarray(jp.implied_vol(jp.price(puts, HESTON, MARKET), puts, MARKET)) + shift
    table = pl.DataFrame({"strike": puts.strike, "maturity": maturity, "implied_vol": vols})
    return jp.calibrate(jp.read_quotes(table, spot=spot, rate=0.04, dividend_yield=0.01), model)


@pytest.fixture(scope="module", params=["heston", "local_vol"])
def fit(request):
    return fitted(request.param)


@pytest.mark.quick
def test_traders_units_are_small_moves_of_the_value():
    def value(spot=100.0, maturity=1.0, rate=0.04, vol=0.25):
        return 30 * black_scholes(-1, spot, 95, maturity, rate, 0.01, vol)

    found = jp.risk(PUT, quantity=3, multiplier=10, **FLAT).row(0, named=True)
    expected = {
        "cash_delta": 100 * slope(value, 100.0, 0.1),
        "gamma_1pct": 100 * slope(lambda spot: slope(value, spot, 0.1), 100.0, 0.1),
        "vega_point": slope(lambda vol: value(vol=vol), 0.25, 1e-3) / 100,
        "theta_day": -slope(lambda years: value(maturity=years), 1.0, 1e-3) / 365,
        "rho_bp": slope(lambda rate: value(rate=rate), 0.04, 1e-3) / 1e4,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6)


@pytest.mark.quick
def test_every_combination_of_shocks_is_black_scholes_there():
    table = jp.risk(PUT, spot_shocks=[-0.1], vol_shocks=[0.03], day_shocks=[30, 400], rate_shocks=[0.01], **FLAT)
    spot, vol, days, rate = (table[f"{name}_shock"].to_numpy() for name in ("spot", "vol", "day", "rate"))
    expected = black_scholes(-1, 100 * (1 + spot), 95, np.maximum(1 - days / 365, 1e-20), 0.04 + rate, 0.01, 0.25 + vol)
    assert len(table) == 24 and table["delta"].count() == 1
    assert_allclose(table["value"], expected, atol=1e-9)


def test_days_that_pass_are_a_later_date(fit):
    rows = {"type": ["put", "put", "call"], "expiry": "2028-01-04", "barrier_lower": [None, 80.0, 90.0]}
    book = pl.DataFrame(rows | {"monitoring_times": [None, None, "2027-02-01|2027-06-01|2027-12-01"], "strike": 100.0})
    dated = jp.calibrate(fit.vol_grid("delta").with_columns(date=pl.lit("2027-01-04")), fit.model.name)
    after = jp.risk(book, fit=dated, day_shocks=[45], greeks="theta")["value"][1]
    assert after == pytest.approx(jp.price_book(book, fit=dated, date="2027-02-18", spot=100)["price"].sum(), abs=2e-3)


def test_a_future_s_price_is_held_when_rates_move():
    table = jp.risk(PUT, rate_shocks=[0.02], underlying_type="future", spot=100.0, rate=0.04, vol=0.25, greeks="rho")
    assert table["value"][1] == pytest.approx(table["value"][0] * np.exp(-0.02))


def test_what_falls_due_on_the_way_is_kept():
    table = jp.risk(pl.DataFrame([NOTE]), day_shocks=[219], spot_shocks=[0.2, -0.3], greeks="delta", **FLAT)
    values = dict(table.filter(day_shock=219).select("spot_shock", "value").iter_rows())
    left = pl.DataFrame([NOTE | {"maturity": 0.4, "observation_times": "0.15|0.4"}] * 2).with_columns(
        spot=np.array([100.0, 70.0])
    )
    rest = jp.price_book(left, **FLAT)["price"]
    assert values == pytest.approx({0.0: 2 * 2 + rest[0], -0.3: rest[1], 0.2: 102.0}, abs=2e-4)


def test_shares_receive_the_dividends_that_go_ex():
    book = pl.DataFrame({"type": ["stock"], "quantity": 10})
    table = jp.risk(book, day_shocks=[30, 100], spot=100.0, dividends="0.25:1.5|0.75:1.5", greeks="delta")
    assert table["pnl"].to_list() == [0.0, 0.0, 15.0]


def test_a_barrier_that_has_been_touched_stays_touched():
    table = jp.risk(BARRIER, spot_shocks=[0.3], greeks="delta", **FLAT | {"spot": 78.0})
    assert_allclose(table["value"], black_scholes(-1, np.array([78, 78 * 1.3]), 100, 1, 0.04, 0.01, 0.25), atol=1e-6)


@pytest.mark.parametrize("shocks", [{"day_shocks": [-1]}, {"rate_shocks": [1.0]}, {"sticky": "delta"}])
def test_shocks_that_cannot_be_meant_are_refused(shocks):
    with pytest.raises(jp.InputError):
        jp.risk(PUT, **shocks, **FLAT)


def test_a_european_s_sticky_strike_risk_is_black_scholes_s_at_its_implied_vol(fit):
    table = jp.risk(PUT, fit=fit, sticky="strike", spot_shocks=[-0.1], greeks="delta,gamma")

    def price(spot):
        return black_scholes(-1, spot, 95, 1, 0.04, 0.01, float(fit.implied_vol(95.0, 1.0)))

    expected = slope(price, 100.0, 0.1), slope(lambda spot: slope(price, spot, 0.1), 100.0, 0.1), price(90.0)
    assert_allclose([table["delta"][0], table["gamma"][0], table["value"][1]], expected, rtol=1e-5)


def test_a_european_s_sticky_moneyness_risk_carries_the_smile_with_the_spot(fit):
    table = jp.risk(PUT, fit=fit, sticky="moneyness", spot_shocks=[-0.1], greeks="delta,gamma")

    def price(spot):
        return black_scholes(-1, spot, 95, 1, 0.04, 0.01, float(fit.implied_vol(95 * 100 / spot, 1.0)))

    expected = slope(price, 100.0, 0.5), slope(lambda spot: slope(price, spot, 0.5), 100.0, 0.5), price(90.0)
    assert_allclose([table["delta"][0], table["gamma"][0], table["value"][1]], expected, rtol=2e-3)


def test_a_barrier_s_sticky_strike_risk_is_that_of_moving_the_spot_and_fitting_again(fit):
    def price(spot, shift=0.0):
        return jp.price_book(BARRIER, fit=fitted(fit.model.name, spot, shift), accuracy="high")["price"][0]

    table = jp.risk(BARRIER, fit=fit, sticky="strike", spot_shocks=[-0.05], greeks="delta,gamma,vanna")
    down, middle, up = price(99.0), price(100.0), price(101.0)
    vanna = sum(a * b * price(100 + a, 0.004 * b) for a in (-1, 1) for b in (-1, 1)) / (4 * 0.004)
    found = [table["delta"][0], table["gamma"][0], table["pnl"][1]]
    assert_allclose(found, [(up - down) / 2, up - 2 * middle + down, price(95.0) - middle], rtol=0.01)
    assert table["vanna"][0] == pytest.approx(vanna, rel=0.05, abs=0.01)


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_with_no_smile_every_sticky_delta_is_black_scholes_s_even_beside_a_barrier(sticky):
    table = pl.DataFrame(
        {"strike": np.tile([80.0, 90.0, 100.0, 110.0, 120.0], 2), "maturity": np.repeat([0.5, 1.0], 5)}
    )
    flat = jp.calibrate(
        jp.read_quotes(table.with_columns(implied_vol=0.25), spot=100.0, rate=0.04, dividend_yield=0.01), "local_vol"
    )
    book = pl.DataFrame(
        {
            "type": "call",
            "strike": 95.0,
            "maturity": [1.0] * 4 + [0.01],
            "barrier_lower": [80.0, 99.7, 99.99, 101.0, 90.0],
        }
    )
    found, expected = (
        jp.price_book(book, greeks="delta,gamma", **one) for one in ({"fit": flat, "sticky": sticky}, FLAT)
    )
    assert_allclose(found["delta"], expected["delta"], atol=1e-3)
    assert_allclose(found["gamma"], expected["gamma"], rtol=0.02, atol=2e-4)


def test_an_american_knock_out_takes_a_spot_shock():
    book = BARRIER.with_columns(knock=pl.lit("out"), style=pl.lit("american"))
    shocked = jp.risk(book, spot_shocks=[0.1], greeks=[], **FLAT)["value"][1]
    assert shocked == pytest.approx(jp.price_book(book, **FLAT | {"spot": 110.0})["price"][0], abs=1e-3)


def test_an_exotic_with_no_quotes_cannot_hold_each_strike_s_vol():
    own = {f"heston_{name}": value for name, value in VARIANCE.items()} | {"spot": 100.0, "rate": 0.04}
    priced = jp.price_book(pl.concat([PUT, BARRIER], how="diagonal"), sticky="strike", greeks="delta", **own)
    assert priced["status"].to_list() == ["ok", "invalid"] and "needs a fit" in priced["message"][1]


def test_buckets_sum_to_the_vega_and_hold_a_vanilla_s_near_its_own(fit):
    strike = fit.vol_grid("delta", [-0.25], [0.5])["strike"][0]
    book = pl.DataFrame({"type": "put", "strike": [strike, 101.0], "maturity": [0.5, 3.5], "vol": [None, 0.2]})
    buckets = jp.risk_by_bucket(book, fit=fit)
    assert buckets["vega"].sum() == pytest.approx(jp.risk(book, fit=fit, greeks="vega")["vega"][0], rel=2e-3)
    own_vega = slope(lambda vol: black_scholes(-1, 100, 101, 3.5, 0.04, 0.01, vol), 0.2, 1e-3)
    assert buckets.filter(tenor="5Y")["vega"].sum() == pytest.approx(own_vega / 2)
    if fit.grid:
        short = buckets.filter(pl.col("tenor").is_in(["1W", "1M", "3M", "6M", "1Y"]))
        assert short.filter(tenor="6M", delta="25P")["vega"][0] > 0.8 * short["vega"].sum()


@pytest.mark.long
def test_vega_by_quote_under_the_mixture_is_that_of_fitting_again():
    maturity = np.repeat([0.25, 0.5, 1.0], 7)
    puts = jp.European("put", 100 * np.exp(np.tile(np.linspace(-1.8, 1.2, 7), 3) * 0.2 * maturity**0.5), maturity)
    vols = np.asarray(jp.implied_vol(jp.price(puts, HESTON, MARKET), puts, MARKET))

    def fit(bumps):
        table = pl.DataFrame({"strike": puts.strike, "maturity": maturity, "implied_vol": vols + bumps})
        return jp.calibrate(jp.read_quotes(table, spot=100.0, rate=0.04, dividend_yield=0.01), "heston_slv", mixing=0.7)

    book = pl.DataFrame({"type": ["call"], "strike": 100.0, "maturity": 1.0, "barrier_upper": 125.0})
    with warnings.catch_warnings(action="error", category=jp.AccuracyWarning):
        vegas = jp.risk_by_quote(book, fit=fit(0.0))["vega"].to_numpy()
    for direction in (np.ones(len(vols)), np.log(puts.strike / 100) / 0.3):
        up, down = (jp.price_book(book, fit=fit(side * 0.003 * direction))["price"][0] for side in (1, -1))
        assert vegas @ direction == pytest.approx((up - down) / 0.006, rel=0.03)
