"""The density of the spot at a few expiries, from a fitted model's own prices (Breeden and Litzenberger)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jax import Array

from jaxpricer.batching.concrete import value_rows
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.compiling.program import program
from jaxpricer.contracts import European
from jaxpricer.engines import Case, Settings
from jaxpricer.engines.method import value_of
from jaxpricer.engines.spectral.forward import Forward
from jaxpricer.pricing.call import checked

# The strikes span this range of standard deviations from the forward, on a sinh grid that clusters near it, because a
# skewed density has a narrow peak and a long lower tail.
_STRIKES, _SPAN, _CLUSTER_WIDTH = 128, (-6.0, 4.5), 1.5


class Density(NamedTuple):
    maturity: float
    spots: np.ndarray
    values: np.ndarray  # per unit of the spot
    lognormal: np.ndarray  # at the market's vol at the money
    quoted: tuple[float, float]  # the lowest strike and the highest


def _vol_at_the_money(quotes: pl.DataFrame) -> float:
    ordered = quotes.sort("strike")
    return float(np.interp(ordered["forward"][0], ordered["strike"], ordered["market_vol"]))


@program(static=1, title=lambda _: "implied densities")
def _unchecked(method: Forward, case: Case) -> Array:
    return value_of(method, case).price


def _puts(fit: Fit, strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    """Undiscounted. A yield stands in for cash dividends, which would take a solve for each strike."""
    puts = European("put", strikes.ravel(), np.repeat(maturities, strikes.shape[1]))
    call = checked(puts, fit.model, replace(fit, dividends=()).market())
    if Forward.accepts(call.family):
        # Solve once, with no refinement: second differences would magnify any jump in resolution between strikes.
        prices = _unchecked(
            Forward(call.family, fit.loss.level if fit.loss and fit.mixing is not None else 0), call.case
        )
    else:
        prices = value_rows(call.flattened(), Settings()).outputs["price"]
    return np.reshape(prices, strikes.shape) * np.exp(fit.curve.rates(maturities)[0] * maturities)


def densities(fit: Fit, expiries: list[pl.DataFrame]) -> list[Density]:
    """One for each expiry's quotes: the second derivative of the undiscounted put in its strike."""
    maturities, forwards = (np.array([[quotes[name][0]] for quotes in expiries]) for name in ("maturity", "forward"))
    std_devs = np.array([[_vol_at_the_money(quotes)] for quotes in expiries]) * np.sqrt(maturities)
    low, high = np.arcsinh(np.array(_SPAN) / _CLUSTER_WIDTH)
    standard = _CLUSTER_WIDTH * np.sinh(np.linspace(low, high, _STRIKES))
    strikes = forwards * np.exp(std_devs * standard[None])

    slopes = np.diff(_puts(fit, strikes, maturities)) / np.diff(strikes)
    values = 2 * np.diff(slopes) / (strikes[:, 2:] - strikes[:, :-2])
    # A difference on uneven strikes is centred on their mean.
    spots = (strikes[:, :-2] + strikes[:, 1:-1] + strikes[:, 2:]) / 3
    distance = np.log(spots / forwards) / std_devs + std_devs / 2
    lognormal = np.exp(-(distance**2) / 2) / (np.sqrt(2 * np.pi) * std_devs * spots)
    quoted = [(quotes["strike"].to_numpy().min(), quotes["strike"].to_numpy().max()) for quotes in expiries]
    return [Density(*one) for one in zip(maturities[:, 0], spots, values, lognormal, quoted, strict=True)]
