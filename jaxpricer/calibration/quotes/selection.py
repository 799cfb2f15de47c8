"""Which quotes a fit uses, with what weight, and why the others went."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpricer.calibration.quotes.chain import Chain
from jaxpricer.calibration.quotes.implying import imply_smiles
from jaxpricer.calibration.quotes.plausibility import check_strikes
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.calibration.quotes.surface import Surface, arrange
from jaxpricer.errors import InputError, choice
from jaxpricer.forking import refuse_after_fork
from jaxpricer.io.chains.quotes import Quotes
from jaxpricer.io.chains.reader import read_quotes
from jaxpricer.schedules import DAYS_PER_YEAR

# The reasons for dropping a quote that say it is wrong, and not merely unwanted.
OUT_OF_BOUNDS, ARBITRAGE, OUTLIER = "outside the no-arbitrage bounds", "arbitrage across strikes", "stale or wild"
SUSPECT = (OUT_OF_BOUNDS, ARBITRAGE, OUTLIER)
TOO_NEAR, TOO_FAR_OUT = "too near expiry", "too far from the money"
# A model with few parameters cannot follow the first days or the far wings, which would only spoil its fit to the rest.
USUAL_MIN_DAYS, USUAL_MAX_SD = 7.0, 2.0
# With no bid and ask, time value must be this many times the rounding of the price to fix a vol well.
_LEAST_TIME_VALUE = 10.0


@dataclass(frozen=True)
class Filters:
    """Which quotes to fit, and how to weight them. None takes the default for the kind of file and model.

    A table is used whole, with equal weights. A chain with bids and asks is weighted by spread, and a parametric model
    takes only its quotes from a week out and within two standard deviations.
    """

    weights: str | None = None
    min_days: float | None = None
    max_days: float | None = None
    max_sd: float | None = None

    def __post_init__(self) -> None:
        choice("weights", self.weights or "equal", ("equal", "spread"))
        for name in ("min_days", "max_days", "max_sd"):
            if not (getattr(self, name) or 0) >= 0:
                raise InputError(f"{name} must not be negative, not {getattr(self, name)!r}")

    def unlimited(self) -> "Filters":
        """With every usable quote as the default, however short or far out."""
        return replace(self, min_days=self.min_days or 0.0, max_sd=np.inf if self.max_sd is None else self.max_sd)


@dataclass(frozen=True)
class Selection:
    smiles: Smiles
    rows: np.ndarray
    vols: np.ndarray  # (mid, bid or ask; used quote)
    surface: Surface
    indices: np.ndarray  # where each used quote is in the flattened surface
    dropped: dict[str, int]

    def by_quote(self, on_surface: Any) -> np.ndarray:
        return np.asarray(on_surface).ravel()[self.indices]

    def reweighted(self, factors: np.ndarray) -> "Selection":
        weight = self.surface.weight.copy()
        weight.flat[self.indices] *= factors
        return replace(self, surface=self.surface._replace(weight=weight))

    def without(self, outliers: np.ndarray) -> "Selection":
        """Drop outliers by zeroing their weights. The surface keeps its shape, so that nothing is compiled again."""
        if not outliers.any():
            return self
        surface = self.reweighted(kept := ~outliers).surface
        dropped = self.dropped | {OUTLIER: self.dropped.get(OUTLIER, 0) + int(outliers.sum())}
        return Selection(self.smiles, self.rows[kept], self.vols[:, kept], surface, self.indices[kept], dropped)


def describe_dropped(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in dropped.items())


def _arbitrage(smiles: Smiles, rows: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Quotes to drop so that no vertical spread or butterfly can be traded at a profit, even across the bid-ask."""
    chain, forward = smiles.chain, smiles.forwards()
    growth = np.exp(smiles.rates()[0] * chain.maturity)
    # Without a bid and an ask, prices may have been rounded.
    rounding = 5e-5 * forward
    low, high = (chain.bid, chain.ask) if chain.has_market else (chain.price - rounding, chain.price + rounding)
    as_call = np.where(chain.sign < 0, forward - chain.strike, 0.0)
    low, high = ((side - smiles.premium) * growth + as_call for side in (low, high))
    rows, dropped = rows[np.lexsort((chain.strike[rows], chain.maturity[rows]))], np.zeros(len(vol), dtype=bool)
    while len(rows) >= 3:
        left, middle, right = triple = np.stack([rows[:-2], rows[1:-1], rows[2:]])
        width = np.maximum(chain.strike[right] - chain.strike[left], 1e-12)
        share = (chain.strike[right] - chain.strike[middle]) / width
        slack = 1e-9 * forward[middle]
        broken = low[middle] > share * high[left] + (1 - share) * high[right] + slack
        for near, far in ((left, middle), (middle, right)):
            broken |= low[far] > high[near] + slack
            broken |= low[near] > high[far] + chain.strike[far] - chain.strike[near] + slack
        broken &= chain.maturity[left] == chain.maturity[right]
        if not broken.any():
            break
        # Of the three, blame the vol that is furthest from the median of its neighbours.
        around = rows[np.clip(np.arange(len(rows))[:, None] + np.arange(-2, 3), 0, len(rows) - 1)]
        neighbours = np.where(chain.maturity[around] == chain.maturity[rows, None], vol[around], np.nan)
        distance = np.zeros(len(vol))
        distance[rows] = np.abs(vol[rows] - np.nanmedian(neighbours, axis=1))
        suspects = triple[:, broken]
        dropped[np.take_along_axis(suspects, distance[suspects].argmax(axis=0)[None], axis=0)] = True
        rows = rows[~dropped[rows]]
    return dropped


def _has_otm_alternative(chain: Chain, usable: np.ndarray, in_the_money: np.ndarray) -> np.ndarray:
    """The in-the-money quotes whose expiry has out-of-the-money quotes on the same side of the forward."""
    side = np.where(in_the_money, -chain.sign, chain.sign) * chain.maturity
    return in_the_money & np.isin(side, side[usable & ~in_the_money])


def _lacks_time_value(smiles: Smiles) -> np.ndarray:
    """In-the-money quotes whose time value is lost in their spread or their rounding."""
    chain = smiles.chain
    intrinsic = chain.sign * (smiles.forwards() - chain.strike) * np.exp(-smiles.rates()[0] * chain.maturity)
    slack = (chain.ask - chain.bid) / 2 if chain.has_market else _LEAST_TIME_VALUE * chain.rounding
    # An American at its exercise value has no premium that can be told from its price.
    return (intrinsic > 0) & ~(np.abs(chain.price - smiles.premium - intrinsic) > slack)


def select(smiles: Smiles, filters: Filters, tight: bool = True) -> Selection:
    chain, dropped = smiles.chain, {}
    usable = np.ones(len(chain.strike), dtype=bool)

    def drop(reason: str, rows: np.ndarray) -> None:
        if count := int((usable & rows).sum()):
            dropped[reason] = count
            usable[rows] = False

    if chain.quotes.unreadable:
        dropped["unreadable"] = chain.quotes.unreadable
    dropped |= chain.quotes.left_out
    for reason, rows in chain.faults.items():
        drop(reason, rows)
    drop("not traded that day", chain.is_stale())
    days, market = chain.maturity * DAYS_PER_YEAR, chain.has_market
    min_days = filters.min_days
    if min_days is None:
        longest = days[usable & (days <= (filters.max_days or np.inf))].max(initial=0)
        min_days = USUAL_MIN_DAYS if market and longest >= USUAL_MIN_DAYS else 0.0
    drop(TOO_NEAR, days < min_days - 1e-9)
    drop("too far from expiry", days > (np.inf if filters.max_days is None else filters.max_days + 1e-9))

    with np.errstate(invalid="ignore", divide="ignore"):
        moneyness = np.log(smiles.forwards() / chain.strike)
        vol = chain.quoted_vol if chain.vols_only else smiles.vols(chain.price)
        if not chain.vols_only:
            in_the_money = (chain.sign > 0) == (moneyness > 0)
            drop("in the money", _has_otm_alternative(chain, usable, in_the_money))
            drop("too little time value", _lacks_time_value(smiles))
            drop(OUT_OF_BOUNDS, ~(vol > 0))
            drop(ARBITRAGE, _arbitrage(smiles, np.flatnonzero(usable), vol))
        max_sd = filters.max_sd if filters.max_sd is not None else USUAL_MAX_SD if market else np.inf
        drop(TOO_FAR_OUT, np.abs(moneyness) > max_sd * vol * np.sqrt(chain.maturity))

    rows = np.flatnonzero(usable)
    if not len(rows):
        raise InputError(f"no quote is left to fit: {describe_dropped(dropped) or 'the file has none'}")
    check_strikes(moneyness[rows])
    sides = [smiles.vols(side)[rows] if market else np.full(len(rows), np.nan) for side in (chain.bid, chain.ask)]
    weight = np.ones(len(rows))
    if (filters.weights or ("spread" if market else "equal")) == "spread":
        if not market:
            raise InputError("weights by spread need bids and asks, and these quotes have none; use --weights equal")
        spread = np.nan_to_num(sides[1], nan=10.0) - np.nan_to_num(sides[0])
        # The floor keeps a few locked markets from taking over the fit.
        weight = 1 / (spread**2 + (0.5 * np.median(spread)) ** 2 + 1e-8)
    surface, slots = arrange(chain.maturity[rows], moneyness[rows], vol[rows], weight, tight)
    indices = np.unique(slots, return_index=True)[1]
    return Selection(smiles, rows, np.stack([vol[rows], *sides]), surface, indices, dropped)


def as_smiles(quotes: Any, own_markets: bool = False) -> Smiles:
    refuse_after_fork("Polars")
    return imply_smiles(Chain.of(quotes if isinstance(quotes, Quotes) else read_quotes(quotes)), own_markets)


def prepare_surface(quotes: Any, **filters: Any) -> Surface:
    """The surface that `calibrate` would fit, given the same `weights`, `min_days`, `max_days` and `max_sd`.

    Outliers, which only a fit can detect, are still in it.
    """
    return select(as_smiles(quotes), Filters(**filters), tight=False).surface
