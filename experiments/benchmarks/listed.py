"""Listed equity options: Americans on stocks with cash dividends, through `price_book`."""

import warnings

import numpy as np
import polars as pl
import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import measure

COUNT, PEER_SAMPLE, SPOT = 4_000, 100, 100.0


def cash_dividends():
    """4,000 Americans with cash dividends"""
    rng = np.random.default_rng(13)
    kind, days = rng.choice(["call", "put"], COUNT), rng.integers(20, 701, COUNT)
    strike, vol, rate = rng.uniform([80, 0.15, 0.01], [125, 0.6, 0.06], (COUNT, 3)).T
    ex_days, amount = rng.integers(1, 92, (COUNT, 1)) + 91 * np.arange(8), rng.uniform(0.2, 1.5, COUNT)
    due = [row[row <= last] for row, last in zip(ex_days, days, strict=True)]
    cells = ["|".join(f"{day / 365}:{cash}" for day in row) for row, cash in zip(due, amount, strict=True)]
    columns = {"type": kind, "strike": strike, "maturity": days / 365, "vol": vol, "rate": rate, "dividends": cells}
    book = pl.DataFrame(columns).with_columns(style=pl.lit("american"), spot=SPOT)

    option = jp.American(kind, strike, days / 365)
    market = jp.Market(SPOT, rate, dividends=np.stack(np.broadcast_arrays(ex_days / 365, amount[:, None]), axis=-1))
    expected = np.asarray(jp.price(option, jp.BlackScholes(vol), market, accuracy="high"))
    # Another method vouches for those, on the rows that the peer prices.
    by_spectral = jp.price_book(book.head(PEER_SAMPLE), engine="spectral", accuracy="high")["price"].to_numpy()

    def error(prices):
        return (abs(prices - expected[: len(prices)]) / strike[: len(prices)]).max()

    print(f"The reference and the spectral engine differ by at most {error(by_spectral):.1e} of the strike.")

    def ours(setting, **options):
        return measure("jaxpricer", setting, lambda: jp.price_book(book, **options)["price"], error, budget=5)

    def quantlib(row, steps, nodes):
        paid = ql.DividendVector([peers.TODAY + int(day) for day in due[row]], [amount[row]] * len(due[row]))
        engine = ql.FdBlackScholesVanillaEngine(peers.black_scholes(SPOT, rate[row], 0, vol[row]), paid, steps, nodes)
        return peers.vanilla(strike[row], days[row], engine, True, 1 if kind[row] == "call" else -1)

    def peer(*grid):
        options = [quantlib(row, *grid) for row in range(PEER_SAMPLE)]
        return measure("QuantLib", str(grid), peers.prices(options), error, scale=COUNT / PEER_SAMPLE)

    entries = [ours("standard"), peer(400, 400), peer(100, 100), ours("fast", accuracy="fast")]
    entries += [ours("Greeks: delta, gamma, theta", greeks="delta,gamma,theta"), ours("all Greeks", greeks=True)]

    prices = jp.price_book(book)["price"].to_numpy()
    has_time_value = prices - np.asarray(jp.price(option, jp.BlackScholes(0.0), market)) > 1e-5 * strike
    with warnings.catch_warnings(action="ignore", category=jp.FitWarning):
        # Time value that is within a few times the price's own error gives no vol, and a warning.
        vols = measure(
            "jaxpricer",
            "implied vols",
            lambda: jp.implied_vol(prices, option, market),
            lambda found: np.nanmax(abs(found - vol)[has_time_value]),
        )
        solved = has_time_value & np.isfinite(jp.implied_vol(prices, option, market))
    vols.setting += f"; error in the {solved.sum():,} found, of {has_time_value.sum():,} with time value"
    return [*entries, vols]
