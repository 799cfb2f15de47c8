import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.models.moments import log_moment
from jaxpricer.numerics.complex import Complex
from tests.support import (
    BATES,
    BLACK_SCHOLES,
    HESTON,
    MARKET,
    MERTON,
    VARIANCE,
    black_scholes,
    count_groups,
    draw,
    riccati_log_moment,
    slope,
)

STRIKES = np.array([70.0, 90.0, 100.0, 110.0, 140.0])
PUTS = jp.European(kind="put", strike=STRIKES, maturity=1.0)
EDGES = [
    {"sigma": 0.0},
    {"kappa": 0.0},
    {"kappa": 0.0, "sigma": 0.0},
    {"v0": 0.0},
    {"theta": 0.0},
    {"rho": 1.0},
    {"rho": -1.0},
]


@pytest.mark.parametrize("change", [{}, *EDGES, {"sigma": 3.0, "rho": 0.9, "kappa": 0.1}], ids=str)
def test_characteristic_function_solves_the_riccati_equations_off_the_axis(change):
    model, powers = (
        jp.Heston(**VARIANCE | change),
        0.5 + np.outer([0.3, 3, 30], np.exp(1j * np.pi / 2 + 0.35j * np.arange(-1, 2))).ravel(),
    )
    for maturity in (0.01, 10.0):
        found = log_moment(model, Complex(jnp.array(powers.real), jnp.array(powers.imag)), jnp.array(maturity))
        assert_allclose(
            found.re + 1j * found.im,
            [riccati_log_moment(model, power, maturity) for power in powers],
            rtol=1e-8,
            atol=1e-10,
        )


def test_heston_without_vol_of_variance_is_black_scholes():
    variance = 0.04 + 0.05 * (1 - np.exp(-1.5)) / 1.5
    expected = black_scholes(-1, 100, STRIKES, 1, 0.04, 0.01, np.sqrt(variance))
    for sigma in (0.0, 1e-12):
        assert_allclose(
            jp.price(PUTS, jp.Heston(**VARIANCE | {"v0": 0.09, "sigma": sigma}), MARKET), expected, atol=1e-9
        )


@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
@pytest.mark.parametrize("engine", ["auto", pytest.param("spectral", marks=pytest.mark.slow)])
def test_limiting_parameters_have_finite_greeks_that_match_nearby_ones(engine):
    parameters = {name: np.array([(VARIANCE | edge)[name] for edge in EDGES]) for name in VARIANCE}
    nearby = {
        name: np.clip(values, -1 + 1e-9, 1 - 1e-9) if name == "rho" else values + 1e-12
        for name, values in parameters.items()
    }
    option = jp.European(kind="put", strike=95.0, maturity=1.0)
    grid = jp.Grid() if engine == "spectral" else None
    found = jp.greeks(option, jp.Heston(**parameters), MARKET, engine=engine, grid=grid, accuracy="standard")
    expected = jp.greeks(option, jp.Heston(**nearby), MARKET)
    assert all(
        np.isfinite(value).all() for value in (found.vanna, found.volga, found.theta, *found.parameters.values())
    )
    assert_allclose(found.price, expected.price, atol=1e-6 if engine == "auto" else 0.05)
    assert_allclose(found.delta, expected.delta, atol=1e-6 if engine == "auto" else 0.02)


@pytest.mark.parametrize("engine", ["auto", "spectral"])
def test_no_time_or_no_vol_gives_the_discounted_intrinsic_value(engine):
    option = jp.European(kind="call", strike=STRIKES[:, None], maturity=[0.0, 1.0])
    found = jp.greeks(option, jp.BlackScholes(vol=[0.3, 0.0]), MARKET, engine=engine)
    gain = 100 * np.exp(-0.01 * np.array([0, 1])) - STRIKES[:, None] * np.exp(-0.04 * np.array([0, 1]))
    assert_allclose(found.price, np.maximum(gain, 0), atol=1e-12)
    assert_allclose(found.delta, (gain > 0) * np.exp(-0.01 * np.array([[0, 1]])), atol=1e-12)
    assert not np.any([found.gamma, found.volga])


@pytest.mark.parametrize(
    ("model", "engine"),
    [(BLACK_SCHOLES, "auto"), (HESTON, "auto"), (HESTON, "spectral")],
    ids=["bs", "heston", "spectral"],
)
def test_second_order_greeks_match_differences_of_first_order_ones(model, engine):
    def at_vol(vol):
        change = {"v0": vol**2} if model.stochastic_variance else {"vol": vol}
        return jp.greeks(PUTS, dataclasses.replace(model, **change), MARKET)

    found, vol = jp.greeks(PUTS, model, MARKET, engine=engine), 0.2 if model.stochastic_variance else 0.25
    slack = 1e-6 if engine == "auto" else 2e-2
    assert_allclose(found.vanna, slope(lambda vol: at_vol(vol).delta, vol, 1e-3), atol=slack / 10)
    assert_allclose(found.volga, slope(lambda vol: at_vol(vol).vega, vol, 1e-3), atol=slack * 10)
    by_yield = slope(lambda q: jp.price(PUTS, model, dataclasses.replace(MARKET, dividend_yield=q)), 0.01, 1e-4)
    assert_allclose(found.dividend_rho, by_yield, atol=slack)


@pytest.mark.parametrize("kind", [jp.BlackScholes, jp.Merton, jp.Heston, jp.Bates])
def test_parity_bounds_monotonicity_and_convexity(kind):
    model, market, maturity, _ = draw(kind, 40, seed=1)
    strikes = np.linspace(40, 220, 16)[:, None]
    call, put = (
        np.asarray(jp.price(jp.European(kind=side, strike=strikes, maturity=maturity), model, market))
        for side in ("call", "put")
    )
    stock, cash = 100 * np.exp(-market.dividend_yield * maturity), strikes * np.exp(-market.rate * maturity)
    assert_allclose(call - put, stock - cash, atol=1e-9)
    assert ((put >= 0) & (put <= cash) & (call >= 0) & (call <= stock)).all()
    assert np.diff(put, axis=0).min() > -1e-9 and np.diff(call, axis=0).max() < 1e-9
    assert np.diff(put, 2, axis=0).min() > -1e-9


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
def test_spectral_error_falls_exponentially():
    model = jp.Heston(v0=0.04, kappa=3.0, theta=0.06, sigma=0.3, rho=-0.7)
    exact = jp.price(PUTS, model, MARKET)
    grids = [jp.Grid(elements=6, degree=degree, variance_degree=2 * degree, basis=30) for degree in (4, 8, 12)]
    errors = [abs(jp.price(PUTS, model, MARKET, engine="spectral", grid=grid) - exact).max() for grid in grids]
    # Even a tenth-order method would gain only 58 from degree 8 to 12.
    assert errors[2] < errors[1] / 60 < errors[0] / 3600
    assert errors[2] < 1e-6


@pytest.mark.long
def test_direct_and_reduced_resolvents_agree():
    direct, reduced = (
        jp.price(PUTS, HESTON, MARKET, engine="spectral", solver=solver) for solver in ("direct", "reduced")
    )
    assert_allclose(direct, reduced, atol=1e-5)
    assert not np.array_equal(direct, reduced)


def test_one_set_of_resolvents_serves_a_window_of_expiries(monkeypatch):
    groups = count_groups(monkeypatch)
    option = jp.European(kind="call", strike=STRIKES[:, None], maturity=np.linspace(0.3, 1.0, 8))
    found = jp.price(option, HESTON, MARKET, engine="spectral")
    assert groups == [1]
    assert_allclose(found, jp.price(option, HESTON, MARKET), atol=1e-4)


def test_whole_solution_matches_fourier():
    put = jp.European(kind="put", strike=100.0, maturity=1.0)
    solution = jp.solve(put, HESTON, MARKET)
    markets = dataclasses.replace(MARKET, spot=solution.spots[:, None])
    assert_allclose(
        solution.prices, jp.price(put, dataclasses.replace(HESTON, v0=solution.variances), markets), atol=2e-5
    )


@pytest.mark.parametrize("jump_std", [0.0, 0.004, 0.03])
def test_narrow_jumps_stay_accurate(jump_std):
    model = dataclasses.replace(MERTON, jump_std=jump_std)
    series = jp.price(PUTS, model, MARKET)
    assert_allclose(jp.price(PUTS, model, MARKET, engine="spectral"), series, atol=1e-6)
    flat = dataclasses.replace(BATES, sigma=0.0, jump_std=jump_std)
    assert_allclose(jp.price(PUTS, flat, MARKET), series, atol=1e-7)


def test_merton_series_holds_with_hundreds_of_jumps():
    model = jp.Merton(vol=0.1, jump_intensity=400.0, jump_mean=-0.002, jump_std=0.01)
    assert_allclose(jp.price(PUTS, model, MARKET), jp.price(PUTS, model, MARKET, engine="fourier"), atol=1e-8)


@pytest.mark.long
def test_a_price_that_moved_far_between_grids_is_refined_again():
    # A coarser grid passes its own check, at 3.6e-7 of the strike from the transform's price.
    option, market = jp.European("call", 107.24679, 0.03234), jp.Market(100.0, 0.031612, 0.036175)
    model = jp.Heston(0.067719, 9.59122, 0.046794, 1.51478, -0.919816)
    found = jp.evaluate(option, model, market, engine="spectral")
    assert found.accurate and abs(found.price - jp.price(option, model, market)) < 1.5e-7 * option.strike


def test_spectral_matches_fourier_on_random_draws():
    model, market, maturity, strike = draw(jp.Heston, 150, 2)
    option = jp.European(kind="put", strike=strike, maturity=maturity)
    found = jp.evaluate(option, model, market, engine="spectral")
    assert found.accurate.all()
    assert (abs(found.price - jp.price(option, model, market)) / strike).max() < 1e-6


def test_a_variance_that_drifts_far_more_than_it_diffuses():
    model = jp.Heston(v0=0.19, kappa=np.array([17.0, 9.5]), theta=[0.023, 0.062], sigma=[0.03, 0.02], rho=[-0.87, 0.6])
    put = jp.European("put", strike := np.array([149.0, 319.0]), [4.4, 10.0])
    found = jp.evaluate(put, model, MARKET, engine="spectral")
    assert found.accurate.all() and (abs(found.price - jp.price(put, model, MARKET)) < 1e-6 * strike).all()


def test_high_accuracy_is_not_held_back_by_the_ends_of_the_grid():
    """The first returns from far down its fat tail, and the second often reaches a high variance."""
    model = jp.Heston(
        v0=np.array([0.059, 0.044]), kappa=[1.39, 5.29], theta=0.145, sigma=[0.84, 3.43], rho=[-0.83, 0.1]
    )
    put = jp.European("put", strike := np.array([50.0, 83.0]), [1.19, 3.78])
    found = jp.evaluate(put, model, MARKET, engine="spectral", accuracy="high")
    assert found.accurate.all() and (abs(found.price - jp.price(put, model, MARKET)) < 1e-7 * strike).all()


def test_a_grid_that_is_too_coarse_is_flagged_with_a_fair_estimate():
    with pytest.warns(jp.AccuracyWarning, match="5 of 5 prices"):
        found = jp.evaluate(
            PUTS, HESTON, MARKET, engine="spectral", grid=jp.Grid(elements=6, degree=4, variance_degree=8, basis=12)
        )
    assert 0.01 < abs(found.price - jp.price(PUTS, HESTON, MARKET)).max() / found.error_estimate.max() < 3


def test_many_strikes_of_one_expiry_are_read_from_a_table_with_their_greeks(monkeypatch):
    rng, groups = np.random.default_rng(5), count_groups(monkeypatch)
    rows = rng.choice(["call", "put"], 6000), 100 * np.exp(rng.uniform(-0.5, 0.5, 6000)), np.tile([0.02, 0.25, 3], 2000)
    found = jp.greeks(jp.European(*rows), HESTON, MARKET)
    assert groups == [3]
    summed = jp.greeks(jp.European(*(column[::200] for column in rows)), HESTON, MARKET)
    for name in ("price", "gamma", "vanna", "volga", "theta", "d_rho"):
        assert_allclose(
            getattr(found, name)[::200], getattr(summed, name), atol=1e-7 if name == "volga" else 1e-8, err_msg=name
        )


def test_rows_that_the_table_does_not_resolve_are_summed_on_their_own(monkeypatch):
    """Each jump makes a narrow bump in the density, far from the middle of the table."""
    model, groups = jp.Merton(0.05, jump_intensity=1.0, jump_mean=-0.2, jump_std=0.05), count_groups(monkeypatch)
    option = jp.European("put", np.linspace(20, 120, 8000), 0.02)
    found = jp.evaluate(option, model, MARKET, engine="fourier")
    assert groups[0] == 4 and len(groups) > 1 and found.accurate.all()
    assert abs((found.price - jp.price(option, model, MARKET, engine="analytic")) / option.strike).max() < 1e-9
