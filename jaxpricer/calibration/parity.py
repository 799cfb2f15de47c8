"""The curve that a chain implies: call - put = discount * (forward - strike) at each expiry."""

from typing import NamedTuple

import numpy as np

from jaxpricer.calibration.chain import Chain
from jaxpricer.calibration.curve import Curve
from jaxpricer.errors import InputError

# How far one expiry's rate is believed to stray from the others', before its own quotes are heard.
_RATE_SPREAD = 0.005


class _Pairs(NamedTuple):
    """The strikes of one expiry that have both a call and a put."""

    strike: np.ndarray
    difference: np.ndarray
    uncertainty: np.ndarray


def _pairs(chain: Chain, prices: np.ndarray, rows: np.ndarray, american: bool) -> _Pairs:
    rows = rows[np.isfinite(prices[rows])]
    calls, puts = rows[chain.sign[rows] > 0], rows[chain.sign[rows] < 0]
    strike, in_calls, in_puts = np.intersect1d(chain.strike[calls], chain.strike[puts], return_indices=True)
    calls, puts = calls[in_calls], puts[in_puts]
    spread = np.nan_to_num(chain.ask - chain.bid) + 1e-4 * chain.strike
    pairs = _Pairs(strike, prices[calls] - prices[puts], np.hypot(spread[calls], spread[puts]))
    if american and len(strike) > 4:
        # Deep in the money the exercise premium swamps what parity has to say.
        lean = np.abs(pairs.difference) / (prices[calls] + prices[puts])
        return _Pairs(*(column[lean <= max(0.8, np.sort(lean)[3])] for column in pairs))
    return pairs


def _robust_weights(residuals: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Tukey's biweight: a stale quote gets no say at all."""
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
        leverage = weights @ x**2 + 1e-300
        slope = weights @ (x * y) / leverage
        residuals = y - slope * x
    scatter = weights @ residuals**2 / (len(strike) - 2) if len(strike) > 3 else 0.1
    return float(-slope), float(max(scatter, least_scatter) / leverage + 1e-30)


def _rates(pairs: list[_Pairs], maturities: np.ndarray, given: np.ndarray, quoted: bool) -> np.ndarray:
    """A short expiry says almost nothing about the rate, so each leans on the others as far as it is unsure."""
    rates, variances = given.copy(), np.where(np.isfinite(given), 1e-30, np.inf)
    for at in np.flatnonzero(np.isnan(given)):
        if len(pairs[at].strike) >= 2:
            # Mids lie on a lattice of ticks, so they can fall on a straight line by accident.
            discount, variance = _discount(pairs[at], 1e-3 * quoted)
            if discount > 0:
                rates[at], variances[at] = (
                    -np.log(discount) / maturities[at],
                    variance / (discount * maturities[at]) ** 2,
                )
    known = np.isfinite(rates)
    if not known.any() or np.isfinite(given).all():
        return rates
    order = np.flatnonzero(known)[np.argsort(rates[known])]
    belief = np.cumsum(1 / (variances[order] + _RATE_SPREAD**2))
    common = rates[order[np.searchsorted(belief, belief[-1] / 2)]]
    own = _RATE_SPREAD**2 / (_RATE_SPREAD**2 + 4 * variances)
    return np.where(
        known,
        common + own * (rates - common),
        np.interp(maturities, maturities[known], common + (own * (rates - common))[known]),
    )


def _forward(pairs: _Pairs, discount: float) -> float:
    forwards = pairs.strike + pairs.difference / discount
    return float(np.average(forwards, weights=_robust_weights(forwards - np.median(forwards), pairs.uncertainty)))


def imply_curve(chain: Chain, prices: np.ndarray) -> tuple[Curve, list[str]]:
    """The curve from these European prices of the chain's options, and the assumptions that were needed.

    Rates and forwards that the file or the caller gives come first. Where parity is silent, the forward follows from
    the given rate and yield, or from the other expiries.
    """
    quotes, notes = chain.quotes, []
    live = np.flatnonzero(chain.maturity > 0)
    live = live[np.argsort(chain.maturity[live], kind="stable")]
    maturities, starts = np.unique(chain.maturity[live], return_index=True)
    if not len(maturities):
        raise InputError("every quote has expired; if the quote date is wrong, give --date")

    def given(column: str, flat: float | None = None) -> np.ndarray:
        values = quotes.table[column].to_numpy()[live]
        middle = (np.fmin.reduceat(values, starts) + np.fmax.reduceat(values, starts)) / 2
        return middle if flat is None else np.where(np.isnan(middle), flat, middle)

    no_pairs = _Pairs(*np.zeros((3, 0)))
    pairs = [
        no_pairs if chain.vols_only else _pairs(chain, prices, rows, quotes.style == "american")
        for rows in np.split(live, starts[1:])
    ]
    rates, forwards = _rates(pairs, maturities, given("rate", quotes.rate), chain.has_market), given("forward")
    if np.isnan(rates).any():
        if not chain.vols_only and np.isnan(forwards).all():
            raise InputError(
                "too few strikes have both a call and a put to imply the rate; give --rate and --dividend-yield"
            )
        notes.append("No rate was given, so 0 is assumed; set it with --rate.")
        rates = np.nan_to_num(rates)
    discounts = np.exp(-rates * maturities)
    for at in np.flatnonzero(np.isnan(forwards)):
        if len(pairs[at].strike):
            forwards[at] = _forward(pairs[at], discounts[at])

    known = forwards > 0
    spot = quotes.spot or float((forwards * discounts)[known][0])
    if not known.all():
        yields = given("dividend_yield", quotes.dividend_yield)
        if known.any():
            nearby = Curve(spot, maturities[known], forwards[known], discounts[known]).rates(maturities)[1]
            yields = np.where(np.isnan(yields), nearby, yields)
        elif np.isnan(yields).any() and not chain.vols_only:
            notes.append(
                "The chain is one-sided and no yield was given, so 0 is assumed; set it with --dividend-yield."
            )
        forwards = np.where(known, forwards, spot * np.exp((rates - np.nan_to_num(yields)) * maturities))
    return Curve(spot, maturities, forwards, discounts), notes
