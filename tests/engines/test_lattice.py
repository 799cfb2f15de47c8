import dataclasses
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.engines import Settings
from jaxpricer.engines.lattice.engine import Lattice
from jaxpricer.engines.routing import routes
from jaxpricer.pricing.call import checked
from tests.support import BLACK_SCHOLES, HESTON, MARKET, black_scholes, lognormal_mean, slope

PUT = jp.American("put", 105.0, 1.0)
PAYING = dataclasses.replace(MARKET, dividends=[(0.1, 0.8), (0.35, 0.8), (0.6, 0.8), (0.85, 0.8)])
SLOPING = jp.Curve([0.25, 0.6, 2.0], [0.02, 0.035, 0.05])


def listed(count, seed, harsh=False, curves=False, style=jp.American):
    """Calls and puts on stocks with cash dividends, each with its own market."""
    rng = np.random.default_rng(seed)

    def spread(low, high, shape=count):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    days = np.ceil(spread(2, 1500)) if harsh else rng.integers(20, 701, count)
    gap = rng.choice([30, 91, 182, 365], count) if harsh else np.full(count, 91)
    times = (np.ceil(rng.random(count) * np.minimum(gap, 1.2 * days))[:, None] + gap[:, None] * np.arange(16)) / 365
    amounts = (spread(0.05, 4, (count, 1)) if harsh else rng.uniform(0.2, 1.5, (count, 1))) * np.ones(16)
    vol = spread(0.03, 1.2) if harsh else rng.uniform(0.15, 0.6, count)
    rate = rng.uniform(-0.02, 0.12, count) if harsh else rng.uniform(0.01, 0.06, count)
    dividend_yield = rng.uniform(-0.03, 0.08, count) * (rng.random(count) < 0.5) * harsh
    strike = 100 * np.exp(rng.normal(size=count) * 0.8 * vol * np.sqrt(days / 365))
    if curves:
        pillars = np.cumsum(rng.uniform(0.02, 0.5, (count, 5)), axis=1)

        def means(forwards):
            return np.cumsum(forwards * np.diff(pillars, prepend=0.0), axis=1) / pillars

        rate, dividend_yield = (
            jp.Curve(pillars, means(level[:, None] + rng.uniform(-0.02, 0.02, (count, 5))))
            for level in (rate, dividend_yield)
        )
        vol = jp.Curve(pillars, np.sqrt(means((vol[:, None] * spread(0.3 if harsh else 0.7, 1.4, (count, 5))) ** 2)))
    terms = [np.where(rng.random(count) < 0.5, "call", "put"), strike, days / 365]
    terms += [days[:, None] / 365 * np.arange(1, 7) / 6] * (style is jp.Bermudan)
    return style(*terms), jp.BlackScholes(vol), jp.Market(100.0, rate, dividend_yield, np.stack([times, amounts], -1))


def method_for(option, model, market):
    call = checked(option, model, market)
    return next(route.method for route in routes(call.family, call.case, Settings()) if route.where)


def test_auto_takes_the_lattice_where_no_formula_or_integral_serves():
    on_a_curve, negative = dataclasses.replace(MARKET, rate=SLOPING), jp.Market(100.0, -0.01, -0.04)
    taken = [(PUT, PAYING), (jp.European("put", 100.0, 1.0), PAYING), (PUT, on_a_curve), (PUT, negative)]
    assert all(isinstance(method_for(option, BLACK_SCHOLES, market), Lattice) for option, market in taken)
    assert not isinstance(method_for(PUT, BLACK_SCHOLES, MARKET), Lattice)
    assert not isinstance(method_for(PUT, HESTON, PAYING), Lattice)
    # Equal steps in variance would leap over the second half of this year.
    assert not isinstance(method_for(PUT, jp.BlackScholes(jp.Curve([0.5, 1.0], [0.3, 0.3 / 2**0.5])), MARKET), Lattice)
    with pytest.raises(ValueError, match="lattice engine prices only"):
        jp.price(PUT, HESTON, MARKET, engine="lattice")


def test_americans_with_no_dividends_match_the_boundary_integral():
    option, model, market = listed(60, seed=0, harsh=True)
    market = jp.Market(100.0, abs(market.rate), abs(market.dividend_yield))
    found = jp.price(option, model, market, engine="lattice")
    assert np.abs((found - jp.price(option, model, market, accuracy="high")) / option.strike).max() < 1e-5


@pytest.mark.long
def test_two_lattices_that_agree_by_chance_do_not_pass_a_price():
    # The first two are within half a tolerance of each other, and both are five out.
    option, model = jp.American("call", 34.655534, 6.871411), jp.BlackScholes(1.260123)
    market = jp.Market(100.0, 0.047303, 0.060389)
    with warnings.catch_warnings(action="ignore"):
        found = jp.evaluate(option, model, market, engine="lattice")
    error = abs(found.price - jp.price(option, model, market, engine="integral", accuracy="high"))
    assert error < 1e-5 * option.strike and error < found.error_estimate


@pytest.mark.long
@pytest.mark.parametrize("engine", ["lattice", "spectral"])
def test_a_boundary_that_is_sharper_than_the_nodes_is_resolved(engine):
    # The drift leaves no worth to the later years, so these are perpetuals, which have a closed form.
    strike, vol = np.array([99.94, 99.412, 100.068, 100.008, 100.0106]), [0.021, 0.0337, 0.0407, 0.0075, 0.0061]
    inputs = jp.BlackScholes(vol), jp.Market(100.0, [0.0, 0.0, 0.0, 0.035, 0.038], [0.073, 0.079, 0.121, 0.148, 0.104])
    with warnings.catch_warnings(action="ignore"):
        found = jp.evaluate(jp.American("call", strike, 12.0), *inputs, engine=engine)
    errors = abs(found.price - jp.price(jp.Perpetual("call", strike), *inputs)) / strike
    assert errors.max() < 1e-5 and (engine == "lattice" or found.accurate.all())


@pytest.mark.parametrize("day", [1, 100, 364, 365])
@pytest.mark.parametrize("dividend", [0.2, 3.0])
def test_a_call_with_one_dividend_matches_quadrature(day, dividend):
    time, left = day / 365, max(1 - day / 365, 1e-20)

    def before(spot):
        return max(spot - 100, black_scholes(1, max(spot - dividend, 1e-300), 100, left, 0.04, 0, 0.4))

    expected = np.exp(-0.04 * time) * lognormal_mean(before, 100, time, 0.04, 0.4, [100, 100 + dividend])
    market = jp.Market(100.0, 0.04, dividends=[(time, dividend)])
    assert abs(jp.price(jp.American("call", 100.0, 1.0), jp.BlackScholes(0.4), market) - expected) < 5e-4


def test_puts_whose_dividend_may_take_the_whole_stock_match_quadrature():
    grids = np.meshgrid([70.0, 120.0], [0.4, 0.6, 1.0], [0.3, 0.87], [10.0, 30.0, 60.0])
    strike, vol, share, dividend = (grid.ravel() for grid in grids)

    def expected(strike, vol, time, dividend):
        def after(spot):
            return black_scholes(-1, max(spot - dividend, 1e-300), strike, 3 - time, 0.04, 0, vol)

        return np.exp(-0.04 * time) * lognormal_mean(after, 100, time, 0.04, vol, [dividend])

    market = jp.Market(100.0, 0.04, dividends=np.stack([3 * share, dividend], axis=-1)[:, None])
    found = jp.price(jp.European("put", strike, 3.0), jp.BlackScholes(vol), market)
    assert np.abs((found - np.vectorize(expected)(strike, vol, 3 * share, dividend)) / strike).max() < 1e-5


def test_a_late_dividend_can_leave_less_than_the_next_one_takes():
    market = jp.Market(100.0, 0.06, -0.04, [(0.04368, 20.0), (0.04873, 2.5), (0.05, 0.01)])
    inputs = jp.European("put", 72.1, 0.05), jp.BlackScholes(2.5), market
    assert abs(jp.price(*inputs) - jp.price(*inputs, engine="spectral", accuracy="high")) < 7e-4


def test_a_put_on_a_worthless_stock_waits_for_a_negative_rate_to_end():
    market = jp.Market(100.0, jp.Curve([1.0, 2.0], [-0.01, 0.01]), dividends=[(0.25, 400.0)])
    found = jp.price(jp.American("put", 100.0, 2.0), jp.BlackScholes(0.2), market)
    assert_allclose(found, 100 * np.exp(0.01), rtol=1e-9)


def test_a_price_does_not_depend_on_the_options_beside_it():
    option, model, market = listed(40, seed=1)
    together = jp.price(option, model, market)
    for row in (0, 7, 23, 39):
        one = jax.tree.map(lambda leaf, row=row: leaf[row] if np.ndim(leaf) else leaf, (option, model, market))
        assert_allclose(jp.price(*one), together[row], rtol=1e-12)


@pytest.mark.long
def test_greeks_agree_with_differences_of_spectral_prices():
    def price(spot=100.0, vol=0.25, rate=0.04, passed=0.0):
        market = jp.Market(spot, rate, 0.01, PAYING.dividends - np.array([[passed, 0.0]]))
        return jp.price(jp.American("put", 105.0, 1 - passed), jp.BlackScholes(vol), market, engine="spectral")

    found = jp.greeks(PUT, BLACK_SCHOLES, PAYING)
    assert_allclose(found.delta, slope(lambda spot: price(spot=spot), 100.0, 1.0), rtol=1e-4)
    assert_allclose(found.gamma, (price(spot=101.0) - 2 * price() + price(spot=99.0)), rtol=1e-3)
    assert_allclose(found.vega, slope(lambda vol: price(vol=vol), 0.25, 0.01), rtol=3e-4)
    assert_allclose(found.rho, slope(lambda rate: price(rate=rate), 0.04, 0.002), rtol=2e-3)
    assert_allclose(found.theta, slope(lambda passed: price(passed=passed), 0.0, 0.01), rtol=1e-3)
    assert_allclose(found.volga, (price(vol=0.27) - 2 * price() + price(vol=0.23)) / 0.02**2, atol=0.5)


def test_gamma_is_smooth_up_to_the_exercise_boundary():
    market = dataclasses.replace(MARKET, spot=np.linspace(68, 110, 200))
    found = jp.greeks(PUT, BLACK_SCHOLES, market, engine="lattice", only="delta,gamma")
    exact = jp.greeks(PUT, BLACK_SCHOLES, market, only="delta,gamma")
    held = (exact.gamma > 1e-12) & (found.gamma > 1e-12)
    assert 10 < (~held).sum() < 40 and ((exact.gamma > 1e-12) != (found.gamma > 1e-12)).sum() <= 1
    assert np.abs(found.delta - exact.delta).max() < 5e-4
    assert np.abs(found.gamma[held] / exact.gamma[held] - 1).max() < 0.02


@pytest.mark.long
def test_reverse_mode_under_jit_gives_the_greeks_and_each_dividend():
    option = jp.American(["put", "call"], 105.0, 1.0)
    value, (model, market) = jax.jit(jax.value_and_grad(lambda inputs: jp.price(option, *inputs).sum()))(
        (BLACK_SCHOLES, PAYING)
    )
    found = jp.greeks(option, BLACK_SCHOLES, PAYING)
    assert_allclose(
        [value, model.vol, market.rate, market.spot],
        [found.price.sum(), found.vega.sum(), found.rho.sum(), found.delta.sum()],
        rtol=1e-9,
    )

    def with_third(amount):
        dividends = np.array(PAYING.dividends)
        dividends[2, 1] = amount
        return jp.price(option, BLACK_SCHOLES, dataclasses.replace(PAYING, dividends=dividends)).sum()

    assert_allclose(market.dividends[2, 1], slope(with_third, 0.8, 0.05), atol=1e-3)


def test_implied_vols_are_recovered_wherever_the_price_determines_them():
    option, model, market = listed(100, seed=2)
    prices = jp.price(option, model, market)
    with warnings.catch_warnings(action="ignore"):
        found = jp.implied_vol(prices, option, market)
    has_time_value = prices - jp.price(option, jp.BlackScholes(0.0), market) > 1e-3
    assert has_time_value.sum() > 90
    assert_allclose(found[has_time_value], model.vol[has_time_value], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("style", [jp.American, jp.European, jp.Bermudan])
@pytest.mark.parametrize("curves", [False, True], ids=["flat", "curves"])
@pytest.mark.parametrize("harsh", [False, True], ids=["ordinary", "harsh"])
def test_lattice_sweep(harsh, curves, style):
    inputs = listed(400, seed=3 + harsh + 2 * curves, harsh=harsh, curves=curves, style=style)
    with warnings.catch_warnings(action="ignore"):
        found, truth = jp.evaluate(*inputs), jp.evaluate(*inputs, engine="spectral", accuracy="high")
    known = truth.error_estimate < 3e-6 * inputs[0].strike
    errors = np.abs((found.price - truth.price) / inputs[0].strike)[known & found.accurate]
    print(f"{known.sum()} known, {(~found.accurate).sum()} flagged, worst {np.sort(errors)[-3:]}")
    assert known.mean() > 0.9 and (~found.accurate).mean() <= 0.01 * harsh
    assert errors.max() < (2e-5 if harsh else 1e-5)
