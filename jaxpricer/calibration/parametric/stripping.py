"""Fit again and again with the fitted model's own premiums stripped from the quotes, until they settle."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric.descent import Descent
from jaxpricer.calibration.parametric.search import Search, without_wild_quotes
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import Filters, Selection, select
from jaxpricer.errors import InputError
from jaxpricer.models import Model

# Premiums have settled when the fitted model's would move the vols by less than this share of its error, or than this.
_SETTLED_SHARE, _SETTLED_VOL, _PREMIUM_ROUNDS = 0.02, 1e-5, 30
# Curves may be thinned as far as would move a vol by this many times that, at the very most.
_THINNING = 2.0
# Curves that only parity gave double the cost of a premium, and move vols by a few hundredths of a point. A fit whose
# error is above this would not show that, and takes each expiry's flat rates, for one round.
_TOO_ROUGH_FOR_CURVES, _FLAT_ROUNDS = 0.003, 1


class Stripped(NamedTuple):
    """A fit, and the vols of its model's true prices, stripped of their premiums as the market's were."""

    selection: Selection
    state: Descent
    model_vols: np.ndarray
    doubts: tuple[str, ...] = ()


def _refit(search: Search, selection: Selection, near: Numeric) -> tuple[Selection, Descent]:
    return without_wild_quotes(search, selection, search.run(selection.surface, near), lambda _: near)


def _stripping(selection: Selection, model: Model, rows: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, float]:
    """The premiums, with the model's own for these rows, and how far those would move the vols that are fitted."""
    smiles, premium = selection.smiles, selection.smiles.premium.copy()
    found = prices[rows] - smiles.prices(model, rows)
    if not np.isfinite(found).all():
        raise InputError(f"the fitted {model.name} model cannot price these quotes' premiums; try tighter bounds")
    premium[rows] = found if smiles.chain.quotes.dividends else np.maximum(found, 0.0)
    moves = smiles.with_premium(premium).vols(smiles.chain.price)[selection.rows] - selection.vols[0]
    return premium, np.average(np.nan_to_num(moves) ** 2, weights=selection.by_quote(selection.surface.weight)) ** 0.5


def with_own_premiums(search: Search, filters: Filters, selection: Selection, state: Descent) -> Stripped:
    """Strip the premiums that the fitted model gives and fit again, until they settle.

    That takes many rounds on curves, so there they use a coarse grid, plus what the standard one last added to it.
    """
    mixing, wanted = premiums.Mixing(), premiums.rows_that_matter(selection)
    flat = not selection.smiles.chain.has_term_structure and state.best.loss > _TOO_ROUGH_FOR_CURVES**2
    correction, last = np.zeros(len(wanted)), _FLAT_ROUNDS if flat else _PREMIUM_ROUNDS
    for done in range(last + 1):
        smiles, used, model = selection.smiles, selection.rows, search.model(state)
        settled = max(_SETTLED_SHARE * float(state.best.loss) ** 0.5, _SETTLED_VOL)
        wanted |= premiums.rows_that_matter(selection)
        rows, prices, move = np.flatnonzero(wanted), np.full(len(wanted), np.nan), 0.0
        priced = partial(premiums.model_prices, smiles, model, rows, np.inf if flat else _THINNING * settled)
        if not flat:
            prices[rows] = priced("fast") + correction[rows]
            premium, move = _stripping(selection, model, rows, prices)
        if move <= settled or done == last:
            exact = priced("standard")
            mixing.shift(change := np.nan_to_num(exact - prices[rows]))
            prices[rows], correction[rows] = exact, correction[rows] + change
            premium, move = _stripping(selection, model, rows, prices)
            if (done and move <= settled) or done == last:
                break
        premium[rows] = mixing.next(smiles.premium[rows], premium[rows])
        selection, state = _refit(search, select(smiles.with_premium(premium), filters), state.best.free[None])

    true_vols = smiles.vols(prices)[used]
    # A far option's price can be below the grid's error, and then it has no premium to speak of.
    resolved = (prices[used] > 1e-4 * smiles.curve.spot) & (true_vols > 0)
    unsettled = f"the premiums did not settle: another round would move the vols by {100 * move:.2g} points"
    model_vols = np.where(resolved, true_vols, selection.by_quote(state.best.vols))
    return Stripped(selection, state, model_vols, (unsettled,) if move > settled and not flat else ())
