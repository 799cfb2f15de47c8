"""Curves and cash dividends, as given to `calibrate` and `implied-vol`."""

import datetime as dt
import io
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import as_smiles
from jaxpricer.report.fit import fit_report
from tests.support import BLACK_SCHOLES, DATA, HESTON, black_scholes, command, quote_vols

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning")
TODAY = dt.date(2027, 1, 15)
CURVE = jp.Curve([0.1, 0.3, 1.0, 2.0], [0.02, 0.03, 0.045, 0.05])
NO_YIELD, BORROW_FEE = (jp.Curve(CURVE.times, [level] * 4) for level in (0.0, 0.005))
QUARTERLY, MONTHLY = [(0.08 + 0.25 * at, 0.8) for at in range(8)], [(0.05 + at / 12, 0.3) for at in range(24)]
TABLE = pl.DataFrame({"strike": [90.0, 110.0], "maturity": 1.0, "implied_vol": 0.25, "spot": 100.0})


def chain(contract, model, market, maturities=(0.25, 1.0), strikes=5):
    grids = np.meshgrid(["call", "put"], maturities, np.linspace(-1.5, 1.5, strikes), indexing="ij")
    kind, maturity, deviations = (grid.ravel() for grid in grids)
    strike = np.round(100 * np.exp(0.2 * deviations * np.sqrt(maturity)), 1)
    price = np.asarray(jp.price(contract(kind, strike, maturity), model, market))
    columns = {"type": kind, "strike": strike, "maturity": maturity, "price": price}
    return pl.DataFrame(columns | {"spot": 100.0, "style": contract.__name__})


def forward(market, maturity):
    """Each dividend is carried from its date."""

    def growth(time):
        rate, paid = (
            np.interp(time, [0, *one.times], [0, *(one.times * one.values)])
            if isinstance(one, jp.Curve)
            else one * time
            for one in (market.rate, market.dividend_yield)
        )
        return np.exp(rate - paid)

    cash = sum(amount / growth(time) for time, amount in np.asarray(market.dividends) if time <= maturity)
    return (market.spot - cash) * growth(maturity)


def worst_share(fit, model):
    return max(abs(value / getattr(model, name) - 1) for name, value in fit.parameters.items())


@pytest.mark.parametrize(
    "given",
    [
        "2027-03-29:0.5|2028-01-15:0.75|2027-01-15:9",
        [(1.0, 0.5), (0.2, 0.5), (1.0, 0.25)],
        {dt.datetime(2027, 3, 29): 0.5, "2028-01-15": 0.75},
        "Date,Dividends\n2026-11-09 00:00:00-05:00,0.4\n2027-03-29 00:00:00-04:00,0.5\n2028-01-15,0.75\n",
        "Record Date,Ex/EFF Date,Cash Amount,Payment Date\n01/17/2028,01/15/2028,$0.75,N/A\nN/A,03/29/2027,$0.50,N/A\n",
        "time;amount\n0,2;0,5\n1;0,75\n",
    ],
)
def test_dividends_in_each_form(tmp_path, given):
    if "\n" in given:
        (tmp_path / "paid.csv").write_text(given)
        given = tmp_path / "paid.csv"
    assert jp.read_quotes(TABLE, date=TODAY, dividends=given).dividends == ((0.2, 0.5), (1.0, 0.75))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dividends": "0.5"}, "is not time:amount"),
        ({"dividends": [0.5, 1.0]}, "pairs"),
        ({"dividends": "0.5:-1"}, "must not be negative"),
        ({"dividends": "0.5:150"}, "not below the spot"),
        ({"dividends": "2026-11-09:1"}, "no ex-date after 2027-01-15"),
        ({"dividends": "2027-11-09:1", "date": None}, "give --date"),
        ({"dividends": "missing.csv"}, "cannot read missing.csv"),
        ({"dividends": pl.DataFrame({"pay date": ["2027-03-01"], "amount": [1]})}, "ex-dividend date"),
        ({"dividends": pl.DataFrame({"ex date": ["2027-03-01"], "dividend": ["2%"]})}, "not an amount of cash"),
        ({"dividends": pl.DataFrame({"ex date": ["2027-03-01"] * 2, "amount": 1})}, "twice on one date"),
        ({"dividends": pl.DataFrame({"ticker": ["A", "B"], "time": [0.2, 0.3], "amount": 1})}, "2 stocks"),
        ({"rate": "1:5|2:6"}, "'5' could be .* --rate-unit"),
        ({"rate": "2:5%|1:4%"}, "later time"),
        ({"rate": "1:5%|2"}, "'2' is not time:value"),
        ({"rate": 0.05, "rate_kind": "par"}, "does not name one"),
        ({"dividend_yield": jp.Curve([1.0], [np.nan])}, "finite"),
    ],
)
def test_unusable_rates_and_dividends_are_named(given, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_quotes(TABLE, **{"date": TODAY} | given)


def test_the_command_takes_the_rates_of_the_chains_own_date(tmp_path):
    (tmp_path / "rates.csv").write_text("date,days,rate\n20270114,365,9\n20270115,73,2\n20270115,365,4\n")
    rates, yields = np.array([0.02, (0.004 + 0.04) / 2 / 0.6, 0.04]), np.array([0.01, 0.01, 0.02])
    maturity = np.array([0.1, 0.6, 1.5])
    price = black_scholes(1, 100, 105, maturity, rates, yields, 0.3)
    quotes = pl.DataFrame({"maturity": maturity, "price": price, "date": TODAY, "type": "call", "strike": 105})
    quotes.write_csv(tmp_path / "calls.csv")
    flags = ["--spot", 100, "--rate", "rates.csv", "--dividend-yield", "0.6:1%|2028-01-15:2%", "--style", "european"]
    done = command("implied-vol", "calls.csv", *flags, cwd=tmp_path)
    assert "zero rates in percent, for 2027-01-15" in done.stderr
    assert_allclose(pl.read_csv(io.StringIO(done.stdout))["implied_vol"], 0.3, atol=1e-10)
    assert "would be overwritten" in command("implied-vol", "calls.csv", *flags, "-o", "rates.csv", cwd=tmp_path).stderr


@pytest.mark.long
@pytest.mark.parametrize(("rate", "slack"), [(CURVE, 2e-5), (None, 2e-3)], ids=["given", "implied"])
def test_american_vols_with_dividends_on_a_curve(rate, slack):
    market = jp.Market(100.0, CURVE, NO_YIELD, QUARTERLY)
    quotes = chain(jp.American, BLACK_SCHOLES, market, (0.1, 0.3, 1.0)).filter(pl.col("strike") < 116)
    vols = quote_vols(jp.read_quotes(quotes, rate=rate, dividends=QUARTERLY))
    assert_allclose(vols["implied_vol"], 0.25, atol=slack)
    assert_allclose(vols["forward"], [forward(market, maturity) for maturity in vols["maturity"]], rtol=slack / 4)


@pytest.mark.long
def test_interpolating_in_the_dividends_matches_a_solve_for_each_strike():
    market = jp.Market(100.0, CURVE, NO_YIELD, MONTHLY)
    quotes = chain(jp.American, BLACK_SCHOLES, market, (2.0,), strikes=9)
    smiles = as_smiles(jp.read_quotes(quotes, rate=CURVE, dividends=MONTHLY))
    on_its_forward = smiles.with_premium(quotes["price"].to_numpy() - european_on_forward(quotes, market))
    found = premiums.model_prices(on_its_forward, BLACK_SCHOLES, np.arange(len(quotes)), 1e-6)
    errors = np.abs(found - quotes["price"].to_numpy()) / quotes["strike"].to_numpy()
    # The deepest call and puts are near the exercise boundary, where the price is less smooth in the dividends.
    assert errors[1:-3].max() < 1e-5 and errors.max() < 3e-4


def european_on_forward(quotes, market):
    sign = np.where(quotes["type"] == "call", 1, -1)
    return black_scholes(sign, forward(market, 2.0), quotes["strike"].to_numpy(), 2.0, 0.05, 0.05, 0.25)


@pytest.mark.parametrize("contract", [jp.European, jp.American])
@pytest.mark.parametrize("rate", [CURVE, None], ids=["given", "implied"])
def test_a_fit_with_dividends_recovers_the_vol_and_reprices_its_quotes(tmp_path, contract, rate):
    quotes = chain(contract, BLACK_SCHOLES, jp.Market(100.0, CURVE, BORROW_FEE, QUARTERLY), (0.1, 0.3, 1.0))
    fit = jp.calibrate(jp.read_quotes(quotes, rate=rate, dividends=QUARTERLY), jp.BlackScholes)
    assert abs(fit.model.vol - 0.25) < 5e-5 and fit.converged and not fit.warnings
    assert "Cash dividends</h2>" in fit_report(fit)
    fit.save(tmp_path / "fit.json")
    saved = jp.load_fit(tmp_path / "fit.json")
    option = contract(quotes["type"].to_list(), quotes["strike"], quotes["maturity"])
    assert_allclose(jp.price(option, saved.model, saved.market()), quotes["price"], atol=5e-3)


def test_a_table_of_vols_is_of_europeans_on_the_forward():
    market = jp.Market(100.0, 0.03, dividends=[(0.5, 5.0)])
    fit = jp.calibrate(jp.read_quotes(TABLE[:1], rate=0.03, dividends=[(0.5, 5.0)]), jp.BlackScholes)
    quoted = black_scholes(-1, forward(market, 1.0), 90.0, 1.0, 0.03, 0.03, 0.25)
    assert_allclose(jp.price(jp.European("put", 90.0, 1.0), fit.model, fit.market()), quoted, atol=1e-3)


def test_the_format_2_fixture_loads_whole_and_its_markets_give_its_forwards():
    path = DATA / "fit_format_2.json"
    fit, stored = jp.load_fit(path), json.loads(path.read_text())
    assert json.loads(fit.to_json()) == stored and stored["format"] == 2
    for expiry in stored["expiries"]:
        for market in (fit.market(), fit.market(expiry["maturity"])):
            assert_allclose(forward(market, expiry["maturity"]), expiry["forward"], rtol=1e-12)
    assert_allclose(forward(fit.market(0.9), 0.9), forward(fit.market(), 0.9), rtol=1e-12)
    residual = fit.market([0.0, 0.9, 3.0]).dividend_yield
    assert np.isfinite(residual).all() and np.abs(residual[1:]).max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("dividends", [QUARTERLY, MONTHLY], ids=["quarterly", "monthly"])
def test_heston_is_recovered_from_american_quotes_with_dividends(dividends):
    quotes = chain(jp.American, HESTON, jp.Market(100.0, CURVE, dividends=dividends), (0.12, 0.33, 0.66, 1.1, 2.0), 9)
    for rate in (CURVE, None):
        fit = jp.calibrate(jp.read_quotes(quotes, rate=rate, dividends=dividends), jp.Heston)
        assert fit.converged and worst_share(fit, HESTON) < 0.01
    assert worst_share(jp.calibrate(quotes, jp.Heston), HESTON) > 0.02


def test_a_chain_with_pairs_is_not_called_one_sided_when_the_flags_fix_its_forwards():
    quotes = chain(jp.European, BLACK_SCHOLES, jp.Market(100.0, 0.03))
    (note,) = as_smiles(jp.read_quotes(quotes, rate=0.03, dividend_yield=0.0), own_markets=True).notes()
    assert "not from parity" in note
