"""Whether a price gives a vol, and if not why not."""

import numpy as np

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.pricing.implied.search import HIGHEST_VOL

SOLVED, TOO_LOW, TOO_HIGH, NO_PRICE, UNDETERMINED = range(5)
REASONS = {
    TOO_LOW: "too low: below the value at zero volatility",
    TOO_HIGH: "too high: above the value at any volatility",
    NO_PRICE: "not a finite price of a live option",
    UNDETERMINED: "the option's intrinsic or exercise value, as near as can be told, which does not determine a vol",
}
# As fractions of the strike, the least time value that an engine resolves: above a positive floor, and above zero.
_ENGINE_ERROR, _ROUNDING = 1e-9, 1e-12


def rounding_of(prices: np.ndarray) -> np.ndarray:
    """Half a unit of each price's last decimal place, taking it to have at least two."""
    rounding = np.zeros(len(prices))
    for decimals in range(10, 1, -1):
        rounding[np.abs(np.round(prices, decimals) - prices) <= 1e-14 * np.abs(prices)] = 0.5 * 10.0**-decimals
    return rounding


def status_of(price: Numeric, floor: Numeric, strike: Numeric, vol: Numeric, price_error: Numeric = 0.0) -> Numeric:
    """`floor` is the price at zero vol. A range of vols gives that price, as when an option is exercised at once."""
    xp = namespace((price, floor, strike, vol))
    uncertainty = price_error + xp.where(floor > 0, _ENGINE_ERROR, _ROUNDING) * strike
    return xp.select(
        [~xp.isfinite(price), price < floor - uncertainty, price <= floor + uncertainty, vol > 0.99 * HIGHEST_VOL],
        [NO_PRICE, TOO_LOW, UNDETERMINED, TOO_HIGH],
        SOLVED,
    )
