"""Find outliers among the quotes, and reject a fit that is far from its quotes."""

from collections.abc import Iterator

import numpy as np

from jaxpricer.calibration.quotes.selection import SUSPECT, Selection
from jaxpricer.calibration.results.fit import FAR

# The standard deviation of a normal variable over its median absolute deviation.
_STD_DEV_PER_MAD = 1.4826
# A quote is an outlier if its error differs from its neighbours' by this many standard deviations, and also by this
# much vol and this share of its vol.
_ROUGH, _LEAST_MISS, _LEAST_SHARE = 6.0, 0.02, 0.1
# An error that its neighbours share is usually the model's, and must be far larger to be blamed on the quote.
_SMOOTH, _SMOOTH_SHARE = 8.0, 0.5
# If more than the first share are outliers, the worst have dragged the fit, so only the second share is dropped.
_MOST_OUTLIERS, _WORST = 0.25, 0.1
# A fit is far from its quotes if it misses their bid-ask by both this much vol and this share of it.
_FAR_MISS, _FAR_SHARE = 0.03, 0.15


def _beyond_spread(selection: Selection, model_vols: np.ndarray) -> np.ndarray:
    mid, bid, ask = selection.vols
    if not selection.smiles.chain.has_market:
        return np.abs(model_vols - mid)
    return np.fmax(np.fmax(bid - model_vols, model_vols - ask), 0.0)


def find_outliers(selection: Selection, model_vols: np.ndarray) -> np.ndarray:
    """Which of the quotes used are outliers: far from both the model and the other quotes."""
    errors, miss = selection.vols[0] - model_vols, _beyond_spread(selection, model_vols)
    least = np.maximum(_LEAST_MISS, _LEAST_SHARE * model_vols)
    if not (miss > least).any():
        return np.zeros(len(errors), dtype=bool)
    roughness = _roughness(selection, errors)
    rough = (miss > least) & (roughness > np.maximum(least, _ROUGH * _STD_DEV_PER_MAD * np.median(roughness)))
    smooth = miss > np.maximum(_SMOOTH_SHARE * model_vols, _SMOOTH * _STD_DEV_PER_MAD * np.median(np.abs(errors)))
    outliers = rough | smooth
    return outliers if outliers.mean() <= _MOST_OUTLIERS else outliers & (miss > np.quantile(miss, 1 - _WORST))


def _roughness(selection: Selection, errors: np.ndarray) -> np.ndarray:
    """How far each error is from the median of the five nearest it by strike in its expiry, itself among them."""
    chain = selection.smiles.chain
    maturity, strike = chain.maturity[selection.rows], chain.strike[selection.rows]
    roughness = np.empty(len(errors))
    for expiry in np.unique(maturity):
        rows = np.flatnonzero(maturity == expiry)
        rows, width = rows[np.argsort(strike[rows])], min(5, len(rows))
        first = np.clip(np.arange(len(rows)) - width // 2, 0, len(rows) - width)
        roughness[rows] = np.abs(errors[rows] - np.median(errors[rows][first[:, None] + np.arange(width)], axis=1))
        # In a wing the model's error grows steadily, so a quote that continues its neighbours' trend is not rough.
        for inward in (rows, rows[::-1]) if width == 5 else ():
            outer, next_in, beyond = inward[:2], inward[1:3], inward[2:4]
            steps = np.abs(strike[outer] - strike[next_in]) / (np.abs(strike[next_in] - strike[beyond]) + 1e-12)
            extrapolated = errors[next_in] + (errors[next_in] - errors[beyond]) * steps
            roughness[outer] = np.minimum(roughness[outer], np.abs(errors[outer] - extrapolated))
    return roughness


def reasons_to_reject(selection: Selection, model_vols: np.ndarray) -> Iterator[str]:
    miss, typical = np.sqrt(np.mean(_beyond_spread(selection, model_vols) ** 2)), np.median(selection.vols[0])
    if not miss <= max(_FAR_MISS, _FAR_SHARE * typical):
        yield (
            f"{FAR}, by {100 * miss:.1f} vol points where they are typically {100 * typical:.0f}, "
            "and should not be used; check the spot, the date and the style, or try another --model"
        )
    if (suspect := sum(selection.dropped.get(reason, 0) for reason in SUSPECT)) > len(selection.rows):
        yield (
            f"{FAR}, and should not be used: {suspect:,} of them contradict the spot or each "
            f"other, and only {len(selection.rows):,} were left; check the spot, the date and the style"
        )
