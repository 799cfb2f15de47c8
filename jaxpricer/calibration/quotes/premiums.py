"""Premiums: what a quote is worth above the European on its forward, which is all that a fit's own pricer knows.

A premium comes from early exercise on the whole rate curves, and from dividends being cash and not a yield.
"""

import jax
import numpy as np

from jaxpricer.calibration.quotes import carry
from jaxpricer.calibration.quotes.parity import parity_rows
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.quotes.smiles import Smiles, prices_of
from jaxpricer.engines import Case
from jaxpricer.market import Dividends, Underlying
from jaxpricer.models import Model
from jaxpricer.pieces import Exercise, Terms, Vanilla

# Strikes within this factor form a panel and are interpolated from three solves; or from four, if the effect of the
# dividends on the forward varies across the panel by more than this many standard deviations.
_WIDEST_PANEL, _NEARLY_STRAIGHT = 3.0, 0.1
_MOST_PILLARS = 4


def has_premium(smiles: Smiles) -> bool:
    chain = smiles.chain
    pays_cash = bool(chain.quotes.dividends and chain.dividends()[1].any())
    return not chain.vols_only and (chain.is_american or pays_cash)


def rows_that_matter(selection: Selection) -> np.ndarray:
    """Which quotes lie, within their expiry and type, among those that are fitted or that give the curve."""
    smiles, chain = selection.smiles, selection.smiles.chain
    prices, used = chain.price - smiles.premium, np.zeros(len(chain.strike), dtype=bool)
    used[selection.rows] = True
    if chain.is_american:
        used |= parity_rows(chain, prices)
    side = chain.sign * chain.maturity
    for one in np.unique(side[used]):
        strikes = chain.strike[used & (side == one)]
        used |= (side == one) & (chain.strike >= strikes.min()) & (chain.strike <= strikes.max())
    return used & np.isfinite(prices)


def model_prices(
    smiles: Smiles, model: Model, rows: np.ndarray, vol_tolerance: float, accuracy: str = "standard"
) -> np.ndarray:
    """The model's prices in the quotes' own style, on curves thinned to within about `vol_tolerance`."""
    chain, strike = smiles.chain, smiles.chain.strike[rows]
    times, amounts = carry.paid_by(chain.quotes.dividends, chain.maturity[rows])
    spot = smiles.spots()[rows]
    source, node, weight = np.arange(len(rows)), strike, np.ones(len(rows))
    if amounts.any():
        std_dev = np.sqrt(np.asarray(jax.vmap(model.total_variance)(chain.maturity[rows])))
        cash = amounts.sum(axis=1)
        source, node, weight = _nodes(chain.sign[rows] * chain.maturity[rows], strike, cash / std_dev)

    # A price is K u(S / K; D / K), so with a strike of 1 the rows that have one D / K differ only in their spot.
    rate, dividend_yield = smiles.carry_curves(rows[source], vol_tolerance, _MOST_PILLARS)
    dividends = Dividends(times[source], amounts[source] / node[:, None]) if amounts.any() else None
    exercise = Exercise() if chain.is_american else None
    terms = Terms(Vanilla(chain.sign[rows[source]]), chain.maturity[rows[source]], np.ones(1), exercise=exercise)
    market = Underlying((spot / strike)[source], rate, dividend_yield, dividends)
    unit = prices_of(Case(terms, model, market), len(source), accuracy)
    return strike * np.bincount(source, weight * unit)


def _nodes(side: np.ndarray, strike: np.ndarray, cash: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each solve that a quote needs: the quote, the strike that its dividends are divided by, and its weight.

    The price is smooth in D / K, so a few Chebyshev points in 1 / K serve all the strikes of an expiry and type.
    `cash` is each quote's dividends over the standard deviation of its log return.
    """
    parts = []
    for one in np.unique(side):
        rows = np.flatnonzero(side == one)
        if not cash[rows[0]]:
            parts.append((rows, np.ones(len(rows)), np.ones(len(rows))))
            continue
        log_strike = np.log(strike[rows] / strike[rows].min())
        count = int(log_strike.max() / np.log(_WIDEST_PANEL)) + 1
        panels = np.minimum((count * log_strike / (log_strike.max() or 1.0)).astype(int), count - 1)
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


class Anderson:
    """Anderson acceleration of the fixed point. Premiums move the implied rates, which largely undo the move."""

    _MEMORY, _RANK_CUTOFF = 8, 1e-6

    def __init__(self) -> None:
        self._outputs: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def shift(self, change: np.ndarray) -> None:
        """Add `change` to the history, because all later outputs will be higher by that much."""
        if self._outputs and len(change) == len(self._outputs[-1]):
            self._outputs = [past + change for past in self._outputs]
            self._residuals = [past + change for past in self._residuals]

    def next(self, guess: np.ndarray, output: np.ndarray) -> np.ndarray:
        """The premiums to try next, given that the model fitted with premiums `guess` has premiums `output`."""
        residual = output - guess
        if self._outputs and len(output) != len(self._outputs[-1]):
            self._outputs, self._residuals = [], []
        self._outputs = [*self._outputs, output][-self._MEMORY :]
        self._residuals = [*self._residuals, residual][-self._MEMORY :]
        if len(self._outputs) == 1:
            return output
        shares = np.linalg.lstsq(np.diff(self._residuals, axis=0).T, residual, rcond=self._RANK_CUTOFF)[0]
        return output - shares @ np.diff(self._outputs, axis=0)
