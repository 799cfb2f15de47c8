"""A contract for each pricing method. Its model is a function of a factor, so that each row can have its own."""

from collections.abc import Callable
from typing import NamedTuple

import jaxpricer as jp

MARKET = jp.Market(100.0, 0.04, 0.01)
PAYING = jp.Market(100.0, 0.04, dividends=[(0.3, 1.0), (0.8, 1.0)])
WORST_OF = jp.Basket([MARKET] * 3, "worst_of", 0.5)
EUROPEAN, AMERICAN = jp.European("put", 100.0, 1.0), jp.American("put", 100.0, 1.0)
BARRIER, PERPETUAL = jp.Barrier("call", 100.0, 1.0, upper=125.0), jp.Perpetual("put", 100.0)
ASIAN = jp.Asian("call", 100.0, 1.0, "monthly")
NOTE = jp.Autocall(2.0, 100.0, "quarterly", 1.0, 0.02, 0.8, 0.6, memory="yes")
DAILY_NOTE = jp.Autocall(1.0, 100.0, "quarterly", 1.0, 0.02, 0.8, 0.6, monitoring_times="daily")
SURFACE = [0.5, 3.0], [60.0, 100.0, 150.0]


def black_scholes(factor):
    return jp.BlackScholes(0.25 * factor)


def merton(factor):
    return jp.Merton(0.2 * factor, 0.6, -0.12, 0.18)


def heston(factor):
    return jp.Heston(0.04, 1.5, 0.04, 0.3 * factor, -0.7)


def bates(factor):
    return jp.Bates(0.04, 1.5, 0.04, 0.3 * factor, -0.7, 0.6, -0.12, 0.18)


def rough_heston(factor):
    return jp.RoughHeston(0.04, 1.5, 0.04, 0.3 * factor, -0.7, 0.1)


def local_vol(factor):
    return jp.LocalVol(*SURFACE, [[0.4, 0.2, 0.15], [0.35, 0.25, 0.2]], 0.2 * (factor - 1))


def heston_slv(factor):
    return jp.HestonSLV(0.04, 1.5, 0.04, 0.3 * factor, -0.7, *SURFACE, [[1.3, 1.0, 0.9], [1.2, 1.0, 0.9]])


def mixed_models(factor):
    return [heston(factor), local_vol(factor), merton(factor)]


class Case(NamedTuple):
    option: jp.Contract
    model: Callable
    market: jp.Market | jp.Basket = MARKET
    engine: str = "auto"
    accuracy: str = "standard"
    # Which checks it has besides those of plain calls. Each of these takes long to compile.
    under_jit: bool = True
    in_reverse: bool = False

    def evaluate(self, factor):
        return jp.evaluate(self.option, self.model(factor), self.market, engine=self.engine, accuracy=self.accuracy)

    def greeks(self, factor):
        """Every one, except that each derivative of a simulation costs as much as its price."""
        only = "delta,gamma,vega" if self.engine == "montecarlo" or self.market is WORST_OF else None
        return jp.greeks(
            self.option, self.model(factor), self.market, engine=self.engine, accuracy=self.accuracy, only=only
        )


# Those that take longest to compile come first.
CASES = {
    "heston_american": Case(AMERICAN, heston),
    "heston_note": Case(NOTE, heston, under_jit=False),
    "heston_barrier": Case(BARRIER, heston, in_reverse=True),
    "bates_barrier": Case(BARRIER, bates, under_jit=False),
    "slv_barrier": Case(BARRIER, heston_slv, under_jit=False),
    "simulated_mixed_note": Case(NOTE, mixed_models, WORST_OF, accuracy="fast"),
    "simulated_barrier": Case(BARRIER, heston, engine="montecarlo", accuracy="fast"),
    "worst_of_note": Case(NOTE, black_scholes, WORST_OF),
    "simulated_asian": Case(ASIAN, black_scholes, engine="montecarlo", accuracy="fast", in_reverse=True),
    "lattice": Case(AMERICAN, black_scholes, PAYING, in_reverse=True),
    "heston_asian": Case(ASIAN, heston, under_jit=False),
    "daily_knock_in": Case(DAILY_NOTE, black_scholes, under_jit=False),
    "heston_perpetual": Case(PERPETUAL, heston, under_jit=False),
    "spectral_european": Case(EUROPEAN, heston, engine="spectral", under_jit=False),
    "finite_difference": Case(AMERICAN, local_vol),
    "forward": Case(EUROPEAN, local_vol),
    "rough_heston": Case(EUROPEAN, rough_heston),
    "fourier": Case(EUROPEAN, bates, in_reverse=True),
    "forward_start": Case(jp.ForwardStart("call", 1.0, 1.0, 0.5), heston),
    "variance_swap": Case(jp.VarianceSwap(1.0, 0.2, "monthly"), heston),
    "integral": Case(AMERICAN, black_scholes, in_reverse=True),
    "rainbow": Case(EUROPEAN, black_scholes, jp.Basket([MARKET] * 2, "worst_of", 0.5)),
    "spread": Case(jp.Spread("call", 1.0, 1.0), black_scholes, jp.Basket([MARKET] * 2, "sum", 0.5, [1, -1])),
    "lookback": Case(jp.Lookback("call", 100.0, 1.0), black_scholes),
    "images": Case(BARRIER, black_scholes),
    "merton": Case(EUROPEAN, merton),
    "black_scholes": Case(EUROPEAN, black_scholes),
}
