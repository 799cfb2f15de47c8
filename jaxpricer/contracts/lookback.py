"""Options on the highest or the lowest spot, or struck at it."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from jaxpricer.arrays import SAME_TIME, Number, Numeric, OptionalNumber, aligned, namespace
from jaxpricer.contracts.asian import Asian, are_all_past, check_strike_and_maturity, fixings_to_come
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.declarations.declare import listed_times, parameter, same_as
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import Extreme, Terms, Vanilla


class Lookback(Expiring, Option):
    """A call pays max(highest - K, 0) at maturity, and a put max(K - lowest, 0).

    With a floating strike a call pays max(S - lowest, 0), and a put max(highest - S, 0).

    Attributes:
        kind, strike, maturity, strike_type: As for `Asian`.
        fixing_times: When the spot counts towards the extreme, as for `Asian`. Without them it always does.
        running_extreme: The highest or the lowest price so far, whichever the option pays on.
        window_start, window_end: In years, if the spot counts at all times but only between these. They default to
            today and the maturity, and one that has passed is negative. Zero is today.

    >>> import jaxpricer as jp
    >>> call = jp.Lookback("call", maturity=0.5, strike_type="floating", running_extreme=100.0)
    >>> round(float(jp.price(call, jp.BlackScholes(vol=0.3), jp.Market(120.0, rate=0.1, dividend_yield=0.06))), 4)
    25.3534

    Reference: Conze and Viswanathan, Path dependent options: the case of lookback options (1991).
    """

    strike: OptionalNumber = same_as(Asian, "strike")  # type: ignore[assignment]
    maturity: Number = same_as(Asian, "maturity")
    fixing_times: OptionalNumber = same_as(Asian, "fixing_times")
    running_extreme: OptionalNumber = parameter(
        "The highest or the lowest price that a lookback has seen.", default=None, valid="positive", binding=True
    )
    strike_type: str = same_as(Asian, "strike_type")
    window_start: OptionalNumber = parameter(
        "When a continuous lookback starts to watch the spot.", default=None, valid="finite", is_time=True, binding=True
    )
    window_end: OptionalNumber = parameter(
        "When a continuous lookback stops watching the spot.", default=None, valid="finite", is_time=True, binding=True
    )

    types: ClassVar[Mapping[str, str]] = {"lookback_call": "", "lookback_put": ""}

    def conditions(self) -> Iterator[Check]:
        check_strike_and_maturity(self)
        if are_all_past(self.fixing_times) and self.running_extreme is None:
            raise InputError("no fixing is left, and running_extreme is empty")
        yield from super().conditions()
        if (window := self._window()) is None:
            return
        if listed_times(self.fixing_times) is not None:
            raise InputError("window_start and window_end are for a continuous lookback, and fixing_times is given")
        start, end, maturity = aligned(*window, self.maturity)
        yield Check("window_end", end, end <= maturity + SAME_TIME, "must not be after the maturity")
        if self.window_end is None:
            is_in_order = (start < maturity) | (start <= 0)  # it may expire today
            yield Check("window_start", start, is_in_order, "must be before the maturity")
        elif self.window_start is None:
            # A zero that was typed for "none" would end the window today.
            yield Check("window_end", end, end != 0, "needs a window_start if the window ends today, and it is")
        else:
            yield Check("window_start", start, start < end, "must be before the window's end")
        if self.running_extreme is None:
            yield Check("window_start", start, start >= 0, "needs running_extreme once it has passed, and it is")
            yield Check("window_end", end, end >= 0, "needs running_extreme once it has passed, and it is")
        else:
            yield Check("window_start", start, start < SAME_TIME, "must have passed if running_extreme is given")

    def _window(self) -> list[Numeric] | None:
        start, end = self.window_start, self.window_end
        if start is None and end is None:
            return None
        return aligned(0.0 if start is None else start, self.maturity if end is None else end)

    def terms(self) -> Terms:
        (times, weight), running = fixings_to_come(self.fixing_times), self.running_extreme
        if (window := self._window()) is not None:
            xp = namespace(window)
            times, weight = xp.stack(xp.broadcast_arrays(*window), axis=-1), 1.0 * (window[1] >= 0)
            times = xp.where(times < 0, 0.0, times)
        extreme = Extreme(
            times,
            running=0.0 if running is None else running,
            weight=weight,
            is_strike=self.strike is None,
            is_window=window is not None,
        )
        return Terms(Vanilla(self.sign), self.maturity, 1.0 if self.strike is None else self.strike, observable=extreme)
