"""A fitted model as traders quote it: vols by strike or by delta, and the term structures of their level and skew."""

import warnings
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import ArrayLike, Floats, as_number, broadcast_shape, in_float64, is_traced, namespace
from jaxpricer.errors import AccuracyWarning, InputError, choice
from jaxpricer.numerics import quadrature
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing.implied.smile import ModelSmile

GRIDS = ("strike", "moneyness", "delta")
_USUAL_MONEYNESS = np.array([0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2])
_USUAL_DELTAS = np.array([-0.1, -0.25, 0.5, 0.25, 0.1])
_SKEW_DELTAS = np.array([-0.25, 0.25])
_MOST_POINTS, _LONGEST_YEARS = 100_000, 100.0
# The search for a strike by its delta ends when the log of the strike moves by less than this many standard deviations.
_DELTA_STEPS, _DELTA_PRECISION = 20, 1e-5
# The variance strike integrates prices over this many standard deviations below and above the forward, but no further
# than this in the log of the strike. A stochastic variance has very heavy tails. Each side has this many nodes.
_TAILS, _FURTHEST_LOG, _VARIANCE_NODES = (-100.0, 40.0), 40.0, 40
# A tail is extrapolated from the first price that is less than this multiple of its estimated error. The variance
# strike is withheld if that adds more than this much vol.
_RESOLVED_PRICE, _MOST_EXTRAPOLATED = 4.0, 0.005


def _resolved_vols(smile: ModelSmile, strike: Any, maturity: Any) -> Any:
    """The vols of arrays of one shape. Those that `standard` accuracy cannot resolve are tried again at `high`."""
    strikes, maturities = strike.ravel(), maturity.ravel()
    vols = smile.vols(strikes, maturities)
    if not is_traced(vols) and (lost := np.isnan(vols)).any():
        vols[lost] = smile.vols(strikes[lost], maturities[lost], "high")
    return vols.reshape(strike.shape)


def implied_vols(smile: ModelSmile, strike: ArrayLike, maturity: ArrayLike) -> Floats:
    """`Fit.implied_vol`."""
    given = {"strike": as_number(strike, "strike"), "maturity": as_number(maturity, "maturity")}
    shape, xp = broadcast_shape({name: np.shape(one) for name, one in given.items()}), namespace((given, smile))
    if is_traced((given, smile)):
        require_float64((given, smile))
    for name, value in given.items():
        if not is_traced(value) and not np.all((value > 0) & (value < np.inf)):
            raise InputError(f"every {name} must be positive and finite")
    vols = _resolved_vols(smile, *(xp.broadcast_to(in_float64(value), shape) for value in given.values()))
    if not is_traced(vols) and (lost := np.isnan(vols).sum()):
        reason = "are so far from the money that the model's price is too small to give a vol"
        warnings.warn(f"{lost} of {vols.size} options {reason}", AccuracyWarning, stacklevel=3)
    return for_caller(vols)


def _checked_maturities(maturities: ArrayLike) -> np.ndarray:
    years = np.unique(as_number(maturities, "maturities"))
    if not len(years) or not np.all((years > 0) & (years <= _LONGEST_YEARS)):
        raise InputError(f"maturities are in years, above 0 and at most {_LONGEST_YEARS:g}")
    return years


def _at_deltas(smile: ModelSmile, deltas: np.ndarray, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strikes and vols, as (maturity, delta), at which a forward delta is N(d1), or N(d1) - 1 for a put."""
    d1 = np.array([[NormalDist().inv_cdf(delta % 1) for delta in deltas]])
    maturity, d1 = np.broadcast_arrays(maturity[:, None], d1)
    forward, root = smile.forwards(maturity), np.sqrt(maturity)
    log_strike, slope, last = np.zeros(d1.shape), np.ones(d1.shape), None
    for _ in range(_DELTA_STEPS):
        std_dev = root * _resolved_vols(smile, forward * np.exp(log_strike), maturity)
        excess = log_strike + std_dev * (d1 - std_dev / 2)
        if not (is_moving := abs(excess) > _DELTA_PRECISION * std_dev).any():
            break
        if last is not None:  # the secant method, whose slope is positive unless the smile has arbitrage
            slope = np.divide(excess - last[1], log_strike - last[0], out=slope, where=log_strike != last[0])
        last = log_strike, excess
        log_strike = log_strike - np.where(is_moving, excess / np.maximum(slope, 0.2), 0.0)
    vols = np.where(abs(excess) <= _DELTA_PRECISION * std_dev, std_dev / root, np.nan)
    return forward * np.exp(log_strike), vols


def _variance_strikes(smile: ModelSmile, maturity: np.ndarray, at_the_money: np.ndarray) -> np.ndarray:
    """The root of the expected quadratic variation a year. Options replicate that, apart from a term for any jumps."""
    nodes, weights = quadrature.gauss(_VARIANCE_NODES)
    std_dev = (at_the_money * np.sqrt(maturity))[:, None, None]
    reach = np.arcsinh(np.clip(np.array(_TAILS)[:, None], -_FURTHEST_LOG / std_dev, _FURTHEST_LOG / std_dev))
    strike = smile.forwards(maturity)[:, None, None] * np.exp(logs := std_dev * np.sinh(reach * nodes))
    prices, errors = np.reshape(smile.prices(strike.ravel(), np.repeat(maturity, strike[0].size)), (2, *strike.shape))
    # Dividing by a tiny strike magnifies rounding, which would otherwise swamp the sum.
    prices = prices * np.logical_and.accumulate(prices > _RESOLVED_PRICE * errors, axis=-1)
    variance = 2 * (prices * std_dev * abs(reach) * np.cosh(reach * nodes) * weights).sum(axis=(1, 2)) / maturity
    if (jumps := smile.model.jumps) is not None:
        variance += jumps.intensity * (jumps.mean**2 + jumps.std**2 - 2 * (np.expm1(jumps.log_growth) - jumps.mean))
    vols = np.sqrt(variance + 2 * _beyond_the_last(prices, abs(logs)).sum(axis=1) / maturity)
    return np.where(vols - np.sqrt(variance) <= _MOST_EXTRAPOLATED, vols, np.nan)


def _beyond_the_last(prices: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The integral of each tail beyond the cell of its last positive price, if it goes on falling exponentially."""
    last_two = np.maximum((prices > 0).sum(axis=-1, keepdims=True), 2) + np.array([[[-2, -1]]])
    (near, far), (start, end) = (
        np.moveaxis(np.take_along_axis(one, last_two, -1), -1, 0) for one in (prices, distances)
    )
    decay = np.log(np.divide(near, far, out=np.ones(far.shape), where=far > 0)) / (end - start)
    return far * np.exp(-decay * (end - start) / 2) / np.maximum(decay, 1 / _FURTHEST_LOG)


def term_structure(smile: ModelSmile, maturities: ArrayLike) -> pl.DataFrame:
    """`Fit.term_structure`."""
    forward = smile.forwards(maturity := _checked_maturities(maturities))
    at_the_money, (put, call) = _resolved_vols(smile, forward, maturity), _at_deltas(smile, _SKEW_DELTAS, maturity)[1].T
    columns = {
        "maturity": maturity,
        "forward": forward,
        "atm_vol": at_the_money,
        "risk_reversal": call - put,
        "butterfly": (call + put) / 2 - at_the_money,
        "variance_strike": _variance_strikes(smile, maturity, np.nan_to_num(at_the_money, nan=1.0)),
    }
    if lost := np.isnan(columns["variance_strike"]).sum():
        reason = "the model gives too much weight to strikes that are too far away to price"
        warnings.warn(f"There is no variance strike at {lost} maturities, where {reason}.", AccuracyWarning, 3)
    return pl.DataFrame(columns, nan_to_null=True)


def _checked_points(by: str, points: ArrayLike | None, spot: float) -> np.ndarray:
    choice("a grid", by, GRIDS)
    if points is None:
        round_strikes = pl.Series(spot * _USUAL_MONEYNESS).round_sig_figs(3).to_numpy()
        return {"strike": round_strikes, "moneyness": _USUAL_MONEYNESS, "delta": _USUAL_DELTAS}[by]
    given = np.ravel(as_number(points, "the points of a grid"))
    low, high, demand = {
        "strike": (0.0, np.inf, "strikes must be positive"),
        "moneyness": (0.0, 10.0, "a moneyness is the strike over the forward, as 0.9 or 90%"),
        "delta": (-1.0, 1.0, "a delta is between -1 and 1, and is negative for a put, as -0.25 or 25P"),
    }[by]
    for point in given[~((given > low) & (given < high) & (given != 0))]:
        raise InputError(f"{demand}, not {point:g}")
    return np.array([*dict.fromkeys(given)])


def vol_grid(smile: ModelSmile, by: str, points: ArrayLike | None, maturities: ArrayLike) -> pl.DataFrame:
    """`Fit.vol_grid`, without the columns that name the underlying and the date."""
    years, across = _checked_maturities(maturities), _checked_points(by, points, float(smile.market.spot))
    if not 0 < len(years) * len(across) <= _MOST_POINTS:
        raise InputError(f"a grid has from 1 to {_MOST_POINTS:,} points, not {len(years):,} x {len(across):,}")
    maturity, point = np.meshgrid(years, across, indexing="ij")
    forward = smile.forwards(maturity)
    if by == "delta":
        strike, vols = _at_deltas(smile, across, years)
    else:
        vols = _resolved_vols(smile, strike := point * forward if by == "moneyness" else point, maturity)
    market = {"spot": smile.market.spot, "forward": forward, "rate": smile.market.averaged(maturity).rate}
    columns = {"maturity": maturity, by: point, "strike": strike, "implied_vol": vols} | market
    return pl.DataFrame({name: (one + 0 * maturity).ravel() for name, one in columns.items()}, nan_to_null=True)
