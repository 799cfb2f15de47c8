"""The autocallable note."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from jaxpricer.arrays import Number, aligned
from jaxpricer.contracts.base import Expiring
from jaxpricer.contracts.digital import Digital
from jaxpricer.declarations.declare import dates, parameter, same_as
from jaxpricer.declarations.record import Check
from jaxpricer.pieces import Pay, Redeem, Terms, at_or_above, below

# In a book, a fraction of this size is a percentage that has lost its sign, or a price. A large `autocall_level` is
# taken as it stands, since that is how one says "never".
_PERCENT_LIKE_LEVEL, _PERCENT_LIKE_COUPON = (10.0, 1e5), (0.999, 100.0)


class Autocall(Expiring):
    """A note that pays coupons and repays early while the spot holds up, and takes the stock's loss if it falls far.

    With x = spot / strike, on each of `observation_times` it pays `coupon` x `payout` if x >= `coupon_level`, and then
    repays `payout` and ends if x >= `autocall_level`. If it reaches maturity it repays `payout` if x >=
    `protection_level`, and otherwise `payout` x. Missed coupons are not made up.

    Attributes:
        maturity: In years. It is an observation only if it is listed as one.
        strike: The initial spot.
        observation_times: In years, on the last axis.
        autocall_level, coupon_level, protection_level: Fractions of the strike. The last two cannot be above the first.
        coupon: For each observation, as a fraction of the notional.
        payout: The notional.

    >>> import jaxpricer as jp
    >>> note = jp.Autocall(
    ...     maturity=1.5, strike=103.2, observation_times=[0.5, 1.0, 1.5], payout=100.0,
    ...     autocall_level=1.0, coupon=0.0261, coupon_level=0.8, protection_level=0.6,
    ... )
    >>> market = jp.Market(spot=100.0, rate=0.0487, dividend_yield=0.0007)
    >>> round(float(jp.price(note, jp.BlackScholes(vol=0.2418), market)), 3)
    97.287
    """

    strike: Number = parameter("An autocall's initial spot.", valid="positive")
    observation_times: Number = dates("An autocall's dates in years, as '0.5|1'.", spellings="observation_dates")
    autocall_level: Number = parameter(
        "The fraction of the strike at or above which an autocall repays early.", spellings="autocall_barrier"
    )
    coupon: Number = parameter(
        "The fraction of its notional that an autocall pays on each date.", percent_like=_PERCENT_LIKE_COUPON
    )
    coupon_level: Number = parameter(
        "The fraction of the strike at or above which an autocall pays its coupon.",
        spellings="coupon_barrier",
        percent_like=_PERCENT_LIKE_LEVEL,
    )
    protection_level: Number = parameter(
        "The fraction of the strike at or above which an autocall repays in full at maturity.",
        spellings="protection_barrier",
        percent_like=_PERCENT_LIKE_LEVEL,
    )
    payout: Number = same_as(Digital, "payout")

    types: ClassVar[Mapping[str, str]] = {"autocall": "autocallable"}

    def conditions(self) -> Iterator[Check]:
        yield from super().conditions()
        for name, given in (("coupon_level", self.coupon_level), ("protection_level", self.protection_level)):
            level, highest = aligned(given, self.autocall_level)
            yield Check(name, level, level <= highest, "must not be above autocall_level")

    def terms(self) -> Terms:
        at_maturity = at_or_above(self.protection_level, cash=1.0) + below(self.protection_level, stock=1.0)
        coupons = Pay(self.observation_times, at_or_above(self.coupon_level, cash=self.coupon))
        repayment = Redeem(self.observation_times, at_or_above(self.autocall_level, cash=1.0))
        return Terms(at_maturity, self.maturity, self.strike, self.payout, events=(coupons, repayment))
