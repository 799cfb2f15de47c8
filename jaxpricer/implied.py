"""Black-Scholes implied volatility."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.grouping import take
from jaxpricer.batching.traced import value_traced
from jaxpricer.compiling.program import program
from jaxpricer.contracts import Contract, Terms
from jaxpricer.engines.inversion import implied_deviation
from jaxpricer.engines.method import Family, log_moneyness
from jaxpricer.engines.routing import Settings
from jaxpricer.errors import FitWarning, InputError
from jaxpricer.fields import Fields, Numeric, as_number, is_traced, namespace, shape_of
from jaxpricer.market import Market
from jaxpricer.models import BlackScholes
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing import as_rows, flatten

SOLVED, TOO_LOW, TOO_HIGH, NO_PRICE, UNDETERMINED = range(5)
REASONS = {
    TOO_LOW: "too low: below the value at zero volatility",
    TOO_HIGH: "too high: above the value at any volatility",
    NO_PRICE: "not a finite price of a live option",
    UNDETERMINED: "the option's intrinsic or exercise value, as near as can be told, which does not determine a vol",
}
EUROPEAN = Family(BlackScholes, Terms("european"))
# Searches that need a numerical price give up beyond this vol.
_HIGHEST, _MOST_STEPS, _BATCH = 10.0, 60, 1024
# Time value is a difference, so below this share of the terms it is rounding error. Engines with a grid are coarser.
_FLOAT_NOISE, _ENGINE_NOISE = 1e-13, 1e-9
# Time value must be this many times a price's estimated error.
_ERROR_MARGIN = 3.0


def rounding_of(prices: np.ndarray) -> np.ndarray:
    """Half a unit of each price's last decimal place, taking it to have at least two."""
    rounding = np.zeros(len(prices))
    for places in range(10, 1, -1):
        rounding[np.abs(np.round(prices, places) - prices) <= 1e-14 * np.abs(prices)] = 0.5 * 10.0**-places
    return rounding


@program(static=0, title=lambda: "implied vols")
def _european(fields: Fields) -> tuple[Array, Array]:
    """The vol and a status for each quote, whose price may be off by its `rounding`."""
    fields = dict(zip(fields, jnp.broadcast_arrays(*fields.values()), strict=True))
    moneyness, maturity = log_moneyness(fields), fields["maturity"]
    growth = jnp.exp(fields["rate"] * maturity) / fields["strike"]
    unit = fields["price"] * growth
    intrinsic = jnp.maximum(fields["sign"] * jnp.expm1(moneyness), 0.0)
    time_value, ceiling = unit - intrinsic, jnp.exp(jnp.minimum(moneyness, 0.0))
    noise = jnp.where(intrinsic > 0, _FLOAT_NOISE * (1 + intrinsic), 1e-300) + fields["rounding"] * growth
    live = jnp.isfinite(unit + moneyness) & (maturity > 0)
    status = jnp.select(
        [~live, time_value < -noise, time_value >= ceiling * (1 - _FLOAT_NOISE), time_value <= noise],
        [NO_PRICE, TOO_LOW, TOO_HIGH, UNDETERMINED],
        SOLVED,
    )
    inside = status == SOLVED
    deviation = implied_deviation(jnp.where(inside, time_value, 0.1), jnp.where(inside, moneyness, 0.0))
    return jnp.where(inside, deviation / jnp.sqrt(jnp.where(inside, maturity, 1.0)), jnp.nan), status


class _Search(NamedTuple):
    """The secant method, kept inside a bracket."""

    vol: Numeric
    last_vol: Numeric
    last_excess: Numeric
    low: Numeric
    high: Numeric

    @classmethod
    def starting(cls, guess: Numeric, excess_at_zero: Numeric) -> "_Search":
        vol = namespace(guess).where((guess > 1e-3) & (guess < _HIGHEST), guess, 0.3)
        return cls(vol, 0 * vol, excess_at_zero, 0 * vol, 0 * vol + _HIGHEST)

    def after(self, excess: Numeric) -> "_Search":
        xp = namespace((self, excess))
        low, high = xp.where(excess < 0, self.vol, self.low), xp.where(excess < 0, self.high, self.vol)
        change = xp.where(excess == self.last_excess, 1e-100, excess - self.last_excess)
        secant = self.vol - excess * (self.vol - self.last_vol) / change
        fallback = xp.minimum((low + high) / 2, 3 * self.vol)
        vol = xp.where((secant >= low) & (secant <= xp.minimum(high, 3 * self.vol)), secant, fallback)
        return _Search(xp.where(self.moving(), vol, self.vol), self.vol, excess, low, high)

    def moving(self) -> Numeric:
        return abs(self.vol - self.last_vol) > 1e-11


def _status(price: Numeric, floor: Numeric, strike: Numeric, vol: Numeric, doubt: Numeric = 0.0) -> Numeric:
    """At the floor a range of vols fits, as when an option is exercised at once. `doubt` is the price's error."""
    xp = namespace((price, floor, strike, vol))
    noise = doubt + xp.where(floor > 0, _ENGINE_NOISE, 1e-12) * strike
    return xp.select(
        [~xp.isfinite(price), price < floor - noise, price <= floor + noise, vol > 0.99 * _HIGHEST],
        [NO_PRICE, TOO_LOW, UNDETERMINED, TOO_HIGH],
        SOLVED,
    )


def _guess(fields: Fields, rounding: Numeric = 0.0) -> Fields:
    names = ("sign", "strike", "maturity", "spot", "rate", "dividend_yield", "price")
    return {name: fields[name] for name in names} | {"rounding": rounding}


def implied_rows(
    family: Family, fields: Fields, count: int, settings: Settings, rounding: Numeric = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The vol and status of concrete rows, whose fields include `price`. Prices may be off by their `rounding`."""
    rounding, errors = np.broadcast_to(np.float64(rounding), count), np.zeros(count)
    vols, statuses = np.empty(count), np.empty(count, dtype=int)
    for start in range(0, count, _BATCH):
        rows = np.minimum(np.arange(start, start + _BATCH), count - 1)
        batch = {name: np.broadcast_to(value, _BATCH) for name, value in take(_guess(fields, rounding), rows).items()}
        vols[rows], statuses[rows] = _european(batch)
    if family == EUROPEAN:
        return vols, statuses

    prices, terms = np.broadcast_to(fields["price"], count), {name: fields[name] for name in fields.keys() - {"price"}}

    def price_at(vol: np.ndarray, rows: np.ndarray) -> np.ndarray:
        results = value_rows(family, take(terms, rows) | {"vol": vol}, len(rows), settings)
        for _, reason in results.refusals:
            raise InputError(reason)
        errors[rows] = results.outputs["error"]
        return results.outputs["price"]

    floor = price_at(np.zeros(1), np.arange(count))
    search = _Search.starting(vols, floor - prices)
    solvable = _status(prices, floor, fields["strike"], search.vol, rounding) == SOLVED
    rows = np.flatnonzero((statuses != NO_PRICE) & solvable)
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        active = _Search(*(column[rows] for column in search))
        active = active.after(price_at(active.vol, rows) - prices[rows])
        for column, values in zip(search, active, strict=True):
            column[rows] = values
        rows = rows[active.moving()]
    doubt = rounding + _ERROR_MARGIN * np.where(solvable, errors, 0.0) * fields["strike"]
    statuses = np.where(statuses == NO_PRICE, NO_PRICE, _status(prices, floor, fields["strike"], search.vol, doubt))
    return np.where(statuses == SOLVED, search.vol, np.nan), statuses


def _traced(family: Family, fields: Fields, settings: Settings) -> Array:
    guess = _european(_guess(fields))[0]
    if family == EUROPEAN:
        return guess
    shape, terms = shape_of(fields), {name: fields[name] for name in fields.keys() - {"price"}}
    price, strike = (jnp.broadcast_to(fields[name], shape) for name in ("price", "strike"))

    def excess(vol: Array) -> Array:
        return value_traced(family, terms | {"vol": vol}, settings)[0]["price"] - price

    at_zero = lax.stop_gradient(excess(np.zeros(())))  # type: ignore[arg-type]

    def find(function: Callable[[Array], Array], start: Array) -> Array:
        def unfinished(state: tuple[_Search, Any]) -> Array:
            return (state[0].moving() & (at_zero < 0)).any() & (state[1] < _MOST_STEPS)

        first = (_Search.starting(start, at_zero), 0)
        return lax.while_loop(unfinished, lambda state: (state[0].after(function(state[0].vol)), state[1] + 1), first)[
            0
        ].vol

    def divide(linear: Callable[[Array], Array], right: Array) -> Array:
        vega = linear(jnp.ones(shape))
        return right / jnp.where(vega == 0, 1.0, vega)

    vol = lax.custom_root(excess, lax.stop_gradient(jnp.broadcast_to(guess, shape)), find, divide)
    return jnp.where(_status(price, price + at_zero, strike, vol) == SOLVED, vol, jnp.nan)


def implied_vol(price: Numeric, option: Contract, market: Market, *, accuracy: str = "standard") -> Numeric:
    """The Black-Scholes vol at which each option is worth `price`, differentiated implicitly.

    A price that no vol gives has NaN, with a warning that says whether it is too low or too high. So has one that many
    vols give, such as an option's intrinsic value. A European vol is as exact as the price allows; with early exercise
    or cash dividends it is as good as the engine at `accuracy`.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.implied_vol(10.450583572185565, option, jp.Market(spot=100.0, rate=0.05))), 12)
    0.2
    """
    family, fields = flatten(option, BlackScholes(vol=0.0), market)
    if family.terms.knock or family.terms.style == "perpetual":
        raise InputError("implied vol is for European, American and Bermudan options; a barrier's is not unique")
    del fields["vol"]
    price, settings = as_number(price, "price"), Settings(accuracy=accuracy)
    fields["price"] = price if is_traced(price) else np.asarray(price, np.float64)
    shape = shape_of(fields)
    if is_traced(fields):
        require_float64(fields)
        return _traced(family, fields, settings)

    vols, statuses = implied_rows(family, as_rows(fields), math.prod(shape), settings)
    for status, reason in REASONS.items():
        if len(rows := np.flatnonzero(statuses == status)):
            places = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
            warnings.warn(
                f"no implied vol for {len(rows)} of {len(vols)} prices (at {places}), {reason}",
                FitWarning,
                stacklevel=2,
            )
    return for_caller(vols.reshape(shape))
