"""Quotes as arrays, with the reason that each unusable one is unusable."""

from dataclasses import dataclass

import numpy as np

from jaxpricer.io.quotes import Quotes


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

    @classmethod
    def of(cls, quotes: Quotes) -> "Chain":
        names = ("sign", "strike", "maturity", "bid", "ask", "price", "implied_vol")
        sign, strike, maturity, bid, ask, price, vol = (quotes.table[name].to_numpy().astype(float) for name in names)
        typed = np.isfinite(sign)
        two_sided = bool((typed & (bid > 0) & (ask > 0)).any())
        vols_only = not two_sided and not (typed & (price > 0)).any()
        faults = {"expired": ~(maturity > 0), "no strike": ~(strike > 0)}
        if vols_only:
            faults["no vol"] = ~(vol > 0)
        elif two_sided:
            faults |= {"zero bid": ~(bid > 0), "no ask": ~(ask > 0), "crossed": bid > ask, "no type": ~typed}
            price = (bid + ask) / 2
        else:
            faults |= {"no price": ~(price > 0), "no type": ~typed}
            bid = ask = np.full_like(price, np.nan)
        faulty = np.logical_or.reduce(list(faults.values()))
        return cls(
            quotes,
            sign,
            strike,
            maturity,
            bid,
            ask,
            np.where(faulty | vols_only, np.nan, price),
            vol,
            faults,
            vols_only,
        )

    @property
    def has_market(self) -> bool:
        return bool(np.isfinite(self.bid).any())
