"""De-Americanisation: strip the fitted model's own premiums from the quotes and refit, until the premiums settle."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric.descent import Descent
from jaxpricer.calibration.parametric.search import Search, without_outliers
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import Selection, select
from jaxpricer.errors import InputError
from jaxpricer.models import Model

# Premiums have settled when another round would move the vols by less than this share of the fit's error, or this vol.
_SETTLED_SHARE, _SETTLED_VOL, _PREMIUM_ROUNDS = 0.02, 1e-5, 30
# Pillars may be dropped from the curves as long as no vol moves by more than this multiple of that threshold.
_THINNING = 2.0
# Rate curves implied by parity alone double the cost of a premium, and move vols by a few hundredths of a point. A fit
# with a larger vol error than this would not show the difference, so it uses flat rates to each expiry, for one round.
_TOO_ROUGH_FOR_CURVES, _FLAT_ROUNDS = 0.003, 1


class Stripped(NamedTuple):
    """A fit, and the vols of its model's true prices, stripped of their premiums as the market's were."""

    selection: Selection
    state: Descent
    model_vols: np.ndarray
    warnings: tuple[str, ...] = ()


def _refit(search: Search, selection: Selection, start: Numeric) -> tuple[Selection, Descent]:
    return without_outliers(search, selection, search.run(selection.surface, start), lambda _: start)


def _own_premiums(selection: Selection, model: Model, rows: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, float]:
    """Put the model's own premiums in these rows. Also returns the weighted RMS move that they cause in the vols."""
    smiles, premium = selection.smiles, selection.smiles.premium.copy()
    own = prices[rows] - smiles.prices(model, rows)
    if not np.isfinite(own).all():
        raise InputError(f"the fitted {model.name} model cannot price these quotes' premiums; try tighter bounds")
    premium[rows] = own if smiles.chain.quotes.dividends else np.maximum(own, 0.0)
    moves = smiles.with_premium(premium).vols(smiles.chain.price)[selection.rows] - selection.vols[0]
    return premium, np.average(np.nan_to_num(moves) ** 2, weights=selection.by_quote(selection.surface.weight)) ** 0.5


def with_own_premiums(search: Search, selection: Selection, state: Descent) -> Stripped:
    """Strip the premiums that the fitted model gives and fit again, until they settle.

    On curves that takes many rounds, so we use a coarse grid, corrected by its last difference from the standard grid.
    """
    anderson, wanted = premiums.Anderson(), premiums.rows_that_matter(selection)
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
            premium, move = _own_premiums(selection, model, rows, prices)
        if move <= settled or done == last:
            exact = priced("standard")
            anderson.shift(change := np.nan_to_num(exact - prices[rows]))
            prices[rows], correction[rows] = exact, correction[rows] + change
            premium, move = _own_premiums(selection, model, rows, prices)
            if (done and move <= settled) or done == last:
                break
        premium[rows] = anderson.next(smiles.premium[rows], premium[rows])
        selection = select(smiles.with_premium(premium), search.choices.filters)
        selection, state = _refit(search, selection, state.best.free[None])

    true_vols = smiles.vols(prices)[used]
    # A far option's price can be below the grid's error, and then it has no premium to speak of.
    resolved = (prices[used] > 1e-4 * smiles.curve.spot) & (true_vols > 0)
    unsettled = f"the premiums did not settle: another round would move the vols by {100 * move:.2g} points"
    model_vols = np.where(resolved, true_vols, selection.by_quote(state.best.vols))
    return Stripped(selection, state, model_vols, (unsettled,) if move > settled and not flat else ())
