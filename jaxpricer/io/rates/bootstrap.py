"""Zero rates bootstrapped from par yields, one pillar at a time, by Newton's method on each bond's price."""

import numpy as np

from jaxpricer.arrays import SAME_TIME

COUPON_PERIOD = 0.5
_NEWTON_STEPS, _PRICE_TOLERANCE = 50, 1e-14


def zero_rates(times: np.ndarray, par_yields: np.ndarray) -> np.ndarray:
    """The rates at which each bond is worth par, with rate times time linear between them as in a `Curve`.

    Coupons fall every half year back from the maturity, and the first is in proportion to its period. So a bill of up
    to six months earns simple interest. From the first bond that no rate prices at par, the rates are NaN.
    """
    knots, log_growth = np.append(0.0, times), np.zeros(len(times) + 1)
    for at, (maturity, coupon) in enumerate(zip(times, par_yields, strict=True), start=1):
        dates = np.arange(maturity, min(SAME_TIME, maturity / 2), -COUPON_PERIOD)
        payments = coupon * np.minimum(dates, COUPON_PERIOD) + (dates == maturity)
        weights = np.interp(dates, knots[at - 1 : at + 1], [0.0, 1.0])  # of the new pillar at each date
        log_growth[at] = log_growth[at - 1]
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                present_values = payments * np.exp(-np.interp(dates, knots[: at + 1], log_growth[: at + 1]))
                if abs(present_values.sum() - 1) < _PRICE_TOLERANCE:
                    break
                log_growth[at] += (present_values.sum() - 1) / (present_values @ weights)
            else:
                log_growth[at:] = np.nan
                break
    return log_growth[1:] / times
