"""Write synthetic_chain.csv: Heston prices with seeded noise in vol, widened and rounded into bids and asks."""

from pathlib import Path

import numpy as np
import polars as pl

import jaxpricer as jp

model = jp.Heston(v0=0.035, kappa=2.0, theta=0.05, sigma=0.6, rho=-0.7)
market = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.015)
kind, days, strike = (
    grid.ravel()
    for grid in np.meshgrid(["call", "put"], [30, 91, 182, 365, 730], np.arange(70, 131, 2.5), indexing="ij")
)
option = jp.European(kind=kind, strike=strike, maturity=days / 365)
vol = jp.implied_vol(jp.price(option, model, market), option, market)
vol += np.random.default_rng(0).normal(0, 0.0005, len(vol))
bid, ask = (jp.price(option, jp.BlackScholes(vol=np.maximum(vol + side, 0)), market) for side in (-0.002, 0.002))
chain = {
    "underlying": "SYNTHETIC",
    "style": "european",
    "date": "2027-01-04",
    "spot": 100.0,
    "type": kind,
    "strike": strike,
}
chain |= {
    "expiry": np.datetime64("2027-01-04") + days,
    "bid": np.floor(100 * bid) / 100,
    "ask": np.ceil(100 * ask) / 100,
}
pl.DataFrame(chain).write_csv(Path(__file__).with_name("synthetic_chain.csv"))
