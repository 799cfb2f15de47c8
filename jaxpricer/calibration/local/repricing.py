"""The vols that a fitted grid gives its quotes, and what early exercise and cash dividends add to them."""

import numpy as np

from jaxpricer import curves
from jaxpricer.arrays import Numeric, namespace
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.compiling.program import program
from jaxpricer.engines import Case, Settings
from jaxpricer.engines.analytic.inversion import implied_std_dev
from jaxpricer.engines.batching import padded_length
from jaxpricer.errors import InputError
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.pieces import Exercise, Terms, Vanilla

# A premium is found at this many strikes of each expiry and type, if it has more, and interpolated between them.
_PREMIUM_STRIKES = 6
# Below this share of the spot, a price is lost in the grid's error, and its early-exercise premium is negligible.
_RESOLVED = 1e-4
_LEAST_PRICE, _LEAST_CAPACITY = 1e-14, 1024

_implied_std_devs = program(static=0, title=lambda: "implied vols")(implied_std_dev.fun)


def smooth_market(curve: ForwardCurve) -> Underlying:
    """The market that gives the forwards with no cash dividends, on which a grid is fitted."""
    rate, dividend_yield = (curves.Curve(curve.maturities, rates) for rates in curve.rates(curve.maturities))
    return Underlying(curve.spot, rate, dividend_yield)


def _prices(terms: Terms, model: Model, market: Underlying, settings: Settings) -> np.ndarray:
    return value_rows(Batch.of(Case(terms, model, market)).flattened(), settings).outputs["price"]


def vols_of(prices: Numeric, maturity: np.ndarray, moneyness: np.ndarray) -> Numeric:
    """The implied vols of undiscounted out-of-the-money prices for a unit strike."""
    within = namespace(prices).clip(prices, _LEAST_PRICE, (1 - 1e-9) * np.exp(np.minimum(moneyness, 0.0)))
    # Pad to one of a few lengths, so that few kernels are compiled.
    indices = np.minimum(np.arange(int(padded_length(max(len(within), _LEAST_CAPACITY)))), len(within) - 1)
    return _implied_std_devs(within[indices], moneyness[indices])[: len(within)] / np.sqrt(maturity)


def premium_gaps(selection: Selection, model: Model, market: Underlying, european: np.ndarray) -> np.ndarray:
    """For each quote, the vol of the model's full price less the market's assumed premium, minus its `european` vol.

    `european` holds the model's vols on `smooth_market`. A full price has early exercise and cash dividends, and
    takes a solve for each strike.
    """
    smiles, chain, rows = selection.smiles, selection.smiles.chain, selection.rows
    side, strike = (chain.sign * chain.maturity)[rows], chain.strike[rows]
    groups = [np.flatnonzero(side == one) for one in np.unique(side)]
    solved = np.concatenate([group[_spread_out(strike[group])] for group in groups])
    exercise = Exercise() if chain.quotes.style == "american" else None
    terms = Terms(Vanilla(np.sign(side[solved])), abs(side[solved]), strike[solved], exercise=exercise)
    prices = np.full(len(chain.strike), np.nan)
    prices[rows[solved]] = _prices(terms, model, market, Settings(refine_grid=False))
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
