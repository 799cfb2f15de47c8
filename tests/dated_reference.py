"""Contracts with dates under Black-Scholes or Merton, by Gauss quadrature of the exact transition density.

The value is held at the nodes of panels whose edges include every level, so its jumps cost no accuracy.
"""

import numpy as np
from scipy.stats import norm, poisson

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _density(moves, time, model, carry):
    intensity, mean, std = (float(getattr(model, name, 0.0)) for name in ("jump_intensity", "jump_mean", "jump_std"))
    drift = carry - model.vol**2 / 2 - intensity * np.expm1(mean + std**2 / 2)
    counts = range(int(poisson.isf(1e-12, intensity * time)) + 1) if intensity else [0]
    return sum(
        poisson.pmf(count, intensity * time)
        * norm.pdf(moves, drift * time + count * mean, np.sqrt(model.vol**2 * time + count * std**2))
        for count in counts
    )


def dated_price(payoff, maturity, model, market, times=(), on_date=None, levels=()):
    """`payoff(spots)` at maturity, and `on_date(value just after, spots)` at each time, after any dividend then."""
    dividends = {} if market.dividends is None else {float(time): amount for time, amount in market.dividends}
    times = {*map(float, times)}
    dates = sorted({0.0, float(maturity), *times, *dividends})
    deviation = model.vol * np.sqrt(np.diff(dates).min())
    reach = 8 * model.vol * np.sqrt(maturity) + abs(market.rate - market.dividend_yield) * maturity
    reach += 3 * hasattr(model, "jump_std") + 2 * sum(dividends.values()) / market.spot
    centre = np.log(market.spot)

    def value_after(place, spots):
        """Just after the date at this place, for these spots."""
        if place == len(dates) - 1:
            return payoff(spots)
        date, time = dates[place + 1], dates[place + 1] - dates[place]
        drop = dividends.get(date, 0.0)
        cuts = [np.log(level + drop) for level in levels if level > 0 and abs(np.log(level + drop) - centre) < reach]
        edges = np.unique([*np.linspace(centre - reach, centre + reach, int(reach / deviation) + 2), *cuts])
        half = np.diff(edges)[:, None] / 2
        nodes, weights = (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()
        later = np.maximum(np.exp(nodes) - drop, 1e-12)
        values = value_after(place + 1, later)
        values = on_date(values, later) if date in times else values
        density = _density(nodes - np.log(spots)[:, None], time, model, market.rate - market.dividend_yield)
        return np.exp(-market.rate * time) * density @ (weights * values)

    return value_after(0, np.array([float(market.spot)]))[0]


def autocall_price(note, model, market):
    def on_date(after, spots):
        x = spots / note.strike
        return np.where(x >= note.autocall_level, 1.0, after) + note.coupon * (x >= note.coupon_level)

    def at_maturity(spots):
        return np.where(spots >= note.protection_level * note.strike, 1.0, spots / note.strike)

    levels = note.strike * np.array([note.autocall_level, note.coupon_level, note.protection_level])
    return note.payout * dated_price(at_maturity, note.maturity, model, market, note.observation_times, on_date, levels)
