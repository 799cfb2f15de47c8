"""A desk's exotic book under one fitted model, with the Greeks that it hedges by."""

import numpy as np
import polars as pl
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import measure

# What `calibrate` gave for SPX on 2011-01-24.
FIT = {"v0": 0.023, "kappa": 3.51, "theta": 0.0693, "sigma": 1.365, "rho": -0.709}
SPOT, RATE, GREEKS = 100.0, 0.03, "delta,gamma,theta,vega"
BARRIERS, AMERICANS, AUTOCALLS, PEER_SAMPLE = 1000, 800, 200, 12
DAYS = (30, 61, 91, 182, 273, 365, 547, 730)


def _options(rng, count):
    days, strike = rng.choice(DAYS, count), rng.integers(80, 121, count).astype(float)
    return pl.DataFrame({"type": rng.choice(["call", "put"], count), "strike": strike, "maturity": days / 365})


def _book():
    """Listed expiries, round barriers, and notes that were issued on eight days."""
    rng = np.random.default_rng(17)
    level = pl.Series(rng.choice([75.0, 80.0, 90.0, 110.0, 120.0, 125.0], BARRIERS))
    barriers = _options(rng, BARRIERS).with_columns(
        barrier_lower=pl.when(level < SPOT).then(level),
        barrier_upper=pl.when(level > SPOT).then(level),
        knock=rng.choice(["out", "in"], BARRIERS),
    )
    americans = _options(rng, AMERICANS).with_columns(style=pl.lit("american"))
    issue = rng.integers(8, size=AUTOCALLS)
    dates = [np.arange(1, 3 + one // 2) / 2 - one / 20 for one in issue]
    notes = pl.DataFrame(
        {
            "strike": 98.0 + 2 * issue,
            "maturity": [one[-1] for one in dates],
            "observation_times": ["|".join(map(str, one)) for one in dates],
            "coupon": rng.uniform(0.02, 0.05, AUTOCALLS).round(4),
            "protection_level": rng.choice([0.6, 0.65, 0.7], AUTOCALLS),
        }
    ).with_columns(type=pl.lit("autocall"), autocall_level=1.0, coupon_level=0.8, payout=100.0)
    book = pl.concat([barriers, americans, notes], how="diagonal")
    return book.with_columns(spot=SPOT, rate=RATE, **{f"heston_{name}": value for name, value in FIT.items()})


def _in_quantlib(row, model, grid):
    kind, days = ql.Option.Call if row["type"] == "call" else ql.Option.Put, round(365 * row["maturity"])
    if row["style"]:
        return peers.vanilla(row["strike"], days, ql.FdHestonVanillaEngine(model, *grid), True, kind)
    name = ("Down" if row["barrier_lower"] else "Up") + row["knock"].capitalize()
    level, engine = row["barrier_lower"] or row["barrier_upper"], ql.FdHestonBarrierEngine(model, *grid)
    return peers.barrier(row["strike"], level, days, engine, kind, getattr(ql.Barrier, name))


def exotic_book():
    """2,000 exotics with Greeks"""
    book = _book()
    sample = np.linspace(0, BARRIERS + AMERICANS - 1, PEER_SAMPLE).astype(int)
    expected = jp.price_book(book[sample], accuracy="high")["price"].to_numpy()

    def error(prices):
        return (abs(prices[:PEER_SAMPLE] - expected) / book["strike"].to_numpy()[sample]).max()

    def ours(setting, **options):
        def prices():
            priced = jp.price_book(book, **options)
            assert (priced["status"] == "ok").all()
            return priced["price"][sample]

        return measure("jaxpricer", setting, prices, error)

    def peer(*grid):
        """Its grid gives delta, gamma and theta, and vega takes a second solve. Autocalls count as free."""
        models = [peers.heston((FIT | {"v0": v0}).values(), peers.flat(RATE)) for v0 in (FIT["v0"], 1.01 * FIT["v0"])]
        options = [_in_quantlib(row, model, grid) for model in models for row in book[sample].iter_rows(named=True)]
        return measure("QuantLib", str(grid), peers.prices(options), error, scale=(BARRIERS + AMERICANS) / PEER_SAMPLE)

    return [ours("standard", greeks=GREEKS), peer(100, 200, 50), peer(25, 50, 25)]
