"""The forwards of a chain in which no strike has both a call and a put.

Two things still reveal a forward. A deep in-the-money option is nearly a forward contract. And at the seam, where puts
give way to calls, the two halves of the smile must join. A gap is ln(true forward / the curve's forward).
"""

import math

import numpy as np

from jaxpricer.calibration.quotes.parity import robust_mean
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.models import BlackScholes

# A quote is deep beyond this many standard deviations. Its vol is at most this multiple of the at-the-money vol.
_DEEP, _STEEPEST_WING = 1.5, 2.0
# The likely multiple at low strikes and at high strikes, given the usual skew of equities.
_LOW_WING, _HIGH_WING = 1.4, 1.0
# The prior standard deviations of the errors in a given spot, a missing yield, a given yield and a given rate.
_SPOT_ERROR, _MISSING_YIELD_ERROR, _YIELD_ERROR, _RATE_ERROR = 0.05, 0.03, 0.003, 0.005
# How far one expiry's forward may stray from the trend of the others, as it does with cash dividends.
_EXPIRY_ERROR = 0.001
_LEAST_QUOTES = 4
# Whatever the spot, quotes are deep if the slope of their price in the strike is above this.
_DEEP_SLOPE = 0.95
# The error in extrapolating each half of a curved smile linearly to the seam, as a share of the vol.
_SEAM_ERROR = 0.02
# A gap is believed if it is more than this many standard errors.
SIGNIFICANT = 2.5


def gap_by_slope(smiles: Smiles) -> float:
    """A first estimate of the gap, or 0, from slopes in the strike, since a wrong spot can hide deep quotes."""
    chain, curve = smiles.chain, smiles.curve
    for maturity, forward, discount in zip(curve.maturities, curve.forwards, curve.discounts, strict=True):
        rows = np.flatnonzero((chain.maturity == maturity) & np.isfinite(chain.price))
        rows = rows[np.argsort(chain.sign[rows] * chain.strike[rows])]
        if len(rows) < _LEAST_QUOTES or np.ptp(chain.sign[rows]) or (chain.sign[rows[0]] < 0 and chain.is_american):
            continue
        sign, strike, price = chain.sign[rows[0]], chain.strike[rows[:3]], chain.price[rows[:3]] / discount
        bound = np.median(strike + sign * price)
        if bound > 0 and price[0] - price[2] > _DEEP_SLOPE * abs(strike[2] - strike[0]):
            return math.log(bound / forward) if sign * (bound - forward) > 0 else 0.0
    return 0.0


def forward_gaps(smiles: Smiles) -> tuple[np.ndarray, np.ndarray]:
    """The gap of each expiry, and its standard error."""
    vols = smiles.vols(smiles.chain.price)
    gaps, errors = _deep_gaps(smiles, vols)
    for at in range(len(gaps)):
        if (seam := _seam_gap(smiles, vols, at)) and seam[1] < errors[at]:
            gaps[at], errors[at] = seam
    return gaps, errors


def _seam_gap(smiles: Smiles, vols: np.ndarray, at: int) -> tuple[float, float] | None:
    """One Newton step to the forward at which the line through the last two puts meets that of the first two calls."""
    chain, maturity, forward = smiles.chain, smiles.curve.maturities[at], smiles.curve.forwards[at]
    rows = np.flatnonzero((chain.maturity == maturity) & (vols > 0))
    rows = rows[np.unique(chain.strike[rows], return_index=True)[1]]
    puts, calls = rows[chain.sign[rows] < 0][-2:], rows[chain.sign[rows] > 0][:2]
    if len(puts) + len(calls) < 4 or chain.strike[puts[1]] > chain.strike[calls[0]]:
        return None
    rows = np.concatenate([puts, calls])
    log_strike, std_dev = np.log(chain.strike[rows] / forward), vols[rows] * math.sqrt(maturity)
    half = (log_strike[2] - log_strike[1]) / 2
    left, right = half / (log_strike[1] - log_strike[0]), half / (log_strike[3] - log_strike[2])
    step_at_seam = np.array([-left, 1 + left, -1 - right, right])  # the puts' line less the calls'
    d1 = std_dev / 2 - log_strike / std_dev
    vega = np.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi) + 1e-300  # per unit of std_dev, for a forward of 1
    delta = chain.sign[rows] * np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in chain.sign[rows] * d1])
    slope = -step_at_seam @ (delta / vega)
    quote_error = (np.nan_to_num(chain.ask - chain.bid)[rows] / 4 + chain.rounding) / forward / vega
    # The further apart the puts and the calls are, the worse the linear extrapolation is.
    curvature = _SEAM_ERROR * std_dev.mean() * max(1.0, (half / std_dev.mean()) ** 2 * 4)
    error = np.linalg.norm(step_at_seam * quote_error) + curvature
    return (-(step_at_seam @ std_dev) / slope, error / slope) if slope > 0 else None


def _deep_gaps(smiles: Smiles, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chain, curve = smiles.chain, smiles.curve
    prices, forward = chain.price - smiles.premium, smiles.forwards()
    gaps, errors = np.zeros(len(curve.maturities)), np.full(len(curve.maturities), np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        depth = chain.sign * np.log(forward / chain.strike)
        at_the_money = _at_the_money(smiles, vols, np.abs(depth))
        deep = np.isfinite(prices) & (depth > _DEEP * at_the_money * np.sqrt(chain.maturity))
    # A deep American put is exercised, and then says nothing of the forward.
    rows = np.flatnonzero(deep & ((chain.sign > 0) | (not chain.is_american)))
    if not len(rows):
        return gaps, errors

    maturity, forward = chain.maturity[rows], forward[rows]
    discounted = forward * np.exp(-smiles.rates()[0][rows] * maturity)
    flat, likely, steepest = (
        smiles.prices(BlackScholes.from_fields({"vol": wing * at_the_money[rows]}), rows)
        for wing in (1.0, np.where(chain.sign[rows] > 0, _LOW_WING, _HIGH_WING), _STEEPEST_WING)
    )
    gap = chain.sign[rows] * (prices[rows] - likely) / discounted
    error = (np.nan_to_num(chain.ask - chain.bid)[rows] / 4 + chain.rounding + steepest - flat) / discounted
    error += _RATE_ERROR * maturity * np.abs(1 - chain.strike[rows] / forward) + 1e-4
    for at in np.unique(expiry := np.searchsorted(curve.maturities, maturity)):
        # The quotes of one expiry err together, so many are worth no more than the best.
        gaps[at], errors[at] = robust_mean(gap[expiry == at], error[expiry == at]), error[expiry == at].min()
    return np.log(np.maximum(1 + gaps, 1e-3)), errors


def _at_the_money(smiles: Smiles, vols: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each quote, the median vol of the three in its expiry that are nearest the money."""
    chain, medians = smiles.chain, np.full(len(vols), np.nan)
    for maturity in smiles.curve.maturities:
        rows = np.flatnonzero((chain.maturity == maturity) & np.isfinite(chain.price))
        if len(rows) >= _LEAST_QUOTES and len(solved := rows[vols[rows] > 0]):
            medians[rows] = np.median(vols[solved[np.argsort(distance[solved])[:3]]])
    return medians


def pooled(gaps: np.ndarray, errors: np.ndarray, maturities: np.ndarray, yield_given: bool) -> np.ndarray:
    """The posterior mean of the gaps if both the spot and the yield may be wrong. It fills in unobserved expiries."""
    yield_error = _YIELD_ERROR if yield_given else _MISSING_YIELD_ERROR
    covariance = _SPOT_ERROR**2 + np.outer(maturities, maturities) * yield_error**2
    covariance += _EXPIRY_ERROR**2 * np.eye(len(gaps))
    seen = np.isfinite(errors)
    observed = covariance[np.ix_(seen, seen)] + np.diag(errors[seen] ** 2)
    return covariance[:, seen] @ np.linalg.solve(observed, gaps[seen])
