"""Whether a price gives a vol, and if not why not."""

import numpy as np

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.pricing.implied.search import HIGHEST

SOLVED, TOO_LOW, TOO_HIGH, NO_PRICE, UNDETERMINED = range(5)
REASONS = {
    TOO_LOW: "too low: below the value at zero volatility",
    TOO_HIGH: "too high: above the value at any volatility",
    NO_PRICE: "not a finite price of a live option",
    UNDETERMINED: "the option's intrinsic or exercise value, as near as can be told, which does not determine a vol",
}
# Below these shares of the strike, time value is lost in an engine's error, and a price with no floor in rounding.
_ENGINE_NOISE, _FLOAT_NOISE = 1e-9, 1e-12


def rounding_of(prices: np.ndarray) -> np.ndarray:
    """Half a unit of each price's last decimal place, taking it to have at least two."""
    rounding = np.zeros(len(prices))
    for places in range(10, 1, -1):
        rounding[np.abs(np.round(prices, places) - prices) <= 1e-14 * np.abs(prices)] = 0.5 * 10.0**-places
    return rounding


def status_of(price: Numeric, floor: Numeric, strike: Numeric, vol: Numeric, doubt: Numeric = 0.0) -> Numeric:
    """At the floor a range of vols fits, as when an option is exercised at once. `doubt` is the price's error."""
    xp = namespace((price, floor, strike, vol))
    noise = doubt + xp.where(floor > 0, _ENGINE_NOISE, _FLOAT_NOISE) * strike
    return xp.select(
        [~xp.isfinite(price), price < floor - noise, price <= floor + noise, vol > 0.99 * HIGHEST],
        [NO_PRICE, TOO_LOW, UNDETERMINED, TOO_HIGH],
        SOLVED,
    )
