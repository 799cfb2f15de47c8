"""From a chain to its curve and its implied vols, for European or American quotes."""

from dataclasses import dataclass

import numpy as np

from jaxpricer.batching.concrete import value_rows
from jaxpricer.calibration.chain import Chain
from jaxpricer.calibration.curve import Curve
from jaxpricer.calibration.parity import imply_curve
from jaxpricer.contracts import Terms
from jaxpricer.engines.method import Family
from jaxpricer.engines.routing import Settings
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.fields import Fields
from jaxpricer.implied import NO_PRICE, implied_rows
from jaxpricer.models import BlackScholes, Model

# An empty grid stands for the standard one, never refined: quotes are far coarser than its error.
_SETTINGS = Settings(grid=Grid())


@dataclass(frozen=True)
class Smiles:
    """A chain on a curve. `premium` is what early exercise adds to each option's European price."""

    chain: Chain
    curve: Curve
    premium: np.ndarray
    notes: list[str]

    @classmethod
    def european(cls, chain: Chain, premium: np.ndarray) -> "Smiles":
        curve, notes = imply_curve(chain, chain.price - premium)
        return cls(chain, curve, premium, notes)

    @classmethod
    def of(cls, chain: Chain) -> "Smiles":
        """For American quotes, strip each one's Black-Scholes premium and imply the curve again, until it settles."""
        smiles = cls.european(chain, np.zeros(len(chain.strike)))
        if chain.quotes.style == "european" or chain.vols_only:
            return smiles
        for _ in range(12):
            vols = smiles.implied(chain.price, "american")[0]
            rows = np.flatnonzero(np.isfinite(vols))
            premium = np.full(len(vols), np.nan)
            premium[rows] = chain.price[rows] - smiles.prices(BlackScholes.from_fields({"vol": vols[rows]}), rows)
            previous, smiles = smiles.curve, cls.european(chain, premium)
            if (
                np.abs(
                    np.log([smiles.curve.forwards / previous.forwards, smiles.curve.discounts / previous.discounts])
                ).max()
                < 2e-5
            ):
                break
        return smiles

    def forwards(self) -> np.ndarray:
        rate, dividend_yield = self.curve.rates(self.chain.maturity)
        return self.curve.spot * np.exp((rate - dividend_yield) * self.chain.maturity)

    def _fields(self, rows: np.ndarray) -> Fields:
        chain = self.chain
        rate, dividend_yield = self.curve.rates(chain.maturity[rows])
        sign = np.where(np.isnan(chain.sign), np.where(chain.strike < self.forwards(), -1.0, 1.0), chain.sign)
        contract = {"sign": sign[rows], "strike": chain.strike[rows], "maturity": chain.maturity[rows]}
        return contract | {"spot": np.array([self.curve.spot]), "rate": rate, "dividend_yield": dividend_yield}

    def prices(self, model: Model, rows: np.ndarray, style: str = "european") -> np.ndarray:
        fields = self._fields(rows) | {name: np.atleast_1d(value) for name, value in model.fields().items()}
        return value_rows(Family(type(model), Terms(style)), fields, len(rows), _SETTINGS).outputs["price"]

    def implied(self, prices: np.ndarray, style: str = "european") -> tuple[np.ndarray, np.ndarray]:
        """The vol and the status of a price for each option."""
        vols, statuses = np.full(len(prices), np.nan), np.full(len(prices), NO_PRICE)
        rows = np.flatnonzero(
            np.isfinite(prices + self.chain.sign) & (self.chain.maturity > 0) & (self.chain.strike > 0)
        )
        if len(rows):
            fields = self._fields(rows) | {"price": prices[rows]}
            vols[rows], statuses[rows] = implied_rows(Family(BlackScholes, Terms(style)), fields, len(rows), _SETTINGS)
        return vols, statuses

    def vols(self, prices: np.ndarray) -> np.ndarray:
        """The European vol of each price, less its premium."""
        return self.implied(prices - self.premium)[0]

    def with_premium_of(self, model: Model) -> "Smiles":
        """Strip the premium that a fitted model gives, in place of Black-Scholes's."""
        rows, premium = np.flatnonzero(np.isfinite(self.chain.price - self.premium)), self.premium.copy()
        premium[rows] = np.maximum(self.prices(model, rows, "american") - self.prices(model, rows), 0.0)
        return Smiles.european(self.chain, premium)
