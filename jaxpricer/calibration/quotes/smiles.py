"""A chain on its forward curve: the implied vols of its quotes, and their prices under a model."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from jaxpricer import curves
from jaxpricer.arrays import Numeric
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.calibration.quotes import carry
from jaxpricer.calibration.quotes.chain import Chain
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.parity import Implied, imply_curve, rate_path
from jaxpricer.engines import Case, Settings
from jaxpricer.market import Dividends, Underlying
from jaxpricer.models import BlackScholes, Model
from jaxpricer.pieces import Exercise, Terms, Vanilla
from jaxpricer.pricing.implied.rows import implied_rows
from jaxpricer.pricing.implied.statuses import NO_PRICE

# Quotes are far coarser than the error of the standard grid.
_SETTINGS = Settings(refine_grid=False)
# To imply a quote's vol, curves are thinned to within about this much vol, and to at most this many pillars.
_VOL_TOLERANCE, _MOST_PILLARS = 1e-6, 24


@dataclass(frozen=True)
class Smiles:
    """A chain on a curve.

    Attributes:
        premium: What early exercise adds to each option's European price; and in a fit, what cash dividends do.
        own_markets: Each quote is taken at its own rate, yield and dividends, where it has them, and not on the curve.
        revealed: The forwards that the deep quotes of a one-sided chain give, if they contradict the spot.
    """

    chain: Chain
    market: Implied
    premium: np.ndarray
    own_markets: bool = False
    revealed: np.ndarray | None = None

    @property
    def curve(self) -> ForwardCurve:
        return self.market.curve

    def implied_again(self, premium: np.ndarray, revealed: np.ndarray | None) -> "Smiles":
        market = imply_curve(self.chain, self.chain.price - premium, revealed, self.own_markets)
        return replace(self, market=market, premium=premium, revealed=revealed)

    def with_premium(self, premium: np.ndarray) -> "Smiles":
        """Cash dividends add as much to a European call as to its put, so only Americans' premiums move the curve."""
        if self.chain.is_american:
            return self.implied_again(premium, self.revealed)
        return replace(self, premium=premium)

    def notes(self) -> list[str]:
        notes = list(self.market.notes)
        if self.revealed is not None:
            notes.append(
                "No strike has both a call and a put, and the forwards were taken from the shape of the quotes; "
                f"the nearest is {self.revealed[0]:.6g}."
            )
        elif self.market.one_sided and self.chain.has_pairs():
            notes.append("The forwards follow from the spot and the carry that were given, and not from parity.")
        elif self.market.one_sided:
            notes.append("No strike has both a call and a put, so the forwards rest on the spot, which must be right.")
        for column, taken in (("rate", "that of the others"), ("dividend_yield", "0")) if self.own_markets else ():
            if 0 < (empty := self.chain.quotes.table[column].null_count()) < len(self.chain.strike):
                notes.append(f"Quotes with an empty {column} ({empty:,} of them) take {taken}.")
        return notes

    def spots(self) -> np.ndarray:
        return np.where(np.isnan(self.chain.spot), self._by_quote(self.market.spots), self.chain.spot)

    def _by_quote(self, by_expiry: np.ndarray) -> np.ndarray:
        return np.interp(self.chain.maturity, self.curve.maturities, by_expiry)

    def _cash_dividends(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and amounts. The amounts are zero unless `own_markets`, since the curve's yield includes them."""
        times, amounts = self.chain.dividends()
        return times, amounts * self.own_markets

    @property
    def follows_curves(self) -> bool:
        """Whether Black-Scholes prices use the whole curves. In a fit they are a first guess, and use flat rates."""
        return self.own_markets and self.chain.has_term_structure

    def _paths(self) -> tuple[curves.Curve, curves.Curve]:
        """The rate, and the yield that is paid besides the caller's dividends."""
        quotes, curve = self.chain.quotes, self.curve
        rate = rate_path(self.chain, curve.maturities, curve.rates(curve.maturities)[0])
        if self.own_markets and self._states_yields():
            return rate, curves.as_curve(0.0 if quotes.dividend_yield is None else quotes.dividend_yield)
        return rate, carry.residual_yield(self.market.spots, curve.forwards, curve.maturities, rate, quotes.dividends)

    def _states_yields(self) -> bool:
        """Whether yields are stated. If so, an empty cell means no yield, and not the yield of its neighbours."""
        table, given = self.chain.quotes.table, self.chain.quotes.dividend_yield
        is_whole = given is not None and self.chain.has_term_structure and not table["forward"].count()
        return is_whole or "dividend_times" in table or table["dividend_yield"].count() > 0

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each quote's zero rate and dividend yield."""
        chain, quotes = self.chain, self.chain.quotes
        rate, dividend_yield = self.curve.rates(chain.maturity)
        life = np.where(chain.maturity > 0, chain.maturity, np.inf)
        dividend_yield = dividend_yield + np.log(self._by_quote(self.market.spots) / self.curve.spot) / life
        if not self.own_markets:
            return rate, dividend_yield
        rate = _first_known(chain.stated("rate"), carry.zero_rate(quotes.rate, chain.maturity), rate)
        by_forward = rate - np.log(chain.stated("forward") / self.spots()) / life
        by_forward = np.where(chain.dividends()[1].any(axis=1), np.nan, by_forward)
        if self._states_yields():
            dividend_yield = np.nan_to_num(carry.zero_rate(quotes.dividend_yield, chain.maturity))
        elif quotes.dividends:
            dividend_yield = carry.zero_rate(self._paths()[1], chain.maturity)
        return rate, _first_known(by_forward, chain.stated("dividend_yield"), dividend_yield)

    def _zero_rates(self, rows: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """The rate and the yield to a list of times for each row. A quote's own rate shifts its whole curve."""
        paths, maturity = self._paths(), self.chain.maturity[rows]
        on_paths = [carry.zero_rate(path, times) for path in paths]
        if not self.own_markets:
            return on_paths
        shifts = (own[rows] - carry.zero_rate(path, maturity) for own, path in zip(self.rates(), paths, strict=True))
        return [values + shift[:, None] for values, shift in zip(on_paths, shifts, strict=True)]

    def carry_curves(self, rows: np.ndarray, vol_tolerance: float, most_pillars: int) -> list[Any]:
        """Each row's rate and yield until its expiry, with few pillars; or as numbers, if none needs any."""
        maturities, expiry = np.unique(self.chain.maturity[rows], return_inverse=True)
        # A price moves by less than the strike times the error in the interest, and vega grows as the root of time.
        times = carry.thinned(self._paths(), maturities, vol_tolerance * np.sqrt(maturities), most_pillars)[expiry]
        values = self._zero_rates(rows, times)
        return [curves.Curve.unchecked(times, one) if times.shape[1] > 1 else one[:, 0] for one in values]

    def forwards(self) -> np.ndarray:
        (rate, dividend_yield), (times, amounts) = self.rates(), self._cash_dividends()
        to_expiry = rate - dividend_yield
        to_dividends = to_expiry[:, None]
        if self.follows_curves:
            to_dividends = np.subtract(*self._zero_rates(np.arange(len(rate)), times))
        cash = (amounts * np.exp(-to_dividends * times)).sum(axis=1)
        return (self.spots() - cash) * np.exp(to_expiry * self.chain.maturity)

    def _options(self, model: Model, rows: np.ndarray, style: str) -> Case:
        chain, (rate, dividend_yield) = self.chain, (values[rows] for values in self.rates())
        sign = np.where(np.isnan(chain.sign), np.where(chain.strike < self.forwards(), -1.0, 1.0), chain.sign)
        exercise = Exercise() if style == "american" else None
        terms = Terms(Vanilla(sign[rows]), chain.maturity[rows], chain.strike[rows], exercise=exercise)
        # One spot for all lets the quotes of an expiry share a solve.
        spots, (times, amounts) = self.spots()[rows], self._cash_dividends()
        dividends = Dividends(times[rows], amounts[rows]) if amounts[rows].any() else None
        if self.follows_curves and (exercise or dividends):
            rate, dividend_yield = self.carry_curves(rows, _VOL_TOLERANCE, _MOST_PILLARS)
        market = Underlying(spots[:1] if (spots == spots[:1]).all() else spots, rate, dividend_yield, dividends)
        return Case(terms, model, market)

    def prices(self, model: Model, rows: np.ndarray, style: str = "european") -> np.ndarray:
        return prices_of(self._options(model, rows, style), len(rows))

    def implied(
        self, prices: np.ndarray, style: str = "european", rounding: float = 0.0, guesses: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The vol and the status of a price for each option."""
        vols, statuses = np.full(len(prices), np.nan), np.full(len(prices), NO_PRICE)
        usable = np.isfinite(prices + self.chain.sign) & (self.chain.maturity > 0) & (self.chain.strike > 0)
        settings = Settings() if self.own_markets else _SETTINGS  # the vols are then the result, and not a first guess
        paying = self._cash_dividends()[1].any(axis=1)
        for rows in (rows for rows in map(np.flatnonzero, (usable & ~paying, usable & paying)) if len(rows)):
            options = Batch.of(self._options(BlackScholes(vol=0.0), rows, style)).flattened()
            vols[rows], statuses[rows] = implied_rows(
                options, prices[rows], settings, rounding, np.nan if guesses is None else guesses[rows]
            )
        return vols, statuses

    def vols(self, prices: np.ndarray) -> np.ndarray:
        """The European vol of each price, less its premium."""
        return self.implied(prices - self.premium)[0]


def prices_of(case: Case, count: int, accuracy: str = "standard") -> np.ndarray:
    rows = replace(Batch.of(case), shape=(count,)).flattened()
    return value_rows(rows, replace(_SETTINGS, accuracy=accuracy)).outputs["price"]


def _first_known(*choices: Numeric) -> np.ndarray:
    """Element by element, the first value that is not NaN."""
    return reduce(lambda first, second: np.where(np.isnan(first), second, first), choices)
