"""Choosing Greeks, and theta as the passage of time."""

import dataclasses
import io

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.cli.options import split_greeks
from tests.support import BATES, BLACK_SCHOLES, EXAMPLES, HESTON, MARKET, MERTON, black_scholes, command, slope

pytestmark = pytest.mark.quick

PUTS = jp.European("put", [90.0, 100.0, 110.0], 1.0)
CHEAP = ["delta", "gamma", "theta"]


@pytest.mark.parametrize("only", [CHEAP, "volga, d_kappa", ["rho"]], ids=str)
def test_chosen_greeks_match_the_full_set_and_the_rest_are_absent(only):
    some, every = jp.greeks(PUTS, HESTON, MARKET, only=only), jp.greeks(PUTS, HESTON, MARKET)
    names = only.split(", ") if isinstance(only, str) else only
    for name in ("price", *names):
        assert_allclose(getattr(some, name), getattr(every, name), rtol=1e-10, err_msg=name)
    assert len(jax.tree.leaves(some)) == 1 + len(names) and some.vega is None


def test_a_book_and_its_risk_have_only_the_chosen_columns():
    book = pl.read_csv(EXAMPLES / "book.csv")
    every, some = jp.price_book(book, greeks=True), jp.price_book(book, greeks=CHEAP)
    assert some.columns[len(book.columns) :] == ["price", *CHEAP, "status", "message"]
    assert_allclose(some[CHEAP], every[CHEAP], rtol=1e-10)
    totals = jp.risk(book, greeks=CHEAP)
    assert "vega" not in totals and np.isclose(totals["gamma"].sum(), every["gamma"].dot(every["quantity"]))


@pytest.mark.parametrize("only", [["gama"], "d_heston_rho", "", 3], ids=repr)
def test_an_unknown_greek_is_refused_with_the_choices(only):
    with pytest.raises(jp.InputError, match="delta"):
        jp.greeks(PUTS, BLACK_SCHOLES, MARKET, only=only)


def test_the_flag_takes_a_list_but_not_a_book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "delta").touch()
    for bare in (["--greeks"], ["--greeks", "book.csv"], ["--greeks", "delta"], ["--greeks", "-o", "out"]):
        assert split_greeks(bare) == bare
    assert split_greeks(["--greeks=delta"]) == ["--only-greeks=delta"]
    done = command("price", "--greeks", "theta,delta", EXAMPLES / "book.csv")
    assert pl.read_csv(io.StringIO(done.stdout)).columns[-5:] == ["price", "theta", "delta", "status", "message"]


def later(option, market, elapsed):
    """The same contract and market after some time."""
    dates = {name: getattr(option, name, None) for name in ("maturity", "exercise_times", "monitoring_times")}
    option = dataclasses.replace(
        option, **{name: times - elapsed for name, times in dates.items() if times is not None}
    )
    dividends = None if market.dividends is None else market.dividends - [elapsed, 0.0]
    return option, dataclasses.replace(market, dividends=dividends)


@pytest.mark.parametrize(
    ("option", "model", "dividends", "slack"),
    [
        (jp.Bermudan("put", 110.0, 1.0, [0.1, 0.5]), BLACK_SCHOLES, None, 5e-3),
        (jp.American("call", 90.0, 1.0), BLACK_SCHOLES, [(0.05, 6.0)], 2e-2),
        (
            jp.Barrier("call", 100.0, 1.0, upper=115.0, knock="in", monitoring_times=[0.1, 0.5]),
            BLACK_SCHOLES,
            None,
            1e-4,
        ),
        (jp.Bermudan("put", 110.0, 1.0, [0.1, 0.5]), jp.BlackScholes(0.0), None, 1e-9),
        (jp.American("put", [100.0, 125.0, 160.0], 1.0), BLACK_SCHOLES, None, 1e-3),
    ],
    ids=["bermudan", "dividend", "monitoring", "no vol", "integral"],
)
def test_theta_is_the_change_as_every_date_comes_nearer(option, model, dividends, slack):
    market = dataclasses.replace(MARKET, dividends=dividends)

    def price(elapsed):
        aged_option, aged_market = later(option, market, elapsed)
        return jp.price(aged_option, model, aged_market)

    assert_allclose(jp.greeks(option, model, market, only=CHEAP).theta, slope(price, 0.0, 4e-3), atol=slack)


DATED = {
    "european with dividends": (jp.European("call", 100.0, 0.5), [(0.1, 3.0), (0.35, 3.0)]),
    "american call with dividends": (jp.American("call", 95.0, 0.5), [(0.1, 4.0)]),
    "american put with dividends": (jp.American("put", 105.0, 0.5), [(0.1, 2.0)]),
    "bermudan": (jp.Bermudan("put", 110.0, 0.5, [0.1, 0.3]), None),
    "bermudan with dividends": (jp.Bermudan("call", 95.0, 0.5, [0.1, 0.3]), [(0.2, 4.0)]),
    "knock-out": (jp.Barrier("call", 100.0, 0.5, upper=115.0, rebate=1.0, monitoring_times=[0.1, 0.3]), None),
    "knock-in": (jp.Barrier("put", 100.0, 0.5, lower=90.0, knock="in", monitoring_times=[0.1, 0.3]), None),
    "barrier with dividends": (jp.Barrier("put", 100.0, 0.5, lower=80.0), [(0.1, 3.0)]),
    "american barrier": (
        jp.Barrier("put", 105.0, 0.5, upper=115.0, style="american", monitoring_times=[0.1, 0.3]),
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", [BLACK_SCHOLES, MERTON, HESTON, BATES], ids=lambda model: model.name)
@pytest.mark.parametrize("name", DATED)
def test_theta_of_every_dated_contract_under_every_model(name, model):
    option, market = DATED[name][0], dataclasses.replace(MARKET, dividends=DATED[name][1])

    def price(elapsed):
        aged_option, aged_market = later(option, market, elapsed)
        return jp.price(aged_option, model, aged_market)

    theta, repriced = jp.greeks(option, model, market, only=CHEAP).theta, slope(price, 0.0, 8e-3)
    print(f"theta, {name}, {model.name}: {theta:.5f} against {repriced:.5f}")
    # Prices within 2e-5 of the strike, differenced over this step, allow far more than this.
    assert_allclose(theta, repriced, atol=0.02, rtol=0.005)


def test_d_maturity_moves_the_expiry_alone():
    # With no vol the call is worth S exp(-qT) - D exp(-rt - q(T - t)) - K exp(-rT).
    market = dataclasses.replace(MARKET, dividends=[(0.3, 5.0)])
    found = jp.greeks(jp.European("call", 80.0, 1.0), jp.BlackScholes(0.0), market)
    stock, dividend, cash = 100 * np.exp(-0.01), 5 * np.exp(-0.012 - 0.007), 80 * np.exp(-0.04)
    assert_allclose(found.d_maturity, -0.01 * (stock - dividend) + 0.04 * cash, rtol=1e-12)
    assert_allclose(found.theta, 0.01 * stock - 0.04 * (dividend + cash), rtol=1e-12)


def test_theta_can_be_differentiated_again():
    def theta(vol):
        return jp.greeks(PUTS, jp.BlackScholes(vol), MARKET, engine="spectral", only="theta").theta

    def exact(vol):
        return -slope(lambda maturity: black_scholes(-1, 100, PUTS.strike, maturity, 0.04, 0.01, vol), 1.0, 1e-3)

    assert_allclose(jax.jit(jax.jacfwd(theta))(0.25), slope(exact, 0.25, 1e-3), rtol=1e-5)
