"""Seeded terms for each family of contract, scaled to the model that was drawn."""

from dataclasses import replace

import numpy as np

import jaxpricer as jp
from experiments.sweep.draws import SPOT, log_uniform, with_dividends

_RUNGS = 5


def _with(rows, contract, **terms):
    return replace(rows, contract=contract, terms={"maturity": rows.maturity} | terms)


def _option(rng, rows, deviations=2.5):
    strike = SPOT * np.exp(rng.uniform(-deviations, deviations, len(rows)) * rows.deviation)
    return {"kind": rng.choice(["call", "put"], len(rows)), "strike": strike}


def _levels(rng, rows):
    """Down, up or both, from very near the spot to far."""
    distances = log_uniform(rng, 0.08, 2.5, (2, len(rows))) * rows.deviation
    (lower, upper), side = rows.market["spot"] * np.exp(distances * [[-1], [1]]), rng.integers(3, size=len(rows))
    return {"lower": lower * (side != 0), "upper": np.where(side == 1, np.inf, upper)}


def _dates(rng, rows, counts=(1, 2, 3, 4, 6, 12)):
    """Evenly spaced up to the maturity, but for a first gap that may be short."""
    count = rng.choice(counts, (len(rows), 1))
    elapsed = rng.uniform(0, 0.9, count.shape) * (rng.random(count.shape) < 0.5)
    return rows.maturity[:, None] * (np.minimum(np.arange(1, max(counts) + 1), count) - elapsed) / (count - elapsed)


def in_ladders(rng, rows):
    """Each of the first rows many times over, with other payoffs, so that they share a grid."""
    rows = rows.take(np.arange(len(rows)) // _RUNGS)
    if rows.contract is jp.Autocall:
        own = {name: rows.terms[name] * rng.uniform(0.8, 1.0, len(rows)) for name in ("coupon", "protection_level")}
        return replace(rows, terms=rows.terms | own)
    return replace(rows, terms=rows.terms | _option(rng, rows, 1.5))


def european(rng, rows):
    return _with(rows, jp.European, **_option(rng, rows))


def digital(rng, rows):
    return _with(rows, jp.Digital, **_option(rng, rows))


def barrier(rng, rows, **more):
    rebate = rng.choice([0.0, 2.0], len(rows))
    return _with(rows, jp.Barrier, **_option(rng, rows, 1.5), **_levels(rng, rows), rebate=rebate, **more)


def knock_in(rng, rows):
    return barrier(rng, rows, knock="in")


def discrete_barrier(rng, rows):
    return barrier(rng, rows, monitoring_times=_dates(rng, rows))


def barrier_at_expiry(rng, rows):
    """It knocks out in the money, on one date, so that its exact price follows from Europeans and a digital."""
    kind, level = _option(rng, rows).values()
    is_call = kind == "call"
    strike = level * np.exp(np.where(is_call, -1, 1) * rng.uniform(0.05, 0.5, len(rows)))
    levels = {"lower": np.where(is_call, 0.0, level), "upper": np.where(is_call, level, np.inf)}
    return _with(rows, jp.Barrier, kind=kind, strike=strike, monitoring_times=rows.maturity[:, None], **levels)


def one_touch(rng, rows):
    return _with(rows, jp.OneTouch, **_levels(rng, rows))


def digital_barrier(rng, rows):
    return _with(rows, jp.Digital, **_option(rng, rows, 1.5), **_levels(rng, rows))


def american(rng, rows):
    return _with(rows, jp.American, **_option(rng, rows, 2.0))


def american_in_a_drift(rng, rows):
    """Near an exercise boundary that the drift leads away from, at a vol so low that few strikes would land there."""
    count, is_call = len(rows), rng.random(len(rows)) < 0.5
    maturity, drift = log_uniform(rng, 0.1, 15, count), log_uniform(rng, 0.01, 0.12, count)
    vol = np.minimum(drift * np.sqrt(maturity) / log_uniform(rng, 1.5, 50, count), 0.5)
    least = rng.uniform(0, 0.03, count)
    market = rows.market | {"rate": least + drift * ~is_call, "dividend_yield": least + drift * is_call}
    rows = replace(rows, regime=np.full(count, "harsh"), parameters={"vol": vol}, market=market, maturity=maturity)
    strike = SPOT * np.exp(np.where(is_call, 1, -1) * vol**2 / drift * rng.uniform(-0.75, 2, count))
    return _with(rows, jp.American, kind=np.where(is_call, "call", "put"), strike=strike)


def american_with_a_far_forward(rng, rows):
    """The drift may carry the spot many deviations, to an exercise boundary that is far from the strike."""
    count = len(rows)
    maturity, vol = log_uniform(rng, 0.5, 15, count), log_uniform(rng, 0.02, 0.4, count)
    rate, dividend_yield = rng.uniform(-0.03, 0.15, (2, count))
    travel = np.hypot(vol * np.sqrt(maturity), (rate - dividend_yield) * maturity / 2)
    market = rows.market | {"rate": rate, "dividend_yield": dividend_yield}
    rows = replace(rows, regime=np.full(count, "harsh"), parameters={"vol": vol}, market=market, maturity=maturity)
    return american(rng, replace(rows, deviation=np.minimum(travel, 1.0)))


def american_barrier(rng, rows):
    return barrier(rng, rows, style="american")


def bermudan(rng, rows):
    return _with(rows, jp.Bermudan, **_option(rng, rows, 2.0), exercise_times=_dates(rng, rows, (2, 3, 4, 6, 12)))


def european_with_dividends(rng, rows):
    return european(rng, with_dividends(rng, rows))


def american_with_dividends(rng, rows):
    return american(rng, with_dividends(rng, rows))


def barrier_with_dividends(rng, rows):
    return barrier(rng, with_dividends(rng, rows))


def knock_in_with_dividends(rng, rows):
    return knock_in(rng, with_dividends(rng, rows))


def autocall(rng, rows):
    protection = np.exp(-rng.uniform(0.8, 2.0, len(rows)) * rows.deviation)
    return _with(
        rows,
        jp.Autocall,
        strike=SPOT * np.exp(rng.uniform(-0.7, 1.0, len(rows)) * rows.deviation),
        observation_times=_dates(rng, rows, (2, 4, 6, 8)),
        autocall_level=1.0,
        coupon=rng.uniform(0.005, 0.04, len(rows)),
        coupon_level=protection ** rng.choice([0.5, 1.0], len(rows)),
        protection_level=protection,
    )


def autocall_with_dividends(rng, rows):
    return autocall(rng, with_dividends(rng, rows))


def _daily(rng, rows):
    """From 70 to 256 weekdays, of which the first may be any day of the week, stretched to each maturity."""
    weekdays = np.minimum(np.arange(256), rng.integers(69, 256, (len(rows), 1))) + rng.integers(5, size=(len(rows), 1))
    days = weekdays + 2 * (weekdays // 5)
    days = days - days[:, :1] + rng.uniform(0.2, 1.0, (len(rows), 1))
    return rows.maturity[:, None] * days / days[:, -1:]


def daily_barrier(rng, rows):
    return barrier(rng, rows, monitoring_times=_daily(rng, rows))


def phoenix(rng, rows):
    """With memory and a level that steps down, and a knock-in on its own dates."""
    rows = autocall(rng, rows)
    steps = np.arange(8) * rng.choice([0.0, 0.02, 0.08], (len(rows), 1)) * rows.deviation[:, None]
    levels = np.where(np.arange(8) < rng.integers(2, size=(len(rows), 1)), np.inf, np.exp(-steps))
    terms = {"memory": "yes", "missed_coupons": rng.integers(3, size=len(rows)), "autocall_level": (levels,)}
    return replace(rows, terms=rows.terms | terms | {"monitoring_times": _dates(rng, rows)})


def phoenix_monitored_continuously(rng, rows):
    rows = phoenix(rng, rows)
    return replace(rows, terms=rows.terms | {"monitoring_times": "continuous"})


def phoenix_monitored_daily(rng, rows):
    rows = phoenix(rng, rows)
    return replace(rows, terms=rows.terms | {"monitoring_times": _daily(rng, rows)})


def phoenix_with_dividends(rng, rows):
    return phoenix_monitored_daily(rng, with_dividends(rng, rows))


def snowball(rng, rows):
    rows = autocall(rng, rows)
    bonuses = rows.terms["coupon"][:, None] * np.arange(1, 9)
    terms = {"coupon": 0.0, "autocall_bonus": (bonuses,), "final_bonus": bonuses[:, -1]}
    return replace(rows, terms=rows.terms | terms | {"monitoring_times": _daily(rng, rows)})


def _fixings(rng, rows, counts=(1, 2, 4, 12, 26, 52, 64)):
    """One in four averages only the end of its life."""
    times, share = (
        _dates(rng, rows, counts),
        np.where(rng.random(len(rows)) < 0.25, log_uniform(rng, 0.03, 1, len(rows)), 1.0),
    )
    return rows.maturity[:, None] - share[:, None] * (rows.maturity[:, None] - times)


def continuous_asian(rng, rows):
    return _with(rows, jp.Asian, **_option(rng, rows, 1.5))


def asian(rng, rows):
    past = SPOT * np.exp(rng.normal(size=(len(rows), 8)) * rows.deviation[:, None] / 2)
    past *= np.arange(8) < rng.choice([0, 0, 3, 8], (len(rows), 1))
    return _with(rows, jp.Asian, **_option(rng, rows, 1.5), fixing_times=_fixings(rng, rows), past_fixings=past)


def _changed(rows, without=(), **terms):
    return replace(rows, terms={name: value for name, value in rows.terms.items() if name not in without} | terms)


def floating_asian(rng, rows):
    return _changed(asian(rng, rows), ["strike"], strike_type="floating")


def geometric_asian(rng, rows):
    return _changed(asian(rng, rows), ["past_fixings"], average="geometric")


def geometric_floating_asian(rng, rows):
    rows = _with(rows, jp.Asian, kind=_option(rng, rows)["kind"], fixing_times=_fixings(rng, rows, (2, 4, 12, 52)))
    return _changed(rows, average="geometric", strike_type="floating")


def continuous_geometric_asian(rng, rows):
    return _changed(continuous_asian(rng, rows), average="geometric")


def lookback(rng, rows):
    """Continuous, with a fixed strike and an extreme so far."""
    option = _option(rng, rows, 1.0)
    side = np.where(option["kind"] == "call", 1, -1)
    running = SPOT * np.exp(side * rng.uniform(0.1, 1.0, len(rows)) * rows.deviation)
    return _with(rows, jp.Lookback, **option, running_extreme=running)


def forward_start(rng, rows):
    share = rng.uniform(0.02, 0.98, len(rows))
    strike = np.exp(rng.uniform(-1.3, 1.3, len(rows)) * rows.deviation * np.sqrt(1 - share))
    return _with(
        rows, jp.ForwardStart, kind=_option(rng, rows)["kind"], strike=strike, start_time=share * rows.maturity
    )


def variance_swap(rng, rows):
    times = _dates(rng, rows, (1, 4, 12, 52, 252))
    return _with(rows, jp.VarianceSwap, vol_strike=rng.uniform(0.1, 0.4, len(rows)), fixing_times=times)


def perpetual(rng, rows):
    """At rates and yields that give it a price, and with no call that is refused."""
    carry = {name: abs(rows.market[name]) + 0.01 for name in ("rate", "dividend_yield")}
    terms, given = _option(rng, rows, 1.0), rows.parameters
    if "kappa" in given:
        terms["kind"][given["kappa"] <= given["rho"] * given["sigma"]] = "put"
    return replace(rows, market=rows.market | carry, contract=jp.Perpetual, terms=terms)
