"""Contracts on the spot's returns: the forward start and the variance swap."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from jaxpricer.arrays import SAME_TIME, Number, OptionalNumber, aligned
from jaxpricer.contracts.asian import Asian, are_all_past
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.contracts.digital import Digital
from jaxpricer.contracts.vanilla import CALL_AND_PUT
from jaxpricer.declarations.declare import listed_times, parameter, same_as
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import RealisedVariance, Terms, Vanilla, fixed
from jaxpricer.pieces.observables import StrikeFixing

# A forward start's strike above this is a price, or a percentage that has lost its sign.
_LARGEST_FRACTION = 4.0
# In a book, a vol of this size is in points.
_PERCENT_LIKE_VOL = (3.0, 1e5)


class ForwardStart(Expiring, Option):
    """A European whose strike is set at `start_time`, to a fraction of the spot then.

    Attributes:
        kind: As for `European`.
        strike: That fraction, so 1 for an option that starts at the money.
        maturity, start_time: Both in years from today.

    >>> import jaxpricer as jp
    >>> call = jp.ForwardStart(kind="call", strike=1.1, maturity=1.0, start_time=0.25)
    >>> round(float(jp.price(call, jp.BlackScholes(vol=0.3), jp.Market(60.0, rate=0.08, dividend_yield=0.04))), 3)
    4.406

    Reference: Rubinstein, Pay now, choose later (1990).
    """

    start_time: Number = parameter(
        "When the strike of a forward start is set; the strike is then a fraction of the spot.",
        spellings="forward_start_time forward_start_date",
        is_time=True,
        binding=True,
    )

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT

    def conditions(self) -> Iterator[Check]:
        start, maturity = aligned(self.start_time, self.maturity)
        yield Check("start_time", start, start <= maturity + SAME_TIME, "must not be after the maturity")
        demand = "of a forward start must be a fraction of the spot at start_time, such as 1.05"
        yield Check("strike", self.strike, self.strike <= _LARGEST_FRACTION, demand)

    def terms(self) -> Terms:
        fixing = StrikeFixing(self.start_time[..., None])
        return Terms(Vanilla(self.sign), self.maturity, self.strike, observable=fixing)


class VarianceSwap(Expiring):
    """Pays `payout` x (the realised variance - `vol_strike` squared) at maturity.

    The realised variance is the sum of the squared log returns between fixings, divided by the swap's whole term in
    years, which is `elapsed` + `maturity`.

    Attributes:
        maturity: In years from today.
        vol_strike: As a decimal.
        fixing_times: In years, on the last axis; or a schedule such as "daily". Without them it accrues continuously.
        payout: The variance notional, for a variance in decimals.
        elapsed, realised_vol: For a swap that has begun, its years so far and the root of its variance over them.
        last_fixing: The price from which the next return is measured. By default it is the spot, and moves with it.

    >>> import jaxpricer as jp
    >>> swap = jp.VarianceSwap(maturity=1.0, vol_strike=0.2, payout=1e4)
    >>> round(float(jp.price(swap, jp.BlackScholes(vol=0.25), jp.Market(spot=100.0))), 4)
    225.0

    Reference: Broadie and Jain, The effect of jumps and discrete sampling on volatility and variance swaps (2008).
    """

    vol_strike: Number = parameter(
        "The vol at which a variance swap is struck.",
        spellings="volatility_strike",
        percent_like=_PERCENT_LIKE_VOL,
        binding=True,
    )
    fixing_times: OptionalNumber = same_as(Asian, "fixing_times")
    payout: Number = same_as(Digital, "payout")
    elapsed: OptionalNumber = same_as(Asian, "elapsed")
    realised_vol: OptionalNumber = parameter(
        "The vol that a variance swap has realised so far.",
        default=None,
        spellings="realized_vol",
        percent_like=_PERCENT_LIKE_VOL,
    )
    last_fixing: OptionalNumber = parameter(
        "The price at a variance swap's last fixing.", default=None, valid="positive", binding=True
    )

    types: ClassVar[Mapping[str, str]] = {"variance_swap": "var_swap"}

    def conditions(self) -> Iterator[Check]:
        if (self.elapsed is None) != (self.realised_vol is None):
            raise InputError("elapsed and realised_vol must be given together")
        yield from super().conditions()

    def terms(self) -> Terms:
        elapsed, vol = aligned(0.0, 0.0) if self.elapsed is None else aligned(self.elapsed, self.realised_vol)
        times, last_fixing = listed_times(self.fixing_times), 0.0 if self.last_fixing is None else self.last_fixing
        if are_all_past(times):
            times, last_fixing = np.zeros(1), 0.0
        variance = RealisedVariance(times, elapsed, elapsed * vol**2, last_fixing)
        return Terms(fixed(-(self.vol_strike**2)), self.maturity, 1.0, self.payout, observable=variance)
