"""Many options at once."""

import numpy as np
import pyfeng
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure
from experiments.benchmarks.single import MODEL, PARAMETERS

RATE = 0.03
MARKET = jp.Market(spot=100.0, rate=RATE)


def largest_error(expected):
    """Over the rows that have a reference value, which come first."""
    return lambda prices: abs(prices[: len(expected)] - expected[: len(prices)]).max() / 100


def black_scholes_americans():
    """50,000 Black-Scholes American puts"""
    count, sample, rng = 50_000, 5_000, np.random.default_rng(0)
    spot, days = rng.uniform(70, 140, count), rng.integers(1, 731, count)
    rate, dividend_yield, vol = rng.uniform(0, 0.08, count), rng.uniform(0, 0.06, count), rng.uniform(0.1, 0.6, count)
    processes = [peers.black_scholes(*row) for row in np.c_[spot, rate, dividend_yield, vol][:sample]]

    def quantlib(scheme):
        return peers.prices(
            [
                peers.vanilla(100, day, ql.QdFpAmericanEngine(process, scheme), True)
                for day, process in zip(days, processes, strict=False)
            ]
        )

    error = largest_error(np.array(quantlib(ql.QdFpAmericanEngine.highPrecisionScheme())()))
    call = (
        jp.American(kind="put", strike=100.0, maturity=days / 365),
        jp.BlackScholes(vol=vol),
        jp.Market(spot, rate, dividend_yield),
    )
    schemes = {"accurate": ql.QdFpAmericanEngine.accurateScheme(), "fast": ql.QdFpAmericanEngine.fastScheme()}
    entries = by_accuracy(lambda level: jp.price(*call, accuracy=level), error)
    return entries + [
        measure("QuantLib", name, quantlib(scheme), error, scale=count / sample) for name, scheme in schemes.items()
    ]


def heston_race(model, models, strike, days, in_pyfeng):
    """QuantLib's adaptive quadrature on the first 2,000 rows is the reference."""

    def quantlib(engine, rows):
        engines = {id(one): engine(one) for one in {id(one): one for one in models[:rows]}.values()}
        return peers.prices(
            [peers.vanilla(k, day, engines[id(one)]) for k, day, one in zip(strike[:rows], days, models, strict=False)]
        )

    error = largest_error(np.array(quantlib(lambda one: ql.AnalyticHestonEngine(one, 1e-13, 1_000_000), 2000)()))
    option = jp.European(kind="put", strike=strike, maturity=days / 365)
    entries = [measure("jaxpricer", "standard", lambda: jp.price(option, model, MARKET), error)]
    entries.append(
        measure("QuantLib", "exponential fitting", quantlib(ql.ExponentialFittingHestonEngine, len(strike)), error)
    )
    for name in ("HestonFft", "HestonCos"):
        function, scale = in_pyfeng(getattr(pyfeng, name))
        entries.append(measure("PyFENG", name, function, error, scale=scale))
    return entries


def pyfeng_puts(pricer, parameters, strike, days):
    v0, kappa, theta, sigma, rho = parameters
    return pricer(v0, vov=sigma, rho=rho, mr=kappa, theta=theta, intr=RATE).price(strike, 100.0, days / 365, cp=-1)


def one_model():
    """100,000 Heston puts of one model"""
    rng, expiries = np.random.default_rng(1), np.linspace(7, 1095, 60).round()
    strike, days = rng.uniform(70, 130, 100_000), rng.choice(expiries, 100_000)

    def by_expiry(pricer):
        prices = np.empty(len(strike))
        for day in expiries:
            prices[days == day] = pyfeng_puts(pricer, PARAMETERS, strike[days == day], day)
        return prices

    models = [peers.heston(PARAMETERS, peers.flat(RATE))] * len(strike)
    return heston_race(MODEL, models, strike, days, lambda pricer: (lambda: by_expiry(pricer), 1.0))


def own_models():
    """20,000 Heston puts, each its own model"""
    count, sample, rng, curve = 20_000, 200, np.random.default_rng(2), peers.flat(RATE)
    parameters = rng.uniform([0.01, 0.8, 0.02, 0.2, -0.85], [0.16, 5, 0.16, 1, 0.2], (count, 5))
    strike, days = rng.uniform(70, 130, count), rng.integers(7, 731, count)

    def one_by_one(pricer):
        return [np.ravel(pyfeng_puts(pricer, parameters[at], strike[at], days[at]))[0] for at in range(sample)]

    models = [peers.heston(row, curve) for row in parameters]
    return heston_race(
        jp.Heston(*parameters.T), models, strike, days, lambda pricer: (lambda: one_by_one(pricer), count / sample)
    )
