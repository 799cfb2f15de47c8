"""Barriers: levels at which a contract is knocked out or knocked in."""

import math

from jaxpricer.arrays import Number, OptionalNumber
from jaxpricer.pieces.payoffs import Payoff, at_or_above, at_or_below
from jaxpricer.pieces.pytree import by_default, pytree


@pytree
class Boundary:
    """What `KnockOut` and `KnockIn` share."""

    lower: Number = by_default(0.0)
    upper: Number = by_default(math.inf)
    rebate: Number = by_default(0.0)
    times: OptionalNumber = by_default(None)

    def outside(self) -> Payoff:
        """The rebate, as a step beyond each level."""
        return at_or_below(self.lower, cash=self.rebate) + at_or_above(self.upper, cash=self.rebate)


@pytree
class KnockOut(Boundary):
    """The contract ends, with all its later events, when the spot is on or beyond a level.

    Attributes:
        lower, upper: The levels. None stands for no level, as do 0 and infinity.
        rebate: Paid at the touch.
        times: The dates on which the spot is monitored; without them it is monitored continuously.
    """


@pytree
class KnockIn(Boundary):
    """The payoff at expiry is paid only if the spot has been on or beyond a level. Events happen either way.

    Attributes:
        lower, upper: The levels. None stands for no level, as do 0 and infinity.
        rebate: Paid at expiry in place of the payoff, if there was no touch.
        times: The dates on which the spot is monitored; without them it is monitored continuously.
    """
