"""What early exercise and cash dividends add to the vols that a fitted grid gives its quotes."""

import numpy as np

from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.engines import Case, Settings
from jaxpricer.errors import InputError
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces import Exercise, Terms, Vanilla

# A premium is found at this many strikes of each expiry and type, if it has more, and interpolated between them.
_PREMIUM_STRIKES = 6
# Below this share of the spot, a price is lost in the grid's error, and its early-exercise premium is negligible.
_RESOLVED = 1e-4
# Extrapolated finite differences are within about 1e-5 of the strike even on their coarsest grids.
_ONE_DIMENSION, _TWO_DIMENSIONS = Settings(accuracy="fast", refine_grid=False), Settings(refine_grid=False)


def _prices(terms: Terms, model: Model, market: Underlying, settings: Settings) -> np.ndarray:
    return value_rows(Batch.of(Case(terms, model, market)).flattened(), settings).outputs["price"]


def premium_gaps(selection: Selection, model: WithLeverage, market: Underlying, european: np.ndarray) -> np.ndarray:
    """For each quote, the vol of the model's full price less the market's assumed premium, minus its `european` vol.

    `european` holds the model's vols on the forward curve's own market. A full price has early exercise and cash
    dividends, and takes a solve for each strike.
    """
    smiles, chain, rows = selection.smiles, selection.smiles.chain, selection.rows
    side, strike = (chain.sign * chain.maturity)[rows], chain.strike[rows]
    groups = [np.flatnonzero(side == one) for one in np.unique(side)]
    solved = np.concatenate([group[_spread_out(strike[group])] for group in groups])
    exercise = Exercise() if chain.quotes.style == "american" else None
    terms = Terms(Vanilla(np.sign(side[solved])), abs(side[solved]), strike[solved], exercise=exercise)
    prices = np.full(len(chain.strike), np.nan)
    prices[rows[solved]] = _prices(terms, model, market, _ONE_DIMENSION if model.table_holds_vols else _TWO_DIMENSIONS)
    if not np.isfinite(prices[rows[solved]]).all():
        raise InputError(f"the fitted {model.name} model cannot price these quotes' premiums; try --max-sd")
    vols, gaps = smiles.vols(prices)[rows], np.zeros(len(rows))
    resolved = (prices[rows] > _RESOLVED * smiles.curve.spot) & (vols > 0)
    for group in groups:
        if len(known := group[resolved[group]]):
            known = known[np.argsort(strike[known])]
            gaps[group] = np.interp(strike[group], strike[known], (vols - european)[known])
    return gaps


def _spread_out(strikes: np.ndarray) -> np.ndarray:
    """The indices of a few evenly spaced strikes, from the lowest to the highest."""
    if len(strikes) <= _PREMIUM_STRIKES:
        return np.arange(len(strikes))
    targets = np.linspace(strikes.min(), strikes.max(), _PREMIUM_STRIKES)
    return np.unique(abs(strikes[None] - targets[:, None]).argmin(axis=1))
