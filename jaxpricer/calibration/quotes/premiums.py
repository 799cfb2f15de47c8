"""What a model adds to the European on the forward, which is all that a fit's own pricer knows.

That is early exercise on the whole curves, and the difference that it makes for dividends to be cash.
"""

import jax
import numpy as np

from jaxpricer.calibration.quotes import carry
from jaxpricer.calibration.quotes.parity import parity_rows
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.quotes.smiles import Smiles, prices_of
from jaxpricer.engines.case import Case, Dividends, Underlying
from jaxpricer.models import Model
from jaxpricer.pieces import Exercise, Terms, Vanilla

# Strikes within this factor of each other are interpolated together: from three solves, or from four if across them
# the dividends move the forward by more than this many deviations.
_WIDEST_PANEL, _NEARLY_STRAIGHT = 3.0, 0.1
_MOST_PILLARS = 4


def has_premium(smiles: Smiles) -> bool:
    quotes = smiles.chain.quotes
    return not smiles.chain.vols_only and (quotes.style == "american" or _pays_cash(smiles))


def _pays_cash(smiles: Smiles) -> bool:
    return bool(smiles.chain.quotes.dividends) and bool(smiles.chain.dividends()[1].any())


def rows_that_matter(selection: Selection) -> np.ndarray:
    """Which quotes lie, within their expiry and type, among those that are fitted or that give the curve."""
    smiles, chain = selection.smiles, selection.smiles.chain
    prices, used = chain.price - smiles.premium, np.zeros(len(chain.strike), dtype=bool)
    used[selection.rows] = True
    if chain.quotes.style == "american":
        used |= parity_rows(chain, prices)
    side = chain.sign * chain.maturity
    for one in np.unique(side[used]):
        strikes = chain.strike[used & (side == one)]
        used |= (side == one) & (chain.strike >= strikes.min()) & (chain.strike <= strikes.max())
    return used & np.isfinite(prices)


def model_prices(
    smiles: Smiles, model: Model, rows: np.ndarray, vol_tolerance: float, accuracy: str = "standard"
) -> np.ndarray:
    """In the quotes' own style. The curves are thinned as far as would move a vol by about the tolerance."""
    chain, strike = smiles.chain, smiles.chain.strike[rows]
    times, amounts = carry.paid_by(chain.quotes.dividends, chain.maturity[rows])
    spot = smiles.spots()[rows]
    source, node, weight = np.arange(len(rows)), strike, np.ones(len(rows))
    if amounts.any():
        deviation = np.sqrt(np.asarray(jax.vmap(model.total_variance)(chain.maturity[rows])))
        cash = amounts.sum(axis=1)
        source, node, weight = _nodes(chain.sign[rows] * chain.maturity[rows], strike, cash / deviation)

    # A price is K u(S / K; D / K), so with a strike of 1 the rows that have one D / K differ only in their spot.
    rate, dividend_yield = smiles.carry_curves(rows[source], vol_tolerance, _MOST_PILLARS)
    dividends = Dividends(times[source], amounts[source] / node[:, None]) if amounts.any() else None
    exercise = Exercise() if chain.quotes.style == "american" else None
    terms = Terms(Vanilla(chain.sign[rows[source]]), chain.maturity[rows[source]], np.ones(1), exercise=exercise)
    market = Underlying((spot / strike)[source], rate, dividend_yield, dividends)
    unit = prices_of(Case(terms, model, market), len(source), accuracy)
    return strike * np.bincount(source, weight * unit)


def _nodes(side: np.ndarray, strike: np.ndarray, cash: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each solve that a quote needs: the quote, the strike that its dividends are divided by, and its weight.

    The price is smooth in D / K, so a few Chebyshev points in 1 / K serve all the strikes of an expiry and type.
    `cash` is each quote's dividends over the deviation of its log return.
    """
    parts = []
    for one in np.unique(side):
        rows = np.flatnonzero(side == one)
        if not cash[rows[0]]:
            parts.append((rows, np.ones(len(rows)), np.ones(len(rows))))
            continue
        place = np.log(strike[rows] / strike[rows].min())
        count = int(place.max() / np.log(_WIDEST_PANEL)) + 1
        panels = np.minimum((count * place / (place.max() or 1.0)).astype(int), count - 1)
        for panel in (rows[panels == at] for at in np.unique(panels)):
            inverse = 1 / strike[panel]
            points = 3 if cash[panel[0]] * np.ptp(inverse) < _NEARLY_STRAIGHT else 4
            if len(np.unique(inverse)) <= points:
                parts.append((panel, strike[panel], np.ones(len(panel))))
                continue
            nodes = inverse.min() + np.ptp(inverse) * (1 + np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2
            for node in nodes:
                weight = np.prod([(inverse - other) / (node - other) for other in nodes if other != node], axis=0)
                parts.append((panel, np.full(len(panel), 1 / node), weight))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


class Mixing:
    """Anderson's acceleration. Premiums move the implied rates, which move the premiums back by much of that."""

    _MEMORY, _RANK_CUTOFF = 8, 1e-6

    def __init__(self) -> None:
        self._found: list[np.ndarray] = []
        self._misses: list[np.ndarray] = []

    def shift(self, change: np.ndarray) -> None:
        """From now on, every premium that is found is higher by this."""
        if self._found and len(change) == len(self._found[-1]):
            self._found, self._misses = ([one + change for one in past] for past in (self._found, self._misses))

    def next(self, tried: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The premiums to try, given that the model which was fitted to `tried` has `found`."""
        miss = found - tried
        if self._found and len(found) != len(self._found[-1]):
            self._found, self._misses = [], []
        self._found, self._misses = [*self._found, found][-self._MEMORY :], [*self._misses, miss][-self._MEMORY :]
        if len(self._found) == 1:
            return found
        shares = np.linalg.lstsq(np.diff(self._misses, axis=0).T, miss, rcond=self._RANK_CUTOFF)[0]
        return found - shares @ np.diff(self._found, axis=0)
