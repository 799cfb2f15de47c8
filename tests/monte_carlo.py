"""Prices by simulation, with a Brownian bridge between steps for continuous barriers."""

import numpy as np
from scipy.interpolate import CubicSpline


def simulate(model, market, dates, paths, steps, seed, lower=None, upper=None):
    """At each date: the spots, the chance of no touch so far, and the value of 1 paid at any touch so far.

    Each path steps exactly to its own jump times, so none is smeared.
    """
    rng = np.random.default_rng(seed)
    levels = [(np.log(level), side) for level, side in ((lower, 1), (upper, -1)) if level is not None]
    drift = (
        market.rate - market.dividend_yield - model.jump_intensity * np.expm1(model.jump_mean + model.jump_std**2 / 2)
    )
    x, time, alive = np.full(paths, np.log(market.spot)), np.zeros(paths), np.ones(paths)
    variance = np.full(paths, model.v0 if model.stochastic_variance else model.vol**2)
    rebates, next_jump = np.zeros(paths), rng.exponential(1 / model.jump_intensity, paths)
    for date in dates:
        while (time < date).any():
            until = np.minimum(np.minimum(time + dates[-1] / steps, next_jump), date)
            step, level, noise = until - time, np.maximum(variance, 0), rng.normal(size=paths)
            moved = x + (drift - level / 2) * step + np.sqrt(level * step) * noise
            if model.stochastic_variance:
                shock = model.rho * noise + np.sqrt(1 - model.rho**2) * rng.normal(size=paths)
                variance = (
                    variance + model.kappa * (model.theta - level) * step + model.sigma * np.sqrt(level * step) * shock
                )
            jumping = next_jump == until
            landed = moved + jumping * rng.normal(model.jump_mean, model.jump_std, paths)
            before = alive
            for barrier, side in levels:
                gaps = np.maximum(side * (x - barrier), 0) * np.maximum(side * (moved - barrier), 0)
                alive = alive * -np.expm1(-2 * gaps / (level * step + 1e-30)) * (side * (landed - barrier) > 0)
            rebates += (before - alive) * np.exp(-market.rate * (time + step / 2))
            x, time, next_jump = landed, until, next_jump + jumping * rng.exponential(1 / model.jump_intensity, paths)
        yield np.exp(x), alive, rebates.copy()


def leverage_of(model):
    """A grid's function of the time and the log of the spot, as the manual defines it."""
    table = np.asarray(model.leverage if model.stochastic_variance else model.vols)
    knots, rows = np.log(model.spots), []
    x = np.linspace(knots[0] - 3, knots[-1] + 3, 4001)
    inside = x.clip(knots[0], knots[-1])
    for values in table:
        spline = CubicSpline(knots, np.log(values), bc_type="natural")
        rows.append(np.exp(spline(inside) + np.log(1.5) * np.tanh(spline(inside, 1) * (x - inside) / np.log(1.5))))

    def leverage(time, log_spots):
        row = rows[min(np.searchsorted(model.times, time), len(rows) - 1)]
        place = ((log_spots - x[0]) / (x[1] - x[0])).clip(0, len(x) - 2)
        left = place.astype(int)
        return row[left] + (place - left) * (row[left + 1] - row[left])

    return leverage


def simulate_local(model, market, paths, steps_a_year, dates, seed, lower):
    """As `simulate`, under a local vol or a leverage. The dates and the grid's times must fall on steps."""
    rng, leverage, step = np.random.default_rng(seed), leverage_of(model), 1 / steps_a_year
    x, alive, rebates = np.full(paths, np.log(market.spot)), np.ones(paths), np.zeros(paths)
    variance = np.full(paths, model.v0 if model.stochastic_variance else 1.0)
    for count in range(round(dates[-1] / step)):
        middle, level, noise = (count + 0.5) * step, np.maximum(variance, 0), rng.normal(size=paths)
        spread = level * leverage(middle, x) ** 2 * step
        moved = x + (market.rate - market.dividend_yield) * step - spread / 2 + np.sqrt(spread) * noise
        if model.stochastic_variance:
            shock = model.rho * noise + np.sqrt(1 - model.rho**2) * rng.normal(size=paths)
            variance += model.kappa * (model.theta - level) * step + model.sigma * np.sqrt(level * step) * shock
        gaps = np.maximum(x - np.log(lower), 0) * np.maximum(moved - np.log(lower), 0)
        touched = alive * np.exp(-2 * gaps / (spread + 1e-30))
        x, alive, rebates = moved, alive - touched, rebates + touched * np.exp(-market.rate * middle)
        if np.isclose(dates, (count + 1) * step).any():
            yield np.exp(x), alive, rebates


def mean_and_error(values):
    return values.mean(), values.std() / np.sqrt(len(values))


def knock_out(option, model, market, paths, steps, seed):
    """The price and its standard error."""
    ((spots, alive, rebates),) = simulate(
        model, market, [option.maturity], paths, steps, seed, option.lower, option.upper
    )
    payoff = np.maximum(option.sign * (spots - option.strike), 0)
    return mean_and_error(alive * np.exp(-market.rate * option.maturity) * payoff + option.rebate * rebates)


def note_payments(note, rate, dates, paths):
    """The present value of what an `Autocall` pays on each path. `paths` gives the spots at each date in turn."""
    value, missed, is_alive, is_knocked_in = 0.0, note.missed_coupons, True, note.knocked_in == "yes"
    calls, bonuses = (
        np.broadcast_to(getattr(one, "values", one), len(note.observation_times))
        for one in (note.autocall_level, note.autocall_bonus)
    )
    for date, spots in zip(dates, paths, strict=True):
        x, discount = spots / note.strike, np.exp(-rate * date)
        if np.isclose(note.monitoring_times, date).any():
            is_knocked_in = is_knocked_in | (x < note.protection_level)
        for at in np.flatnonzero(np.isclose(note.observation_times, date)):
            is_paid, is_called = x >= note.coupon_level, x >= calls[at]
            value += is_alive * discount * (is_paid * note.coupon * (1 + missed) + is_called * (1 + bonuses[at]))
            missed, is_alive = np.where(is_paid, 0, missed + (note.memory == "yes")), is_alive & ~is_called
    return note.payout * (value + is_alive * discount * np.where(is_knocked_in, np.minimum(x, 1), 1 + note.final_bonus))
