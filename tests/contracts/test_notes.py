"""Phoenixes, snowballs and reverse convertibles, and the states that they are made of."""

import datetime as dt
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer import pieces
from jaxpricer.schedules import Schedule
from tests import monte_carlo
from tests.dated_reference import dated_price, note_price
from tests.models.test_local import LOCAL, MIXED
from tests.support import BLACK_SCHOLES, HESTON, MARKET, MERTON, black_scholes, slope

QUARTERS, OFTEN = np.arange(1, 5) / 4, np.arange(1, 81) / 80
PHOENIX = jp.Autocall(
    1.0, 104.0, QUARTERS, jp.ByDate([np.inf, 1.0, 0.9, 0.78]), coupon=0.02, coupon_level=0.8, protection_level=0.7,
    memory="yes", missed_coupons=2, monitoring_times=OFTEN,
)  # fmt: skip
SNOWBALL = jp.Autocall(
    1.0, 104.0, QUARTERS, 1.03, coupon=0.0, coupon_level=0.0, protection_level=0.75,
    autocall_bonus=jp.ByDate(0.15 * QUARTERS), final_bonus=0.15, monitoring_times=OFTEN,
)  # fmt: skip
ON_FEW_DATES = replace(PHOENIX, monitoring_times=np.array([0.1, 0.5, 0.6, 1.0]))


def price(note, model=BLACK_SCHOLES, market=MARKET, **settings):
    return float(jp.price(note, model, market, **settings))


@pytest.mark.parametrize(
    ("note", "model"),
    [
        pytest.param(PHOENIX, BLACK_SCHOLES, marks=[pytest.mark.quick, pytest.mark.optimised]),
        (replace(PHOENIX, monitoring_times=OFTEN[:-9] - 0.004), BLACK_SCHOLES),
        (replace(PHOENIX, strike=138.0), BLACK_SCHOLES),
        (replace(PHOENIX, knocked_in="yes"), BLACK_SCHOLES),
        (replace(PHOENIX, monitoring_times=None, final_bonus=0.05), BLACK_SCHOLES),
        (SNOWBALL, BLACK_SCHOLES),
        (replace(SNOWBALL, autocall_level=jp.ByDate([np.inf, 1.0, 0.97, 0.94])), BLACK_SCHOLES),
        (replace(SNOWBALL, autocall_level=jp.ByDate([np.inf, 1.0, 1.0, 1.0]), monitoring_times=None), BLACK_SCHOLES),
        (ON_FEW_DATES, BLACK_SCHOLES),
        (PHOENIX, MERTON),
    ],
)
def test_notes_agree_with_quadrature(note, model):
    found = jp.evaluate(note, model, MARKET)
    assert found.accurate and abs(found.price - note_price(note, model, MARKET)) < 1e-5


@pytest.mark.parametrize("strike", [100.0, 120.0, 130.0, 150.0])
def test_dates_that_fall_today_act_on_the_spot(strike):
    """The spot is above the call level, or earns the coupons, or misses one, or knocks in."""
    times = np.array([0.0, 0.5, 0.75, 1.0])
    note = replace(
        ON_FEW_DATES,
        strike=strike,
        observation_times=times,
        monitoring_times=times,
        autocall_level=jp.ByDate([1.0, 1.0, 0.9, 0.78]),
    )
    assert price(note) == pytest.approx(note_price(note, BLACK_SCHOLES, MARKET), abs=1e-6)


def test_values_for_different_numbers_of_dates_do_not_add():
    with pytest.raises(jp.InputError, match="values for 3 dates cannot be combined with values for 2"):
        jp.ByDate([1.0, 0.95, 0.9]) + jp.ByDate([0.01, 0.02])


def test_dates_that_differ_by_rounding_keep_the_order_of_the_term_sheet():
    rounded = replace(ON_FEW_DATES, monitoring_times=np.array([0.1, 0.5 + 1e-9, 0.6, 1.0 - 1e-9]))
    assert price(rounded) == pytest.approx(price(ON_FEW_DATES), abs=1e-8)


def test_a_reverse_convertible_is_a_bond_less_a_knock_in_put():
    note = jp.Autocall(1.0, 104.0, QUARTERS, np.inf, 0.02, 0.0, 0.7, monitoring_times="continuous")
    bond = np.exp(-0.04) + 0.02 * np.exp(-0.04 * QUARTERS).sum()
    put = price(jp.Barrier("put", 104.0, 1.0, lower=0.7 * 104, knock="in"))
    assert price(note) == pytest.approx(bond - put / 104, abs=1e-6)
    has_knocked_in = bond - black_scholes(-1, 100, 104, 1, 0.04, 0.01, 0.25) / 104
    assert price(replace(note, strike=104.0, knocked_in=True)) == pytest.approx(has_knocked_in, abs=1e-6)


def test_continuous_monitoring_is_the_limit_of_frequent_monitoring():
    """The gap falls as the root of the time between dates."""
    often, more_often = (price(replace(PHOENIX, monitoring_times=np.arange(1, n + 1) / n)) for n in (128, 512))
    assert price(replace(PHOENIX, monitoring_times="continuous")) == pytest.approx(2 * more_often - often, abs=5e-5)


def test_stepping_through_many_dates_agrees_with_laplace_inversion():
    option = jp.Barrier("put", 100.0, 1.0, lower=80.0, rebate=1.0, monitoring_times=OFTEN)
    market = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.02, 0.05]), dividends=[(0.31, 1.5)])
    direct = price(option, market=market, solver="direct", grid=jp.Grid(elements=20, degree=7))
    assert price(option, market=market) == pytest.approx(direct, abs=1e-3)

    def on_date(after, spots):
        return np.where(spots <= 80, 1.0, after)

    expected = dated_price(
        lambda spots: np.maximum(100 - spots, 0), 1.0, BLACK_SCHOLES, MARKET, OFTEN, on_date, [80, 100]
    )
    assert price(option) == pytest.approx(expected, abs=1e-4)


def test_a_cash_dividend_is_the_same_as_levels_that_step_up():
    """With no vol to speak of before the dividend, the spot simply starts lower."""
    market = jp.Market(100.0, 0.04, dividends=[(1e-5, 3.0)])
    expected = note_price(ON_FEW_DATES, BLACK_SCHOLES, jp.Market(97.0, 0.04))
    assert price(ON_FEW_DATES, market=market) == pytest.approx(expected, abs=1e-5)


def test_the_greeks_of_a_daily_note_agree_with_differences_of_quadrature():
    def value(spot=100.0, vol=0.25, rate=0.04, elapsed=0.0):
        aged = replace(
            PHOENIX, maturity=1 - elapsed, observation_times=QUARTERS - elapsed, monitoring_times=OFTEN - elapsed
        )
        return note_price(aged, jp.BlackScholes(vol), jp.Market(spot, rate, 0.01))

    greeks = jp.greeks(PHOENIX, BLACK_SCHOLES, MARKET, only=["delta", "gamma", "vega", "theta", "rho"])
    down, middle, up = value(99.8), value(), value(100.2)
    expected = [(up - down) / 0.4, (up - 2 * middle + down) / 0.04]
    expected += [
        (value(**{name: at + 1e-3}) - value(**{name: at - 1e-3})) / 2e-3
        for name, at in (("vol", 0.25), ("elapsed", 0.0), ("rate", 0.04))
    ]
    assert_allclose([greeks.delta, greeks.gamma, greeks.vega, greeks.theta, greeks.rho], expected, rtol=2e-3)


@pytest.mark.long
def test_a_daily_note_composes_with_jit_vmap_and_grad():
    def value(levels, spot):
        return jp.price(replace(PHOENIX, autocall_level=jp.ByDate(levels)), BLACK_SCHOLES, jp.Market(spot, 0.04, 0.01))

    levels, spots = np.array([1.0, 1.0, 0.9, 0.78]), np.array([90.0, 100.0])
    by_level, deltas = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (None, 0)))(levels, spots)
    assert_allclose(deltas, slope(lambda spot: value(levels, spot), spots, 0.1), rtol=1e-3)
    # The first two levels are equal, and so share an element's edge.
    for at in (0, 1, 2):

        def moved(by, at=at):
            return note_price(
                replace(PHOENIX, autocall_level=jp.ByDate(levels + by * np.eye(4)[at])), BLACK_SCHOLES, MARKET
            )

        assert by_level[1, at] == pytest.approx((moved(1e-3) - moved(-1e-3)) / 2e-3, rel=5e-3, abs=5e-5)


@pytest.mark.parametrize("note", [PHOENIX, SNOWBALL], ids=["phoenix", "snowball"])
@pytest.mark.parametrize(
    "model",
    [pytest.param(LOCAL, marks=pytest.mark.long), pytest.param(MIXED, marks=pytest.mark.slow)],
    ids=["local", "mixed"],
)
def test_notes_under_a_leverage_agree_with_simulation_and_with_differences(note, model):
    note = replace(note, monitoring_times="daily")
    paths = monte_carlo.simulate_local(model, MARKET, 100_000, 1260, note.monitoring_times, seed=1, lower=1e-3)
    payments = monte_carlo.note_payments(note, 0.04, note.monitoring_times, (spots for spots, _, _ in paths))
    mean, error = monte_carlo.mean_and_error(payments)
    greeks = jp.greeks(note, model, jp.Market([99.5, 100.0, 100.5], 0.04, 0.01), only=["delta", "gamma"])
    down, middle, up = greeks.price
    assert abs(middle - mean) < 3 * error < 2e-3
    assert_allclose([greeks.delta[1], greeks.gamma[1]], [up - down, 4 * (up - 2 * middle + down)], rtol=5e-3)


def test_a_heston_note_with_a_still_variance_is_a_black_scholes_one():
    still = replace(HESTON, v0=0.0625, theta=0.0625, sigma=1e-3, rho=0.0)
    assert price(PHOENIX, still) == pytest.approx(note_price(PHOENIX, BLACK_SCHOLES, MARKET), abs=1e-4)


def test_with_no_vol_a_note_follows_its_one_path():
    """From 0.68 of the strike it knocks in, misses a coupon, makes up three, and is called at 0.78 on the last date."""
    market, discounts = jp.Market(0.68 * 104, rate=0.35), np.exp(-0.35 * QUARTERS)
    note = replace(
        PHOENIX, autocall_level=jp.ByDate([np.inf, 1.0, 0.9, 0.78]), autocall_bonus=jp.ByDate([0, 0, 0, 0.1])
    )
    assert price(note, jp.BlackScholes(0.0), market) == pytest.approx(discounts @ [0, 0.08, 0.02, 1.12], abs=1e-14)
    never_called = replace(note, autocall_level=jp.ByDate([np.inf, 1.0, 1.0, 1.0]))
    assert price(never_called, jp.BlackScholes(0.0), market) == pytest.approx(discounts @ [0, 0.08, 0.02, 0.02] + 0.68)


class LockIn(jp.Expiring):
    """Coupons accrue until maturity, unless the spot is up a tenth on a date. Then only the notional is repaid."""

    dates: jp.Number = jp.dates("When the spot is looked at.")

    def terms(self):
        events = [
            pieces.Accrue(self.dates, pieces.above(0.9, cash=0.02), during="initial"),
            pieces.Switch(self.dates, pieces.above(1.1), to="locked"),
            pieces.Settle(self.maturity[..., None], pieces.above(0.0), during="initial"),
        ]
        states = [pieces.State("locked", pieces.fixed(1.0))]
        return pieces.Terms(
            pieces.fixed(1.0) - pieces.put(1.0), self.maturity, 100.0, 1.0, events=events, states=states
        )


def test_a_contract_of_ones_own_has_states_and_accrues():
    draws = np.random.default_rng(0).normal(size=(2, 1_000_000))
    x = np.exp(np.cumsum((0.03 - 0.25**2 / 2) / 2 + 0.25 * np.sqrt(0.5) * np.hstack([draws, -draws]), axis=0))
    paid = np.where((x > 1.1).any(axis=0), 1.0, np.minimum(x[1], 1) + 0.02 * (x > 0.9).sum(axis=0))
    mean, error = monte_carlo.mean_and_error(np.exp(-0.04) * paid)
    assert abs(price(LockIn(1.0, [0.5, 1.0])) - mean) < 3 * error < 3e-4


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"memory": "no"}, "missed_coupons must be 0 unless memory is yes"),
        ({"missed_coupons": 1.5}, "missed_coupons must be a whole number"),
        ({"autocall_level": jp.ByDate([1.0, 0.9])}, "autocall_level has 2 values, but observation_times has 4"),
        ({"autocall_level": jp.ByDate([0.6] * 4)}, "protection_level must not be above autocall_level"),
        ({"monitoring_times": [0.5, 1.5]}, "monitoring_times must lie within"),
        ({"monitoring_times": "hourly"}, "monitoring_times must be a list of times, or a schedule"),
        ({"observation_times": "continuous"}, "observation_times must be a list of times"),
    ],
)
def test_terms_that_contradict_each_other_are_refused_by_name(changes, words):
    with pytest.raises(jp.InputError, match=words):
        replace(PHOENIX, **changes)


@pytest.mark.quick
def test_schedules_are_counted_back_from_the_expiry():
    assert Schedule.read("Every 6M").times(1.25) == [0.25, 0.75, 1.25]
    assert len(Schedule.read("daily").times(3.0)) == 756 and len(Schedule.read("weekly").times(1.0)) == 52
    friday, expiry = dt.date(2027, 1, 29), dt.date(2027, 5, 31)
    assert_allclose(365 * np.array(Schedule.read("monthly").times(122 / 365, friday, expiry)), [2, 30, 61, 91, 122])
    assert_allclose(365 * np.array(Schedule.read("daily").times(10 / 365, friday)), [3, 4, 5, 6, 7, 10])
    several = replace(
        SNOWBALL, maturity=[0.5, 1.0], observation_times="quarterly", monitoring_times=None, autocall_bonus=0.0
    )
    assert several.observation_times.tolist() == [[0.25, 0.5, 0.5, 0.5], [0.25, 0.5, 0.75, 1.0]]
