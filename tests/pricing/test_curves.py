import dataclasses
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxpricer as jp
from jaxpricer.batching.devices import all_groups
from jaxpricer.models.moments import log_moment
from jaxpricer.numerics.complex import Complex
from tests.support import BLACK_SCHOLES, HESTON, JUMPS, MARKET, MERTON, VARIANCE, black_scholes, slope

TIMES = np.array([0.25, 0.6, 2.0])
RATES, YIELDS, VOLS = np.array([0.02, 0.035, 0.05]), np.array([0.03, 0.01, 0.015]), np.array([0.35, 0.28, 0.22])
SLOPING = jp.Market(100.0, jp.Curve(TIMES, RATES), jp.Curve(TIMES, YIELDS))
TERM_VOL = jp.BlackScholes(jp.Curve(TIMES, VOLS))
STEPS = jp.Heston(
    0.04,
    kappa=jp.Curve([0.3, 0.7], [3.0, 1.0]),
    theta=jp.Curve([0.5, 0.7, 0.9], [0.03, 0.09, 0.05]),
    sigma=jp.Curve([0.3, 0.7], [0.9, 0.4]),
    rho=jp.Curve([0.4, 5.0], [-0.8, 0.3]),
)
EUROPEAN, AMERICAN = jp.European("put", 105.0, 1.0), jp.American("put", 105.0, 1.0)
BARRIER = jp.Barrier("call", 100.0, 1.0, lower=85.0, rebate=1.0)


def level(value):
    return jp.Curve(TIMES, np.full(3, value))


def mean_to(maturity, means):
    inside = np.clip(maturity, TIMES[0], TIMES[-1])
    return np.interp(inside, TIMES, means * TIMES) / inside


def test_europeans_follow_the_rules_between_and_beyond_pillars():
    maturity = np.array([0.1, 0.25, 0.4, 0.6, 1.0, 2.0, 3.5])
    flat = mean_to(maturity, RATES), mean_to(maturity, YIELDS), mean_to(maturity, VOLS**2) ** 0.5
    option, expected = jp.European("call", 95.0, maturity), black_scholes(1, 100, 95, maturity, *flat)
    for engine in ("auto", "fourier", "spectral"):
        assert_allclose(jp.price(option, TERM_VOL, SLOPING, engine=engine), expected, atol=1e-6)
    with_jumps = jp.price(option, jp.Merton(TERM_VOL.vol, **JUMPS), SLOPING)
    assert_allclose(with_jumps, jp.price(option, jp.Merton(flat[2], **JUMPS), jp.Market(100.0, *flat[:2])), atol=1e-10)


@pytest.mark.parametrize(
    ("option", "model", "tolerance"),
    [
        (EUROPEAN, BLACK_SCHOLES, 1e-12),
        (EUROPEAN, HESTON, 1e-9),
        (AMERICAN, BLACK_SCHOLES, 1e-3),
        (BARRIER, BLACK_SCHOLES, 1e-5),
        (dataclasses.replace(BARRIER, knock="in"), BLACK_SCHOLES, 1e-5),
        pytest.param(BARRIER, HESTON, 1e-3, marks=pytest.mark.slow),
        pytest.param(AMERICAN, HESTON, 2e-3, marks=pytest.mark.slow),
        pytest.param(AMERICAN, MERTON, 1e-3, marks=pytest.mark.slow),
        pytest.param(jp.Bermudan("put", 105.0, 1.0, [0.25, 0.5]), BLACK_SCHOLES, 1e-3, marks=pytest.mark.slow),
        pytest.param(jp.OneTouch(1.0, upper=120.0), BLACK_SCHOLES, 1e-6, marks=pytest.mark.slow),
        pytest.param(jp.Autocall(1.0, 100.0, [0.5, 1.0], 1.0, 0.04, 0.8, 0.7), MERTON, 1e-6, marks=pytest.mark.slow),
    ],
)
def test_a_curve_of_equal_values_matches_the_flat_price(option, model, tolerance):
    names = {"vol", "kappa", "theta", "sigma", "rho"} & set(model.columns())
    on_curves = dataclasses.replace(model, **{name: level(getattr(model, name)) for name in names})
    found = jp.price(option, on_curves, jp.Market(100.0, level(0.04), level(0.01)))
    assert_allclose(found, jp.price(option, model, MARKET), atol=tolerance, rtol=0)


@pytest.mark.parametrize("power", [0.5 + 3j, 0.5 + 40j, -1.5 + 0j, 8 + 25j, -6 + 30j])
def test_heston_steps_match_integrated_riccati_equations(power):
    def at(curve, time):
        return curve.values[min(np.searchsorted(curve.times, time), len(curve.times) - 1)]

    state, ends = [0j, 0j], [1.2, 0.9, 0.7, 0.5, 0.4, 0.3, 0.0]
    for end, start in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        kappa, theta, sigma, rho = (at(curve, end) for curve in (STEPS.kappa, STEPS.theta, STEPS.sigma, STEPS.rho))

        def change(_, state, kappa=kappa, theta=theta, sigma=sigma, rho=rho):
            weight = state[0]
            bent = power * (power - 1) / 2 - (kappa - rho * sigma * power) * weight + sigma**2 * weight**2 / 2
            return [bent, kappa * theta * weight]

        state = solve_ivp(change, (0, end - start), state, method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    found = jax.jit(lambda model, re, im: log_moment(model, Complex(re, im), 1.2))(STEPS, power.real, power.imag)
    assert_allclose(found.re + 1j * found.im, state[1] + 0.04 * state[0], rtol=1e-9)


@pytest.mark.parametrize(
    "option",
    [EUROPEAN, pytest.param(AMERICAN, marks=pytest.mark.long), pytest.param(BARRIER, marks=pytest.mark.long)],
    ids=["european", "american", "barrier"],
)
def test_pillar_derivatives_match_bumps_and_sum_to_the_parallel_one(option):
    def price(rates=RATES, vols=VOLS, passed=0.0):
        market = jp.Market(100.0, jp.Curve(TIMES - passed, rates), jp.Curve(TIMES - passed, YIELDS))
        aged = dataclasses.replace(option, maturity=1.0 - passed)
        return jp.price(aged, jp.BlackScholes(jp.Curve(TIMES - passed, vols)), market)

    rhos, vegas = jax.jit(jax.grad(price, argnums=(0, 1)))(RATES, VOLS)
    greeks = jp.greeks(option, TERM_VOL, SLOPING, only="rho,vega,theta")
    assert_allclose([rhos.sum(), vegas.sum()], [greeks.rho, greeks.vega], rtol=1e-9)
    for pillar, bump in enumerate(np.eye(3)):
        assert_allclose(rhos[pillar], slope(lambda by, bump=bump: price(RATES + by * bump), 0.0, 1e-3), atol=0.03)
        assert_allclose(vegas[pillar], slope(lambda by, bump=bump: price(vols=VOLS + by * bump), 0.0, 2e-3), atol=0.03)
    assert_allclose(greeks.theta, slope(lambda passed: price(passed=passed), 0.0, 0.005), rtol=2e-3)


@pytest.mark.long
def test_heston_pillar_derivatives_sum_to_the_parallel_ones():
    gradient = jax.jit(jax.grad(lambda model: jp.price(EUROPEAN, model, SLOPING)))(STEPS)
    greeks = jp.greeks(EUROPEAN, STEPS, SLOPING, only="d_theta,d_rho")
    assert_allclose([gradient.theta.values.sum(), gradient.rho.values.sum()], [greeks.d_theta, greeks.d_rho], rtol=1e-7)

    def with_second_theta(value):
        theta = jp.Curve(STEPS.theta.times, [0.03, value, 0.05])
        return jp.price(EUROPEAN, dataclasses.replace(STEPS, theta=theta), SLOPING)

    assert_allclose(gradient.theta.values[1], slope(with_second_theta, 0.09, 1e-3), rtol=1e-6)


def test_the_number_of_pillars_brings_no_new_kernel():
    def price_all(count):
        times = np.linspace(2 / count, 2, count)
        market = jp.Market(100.0, jp.Curve(times, 0.03 + 0.005 * times))
        for option in (EUROPEAN, AMERICAN, BARRIER):
            jp.price(option, jp.BlackScholes(jp.Curve(times, 0.2 + 0.01 * times)), market)
        jp.price(EUROPEAN, jp.Heston(**VARIANCE | {"theta": jp.Curve(times, 0.04 + 0.01 * times)}), market)

    price_all(3)
    kernels = set(all_groups.kernels)
    for count in (1, 2, 17, 60):
        price_all(count)
    assert set(all_groups.kernels) == kernels


def test_with_no_volatility_a_put_is_exercised_where_the_forward_rate_turns():
    # The forward rate is -2% for half a year and then 6%, so the strike is worth most after half a year.
    market = jp.Market(100.0, jp.Curve([0.5, 1.0], [-0.02, 0.02]), dividends=[(0.25, 2.0)])
    expected = 120 * np.exp(0.01) - (100 - 2 * np.exp(0.005))
    assert_allclose(jp.price(jp.American("put", 120.0, 1.0), jp.BlackScholes(0.0), market), expected, rtol=1e-13)


@pytest.mark.slow
def test_the_exercise_boundary_follows_the_forward_curves():
    # After half a year the forward rate is 6%, whatever it was before.
    market = jp.Market(100.0, jp.Curve([0.5, 1.0], [0.02, 0.04]))
    found = jp.exercise_boundary(AMERICAN, BLACK_SCHOLES, market, times=[0.6]).boundary
    flat = jp.exercise_boundary(AMERICAN, BLACK_SCHOLES, jp.Market(100.0, 0.06), times=[0.6]).boundary
    assert_allclose(found, flat, rtol=3e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Market(100.0, jp.Curve([1.0, 0.5], [0.02, 0.03])), "rate must have each pillar at a later time"),
        (lambda: jp.Market(100.0, 0.0, jp.Curve([1.0, 1.0], [0.02, 0.03])), "dividend_yield must have each pillar"),
        (lambda: jp.Market(100.0, jp.Curve([-1.0, 1.0], [0.02, 0.03])), "rate must have pillars at times"),
        (lambda: jp.Market(100.0, jp.Curve([0.5, 1.0], [0.02, np.nan])), "rate must be finite"),
        (lambda: jp.BlackScholes(jp.Curve([0.5, 1.0], [0.3, 0.2])), "vol must keep its total variance.*0.2"),
        (lambda: jp.Heston(**VARIANCE | {"rho": jp.Curve([0.5, 1.0], [0.0, -1.2])}), "rho must lie between"),
        (lambda: jp.Heston(**VARIANCE | {"kappa": jp.Curve([0.0, 1.0], [1.0, 2.0])}), "kappa must have pillars at pos"),
        (lambda: jp.Heston(**VARIANCE | {"v0": level(0.04)}), "v0 must be a number"),
        (lambda: jp.Curve([0.5, 1.0], [0.02]), "a value for each"),
        (lambda: jp.price(jp.Perpetual("put", 100.0), BLACK_SCHOLES, SLOPING), "perpetual.*curve.*rate"),
        (lambda: jp.price(jp.Perpetual("put", 100.0), TERM_VOL, MARKET), "perpetual.*curve.*vol"),
        (lambda: jp.price(AMERICAN, BLACK_SCHOLES, SLOPING, engine="integral"), "curve"),
    ],
)
def test_bad_curves_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_traced_curve_whose_variance_falls_gives_nan():
    price = jax.jit(lambda vols: jp.price(EUROPEAN, jp.BlackScholes(jp.Curve(TIMES, vols)), MARKET))
    assert np.isfinite(price(VOLS)) and np.isnan(price(np.array([0.35, 0.2, 0.22])))


def test_a_model_with_its_own_dynamics_refuses_a_curve():
    class Doubled(jp.BlackScholes):
        def total_variance(self, maturity):
            return 2 * self.vol**2 * maturity

    with pytest.raises(ValueError, match="vol cannot be a curve under Doubled"):
        Doubled(TERM_VOL.vol)


def random_steps(count, seed, harsh):
    rng = np.random.default_rng(seed)
    ranges = {"kappa": (0.8, 5), "theta": (0.02, 0.16), "sigma": (0.2, 1), "rho": (-0.85, 0.2)}
    ranges |= {"kappa": (0.1, 10), "sigma": (0.05, 2), "rho": (-0.95, 0.7)} if harsh else {}
    steps = {
        name: jp.Curve(np.cumsum(rng.uniform(0.05, 0.7, (count, 3)), axis=1), rng.uniform(*within, (count, 3)))
        for name, within in ranges.items()
    }
    maturity = rng.uniform(0.1, 2, count)
    strike = 100 * np.exp(rng.uniform(-0.4, 0.4, count) * np.sqrt(maturity))
    return jp.Heston(rng.uniform(0.01, 0.16, count), **steps), strike, maturity


@pytest.mark.slow
@pytest.mark.parametrize("harsh", [False, True], ids=["ordinary", "harsh"])
def test_heston_steps_sweep(harsh):
    """Fourier and the spectral engine share nothing but the model's parameters."""
    model, strike, maturity = random_steps(100, seed=harsh, harsh=harsh)
    option = jp.European("put", strike, maturity)
    with warnings.catch_warnings(action="ignore"):
        exact, found = jp.evaluate(option, model, SLOPING), jp.evaluate(option, model, SLOPING, engine="spectral")
    errors = np.abs((found.price - exact.price) / strike)[found.accurate]
    print(f"{(~exact.accurate).sum()} and {(~found.accurate).sum()} flagged, worst {np.sort(errors)[-3:]}")
    assert exact.accurate.all() and found.accurate.mean() > (0.6 if harsh else 0.95)
    assert errors.max() < 3e-6
