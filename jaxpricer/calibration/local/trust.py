"""The tolerance in vol to which each quote is fitted. A table is flexible enough to fit noise, so it needs one."""

import math

import numpy as np

# The smallest tolerance, keyed by whether the table is a leverage, whose grid is less accurate than a local vol's.
_LEAST_TOLERANCE = {False: 4e-5, True: 2e-4}
# Scatter is read from fourth differences, which need five strikes. With fewer, it is taken to be this.
_STENCIL, _UNKNOWN_SCATTER = 5, 4e-4
# A smile's own curvature inflates some differences, so we use their lower quartile. This is the quartile of |N(0, 1)|.
_LOWER_QUARTILE = 0.3186
# Scatter well below this is more likely the shape of a smoothed table than noise, so it is fitted closely.
_REAL_NOISE = 1.2e-3
# A quote's weight grows by up to this factor, in a bell of this centre and width in half-spreads from its mid.
# Set on index and share chains.
_EDGE_WEIGHT, _EDGE_CENTRE, _EDGE_WIDTH = 3.0, 1.1, 0.4


def scatter(maturity: np.ndarray, moneyness: np.ndarray, vol: np.ndarray) -> float:
    """The standard deviation of the vols about smooth smiles, or among the quotes of one strike if that is larger."""
    points, point = np.unique(np.stack([maturity, moneyness], axis=1), axis=0, return_inverse=True)
    means = np.bincount(point, vol) / np.bincount(point)
    repeats = np.sqrt(((vol - means[point]) ** 2).sum() / max(len(vol) - len(points), 1))
    return max(float(repeats), _along_strikes(points, means))


def _along_strikes(points: np.ndarray, vol: np.ndarray) -> float:
    """`points` are distinct pairs of maturity and moneyness, in order."""
    windows = np.arange(len(points) - _STENCIL + 1)[:, None] + np.arange(_STENCIL)
    windows = windows[points[windows[:, 0], 0] == points[windows[:, -1], 0]]
    if not len(windows):
        return _UNKNOWN_SCATTER
    x = points[windows, 1]
    stencils = 1 / (x[:, :, None] - x[:, None] + np.eye(_STENCIL)).prod(axis=2)
    differences = (stencils * vol[windows]).sum(axis=1) / np.linalg.norm(stencils, axis=1)
    return float(np.quantile(abs(differences), 0.25)) / _LOWER_QUARTILE


def tolerance_for(scatter: float, is_leverage: bool) -> float:
    """The tolerance for quotes with no bid and ask. It moves in factors of two, so a small bump leaves it unchanged."""
    least, wanted = _LEAST_TOLERANCE[is_leverage], scatter**2 / (scatter + _REAL_NOISE)
    return least * 2.0 ** round(math.log2(max(wanted / least, 1.0)))


def half_spread(weight: np.ndarray) -> float:
    """Half the bid-ask spread of a quote of the mean weight, when weights are about 1 / spread^2."""
    return 0.5 / float(np.sqrt(weight.mean()))


def trust_in(weight: np.ndarray, tolerance: float, is_leverage: bool) -> np.ndarray:
    """One over each quote's tolerance, given the `tolerance` of a quote of the mean weight."""
    return np.sqrt(weight / weight.mean()) / max(tolerance, _LEAST_TOLERANCE[is_leverage])


def edge_weights(model_vols: np.ndarray, mid: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Factors that favour the quotes whose model vol is near the bid or the ask.

    Least squares pulls towards the mid even where the model is well inside the spread, at the cost of quotes that it
    only just misses. Quotes that it misses widely gain nothing, since chasing them would push others out.
    """
    half_spreads = np.where(model_vols > mid, ask - mid, mid - np.nan_to_num(bid))
    distance = np.nan_to_num(abs(model_vols - mid) / np.maximum(half_spreads, _LEAST_TOLERANCE[False]))
    return 1 + (_EDGE_WEIGHT - 1) * np.exp(-(((distance - _EDGE_CENTRE) / _EDGE_WIDTH) ** 2))
