"""All-or-nothing options, which pay cash or the stock."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxpricer.arrays import Number, OptionalNumber, is_traced
from jaxpricer.contracts.barrier import Barrier, boundary, check_knocked_in, level_checks
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.declarations.declare import parameter, same_as
from jaxpricer.declarations.record import Check
from jaxpricer.pieces import KnockIn, KnockOut, Terms, beyond, relative


class _WithBarriers(Expiring, Option):
    """The fields of `Barrier`, but with both barriers optional."""

    lower: OptionalNumber = same_as(Barrier, "lower")
    upper: OptionalNumber = same_as(Barrier, "upper")
    knock: str = same_as(Barrier, "knock")
    rebate: Number = same_as(Barrier, "rebate")
    monitoring_times: OptionalNumber = same_as(Barrier, "monitoring_times")
    knocked_in: str = same_as(Barrier, "knocked_in")

    def _has_barrier(self) -> bool:
        return self.lower is not None or self.upper is not None

    def conditions(self) -> Iterator[Check]:
        has_rebate = not is_traced(self.rebate) and np.any(self.rebate)
        if self._has_barrier() or self.knock == "in" or self.monitoring_times is not None or has_rebate:
            yield from level_checks(self)
        check_knocked_in(self.knock, self.knocked_in)
        yield from super().conditions()

    def _barrier(self, notional: Array) -> KnockIn | KnockOut | None:
        if not self._has_barrier() or self.knocked_in == "yes":
            return None
        return boundary(self, self.knock, relative(self.rebate, notional), self.strike)


class _Paying(Expiring, Option):
    """A base of its own, so that `payout` comes before the barriers among positional arguments."""

    payout: Number = parameter(
        "What a digital or a touch pays, or the notional of an autocall or a variance swap.",
        default=1.0,
        valid="positive",
        spellings="cash_amount cash_payout cash_payoff payoff_amount payout_amount",
        loose_spellings="cash",
    )


class Digital(_WithBarriers, _Paying):
    """Pays `payout` at maturity if it is in the money: S > K for a call, and S < K for a put.

    Under Black-Scholes and with no barrier, a call is worth payout exp(-r T) N(d2).

    Attributes:
        kind, strike, maturity: As for `European`.
        payout: The cash that it pays.
        lower, upper, knock, rebate, monitoring_times, knocked_in: Any barriers, as for `Barrier`.

    >>> import jaxpricer as jp
    >>> put = jp.Digital(kind="put", strike=80.0, maturity=0.75, payout=10.0)
    >>> round(float(jp.price(put, jp.BlackScholes(vol=0.35), jp.Market(100.0, rate=0.06, dividend_yield=0.06))), 4)
    2.671

    Reference: Reiner and Rubinstein, Unscrambling the binary code (1991).
    """

    types: ClassVar[Mapping[str, str]] = {
        "digital_call": "binary_call cash_or_nothing_call",
        "digital_put": "binary_put cash_or_nothing_put",
    }

    def terms(self) -> Terms:
        payoff = beyond(self.sign, 1.0, cash=1.0)
        return Terms(payoff, self.maturity, self.strike, self.payout, self._barrier(self.payout))


class AssetDigital(_WithBarriers):
    """Pays one share at maturity if it is in the money: S > K for a call, and S < K for a put.

    Under Black-Scholes and with no barrier, a call is worth S exp(-q T) N(d1).

    Attributes:
        kind, strike, maturity: As for `European`.
        lower, upper, knock, rebate, monitoring_times, knocked_in: Any barriers, as for `Barrier`.

    >>> import jaxpricer as jp
    >>> put = jp.AssetDigital(kind="put", strike=65.0, maturity=0.5)
    >>> round(float(jp.price(put, jp.BlackScholes(vol=0.27), jp.Market(70.0, rate=0.07, dividend_yield=0.05))), 4)
    20.2069

    Reference: Reiner and Rubinstein, Unscrambling the binary code (1991).
    """

    types: ClassVar[Mapping[str, str]] = {"asset_call": "asset_or_nothing_call", "asset_put": "asset_or_nothing_put"}

    def terms(self) -> Terms:
        # Stating the notional gives this the same kernels as a cash digital.
        payoff = beyond(self.sign, 1.0, stock=1.0)
        return Terms(payoff, self.maturity, self.strike, self.strike, self._barrier(self.strike))
