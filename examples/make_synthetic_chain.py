"""Write two days' chains: Heston prices with seeded noise in vol, widened and rounded into bids and asks."""

from pathlib import Path

import numpy as np
import polars as pl

import jaxpricer as jp

FIRST_DAY = np.datetime64("2027-01-04")


def chain(day: int, model: jp.Heston, market: jp.Market) -> pl.DataFrame:
    kind, days, strike = (
        grid.ravel()
        for grid in np.meshgrid(["call", "put"], [30, 91, 182, 365, 730], np.arange(70, 131, 2.5), indexing="ij")
    )
    option = jp.European(kind=kind, strike=strike, maturity=(days - day) / 365)
    vol = jp.implied_vol(jp.price(option, model, market), option, market)
    vol += np.random.default_rng(day).normal(0, 0.0005, len(vol))
    bid, ask = (jp.price(option, jp.BlackScholes(vol=np.maximum(vol + side, 0)), market) for side in (-0.002, 0.002))
    columns = {
        "underlying": "SYNTHETIC",
        "style": "european",
        "date": str(FIRST_DAY + day),
        "spot": float(market.spot),
        "type": kind,
        "strike": strike,
        "expiry": FIRST_DAY + days,
        "bid": np.floor(100 * bid) / 100,
        "ask": np.ceil(100 * ask) / 100,
    }
    return pl.DataFrame(columns)


monday = jp.Heston(v0=0.035, kappa=2.0, theta=0.05, sigma=0.6, rho=-0.7), jp.Market(100.0, 0.04, 0.015)
tuesday = jp.Heston(v0=0.039, kappa=2.0, theta=0.051, sigma=0.6, rho=-0.71), jp.Market(98.9, 0.0395, 0.015)
chain(0, *monday).write_csv(Path(__file__).with_name("synthetic_chain.csv"))
chain(1, *tuesday).write_csv(Path(__file__).with_name("synthetic_chain_next_day.csv"))
