"""The curve that a chain implies: call - put = discount * (forward - strike) at each expiry."""

from typing import NamedTuple

import numpy as np

from jaxpricer import curves
from jaxpricer.arrays import Numeric
from jaxpricer.calibration.quotes import plausibility
from jaxpricer.calibration.quotes.carry import zero_rate
from jaxpricer.calibration.quotes.chain import Chain
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import SAME_SPOT

# The prior standard deviation of one expiry's rate around the common rate of all the expiries.
_RATE_SPREAD = 0.005


class _Pairs(NamedTuple):
    """The strikes of one expiry that have both a call and a put."""

    strike: np.ndarray
    difference: np.ndarray
    uncertainty: np.ndarray


def _pairs(chain: Chain, prices: np.ndarray, rows: np.ndarray, american: bool) -> _Pairs:
    rows = rows[np.isfinite(prices[rows])]
    calls, puts = rows[chain.sign[rows] > 0], rows[chain.sign[rows] < 0]
    if not (len(calls) and len(puts)):
        return _Pairs(*np.empty((3, 0)))
    strike, in_calls, in_puts = np.intersect1d(chain.strike[calls], chain.strike[puts], return_indices=True)
    calls, puts = calls[in_calls], puts[in_puts]
    spreads = (np.nan_to_num(chain.ask[side] - chain.bid[side]) + 1e-4 * strike for side in (calls, puts))
    pairs = _Pairs(strike, prices[calls] - prices[puts], np.hypot(*spreads))
    if american and len(strike) > 4:
        # Deep in the money, the early-exercise premium swamps the information in parity.
        depth = np.abs(pairs.difference) / (prices[calls] + prices[puts])
        return _Pairs(*(column[depth <= max(0.8, np.sort(depth)[3])] for column in pairs))
    return pairs


def _robust_weights(residuals: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Tukey's biweight, which gives a stale quote no weight at all."""
    standard = np.abs(residuals) / uncertainty
    return np.maximum(1 - (standard / (7 * np.median(standard) + 1e-9)) ** 2, 0.0) ** 2 / uncertainty**2


def _discount(pairs: _Pairs, least_scatter: float) -> tuple[float, float]:
    """The discount factor and its variance, by reweighted least squares from the median of slopes."""
    strike, difference, uncertainty = pairs
    half = len(strike) // 2
    slope = np.median((difference[-half:] - difference[:half]) / (strike[-half:] - strike[:half]))
    residuals = difference - slope * strike - np.median(difference - slope * strike)
    for _ in range(4):
        weights = _robust_weights(residuals, uncertainty)
        x, y = (values - np.average(values, weights=weights) for values in (strike, difference))
        strike_variation = weights @ x**2 + 1e-300
        slope = weights @ (x * y) / strike_variation
        residuals = y - slope * x
    scatter = weights @ residuals**2 / (len(strike) - 2) if len(strike) > 3 else 0.1
    return float(-slope), float(max(scatter, least_scatter) / strike_variation + 1e-30)


def _rates(pairs: list[_Pairs], maturities: np.ndarray, given: np.ndarray, quoted: bool) -> np.ndarray:
    """The rate to each expiry. A short expiry hardly determines it, so each is shrunk towards a weighted median."""
    rates, variances = given.copy(), np.where(np.isfinite(given), 1e-30, np.inf)
    slopes = []
    for at in (at for at, one in enumerate(pairs) if len(one.strike) >= 2):
        # Mids lie on a lattice of ticks, so they can fall on a straight line by accident.
        discount, variance = _discount(pairs[at], 1e-3 * quoted)
        slopes += [discount * np.exp(np.nan_to_num(given[at]) * maturities[at])] * (len(pairs[at].strike) > 2)
        if np.isnan(given[at]) and discount > 0:
            rates[at] = -np.log(discount) / maturities[at]
            variances[at] = variance / (discount * maturities[at]) ** 2
    plausibility.check_parity(np.array(slopes))
    sensible = plausibility.sensible_rates(np.where(np.isnan(given), rates, np.nan), maturities)
    rates = np.where(np.isnan(given), sensible, given)
    known = np.isfinite(rates)
    if not known.any() or np.isfinite(given).all():
        return rates
    order = np.flatnonzero(known)[np.argsort(rates[known])]
    precision = np.cumsum(1 / (variances[order] + _RATE_SPREAD**2))
    common = rates[order[np.searchsorted(precision, precision[-1] / 2)]]
    own = _RATE_SPREAD**2 / (_RATE_SPREAD**2 + 4 * variances)
    shrunk = common + own * (rates - common)
    return np.where(known, shrunk, np.interp(maturities, maturities[known], shrunk[known]))


def robust_mean(values: np.ndarray, uncertainty: np.ndarray) -> float:
    return float(np.average(values, weights=_robust_weights(values - np.median(values), uncertainty)))


class Implied(NamedTuple):
    curve: ForwardCurve
    spots: np.ndarray  # the spot at which each expiry was quoted
    one_sided: bool  # every forward follows from the spot, since the quotes gave none
    notes: list[str]  # the assumptions that were needed
    warnings: list[str]


class _Expiries:
    """The live quotes of a chain, by expiry."""

    def __init__(self, chain: Chain) -> None:
        live = np.flatnonzero(chain.maturity > 0)
        self._live = live[np.argsort(chain.maturity[live], kind="stable")]
        self.maturities, self._starts = np.unique(chain.maturity[self._live], return_index=True)
        if not len(self.maturities):
            raise InputError("every quote has expired; if the quote date is wrong, give --date")
        self.rows = np.split(self._live, self._starts[1:])

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin.reduceat(values[self._live], self._starts), np.fmax.reduceat(values[self._live], self._starts)

    def middle(self, values: np.ndarray, otherwise: Numeric = None) -> np.ndarray:
        low, high = self.extremes(values)
        return (low + high) / 2 if otherwise is None else np.where(np.isnan(low), otherwise, (low + high) / 2)


def parity_rows(chain: Chain, prices: np.ndarray) -> np.ndarray:
    """Which American quotes the curve is implied from, at these European prices."""
    used = np.zeros(len(prices), dtype=bool)
    fresh = np.where(chain.is_stale(), np.nan, prices)
    for rows in _Expiries(chain).rows:
        used[rows] = np.isin(chain.strike[rows], _pairs(chain, fresh, rows, american=True).strike)
    return used


def rate_error(chain: Chain) -> float:
    """The standard error in the rate from the rounding of American quotes, at the most informative expiry."""
    expiries = _Expiries(chain)
    strikes = (_pairs(chain, chain.price, rows, american=True).strike for rows in expiries.rows)
    leverages = [np.sqrt(len(one)) * one.std() if len(one) else 0.0 for one in strikes]
    return chain.rounding / max(*(expiries.maturities * leverages), 1e-300)


def rate_path(chain: Chain, maturities: np.ndarray, rates: np.ndarray) -> curves.Curve:
    """The caller's curve, which may have pillars between the expiries; or else that of the expiries."""
    given = chain.quotes.rate
    return given if isinstance(given, curves.Curve) else curves.Curve.unchecked(maturities, rates)


def imply_curve(
    chain: Chain, prices: np.ndarray, revealed: np.ndarray | None = None, own_markets: bool = False
) -> Implied:
    """The curve from these European prices of the chain's options.

    Rates and forwards that the file or the caller gives come first. Where parity is silent, the forward follows from
    the given rate and yield, or from the other expiries.

    Args:
        revealed: Each expiry's forward, if it was inferred from the shape of a one-sided chain.
        own_markets: A yield or dividends that the file or the caller gives come before parity too.
    """
    quotes, notes, expiries = chain.quotes, [], _Expiries(chain)
    maturities, given_forwards = expiries.maturities, expiries.middle(chain.stated("forward"))
    given_rates = expiries.middle(chain.stated("rate"), zero_rate(quotes.rate, maturities))
    yields = expiries.middle(chain.stated("dividend_yield"), zero_rate(quotes.dividend_yield, maturities))
    plausibility.check_given_rates(np.append(given_rates, chain.stated("rate")), "rate")
    plausibility.check_given_rates(np.append(yields, chain.stated("dividend_yield")), "dividend yield")

    times, amounts = chain.dividends()
    is_stated = np.isfinite(chain.stated("dividend_yield")) | amounts.any(axis=1) | (quotes.dividend_yield is not None)
    is_stated |= bool(quotes.dividends)
    has_rate = np.isfinite(given_rates)
    lowest, highest = expiries.extremes(chain.spot)
    # Quotes that were made at different spots have different forwards.
    no_parity = chain.vols_only | (highest > (1 + SAME_SPOT) * lowest)
    no_parity |= own_markets & has_rate & (expiries.extremes(is_stated)[0] > 0)
    fresh = np.where(chain.is_stale(), np.nan, prices)
    pairs = [
        _pairs(chain, fresh, rows[:0] if unfit else rows, chain.is_american)
        for rows, unfit in zip(expiries.rows, no_parity, strict=True)
    ]
    rates = _rates(pairs, maturities, given_rates, chain.has_market)
    if np.isnan(rates).any():
        if not chain.vols_only and np.isnan(given_forwards).all():
            raise InputError(
                "too few strikes have both a call and a put to imply the rate; give --rate and --dividend-yield"
            )
        notes.append("No rate was given, so 0 is assumed; set it with --rate.")
        rates = np.nan_to_num(rates)
    discounts = np.exp(-rates * maturities)
    implied = np.full(len(maturities), np.nan) if revealed is None else revealed.copy()
    for at in np.flatnonzero(np.isnan(given_forwards)):
        if len(pairs[at].strike):
            implied[at] = robust_mean(pairs[at].strike + pairs[at].difference / discounts[at], pairs[at].uncertainty)
    forwards = np.where(np.isnan(given_forwards), implied, given_forwards)

    spot = quotes.spot or float((forwards * discounts)[forwards > 0][0])
    spots = expiries.middle(chain.spot, spot)
    if chain.has_term_structure:
        of_expiries = curves.Curve.unchecked(maturities, np.nan_to_num(yields))
        paid_out = zero_rate(of_expiries if quotes.dividend_yield is None else quotes.dividend_yield, times)
        carry = zero_rate(rate_path(chain, maturities, rates), times) - paid_out
    else:
        carry = np.interp(chain.maturity, maturities, rates)[:, None]
    cash = expiries.middle((amounts * np.exp(-carry * times)).sum(axis=1))
    carried = np.maximum(spots - cash, 1e-6 * spots) / discounts
    expected = carried * np.exp(-np.nan_to_num(yields) * maturities)
    on_futures = np.isfinite(given_forwards) | (quotes.underlying == "VIX")
    forwards = plausibility.sensible_forwards(forwards, expected, maturities, on_futures)
    warnings = plausibility.spot_warnings(np.where(on_futures, np.nan, forwards), expected, spots, maturities)

    known = np.isfinite(forwards)
    if known.any():
        growth = ForwardCurve(1.0, maturities[known], (forwards / carried / discounts)[known], discounts[known])
        yields = np.where(np.isnan(yields), growth.rates(maturities)[1], yields)
    elif np.isnan(yields).any() and not chain.vols_only and not amounts.any():
        notes.append("The chain is one-sided and no yield was given, so 0 is assumed; set it with --dividend-yield.")
    forwards = np.where(known, forwards, carried * np.exp(-np.nan_to_num(yields) * maturities))
    one_sided = not (known.any() or chain.vols_only or (highest > (1 + SAME_SPOT) * lowest).any())
    return Implied(ForwardCurve(spot, maturities, forwards, discounts), spots, one_sided, notes, warnings)
