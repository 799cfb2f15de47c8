"""QuantLib's time for the first rows of the books of `jaxpricer speed`, on one core."""

import time

import jax
import numpy as np
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from jaxpricer.portfolio.speed import BARRIER, DAYS_A_YEAR, STRIKE, random_book

# The engines and grids are those that `make bench` races at the standard accuracy.
SAMPLES = {
    "analytic": 2000,
    "fourier_surface": 2000,
    "fourier": 2000,
    "integral": 2000,
    "lattice": 100,
    "spectral": 2,
    "spectral_american": 2,
}
PATHS, STEPS = 20_000, 100


def _option(name, option, model, market):
    days, strike = round(DAYS_A_YEAR * option.maturity), option.strike
    if isinstance(model, jp.Heston):
        parameters = model.v0, model.kappa, model.theta, model.sigma, model.rho
        heston = peers.heston(parameters, peers.flat(market.rate), market.spot)
        if name == "spectral":
            return peers.barrier(STRIKE, BARRIER, days, ql.FdHestonBarrierEngine(heston, 200, 400, 200), ql.Option.Put)
        if name == "spectral_american":
            return peers.vanilla(strike, days, ql.FdHestonVanillaEngine(heston, 400, 400, 100), True)
        return peers.vanilla(strike, days, ql.ExponentialFittingHestonEngine(heston))
    process = peers.black_scholes(market.spot, market.rate, 0, model.vol)
    if name == "analytic":
        return peers.vanilla(strike, days, ql.AnalyticEuropeanEngine(process))
    if name == "integral":
        return peers.vanilla(strike, days, ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme()), True)
    due = [(round(DAYS_A_YEAR * when), cash) for when, cash in market.dividends if when < option.maturity + 1e-9]
    paid = ql.DividendVector([peers.TODAY + day for day, _ in due], [cash for _, cash in due])
    return peers.vanilla(strike, days, ql.FdBlackScholesVanillaEngine(process, paid, 400, 400), True)


def _timed(options):
    start = time.perf_counter()
    return np.array(peers.prices(options)()), time.perf_counter() - start


def rows_a_second(name):
    """With its largest gap to our prices, as a fraction of the strike."""
    book = random_book(name, count := SAMPLES[name])
    rows = (jax.tree.map(lambda leaf, at=at: leaf[at] if np.ndim(leaf) == 1 else leaf, book) for at in range(count))
    prices, seconds = _timed([_option(name, *row) for row in rows])
    return count / seconds, abs(prices - jp.price(*book)).max() / STRIKE


def path_steps_a_second(has_variance):
    if has_variance:
        process = ql.HestonProcess(peers.flat(0.03), peers.flat(0), peers.quote(STRIKE), 0.04, 1.5, 0.04, 0.5, -0.7)
    else:
        process = peers.black_scholes(STRIKE, 0.03, 0, 0.25)
    kind = ql.MCEuropeanHestonEngine if has_variance else ql.MCEuropeanEngine
    engine = kind(process, "pseudorandom", timeSteps=STEPS, requiredSamples=PATHS, seed=1)
    return PATHS * STEPS / _timed([peers.vanilla(STRIKE, DAYS_A_YEAR, engine)])[1]
