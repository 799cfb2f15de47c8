"""Finite differences, against Black-Scholes where the local vol is flat, and the spectral engine where it is not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.support import BLACK_SCHOLES, MARKET

FLAT = jp.LocalVol(times=[0.3, 0.6, 2.0], spots=[50.0, 200.0], vols=np.full((3, 2), 0.25))
SKEWED = jp.LocalVol(
    times=[0.05, 0.4, 2.0], spots=[70.0, 100.0, 130.0], vols=[[0.5, 0.15, 0.2], [0.35, 0.2, 0.15], [0.28, 0.22, 0.2]]
)
SPOTS = jp.Market(spot=[79.0, 80.5, 100.0, 104.0], rate=0.04, dividend_yield=0.01)
PAYING = jp.Market(spot=[90.0, 100.0], rate=0.04, dividends=[(0.3, 2.0), (0.8, 2.0)])
KNOCK_IN = jp.Barrier("put", 100.0, 1.0, lower=80.0, knock="in", rebate=1.0)
CASES = {
    "knock-in": (KNOCK_IN, SPOTS, 1e-3),
    "double knock-out": (jp.Barrier("call", 95.0, 0.5, lower=80.0, upper=120.0, rebate=1.0), SPOTS, 1e-3),
    "monitored on dates": (
        jp.Barrier("call", 100.0, 1.0, upper=115.0, monitoring_times=[0.0, 0.25, 0.6, 1.0]),
        SPOTS,
        1e-3,
    ),
    "touch": (jp.OneTouch(0.7, lower=80.0), SPOTS, 1e-4),
    "digital": (jp.Digital("call", 101.0, 0.5), SPOTS, 1e-4),
    "autocall": (jp.Autocall(1.5, 100.0, [0.5, 1.0, 1.5], 1.0, 0.02, 0.8, 0.6), SPOTS, 1e-4),
    "bermudan": (jp.Bermudan("put", 100.0, 1.0, [0.25, 0.5, 0.75]), SPOTS, 1e-3),
    "american": (jp.American("put", 100.0, 1.0), SPOTS, 1e-3),
    "american knock-out": (jp.Barrier("put", 100.0, 1.0, lower=80.0, style="american"), SPOTS, 1e-3),
    "american with dividends": (jp.American("call", 90.0, 1.0), PAYING, 1e-3),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.quick, pytest.mark.optimised] * (name == "knock-in")) for name in CASES],
)
def test_a_flat_local_vol_gives_black_scholes_s_price(name):
    option, market, tolerance = CASES[name]
    found = jp.evaluate(option, FLAT, market, engine="finite_difference")
    assert found.accurate.all()
    assert_allclose(found.price, jp.price(option, BLACK_SCHOLES, market), atol=tolerance)


@pytest.mark.parametrize("name", ["double knock-out", pytest.param("american", marks=pytest.mark.long)])
def test_and_all_its_greeks(name):
    option, market = CASES[name][0], jp.Market(spot=[95.0, 104.0], rate=0.04, dividend_yield=0.01)
    found, expected = jp.greeks(option, FLAT, market), jp.greeks(option, BLACK_SCHOLES, market)
    barriers = ("d_lower", "d_upper") * (name != "american")
    for greek in ("delta", "gamma", "theta", "vega", "rho", "dividend_rho", "vanna", "volga", "d_maturity", *barriers):
        size = np.abs(getattr(expected, greek)).max()
        share = 0.05 if greek in ("vanna", "volga") and name == "american" else 3e-3
        assert_allclose(getattr(found, greek), getattr(expected, greek), atol=share * size, err_msg=greek)


def test_a_skew_on_curves_agrees_with_the_spectral_engine():
    market = jp.Market(spot=[92.0, 100.0], rate=jp.Curve([0.3, 2.0], [0.02, 0.05]), dividend_yield=0.01)
    found, expected = (
        jp.greeks(KNOCK_IN, SKEWED, market, engine=one, only="delta,gamma,theta") for one in ("auto", "spectral")
    )
    assert_allclose(found.price, expected.price, atol=1e-3)
    assert_allclose(
        [found.delta, found.gamma, found.theta], [expected.delta, expected.gamma, expected.theta], rtol=3e-3
    )


@pytest.mark.long
def test_under_a_transformation_the_spectral_engine_takes_its_place():
    delta = jax.grad(lambda spot: jp.price(KNOCK_IN, FLAT, jp.Market(spot, 0.04, 0.01)))(100.0)
    assert float(delta) == pytest.approx(float(jp.greeks(KNOCK_IN, BLACK_SCHOLES, MARKET).delta), abs=1e-4)


def test_it_refuses_another_model_by_name():
    with pytest.raises(jp.InputError, match="under local_vol"):
        jp.price(KNOCK_IN, BLACK_SCHOLES, MARKET, engine="finite_difference")
