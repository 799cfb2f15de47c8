"""Rows that differ only in what they pay, on one factorisation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.dated_reference import autocall_price, dated_price
from tests.support import BLACK_SCHOLES, HESTON, MARKET, count_groups

STRIKES, KINDS = np.linspace(71.3, 131.3, 12), np.tile(["call", "put"], 6)
PAYING = replace(MARKET, dividends=[(0.3, 1.0), (0.8, 2.0)])


@pytest.mark.parametrize("knock", ["out", "in"])
def test_barriers_of_many_strikes_share_a_grid_and_have_the_closed_forms_greeks(knock, monkeypatch):
    option = jp.Barrier(KINDS, STRIKES, 1.0, lower=80.1, upper=140.7, rebate=np.arange(12.0), knock=knock)
    exact, groups = jp.greeks(option, BLACK_SCHOLES, MARKET), count_groups(monkeypatch)
    found = jp.greeks(option, BLACK_SCHOLES, MARKET, engine="spectral")
    assert set(groups) == {1}
    assert_allclose(found.price, exact.price, atol=1e-7)
    for name in ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "d_lower", "d_upper", "d_maturity"):
        assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-4, err_msg=name)


def test_a_jump_inside_an_element_counts_towards_the_error():
    """The solution is smooth by today, and yet the shared grid leaves these off by up to 1e-6."""
    option = jp.Digital(KINDS, STRIKES, 1.0, lower=50.0, upper=200.0)
    found = jp.evaluate(option, BLACK_SCHOLES, MARKET, engine="spectral")
    assert found.accurate.all()
    assert_allclose(found.price, jp.price(option, BLACK_SCHOLES, MARKET), rtol=0, atol=1e-7)


def test_heston_barriers_on_one_grid_match_those_on_their_own(monkeypatch):
    option, groups = jp.Barrier(KINDS, STRIKES, 1.0, upper=125.0), count_groups(monkeypatch)
    together = jp.price(option, HESTON, MARKET)
    assert groups[0] == 1 and sum(groups) < 6
    alone = [jp.price(jp.Barrier(KINDS[row], STRIKES[row], 1.0, upper=125.0), HESTON, MARKET) for row in range(12)]
    assert abs((together - np.array(alone)) / STRIKES).max() < 1e-5


@pytest.mark.long
def test_barriers_under_a_flat_local_vol_share_a_grid_and_match_the_closed_form(monkeypatch):
    option, groups = jp.Barrier(KINDS, STRIKES, 1.0, upper=140.7), count_groups(monkeypatch)
    model = jp.LocalVol(times=[0.5, 2.0], spots=[70.0, 100.0, 130.0], vols=np.full((2, 3), 0.25))
    found = jp.greeks(option, model, MARKET, only=["delta"], engine="spectral")
    assert groups == [1, 1]  # the solve, and the coarser one that checks it
    exact = jp.greeks(option, BLACK_SCHOLES, MARKET)
    assert_allclose([found.price / 100, found.delta], [exact.price / 100, exact.delta], atol=1e-5)


def test_dividends_and_monitoring_dates_match_quadrature(monkeypatch):
    times, groups = [0.3, 0.6, 1.0], count_groups(monkeypatch)
    option = jp.Barrier(KINDS, STRIKES, 1.0, lower=85.0, rebate=1.0, monitoring_times=times)
    found = jp.price(option, BLACK_SCHOLES, PAYING)
    assert groups == [1]
    for row in (0, 5, 10):
        sign, strike = 1 - 2 * (row % 2), STRIKES[row]
        expected = dated_price(
            lambda spots, sign=sign, strike=strike: np.maximum(sign * (spots - strike), 0),
            *(1.0, BLACK_SCHOLES, PAYING, times),
            lambda after, spots: np.where(spots <= 85, 1.0, after),
            levels=(85, strike),
        )
        assert abs(found[row] - expected) < 1e-6 * strike


def test_notes_with_other_coupons_and_protection_match_quadrature(monkeypatch):
    coupons, protection, groups = np.linspace(0.01, 0.04, 6), np.linspace(0.5, 0.75, 6), count_groups(monkeypatch)
    notes = jp.Autocall(1.5, 103.0, [0.5, 1.0, 1.5], 1.0, coupons, 0.8, protection, payout=100.0)
    found = jp.price(notes, BLACK_SCHOLES, MARKET)
    assert groups[0] == 1 and sum(groups) < 6
    for row in (0, 5):
        note = replace(notes, coupon=coupons[row], protection_level=protection[row])
        assert abs(found[row] - autocall_price(note, BLACK_SCHOLES, MARKET)) < 1e-4


@pytest.mark.parametrize("spot", [80.1, 79.0])
def test_a_spot_on_or_beyond_the_barrier_has_touched_it(spot):
    option = jp.Barrier(KINDS, STRIKES, 1.0, lower=80.1, upper=140.7, rebate=2.0)
    found = jp.greeks(option, BLACK_SCHOLES, replace(MARKET, spot=spot), engine="spectral")
    assert_allclose([found.price - 2, found.delta], 0, atol=1e-12)


def test_rows_that_fail_on_a_shared_grid_get_their_own(monkeypatch):
    option, groups = jp.Barrier(KINDS, STRIKES, 1.0, upper=140.7), count_groups(monkeypatch)
    model, market = jp.BlackScholes(0.04), replace(MARKET, rate=0.2)
    found = jp.evaluate(option, model, market, engine="spectral")
    assert groups[0] == 1 and len(groups) > 1 and found.accurate.all()
    assert_allclose(found.price, jp.price(option, model, market), atol=1e-6)


def test_a_knock_in_with_dividends_has_the_checked_price_of_its_plain_side():
    """That side is on the lattice, whose price and estimate come from two solves."""
    knocked_in = jp.evaluate(jp.Barrier(KINDS[:3], STRIKES[:3], 1.0, upper=90.0, knock="in"), BLACK_SCHOLES, PAYING)
    plain = jp.evaluate(jp.European(KINDS[:3], STRIKES[:3], 1.0), BLACK_SCHOLES, PAYING)
    assert_allclose(knocked_in.price, plain.price, atol=1e-12)
    assert (knocked_in.error_estimate >= plain.error_estimate).all()
