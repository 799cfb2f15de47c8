"""QuantLib's calibrations of a local vol and of a leverage, with no rates or dividends."""

import numpy as np
import QuantLib as ql

from experiments.benchmarks.peers import DAY_COUNT, TODAY, flat, heston, quote, vanilla

# The coarser of two solves, as times, spots and variances. The finer doubles each, and the two are extrapolated.
# One and a half times as many moves the mean error by about 0.01 basis points.
PRICING_GRID = (40, 100, 20)


def andreasen_huge(table, spot, interpolation, side, points):
    """A function that fits a table of vols, and gives the mean error in vol that QuantLib finds on its own grid."""
    kind, quotes = ql.AndreasenHugeVolatilityInterpl, ql.CalibrationSet()
    for maturity, strike, vol in table.select("maturity", "strike", "market_vol").iter_rows():
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if strike < spot else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + round(365 * maturity)))
        quotes.push_back((option, ql.SimpleQuote(vol)))
    settings = (quote(spot), flat(0), flat(0), getattr(kind, interpolation), getattr(kind, side), points)
    return lambda: kind(quotes, *settings).calibrationError().third()


def tabulated(times, spots, vols):
    """A local vol with a row of spots and of vols for each time."""
    surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), ql.Matrix(vols.T.tolist()), DAY_COUNT)
    surface.enableExtrapolation()
    return surface


def leverage(local_vol, parameters, days, spots, variances, first_steps, last_steps):
    """Steps a year fall from `first_steps` to `last_steps`. The rest is as QuantLib's tests have it in log variance."""
    steps = (first_steps, last_steps, 2.0, 0, 2)  # and their decay, implicit steps and corrections
    spot_mesh, variance_mesh, cut_off = (0.1, 1e-4, 10_000), (1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9), 1e-5
    scheme = (ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd())
    settings = ql.HestonSLVFokkerPlanckFdmParams(spots, variances, *steps, *spot_mesh, *variance_mesh, cut_off, *scheme)
    return ql.HestonSLVFDMModel(local_vol, heston(parameters, flat(0)), TODAY + days, settings).leverageFunction()


def puts_under(leverage, parameters, puts):
    model, scheme = heston(parameters, flat(0)), ql.FdmSchemeDesc.ModifiedCraigSneyd()

    def solved(scale):
        engine = ql.FdHestonVanillaEngine(model, *(scale * size for size in PRICING_GRID), 0, scheme, leverage)
        terms = zip(puts.strike, np.round(365 * puts.maturity), strict=True)
        return np.array([vanilla(strike, days, engine).NPV() for strike, days in terms])

    return (4 * solved(2) - solved(1)) / 3
