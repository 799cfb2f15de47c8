"""Payoffs that a user writes, against the same contracts on the other engines."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxpricer as jp
from tests.support import BLACK_SCHOLES, MARKET

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")

MONTHS = np.arange(1, 13) / 12
NAMES = ["delta", "gamma", "vega", "theta"]


def knock_out(path, strike):
    return path.above(path.spots, 92.0).prod() * path.maximum(path.spots[-1] - strike, 0.0)


def twice_the_same_condition(path):
    return path.above(path.spots[5], 105.0) ** 2 * (np.arange(12) == 5)


def worst_of_put(path):
    return path.maximum(95.0 - path.min(path.assets, axis=1)[-1], 0.0)


@pytest.mark.parametrize(
    ("own", "same", "market"),
    [
        (
            jp.PathPayoff(1.0, knock_out, MONTHS, 100.0, {"strike": [90.0, 100.0]}),
            jp.Barrier("call", [90.0, 100.0], 1.0, lower=92.0, monitoring_times=MONTHS),
            MARKET,
        ),
        pytest.param(
            jp.PathPayoff(1.0, twice_the_same_condition, MONTHS, 1.0),
            jp.Digital("call", 105.0, 0.5),
            MARKET,
            marks=pytest.mark.long,
        ),
        pytest.param(
            jp.PathPayoff(1.0, worst_of_put, [0.5, 1.0], 100.0),
            jp.European("put", 95.0, 1.0),
            jp.Basket([MARKET, jp.Market(105.0, 0.04)], "sum", 0.5),
            marks=pytest.mark.long,
        ),
    ],
    ids=["barrier", "coinciding", "basket"],
)
def test_prices_and_greeks_are_those_of_the_same_contract(own, same, market):
    found = jp.greeks(own, BLACK_SCHOLES, market, only=NAMES)
    market = jp.Basket(market.markets, "worst_of", 0.5) if isinstance(market, jp.Basket) else market
    exact = jp.greeks(same, BLACK_SCHOLES, market, only=NAMES)
    assert (abs(found.price - exact.price) < 5e-4 * own.notional).all()
    for name in NAMES:
        assert (abs(getattr(found, name) - getattr(exact, name)) <= found.errors[name]).all(), name
    assert (found.errors["delta"] < 0.1 * abs(exact.delta).max()).all()


def at_the_cap(path):
    return path.above(path.minimum(path.spots[-1], 110.0), 110.0)


def on_every_date(path):
    return path.above(path.above(path.spots, 92.0).sum(), 12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "same"),
    [
        (at_the_cap, jp.Digital("call", 110.0, 1.0)),
        (on_every_date, jp.NoTouch(1.0, lower=92.0, monitoring_times=MONTHS)),
    ],
)
def test_a_condition_on_a_value_that_is_often_at_its_level(function, same):
    found = jp.greeks(jp.PathPayoff(1.0, function, MONTHS, 1.0), BLACK_SCHOLES, MARKET, only="delta", accuracy="fast")
    exact = jp.greeks(same, BLACK_SCHOLES, MARKET, only="delta").delta
    assert abs(found.delta - exact) < found.errors["delta"] < 0.25 * exact


@dataclass
class Forward:
    strike: float

    def __call__(self, path):
        return path.spots[-1] - self.strike


def test_a_function_that_has_changed_is_compiled_again():
    function = Forward(100.0)
    first = jp.price(jp.PathPayoff(1.0, function, [1.0], 100.0), BLACK_SCHOLES, MARKET)
    function.strike = 120.0
    assert first - jp.price(jp.PathPayoff(1.0, function, [1.0], 100.0), BLACK_SCHOLES, MARKET) == approx(
        20 / np.exp(0.04)
    )


def chosen(path):
    return jnp.where(path.above(path.spots[-1], 100.0), 1.0, 0.0)


def compared(path):
    return jnp.where(path.spots[-1] > 100.0, 1.0, 0.0)


def in_a_loop(path):
    return jax.lax.scan(lambda alive, spot: (alive * (spot < 120.0),) * 2, 1.0, path.spots)[1]


def clipped(path, strike):
    return jnp.maximum(path.spots[-1] - strike, 0.0) * (path.times > 0.5).sum()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("function", "words"), [(compared, "applies > to"), (in_a_loop, "applies < to"), (chosen, "test of truth to")]
)
def test_a_bare_comparison_has_no_greeks(function, words):
    with pytest.raises(jp.InputError, match=f"{words} the spots.*path.above"):
        jp.greeks(jp.PathPayoff(1.0, function, MONTHS, 1.0), BLACK_SCHOLES, MARKET, only="delta")


@pytest.mark.long
def test_a_bare_kink_has_first_derivatives_and_no_second_ones():
    def price(strike, function=clipped):
        return jp.price(
            jp.PathPayoff(1.0, function, [1.0], 100.0, {"strike": strike}), BLACK_SCHOLES, MARKET, accuracy="fast"
        )

    assert jax.grad(price)(100.0) == approx(
        -float(jp.price(jp.Digital("call", 100.0, 1.0), BLACK_SCHOLES, MARKET)), abs=1e-3
    )
    with pytest.raises(jp.InputError, match="applies maximum"):
        jax.jacfwd(jax.jacfwd(price))(100.0)
    with pytest.raises(jp.InputError, match="applies maximum"):
        jp.greeks(jp.PathPayoff(1.0, clipped, [1.0], 100.0, {"strike": 100.0}), BLACK_SCHOLES, MARKET, only="gamma")
    with pytest.raises(jp.InputError, match="applies >"):
        jax.grad(price)(100.0, lambda path, strike: 1.0 * (path.spots[-1] > strike))


@pytest.mark.quick
def test_a_payoff_of_the_wrong_shape_is_refused():
    with pytest.raises(jp.InputError, match="one for each of its 12 dates"):
        jp.price(jp.PathPayoff(1.0, lambda path: path.spots[1:], MONTHS, 1.0), BLACK_SCHOLES, MARKET)
