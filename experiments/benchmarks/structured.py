"""Asians against QuantLib's simulation, and the cost of monitoring a note's knock-in daily."""

import numpy as np
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure

VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
RATE, STRIKES, DAYS, PATHS = 0.03, np.linspace(81, 119, 20), 7 * np.arange(1, 53), 14_000


def _by_quantlib():
    process = ql.HestonProcess(peers.flat(RATE), peers.flat(0), peers.quote(100), *VARIANCE.values())
    engine = ql.MCDiscreteArithmeticAPHestonEngine(
        process, "pseudorandom", requiredSamples=PATHS, seed=1, controlVariate=True
    )
    dates = [peers.TODAY + int(day) for day in DAYS]
    payoffs = (ql.PlainVanillaPayoff(ql.Option.Call, float(strike)) for strike in STRIKES)
    options = [
        ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1]))
        for payoff in payoffs
    ]
    for option in options:
        option.setPricingEngine(engine)
    return peers.prices(options)


def heston_asians():
    """Heston Asians: twenty strikes, 52 fixings"""
    calls = jp.Asian("call", STRIKES, DAYS[-1] / 365, fixing_times=DAYS / 365)
    model, market = jp.Heston(**VARIANCE), jp.Market(spot=100.0, rate=RATE)
    exact = jp.price(
        calls, model, market, grid=jp.Grid(elements=20, degree=8, variance_degree=29, basis=10, time_steps=200)
    )

    def error(prices):
        return np.max(abs(prices - exact) / STRIKES)

    ours = by_accuracy(lambda accuracy: jp.price(calls, model, market, accuracy=accuracy), error)
    return [*ours, measure("QuantLib", f"{PATHS:,} paths", _by_quantlib(), error)]


def daily_knock_in():
    """A three-year quarterly phoenix with memory, with delta, gamma and theta."""
    terms = {"autocall_level": 1.0, "coupon": 0.02, "coupon_level": 0.7, "protection_level": 0.6, "memory": "yes"}
    market = jp.Market(spot=100.0, rate=RATE)
    print("| Model | Knock-in at maturity, ms | Daily, ms | Ratio | First call, s |\n|---|---|---|---|---|")
    for model in (jp.BlackScholes(0.25), jp.Heston(**VARIANCE)):

        def timed(monitoring_times, model=model):
            note = jp.Autocall(3.0, 100.0, "quarterly", **terms, monitoring_times=monitoring_times)
            return measure("jaxpricer", "", lambda: jp.greeks(note, model, market, only="delta,gamma,theta").price, abs)

        plain, daily = timed(None), timed("daily")
        figures = f"{1e3 * plain.seconds:,.0f} | {1e3 * daily.seconds:,.0f} | {daily.seconds / plain.seconds:.1f}"
        print(f"| {model.name} | {figures} | {daily.first_call:.1f} |")
