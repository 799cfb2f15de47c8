"""A fit as implied vols."""

from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxpricer as jp
from tests.monte_carlo import simulate_local
from tests.support import BATES, EXAMPLES, black_scholes, command, slope

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning")
CHAIN = EXAMPLES / "synthetic_chain.csv"


@pytest.fixture(scope="module")
def heston():
    return jp.calibrate(CHAIN, "heston")


@pytest.fixture(scope="module", params=["heston", "local_vol"])
def fit(request):
    return jp.calibrate(CHAIN, request.param)


def test_the_vols_reprice_the_quotes_as_the_fit_does(fit):
    strike, maturity = (fit.quotes[name].to_numpy() for name in ("strike", "maturity"))
    vols, market = fit.implied_vol(strike, maturity), fit.market(maturity)
    assert_allclose(vols, fit.quotes["model_vol"], atol=1e-4)
    by_formula = black_scholes(-1, fit.spot, strike, maturity, market.rate, market.dividend_yield, np.asarray(vols))
    assert_allclose(by_formula, jp.price(jp.European("put", strike, maturity), fit.model, fit.market()), atol=1e-5)


def test_it_broadcasts_and_is_differentiable(heston):
    assert heston.implied_vol([90.0, 100.0, 110.0], [[0.5], [1.5]]).shape == (2, 3)
    in_strike, in_time = jax.jit(jax.grad(heston.implied_vol, (0, 1)))(95.0, 0.7)
    assert float(in_strike) == pytest.approx(
        slope(lambda strike: float(heston.implied_vol(strike, 0.7)), 95.0, 0.1), rel=1e-6
    )
    assert float(in_time) == pytest.approx(
        slope(lambda time: float(heston.implied_vol(95.0, time)), 0.7, 0.01), rel=1e-5
    )


@pytest.mark.long
def test_a_local_vol_s_skew_by_autodiff():
    fit = jp.calibrate(CHAIN, "local_vol")
    skew = jax.jit(jax.jacfwd(lambda strike: fit.implied_vol(strike, 0.7)))(95.0)
    assert float(skew) == pytest.approx(slope(lambda strike: float(fit.implied_vol(strike, 0.7)), 95.0, 0.5), rel=1e-3)


def test_a_vol_that_no_price_shows_is_withheld_and_bad_input_is_refused(heston):
    with pytest.warns(jp.AccuracyWarning, match="1 of 2"):
        assert np.isnan(heston.implied_vol([100.0, 300.0], 0.01)).tolist() == [False, True]
    for strike, maturity in ((-1.0, 1.0), (100.0, 0.0), ("atm", 1.0), ([90.0, 100.0], [1.0, 2.0, 3.0])):
        with pytest.raises(jp.InputError):
            heston.implied_vol(strike, maturity)


@pytest.mark.parametrize(
    "model",
    [
        jp.Heston(0.03, 2.0, 0.05, 0.6, -0.7),
        jp.Heston(0.02, 0.8, 0.09, 1.8, -0.85),
        jp.Heston(0.5, 5.0, 0.3, 3.0, 0.3),
        BATES,
    ],
    ids=["usual", "far from Feller", "crypto", "jumps"],
)
def test_the_variance_strike_meets_its_closed_form(heston, model):
    years = np.array([2 / 365, 0.1, 1.0, 5.0])
    variance = model.theta + (model.v0 - model.theta) * -np.expm1(-model.kappa * years) / (model.kappa * years)
    if model is BATES:
        variance += model.jump_intensity * (model.jump_mean**2 + model.jump_std**2)
    assert_allclose(replace(heston, model=model).term_structure(years)["variance_strike"], variance**0.5, atol=2e-5)


def test_rounding_in_far_puts_does_not_reach_a_long_variance_strike(heston):
    model, years = jp.LocalVol([10.0], [10.0, 100.0, 1000.0], [[0.9, 0.5, 0.4]]), 6.0
    fit = replace(heston, model=model)
    flat = jp.Market(fit.spot, float(fit.market(years).rate), float(fit.market(years).dividend_yield))
    ((spots, _, _),) = simulate_local(model, flat, 100_000, 20, [years], seed=0, lower=1e-300)
    log_contract = -2 * np.log(spots / fit.spot).mean() / years + 2 * float(flat.rate - flat.dividend_yield)
    assert fit.term_structure([years])["variance_strike"][0] == pytest.approx(log_contract**0.5, abs=0.006)


def test_a_variance_strike_that_rests_on_unpriced_strikes_is_withheld(heston):
    fit = replace(heston, model=jp.LocalVol([10.0], [20.0, 50.0, 100.0], [[5.0, 1.0, 0.2]]))
    with pytest.warns(jp.AccuracyWarning, match="no variance strike at 1 "):
        assert fit.term_structure([0.02, 5.0])["variance_strike"].is_null().to_list() == [False, True]


def test_a_flat_local_vol_has_no_skew(heston):
    flat = replace(heston, model=jp.LocalVol([1.0], [50.0, 200.0], [[0.3, 0.3]]))
    table = flat.term_structure([0.02, 3.0]).select("atm_vol", "variance_strike", "risk_reversal", "butterfly")
    assert_allclose(table.to_numpy(), [[0.3, 0.3, 0.0, 0.0]] * 2, atol=1e-5)


def test_strikes_by_delta_have_those_deltas_and_give_the_risk_reversal(fit):
    grid = fit.vol_grid("delta", [-0.25, 0.25], [0.25, 1.0])
    std_dev = grid["implied_vol"] * grid["maturity"].sqrt()
    assert_allclose(
        norm.cdf((grid["forward"] / grid["strike"]).log() / std_dev + std_dev / 2), [0.75, 0.25] * 2, atol=1e-5
    )
    (put, call), table = grid["implied_vol"].to_numpy().reshape(2, 2).T, fit.term_structure([0.25, 1.0])
    assert_allclose(table["atm_vol"], fit.implied_vol(table["forward"], table["maturity"]), atol=1e-7)
    assert_allclose(
        [table["risk_reversal"], table["butterfly"] + table["atm_vol"]], [call - put, (call + put) / 2], atol=1e-6
    )


@pytest.mark.parametrize("grid", ["strike", "moneyness", "delta"])
def test_calibrate_reads_a_grid_back(heston, tmp_path, grid):
    heston.save(tmp_path / "fit.json")
    assert command("surface", "fit.json", "--grid", grid, "-o", "vols.csv", cwd=tmp_path).returncode == 0
    again = jp.calibrate(tmp_path / "vols.csv")
    assert (again.underlying, again.date, again.spot) == (heston.underlying, heston.date, heston.spot)
    assert_allclose([*again.parameters.values()], [*heston.parameters.values()], rtol=1e-4)
    assert_allclose([again.curve.forwards, again.curve.discounts], [heston.curve.forwards, heston.curve.discounts])


def test_the_command_takes_tenors_dates_and_quoted_deltas(heston, tmp_path):
    heston.save(tmp_path / "fit.json")
    flags = ("--grid", "delta", "--points", "25P", "-0.1", "10c", "--maturities", "6M", "2028-01-04", "9")
    done = command("surface", "fit.json", *flags, cwd=tmp_path)
    table = pl.read_csv(done.stdout.encode())
    assert table["delta"].to_list() == [-0.25, -0.1, 0.1] * 3 and [*table["maturity"].unique().sort()] == [
        0.5,
        1.0,
        9.0,
    ]
    assert "1 of the maturities are outside" in done.stderr
    by_strike = command("surface", "fit.json", "--grid", "strike", "--points", "90%", "ATM", "120", cwd=tmp_path)
    assert {*pl.read_csv(by_strike.stdout.encode())["strike"]} == {90, 100, 120}
    for flags, words in ((("--grid", "delta", "--points", "25"), "25P"), (("--maturities", "soon"), "not a maturity")):
        refused = command("surface", "fit.json", *flags, cwd=tmp_path)
        assert refused.returncode == 2 and words in refused.stderr


def test_a_priced_vanilla_shows_its_implied_vol(heston):
    book = pl.DataFrame(
        {"type": ["put", "put", "call"], "style": ["european", "american", None], "barrier_upper": [None, None, 130.0]}
    )
    priced = jp.price_book(book, fit=heston, strike=105, maturity=1, implied_vol=True)
    european, american, barrier = priced["black_vol"]
    assert european == pytest.approx(float(heston.implied_vol(105.0, 1.0)), abs=1e-8) and barrier is None
    again = jp.price(jp.American("put", 105.0, 1.0), jp.BlackScholes(american), heston.market())
    assert float(again) == pytest.approx(priced["price"][1], abs=1e-6)
    reread = jp.price_book(priced.head(1), fit=heston, strike=105, maturity=2)["price"][0]
    assert reread == pytest.approx(float(jp.price(jp.European("put", 105.0, 2.0), heston.model, heston.market())))
