"""Bets on whether the spot reaches a level."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from jaxpricer.arrays import Number, OptionalNumber, aligned, namespace
from jaxpricer.contracts.barrier import Barrier, boundary, level_checks
from jaxpricer.contracts.base import Expiring
from jaxpricer.contracts.digital import Digital
from jaxpricer.declarations.declare import same_as, word
from jaxpricer.declarations.record import Check
from jaxpricer.pieces import Terms, fixed


class _Touch(Expiring):
    lower: OptionalNumber = same_as(Barrier, "lower")
    upper: OptionalNumber = same_as(Barrier, "upper")
    payout: Number = same_as(Digital, "payout")
    monitoring_times: OptionalNumber = same_as(Barrier, "monitoring_times")

    def conditions(self) -> Iterator[Check]:
        yield from level_checks(self)
        yield from super().conditions()

    def _terms(self, knock: str, at_expiry: float, at_touch: float) -> Terms:
        """There is no strike, so the levels are measured from the first barrier that there is."""
        strike = 1.0
        for given in (self.upper, self.lower):
            if given is not None:
                level, otherwise = aligned(given, strike)
                xp = namespace((level, otherwise))
                strike = xp.where((level > 0) & xp.isfinite(level), level, otherwise)
        return Terms(fixed(at_expiry), self.maturity, strike, self.payout, boundary(self, knock, at_touch, strike))


class OneTouch(_Touch):
    """Pays `payout` if the spot is on or beyond either barrier by maturity.

    Paid at the time t of the touch, it is worth payout E[exp(-r t); t <= T].

    Attributes:
        maturity: In years.
        lower, upper, monitoring_times: The barriers, as for `Barrier`.
        payout: The cash that it pays.
        paid_at: "hit" to be paid at the touch, or "expiry".

    >>> import jaxpricer as jp
    >>> touch = jp.OneTouch(maturity=0.5, lower=100.0, payout=15.0)
    >>> round(float(jp.price(touch, jp.BlackScholes(vol=0.2), jp.Market(spot=105.0, rate=0.1))), 4)
    9.7264

    Reference: Reiner and Rubinstein, Unscrambling the binary code (1991).
    """

    paid_at: str = word(
        "When a one-touch pays: hit or expiry.",
        {"hit": "touch at_hit at_touch", "expiry": "maturity at_expiry at_maturity"},
        default="hit",
    )

    types: ClassVar[Mapping[str, str]] = {"one_touch": "double_one_touch"}

    def terms(self) -> Terms:
        if self.paid_at == "hit":
            return self._terms("out", at_expiry=0.0, at_touch=1.0)
        return self._terms("in", at_expiry=1.0, at_touch=0.0)


class NoTouch(_Touch):
    """Pays `payout` at maturity if the spot has touched neither barrier: payout exp(-r T) P(no touch).

    Attributes:
        maturity: In years.
        lower, upper, monitoring_times: The barriers, as for `Barrier`.
        payout: The cash that it pays.

    >>> import jaxpricer as jp
    >>> corridor = jp.NoTouch(maturity=0.25, lower=80.0, upper=120.0, payout=10.0)
    >>> round(float(jp.price(corridor, jp.BlackScholes(vol=0.2), jp.Market(100.0, rate=0.05, dividend_yield=0.02))), 4)
    8.9307

    Reference: Hui, One-touch double barrier binary option values (1996).
    """

    types: ClassVar[Mapping[str, str]] = {"no_touch": "double_no_touch"}

    def terms(self) -> Terms:
        return self._terms("out", at_expiry=1.0, at_touch=0.0)
