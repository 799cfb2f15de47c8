import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxpricer as jp
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, MERTON, black_scholes, lognormal_mean, slope

PUT = jp.American(kind="put", strike=100.0, maturity=1.0)
PERPETUAL = jp.Perpetual(kind="put", strike=100.0)
FLAT_HESTON = jp.Heston(v0=0.0625, kappa=1.0, theta=0.0625, sigma=0.0, rho=0.0)
LADDER = dataclasses.replace(MARKET, spot=np.linspace(60, 130, 32))


def test_one_year_premium_of_andersen_lake_offengenden():
    market = jp.Market(spot=100.0, rate=0.05, dividend_yield=0.05)
    premium = jp.price(PUT, BLACK_SCHOLES, market, accuracy="high") - black_scholes(-1, 100, 100, 1, 0.05, 0.05, 0.25)
    assert abs(premium - 0.106952702747) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "strike", "rate", "dividend_yield"), [("call", 81.4, 0.1386, 0.0418), ("put", 122.9, 0.0418, 0.1386)]
)
def test_the_grid_follows_a_drift_to_a_far_exercise_boundary(kind, strike, rate, dividend_yield):
    inputs = jp.American(kind, strike, 10.6), jp.BlackScholes(0.043), jp.Market(100.0, rate, dividend_yield)
    assert abs(jp.price(*inputs, engine="spectral") - jp.price(*inputs)) < 1e-5 * strike


def quantlib_american(kind, strike, days, rate, dividend_yield, vol):
    today = ql.Settings.instance().evaluationDate
    rates = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(r), ql.Actual365Fixed()))
        for r in (dividend_yield, rate)
    ]
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), float(vol), ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *rates, surface)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(1 if kind == "call" else -1, float(strike)), ql.AmericanExercise(today, today + int(days))
    )
    option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return option.NPV()


def test_integral_engine_matches_quantlib_on_random_draws():
    rng, count = np.random.default_rng(8), 300
    kind, strike, days = rng.choice(["call", "put"], count), rng.uniform(60, 160, count), rng.integers(1, 1800, count)
    rate, dividend_yield, vol = (
        rng.uniform(0.001, 0.12, count),
        rng.uniform(0.001, 0.12, count),
        rng.uniform(0.05, 0.8, count),
    )
    market = jp.Market(spot=100.0, rate=rate, dividend_yield=dividend_yield)
    found = jp.price(jp.American(kind=kind, strike=strike, maturity=days / 365), jp.BlackScholes(vol=vol), market)
    expected = np.vectorize(quantlib_american)(kind, strike, days, rate, dividend_yield, vol)
    assert (abs(found - expected) / strike).max() < 1e-6


def test_a_yield_just_above_the_rate_holds_at_high_accuracy():
    market = jp.Market(spot=100.0, rate=0.05559, dividend_yield=0.05753)
    found = jp.price(jp.American("put", 116.85, 26 / 365), jp.BlackScholes(vol=0.51195), market, accuracy="high")
    assert abs(found - quantlib_american("put", 116.85, 26, 0.05559, 0.05753, 0.51195)) < 1e-6


@pytest.mark.parametrize(
    ("rate", "dividend_yield", "spot"), [(0.05, 0.0, 100.0), (0.02, 0.1, 22.0), (0.02, 0.1, 90.0), (0.0, 0.05, 95.0)]
)
def test_tiny_vol_tends_to_the_best_fixed_exercise_date(rate, dividend_yield, spot):
    times = np.linspace(0, 3, 300_001)
    expected = max((100 * np.exp(-rate * times) - spot * np.exp(-dividend_yield * times)).max(), 0)
    market = jp.Market(spot=spot, rate=rate, dividend_yield=dividend_yield)
    found = jp.price(dataclasses.replace(PUT, maturity=3.0), jp.BlackScholes(vol=[0.0, 1e-7, 1e-4]), market)
    assert_allclose(found, expected, atol=1e-4)


def test_integral_greeks_are_smooth_and_exact_where_exercised():
    edge = jp.exercise_boundary(PUT, BLACK_SCHOLES, MARKET, times=0.0).boundary.item()
    offsets = np.array([-1e-3, 1e-4, 1e-3, 1e-2])
    found = jp.greeks(PUT, BLACK_SCHOLES, dataclasses.replace(MARKET, spot=edge * (1 + offsets)))
    assert_allclose(
        [found.price[0], found.delta[0], found.gamma[0], found.vega[0]], [100 - 0.999 * edge, -1, 0, 0], atol=1e-12
    )
    # On the boundary the pricing equation fixes gamma.
    assert_allclose(found.gamma[1:], 2 * (4 - 0.01 * edge) / (0.25 * edge) ** 2, rtol=0.01)


@pytest.mark.long
def test_spectral_american_greeks_match_the_integral_engine():
    exact, found = (jp.greeks(PUT, BLACK_SCHOLES, LADDER, engine=engine) for engine in ("integral", "spectral"))
    away = abs(LADDER.spot - 72.5) > 3
    for name, slack in {
        "price": 1e-3,
        "delta": 5e-4,
        "gamma": 5e-4,
        "vega": 0.05,
        "theta": 0.01,
        "rho": 0.1,
        "volga": 8.0,
    }.items():
        assert_allclose(getattr(found, name)[away], getattr(exact, name)[away], atol=slack, err_msg=name)
    assert (found.gamma >= 0).all() and np.diff(found.delta).min() > -1e-12
    assert_allclose(found.delta[LADDER.spot < 70], -1, atol=1e-14)


@pytest.mark.slow
def test_heston_boundary_falls_with_variance_and_time_and_matches_black_scholes():
    arguments = {"times": [0.0, 0.75], "variances": [0.02, 0.0625, 0.12]}
    boundary = jp.exercise_boundary(PUT, HESTON, MARKET, **arguments).boundary
    assert (np.diff(boundary, axis=1) < 0).all() and (np.diff(boundary, axis=0) > 0).all()
    flat = jp.exercise_boundary(PUT, FLAT_HESTON, MARKET, **arguments).boundary[:, 1]
    assert_allclose(flat, jp.exercise_boundary(PUT, BLACK_SCHOLES, MARKET, times=[0.0, 0.75]).boundary[:, 0], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MERTON, HESTON, BATES], ids=["merton", "heston", "bates"])
def test_bermudans_extrapolate_to_the_american(model):
    coarse, fine = (
        jp.price(
            jp.Bermudan(kind="put", strike=100.0, maturity=1.0, exercise_times=np.arange(1, n + 1) / n), model, MARKET
        )
        for n in (32, 64)
    )
    assert_allclose(2 * fine - coarse, jp.price(PUT, model, MARKET), atol=2e-3)


def test_a_bermudan_call_under_a_wild_variance_is_the_put_with_the_stock_as_numeraire():
    v0, kappa, theta, sigma, rho = 0.225, 10.0, 0.29, 3.7, -0.28
    reversion, dates = kappa - rho * sigma, {"maturity": 1.4, "exercise_times": [0.45, 0.9]}
    market, swapped = jp.Market(100.0, rate=0.01, dividend_yield=0.02), jp.Market(80.0, rate=0.02, dividend_yield=0.01)
    call = jp.evaluate(jp.Bermudan("call", 80.0, **dates), jp.Heston(v0, kappa, theta, sigma, rho), market)
    dual = jp.Heston(v0, reversion, kappa * theta / reversion, sigma, -rho)
    assert call.accurate and abs(call.price - jp.price(jp.Bermudan("put", 100.0, **dates), dual, swapped)) < 2e-3


@pytest.mark.slow
def test_bates_without_vol_of_variance_is_merton_with_exercise_dates_and_dividends():
    option, market = (
        jp.Bermudan(kind="put", strike=100.0, maturity=1.0, exercise_times=[0.3, 0.6]),
        dataclasses.replace(MARKET, dividends=[(0.45, 2.0)]),
    )
    assert_allclose(
        jp.price(option, dataclasses.replace(BATES, sigma=0.0), market), jp.price(option, MERTON, market), atol=1e-3
    )


@pytest.mark.parametrize(("sign", "dividend"), [(1, 5.0), (-1, 5.0), (1, 80.0), (-1, 80.0), (-1, 400.0)])
def test_one_cash_dividend_matches_quadrature(sign, dividend):
    def after(spot):
        return black_scholes(sign, max(spot - dividend, 1e-300), 100, 0.6, 0.04, 0.01, 0.25)

    option = jp.European(kind="call" if sign > 0 else "put", strike=100.0, maturity=1.0)
    found = jp.price(option, BLACK_SCHOLES, dataclasses.replace(MARKET, dividends=[(0.4, dividend), (2.0, 9.0)]))
    assert_allclose(found, np.exp(-0.016) * lognormal_mean(after, 100, 0.4, 0.03, 0.25, [dividend]), atol=1e-3)


def test_a_call_is_exercised_just_before_the_ex_date():
    def held(spot):
        return black_scholes(1, spot - 6, 90, 0.2, 0.04, 0, 0.25)

    kink = brentq(lambda spot: held(spot) - spot + 90, 80, 200)
    expected = np.exp(-0.032) * lognormal_mean(
        lambda spot: max(held(max(spot, 6.001)), spot - 90), 100, 0.8, 0.04, 0.25, [kink]
    )
    market = jp.Market(spot=100.0, rate=0.04, dividends=[(0.8, 6.0)])
    assert_allclose(
        jp.price(jp.American(kind="call", strike=90.0, maturity=1.0), BLACK_SCHOLES, market), expected, atol=9e-4
    )


def test_an_exercise_date_that_is_the_ex_date_but_for_rounding_comes_first():
    market, model = jp.Market(spot=100.0, rate=0.05, dividends=[(0.7, 8.0)]), jp.BlackScholes(vol=[0.2, 0.0])
    rounded, exact = (jp.price(jp.Bermudan("call", 90.0, 1.0, [date]), model, market) for date in (0.1 * 7, 0.7))
    assert_allclose(rounded, exact, atol=1e-10)
    assert_allclose(rounded[1], 100 - 90 * np.exp(-0.035), atol=1e-10)


@pytest.mark.slow
def test_a_dividend_can_knock_an_option_out():
    def after(spot):
        option = jp.Barrier(kind="call", strike=100.0, maturity=0.999, lower=92.0, rebate=1.0)
        return float(jp.price(option, BLACK_SCHOLES, dataclasses.replace(MARKET, spot=spot - 7)))

    option = jp.Barrier(kind="call", strike=100.0, maturity=1.0, lower=92.0, rebate=1.0)
    found = jp.price(option, BLACK_SCHOLES, dataclasses.replace(MARKET, dividends=[(0.001, 7.0)]))
    assert_allclose(found, np.exp(-4e-5) * lognormal_mean(after, 100, 0.001, 0.03, 0.25, [99]), atol=1e-3)


def test_an_american_knock_out_call_is_the_european_with_the_payoff_as_rebate():
    market, terms = (
        jp.Market(spot=[100.0, 115.0], rate=0.04),
        {"kind": "call", "strike": 100.0, "maturity": 1.0, "upper": 120.0},
    )
    found = jp.price(jp.Barrier(**terms, style="american"), BLACK_SCHOLES, market)
    assert_allclose(found, jp.price(jp.Barrier(**terms, rebate=20.0), BLACK_SCHOLES, market), atol=1e-3)


def test_reverse_mode_memory_grows_as_the_root_of_the_steps():
    def stored_bytes(steps):
        def price(model):
            return jp.price(PUT, model, MARKET, grid=jp.Grid(time_steps=steps))

        residuals = jax.eval_shape(lambda model: jax.vjp(price, model)[1], MERTON)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(residuals) if hasattr(leaf, "size"))

    one_state = 8 * 56 * 4
    assert stored_bytes(10_000) - stored_bytes(100) < 0.3 * one_state * 10_000


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.slow
def test_perpetual_collocation_matches_the_closed_form(kind):
    option, market = (
        jp.Perpetual(kind=kind, strike=100.0),
        jp.Market(spot=[40.0, 100.0, 150.0], rate=0.05, dividend_yield=0.04),
    )
    assert_allclose(jp.price(option, FLAT_HESTON, market), jp.price(option, BLACK_SCHOLES, market), atol=1e-3)


def test_perpetuals_say_when_there_is_no_value_or_no_exercise():
    with pytest.warns(UserWarning, match="never exercised"):
        assert jp.price(jp.Perpetual(kind="call", strike=90.0), BLACK_SCHOLES, jp.Market(spot=100.0, rate=0.05)) == 100
    with pytest.raises(ValueError, match="no finite value"):
        jp.price(PERPETUAL, BLACK_SCHOLES, jp.Market(spot=100.0, rate=-0.01))
    with pytest.raises(ValueError, match="needs a positive rate"):
        jp.price(PERPETUAL, dataclasses.replace(HESTON, theta=0.0), jp.Market(spot=100.0))
    with pytest.raises(ValueError, match="merton"):
        jp.price(PERPETUAL, MERTON, MARKET)


@pytest.mark.slow
def test_a_perpetual_with_two_boundaries_is_the_limit_of_long_americans():
    model, market = jp.BlackScholes(vol=0.15), jp.Market(spot=[8.0, 50.0, 100.0], rate=-0.01, dividend_yield=-0.12)
    assert_allclose(
        jp.price(PERPETUAL, model, market), jp.price(dataclasses.replace(PUT, maturity=40.0), model, market), atol=5e-3
    )


def test_an_american_of_many_deviations_is_refined_to_the_perpetual():
    model, market = jp.BlackScholes(1.2390773), jp.Market(20.294406, 0.03824018, 0.06350079)
    found = jp.evaluate(jp.American("call", strike := 2938.6131, 141.7315), model, market)
    error = abs(found.price - jp.price(jp.Perpetual("call", strike), model, market))
    assert found.accurate and error < found.error_estimate < 1e-6 * strike


def test_an_american_with_all_but_no_vol_is_exact_and_not_flagged():
    option, market = jp.American("call", 50.0, 1.0), jp.Market(100.0, 0.05, 0.01)
    found = jp.evaluate(option, jp.BlackScholes(np.logspace(-11, -4, 8)), market)
    assert found.accurate.all()
    assert_allclose(found.price, 100 * np.exp(-0.01) - 50 * np.exp(-0.05), atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
@pytest.mark.parametrize("vols", [(0.02, 2.5), (1e-11, 1e-7)], ids=["harsh", "still"])
def test_integral_sweep(vols, count=4000):
    """Against `high`; or, with all but no vol, against the one possible path."""
    rng = np.random.default_rng(21)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    vol, maturity = between(*vols), between(1e-3, 200)
    spot = np.exp(rng.uniform(-2, 3, count) * np.clip(vol * np.sqrt(maturity), 0.1, 2))
    market = jp.Market(spot, between(1e-3, 0.3), between(1e-3, 0.3) * rng.choice([1, 1, 1, 0, -0.3], count))
    option, model = jp.American("put", 1.0, maturity), jp.BlackScholes(vol)
    if vol.max() < 1e-6:
        expected = jp.price(option, jp.BlackScholes(0.0), market)
    else:
        expected = jp.price(option, model, market, accuracy="high")
    for accuracy, tolerance in (("fast", 1e-4), ("standard", 1e-6)):
        found = jp.evaluate(option, model, market, accuracy=accuracy)
        errors = np.asarray(abs(found.price - expected))[np.asarray(found.accurate)] / tolerance
        assert len(errors) > 0.98 * count and errors.max() < 3 and (errors > 1).mean() < 0.005


def test_the_rho_of_an_american_holds_where_the_yield_is_near_the_rate():
    expected = slope(lambda rate: quantlib_american("put", 112.256, 32, rate, 0.0072, 0.481), 0.007, 2e-5)
    call = jp.American("put", 112.256, 32 / 365), jp.BlackScholes(0.481), jp.Market(100.0, 0.007, 0.0072)
    found = jp.greeks(*call, only="rho")
    assert abs(found.rho - expected) < 2e-3
    assert abs(found.price - jp.price(*call)) < 1e-12


@pytest.mark.long
def test_a_gamma_that_rings_below_zero_is_solved_again_and_not_hidden():
    """Only the rows just above the exercise boundary, which is at 54.3."""
    model, spots = jp.Heston(v0=0.11, kappa=1.53, theta=0.13, sigma=0.34, rho=-0.56), np.linspace(45, 100, 600)
    call = jp.American("put", 100.0, 1.8), model, jp.Market(spots, 0.03, 0.01)
    solved_again = abs(jp.greeks(*call, only="gamma").price - jp.price(*call)) > 1e-9
    assert solved_again.any() and (abs(spots[solved_again] - 54.5) < 2).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
def test_the_first_grid_resolves_the_exercise_boundary_of_a_fit_to_index_options():
    """Its variance ranges widely, so the boundary is half as far from the strike as Black-Scholes puts it."""
    puts = jp.American("put", np.arange(108.0, 124.0), 1.5), jp.Heston(0.023, 3.51, 0.0693, 1.365, -0.709)
    market, finer = jp.Market(100.0, 0.03), jp.Grid(elements=52, variance_degree=31, time_steps=324)
    first, expected = (jp.evaluate(*puts, market, grid=grid).price for grid in (jp.Grid(), finer))
    assert_allclose(first, expected, rtol=0, atol=4e-3)
