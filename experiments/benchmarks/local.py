"""Fitting a local vol, and a leverage. Errors are the mean over the quotes, in basis points of vol."""

import os
from functools import partial
from itertools import product

import numpy as np
import polars as pl

import jaxpricer as jp
from experiments.benchmarks import local_peers
from experiments.benchmarks.harness import measure

BASIS_POINTS = 1e4
MARKET, MIXING = jp.Market(spot=100.0), 0.5
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
# Strikes are set in deviations of this vol. The last expiry is not quoted, and shows the error between those that are.
USUAL_VOL, DEVIATIONS, DAYS, UNQUOTED_DAYS = 0.2, np.linspace(-2, 1.5, 8), (30, 91, 182, 365), 273

# Andreasen and Huge's method: the interpolation, the options that are fitted, and the points of the grid.
INTERPOLATIONS, SIDES, POINTS = ("PiecewiseConstant", "Linear", "CubicSpline"), ("Call", "Put"), (50, 60, 70, 100, 200)
ON_A_FULL_GRID = ("Linear", "CallPut", 500)
# Spots, variances, and the steps a year at the start and at the end. The finest is the one that is raced.
LEVERAGE_GRIDS = ((301, 601, 800, 60), (201, 601, 500, 50), (71, 201, 250, 25))


def puts_at(days):
    maturity, deviations = (grid.ravel() for grid in np.meshgrid(np.divide(days, 365), DEVIATIONS, indexing="ij"))
    return jp.European("put", MARKET.spot * np.exp(USUAL_VOL * deviations * np.sqrt(maturity)), maturity)


def heston_vols(puts):
    return np.asarray(jp.implied_vol(jp.price(puts, jp.Heston(**HESTON), MARKET), puts, MARKET))


def heston_quotes():
    puts = puts_at(DAYS)
    table = pl.DataFrame({"strike": puts.strike, "maturity": puts.maturity, "implied_vol": heston_vols(puts)})
    return jp.read_quotes(table, spot=100.0, rate=0.0)


def heston_local_vol():
    """Dupire's formula, which with no carry needs only theta and gamma, on a grid so fine that it is nearly exact."""
    times = np.linspace(0.01, 1.01, 100)[:, None] ** 2
    spots = MARKET.spot * np.exp(USUAL_VOL * np.sinh(np.linspace(*np.arcsinh([-7, 3.5]), 400)) * np.sqrt(times))
    options = jp.European(np.where(spots < MARKET.spot, "put", "call"), spots, times)
    found = jp.greeks(options, jp.Heston(**HESTON), MARKET, only=["theta", "gamma"])
    return local_peers.tabulated(times[:, 0], spots, np.sqrt(-2 * found.theta / found.gamma) / MARKET.spot)


def local_vol():
    """Local vol calibration"""
    if path := os.environ.get("JAXPRICER_VOLS"):
        quotes = jp.read_quotes(path, rate=0.0)
    else:
        print("\nA synthetic surface is used; set JAXPRICER_VOLS to a table of vols with no carry to use another.")
        quotes = heston_quotes()
    fits = []

    def fit():
        fits[:] = [jp.calibrate(quotes, jp.LocalVol)]
        return (fits[0].quotes["model_vol"] - fits[0].quotes["market_vol"]).abs().mean()

    def in_points(error):
        return BASIS_POINTS * error

    def peer(setting, **timing):
        function = local_peers.andreasen_huge(fits[0].quotes, quotes.spot, *setting)
        return measure("QuantLib", ", ".join(map(str, setting)), function, in_points, **timing)

    ours = measure("jaxpricer", "default", fit, in_points)
    tried = {setting: peer(setting, budget=0.1) for setting in product(INTERPOLATIONS, SIDES, POINTS)}
    # The cheapest that is no worse than ours; or if there is none, the most accurate.
    rival = min(tried, key=lambda setting: (max(tried[setting].error, ours.error), tried[setting].seconds))
    print(f"\nBoth sides fit {fits[0].quotes_used} quotes.")
    return [ours, peer(rival), peer(ON_A_FULL_GRID)]


def leverage():
    """Leverage calibration, 32 quotes"""
    quotes, surface, puts = heston_quotes(), heston_local_vol(), puts_at((*DAYS, UNQUOTED_DAYS))
    vols, mixed = heston_vols(puts), tuple((HESTON | {"sigma": MIXING * HESTON["sigma"]}).values())
    unquoted = []

    def error_of(prices):
        errors = BASIS_POINTS * np.abs(np.asarray(jp.implied_vol(prices, puts, MARKET)) - vols)
        unquoted.append(errors[-len(DEVIATIONS) :].mean())
        return errors[: -len(DEVIATIONS)].mean()

    def our_error(fit):
        return error_of(jp.price(puts, fit.item().model, MARKET, accuracy="high"))

    def peer_error(found):
        return error_of(local_peers.puts_under(found.item(), mixed, puts))

    fit = partial(jp.calibrate, quotes, jp.HestonSLV, fixed=HESTON, mixing=MIXING)
    entries = [measure("jaxpricer", "default", fit, our_error)]
    for grid in LEVERAGE_GRIDS:
        calibrate = partial(local_peers.leverage, surface, mixed, max(DAYS), *grid)
        entries.append(measure("QuantLib", str(grid), calibrate, peer_error))
    print(f"\nErrors at {UNQUOTED_DAYS} days, which is not quoted:", ", ".join(f"{error:.2f}" for error in unquoted))
    return entries
