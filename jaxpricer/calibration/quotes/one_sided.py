"""The forwards of a chain in which no strike has both a call and a put.

Deep in the money, an option is nearly a forward. And where puts give way to calls, the two smiles must join.
"""

import math

import numpy as np

from jaxpricer.calibration.quotes.parity import robust_mean
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.models import BlackScholes

# A quote is deep beyond this many deviations. Its vol is at most this multiple of that at the money.
_DEEP, _STEEPEST_WING = 1.5, 2.0
# The likely multiple at low strikes and at high ones, as equities are skewed.
_LOW_WING, _HIGH_WING = 1.4, 1.0
# How far a given spot, a missing yield, a given yield and a given rate are believed to be wrong.
_SPOT_DOUBT, _MISSING_YIELD_DOUBT, _YIELD_DOUBT, _RATE_DOUBT = 0.05, 0.03, 0.003, 0.005
# How far one expiry's forward may leave the line of the others', as cash dividends make it.
_EXPIRY_DOUBT = 0.001
_LEAST_QUOTES = 4
# Whatever the spot, quotes are deep if they change by this share of the change in the strike.
_DEEP_SLOPE = 0.95
# How far the curvature of a smile may part the lines of its two wings, as a share of the vol.
_SEAM_DOUBT = 0.02
SIGNIFICANT = 2.5


def gap_by_slope(smiles: Smiles) -> float:
    """A first ln(forward / the curve's), or 0. A wrong spot can make deep quotes seem to be full of time value."""
    chain, curve = smiles.chain, smiles.curve
    for maturity, forward, discount in zip(curve.maturities, curve.forwards, curve.discounts, strict=True):
        rows = np.flatnonzero((chain.maturity == maturity) & np.isfinite(chain.price))
        rows = rows[np.argsort(chain.sign[rows] * chain.strike[rows])]
        if len(rows) < _LEAST_QUOTES or np.ptp(chain.sign[rows]) or (chain.sign[rows[0]] < 0 and _is_american(smiles)):
            continue
        sign, strike, price = chain.sign[rows[0]], chain.strike[rows[:3]], chain.price[rows[:3]] / discount
        bound = np.median(strike + sign * price)
        if bound > 0 and price[0] - price[2] > _DEEP_SLOPE * abs(strike[2] - strike[0]):
            return math.log(bound / forward) if sign * (bound - forward) > 0 else 0.0
    return 0.0


def _is_american(smiles: Smiles) -> bool:
    return smiles.chain.quotes.style == "american"


def forward_gaps(smiles: Smiles) -> tuple[np.ndarray, np.ndarray]:
    """For each expiry, ln(forward) by its quotes less that of the curve, and how uncertain that is."""
    vols = smiles.vols(smiles.chain.price)
    gaps, doubts = _deep_gaps(smiles, vols)
    for at in range(len(gaps)):
        if (seam := _seam_gap(smiles, vols, at)) and seam[1] < doubts[at]:
            gaps[at], doubts[at] = seam
    return gaps, doubts


def _seam_gap(smiles: Smiles, vols: np.ndarray, at: int) -> tuple[float, float] | None:
    """One Newton step to the forward at which the line through the last two puts meets that of the first two calls."""
    chain, maturity, forward = smiles.chain, smiles.curve.maturities[at], smiles.curve.forwards[at]
    rows = np.flatnonzero((chain.maturity == maturity) & (vols > 0))
    rows = rows[np.unique(chain.strike[rows], return_index=True)[1]]
    puts, calls = rows[chain.sign[rows] < 0][-2:], rows[chain.sign[rows] > 0][:2]
    if len(puts) + len(calls) < 4 or chain.strike[puts[1]] > chain.strike[calls[0]]:
        return None
    rows = np.concatenate([puts, calls])
    place, deviation = np.log(chain.strike[rows] / forward), vols[rows] * math.sqrt(maturity)
    half = (place[2] - place[1]) / 2
    left, right = half / (place[1] - place[0]), half / (place[3] - place[2])
    step_at_seam = np.array([-left, 1 + left, -1 - right, right])  # the puts' line less the calls'
    d1 = deviation / 2 - place / deviation
    vega = np.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi) + 1e-300  # by the deviation, for a forward of 1
    delta = chain.sign[rows] * np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in chain.sign[rows] * d1])
    slope = -step_at_seam @ (delta / vega)
    noise = (np.nan_to_num(chain.ask - chain.bid)[rows] / 4 + chain.rounding) / forward / vega
    # Wide apart, the lines say less.
    curvature = _SEAM_DOUBT * deviation.mean() * max(1.0, (half / deviation.mean()) ** 2 * 4)
    doubt = np.linalg.norm(step_at_seam * noise) + curvature
    return (-(step_at_seam @ deviation) / slope, doubt / slope) if slope > 0 else None


def _deep_gaps(smiles: Smiles, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chain, curve = smiles.chain, smiles.curve
    prices, forward = chain.price - smiles.premium, smiles.forwards()
    gaps, doubts = np.zeros(len(curve.maturities)), np.full(len(curve.maturities), np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        depth = chain.sign * np.log(forward / chain.strike)
        at_the_money = _at_the_money(smiles, vols, np.abs(depth))
        deep = np.isfinite(prices) & (depth > _DEEP * at_the_money * np.sqrt(chain.maturity))
    # A deep American put is exercised, and then says nothing of the forward.
    rows = np.flatnonzero(deep & ((chain.sign > 0) | (not _is_american(smiles))))
    if not len(rows):
        return gaps, doubts

    maturity, forward = chain.maturity[rows], forward[rows]
    discounted = forward * np.exp(-smiles.rates()[0][rows] * maturity)
    flat, likely, steepest = (
        smiles.prices(BlackScholes.from_fields({"vol": wing * at_the_money[rows]}), rows)
        for wing in (1.0, np.where(chain.sign[rows] > 0, _LOW_WING, _HIGH_WING), _STEEPEST_WING)
    )
    gap = chain.sign[rows] * (prices[rows] - likely) / discounted
    doubt = (np.nan_to_num(chain.ask - chain.bid)[rows] / 4 + chain.rounding + steepest - flat) / discounted
    doubt += _RATE_DOUBT * maturity * np.abs(1 - chain.strike[rows] / forward) + 1e-4
    for at in np.unique(expiry := np.searchsorted(curve.maturities, maturity)):
        # The quotes of one expiry err together, so many are worth no more than the best.
        gaps[at], doubts[at] = robust_mean(gap[expiry == at], doubt[expiry == at]), doubt[expiry == at].min()
    return np.log(np.maximum(1 + gaps, 1e-3)), doubts


def _at_the_money(smiles: Smiles, vols: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each quote, the median vol of the three in its expiry that are nearest the money."""
    chain, found = smiles.chain, np.full(len(vols), np.nan)
    for maturity in smiles.curve.maturities:
        rows = np.flatnonzero((chain.maturity == maturity) & np.isfinite(chain.price))
        if len(rows) >= _LEAST_QUOTES and len(solved := rows[vols[rows] > 0]):
            found[rows] = np.median(vols[solved[np.argsort(distance[solved])[:3]]])
    return found


def pooled(gaps: np.ndarray, doubts: np.ndarray, maturities: np.ndarray, yield_given: bool) -> np.ndarray:
    """The likeliest gaps if the spot and the yield are both off. Expiries with no deep quote lean on the rest."""
    covariance = (
        _SPOT_DOUBT**2 + np.outer(maturities, maturities) * (_YIELD_DOUBT if yield_given else _MISSING_YIELD_DOUBT) ** 2
    )
    covariance += _EXPIRY_DOUBT**2 * np.eye(len(gaps))
    seen = np.isfinite(doubts)
    return covariance[:, seen] @ np.linalg.solve(
        covariance[np.ix_(seen, seen)] + np.diag(doubts[seen] ** 2), gaps[seen]
    )
