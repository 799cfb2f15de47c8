"""The forwards of a chain that has only calls or only puts. Deep in the money, an option is nearly a forward."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpricer.calibration.parity import robust_mean
from jaxpricer.models import BlackScholes

if TYPE_CHECKING:
    from jaxpricer.calibration.smiles import Smiles

# A quote is deep beyond this many deviations. Its vol is likely this multiple of that at the money, and at most this.
_DEEP, _LIKELY_WING, _STEEPEST_WING = 1.5, 1.3, 2.0
# How far a given spot, a missing yield, a given yield and a given rate are believed to be wrong.
_SPOT_DOUBT, _MISSING_YIELD_DOUBT, _YIELD_DOUBT, _RATE_DOUBT = 0.05, 0.03, 0.003, 0.005
# How far one expiry's forward may leave the line of the others', as cash dividends make it.
_EXPIRY_DOUBT = 0.001
_LEAST_QUOTES = 4
SIGNIFICANT = 2.5


def forward_gaps(smiles: "Smiles") -> tuple[np.ndarray, np.ndarray]:
    """For each expiry, ln(forward) by its deep quotes less that of the curve, and how uncertain that is."""
    chain, curve = smiles.chain, smiles.curve
    prices, forward = chain.price - smiles.premium, smiles.forwards()
    gaps, doubts = np.zeros(len(curve.maturities)), np.full(len(curve.maturities), np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        depth = chain.sign * np.log(forward / chain.strike)
        at_the_money = _at_the_money(smiles, np.abs(depth))
        deep = np.isfinite(prices) & (depth > _DEEP * at_the_money * np.sqrt(chain.maturity))
    # A deep American put is exercised, and then says nothing of the forward.
    rows = np.flatnonzero(deep & ((chain.sign > 0) | (chain.quotes.style == "european")))
    if not len(rows):
        return gaps, doubts

    maturity, forward = chain.maturity[rows], forward[rows]
    discounted = forward * np.exp(-smiles.rates()[0][rows] * maturity)
    flat, likely, steepest = (
        smiles.prices(BlackScholes.from_fields({"vol": wing * at_the_money[rows]}), rows)
        for wing in (1.0, _LIKELY_WING, _STEEPEST_WING)
    )
    gap = chain.sign[rows] * (prices[rows] - likely) / discounted
    doubt = (np.nan_to_num(chain.ask - chain.bid)[rows] / 4 + chain.rounding + steepest - flat) / discounted
    doubt += _RATE_DOUBT * maturity * np.abs(1 - chain.strike[rows] / forward) + 1e-4
    for at in np.unique(expiry := np.searchsorted(curve.maturities, maturity)):
        # The quotes of one expiry err together, so many are worth no more than the best.
        gaps[at], doubts[at] = robust_mean(gap[expiry == at], doubt[expiry == at]), doubt[expiry == at].min()
    return np.log(np.maximum(1 + gaps, 1e-3)), doubts


def _at_the_money(smiles: "Smiles", distance: np.ndarray) -> np.ndarray:
    """For each quote, the median vol of the three in its expiry that are nearest the money."""
    chain, vols = smiles.chain, smiles.vols(smiles.chain.price)
    found = np.full(len(vols), np.nan)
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
