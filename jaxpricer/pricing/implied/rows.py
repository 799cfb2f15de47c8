"""Implied vols of concrete rows. Each row leaves the search as soon as it converges."""

from dataclasses import replace

import jax
import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.engines import Case, Family, Settings
from jaxpricer.errors import InputError
from jaxpricer.pricing.implied.european import as_european, european_vols, vega
from jaxpricer.pricing.implied.search import MOST_STEPS, PRECISION, Search
from jaxpricer.pricing.implied.statuses import NO_PRICE, SOLVED, status_of

# Europeans are inverted this many at a time, so that one kernel serves any number.
_BATCH = 1024
# A vol is determined only if the time value is at least this many times the price's estimated error.
_ERROR_MARGIN = 3.0
# With cash dividends or curves, this many rows justify compiling one more kernel. The search then starts at the `fast`
# accuracy, and stays there for at most this many steps or until it reaches this precision.
_MANY_ROWS, _ROUGH_STEPS, _ROUGH_PRECISION = 64, 8, 1e-5
# Prices that are not refined are too rough to fix a vol more closely than this.
_UNREFINED_PRECISION = 1e-7


def has_one_vol(family: Family) -> bool:
    """Whether the price rises with the vol, as that of a plain call or put with an expiry does."""
    terms = family.terms
    is_exotic = terms.notional or terms.barrier or terms.observable or family.is_basket
    return terms.is_vanilla and not (is_exotic or family.is_perpetual)


def _as_europeans(european: Case, prices: np.ndarray, rounding: np.ndarray) -> tuple[np.ndarray, ...]:
    count, given = len(prices), (european, prices, rounding)
    vols, statuses = np.empty(count), np.empty(count, dtype=int)
    for start in range(0, count, _BATCH):
        rows = np.minimum(np.arange(start, start + _BATCH), count - 1)
        batch = jax.tree.map(lambda column, rows=rows: column.take(rows, mode="clip"), given)
        vols[rows], statuses[rows] = european_vols(*batch)
    return vols, statuses


def implied_rows(
    batch: Batch, prices: np.ndarray, settings: Settings, rounding: Numeric = 0.0, guesses: Numeric = np.nan
) -> tuple[np.ndarray, np.ndarray]:
    """The vol and status of each Black-Scholes row, whose own vol is ignored. Prices may be off by their `rounding`."""
    family, count, strike = batch.family, len(prices), batch.case.terms.strike
    rounding, errors = np.broadcast_to(np.float64(rounding), count), np.zeros(count)
    european = as_european(batch.case)
    vols, statuses = _as_europeans(european, prices, rounding)
    if family.depends_only_on_expiry:
        return vols, statuses

    def price_at(vol: np.ndarray, rows: np.ndarray, settings: Settings) -> np.ndarray:
        columns = batch.take(rows).columns | {family.model.vol_column: vol}
        results = value_rows(Batch(family, columns, rows.shape), settings)
        for _, reason in results.refusals:
            raise InputError(reason)
        errors[rows] = results.outputs["error"]
        return results.outputs["price"]

    def searched(search: Search, rows: np.ndarray, settings: Settings, most_steps: int, precision: float) -> Search:
        """The first step uses the slope that the search already has, and later ones the secant's."""
        for step in range(most_steps):
            if not len(rows):
                break
            active = Search(*(column[rows] for column in search))
            excess = price_at(active.vol, rows, settings) - prices[rows]
            active = active.after(excess, None if step else active.slope, precision)
            for column, values in zip(search, active, strict=True):
                column[rows] = values
            rows = rows[active.moving()]
        return search

    floor = price_at(np.zeros(1), np.arange(count), settings)
    search = Search.starting(np.where(np.isnan(guesses), vols, guesses), floor - prices)
    solvable = status_of(prices, floor, strike, search.vol, rounding) == SOLVED
    rows = np.flatnonzero((statuses != NO_PRICE) & solvable)
    with np.errstate(all="ignore"):
        search.slope[:] = vega(european, search.vol)
    if len(rows) >= _MANY_ROWS and (family.market.dividends or family.curves) and settings.accuracy != "fast":
        rough = searched(search, rows, replace(settings, accuracy="fast"), _ROUGH_STEPS, _ROUGH_PRECISION)
        search = Search.starting(rough.vol, floor - prices)._replace(slope=rough.slope)
    search = searched(search, rows, settings, MOST_STEPS, PRECISION if settings.refine_grid else _UNREFINED_PRECISION)
    price_error = rounding + _ERROR_MARGIN * np.where(solvable, errors, 0.0) * strike
    statuses = np.where(statuses == NO_PRICE, NO_PRICE, status_of(prices, floor, strike, search.vol, price_error))
    return np.where(statuses == SOLVED, search.vol, np.nan), statuses
