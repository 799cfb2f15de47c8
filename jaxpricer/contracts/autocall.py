"""The autocallable note, which covers phoenixes, snowballs and reverse convertibles."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from jaxpricer.arrays import Number, OptionalNumber, aligned
from jaxpricer.by_date import is_by_date, with_date_axis
from jaxpricer.contracts.barrier import Barrier
from jaxpricer.contracts.base import Expiring
from jaxpricer.contracts.digital import Digital
from jaxpricer.declarations.declare import Continuous, dates, parameter, same_as, yes_or_no
from jaxpricer.declarations.record import Check
from jaxpricer.pieces import Accrue, KnockIn, Pay, Redeem, Settle, State, Switch, Terms, at_or_above, below, fixed, put

# In a book, a fraction of this size is a percentage that has lost its sign, or a price. A large `autocall_level` is
# taken as it stands, since that is how one says "never".
_PERCENT_LIKE_LEVEL, _PERCENT_LIKE_COUPON, _PERCENT_LIKE_BONUS = (10.0, 1e5), (0.999, 100.0), (1.999, 1e5)
_KNOCKED_IN = "knocked in"


class Autocall(Expiring):
    """A note that pays coupons and repays early while the spot holds up, and takes the stock's loss if it falls far.

    Let x = spot / strike. On each of `monitoring_times` the note knocks in if x < `protection_level`. On each of
    `observation_times` it pays `coupon` if x >= `coupon_level`, and then repays 1 + `autocall_bonus` and ends if x >=
    `autocall_level`. At maturity it repays min(x, 1) if it has knocked in, and otherwise 1 + `final_bonus`. All of
    those amounts are fractions of `payout`.

    Attributes:
        maturity: In years. It is an observation only if it is listed as one.
        strike: The initial spot.
        observation_times: In years, on the last axis; or a schedule such as "quarterly".
        autocall_level: A fraction of the strike, or a `ByDate` of them. It is infinite on a date with no call.
        coupon_level, protection_level: Fractions of the strike, not above `autocall_level`, unless that steps down.
        coupon: For each observation.
        payout: The notional.
        memory: "yes" if a coupon that is paid also makes up those missed since the last one.
        missed_coupons: How many of those are owed today.
        autocall_bonus: A number or a `ByDate`.
        monitoring_times: Dates, a schedule or "continuous". Without them the note can knock in only at maturity.
        knocked_in: "yes" if that has happened.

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
    observation_times: Number = dates(
        "An autocall's dates in years, as '0.5|1', or a schedule such as quarterly.", spellings="observation_dates"
    )
    autocall_level: Any = parameter(
        "The fraction of the strike at or above which an autocall repays early, or one for each date.",
        valid="not_negative_or_infinite",
        spellings="autocall_barrier autocall_levels",
        by_date="observation_times",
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
        "The fraction of the strike below which an autocall knocks in.",
        spellings="protection_barrier",
        percent_like=_PERCENT_LIKE_LEVEL,
    )
    payout: Number = same_as(Digital, "payout")
    memory: str = yes_or_no("Whether an autocall's missed coupons are made up later.", spellings="memory_coupon")
    missed_coupons: Number = parameter("How many coupons an autocall with memory owes.", default=0.0, binding=True)
    autocall_bonus: Any = parameter(
        "The fraction of its notional that an autocall adds to an early repayment, or one for each date.",
        default=0.0,
        percent_like=_PERCENT_LIKE_BONUS,
        by_date="observation_times",
        binding=True,
    )
    monitoring_times: OptionalNumber = dates(
        "When an autocall can knock in.", default=None, may_be_continuous=True, binding=True
    )
    knocked_in: str = same_as(Barrier, "knocked_in")
    final_bonus: Number = parameter(
        "The fraction of its notional that an autocall adds at maturity if it never knocked in.",
        default=0.0,
        percent_like=_PERCENT_LIKE_BONUS,
        binding=True,
    )

    types: ClassVar[Mapping[str, str]] = {"autocall": "autocallable"}

    def conditions(self) -> Iterator[Check]:
        yield from super().conditions()
        # Levels by date may step down below the coupon's.
        for name in ("coupon_level", "protection_level")[is_by_date(self.autocall_level) :]:
            level, highest = aligned(getattr(self, name), with_date_axis(self.autocall_level).max(axis=-1))
            yield Check(name, level, level <= highest, "must not be above autocall_level")
        missed = self.missed_coupons
        yield Check("missed_coupons", missed, missed % 1 == 0, "must be a whole number")
        if self.memory == "no":
            yield Check("missed_coupons", missed, missed == 0, "must be 0 unless memory is yes")

    def terms(self) -> Terms:
        dates, protection = self.observation_times, self.protection_level
        events: list[Any] = [Pay(dates, at_or_above(self.coupon_level, cash=self.coupon))]
        pieces: dict[str, Any] = {}
        if self.memory == "yes":
            events = [Accrue(dates, fixed(self.coupon)), Settle(dates, at_or_above(self.coupon_level))]
            pieces["owed"] = (fixed(self.coupon) * self.missed_coupons).cash
        events.append(Redeem(dates, at_or_above(self.autocall_level, cash=1 + self.autocall_bonus)))

        protected, at_risk = 1 + self.final_bonus, fixed(1.0) - put(1.0)
        if self.knocked_in == "yes":
            payoff = at_risk
        elif self.monitoring_times is None:
            payoff = at_or_above(protection, cash=protected) + below(protection, stock=1.0)
        elif isinstance(self.monitoring_times, Continuous):
            payoff, pieces["barrier"] = at_risk, KnockIn(lower=protection, rebate=protected)
        else:
            payoff, pieces["states"] = fixed(protected).piecewise(), (State(_KNOCKED_IN, at_risk),)
            events.insert(0, Switch(self.monitoring_times, below(protection), to=_KNOCKED_IN))
        return Terms(payoff, self.maturity, self.strike, self.payout, events=events, **pieces)
