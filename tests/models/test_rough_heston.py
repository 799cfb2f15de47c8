"""Rough Heston. Its reference book, rough.csv, is checked with the other books."""

from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.support import DATA, HESTON, MARKET, VARIANCE, command, slope

ROUGH = jp.RoughHeston(v0=0.04, kappa=0.8, theta=0.06, sigma=0.35, rho=-0.65, hurst=0.12)
STRIKES, MATURITIES = np.array([80.0, 100.0, 115.0]), np.array([[0.1], [1.0], [3.0]])


def test_published_prices_and_vols():
    table = pl.read_csv(DATA / "published_rough_heston.csv").drop_nulls("check")
    model = jp.RoughHeston(*(table[name] for name in jp.RoughHeston.columns()))
    option, market = (
        jp.European(table["type"], table["strike"], table["maturity"]),
        jp.Market(table["spot"], table["rate"]),
    )
    prices = jp.price(option, model, market, accuracy="high")
    found = np.where(table["quantity"] == "price", prices, jp.implied_vol(prices, option, market))
    assert (abs(found - table["value"].to_numpy()) <= table["precision"].to_numpy()).all()


@pytest.mark.parametrize("contract", [jp.European, jp.Digital])
def test_a_hurst_exponent_of_one_half_is_heston(contract):
    option = contract("put", STRIKES, MATURITIES)
    found = jp.evaluate(option, jp.RoughHeston(**VARIANCE, hurst=0.5), MARKET)
    assert found.accurate.all() and (abs(found.price - jp.price(option, HESTON, MARKET)) <= found.error_estimate).all()


def test_greeks_and_digitals_against_differences_of_prices():
    def price(model=ROUGH, market=MARKET, strikes=STRIKES, maturity=1.0):
        return jp.price(jp.European("put", strikes, maturity), model, market, accuracy="high")

    found = jp.greeks(jp.European("put", STRIKES, 1.0), ROUGH, MARKET, only="delta,vega,theta,d_hurst")
    expected = [
        slope(lambda spot: price(market=replace(MARKET, spot=spot)), 100.0, 0.5),
        slope(lambda vol: price(replace(ROUGH, v0=vol**2)), 0.2, 0.005),
        -slope(lambda maturity: price(maturity=maturity), 1.0, 0.02),
        slope(lambda hurst: price(replace(ROUGH, hurst=hurst)), 0.12, 0.01),
    ]
    assert_allclose([found.delta, found.vega, found.theta, found.d_hurst], expected, rtol=1e-4, atol=1e-4)
    digitals = jp.price(jp.Digital("put", STRIKES, 1.0), ROUGH, MARKET)
    assert_allclose(digitals, slope(lambda shift: price(strikes=STRIKES + shift), 0.0, 0.5), atol=1e-5)


def test_the_error_estimate_covers_the_error_on_harsh_parameters():
    rng, count = np.random.default_rng(3), 48
    ranges = [(0.005, 0.3), (0.0, 6.0), (0.01, 0.3), (0.05, 1.5), (-0.95, 0.5), (0.0, 0.5)]
    model = jp.RoughHeston(*(rng.uniform(*limits, count) for limits in ranges))
    maturity = rng.choice([1 / 365, 0.05, 0.5, 2.0, 5.0], count)
    strike = 100 * np.exp(rng.uniform(-2, 2, count) * np.sqrt(model.v0 * maturity))
    found, exact = (
        jp.evaluate(jp.European("put", strike, maturity), model, MARKET, accuracy=one) for one in ("standard", "high")
    )
    assert (
        found.accurate.all() and (abs(found.price - exact.price) <= found.error_estimate + exact.error_estimate).all()
    )


@pytest.mark.long
def test_a_gradient_under_jit():
    put = jp.European("put", 100.0, 1.0)
    gradient = jax.jit(jax.grad(lambda model: jp.price(put, model, MARKET)))(ROUGH)
    found = jp.greeks(put, ROUGH, MARKET, only="d_hurst,d_sigma")
    assert_allclose([gradient.hurst, gradient.sigma], [found.d_hurst, found.d_sigma], rtol=1e-4)


def test_a_book_refuses_by_name_what_the_model_cannot_price():
    rows = {"style": ["european", "american", "european"], "heston_theta": ["0.06", "0.06", "1:0.06|2:0.07"]}
    flags = {column: value for column, value in ROUGH.fields().items() if column != "heston_theta"}
    book = jp.price_book(pl.DataFrame(rows), type="put", strike=100, maturity=1, spot=100, rate=0.04, **flags)
    assert book["status"].to_list() == ["ok", "invalid", "invalid"]
    assert "rough_heston model prices only European" in book["message"][1] and "be a curve" in book["message"][2]


@pytest.mark.long
def test_the_command_recovers_the_parameters_and_the_fit_gives_risk(tmp_path):
    strikes, maturities = np.tile([90.0, 95.0, 100.0, 105.0, 110.0], 4), np.repeat([0.1, 0.3, 1.0, 2.0], 5)
    puts = jp.European("put", strikes, maturities)
    vols = jp.implied_vol(jp.price(puts, ROUGH, MARKET, accuracy="high"), puts, MARKET)
    pl.DataFrame({"strike": strikes, "maturity": maturities, "implied_vol": vols.tolist()}).write_csv(
        tmp_path / "q.csv"
    )
    market = ("--spot", 100, "--rate", 0.04, "--dividend-yield", 0.01)
    command("calibrate", "q.csv", "--model", "rough_heston", *market, "-o", "fit.json", cwd=tmp_path)
    fit = jp.load_fit(tmp_path / "fit.json")
    assert fit.converged
    assert_allclose(list(fit.parameters.values()), list(vars(ROUGH).values()), rtol=0.02)
    book = pl.DataFrame({"type": ["put"], "strike": 100.0, "maturity": 1.0})
    black_vega = jp.greeks(jp.European("put", 100.0, 1.0), jp.BlackScholes(vols[12]), MARKET).vega
    vegas = jp.risk(book, fit=fit, greeks="vega")["vega"].sum(), jp.risk_by_quote(book, fit=fit)["vega"].sum()
    assert_allclose(vegas, [black_vega] * 2, rtol=0.02)
