"""QuantLib set-ups. Objects are built before the clock starts, so only its pricing is timed."""

import QuantLib as ql

TODAY = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
DAY_COUNT = ql.Actual365Fixed()


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAY_COUNT))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(float(value)))


def heston(parameters, rates, spot=100.0):
    return ql.HestonModel(ql.HestonProcess(rates, flat(0), quote(spot), *map(float, parameters)))


def black_scholes(spot, rate, dividend_yield, vol):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAY_COUNT))
    return ql.BlackScholesMertonProcess(quote(spot), flat(dividend_yield), flat(rate), surface)


def vanilla(strike, days, engine, american=False, kind=ql.Option.Put):
    expiry = TODAY + int(days)
    exercise = ql.AmericanExercise(TODAY, expiry) if american else ql.EuropeanExercise(expiry)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, float(strike)), exercise)
    option.setPricingEngine(engine)
    return option


def barrier(strike, level, days, engine, kind=ql.Option.Call, knock=ql.Barrier.UpOut):
    payoff, exercise = ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(TODAY + days)
    option = ql.BarrierOption(knock, level, 0.0, payoff, exercise)
    option.setPricingEngine(engine)
    return option


def prices(options):
    """A function that prices the options afresh."""
    return lambda: [option.recalculate() or option.NPV() for option in options]


def calibration(table, spot, start):
    """A function that fits Heston to a table of vols from `start`, and gives the sum of squared vol-point errors."""
    pillars = table.select("maturity", "rate").unique().sort("maturity")
    days, rates = [round(365 * maturity) for maturity in pillars["maturity"]], pillars["rate"].to_list()
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve([TODAY + day for day in (0, *days)], rates[:1] + rates, DAY_COUNT))
    model, error = heston(start, curve, spot), ql.BlackCalibrationHelper.ImpliedVolError
    first, engine = model.params(), ql.AnalyticHestonEngine(model, 64)
    helpers = [
        ql.HestonModelHelper(
            ql.Period(round(365 * maturity), ql.Days),
            ql.NullCalendar(),
            spot,
            strike,
            quote(vol),
            curve,
            flat(0),
            error,
        )
        for maturity, strike, vol in table.select("maturity", "strike", "implied_vol").iter_rows()
    ]
    for helper in helpers:
        helper.setPricingEngine(engine)

    def fit():
        model.setParams(first)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)

    return fit
