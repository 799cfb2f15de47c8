"""The default fit; and under any fit, vega and shocks against fitting again, and theta against moving the date."""

import datetime as dt
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.calibration.sensitivity.refit import Move, Refits
from tests.support import BATES, EXAMPLES, MARKET, black_scholes

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.FitWarning")

TODAY = dt.date(2027, 1, 15)
BOOK = pl.DataFrame(
    {
        "underlying": ["vanilla", "barrier"],
        "type": "put",
        "strike": 100.0,
        "expiry": "2027-10-15",
        "barrier_lower": [None, 80.0],
    }
)
SPOTS = BOOK.select("underlying", spot=100.0)
OTHERS = ["piecewise_heston", "bates", "merton", "heston_slv"]
MODELS = ["heston", "local_vol", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]


@cache
def smiles():
    maturity, z = (grid.ravel() for grid in np.meshgrid([0.1, 0.4, 1.0], np.linspace(-2.4, 1.6, 11), indexing="ij"))
    option = jp.European("put", strike := np.round(100 * np.exp(0.25 * z * np.sqrt(maturity)), 1), maturity)
    vol = np.asarray(jp.implied_vol(jp.price(option, BATES, MARKET), option, MARKET))
    return pl.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vol})


@cache
def fitted(model, shift=0.0):
    table = smiles().with_columns(pl.col("implied_vol") + shift)
    return jp.calibrate(jp.read_quotes(table, spot=100.0, rate="0.2:2%|1:5%", dividend_yield=0.01, date=TODAY), model)


def for_both(fit):
    return dict.fromkeys(BOOK["underlying"], fit)


def prices(fit, **options):
    table = jp.price_book(BOOK, fit=for_both(fit), **options)
    assert set(table["status"]) == {"ok"}
    return table["price"].to_numpy()


@pytest.mark.parametrize("model", MODELS)
def test_vega_and_a_shock_are_those_of_moving_every_quote_and_fitting_again(model, tmp_path):
    fitted(model).save(tmp_path / "fit.json")
    table = jp.risk(BOOK, fit=for_both(tmp_path / "fit.json"), greeks="vega", vol_shocks=[0.05]).reverse()
    up, down, shocked = (prices(fitted(model, shift)) for shift in (0.004, -0.004, 0.05))
    assert_allclose(table["vega"].drop_nulls(), (up - down) / 0.008, rtol=0.02)
    assert_allclose(table.filter(vol_shock=0.05)["pnl"], shocked - prices(fitted(model)), rtol=0.02)


@pytest.mark.parametrize("shock", [-0.05, 0.05])
def test_a_large_shock_gives_a_local_vol_the_knots_of_a_new_calibration(shock):
    shocked, fresh = Refits.of(fitted("local_vol")).after(Move(vol=shock)), fitted("local_vol", shock).model
    assert_allclose(shocked.spots, fresh.spots, rtol=1e-9)
    assert_allclose(shocked.vols, fresh.vols, rtol=0.01)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("days", [0, 50])
def test_a_day_of_theta_is_a_move_of_the_date(model, days):
    today, tomorrow = (TODAY + dt.timedelta(days + more) for more in (0, 1))
    table = jp.price_book(BOOK, fit=for_both(fitted(model)), greeks="theta", market=SPOTS, date=today)
    assert_allclose(
        table["theta"] / 365, prices(fitted(model), market=SPOTS, date=tomorrow) - table["price"], rtol=0.02
    )


@pytest.mark.parametrize("model", ["heston", pytest.param("local_vol", marks=pytest.mark.long)])
@pytest.mark.parametrize("date", [TODAY, dt.date(2027, 3, 15)], ids=str)
def test_vega_is_the_sum_of_vega_by_quote_and_by_pillar(model, date):
    options = {"fit": for_both(fitted(model)), "spot": 100, "date": date}
    vega = jp.price_book(BOOK[:1], greeks="vega", **options)["vega"][0]
    assert_allclose(jp.risk_by_quote(BOOK[:1], **options)["vega"].sum(), vega, rtol=1e-3)
    assert_allclose(jp.risk_by_pillar(BOOK[:1], **options).filter(greek="vega")["derivative"].sum(), vega)


def test_under_a_flat_local_vol_the_vol_greeks_are_black_scholes_s():
    quotes = jp.read_quotes(smiles().with_columns(implied_vol=0.25), spot=100.0, rate=0.04, dividend_yield=0.01)
    book, names = pl.DataFrame({"type": ["put"], "strike": 85.0, "maturity": 0.7}), ["vega", "vanna", "volga"]
    found = jp.price_book(book, fit=jp.calibrate(quotes, "local_vol"), greeks=names)
    exact = jp.greeks(jp.European("put", 85.0, 0.7), jp.BlackScholes(0.25), MARKET)
    assert_allclose(found.select(names).row(0), [getattr(exact, name) for name in names], rtol=0.01)


def test_the_default_is_heston_only_where_it_reprices_the_quotes():
    chosen = {"heston": jp.calibrate(EXAMPLES / "synthetic_chain.csv"), "local_vol": fitted("auto")}
    for name, fit in chosen.items():
        assert fit.model.name == name and f"The model is {name}" in fit.notes[-1]
    assert chosen["local_vol"].rmse_vol < 0.001
    assert jp.calibrate(jp.read_quotes(smiles(), spot=100.0, rate=0.04), fixed={"kappa": 2}).model.name == "heston"


def test_a_named_model_says_where_it_misses():
    fit = fitted("heston")
    worst = fit.quotes.sort((pl.col("model_vol") - pl.col("market_vol")).abs()).row(-1, named=True)
    assert f"the strike of {worst['strike']:g} at {365 * worst['maturity']:.0f} days" in fit.summary()


def test_a_row_beyond_the_quotes_says_so():
    book = pl.DataFrame({"type": "put", "strike": [100.0, 70.0, 100.0, 100.0], "maturity": [0.5, 0.1, 2.0, 0.01]})
    table = jp.price_book(book, fit=fitted("heston"))
    assert set(table["status"]) == {"ok"}
    assert [message and message.split()[1] for message in table["message"]] == [None, "strike", "maturity", "maturity"]


def test_a_fit_that_names_no_underlying_does_not_serve_several():
    assert set(jp.price_book(BOOK, fit=fitted("heston"))["status"]) == {"invalid"}
    assert jp.price_book(BOOK[:1], fit=fitted("heston"))["status"][0] == "ok"


def listed_chain(root, forwards, vol, days_left):
    """Calls and puts around each expiry's forward, under a smile."""
    rows = []
    for (expiry, forward), days in zip(forwards.items(), days_left, strict=True):
        for strike in np.round(forward * np.exp(vol * np.sqrt(days / 365) * np.linspace(-1.5, 2.5, 9)), 1):
            smile = vol * (strike / forward) ** 0.3
            for kind, sign in (("C", 1), ("P", -1)):
                price = black_scholes(sign, forward, strike, days / 365, 0.04, 0.04, smile)
                rows.append({"symbol": f"{root}{expiry}{kind}{strike:g}", "bid": price - 0.002, "ask": price + 0.002})
    return pl.DataFrame(rows)


@pytest.mark.parametrize(
    ("root", "spot", "forwards", "days"),
    [
        ("VIX", 14.0, {"270217": 16.0, "270421": 20.0}, (33 - 1 / 48, 96 - 1 / 48)),
        ("XSP", 100.0, {"270118": 100.03, "270122": 100.07}, (3.25, 7.25)),
    ],
    ids=["futures", "index"],
)
def test_a_saved_fit_from_the_morning_reprices_its_own_symbols(root, spot, forwards, days, tmp_path):
    chain = listed_chain(root, forwards, 0.6, days)
    jp.calibrate(jp.read_quotes(chain, spot=spot, date="2027-01-15 10:00", rate=0.04), "local_vol").save(tmp_path / "f")
    table = jp.price_book(chain, fit=tmp_path / "f")
    assert table["price"].is_between(table["bid"], table["ask"]).mean() > 0.9


def test_vega_by_quote_under_a_grid_fitted_to_several_futures():
    chain = listed_chain("VIX", {"270217": 16.0, "270421": 20.0}, 0.6, (33 - 1 / 48, 96 - 1 / 48))
    fit = jp.calibrate(jp.read_quotes(chain, spot=14.0, date="2027-01-15 10:00", rate=0.04), "local_vol")
    quote = fit.quotes.filter(pl.col("maturity") > 0.2, pl.col("strike") > 20).row(0, named=True)
    book = pl.DataFrame({"symbol": [f"VIX270421C{quote['strike']:g}"], "quantity": 3, "multiplier": 1})
    terms = (1, 20.0, quote["strike"], quote["maturity"], 0.04, 0.04)
    up, down = (black_scholes(*terms, quote["market_vol"] + shift) for shift in (1e-4, -1e-4))
    vegas = jp.risk_by_quote(book, fit=fit)
    own = vegas.filter(maturity=quote["maturity"], strike=quote["strike"])["vega"].sum()
    assert [own, vegas["vega"].abs().sum()] == pytest.approx([3 * (up - down) / 2e-4] * 2, rel=2e-3)
