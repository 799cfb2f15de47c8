"""Options on the average of the spot, or struck at it."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpricer.arrays import Number, OptionalNumber, aligned, namespace
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.declarations.declare import dates, listed_times, parameter, prices, word
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import Average, Terms, Vanilla


def are_all_past(fixing_times: Any) -> bool:
    return np.shape(listed_times(fixing_times))[-1:] == (0,)


def fixings_to_come(fixing_times: Any) -> tuple[Any, float]:
    """The dates and the weight of each. A kernel's list cannot be empty, so one that is has a date with no weight."""
    return (np.zeros(1), 0.0) if are_all_past(fixing_times) else (listed_times(fixing_times), 1.0)


def check_strike_and_maturity(option: Any) -> None:
    if option.maturity is None:
        raise InputError("maturity is empty")
    if option.strike is None and option.strike_type == "fixed":
        raise InputError("strike is empty, and strike_type is not floating")
    if option.strike is not None and option.strike_type == "floating":
        raise InputError("strike is given, but strike_type is floating")


class Asian(Expiring, Option):
    """With A the average, a call pays max(A - K, 0) at maturity; or with a floating strike, max(S - A, 0).

    Attributes:
        kind, maturity: As for `European`.
        strike: K. A floating strike has none.
        fixing_times: In years, on the last axis; or a schedule such as "monthly". One at 0 is today's spot. Without
            them the average is continuous. An empty list means that all have passed.
        past_fixings: The prices that have been fixed, on the last axis. Zeros pad a shorter list among longer ones.
        average: "arithmetic" or "geometric".
        strike_type: "fixed" or "floating".
        elapsed, average_so_far: For a continuous average that has begun, its years and its value until today.

    >>> import jaxpricer as jp
    >>> call = jp.Asian(kind="call", strike=2.0, maturity=1.0)
    >>> round(float(jp.price(call, jp.BlackScholes(vol=0.3), jp.Market(spot=2.0, rate=0.18))), 4)
    0.2184

    Reference: Vecer, Unified pricing of Asian options (2002).
    """

    strike: OptionalNumber = parameter("The strike.", default=None, valid="positive")  # type: ignore[assignment]
    # It is required all the same, but a field after one with a default must have a default too.
    maturity: Number = parameter("In years.", default=None)
    fixing_times: OptionalNumber = dates(
        "When an average, an extreme or a return is fixed, as '0.5|1' or monthly; by default continuously.",
        default=None,
        spellings="fixing_dates averaging_times averaging_dates",
        may_be_continuous=True,
        may_be_empty=True,
        binding=True,
    )
    past_fixings: OptionalNumber = prices("The prices that have been fixed so far, as '98.5|101.2'.")
    average: str = word(
        "arithmetic or geometric.",
        {"arithmetic": "arith a", "geometric": "geom geo g"},
        default="arithmetic",
        spellings="average_type averaging_type averaging_method",
        binding=True,
    )
    strike_type: str = word(
        "fixed, or floating where the average or the extreme is the strike.",
        {"fixed": "fix average_price average_rate", "floating": "float average_strike"},
        default="fixed",
        neutral="fixed",
        binding=True,
    )
    elapsed: OptionalNumber = parameter(
        "The years for which a continuous average, or a variance swap, has run.", default=None, is_time=True
    )
    average_so_far: OptionalNumber = parameter(
        "The value of a continuous average until today.", default=None, valid="positive"
    )

    types: ClassVar[Mapping[str, str]] = {"asian_call": "", "asian_put": ""}

    def conditions(self) -> Iterator[Check]:
        is_continuous, has_begun = listed_times(self.fixing_times) is None, self.elapsed is not None
        check_strike_and_maturity(self)
        for is_wrong, reason in (
            (
                is_continuous and self.past_fixings is not None,
                "past_fixings needs fixing_times; a continuous average takes elapsed and average_so_far",
            ),
            (
                not is_continuous and (has_begun or self.average_so_far is not None),
                "elapsed and average_so_far are for a continuous average; with fixing_times, give past_fixings",
            ),
            (
                are_all_past(self.fixing_times) and self.past_fixings is None,
                "no fixing is left, and past_fixings is empty",
            ),
            (has_begun != (self.average_so_far is not None), "elapsed and average_so_far must be given together"),
        ):
            if is_wrong:
                raise InputError(reason)
        yield from super().conditions()

    def terms(self) -> Terms:
        is_geometric, xp = self.average == "geometric", namespace(self)
        past_weight = past_sum = xp.zeros(())
        if (fixed := self.past_fixings) is not None:
            past_weight = xp.where(fixed > 0, 1.0, 0.0).sum(axis=-1)
            past_sum = (xp.log(xp.where(fixed > 0, fixed, 1.0)) if is_geometric else fixed).sum(axis=-1)
        elif self.average_so_far is not None:
            past_weight, mean = aligned(self.elapsed, self.average_so_far)
            past_sum = past_weight * (xp.log(mean) if is_geometric else mean)
        times, weight = fixings_to_come(self.fixing_times)
        average = Average(times, past_weight, past_sum, weight, geometric=is_geometric, is_strike=self.strike is None)
        return Terms(Vanilla(self.sign), self.maturity, 1.0 if self.strike is None else self.strike, observable=average)
