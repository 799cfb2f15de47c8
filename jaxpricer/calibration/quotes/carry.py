"""Rates and yields on the way to an expiry, which early exercise and cash dividends depend on."""

import numpy as np

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.curves import Curve
from jaxpricer.io.chains.quotes import DividendSchedule

# Each round cuts the error in a residual yield by at least the dividends' share of the spot.
_MOST_ROUNDS, _EXACT = 2000, 1e-15


def zero_rate(given: float | Curve | None, time: np.ndarray) -> np.ndarray:
    """The zero rate to each time, or NaN if none is given."""
    if isinstance(given, Curve):
        return np.asarray(curves.averaged(given, "zero_rate", time))
    return np.full(np.shape(time), np.nan if given is None else given)


def paid_by(schedule: DividendSchedule, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and amounts of the dividends up to each maturity, on a last axis, with zeros for later ones."""
    times, amounts = np.reshape(schedule, (-1, 2)).T
    due = times <= maturity[..., None] + SAME_TIME
    return np.where(due, times, 0.0), np.where(due, amounts, 0.0)


def residual_yield(
    spots: Numeric, forwards: np.ndarray, maturities: np.ndarray, rate: Curve, schedule: DividendSchedule
) -> Curve:
    """The yield that gives each expiry its forward, when the dividends are paid as well."""
    times, amounts = paid_by(schedule, maturities)
    times, amounts = np.column_stack([times, maturities]), np.column_stack([amounts, forwards])
    rates, yields = zero_rate(rate, times), np.zeros(len(maturities))
    for _ in range(_MOST_ROUNDS):
        carry = rates - zero_rate(Curve.unchecked(maturities, yields), times)
        # The spot is what the dividends and the forward are worth, discounted at the carry.
        miss = np.log(spots / (amounts * np.exp(-carry * times)).sum(axis=1))
        yields = yields + miss / maturities
        if np.abs(miss).max() < _EXACT:
            break
    return Curve.unchecked(maturities, yields)


def flat_yield(
    rate: Curve, dividend_yield: Curve, schedule: DividendSchedule, spot: float, maturity: np.ndarray
) -> np.ndarray:
    """The yield that, with the zero rate to each maturity and the dividends, gives the forward that the curves do."""
    times, amounts = paid_by(schedule, maturity)
    on_the_way = zero_rate(rate, times) - zero_rate(dividend_yield, times)
    # Dividends far beyond the quotes may add up to more than the stock, which then has no forward to match.
    kept = np.maximum(spot - (amounts * np.exp(-on_the_way * times)).sum(axis=-1), 0.0)
    carry = first = zero_rate(rate, maturity) - zero_rate(dividend_yield, maturity)
    life = np.where(amounts.any(axis=-1) & (kept > 0), maturity, np.inf)
    for _ in range(_MOST_ROUNDS):
        cash = (amounts * np.exp(-carry[..., None] * times)).sum(axis=-1)
        change = np.log((kept * np.exp((first - carry) * np.where(life < np.inf, life, 0.0)) + cash) / spot) / life
        carry = carry + change
        if np.abs(change).max(initial=0.0) < _EXACT:
            break
    return zero_rate(rate, maturity) - carry


def thinned(paths: tuple[Curve, ...], maturities: np.ndarray, tolerance: Numeric, most: int) -> np.ndarray:
    """For each maturity, a few pillars that keep every curve's rate times time within its tolerance until then.

    Each pillar costs the solver an interval. A row has at most `most` before its maturity, and is padded with that.
    """
    every = np.unique(np.concatenate([path.times for path in paths]))
    pillars = np.repeat(maturities[:, None], most + 1, axis=1)
    for row, maturity, allowed in zip(pillars, maturities, np.broadcast_to(tolerance, len(maturities)), strict=True):
        times = np.concatenate([[0.0], every[(every > 0) & (every < maturity - SAME_TIME)], [maturity]])
        totals, kept = [zero_rate(path, times) * times for path in paths], [0, len(times) - 1]
        for _ in range(most):
            misses = sum(np.abs(total - np.interp(times, times[kept], total[kept])) for total in totals)
            if np.max(misses) <= allowed:
                break
            kept = sorted([*kept, int(np.argmax(misses))])
        row[: len(kept) - 1] = times[kept[1:]]
    return pillars[:, : (pillars < maturities[:, None]).sum(axis=1).max(initial=0) + 1]
