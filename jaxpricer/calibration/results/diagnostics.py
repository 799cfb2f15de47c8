"""How closely a fit meets its quotes, and what is doubtful in the quotes themselves."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.schedules import DAYS_PER_YEAR

# A level, a slope and a curvature fit this many strikes exactly.
_FEW_STRIKES = 3
# Calendar arbitrage is reported only above this much vol, since less could come from interpolation in strike.
_CALENDAR_SLACK = 0.005


def quote_warnings(selection: Selection, what_rests: str) -> Iterator[str]:
    """Warn of sparse quotes and calendar arbitrage, which bend steps and grids though not a constant model."""
    chain, rows, (mid, bid, ask) = selection.smiles.chain, selection.rows, selection.vols
    maturity, moneyness = chain.maturity[rows], selection.by_quote(selection.surface.moneyness)
    smiles = [np.flatnonzero(maturity == expiry) for expiry in np.unique(maturity)]
    if max(len(np.unique(moneyness[smile])) for smile in smiles) <= _FEW_STRIKES:
        yield f"no expiry has more than {_FEW_STRIKES} strikes, so {what_rests} on the smoothing"
    low, high = (np.where(np.isnan(side), mid, side) for side in (bid, ask))
    crossings = []
    for near, far in pairwise(smile[np.argsort(moneyness[smile])] for smile in smiles):
        ceiling = np.interp(moneyness[near], moneyness[far], high[far], left=np.inf, right=np.inf)
        excess = low[near] - ceiling * np.sqrt(maturity[far[0]] / maturity[near[0]])
        if (excess > _CALENDAR_SLACK).any():
            start, end = DAYS_PER_YEAR * maturity[[near[0], far[0]]]
            crossings.append(f"from {start:.0f} to {end:.0f} days")
    if crossings:
        yield f"the quotes have calendar arbitrage, which no model fits: total variance falls {', '.join(crossings)}"


def quote_table(selection: Selection, model_vols: np.ndarray) -> pl.DataFrame:
    chain, rows, (vol, bid, ask) = selection.smiles.chain, selection.rows, selection.vols
    weight = selection.by_quote(selection.surface.weight)
    columns = {
        "maturity": chain.maturity[rows],
        "strike": chain.strike[rows],
        "forward": selection.smiles.forwards()[rows],
    }
    columns |= {"bid_vol": bid, "ask_vol": ask, "market_vol": vol, "model_vol": model_vols}
    return pl.DataFrame(columns | {"weight": weight / weight.mean()}, nan_to_null=True)


def errors_by_expiry(maturity: np.ndarray, errors: np.ndarray) -> dict[float, tuple[int, float]]:
    maturities, expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)
    sizes = np.sqrt(np.bincount(expiry, errors**2) / counts)
    return {float(at): (int(count), float(size)) for at, count, size in zip(maturities, counts, sizes, strict=True)}


def share_inside_spread(selection: Selection, model_vols: np.ndarray) -> float | None:
    if not selection.smiles.chain.has_market:
        return None
    _, bid, ask = selection.vols
    return float((~(model_vols < bid - 1e-9) & ~(model_vols > ask + 1e-9)).mean())
