"""Whether a fitted model reprices its quotes; and if not, where it misses and by how much."""

import numpy as np

from jaxpricer.calibration.quotes.selection import TOO_FAR_OUT, TOO_NEAR, Selection
from jaxpricer.schedules import DAYS_PER_YEAR

# With no bid and ask, a quote is met to within this much vol, or the rounding of its price.
_ALLOWED_VOL = 0.001
# A model reprices a chain if it meets this share of all the quotes, and this share of those of each expiry.
_SHARE_OF_ALL, _SHARE_OF_AN_EXPIRY = 0.98, 0.9
_EXPIRIES_NAMED = 3


def misses(selection: Selection, model_vols: np.ndarray) -> np.ndarray:
    """How far each model vol is above what its quote allows, or below it if negative; 0 if the quote is met."""
    chain, (mid, low, high) = selection.smiles.chain, selection.vols
    if not chain.has_market:
        allowed = np.maximum(_ALLOWED_VOL, 0.0 if chain.vols_only else chain.rounding / _vegas(selection))
        low, high = mid - allowed, mid + allowed
    return model_vols - np.fmin(np.fmax(model_vols, low - 1e-9), high + 1e-9)


def _vegas(selection: Selection) -> np.ndarray:
    chain, rows = selection.smiles.chain, selection.rows
    std_dev = selection.vols[0] * np.sqrt(chain.maturity[rows])
    d2 = selection.by_quote(selection.surface.moneyness) / std_dev - std_dev / 2
    return chain.strike[rows] * np.exp(-(d2**2) / 2) * np.sqrt(chain.maturity[rows] / (2 * np.pi)) + 1e-300


def reprices(selection: Selection, model_vols: np.ndarray) -> bool:
    met = misses(selection, model_vols) == 0
    expiry = np.unique(selection.smiles.chain.maturity[selection.rows], return_inverse=True)[1]
    by_expiry = np.bincount(expiry, met) / np.bincount(expiry)
    return bool(met.mean() >= _SHARE_OF_ALL and by_expiry.min() >= _SHARE_OF_AN_EXPIRY)


def describe_misses(name: str, selection: Selection, model_vols: np.ndarray) -> list[str]:
    """Sentences about the quotes that the model misses, and those that it was never shown."""
    if reprices(selection, model_vols):
        return []
    chain, rows, gaps = selection.smiles.chain, selection.rows, 100 * misses(selection, model_vols)
    days, expiry, counts = np.unique(DAYS_PER_YEAR * chain.maturity[rows], return_inverse=True, return_counts=True)
    missed, total = np.bincount(expiry, gaps != 0), np.bincount(expiry, abs(gaps))
    expiries = "; ".join(
        f"at {days[at]:.0f} days, {missed[at]:.0f} of {counts[at]} by {total[at] / missed[at]:.2g} on average"
        for at in np.argsort(-total / counts)[:_EXPIRIES_NAMED]
        if missed[at]
    )
    worst = np.argmax(abs(gaps))
    side = "high" if gaps[worst] > 0 else "low"
    measure = "outside the bid-ask" if chain.has_market else f"more than {100 * _ALLOWED_VOL:g} vol points away"
    notes = [
        f"The {name} model is {measure} on {missed.sum():,.0f} of {len(rows):,} quotes. The largest misses, in "
        f"vol points, are {expiries}. The worst is the strike of {chain.strike[rows[worst]]:g} at "
        f"{days[expiry[worst]]:.0f} days, where it is {abs(gaps[worst]):.2g} too {side}."
    ]
    if unseen := sum(selection.dropped.get(reason, 0) for reason in (TOO_NEAR, TOO_FAR_OUT)):
        notes.append(
            f"It was not fitted to {unseen:,} quotes that are near expiry or far from the money, and may miss those "
            "by more; --min-days and --max-sd choose them."
        )
    return notes
