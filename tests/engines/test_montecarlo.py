"""Simulation against the other engines, within its own error estimates."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, MERTON, black_scholes

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")

SIMULATED = {"engine": "montecarlo", "accuracy": "fast"}
QUARTERS = np.arange(1, 5) / 4
PUT = jp.European("put", 100.0, 1.0)
NO_FELLER = jp.Heston(v0=0.04, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9)
LOCAL = jp.LocalVol([0.3, 1.0], [60.0, 100.0, 150.0], [[0.4, 0.2, 0.15], [0.35, 0.25, 0.2]])
ON_CURVES = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.01, 0.05]), 0.01, dividends=[(0.25, 2.0), (0.6, 3.0)])
# The knock-in, the coupon and the final payoff share a level and their dates.
NOTE = jp.Autocall(
    1.0, 104.0, QUARTERS, jp.ByDate([np.inf, 1.0, 0.95, 0.9]), 0.02, 0.85, 0.85, memory="yes", missed_coupons=1,
    monitoring_times=[0.0, *QUARTERS],
)  # fmt: skip
long = pytest.mark.long


@pytest.mark.parametrize(
    ("option", "model", "market"),
    [
        pytest.param(NOTE, BLACK_SCHOLES, MARKET, marks=pytest.mark.quick),
        (jp.Barrier("put", 100.0, 1.0, lower=80.0, upper=140.0, rebate=2.0), BLACK_SCHOLES, MARKET),
        (jp.Barrier("put", 100.0, 1.0, lower=85.0, knock="in", rebate=1.0), MERTON, MARKET),
        (jp.Barrier("call", 95.0, 1.0, upper=115.0, knock="in", monitoring_times=QUARTERS), BLACK_SCHOLES, ON_CURVES),
        (jp.European("call", 105.0, 2.0), NO_FELLER, MARKET),
        (jp.Asian("put", None, 1.0, strike_type="floating"), BLACK_SCHOLES, MARKET),
        (PUT, jp.Merton(0.1, 30.0, -0.02, 0.03), MARKET),
        pytest.param(PUT, LOCAL, MARKET, marks=long),
        pytest.param(jp.VarianceSwap(1.0, 0.2, "monthly", elapsed=0.5, realised_vol=0.3), BATES, MARKET, marks=long),
    ],
    ids=["note", "corridor", "jumps", "dividends", "feller", "average", "many jumps", "local", "variance"],
)
def test_prices_agree_with_the_other_engines(option, model, market):
    found, expected = jp.evaluate(option, model, market, **SIMULATED), jp.evaluate(option, model, market)
    assert found.accurate and expected.error_estimate < found.error_estimate / 5
    assert abs(found.price - expected.price) <= found.error_estimate


@pytest.mark.parametrize(
    ("option", "model", "names"),
    [
        (jp.Digital("call", 110.0, 1.0), BLACK_SCHOLES, "delta,gamma,vega,theta,rho,vanna,volga"),
        pytest.param(PUT, MERTON, "gamma,theta,d_jump_intensity", marks=long),
        pytest.param(PUT, HESTON, "delta,vega,d_heston_sigma", marks=long),
    ],
    ids=["digital", "jumps", "heston"],
)
def test_greeks_are_right_through_steps_kinks_and_counts_of_jumps(option, model, names):
    found, exact = (jp.greeks(option, model, MARKET, only=names, **how) for how in (SIMULATED, {}))
    for name in names.split(","):
        assert abs(getattr(found, name) - getattr(exact, name)) <= found.errors[name]
        assert found.errors[name] < 0.3 * abs(getattr(exact, name))
    assert not exact.errors


def test_a_row_does_not_depend_on_the_others():
    alone = jp.price(PUT, BLACK_SCHOLES, MARKET, **SIMULATED)
    options = jp.European(["call", "put", "put"], [[90.0, 100.0, 80.0]], [[0.5], [1.0]])
    among = jp.price(options, BLACK_SCHOLES, MARKET, **SIMULATED)
    assert among[1, 1] == approx(float(alone), rel=1e-13)


@pytest.mark.long
def test_reverse_mode_under_jit_and_vmap():
    def price(spot, vol):
        return jp.price(jp.Digital("put", 100.0, 1.0), jp.BlackScholes(vol), jp.Market(spot), **SIMULATED)

    spots = np.array([90.0, 110.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (0, None)))(spots, 0.2)
    exact = jp.greeks(jp.Digital("put", 100.0, 1.0), jp.BlackScholes(0.2), jp.Market(spots), only="delta,vega")
    assert_allclose(jax.tree.leaves(found), [exact.price, exact.delta, exact.vega], rtol=2e-3)


def test_a_book_shows_the_errors_of_simulated_greeks_and_names_the_large_ones():
    book = pl.DataFrame({"type": ["digital_call"] * 2, "strike": [110.0, 100.03], "maturity": [1.0, 0.01]})
    terms = {"spot": 100.0, "rate": 0.0, "vol": 0.25, "greeks": "delta,gamma", "greek_errors": True}
    found, exact = jp.price_book(book, **terms, **SIMULATED), jp.price_book(book, **terms)
    assert ((found["gamma"] - exact["gamma"]).abs() < found["gamma_error"]).all() and not exact["gamma_error"].count()
    assert found["message"][0] is None and "over 10% in gamma" in found["message"][1]


@pytest.mark.quick
def test_early_exercise_is_refused_by_name():
    with pytest.raises(jp.InputError, match="montecarlo engine prices only contracts with no early exercise"):
        jp.price(jp.American("put", 100.0, 1.0), BLACK_SCHOLES, MARKET, engine="montecarlo")


def test_paths_are_in_the_order_asked_for_and_pay_their_dividends():
    spots, weights = jp.simulate(HESTON, ON_CURVES, [1.0, 0.0, 0.25], paths=5000, steps=16)
    assert spots.shape == (5000, 3) and np.allclose(spots[:, 1], 100) and (weights == 1).all()
    put = jp.price(PUT, HESTON, ON_CURVES)
    assert np.exp(-0.05) * np.maximum(100 - spots[:, 0], 0).mean() == approx(float(put), abs=0.1)
    assert spots[:, 2].mean() == approx(98, abs=0.05)


@pytest.mark.long
def test_paths_and_their_weights_can_be_differentiated():
    def put(model):
        spots, weights = jp.simulate(model, MARKET, [1.0], paths=2**15)
        return np.exp(-0.04) * ((100 - spots[:, 0]).clip(min=0) * weights).mean()

    found, exact = jax.grad(put)(MERTON), jax.grad(lambda model: jp.price(PUT, model, MARKET))(MERTON)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.02)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"paths": 0}, "paths must be a whole number"),
        ({"times": [-1.0]}, "times must"),
        ({"model": jp.BlackScholes([0.1, 0.2])}, "one value for each parameter"),
        ({"model": jp.RoughHeston(0.04, 1, 0.04, 0.3, -0.7, 0.1)}, "no simulation step"),
    ],
)
def test_simulate_refuses_bad_input(arguments, words):
    with pytest.raises(jp.InputError, match=words):
        jp.simulate(**{"model": BLACK_SCHOLES, "market": MARKET, "times": [1.0]} | arguments)


def test_an_asian_under_a_flat_local_vol_is_simulated_by_default():
    flat, option = jp.LocalVol([1.0], [50.0, 200.0], [[0.25, 0.25]]), jp.Asian("call", 100.0, 1.0, [1.0])
    found = jp.evaluate(option, flat, MARKET, accuracy="fast")
    assert abs(found.price - black_scholes(1, 100, 100, 1, 0.04, 0.01, 0.25)) <= found.error_estimate
