"""From a chain to its curve and its implied vols, for European or American quotes."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from jaxpricer.arrays import Columns, Numeric
from jaxpricer.batching.concrete import value_rows
from jaxpricer.calibration import one_sided
from jaxpricer.calibration.chain import Chain
from jaxpricer.calibration.curve import Curve
from jaxpricer.calibration.parity import Implied, imply_curve
from jaxpricer.engines.case import Case, Dividends, Family, Underlying
from jaxpricer.engines.settings import Settings
from jaxpricer.implied.rows import implied_rows
from jaxpricer.implied.statuses import NO_PRICE
from jaxpricer.models import BlackScholes, Model
from jaxpricer.pieces import Exercise, Terms, Vanilla

# Quotes are far coarser than the error of the standard grid.
_SETTINGS = Settings(refine_grid=False)
# Premiums and the curve are found in turn, until no forward or discount factor moves by more than this share.
_PREMIUM_ROUNDS, _SETTLED, _FORWARD_ROUNDS = 12, 2e-5, 3


@dataclass(frozen=True)
class Smiles:
    """A chain on a curve.

    Attributes:
        premium: What early exercise adds to each option's European price.
        own_markets: Each quote is taken at its own rate, yield and dividends, where it has them, and not on the curve.
        revealed: The forwards that the deep quotes of a one-sided chain give, if they contradict the spot.
    """

    chain: Chain
    market: Implied
    premium: np.ndarray
    own_markets: bool = False
    revealed: np.ndarray | None = None

    @classmethod
    def of(cls, chain: Chain, own_markets: bool = False) -> "Smiles":
        market = imply_curve(chain, chain.price, own_markets=own_markets)
        smiles = cls(chain, market, np.zeros(len(chain.strike)), own_markets)
        if market.one_sided and not own_markets:
            smiles = smiles._with_revealed_forwards()
        # Where the spot alone fixes the forwards, no premium can move them.
        needs_premium = chain.quotes.style == "american" and not chain.vols_only
        return smiles._with_flat_premium() if needs_premium and not (own_markets and market.one_sided) else smiles

    @property
    def curve(self) -> Curve:
        return self.market.curve

    def _with(self, premium: np.ndarray, revealed: np.ndarray | None) -> "Smiles":
        market = imply_curve(self.chain, self.chain.price - premium, revealed, self.own_markets)
        return replace(self, market=market, premium=premium, revealed=revealed)

    def _with_revealed_forwards(self) -> "Smiles":
        """Keep the forwards of the given spot unless deep quotes contradict them. Depth depends on them, so repeat."""
        stated, quotes = self.curve.forwards, self.chain.quotes
        first_gap = one_sided.gap_by_slope(self)
        smiles = self._with(self.premium, stated * np.exp(first_gap)) if first_gap else self
        yield_given = quotes.dividend_yield is not None or quotes.table["dividend_yield"].count() > 0
        for _ in range(_FORWARD_ROUNDS):
            gaps, doubts = one_sided.forward_gaps(smiles)
            gaps += np.log(smiles.curve.forwards / stated)
            if not (np.abs(gaps) > one_sided.SIGNIFICANT * doubts).any():
                return self
            revealed = stated * np.exp(one_sided.pooled(gaps, doubts, self.curve.maturities, yield_given))
            smiles = self._with(self.premium, revealed)
        return smiles

    def _with_flat_premium(self) -> "Smiles":
        """Strip each American quote's Black-Scholes premium and imply the curve again, until it settles."""
        smiles, chain = self, self.chain
        for _ in range(_PREMIUM_ROUNDS):
            vols = smiles.implied(chain.price, "american")[0]
            rows = np.flatnonzero(np.isfinite(vols))
            premium = np.full(len(vols), np.nan)
            premium[rows] = chain.price[rows] - smiles.prices(BlackScholes.from_fields({"vol": vols[rows]}), rows)
            old, smiles = smiles.curve, smiles._with(premium, self.revealed)
            moves = np.log([smiles.curve.forwards / old.forwards, smiles.curve.discounts / old.discounts])
            if np.abs(moves).max() < _SETTLED:
                break
        return smiles

    def notes(self) -> list[str]:
        notes = list(self.market.notes)
        if self.revealed is not None:
            notes.append(
                "No strike has both a call and a put, and the forwards were taken from the shape of the quotes; "
                f"the nearest is {self.revealed[0]:.6g}."
            )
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
        """On the curve, they are part of the yield."""
        times, amounts = self.chain.dividends()
        return times, amounts * self.own_markets

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each quote's rate and dividend yield."""
        chain = self.chain
        rate, dividend_yield = self.curve.rates(chain.maturity)
        life = np.where(chain.maturity > 0, chain.maturity, np.inf)
        dividend_yield = dividend_yield + np.log(self._by_quote(self.market.spots) / self.curve.spot) / life
        if not self.own_markets:
            return rate, dividend_yield
        rate, own_yield = (
            _or(chain.stated("rate"), np.nan if chain.quotes.rate is None else chain.quotes.rate, rate),
            chain.stated("dividend_yield"),
        )
        by_forward = rate - np.log(chain.stated("forward") / self.spots()) / life
        by_forward = np.where(chain.dividends()[1].any(axis=1), np.nan, by_forward)
        # Where some quotes state what they pay, an empty cell means nothing, and not what its neighbours pay.
        some_pay = "dividend_times" in chain.quotes.table or np.isfinite(own_yield).any()
        return rate, _or(by_forward, own_yield, (chain.quotes.dividend_yield or 0.0) if some_pay else dividend_yield)

    def forwards(self) -> np.ndarray:
        (rate, dividend_yield), (times, amounts) = self.rates(), self._cash_dividends()
        carry = rate - dividend_yield
        return (self.spots() - (amounts * np.exp(-carry[:, None] * times)).sum(axis=1)) * np.exp(
            carry * self.chain.maturity
        )

    def _options(self, model: Model, rows: np.ndarray, style: str) -> tuple[Family, Columns]:
        chain, (rate, dividend_yield) = self.chain, self.rates()
        sign = np.where(np.isnan(chain.sign), np.where(chain.strike < self.forwards(), -1.0, 1.0), chain.sign)
        exercise = Exercise() if style == "american" else None
        terms = Terms(Vanilla(sign[rows]), chain.maturity[rows], chain.strike[rows], exercise=exercise)
        # One spot for all lets the quotes of an expiry share a solve.
        spots, (times, amounts) = self.spots()[rows], self._cash_dividends()
        dividends = Dividends(times[rows], amounts[rows]) if amounts[rows].any() else None
        market = Underlying(
            spots[:1] if (spots == spots[:1]).all() else spots, rate[rows], dividend_yield[rows], dividends
        )
        family, columns = Family.split(Case(terms, model, market))
        return family, {name: np.atleast_1d(value) for name, value in columns.items()}

    def prices(self, model: Model, rows: np.ndarray, style: str = "european") -> np.ndarray:
        return value_rows(*self._options(model, rows, style), len(rows), _SETTINGS).outputs["price"]

    def implied(
        self, prices: np.ndarray, style: str = "european", rounding: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The vol and the status of a price for each option."""
        vols, statuses = np.full(len(prices), np.nan), np.full(len(prices), NO_PRICE)
        usable = np.isfinite(prices + self.chain.sign) & (self.chain.maturity > 0) & (self.chain.strike > 0)
        paying = self._cash_dividends()[1].any(axis=1)
        for rows in (rows for rows in map(np.flatnonzero, (usable & ~paying, usable & paying)) if len(rows)):
            family, columns = self._options(BlackScholes(vol=0.0), rows, style)
            vols[rows], statuses[rows] = implied_rows(family, columns, prices[rows], _SETTINGS, rounding)
        return vols, statuses

    def vols(self, prices: np.ndarray) -> np.ndarray:
        """The European vol of each price, less its premium."""
        return self.implied(prices - self.premium)[0]

    def with_premium_of(self, model: Model) -> "Smiles":
        """Strip the premium that a fitted model gives, in place of Black-Scholes's."""
        rows, premium = np.flatnonzero(np.isfinite(self.chain.price - self.premium)), self.premium.copy()
        premium[rows] = np.maximum(self.prices(model, rows, "american") - self.prices(model, rows), 0.0)
        return self._with(premium, self.revealed)


def _or(*choices: Numeric) -> np.ndarray:
    """Place by place, the first that is not NaN."""
    return reduce(lambda first, second: np.where(np.isnan(first), second, first), choices)
