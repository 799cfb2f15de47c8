"""Composition with JAX."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, MERTON, python, slope

AT_THE_MONEY = jp.European(kind="put", strike=100.0, maturity=1.0)
NO_CARRY = jp.Market(spot=100.0)
AMERICAN = jp.American(kind="put", strike=100.0, maturity=1.0)


@pytest.mark.parametrize(("engine", "slack"), [("fourier", 1e-9), ("spectral", 3e-4)])
def test_jit_vmap_grad_jacfwd_and_hessian_with_the_spot_on_the_strike(engine, slack):
    expected = jp.greeks(AT_THE_MONEY, HESTON, NO_CARRY)

    def of_spot(spot):
        return jp.price(AT_THE_MONEY, HESTON, jp.Market(spot=spot), engine=engine)

    def of_model(model):
        return jp.price(AT_THE_MONEY, model, NO_CARRY, engine=engine)

    assert_allclose(jax.jit(jax.hessian(of_spot))(100.0), expected.gamma, rtol=slack)
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(of_spot)))(jnp.array([100.0, 90.0]))[0], expected.delta, rtol=slack)
    value, gradient = jax.jit(jax.value_and_grad(of_model))(HESTON)
    assert isinstance(gradient, jp.Heston)
    assert_allclose(value, expected.price, rtol=slack)
    assert_allclose(
        jax.tree.leaves(gradient), [expected.parameters[name] for name in HESTON.columns().values()], rtol=slack
    )


@pytest.mark.quick
def test_gradient_in_every_field_of_the_contract_and_market():
    option = jp.Barrier(kind="call", strike=95.0, maturity=1.0, lower=80.0, upper=140.0, rebate=2.0)
    by_option, by_market = jax.jit(jax.grad(lambda option, market: jp.price(option, BLACK_SCHOLES, market), (0, 1)))(
        option, MARKET
    )
    for name in ("strike", "maturity", "lower", "upper", "rebate"):
        bumped = slope(
            lambda x, name=name: jp.price(dataclasses.replace(option, **{name: x}), BLACK_SCHOLES, MARKET),
            getattr(option, name),
            1e-3,
        )
        assert_allclose(getattr(by_option, name), bumped, atol=1e-8)
    assert_allclose(by_market.rate, jp.greeks(option, BLACK_SCHOLES, MARKET).rho, rtol=1e-10)


@pytest.mark.quick
def test_traced_broadcasting_matches_plain_calls():
    option = jp.European(
        kind=["call", "put", "put"], strike=[90.0, 100.0, 110.0], maturity=np.array([0.0, 0.5])[:, None, None]
    )
    model = dataclasses.replace(HESTON, v0=np.array([0.02, 0.04, 0.06, 0.08])[:, None])
    traced = jax.jit(jp.price)(option, model, MARKET)
    assert traced.shape == (2, 4, 3)
    assert jax.jit(jp.price)(jp.European("put", 100.0, np.zeros(0)), HESTON, MARKET).shape == (0,)
    assert_allclose(traced, jp.price(option, model, MARKET), atol=1e-10)


@pytest.mark.slow
def test_traced_americans_take_each_route():
    market = jp.Market(spot=100.0, rate=[0.05, -0.01, -0.01, 0.05], dividend_yield=[0.0, 0.0, -0.04, 0.0])
    model = jp.BlackScholes(vol=[0.2, 0.2, 0.2, 0.0])
    (_, prices), vegas = jax.jit(
        jax.value_and_grad(lambda model, market: ((p := jp.price(AMERICAN, model, market)).sum(), p), has_aux=True)
    )(model, market)
    assert_allclose(prices, jp.price(AMERICAN, model, market), atol=1e-9)
    bumped = slope(lambda vol: jp.price(AMERICAN, jp.BlackScholes(vol=vol), market)[:3], 0.2, 2e-3)
    assert_allclose(vegas.vol, [*bumped, 0], rtol=1e-3)


def test_invalid_traced_input_is_nan_and_spares_its_neighbours():
    def of(strike, rho):
        return jp.price(
            jp.European(kind="put", strike=strike, maturity=1.0), dataclasses.replace(HESTON, rho=rho), MARKET
        )

    assert np.isnan(jax.jit(of)(jnp.array([-1.0, 100.0]), 1.5)).all()
    assert_allclose(jax.jit(of)(jnp.array([-1.0, 100.0]), -0.7), [np.nan, jp.price(AT_THE_MONEY, HESTON, MARKET)])


@pytest.mark.parametrize("engine", ["auto", "spectral"])
def test_new_values_do_not_recompile(engine, caplog):
    def both(scale):
        call = (
            jp.European(kind="call", strike=[90.0 * scale, 100.0], maturity=scale),
            dataclasses.replace(HESTON, kappa=scale),
            MARKET,
        )
        return jp.price(*call, engine=engine), jax.vmap(
            lambda spot: jp.price(*call[:2], jp.Market(spot=spot), engine=engine)
        )(np.array([scale * 99]))

    with jax.log_compiles():
        both(1.5)
        assert "Compiling" in caplog.text
        caplog.clear()
        both(1.2)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("option", "model", "engine"),
    [
        (AT_THE_MONEY, MERTON, "analytic"),
        (AT_THE_MONEY, BATES, "fourier"),
        (AT_THE_MONEY, HESTON, "spectral"),
        (AMERICAN, BLACK_SCHOLES, "integral"),
        (jp.Barrier(kind="put", strike=100.0, maturity=1.0, lower=80.0, knock="in"), BLACK_SCHOLES, "analytic"),
        (
            jp.Barrier(kind="put", strike=100.0, maturity=1.0, lower=80.0, monitoring_times=[0.5], style="american"),
            BATES,
            "spectral",
        ),
    ],
    ids=["analytic", "fourier", "spectral", "integral", "images", "stepping"],
)
def test_price_and_gradient_lower_for_cuda_without_host_calls(option, model, engine):
    function = jax.jit(jax.value_and_grad(lambda model: jp.price(option, model, MARKET, engine=engine)))
    module = jax.export.export(function, platforms=["cuda"])(model).mlir_module()
    assert "callback" not in module.lower() and "lapack" not in module.lower()


def test_plain_calls_are_float64_and_change_no_setting():
    script = """
import jax, jaxpricer as jp
call = jp.European(kind="call", strike=100.0, maturity=1.0), jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05)
print(f"{2 * jp.price(*call):.12f}", jax.numpy.ones(1).dtype, jax.jit(lambda x: x * jp.price(*call))(1.0).dtype)
try:
    jax.grad(lambda model: jp.price(call[0], model, call[2]))(call[1])
except ValueError as error:
    print(error)
"""
    plain, refusal = python("-c", script).stdout.splitlines()
    assert plain == "20.901167144371 float32 float32"
    assert 'jax.config.update("jax_enable_x64", True)' in refusal


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.European(kind="put", strike=[1, -2], maturity=1), r"strike .* -2\.0"),
        (lambda: jp.European(kind="straddle", strike=1, maturity=1), "kind .* 'straddle'"),
        (lambda: jp.European(kind="put", strike="abc", maturity=1), "strike .* 'abc'"),
        (lambda: dataclasses.replace(HESTON, rho=1.5), r"rho .* 1\.5"),
        (lambda: jp.Market(spot=np.nan), "spot .* nan"),
        (lambda: jp.Barrier(kind="put", strike=1, maturity=1, lower=3, upper=2), r"lower must be below .* 3\.0"),
        (
            lambda: jp.Barrier(kind="put", strike=1, maturity=1, lower=3, monitoring_times=[2]),
            r"monitoring_times .* 2\.0",
        ),
        (lambda: jp.price(AMERICAN, HESTON, MARKET, engine="fourier"), "fourier engine prices only"),
        (lambda: jp.price(AMERICAN, HESTON, MARKET, accuracy="best"), "accuracy .* 'best'"),
        (lambda: jp.price(AT_THE_MONEY, jp.BlackScholes(vol=[1, 2]), jp.Market(spot=[1, 2, 3])), "do not broadcast"),
    ],
)
def test_invalid_input_names_the_field_and_the_value(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.long
def test_a_traced_price_that_is_far_off_is_priced_again():
    touch, market = jp.OneTouch(maturity=1.0, upper=105.0, payout=100.0), jp.Market(100.0, 0.04, 0.012)
    found = jax.jit(lambda model: jp.price(touch, model, market))(jp.Heston(0.03, 2.0, 0.05, 3.0, -0.75))
    assert abs(found - 66.123) < 0.001


FORKS = """
import multiprocessing, jaxpricer as jp

def price(spot):
    return jp.price(jp.European("put", 100.0, 1.0), jp.BlackScholes(0.2), jp.Market(spot))

price(100.0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(price, [101.0]).get(timeout=60)
"""


def test_a_forked_worker_names_spawn_and_does_not_hang():
    assert "spawn" in python("-c", FORKS).stderr.splitlines()[-1]
