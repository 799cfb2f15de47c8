"""Calls and puts with barriers, and what other contracts with barriers borrow from them."""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar, Protocol

from jax import Array

from jaxpricer.arrays import ArrayLike, Number, OptionalNumber, aligned
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.contracts.vanilla import CALL_AND_PUT
from jaxpricer.declarations.declare import dates, listed_times, parameter, word, yes_or_no
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import Exercise, KnockIn, KnockOut, Terms, Vanilla, relative

_A_LEVEL = ("barrier_lower", "barrier_upper")


class _Monitored(Protocol):
    @property
    def lower(self) -> Array | None: ...
    @property
    def upper(self) -> Array | None: ...
    @property
    def monitoring_times(self) -> Array | None: ...


def boundary(contract: _Monitored, knock: str, rebate: ArrayLike, strike: ArrayLike) -> KnockIn | KnockOut:
    """The piece for a contract's barriers. The rebate is a multiple of the notional."""
    lower = 0.0 if contract.lower is None else relative(contract.lower, strike)
    upper = math.inf if contract.upper is None else relative(contract.upper, strike)
    return (KnockIn if knock == "in" else KnockOut)(lower, upper, rebate, listed_times(contract.monitoring_times))


def level_checks(contract: _Monitored) -> Iterator[Check]:
    if contract.lower is None and contract.upper is None:
        raise InputError(
            f"{type(contract).__name__} needs lower, upper or both: barrier_lower and barrier_upper in a book"
        )
    if contract.lower is not None and contract.upper is not None:
        lower, upper = aligned(contract.lower, contract.upper)
        yield Check("lower", lower, lower < upper, "must be below the upper one")


def check_knocked_in(knock: str, knocked_in: str) -> None:
    if knocked_in == "yes" and knock != "in":
        raise InputError("knocked_in is yes, but knock is not in")


class Barrier(Expiring, Option):
    """A call or a put that is knocked out, or in, when the spot is on or beyond a barrier.

    Attributes:
        kind, strike, maturity: As for `European`.
        lower, upper: The barriers, of which one may be left out. In an array, 0 and infinity stand for none.
        knock: "out" or "in".
        rebate: Paid by a knock-out at the touch, and by a knock-in at expiry if there was no touch.
        monitoring_times: The dates on which the barriers count; without them they count continuously.
        style: "european", or for a knock-out "american".
        knocked_in: "yes" for a knock-in that has been touched, and so has no barrier left.

    >>> import jaxpricer as jp
    >>> option = jp.Barrier(kind="call", strike=90.0, maturity=0.5, lower=95.0, rebate=3.0)
    >>> round(float(jp.price(option, jp.BlackScholes(vol=0.25), jp.Market(100.0, rate=0.08, dividend_yield=0.04))), 4)
    9.0246

    Reference: Reiner and Rubinstein, Breaking down the barriers (1991).
    """

    lower: OptionalNumber = parameter(
        "The lower barrier.",
        default=None,
        column="barrier_lower",
        spellings="lower_barrier barrier_low down_barrier",
        loose_spellings="lower",
        binding=True,
    )
    upper: OptionalNumber = parameter(
        "The upper barrier.",
        default=None,
        valid="positive_or_infinite",
        column="barrier_upper",
        spellings="upper_barrier barrier_high up_barrier",
        loose_spellings="upper",
        binding=True,
    )
    knock: str = word(
        "in or out.",
        {
            "in": "knock_in ki down_and_in up_and_in down_in up_in di ui",
            "out": "knock_out ko down_and_out up_and_out down_out up_out do uo",
        },
        default="out",
        spellings="knock_type in_out in_or_out ki_ko ko_ki knock_in_out",
        loose_spellings="barrier_type",
        binding=True,
        needs=_A_LEVEL,
    )
    rebate: Number = parameter(
        "Paid when knocked out, or at expiry if never knocked in.", default=0.0, binding=True, needs=_A_LEVEL
    )
    monitoring_times: OptionalNumber = dates(
        "When the barriers count or an autocall can knock in: as '0.25|0.5', a schedule such as daily, or continuous.",
        default=None,
        spellings="monitoring_dates",
        loose_spellings="observation_times observation_dates",
        binding=True,
        needs=_A_LEVEL,
        may_be_continuous=True,
    )
    style: str = word("european, american, bermudan or perpetual.", ("european", "american"), default="european")
    knocked_in: str = yes_or_no("Whether a knock-in has happened.", spellings="has_knocked_in is_knocked_in")

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT
    styles: ClassVar[tuple[str, ...]] = ("european", "american")

    def conditions(self) -> Iterator[Check]:
        yield from level_checks(self)
        check_knocked_in(self.knock, self.knocked_in)
        yield from super().conditions()

    def terms(self) -> Terms:
        barrier = boundary(self, self.knock, relative(self.rebate, self.strike), self.strike)
        exercise = Exercise() if self.style == "american" else None
        monitored = None if self.knocked_in == "yes" else barrier
        return Terms(Vanilla(self.sign), self.maturity, self.strike, barrier=monitored, exercise=exercise)
