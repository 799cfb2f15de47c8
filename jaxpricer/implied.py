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

SOLVED, TOO_LOW, TOO_HIGH, NO_PRICE = range(4)
REASONS = {
    TOO_LOW: "too low: below the value at zero volatility",
    TOO_HIGH: "too high: above the value at any volatility",
    NO_PRICE: "not a finite price of a live option",
}
EUROPEAN = Family(BlackScholes, Terms("european"))
# Searches that need a numerical price give up beyond this vol.
_HIGHEST, _MOST_STEPS, _BATCH = 10.0, 60, 1024


@program(static=0, title=lambda: "implied vols")
def _european(fields: Fields) -> tuple[Array, Array]:
    """The vol and a status for each quote. A price equal to the intrinsic value has a vol of zero."""
    fields = dict(zip(fields, jnp.broadcast_arrays(*fields.values()), strict=True))
    moneyness, maturity = log_moneyness(fields), fields["maturity"]
    unit = fields["price"] * jnp.exp(fields["rate"] * maturity) / fields["strike"]
    intrinsic = jnp.maximum(fields["sign"] * jnp.expm1(moneyness), 0.0)
    time_value, ceiling = unit - intrinsic, jnp.exp(jnp.minimum(moneyness, 0.0))
    rounding = jnp.where(intrinsic > 0, 1e-15 * (1 + intrinsic), 0.0)
    live = jnp.isfinite(unit + moneyness) & (maturity > 0)
    status = jnp.select([~live, time_value < -rounding, time_value >= ceiling], [NO_PRICE, TOO_LOW, TOO_HIGH], SOLVED)
    inside = (status == SOLVED) & (time_value > 1e-300)
    deviation = implied_deviation(jnp.where(inside, time_value, 0.1), jnp.where(inside, moneyness, 0.0))
    vol = jnp.where(inside, deviation / jnp.sqrt(jnp.where(inside, maturity, 1.0)), 0.0)
    return jnp.where(status == SOLVED, vol, jnp.nan), status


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


def _status(price: Numeric, floor: Numeric, strike: Numeric, vol: Numeric) -> Numeric:
    """At the floor itself a range of vols fits, for an option that is exercised at once; that counts as too low."""
    xp = namespace((price, floor, strike, vol))
    high = xp.where(vol > 0.99 * _HIGHEST, TOO_HIGH, SOLVED)
    return xp.where(xp.isfinite(price), xp.where(price <= floor + 1e-12 * strike, TOO_LOW, high), NO_PRICE)


def _guess(fields: Fields) -> Fields:
    return {name: fields[name] for name in ("sign", "strike", "maturity", "spot", "rate", "dividend_yield", "price")}


def implied_rows(family: Family, fields: Fields, count: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The vol and status of concrete rows, whose fields include `price`."""
    vols, statuses = np.empty(count), np.empty(count, dtype=int)
    for start in range(0, count, _BATCH):
        rows = np.minimum(np.arange(start, start + _BATCH), count - 1)
        batch = {name: np.broadcast_to(value, _BATCH) for name, value in take(_guess(fields), rows).items()}
        vols[rows], statuses[rows] = _european(batch)
    if family == EUROPEAN:
        return vols, statuses

    prices, terms = np.broadcast_to(fields["price"], count), {name: fields[name] for name in fields.keys() - {"price"}}

    def price_at(vol: np.ndarray, rows: np.ndarray) -> np.ndarray:
        results = value_rows(family, take(terms, rows) | {"vol": vol}, len(rows), settings)
        for _, reason in results.refusals:
            raise InputError(reason)
        return results.outputs["price"]

    floor = price_at(np.zeros(1), np.arange(count))
    search = _Search.starting(vols, floor - prices)
    rows = np.flatnonzero((statuses != NO_PRICE) & (_status(prices, floor, fields["strike"], search.vol) == SOLVED))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        active = _Search(*(column[rows] for column in search))
        active = active.after(price_at(active.vol, rows) - prices[rows])
        for column, values in zip(search, active, strict=True):
            column[rows] = values
        rows = rows[active.moving()]
    statuses = np.where(statuses == NO_PRICE, NO_PRICE, _status(prices, floor, fields["strike"], search.vol))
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

    A price that no vol gives has NaN, with a warning that says whether it is too low or too high. A European vol is as
    exact as the price allows; with early exercise or cash dividends it is as good as the engine at `accuracy`.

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
