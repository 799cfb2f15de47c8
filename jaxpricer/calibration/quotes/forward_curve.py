"""Forwards and discount factors by expiry, and the flat rates that reproduce them."""

from typing import NamedTuple

import numpy as np

from jaxpricer.curves import Curve
from jaxpricer.market import Underlying


class ForwardCurve(NamedTuple):
    spot: float
    maturities: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray

    def _flat_rate(self, growth: np.ndarray, maturity: np.ndarray) -> np.ndarray:
        """Logs are linear between expiries, and the nearest expiry's rate holds beyond them."""
        inside = np.clip(maturity, self.maturities[0], self.maturities[-1])
        return np.interp(inside, self.maturities, np.log(growth)) / inside

    def rates(self, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the dividend yield to each maturity."""
        rate = -self._flat_rate(self.discounts, maturity)
        return rate, rate - self._flat_rate(self.forwards / self.spot, maturity)

    def market(self) -> Underlying:
        """The market that gives the forwards with no cash dividends, on which a model is fitted."""
        rate, dividend_yield = (Curve(self.maturities, rates) for rates in self.rates(self.maturities))
        return Underlying(np.float64(self.spot), rate, dividend_yield)
