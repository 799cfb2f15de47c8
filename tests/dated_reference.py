"""Contracts with dates under Black-Scholes or Merton, by Gauss quadrature of the exact transition density.

The value is held at the nodes of panels whose edges include every level, so its jumps cost no accuracy.
"""

import functools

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


def note_price(note, model, market):
    """A note with all the terms of `Autocall`, with a value for each count of missed coupons, knocked in or not."""
    maturity, spot = float(note.maturity), float(market.spot / note.strike)
    observed = {round(float(time), 9): at for at, time in reversed([*enumerate(note.observation_times)])}
    monitored = {
        round(float(time), 9) for time in ([maturity] if note.monitoring_times is None else note.monitoring_times)
    }
    dates = sorted({0.0, round(maturity, 9), *observed, *monitored})
    calls, bonuses = (
        np.broadcast_to(getattr(one, "values", one), len(note.observation_times))
        for one in (note.autocall_level, note.autocall_bonus)
    )
    reach = 7 * model.vol * np.sqrt(maturity) + 2 * hasattr(model, "jump_std")
    levels = np.log([level for level in (1.0, note.coupon_level, note.protection_level, *calls) if 0 < level < 10])
    count = int(reach / (model.vol * np.sqrt(np.diff(dates).min())) / 1.5) + 2
    edges = np.unique([*np.linspace(np.log(spot) - reach, np.log(spot) + reach, count), *levels])
    half = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()

    @functools.cache
    def transition(time, is_last):
        starts = np.log([spot]) if is_last else nodes
        density = _density(nodes[:, None] - starts, time, model, market.rate - market.dividend_yield)
        return np.exp(-market.rate * time) * weights[:, None] * density

    missed = np.arange(int(note.missed_coupons) + len(observed) + 1)[:, None]
    x = np.exp(nodes)
    values = np.stack([1 + note.final_bonus + 0 * x, np.minimum(x, 1)])[:, None] + 0 * missed
    for date, earlier in zip(dates[::-1], [*dates[-2::-1], None], strict=True):
        if date in observed:
            at, is_paid = observed[date], x >= note.coupon_level
            values = np.where(x >= calls[at], 1 + bonuses[at], values)
            coupons = note.coupon * (1 + missed * (note.memory == "yes"))
            values = np.where(is_paid, coupons + values[:, :1], np.roll(values, -1, axis=1))
        if date in monitored:
            values[0] = np.where(x < note.protection_level, values[1], values[0])
        if earlier is not None:
            values, x = values @ transition(round(date - earlier, 8), earlier == 0), x if earlier else np.array([spot])
    return note.payout * values[int(note.knocked_in == "yes"), int(note.missed_coupons), 0]


def arithmetic_asian_price(option, model, market, points=2001):
    """A fixed-strike call or put under Black-Scholes, by recursion on the density of the log of the sum to come.

    With R the next return, that sum over the spot is R (1 + the same sum one fixing later).
    """
    durations, carry = np.diff(option.fixing_times, prepend=0.0), market.rate - market.dividend_yield
    past = np.zeros(0) if option.past_fixings is None else np.asarray(option.past_fixings)
    count, reach = len(durations) + len(past), 7 * model.vol * np.sqrt(option.maturity)
    logs, step = np.linspace(-reach, np.log(len(durations)) + reach, points, retstep=True)
    later, masses = np.zeros(1), np.ones(1)
    for duration in durations[:0:-1]:
        masses, later = step * _density(logs[:, None] - later, duration, model, carry) @ masses, np.log1p(np.exp(logs))
    forwards, left = market.spot * np.exp(later + carry * durations[0]), count * option.strike - past.sum()
    deviation, sign = model.vol * np.sqrt(durations[0]), option.sign
    upper = np.log(forwards / left) / deviation + deviation / 2
    values = sign * (forwards * norm.cdf(sign * upper) - left * norm.cdf(sign * (upper - deviation)))
    return np.exp(-market.rate * option.maturity) * masses @ values / count
