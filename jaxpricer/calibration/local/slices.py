"""Quotes arranged by expiry, with the knots of the grid's row for each."""

from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import SAME_TIME, Numeric, namespace
from jaxpricer.engines.case import Underlying

KNOTS = 24
# The knots span the quotes, and at least these many deviations below and above the forward; but no more than these,
# beyond which a price is too small to say anything. They gather within this many.
_LEAST_SPAN, _MOST_SPAN, _GATHERING = (-3.0, 2.0), (-12.0, 8.0), 1.0
# An expiry's vol is rounded to a power of this, so that a small change in a quote moves neither the knots nor the grid.
VOL_STEP = 2**0.25
# Kernels have room for these many quotes of an expiry, or a multiple of the last.
_QUOTE_PLACES = (32, 256)
# Borrowed quotes have this share of the trust.
_OF_BORROWED = 0.1


class Slices(NamedTuple):
    """Each member has a first axis for the expiries, unless this is one of them."""

    maturity: Numeric
    log_forward: Numeric
    usual_vol: Numeric
    knots: Numeric  # logs of spots
    log_strikes: Numeric
    vols: Numeric
    trust: Numeric  # one over the error in vol that a quote allows; 0 for padding
    duration: Numeric  # since the expiry before
    carry: Numeric  # over that time

    @property
    def deviation(self) -> Numeric:
        return self.usual_vol * self.maturity**0.5


class Arranged(NamedTuple):
    slices: Slices
    slots: np.ndarray  # the quote in each place of each slice
    places: np.ndarray  # each quote's own place, when those are flattened


def _stops(expiries: np.ndarray, market: Underlying) -> np.ndarray:
    """The expiries, and the market's pillars among them, so that the carry is constant from each to the next."""
    stops = np.unique(np.concatenate([expiries, *market.pillars()]))
    apart = abs(stops[:, None] - expiries[None]).min(axis=1) > SAME_TIME
    return stops[np.isin(stops, expiries) | (apart & (stops < expiries[-1]))]


def arrange(
    maturity: np.ndarray, moneyness: np.ndarray, vol: Numeric, trust: np.ndarray, market: Underlying
) -> Arranged:
    """The slices of a list of quotes. Only the vols may be traced.

    A pillar with no quotes borrows the next expiry's, at the same number of deviations from the forward.
    """
    expiries, expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)
    width = next((one for one in _QUOTE_PLACES if one >= counts.max()), None)
    width = width or -(-counts.max() // _QUOTE_PLACES[-1]) * _QUOTE_PLACES[-1]
    maturities = _stops(expiries, market)
    source, order = np.searchsorted(expiries, maturities), np.argsort(expiry, kind="stable")
    starts, counts, own = (
        (np.cumsum(counts) - counts)[source],
        counts[source],
        (expiries[source] == maturities)[:, None],
    )
    slots = order[starts[:, None] + np.minimum(np.arange(width)[None], counts[:, None] - 1)]
    real, xp = np.arange(width)[None] < counts[:, None], namespace(vol)

    root, vols = np.sqrt(maturities)[:, None], vol[slots]
    offsets = -moneyness[slots] * np.sqrt(maturities / expiries[source])[:, None]
    nearness = real / (1 + (offsets / (vols * root)) ** 2) ** 2
    steps = (nearness * xp.log(vols)).sum(axis=1) / nearness.sum(axis=1) / np.log(VOL_STEP)
    usual_vol = VOL_STEP ** xp.round(steps)
    deviation = usual_vol[:, None] * root
    low = xp.clip((offsets / deviation).min(axis=1), _MOST_SPAN[0], _LEAST_SPAN[0])
    high = xp.clip((offsets / deviation).max(axis=1), _LEAST_SPAN[1], _MOST_SPAN[1])
    spaced = _GATHERING * xp.sinh(xp.linspace(xp.arcsinh(low / _GATHERING), xp.arcsinh(high / _GATHERING), KNOTS).T)

    log_forward = np.log(market.spot) + market.averaged(maturities).carry * maturities
    knots, log_strikes = log_forward[:, None] + deviation * spaced, log_forward[:, None] + offsets
    duration = np.diff(maturities, prepend=0.0)
    carry = np.diff(log_forward, prepend=np.log(market.spot)) / duration
    trust = trust[slots] * real * np.where(own, 1.0, _OF_BORROWED)
    slices = Slices(maturities, log_forward, usual_vol, knots, log_strikes, vols, trust, duration, carry)
    return Arranged(slices, slots, np.flatnonzero(own & real)[np.argsort(slots[own & real])])
