"""Quotes as arrays, with the reason that each unusable one is unusable."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME
from jaxpricer.calibration.quotes.carry import paid_by
from jaxpricer.curves import Curve
from jaxpricer.engines.batching import padded_length
from jaxpricer.io.chains.quotes import SAME_SPOT, Quotes
from jaxpricer.pricing.implied.statuses import rounding_of


@dataclass(frozen=True)
class Chain:
    quotes: Quotes
    sign: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    price: np.ndarray  # the mid where there is a market; NaN where there is a fault
    quoted_vol: np.ndarray
    faults: dict[str, np.ndarray]  # the rows that have each fault
    vols_only: bool
    spot: np.ndarray  # each quote's own; NaN where the chain's serves
    rounding: float  # half of the last decimal place in the prices

    @classmethod
    def of(cls, quotes: Quotes) -> "Chain":
        names = ("sign", "strike", "maturity", "bid", "ask", "price", "implied_vol")
        sign, strike, maturity, bid, ask, price, vol = (quotes.table[name].to_numpy().astype(float) for name in names)
        typed = np.isfinite(sign)
        two_sided = bool((typed & (bid > 0) & (ask > 0)).any())
        vols_only = not two_sided and not (typed & (price > 0)).any()
        faults = {"expired": ~(maturity > 0), "no strike": ~(strike > 0)}
        spot = quotes.table["spot"].to_numpy() if "spot" in quotes.table else np.full(len(sign), np.nan)
        if np.fmax.reduce(spot, initial=0) > (1 + SAME_SPOT) * np.fmin.reduce(spot, initial=np.inf):
            faults["no spot"] = np.isnan(spot)
        quoted = np.concatenate([bid, ask]) if two_sided else price
        rounding = float(rounding_of(np.unique(quoted[quoted > 0])).min(initial=0.005))
        if vols_only:
            faults["no vol"] = ~(vol > 0)
        elif two_sided:
            faults |= {"zero bid": ~(bid > 0), "no ask": ~(ask > 0), "crossed": bid > ask, "no type": ~typed}
            price = (bid + ask) / 2
        else:
            faults |= {"no price": ~(price > 0), "no type": ~typed}
            bid = ask = np.full_like(price, np.nan)
        faulty = np.logical_or.reduce(list(faults.values()))
        price = np.where(faulty | vols_only, np.nan, price)
        return cls(quotes, sign, strike, maturity, bid, ask, price, vol, faults, vols_only, spot, rounding)

    def stated(self, column: str) -> np.ndarray:
        """A column of the quotes, with NaN where it is empty."""
        return self.quotes.table[column].to_numpy().astype(float)

    def dividends(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and amounts of each quote's cash dividends, with zeros for padding and outside its life."""
        table = self.quotes.table
        if self.quotes.dividends:
            return paid_by(self.quotes.dividends, self.maturity)
        if "dividend_times" not in table:
            return np.zeros((len(table), 0)), np.zeros((len(table), 0))
        width = int(padded_length(np.array(table["dividend_times"].list.len().max() or 1)))
        times, amounts = (
            table.select(
                pl.col(name).list.get(at, null_on_oob=True).fill_null(0.0).alias(str(at)) for at in range(width)
            ).to_numpy()
            for name in ("dividend_times", "dividend_amounts")
        )
        due = (times > 0) & (times <= self.maturity[:, None] + SAME_TIME)
        return np.where(due, times, 0.0), np.where(due, amounts, 0.0)

    def has_pairs(self) -> bool:
        """Whether any strike and expiry has a price for both a call and a put."""
        options, priced = self.maturity + 1j * self.strike, np.isfinite(self.price)
        return bool(np.isin(options[priced & (self.sign > 0)], options[priced & (self.sign < 0)]).any())

    def is_stale(self) -> np.ndarray:
        """Prices that are last trades from before the latest day on which any of the options traded."""
        if "last_trade" not in self.quotes.table:
            return np.zeros(len(self.strike), dtype=bool)
        traded = pl.col("last_trade")
        return self.quotes.table.select((traded < traded.max()).fill_null(False)).to_series().to_numpy()

    @property
    def has_term_structure(self) -> bool:
        """Whether the caller gave a curve or dividends, and so said what happens on the way to an expiry."""
        quotes = self.quotes
        return bool(quotes.dividends) or isinstance(quotes.rate, Curve) or isinstance(quotes.dividend_yield, Curve)

    @property
    def is_american(self) -> bool:
        return self.quotes.style == "american"

    @property
    def has_market(self) -> bool:
        return bool(np.isfinite(self.bid).any())
