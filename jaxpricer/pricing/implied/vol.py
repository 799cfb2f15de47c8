"""The public function, and its form under a trace."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import ArrayLike, Floats, as_number, broadcast_shape, in_float64, is_traced
from jaxpricer.batching.traced import value_traced
from jaxpricer.contracts import Contract
from jaxpricer.engines import Case, Settings
from jaxpricer.errors import FitWarning, InputError
from jaxpricer.market import Market
from jaxpricer.models import BlackScholes
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing.call import Call, checked
from jaxpricer.pricing.implied.european import as_european, european_vols
from jaxpricer.pricing.implied.rows import has_one_vol, implied_rows
from jaxpricer.pricing.implied.search import MOST_STEPS, Search
from jaxpricer.pricing.implied.statuses import REASONS, SOLVED, status_of


def _with_one_rank(call: Call) -> Case:
    def full(name: str, value: Any) -> Array:
        return jnp.broadcast_to(value, call.shape + (np.shape(value)[-1:] if name in call.family.lists else ()))

    return call.family.case({name: full(name, value) for name, value in call.columns.items()})


def _traced(call: Call, price: Array, settings: Settings) -> Array:
    family, columns, shape = call.family, call.columns, call.shape
    european, price = as_european(_with_one_rank(call)), jnp.broadcast_to(price, shape)
    guess = european_vols(european, price, 0.0)[0]
    if family.depends_only_on_expiry:
        return guess

    def excess(vol: Any) -> Array:
        prices = value_traced(replace(call, columns=columns | {"vol": vol}), settings, usable=call.usable)[0]["price"]
        return jnp.broadcast_to(prices, shape) - price

    at_zero = lax.stop_gradient(excess(np.zeros(())))

    def find(function: Callable[[Array], Array], start: Array) -> Array:
        def unfinished(state: tuple[Search, Any]) -> Array:
            return (state[0].moving() & (at_zero < 0)).any() & (state[1] < MOST_STEPS)

        def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
            return state[0].after(function(state[0].vol)), state[1] + 1

        return lax.while_loop(unfinished, step, (Search.starting(start, at_zero), 0))[0].vol

    def divide(linear: Callable[[Array], Array], right: Array) -> Array:
        vega = linear(jnp.ones(shape))
        return right / jnp.where(vega == 0, 1.0, vega)

    vol = lax.custom_root(excess, lax.stop_gradient(guess), find, divide)
    return jnp.where(status_of(price, price + at_zero, european.terms.strike, vol) == SOLVED, vol, jnp.nan)


def implied_vol(price: ArrayLike, option: Contract, market: Market, *, accuracy: str = "standard") -> Floats:
    """The Black-Scholes vol at which each option is worth `price`, differentiated implicitly: d vol = d price / vega.

    A European vol is as exact as the price allows; with early exercise or cash dividends it is as good as the engine.

    Args:
        price: It broadcasts with the numbers of the option and the market.
        option: A `European`, an `American` or a `Bermudan`.
        market: The spot and its carry.
        accuracy: As for `jaxpricer.price`.

    Returns:
        The vols. A price that no vol gives has NaN, with a warning that says whether it is too low or too high. So has
        one that many vols give, such as an option's intrinsic value.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.implied_vol(10.450583572185565, option, jp.Market(spot=100.0, rate=0.05))), 12)
    0.2
    """
    call, settings = checked(option, BlackScholes(vol=0.0), market), Settings(accuracy=accuracy)
    if not has_one_vol(call.family):
        raise InputError("implied vol is for European, American and Bermudan options; others may have no unique one")
    given = as_number(price, "price")
    call = replace(call, shape=broadcast_shape({"price": np.shape(given), "the option and market": call.shape}))
    if is_traced((given, call.columns)):
        require_float64(given)
        return _traced(call, in_float64(given), settings)

    prices = np.broadcast_to(in_float64(given), call.shape).reshape(math.prod(call.shape))
    vols, statuses = implied_rows(call.flattened(), prices, settings)
    for status, reason in REASONS.items():
        if len(rows := np.flatnonzero(statuses == status)):
            positions = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
            warnings.warn(
                f"no implied vol for {len(rows)} of {len(vols)} prices (at {positions}), {reason}",
                FitWarning,
                stacklevel=2,
            )
    return for_caller(vols.reshape(call.shape))
