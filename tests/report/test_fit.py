from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import jaxpricer as jp
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.report import fit as report
from jaxpricer.report.densities import densities

VOL, MATURITIES = 0.25, np.array([0.1, 1.5])
FORWARDS = 100 * np.exp(np.array([0.01, 0.03]) * MATURITIES)
GRID = {"times": MATURITIES, "spots": [70.0, 100.0, 130.0]}
FLAT = jp.LocalVol(**GRID, vols=np.full((2, 3), VOL))


def fit_by_hand(model, strikes=(90.0, 100.0, 110.0), **rest):
    expiries = pl.DataFrame({"maturity": MATURITIES, "forward": FORWARDS})
    quotes = expiries.join(pl.DataFrame({"strike": strikes}), how="cross").with_columns(
        market_vol=VOL, model_vol=VOL, bid_vol=VOL - 0.01, ask_vol=VOL + 0.01
    )
    curve = ForwardCurve(100.0, MATURITIES, FORWARDS, np.exp(-0.05 * MATURITIES))
    return Fit(model, curve, 0.0, len(quotes), True, quotes=quotes, **rest)


def densities_of(fit):
    return densities(fit, fit.quotes.partition_by("maturity"))


@pytest.mark.parametrize(
    "fit",
    [fit_by_hand(jp.BlackScholes(VOL)), fit_by_hand(FLAT), fit_by_hand(FLAT, dividends=((0.05, 2.0),))],
    ids=["black_scholes", "local_vol", "dividends"],
)
def test_a_flat_vol_gives_the_lognormal_density(fit):
    for density, forward in zip(densities_of(fit), FORWARDS, strict=True):
        deviation = VOL * np.sqrt(density.maturity)
        expected = lognorm.pdf(density.spots, deviation, scale=forward * np.exp(-(deviation**2) / 2))
        assert_allclose(density.values, expected, atol=1e-3 * expected.max())
        assert_allclose(density.lognormal, expected, rtol=1e-10)


def test_a_skewed_density_integrates_to_one_and_has_the_forward_as_its_mean():
    fit = fit_by_hand(jp.LocalVol(**GRID, vols=[[0.35, 0.25, 0.2], [0.3, 0.24, 0.21]]))
    for density, forward in zip(densities_of(fit), FORWARDS, strict=True):
        assert np.trapezoid(density.values, density.spots) == pytest.approx(1, abs=2e-3)
        assert np.trapezoid(density.values * density.spots, density.spots) == pytest.approx(forward, rel=2e-3)
        assert density.values.min() > -1e-6 * density.values.max()
        assert density.spots[density.values.argmax()] > density.spots[density.lognormal.argmax()]


def test_a_local_vol_is_drawn_even_from_one_strike_and_the_dividends_are_explained():
    page = report.fit_report(fit_by_hand(FLAT, strikes=[100.0], dividends=((0.05, 2.0),)))
    assert 'alt="The local vol by' in page and 'alt="The density' in page and "smooth yield" in page
    assert "Parameters" not in page


def test_steps_and_a_leverage_are_listed_and_drawn(monkeypatch):
    """Without their densities, each of which would compile a kernel."""
    flat = densities_of(fit_by_hand(FLAT))
    monkeypatch.setattr(report, "densities", lambda *_: flat)
    variance = {"v0": 0.04, "kappa": 1.5, "sigma": 0.5, "rho": -0.7}
    steps = jp.PiecewiseHeston(**variance, theta=jp.Curve(MATURITIES, [0.03, 0.06]))
    fit = fit_by_hand(steps, standard_errors={"theta": [0.0012, None]})
    page = report.fit_report(fit)
    assert "<td>theta to 36 days</td><td>0.03</td><td>0.0012</td>" in page and 'alt="The steps' in page

    mixture = jp.HestonSLV(**variance, theta=0.04, **GRID, leverage=np.ones((2, 3)))
    page = report.fit_report(replace(fit, model=mixture, standard_errors={}, mixing=0.6))
    assert "mixing (included in sigma)</td><td>0.6<" in page and 'alt="The leverage by' in page
