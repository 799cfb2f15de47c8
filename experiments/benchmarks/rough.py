"""Rough Heston Europeans, against QuantLib's Adams scheme."""

import numpy as np
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure
from experiments.sweep.draws import Rows
from experiments.sweep.references import lewis

PARAMETERS = {"v0": 0.04, "kappa": 0.3, "theta": 0.04, "sigma": 0.4, "rho": -0.7, "hurst": 0.1}
RATE, DAYS = 0.03, np.array([14, 30, 61, 91, 182, 273, 365, 547, 730, 1095])[:, None]
STRIKES = 100 * np.exp(np.linspace(-2.5, 1.5, 20) * 0.2 * np.sqrt(DAYS / 365))


def _reference():
    every, maturities = np.ones(STRIKES.size), np.broadcast_to(DAYS / 365, STRIKES.shape).ravel()
    market = {"spot": 100 * every, "rate": RATE * every, "dividend_yield": 0 * every}
    parameters = {name: value * every for name, value in PARAMETERS.items()}
    terms = {"kind": np.full(STRIKES.size, "put"), "strike": STRIKES.ravel()}
    return lewis(Rows(every, jp.RoughHeston, parameters, market, maturities, every, jp.European, terms))


def _by_quantlib():
    """Its engine caches each expiry's characteristic function, so every call gets a new engine."""
    *variance, hurst = PARAMETERS.values()
    model = ql.RoughHestonModel(ql.HestonProcess(peers.flat(RATE), peers.flat(0), peers.quote(100), *variance), hurst)
    first = ql.AnalyticRoughHestonEngine(model)
    options = [peers.vanilla(strike, days, first) for strike, days in np.broadcast(STRIKES, DAYS)]

    def prices():
        engine = ql.AnalyticRoughHestonEngine(model)
        for option in options:
            option.setPricingEngine(engine)
        return [option.NPV() for option in options]

    return prices


def rough_heston():
    """200 rough Heston puts"""
    exact, puts = _reference(), jp.European("put", STRIKES, DAYS / 365)
    model, market = jp.RoughHeston(**PARAMETERS), jp.Market(spot=100.0, rate=RATE)

    def error(prices):
        return np.max(abs(np.ravel(prices) - exact) / STRIKES.ravel())

    ours = by_accuracy(lambda accuracy: jp.price(puts, model, market, accuracy=accuracy), error)
    return [*ours, measure("QuantLib", "defaults", _by_quantlib(), error)]
