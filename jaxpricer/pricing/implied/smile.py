"""A model's smile: the Black vols of its European prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric, aligned, is_traced, namespace
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.plan import Batch
from jaxpricer.batching.traced import value_traced
from jaxpricer.compiling.program import program
from jaxpricer.engines import Case, Settings
from jaxpricer.engines.analytic.inversion import implied_std_dev, out_of_the_money
from jaxpricer.engines.batching import padded_length
from jaxpricer.errors import InputError
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.lognormal import Lognormal
from jaxpricer.pieces import Terms, Vanilla

# A vol is withheld if the error in its price could move it by more than this.
MOST_VOL_ERROR = 1e-3
_LEAST_PRICE, _LEAST_CAPACITY = 1e-14, 1024

_implied_std_devs = program(static=0, title=lambda: "implied vols")(implied_std_dev.fun)


def vols_of(prices: Numeric, maturity: Numeric, moneyness: Numeric) -> Numeric:
    """The implied vols of a list of undiscounted out-of-the-money prices for a unit strike."""
    xp = namespace((prices, maturity, moneyness))
    within = xp.clip(prices, _LEAST_PRICE, (1 - 1e-9) * xp.exp(xp.minimum(moneyness, 0.0)))
    if is_traced(within):
        return implied_std_dev(within, moneyness) / xp.sqrt(maturity)
    # Pad to one of a few lengths, so that few kernels are compiled.
    indices = np.minimum(np.arange(int(padded_length(max(len(within), _LEAST_CAPACITY)))), len(within) - 1)
    return _implied_std_devs(within[indices], moneyness[indices])[: len(within)] / np.sqrt(maturity)


class ModelSmile(NamedTuple):
    """A model in a market with no cash dividends. Their numbers are scalars, or have one entry for each strike."""

    model: Model
    market: Underlying

    def forwards(self, maturity: Numeric) -> Numeric:
        spot, growth = aligned(self.market.spot, self.market.log_growth(maturity))
        return spot * namespace((spot, growth)).exp(growth)

    def prices(self, strike: Numeric, maturity: Numeric, accuracy: str = "standard") -> tuple[Numeric, Numeric]:
        """The undiscounted out-of-the-money price for a unit strike, and its estimated error, for lists of options."""
        xp, settings = namespace((self, strike, maturity)), Settings(accuracy=accuracy)
        terms = Terms(Vanilla(out_of_the_money(xp.log(self.forwards(maturity) / strike))), maturity, strike)
        batch = Batch.of(Case(terms, self.model, self.market))
        if is_traced(batch.columns):
            outputs = value_traced(batch, settings)[0]
        else:
            results = value_rows(batch.flattened(), settings)
            for _, reason in results.refusals:
                raise InputError(reason)
            outputs = results.outputs
        growth = xp.exp(self.market.averaged(maturity).rate * maturity)
        return growth * outputs["price"] / strike, growth * outputs["error"]

    def vols(self, strike: Numeric, maturity: Numeric, accuracy: str = "standard") -> Numeric:
        """NaN for an option so far out of the money that its price is lost in the engine's error."""
        xp = namespace((self, strike, maturity))
        if not len(strike) or (self.model.has(Lognormal) and self.model.jumps is None):
            return xp.sqrt(self.model.total_variance(maturity) / maturity) + 0 * strike if len(strike) else strike
        prices, errors = self.prices(strike, maturity, accuracy)
        moneyness = xp.log(self.forwards(maturity) / strike)
        is_resolved = prices > xp.maximum(errors, _LEAST_PRICE)
        vols = vols_of(xp.where(is_resolved, prices, 1e-3), maturity, xp.where(is_resolved, moneyness, 0.0))
        std_dev = vols * xp.sqrt(maturity)
        vega = xp.sqrt(maturity / (2 * np.pi)) * xp.exp(-((moneyness / std_dev - std_dev / 2) ** 2) / 2)
        return xp.where(is_resolved & (errors <= MOST_VOL_ERROR * vega), vols, xp.nan)

    @classmethod
    def of_rows(cls, case: Case) -> "ModelSmile":
        return cls(case.model, replace(case.market, dividends=None))
