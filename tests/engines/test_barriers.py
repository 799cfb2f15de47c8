import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxpricer as jp
from tests import monte_carlo
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, MERTON, black_scholes, lognormal_mean, slope

barrier = partial(jp.Barrier, strike=100.0, maturity=1.0)
OPTIONS = [
    barrier(kind="call", upper=135.0),
    barrier(kind="put", lower=75.0, rebate=3.0),
    barrier(kind="call", lower=85.0, upper=150.0),
]
WITH_JUMPS = pytest.mark.parametrize("model", [MERTON, BATES], ids=["merton", "bates"])


@WITH_JUMPS
@pytest.mark.parametrize("option", OPTIONS, ids=["up", "down", "double"])
def test_jump_barriers_match_monte_carlo(model, option):
    model = dataclasses.replace(model, sigma=0.3) if model is BATES else model
    mean, error = monte_carlo.knock_out(
        option, model, MARKET, paths=120_000, steps=150 if model.stochastic_variance else 25, seed=5
    )
    assert abs(jp.price(option, model, MARKET) - mean) < 3.5 * error < 0.03 * mean


@WITH_JUMPS
def test_jump_barrier_limits(model):
    slack = 1e-3 if model is BATES else 1e-4
    diffusion, vanilla = (
        HESTON if model is BATES else jp.BlackScholes(vol=0.2),
        jp.European(kind="call", strike=100.0, maturity=1.0),
    )
    no_jumps = dataclasses.replace(model, jump_intensity=0.0)
    assert_allclose(jp.price(OPTIONS[0], no_jumps, MARKET), jp.price(OPTIONS[0], diffusion, MARKET), atol=slack)
    far = barrier(kind="call", lower=[1e-6, 10.0], upper=[1e9, 2000.0])
    assert_allclose(jp.price(far, model, MARKET), jp.price(vanilla, model, MARKET), atol=slack)
    both = sum(jp.price(dataclasses.replace(OPTIONS[2], knock=knock), model, MARKET) for knock in ("in", "out"))
    assert_allclose(both, jp.price(vanilla, model, MARKET), atol=slack)


@pytest.mark.parametrize("model", [BLACK_SCHOLES, MERTON], ids=["bs", "merton"])
def test_a_touched_barrier_gives_the_rebate_or_the_vanilla(model):
    market = dataclasses.replace(MARKET, spot=[60.0, 80.0, 130.0, 500.0])
    option = barrier(kind="call", lower=80.0, upper=130.0, rebate=2.0)
    assert_allclose(jp.price(option, model, market), 2.0, atol=1e-9)
    vanilla = jp.price(jp.European(kind="call", strike=100.0, maturity=1.0), model, market)
    assert_allclose(jp.price(dataclasses.replace(option, knock="in"), model, market), vanilla, atol=1e-9)


@pytest.mark.parametrize(("rate", "dividend_yield"), [(0.05, 0.0), (-0.03, -0.035), (0.0, -0.02)])
def test_rebate_at_the_touch_matches_the_first_passage_density(rate, dividend_yield):
    distance, drift = np.log(1.2), rate - dividend_yield - 0.02

    def discounted_density(t):
        return (
            distance / (0.2 * np.sqrt(2 * np.pi * t**3)) * np.exp(-rate * t - (distance - drift * t) ** 2 / (0.08 * t))
        )

    option = jp.Barrier(kind="call", strike=200.0, maturity=5.0, upper=120.0, rebate=1.0)
    found = jp.price(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=rate, dividend_yield=dividend_yield))
    assert_allclose(found, quad(discounted_density, 0, 5, epsabs=1e-13)[0], atol=1e-11)


def test_spectral_greeks_match_the_closed_form_a_tenth_of_a_percent_from_the_barrier():
    market, option = (
        dataclasses.replace(MARKET, spot=[85.085, 100.0, 149.85]),
        dataclasses.replace(OPTIONS[2], rebate=1.0),
    )
    exact, found = (jp.greeks(option, BLACK_SCHOLES, market, engine=engine) for engine in ("analytic", "spectral"))
    for name in (
        "price",
        "delta",
        "gamma",
        "vega",
        "theta",
        "rho",
        "vanna",
        "volga",
        "d_barrier_lower",
        "d_barrier_upper",
    ):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_heston_barrier_greeks_match_differences_near_the_barrier():
    market, option = jp.Market(spot=[100.0, 124.875], rate=0.03), barrier(kind="call", upper=125.0)
    found = jp.greeks(option, HESTON, market)
    bumped = slope(
        lambda upper: jp.price(dataclasses.replace(option, upper=upper), HESTON, market, accuracy="high"), 125.0, 0.05
    )
    assert_allclose(found.d_barrier_upper, bumped, rtol=2e-2)


@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
@pytest.mark.slow
def test_low_vol_with_strong_drift_is_right_or_flagged():
    model, market = jp.BlackScholes(vol=[0.05, 0.02, 0.005, 0.001]), jp.Market(spot=100.0, rate=0.15)
    option = barrier(kind="call", upper=116.0)
    found = jp.evaluate(option, model, market, engine="spectral")
    assert found.accurate[:2].all()
    assert abs(found.price - jp.price(option, model, market))[found.accurate].max() < 1e-5


def test_discrete_double_barrier_matches_the_corrected_thesis_table_6_4_2():
    option = jp.Barrier(
        kind="call", strike=100.0, maturity=0.5, lower=95.0, upper=110.0, monitoring_times=np.arange(1, 6) / 10
    )
    found = jp.price(option, BLACK_SCHOLES, jp.Market(spot=[95.0, 100.0, 110.0], rate=0.05))
    assert_allclose(found, [0.17449764, 0.23250796, 0.16739283], atol=1e-6)


def test_one_early_monitoring_date_with_a_rebate_matches_quadrature():
    def at_the_date(spot):
        return 4.0 if spot <= 90 else black_scholes(1, spot, 100, 0.9, 0.04, 0.01, 0.25)

    expected = np.exp(-0.004) * lognormal_mean(at_the_date, 100, 0.1, 0.03, 0.25, [90])
    option = barrier(kind="call", lower=90.0, rebate=4.0, monitoring_times=[0.1] * 5)
    assert_allclose(jp.price(option, BLACK_SCHOLES, MARKET), expected, atol=1e-5)


@pytest.mark.slow
def test_derivative_in_a_discrete_barrier_that_is_on_the_strike():
    def price(upper):
        option = barrier(kind="put", upper=upper, monitoring_times=[0.25, 0.5, 0.75, 1.0])
        return jp.price(option, BLACK_SCHOLES, MARKET)

    assert_allclose(jax.jit(jax.jacfwd(price))(100.0), slope(price, 100.0, 0.02), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
def test_a_correlation_near_one_is_right_or_flagged():
    model = jp.Heston(v0=0.01, kappa=0.5, theta=0.2, sigma=1.0, rho=np.array([[0.5], [0.9], [0.97], [1.0]]))
    market = jp.Market(spot=[50.0, 80.0, 100.0], rate=0.03)
    found = jp.evaluate(barrier(kind="put", maturity=3.0, lower=1e-9), model, market)
    errors = abs(found.price - jp.price(jp.European(kind="put", strike=100.0, maturity=3.0), model, market))
    assert found.accurate[0].all() and errors[found.accurate].max() < 5e-3


@pytest.mark.parametrize(
    ("accuracy", "slack"), [("standard", 5e-4), pytest.param("high", 1e-4, marks=pytest.mark.slow)]
)
def test_a_barrier_where_the_variance_often_reaches_zero(accuracy, slack):
    model = jp.Heston(v0=0.023, kappa=3.51, theta=0.0693, sigma=1.365, rho=-0.709)
    market = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.015)
    found = jp.evaluate(barrier(kind="call", upper=115.0), model, market, accuracy=accuracy)
    # An independent collocation gives 1.6985 to 1.6986.
    assert found.accurate and abs(found.price - 1.69855) < slack


@pytest.mark.long
@pytest.mark.parametrize(("accuracy", "slack"), [("standard", 1e-3), ("high", 1e-4)])
def test_a_barrier_under_a_correlation_that_tilts_the_spectrum(accuracy, slack):
    model = jp.Heston(v0=0.04, kappa=4.0, theta=0.05, sigma=1.2, rho=-0.95)
    market = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.015)
    found = jp.evaluate(barrier(kind="call", upper=115.0), model, market, accuracy=accuracy)
    # Finer grids, with other contours and shifts, give 2.226196 to 2.226206.
    assert found.accurate and abs(found.price - 2.2262) < slack


def test_without_vol_the_path_decides():
    option = barrier(kind="call", upper=[102.0, 110.0], rebate=1.0)
    touch = np.log(1.02) / 0.03
    expected = [np.exp(-0.04 * touch), 100 * (np.exp(-0.01) - np.exp(-0.04))]
    assert_allclose(jp.price(option, jp.BlackScholes(vol=[[0.0], [1e-5]]), MARKET), [expected] * 2, atol=1e-7)


@pytest.mark.long
def test_two_grids_that_are_both_held_at_zero_do_not_count_as_agreeing():
    # Far finer grids give 0.01 to 0.04, and the two coarsest fall below zero.
    model, market = jp.Heston(0.04675, 2.717, 0.01528, 2.714, -0.8674), jp.Market(100.0, 0.1123, 0.001975)
    found = jp.evaluate(jp.Barrier("put", 154.8, 12.86, lower=55.68), model, market)
    assert found.price > 0.01 or not found.accurate
