import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.support import BLACK_SCHOLES, MARKET, black_scholes, lognormal_mean

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning", "ignore::jaxpricer.InputWarning")

FLAGS = {"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01, "vol": 0.25}
CLIQUET = jp.Cliquet(1.0, [0.25, 0.5, 1.0], 100.0, local_floor=-0.02, local_cap=0.05)


def quantlib_lookback(kind, strike, running, rate=0.04, dividend_yield=0.01):
    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2027)
    rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, one, ql.Actual365Fixed())) for one in (dividend_yield, rate)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *rates, vol)
    side, exercise = ql.Option.Call if kind == "call" else ql.Option.Put, ql.EuropeanExercise(today + 365)
    if strike is None:
        option = ql.ContinuousFloatingLookbackOption(running, ql.FloatingTypePayoff(side), exercise)
        option.setPricingEngine(ql.AnalyticContinuousFloatingLookbackEngine(process))
    else:
        option = ql.ContinuousFixedLookbackOption(running, ql.PlainVanillaPayoff(side, strike), exercise)
        option.setPricingEngine(ql.AnalyticContinuousFixedLookbackEngine(process))
    return option.NPV()


def lookback(kind, strike, running=None, maturity=1.0, **terms):
    return jp.Lookback(
        kind, strike, maturity, running_extreme=running, strike_type="fixed" if strike else "floating", **terms
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kind", "strike", "running"),
    [("call", None, 90.0), ("put", None, 100.0), ("call", 95.0, 110.0), ("call", 120.0, 110.0), ("put", 95.0, 100.0)],
)
def test_continuous_lookbacks_agree_with_quantlib(kind, strike, running):
    found = jp.price(lookback(kind, strike, running), BLACK_SCHOLES, MARKET)
    assert found == approx(quantlib_lookback(kind, strike, running), abs=1e-9)


def test_a_lookback_is_smooth_through_zero_carry():
    """QuantLib's formula is 0 / 0 there."""
    down, up = (quantlib_lookback("put", None, 105.0, 0.03 + shift, 0.03) for shift in (-1e-5, 1e-5))
    found = jp.greeks(lookback("put", None, 105.0), BLACK_SCHOLES, jp.Market(100.0, 0.03, 0.03), only="rho")
    assert found.price == approx((down + up) / 2, abs=1e-7) and found.rho == approx((up - down) / 2e-5, rel=1e-5)


def test_a_simulated_lookback_has_the_formula_s_gamma_with_its_extreme_at_the_spot():
    option, only = lookback("put", None, 100.0), "delta,gamma"
    found = jp.greeks(option, BLACK_SCHOLES, MARKET, engine="montecarlo", accuracy="fast", only=only)
    exact = jp.greeks(option, BLACK_SCHOLES, MARKET, only=only)
    assert found.price == approx(float(exact.price), abs=0.1) and found.gamma == approx(float(exact.gamma), rel=0.25)


def test_a_discrete_lookback_against_quadrature():
    def after_the_first(spot):
        level = np.maximum(spot, 105.0)
        return black_scholes(1, spot, level, 0.5, 0.04, 0.01, 0.25) + np.exp(-0.02) * (level - 95)

    found = jp.evaluate(lookback("call", 95.0, 105.0, fixing_times=[0.5, 1.0]), BLACK_SCHOLES, MARKET)
    expected = np.exp(-0.02) * lognormal_mean(after_the_first, 100, 0.5, 0.03, 0.25, kinks=[105.0])
    assert found.accurate and abs(found.price - expected) <= found.error_estimate


@pytest.mark.parametrize(
    ("option", "market", "vol", "published"),
    [
        (lookback("call", None, 90.0, window_end=0.25), jp.Market(90.0, 0.06), 0.1, 8.6524),
        (lookback("call", 90.0, window_start=0.5), jp.Market(100.0, 0.06), 0.1, 19.6239),
    ],
    ids=["floating, ends early", "fixed, starts late"],
)
def test_partial_lookbacks_agree_with_haug(option, market, vol, published):
    """Pages 146 and 148 of his second edition, as the tests of QuantLib quote them."""
    found = jp.evaluate(option, jp.BlackScholes(vol), market)
    assert found.accurate and abs(found.price - published) <= found.error_estimate + 1e-4


def test_a_window_that_has_ended_leaves_a_european_struck_at_its_extreme():
    found = jp.evaluate(lookback("call", None, 95.0, window_start=-0.5, window_end=-0.1), BLACK_SCHOLES, MARKET)
    assert abs(found.price - black_scholes(1, 100, 95, 1.0, 0.04, 0.01, 0.25)) <= found.error_estimate


def test_a_window_on_a_certain_path_sees_only_its_own_part():
    paying = jp.Market(100.0, dividends=[(0.2, 5.0), (0.5, 3.0), (0.9, 2.0)])
    options = lookback(["call", "put"], 93.0, window_start=0.2, window_end=0.7)
    assert_allclose(jp.price(options, jp.BlackScholes(0.0), paying), [2.0, 1.0])


@pytest.mark.long
def test_a_window_is_aged_as_time_passes():
    """In 146 days the first has begun and the second has ended, both at today's spot."""
    rows = {"type": "lookback_call", "strike": 95.0, "underlying": ["A", "B"], "window_start": [0.2, 0.1]}
    book = pl.DataFrame(rows | {"window_end": [0.8, 0.3]})
    table = jp.risk(book, maturity=1.0, day_shocks=[146], greeks=(), **FLAGS).filter(day_shock=146)
    begun = np.exp(-0.04 * 0.2) * jp.price(lookback("call", 95.0, maturity=0.4), BLACK_SCHOLES, MARKET)
    assert_allclose(table["value"][:2], [begun, 5 * np.exp(-0.04 * 0.6)], atol=0.05)


def test_a_window_of_an_instant_is_one_fixing():
    starts = np.array([1 - 1e-8, 0.5])
    found = jp.evaluate(lookback("call", 95.0, window_start=starts, window_end=starts + 1e-9), BLACK_SCHOLES, MARKET)
    expected = np.exp(-0.04 * (1 - starts)) * black_scholes(1, 100, 95, starts, 0.04, 0.01, 0.25)
    assert np.all(abs(found.price - expected) <= found.error_estimate)


def test_a_window_that_has_ended_must_still_be_in_order():
    with pytest.raises(ValueError, match="before the window's end"):
        jp.price(lookback("call", None, 95.0, window_start=-0.1, window_end=-0.5), BLACK_SCHOLES, MARKET)


@pytest.mark.long
def test_a_day_s_profit_is_explained_as_a_window_begins_or_ends():
    """On the second day the first has begun, and the second has ended at a spot that we take to be the new one."""
    rows = {"type": "lookback_call", "strike": 95.0, "underlying": "A", "expiry": "2028-01-15"}
    rows["start_date"] = "2026-06-01"  # which asks for a running extreme, unless the window is still to come
    windows = {"window_start": ["2027-02-01", "2027-01-20"], "window_end": ["2027-09-01", "2027-02-01"]}
    first, second = (
        jp.MarketData(market=pl.DataFrame([FLAGS | {"underlying": "A", "spot": spot, "date": date}]))
        for spot, date in ((100.0, "2027-01-15"), (103.0, "2027-02-15"))
    )
    found = jp.explain(pl.DataFrame(rows | windows), first, second, accuracy="fast").positions
    life, window = 334 / 365, 198 / 365
    begun = jp.price(lookback("call", 95.0, maturity=window), BLACK_SCHOLES, replace(MARKET, spot=103.0))
    assert found["status"].to_list() == ["ok", "ok"]
    assert_allclose(found["value_to"], [np.exp(-0.04 * (life - window)) * begun, 8 * np.exp(-0.04 * life)], atol=0.1)


def capped_return(years, spot=1.0):
    """The mean of one return within the limits of `CLIQUET`, which is a call spread."""
    low, high = (black_scholes(1, spot, strike, years, 0.0, -0.03, 0.25) for strike in (0.98, 1.05))
    return low - high - 0.02


def test_a_cliquet_with_no_global_limit_is_a_sum_of_call_spreads():
    found = jp.evaluate(CLIQUET, BLACK_SCHOLES, MARKET)
    expected = 100 * np.exp(-0.04) * (2 * capped_return(0.25) + capped_return(0.5))
    assert found.accurate and abs(found.price - expected) <= found.error_estimate


def test_a_cliquet_that_has_begun_counts_its_past_and_has_a_delta():
    def expected(spot):
        """It has gained 5% and lost 2%, so the global floor of 4% holds the last return at 1% or more."""
        low, high = (black_scholes(1, spot / 99, strike, 0.5, 0.0, -0.03, 0.25) for strike in (1.01, 1.05))
        return 100 * np.exp(-0.02) * (0.04 + low - high)

    option = replace(
        CLIQUET, maturity=0.5, fixing_times=[0.5], global_floor=0.04, past_fixings=[90.0, 110.0, 99.0, 0.0]
    )
    found = jp.greeks(option, BLACK_SCHOLES, MARKET, only="delta")
    assert found.price == approx(expected(100), abs=0.01)
    assert found.delta == approx((expected(100.1) - expected(99.9)) / 0.2, rel=0.01)


def test_a_narrow_collar_with_its_global_floor_on_an_atom_of_the_sum():
    def after_the_first(spot):
        """The sum is at least one cap, so the second return counts only above what the first has left of that."""
        first = np.clip(spot - 1, 0.0, 0.02)
        low, high = (black_scholes(1, 1.0, strike, 1.0, 0.0, -0.03, 0.5) for strike in (1.02 - first, 1.02))
        return 0.02 + low - high

    found = jp.evaluate(jp.Cliquet(2.0, [1.0, 2.0], 100.0, 0.0, 0.02, 0.02), jp.BlackScholes(0.5), MARKET)
    expected = 100 * np.exp(-0.08) * lognormal_mean(after_the_first, 1.0, 1.0, 0.03, 0.5, kinks=[1.0, 1.02])
    assert abs(found.price - expected) <= found.error_estimate < 0.002


def test_a_cliquet_s_second_derivatives_agree_with_differences_of_its_first():
    """The global floor is on an atom of the sum."""
    option = jp.Cliquet(1.0, [0.1, 0.4, 0.7, 1.0], 100.0, -0.04, 0.04, 0.0, 0.1, past_fixings=[103.0])
    spots, vols = 100 + np.array([0, -1, 1, 0, 0]), 0.25 + np.array([0, 0, 0, -0.02, 0.02])
    found = jp.greeks(option, jp.BlackScholes(vols), jp.Market(spots), only="delta,gamma,vega,volga")
    for first, second, rows, width in (("delta", "gamma", [1, 0, 2], 2), ("vega", "volga", [3, 0, 4], 0.04)):
        slopes, curvatures = (np.asarray(getattr(found, name))[rows] for name in (first, second))
        by_simpson, error = curvatures @ [1, 4, 1] / 6, found.errors[second][0]
        assert abs(by_simpson - (slopes[2] - slopes[0]) / width) < min(error, 0.05 * abs(by_simpson))


def test_a_fixing_today_is_the_initial_price_of_a_cliquet_that_has_not_begun():
    for model in (BLACK_SCHOLES, jp.BlackScholes(0.0)):
        listed, implied = (replace(CLIQUET, fixing_times=times, local_floor=0.01) for times in ([0.0, 1.0], [1.0]))
        assert jp.price(listed, model, MARKET) == approx(float(jp.price(implied, model, MARKET)))
    with pytest.raises(jp.InputError, match="zeros only at its end"):
        replace(CLIQUET, past_fixings=[100.0, 0.0, 110.0])


def test_cash_dividends_add_nothing_to_a_variance_swap_even_where_they_ruin_the_stock():
    swap, model = jp.VarianceSwap(5.0, 0.4, "quarterly"), jp.BlackScholes(0.4)
    found = jp.evaluate(swap, model, jp.Market(100.0, dividends=[(year + 0.5, 4.0) for year in range(5)]))
    assert found.accurate and abs(found.price - jp.price(swap, model, jp.Market(100.0))) <= found.error_estimate


def test_with_no_vol_they_follow_the_forward():
    still, market = jp.BlackScholes(0.0), jp.Market(100.0, rate=0.12, dividends=[(0.5, 10.0)])
    before = 100 * np.exp(0.06)
    assert jp.price(lookback("call", 100.0), still, market) == approx(np.exp(-0.12) * (before - 100))
    assert jp.price(CLIQUET, still, market) == approx(100 * np.exp(-0.12) * (np.expm1(0.03) - 0.02 + 0.05))


def test_scenarios_settle_the_fixings_that_pass():
    rows = [
        {"underlying": "A", "type": "cliquet", "fixing_times": "0.25|0.5", "local_floor": "1%", "local_cap": "5%"},
        {"underlying": "B", "type": "lookback_call", "strike": 100.0, "running_extreme": 104.0},
        {"underlying": "C", "type": "lookback_call", "strike": 90.0},
    ]
    table = jp.risk(pl.DataFrame(rows), maturity=0.5, day_shocks=[200], spot_shocks=[-0.1, 0.1], greeks=(), **FLAGS)
    assert_allclose(table.filter(day_shock=200)["value"], [0.02, 0.02, 0.06, 4.0, 4.0, 10.0, 10.0, 10.0, 20.0])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"type": "cliquet"}, "needs fixing_times"),
        ({"type": "cliquet", "fixing_times": "monthly", "local_cap": "5"}, "with a % sign"),
        ({"type": "cliquet", "fixing_times": "monthly", "local_floor": "6%", "local_cap": "5%"}, "not be above"),
        ({"type": "cliquet", "fixing_times": "2026-12-15|2027-06-15", "past_fixings": "99"}, "the initial price"),
        (
            {"type": "cliquet", "fixing_times": "monthly", "trade_date": "2026-06-15", "start_date": "2026-06-15"},
            "past",
        ),
        ({"type": "cliquet", "fixing_times": "monthly", "local_floor": "98%"}, "not a level"),
        ({"type": "call", "strike": "100", "local_cap": "5%"}, "local_cap"),
        ({"type": "lookback_put", "strike": ""}, "strike is empty"),
        ({"type": "lookback_put", "strike": "100", "fixing_times": "2026-12-15|2027-06-15"}, "give running_extreme"),
        ({"type": "lookback_put", "strike": "100", "window_start": "2026-12-15"}, "needs running_extreme"),
        ({"type": "lookback_put", "strike": "100", "window_start": "6M", "running_extreme": "90"}, "must have passed"),
        ({"type": "lookback_put", "strike": "100", "window_start": "6M", "window_end": "3M"}, "must be before"),
        ({"type": "lookback_put", "strike": "100", "window_start": "0.5", "window_end": "0"}, "must be before"),
        ({"type": "lookback_put", "strike": "100", "window_start": "0", "window_end": "0"}, "must be before"),
        ({"type": "lookback_put", "strike": "100", "window_end": "0"}, "needs a window_start"),
        ({"type": "lookback_put", "strike": "100", "window_end": "0", "running_extreme": "90"}, "needs a window_start"),
        ({"type": "lookback_put", "strike": "100", "window_start": "1"}, "before the maturity"),
        ({"type": "lookback_put", "strike": "100", "window_start": "5Y"}, "before the maturity"),
        ({"type": "lookback_put", "strike": "100", "window_end": "5Y"}, "after the maturity"),
        ({"type": "lookback_put", "strike": "100", "window_end": "3M", "fixing_times": "monthly"}, "continuous"),
        ({"type": "call", "strike": "100", "window_end": "3M"}, "window_end"),
        ({"type": "lookback_put", "strike": "100", "running_min": "90"}, "running_min"),
    ],
)
def test_terms_that_are_missing_or_contradictory_are_named(row, words):
    found = jp.price_book(pl.DataFrame([row]), maturity=1.0, date=dt.date(2027, 1, 15), **FLAGS)
    assert found["status"][0] == "invalid" and words in found["message"][0]
