"""Asians, forward starts and variance swaps."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from experiments.sweep import contracts, draws, returns
from tests import monte_carlo
from tests.dated_reference import arithmetic_asian_price
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, MERTON, VARIANCE, black_scholes, count_groups, slope

ROUGH = jp.RoughHeston(0.04, 1, 0.04, 0.3, -0.7, 0.1)
MONTHS = np.arange(1, 13) / 12
ASIAN = jp.Asian("call", 102.0, 1.0, fixing_times=MONTHS)
FLOATING = replace(ASIAN, strike=None, strike_type="floating")
CURVES = jp.Market(100.0, jp.Curve([0.3, 1.0], [0.01, 0.06]), 0.02)


def price(option, model=BLACK_SCHOLES, market=MARKET, **settings):
    return np.asarray(jp.price(option, model, market, **settings))


@pytest.mark.quick
@pytest.mark.optimised
def test_continuous_asians_meet_linetskys_values():
    """Spectral expansions for Asian (average price) options (2004), table 3."""
    rate, vol, maturity, spot, expected = np.transpose([
        (0.02, 0.1, 1, 2, 0.0559860415), (0.18, 0.3, 1, 2, 0.2183875466), (0.0125, 0.25, 2, 2, 0.1722687410),
        (0.05, 0.5, 1, 1.9, 0.1931737903), (0.05, 0.5, 2, 2, 0.3500952190),
    ])  # fmt: skip
    found = jp.evaluate(jp.Asian("call", 2.0, maturity), jp.BlackScholes(vol), jp.Market(spot, rate))
    assert np.all(abs(found.price - expected) < 2 * found.error_estimate) and np.all(found.error_estimate < 2e-5)


@pytest.mark.parametrize(
    "option",
    [
        ASIAN,
        replace(ASIAN, kind="put", past_fixings=[96.0, 99.5, 104.0]),
        replace(ASIAN, fixing_times=0.9 + np.arange(21) / 252),
        replace(ASIAN, fixing_times=np.arange(1, 127) / 126),
    ],
)
def test_discrete_asians_agree_with_the_density_of_the_sum(option):
    assert price(option) == pytest.approx(arithmetic_asian_price(option, BLACK_SCHOLES, MARKET), abs=1e-5 * 102)


def test_the_greeks_of_a_short_asian_agree_with_the_density_of_the_sum():
    days = np.arange(1, 22) / 252

    def value(spot=100.0, vol=0.2831, elapsed=0.0):
        option = jp.Asian("put", 106.2, days[-1] - elapsed, fixing_times=days - elapsed)
        return arithmetic_asian_price(option, jp.BlackScholes(vol), jp.Market(spot, 0.029, 0.0253))

    option, market = jp.Asian("put", 106.2, days[-1], fixing_times=days), jp.Market(100.0, 0.029, 0.0253)
    greeks = jp.greeks(option, jp.BlackScholes(0.2831), market, only=["delta", "gamma", "vega", "theta"])
    down, middle, up = value(99.95), value(), value(100.05)
    vega, theta = (value(vol=0.2841) - value(vol=0.2821)) / 2e-3, (value(elapsed=1e-4) - value(elapsed=-1e-4)) / 2e-4
    assert greeks.delta == pytest.approx((up - down) / 0.1, abs=2e-5)
    assert_allclose([greeks.gamma, greeks.vega, greeks.theta], [400 * (up - 2 * middle + down), vega, theta], rtol=1e-3)


def test_a_floating_strike_is_a_fixed_one_with_time_reversed():
    """Henderson and Wojakowski's symmetry, which exchanges the rate and the yield."""
    swapped = jp.Market(100.0, 0.01, 0.04)
    assert price(FLOATING) == pytest.approx(
        price(jp.Asian("put", 100.0, 1.0, fixing_times=1 - MONTHS), market=swapped), abs=1e-3
    )
    assert price(replace(FLOATING, fixing_times=None)) == pytest.approx(
        price(jp.Asian("put", 100.0, 1.0), market=swapped), abs=1e-3
    )


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize(
    "model",
    [jp.BlackScholes(jp.Curve([0.5, 1.0], [0.3, 0.22])), replace(HESTON, theta=jp.Curve([0.4, 1.0], [0.04, 0.09]))],
    ids=["lognormal", "heston"],
)
def test_one_fixing_makes_a_european_on_curves(average, model):
    strikes = np.array([85.0, 100.0, 120.0])
    found = price(jp.Asian("put", strikes, 0.8, fixing_times=[0.8], average=average), model, CURVES)
    assert_allclose(
        found, price(jp.European("put", strikes, 0.8), model, CURVES), atol=1e-7 if average == "geometric" else 5e-3
    )


@pytest.mark.parametrize(
    "option", [ASIAN, replace(FLOATING, kind="put", past_fixings=[90.0, 95.0])], ids=["fixed", "floating"]
)
def test_heston_asians_agree_with_simulation(option):
    """The geometric average, which has a formula, is the control variate."""
    no_jumps = jp.Bates(**VARIANCE, jump_intensity=1e-12, jump_mean=0.0, jump_std=0.0)
    spots = [spots for spots, _, _ in monte_carlo.simulate(no_jumps, MARKET, MONTHS, 60_000, 240, seed=3)]
    fixings = np.array([*np.outer([] if option.past_fixings is None else option.past_fixings, spots[0] ** 0), *spots])

    def payoff(mean):
        return np.exp(-0.04) * np.maximum(option.sign * (spots[-1] - mean if option.strike is None else mean - 102), 0)

    arithmetic, geometric = payoff(fixings.mean(axis=0)), payoff(np.exp(np.log(fixings).mean(axis=0)))
    control, (gap, error) = (
        price(replace(option, average="geometric"), HESTON),
        monte_carlo.mean_and_error(arithmetic - geometric),
    )
    assert abs(control - geometric.mean()) < 3 * monte_carlo.mean_and_error(geometric)[1]
    assert abs(price(option, HESTON) - control - gap) < 3 * error + 5e-3 < 0.02


def test_strikes_and_past_fixings_share_one_solve(monkeypatch):
    groups, strikes = count_groups(monkeypatch), np.linspace(80, 120, 20)
    calls, puts = price(replace(ASIAN, kind=[["call"], ["put"]], strike=strikes, past_fixings=strikes[:, None]))
    forward = (100 * np.exp(0.03 * MONTHS).sum() + strikes) / 13
    assert set(groups) == {1}
    assert_allclose(calls - puts, np.exp(-0.04) * (forward - strikes), atol=1e-6)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_theta_of_a_continuous_average_counts_the_spot_into_it(average):
    def value(passed):
        function, inverse = (np.log, np.exp) if average == "geometric" else (np.positive, np.positive)
        so_far = inverse((0.5 * function(90.0) + passed * function(100.0)) / (0.5 + passed))
        return jp.Asian("call", 96.0, 1 - passed, average=average, elapsed=0.5 + passed, average_so_far=so_far)

    theta = jp.greeks(value(0.0), BLACK_SCHOLES, MARKET, only=["theta"]).theta
    assert theta == pytest.approx(slope(lambda passed: price(value(passed)), 0.0, 0.01), rel=1e-4)


def test_an_average_that_is_settled_or_sure_to_pay_is_worth_its_forward():
    settled = jp.Asian(["call", "put"], 100.0, 0.1, fixing_times=[], past_fixings=[101.0, 107.0])
    assert_allclose(price(settled), [4 * np.exp(-0.004), 0])
    sure = replace(ASIAN, strike=10.0, past_fixings=[150.0])
    assert price(sure) == pytest.approx(np.exp(-0.04) * ((150 + 100 * np.exp(0.03 * MONTHS).sum()) / 13 - 10))
    still = price(replace(ASIAN, strike=100.0), jp.BlackScholes(0.0))
    assert still == pytest.approx(100 * np.exp(-0.04) * (np.exp(0.03 * MONTHS).mean() - 1))
    struck = replace(FLOATING, fixing_times=[], past_fixings=[101.0, 107.0])
    assert price(struck) == pytest.approx(black_scholes(1, 100, 104, 1, 0.04, 0.01, 0.25), abs=1e-3)


@pytest.mark.parametrize(
    ("family", "model", "reference", "tolerance"),
    [
        pytest.param(contracts.geometric_asian, jp.BlackScholes, returns.geometric, 1e-9, marks=pytest.mark.quick),
        (contracts.continuous_geometric_asian, jp.BlackScholes, returns.geometric, 1e-8),
        (contracts.geometric_floating_asian, jp.BlackScholes, returns.geometric, 1e-9),
        (contracts.geometric_asian, jp.Heston, returns.geometric, 1e-9),
        (contracts.continuous_geometric_asian, jp.Heston, returns.geometric, 1e-6),
        (contracts.forward_start, jp.Heston, returns.geometric, 1e-9),
        (contracts.forward_start, jp.Merton, returns.geometric, 1e-9),
        (contracts.variance_swap, jp.Bates, returns.variance_swap, 1e-8),
    ],
)
def test_contracts_on_returns_agree_with_independent_formulas(family, model, reference, tolerance):
    rng = np.random.default_rng(5)
    rows = family(rng, draws.draw(rng, model, 8)).take(np.arange(0, 8, 4))
    assert np.all(abs(price(*rows.inputs()) - reference(rows)) < tolerance * rows.size)


def test_a_forward_start_is_a_number_of_shares():
    option = jp.ForwardStart("put", 1.1, 1.0, start_time=[0.0, 0.25, 1.0])
    expected = (
        100 * np.exp(-0.01 * np.array([0, 0.25])) * black_scholes(-1, 1, 1.1, np.array([1, 0.75]), 0.04, 0.01, 0.25)
    )
    greeks = jp.greeks(option, BLACK_SCHOLES, MARKET, only=["delta", "gamma"])
    assert_allclose(greeks.price, [*expected, 10 * np.exp(-0.01)])
    assert_allclose([greeks.delta, greeks.gamma], [greeks.price / 100, np.zeros(3)], atol=1e-12)


def test_variance_swaps_meet_closed_forms():
    swap, discount = jp.VarianceSwap(1.0, 0.2, payout=100.0), 100 * np.exp(-0.04)
    jumps, model = 0.6 * (0.12**2 + 0.18**2), replace(BATES, v0=0.09)
    assert price(swap, model) == pytest.approx(discount * (0.05 * -np.expm1(-1.5) / 1.5 + jumps), abs=1e-7)
    assert price(swap, MERTON) == pytest.approx(discount * jumps, abs=1e-7)
    rough = jp.RoughHeston(**VARIANCE | {"v0": 0.09}, hurst=0.5)
    assert price(swap, rough) == pytest.approx(discount * 0.05 * -np.expm1(-1.5) / 1.5, abs=1e-4)
    seasoned = replace(swap, fixing_times=[0.5, 1.0], elapsed=1.0, realised_vol=0.3, last_fixing=95.0)
    drift = (0.03 - 0.25**2 / 2) / 2
    total = 0.09 + 0.0625 + drift**2 + (drift + np.log(100 / 95)) ** 2
    greeks = jp.greeks(seasoned, BLACK_SCHOLES, MARKET, only=["delta"])
    assert_allclose(
        [greeks.price, greeks.delta], [discount * (total / 2 - 0.04), discount * (drift + np.log(100 / 95)) / 100]
    )


def test_a_variance_swap_on_steps_adds_up_its_periods():
    """With daily fixings it is within a thousandth of the continuous variance."""
    model = replace(HESTON, theta=jp.Curve([0.4, 1.0], [0.04, 0.09]), kappa=0.7)
    swap = jp.VarianceSwap(1.0, 0.0)
    assert price(replace(swap, fixing_times="daily"), model) == pytest.approx(price(swap, model), rel=1e-3)
    no_reversion = replace(HESTON, kappa=0.0)
    assert price(replace(swap, fixing_times="daily"), no_reversion) == pytest.approx(0.04 * np.exp(-0.04), rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "contract",
    [ASIAN, jp.ForwardStart("call", 1.0, 1.0, 0.4), jp.VarianceSwap(1.0, 0.2, MONTHS)],
    ids=lambda contract: type(contract).__name__,
)
def test_they_compose_with_jit_vmap_and_grad(contract):
    heston = isinstance(contract, jp.VarianceSwap)

    def value(vol):
        return jp.price(contract, replace(HESTON, v0=vol**2) if heston else jp.BlackScholes(vol), MARKET)

    vols = np.array([0.2, 0.3])
    assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(vols), slope(value, vols, 0.01), rtol=1e-4)


class VarianceGamma(jp.Model):
    sigma: jp.Number = jp.parameter("Its vol.")
    vol_column = "sigma"

    def log_characteristic_function(self, u, maturity):
        return -maturity / 0.2 * jnp.log(1 + 0.2 * (0.14j * u + self.sigma**2 * u**2 / 2))


class Levy(VarianceGamma):
    independent_returns = True


@pytest.mark.long
def test_a_levy_model_of_ones_own_prices_forward_starts_and_variance_swaps():
    european = price(jp.European("call", 100.0, 0.75), Levy(0.2))
    assert price(jp.ForwardStart("call", 1.0, 1.0, 0.25), Levy(0.2)) == pytest.approx(
        np.exp(-0.0025) * european, abs=1e-6
    )
    assert price(jp.VarianceSwap(1.0, 0.2), Levy(0.2)) == pytest.approx(np.exp(-0.04) * 0.2 * 0.14**2, abs=1e-8)
    with pytest.raises(jp.InputError, match="independent_returns"):
        price(jp.ForwardStart("call", 1.0, 1.0, 0.25), VarianceGamma(0.2))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: price(ASIAN, ROUGH), "arithmetic average price. is not priced under the rough_heston model"),
        (lambda: price(ASIAN, MERTON, engine="spectral"), "the spectral engine does not price"),
        (
            lambda: price(jp.VarianceSwap(1.0, 0.2, "monthly"), ROUGH),
            "leave fixing_times",
        ),
        (lambda: price(jp.VarianceSwap(1.0, 0.2), ROUGH, jp.Market(100.0, dividends=[(0.5, 1.0)])), "cash dividends"),
        (lambda: price(jp.Cliquet(1.0, "monthly"), ROUGH), "the rough_heston model has no simulation step"),
        (lambda: price(ASIAN, engine="lattice"), "the lattice engine does not price"),
        (lambda: jp.solve(ASIAN, BLACK_SCHOLES, MARKET), "no average"),
        (lambda: jp.implied_vol(5.0, ASIAN, MARKET), "."),
        (lambda: replace(ASIAN, strike_type="floating"), "strike is given, but strike_type is floating"),
        (lambda: replace(ASIAN, fixing_times=None, past_fixings=[99.0]), "past_fixings needs fixing_times"),
        (lambda: replace(ASIAN, fixing_times=[]), "no fixing is left"),
        (lambda: jp.Asian("put", 100.0, 1.0, elapsed=0.5), "must be given together"),
        (lambda: jp.ForwardStart("call", 105.0, 1.0, 0.5), "must be a fraction of the spot"),
        (lambda: jp.ForwardStart("call", 1.05, 1.0, 1.5), "start_time must not be after the maturity"),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(attempt, words):
    with pytest.raises(jp.InputError, match=words):
        attempt()
