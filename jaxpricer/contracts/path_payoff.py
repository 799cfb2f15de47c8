"""A payoff that a user writes as a function of the path."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxpricer.arrays import Number, as_number, in_float64
from jaxpricer.contracts.base import Expiring
from jaxpricer.declarations.declare import dates, parameter
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import Terms, fixed
from jaxpricer.pieces.observables import OwnPayoff


def _as_numbers(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must be a dict of numbers, not {given!r}")
    return {name: as_number(value, name) for name, value in given.items()}


class PathPayoff(Expiring):
    """Pays what a JAX function of one simulated `Path` returns. docs/simulation.md works one through.

    Attributes:
        maturity: In years.
        function: `function(path, **parameters)` returns the cash paid on each of `fixing_times`, or one amount that is
            paid at maturity. Any change in it means compiling again, so pass what varies as `parameters`.
        fixing_times: One list of dates in years, in order; or a schedule such as "monthly".
        notional: The size of the trade. It does not scale the payments, but errors are a fraction of it.
        parameters: Numbers by name. They broadcast as any field does, and can be differentiated.

    >>> import jaxpricer as jp
    >>> def range_accrual(path, low, high):
    ...     return 100 * (path.above(path.spots, low) * path.below(path.spots, high)).mean()
    >>> note = jp.PathPayoff(1.0, range_accrual, "quarterly", notional=100.0, parameters={"low": 90.0, "high": 110.0})
    >>> round(float(jp.price(note, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0))))
    51
    """

    function: Callable[..., Any] = eqx.field(static=True)
    fixing_times: Number = dates("When a payoff of your own sees the spots.")
    notional: Number = parameter("What errors are a fraction of.", valid="positive")
    parameters: Any = eqx.field(converter=_as_numbers, default_factory=dict)

    def conditions(self) -> Iterator[Check]:
        if not callable(self.function):
            raise InputError(f"function must be a function of the path, not {self.function!r}")
        if np.ndim(times := self.fixing_times) != 1:
            raise InputError("fixing_times must be one list, since the function sees every date in it")
        yield Check("fixing_times", times[1:], times[1:] > times[:-1], "must each be later than the one before", 1)
        yield from super().conditions()

    def terms(self) -> Terms:
        parameters = {name: in_float64(value) for name, value in self.parameters.items()}
        payoff = OwnPayoff(
            self.fixing_times, parameters=parameters, function=self.function, count=len(self.fixing_times)
        )
        return Terms(fixed(0.0), self.maturity, 1.0, self.notional, observable=payoff)
