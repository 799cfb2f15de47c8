"""Quotes arranged by expiry, with the knots of the grid's row for each."""

from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import SAME_TIME, Numeric, namespace
from jaxpricer.market import Underlying

KNOTS = 24
# In standard deviations from the forward: the knots span the quotes and at least the first range, but stay within the
# second, beyond which prices are too small to be informative. They cluster within the last distance.
_LEAST_SPAN, _MOST_SPAN, _CLUSTER_WIDTH = (-3.0, 2.0), (-12.0, 8.0), 1.0
# An expiry's vol is rounded to a power of this, so that a small change in a quote moves neither the knots nor the grid.
VOL_STEP = 2**0.25
# Kernels are compiled for these numbers of quotes in an expiry, or for a multiple of the last.
_QUOTE_CAPACITIES = (32, 256)
# Quotes that a pillar borrows from the next expiry have this share of their trust.
_BORROWED_SHARE = 0.1


class Slices(NamedTuple):
    """The quotes by expiry. Each field has a first axis for the expiries, which a single slice lacks."""

    maturity: Numeric
    log_forward: Numeric
    usual_vol: Numeric
    knots: Numeric  # logs of spots
    log_strikes: Numeric
    vols: Numeric
    trust: Numeric  # one over the quote's tolerance in vol; 0 for padding
    duration: Numeric  # since the expiry before
    carry: Numeric  # over that time

    @property
    def std_dev(self) -> Numeric:
        return self.usual_vol * self.maturity**0.5


class Arranged(NamedTuple):
    slices: Slices
    slots: np.ndarray  # (expiry, slot): the index of the quote in each slot
    places: np.ndarray  # the inverse: each quote's index in the flattened slots


def _stops(expiries: np.ndarray, market: Underlying) -> np.ndarray:
    """The expiries, and the market's pillars among them, so that the carry is constant from each to the next."""
    stops = np.unique(np.concatenate([expiries, *market.pillars()]))
    apart = abs(stops[:, None] - expiries[None]).min(axis=1) > SAME_TIME
    return stops[np.isin(stops, expiries) | (apart & (stops < expiries[-1]))]


def arrange(
    maturity: np.ndarray,
    moneyness: np.ndarray,
    vol: Numeric,
    trust: np.ndarray,
    market: Underlying,
    usual_vol: np.ndarray | None = None,
) -> Arranged:
    """The slices of a list of quotes. Only the vols may be traced.

    A pillar with no quotes borrows the next expiry's, at the same number of standard deviations from the forward.
    """
    expiries, expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)
    width = next((one for one in _QUOTE_CAPACITIES if one >= counts.max()), None)
    width = width or -(-counts.max() // _QUOTE_CAPACITIES[-1]) * _QUOTE_CAPACITIES[-1]
    maturities = _stops(expiries, market)
    source, order = np.searchsorted(expiries, maturities), np.argsort(expiry, kind="stable")
    starts, counts = (np.cumsum(counts) - counts)[source], counts[source]
    own = (expiries[source] == maturities)[:, None]
    slots = order[starts[:, None] + np.minimum(np.arange(width)[None], counts[:, None] - 1)]
    real, xp = np.arange(width)[None] < counts[:, None], namespace(vol)

    root, vols = np.sqrt(maturities)[:, None], vol[slots]
    offsets = -moneyness[slots] * np.sqrt(maturities / expiries[source])[:, None]
    nearness = real / (1 + (offsets / (vols * root)) ** 2) ** 2
    steps = (nearness * xp.log(vols)).sum(axis=1) / nearness.sum(axis=1) / np.log(VOL_STEP)
    usual_vol = VOL_STEP ** xp.round(steps) if usual_vol is None else usual_vol
    std_dev = usual_vol[:, None] * root
    low = xp.clip((offsets / std_dev).min(axis=1), _MOST_SPAN[0], _LEAST_SPAN[0])
    high = xp.clip((offsets / std_dev).max(axis=1), _LEAST_SPAN[1], _MOST_SPAN[1])
    uniform = xp.linspace(xp.arcsinh(low / _CLUSTER_WIDTH), xp.arcsinh(high / _CLUSTER_WIDTH), KNOTS).T
    spaced = _CLUSTER_WIDTH * xp.sinh(uniform)

    log_forward = np.log(market.spot) + market.log_growth(maturities)
    knots, log_strikes = log_forward[:, None] + std_dev * spaced, log_forward[:, None] + offsets
    duration = np.diff(maturities, prepend=0.0)
    carry = np.diff(log_forward, prepend=np.log(market.spot)) / duration
    trust = trust[slots] * real * np.where(own, 1.0, _BORROWED_SHARE)
    slices = Slices(maturities, log_forward, usual_vol, knots, log_strikes, vols, trust, duration, carry)
    return Arranged(slices, slots, np.flatnonzero(own & real)[np.argsort(slots[own & real])])
