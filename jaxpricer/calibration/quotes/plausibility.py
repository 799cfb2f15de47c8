"""Whether the rates and forwards that a chain implies could be those of a market."""

import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.schedules import DAYS_PER_YEAR

# Wide enough for the lira, and for stocks that are hard to borrow.
_LOWEST_RATE, _HIGHEST_RATE, _HIGHEST_GIVEN_RATE = -0.25, 0.75, 3.0
# A discount factor this near 1 is no evidence of a rate, however short the expiry.
_NEGLIGIBLE_DISCOUNT = 0.01
# The largest plausible |ln(forward / expected)|: a constant, a term per year, and the constant for futures.
_FORWARD_GAP, _FORWARD_DRIFT, _FUTURE_GAP = 0.2, 0.3, 1.5
# A spot disagrees with the forwards if no yield in this range brings them within this relative distance.
_SPOT_SLACK, _LEAST_YIELD, _MOST_YIELD = 0.003, -0.02, 0.08
# The highest plausible borrow fee, and the share of the nearest forward's gap that a fee may leave unexplained.
_HIGHEST_FEE, _FEE_SLACK = 10.0, 0.5
# No chain has all of its strikes beyond this factor of the forward.
_FARTHEST_STRIKES = 5.0


class AbsurdRate(InputError):
    """Parity gives a rate that no market has."""


def check_strikes(moneyness: np.ndarray) -> None:
    """`moneyness` is ln(forward / strike) of every quote that would be fitted."""
    if np.abs(moneyness).min() > np.log(_FARTHEST_STRIKES):
        raise InputError(
            f"these quotes have an absurd forward, of {np.exp(np.median(moneyness)):.3g} times their typical strike; "
            "check --spot and the units of the strikes, and write strikes that are shares of the spot with a % sign"
        )


def check_given_rates(rates: np.ndarray, name: str) -> None:
    for rate in rates[np.abs(rates) > _HIGHEST_GIVEN_RATE][:1]:
        raise InputError(f"a {name} of {rate:,.0%} is absurd; write 5% as 0.05")


def check_parity(discounts: np.ndarray) -> None:
    """`discounts` are the slopes of put minus call in the strike over the expected discount factors, so near 1."""
    if len(discounts) and not 0.25 < (typical := np.median(discounts)) < 2:
        cause = "calls and puts may be swapped" if typical < -0.25 else "strikes and prices may be in different units"
        raise InputError(
            f"these quotes imply an absurd rate: a put less its call rises by {typical:.3g} for each unit of strike, "
            f"where it should be near 1; {cause}"
        )


def sensible_rates(rates: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    """The implied rates, with NaN for a few absurd ones. If most are, that is an error."""
    absurd = ((rates < _LOWEST_RATE) | (rates > _HIGHEST_RATE)) & (np.abs(rates * maturities) > _NEGLIGIBLE_DISCOUNT)
    if 2 * absurd.sum() > np.isfinite(rates).sum():
        raise AbsurdRate(
            f"these quotes imply an absurd rate of {np.median(rates[absurd]):,.0%}; check the date, the expiries and "
            "the units of the strikes, or give --rate"
        )
    return np.where(absurd, np.nan, rates)


def borrow_fee(forwards: np.ndarray, expected: np.ndarray, maturities: np.ndarray) -> float:
    """The yield that explains low forwards, or 0. A fee's gap grows from zero with time, unlike a wrong spot's."""
    known = np.flatnonzero(forwards > 0)
    if len(known) < 2:
        return 0.0
    near, far = known[0], known[min(np.searchsorted(maturities[known], 2 * maturities[known[0]]), len(known) - 1)]
    first, later = -np.log(forwards / expected)[[near, far]]
    fee = (later - first) / (maturities[far] - maturities[near])
    at_once = first - fee * maturities[near]
    return float(fee) if _MOST_YIELD < fee < _HIGHEST_FEE and abs(at_once) < _FEE_SLACK * first else 0.0


def sensible_forwards(
    forwards: np.ndarray, expected: np.ndarray, maturities: np.ndarray, on_futures: np.ndarray
) -> np.ndarray:
    """Put NaN for forwards that are absurdly far from those `expected` from the spot. Raise if most of them are."""
    with np.errstate(invalid="ignore", divide="ignore"):
        gap = np.where(forwards <= 0, np.inf, np.abs(np.log(forwards / expected)))
        # A fee may be expected to last, or to end at any time.
        fee = borrow_fee(forwards, expected, maturities)
        gap = np.where(forwards < expected, gap - fee * maturities, gap)
    absurd = gap > np.where(on_futures, _FUTURE_GAP, _FORWARD_GAP) + _FORWARD_DRIFT * maturities
    # The nearest expiries tell most about the spot, since no yield can excuse them.
    nearest = absurd[np.isfinite(forwards)][:3]
    if 2 * nearest.sum() > len(nearest) or 2 * absurd.sum() > np.isfinite(forwards).sum():
        at = np.flatnonzero(absurd)[0]
        raise InputError(
            f"these quotes have an absurd forward of {forwards[at]:.6g} at {DAYS_PER_YEAR * maturities[at]:.3g} days, "
            f"where the spot gives {expected[at]:.6g}; check --spot and the units of the strikes, "
            "or give a forward column"
        )
    return np.where(absurd, np.nan, forwards)


def spot_warnings(forwards: np.ndarray, expected: np.ndarray, spots: np.ndarray, maturities: np.ndarray) -> list[str]:
    """Say so if the nearest forwards that the quotes imply all need another spot."""
    near = np.flatnonzero(np.isfinite(forwards))[:2]
    gap, years = np.log(forwards / expected)[near], maturities[near]
    above, below = gap > _SPOT_SLACK - _LEAST_YIELD * years, gap < -_SPOT_SLACK - _MOST_YIELD * years
    if not len(near) or not (above.all() or below.all()) or borrow_fee(forwards, expected, maturities):
        return []
    spot, dividend = spots[near[0]], "" if above.all() else ", or with a dividend due"
    made_at = spot * np.exp(gap[0])
    return [f"the spot, {spot:.6g}, disagrees with the quotes, which were made at about {made_at:.5g}{dividend}"]
