"""True values, from formulas and from QuantLib. Nothing here uses jaxpricer."""

import numpy as np
import QuantLib as ql
from scipy.special import ndtr
from scipy.stats import norm, poisson


def _call_above(level, spot, strike, maturity, rate, vol):
    """The value of spot - strike, paid if the spot ends above `level`."""
    spread = vol * np.sqrt(maturity)
    upper = (np.log(np.maximum(spot, 1e-300) / level) + rate * maturity) / spread + spread / 2
    return spot * ndtr(upper) - strike * np.exp(-rate * maturity) * ndtr(upper - spread)


def call(spot, strike, maturity, rate, vol):
    return _call_above(strike, spot, strike, maturity, rate, vol)


def knock_out_call(spot, strike, maturity, rate, vol, barrier):
    """Down-and-out for a barrier below the strike, and up-and-out for one above it, by reflection."""

    def unmonitored(spot):
        terms = spot, strike, maturity, rate, vol
        return call(*terms) - (_call_above(barrier, *terms) if barrier > strike else 0)

    return unmonitored(spot) - (barrier / spot) ** (2 * rate / vol**2 - 1) * unmonitored(barrier**2 / spot)


def monitored_call(spot, strike, maturity, rate, vol, lower, upper, dates):
    """A double knock-out on equally spaced dates, by quadrature of the transition density."""
    step, (nodes, weights) = maturity / dates, np.polynomial.legendre.leggauss(40)
    edges = np.log([lower, strike, upper])
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    values = np.maximum(np.exp(x) - strike, 0)
    for origin in [x] * (dates - 1) + [np.log(spot)]:
        density = norm.pdf(x, origin[:, None] + (rate - vol**2 / 2) * step, vol * np.sqrt(step))
        values = np.exp(-rate * step) * density @ (weights * values)
    return values


def merton_call(spot, strike, maturity, rate, vol, intensity, mean, std):
    growth, count = mean + std**2 / 2, np.arange(30)[:, None]
    rates = rate - intensity * np.expm1(growth) + count * growth / maturity
    calls = call(spot, strike, maturity, rates, np.sqrt(vol**2 + count * std**2 / maturity))
    return (poisson.pmf(count, intensity * np.exp(growth) * maturity) * calls).sum(axis=0)


def perpetual_put(spot, strike, rate, variance):
    power = 2 * rate / variance
    boundary = np.minimum(strike * power / (1 + power), spot)
    return (strike - boundary) * (boundary / spot) ** power


# QuantLib counts whole days, so each option runs for one year there, with its maturity folded into the parameters.
def _year():
    today = ql.Settings.instance().evaluationDate
    return today, today + 365


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(_year()[0], rate, ql.Actual365Fixed()))


def _put(strike, exercise, engine):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


@np.vectorize
def heston_put(spot, strike, maturity, rate, v0, kappa, theta, sigma, rho):
    scaled = (value * maturity for value in (v0, kappa, theta, sigma))
    process = ql.HestonProcess(_curve(rate * maturity), _curve(0.0), ql.makeQuoteHandle(spot), *scaled, rho)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000)
    return _put(strike, ql.EuropeanExercise(_year()[1]), engine)


@np.vectorize
def american_put(spot, strike, maturity, rate, vol, dividend_yield=0.0):
    surface = ql.BlackConstantVol(_year()[0], ql.NullCalendar(), vol * maturity**0.5, ql.Actual365Fixed())
    curves = _curve(dividend_yield * maturity), _curve(rate * maturity)
    process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), *curves, ql.BlackVolTermStructureHandle(surface))
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    return _put(strike, ql.AmericanExercise(*_year()), engine)
