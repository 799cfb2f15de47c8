"""Fitting Heston to a surface of implied vols."""

import os

import numpy as np
import polars as pl

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import measure

START = (0.1, 1.0, 0.1, 0.5, -0.5)


def synthetic_chain(expiries, strikes):
    """Calls and puts around a Heston smile, with seeded noise."""
    days, z = np.geomspace(14, 1000, expiries).round(), np.linspace(-1.9, 1.9, strikes)
    kind, days, z = (grid.ravel() for grid in np.meshgrid(["call", "put"], days, z, indexing="ij"))
    option = jp.European(kind=kind, strike=4000 * np.exp(0.2 * z * np.sqrt(days / 365)), maturity=days / 365)
    market = jp.Market(spot=4000.0, rate=0.035)
    vol = np.asarray(jp.implied_vol(jp.price(option, jp.Heston(0.06, 4.0, 0.05, 1.0, -0.6), market), option, market))
    vol = vol + np.random.default_rng(0).normal(0, 0.001, len(vol))
    bid, ask = (np.asarray(jp.price(option, jp.BlackScholes(vol=vol + side), market)) for side in (-0.003, 0.003))
    return pl.DataFrame(
        {
            "type": kind,
            "strike": option.strike,
            "maturity": days / 365,
            "bid": bid,
            "ask": ask,
            "implied_vol": vol,
            "spot": 4000.0,
        }
    )


def surface():
    """Heston calibration, 104 quotes"""
    if path := os.environ.get("JAXPRICER_SURFACE"):
        quotes = jp.read_quotes(path)
    else:
        print("\nA synthetic surface is used; set JAXPRICER_SURFACE to a table of vols with rates to use another.")
        quotes = jp.read_quotes(synthetic_chain(8, 13).filter(type="put").drop("bid", "ask").with_columns(rate=0.035))

    def fit(optimizer):
        found = jp.calibrate(quotes, jp.Heston(*START), optimizer=optimizer)
        return 1e4 * found.quotes_used * found.rmse_vol**2

    entries = [
        measure("jaxpricer", optimizer or "default", lambda optimizer=optimizer: fit(optimizer), float)
        for optimizer in (None, "lbfgs")
    ]
    entries.append(
        measure("QuantLib", "Levenberg-Marquardt", peers.calibration(quotes.table, quotes.spot, START), float)
    )
    print("\nSums of squared vol-point errors:", ", ".join(f"{entry.error:.3f}" for entry in entries))
    return entries
