"""The pieces that every contract is made of. The engines price these, and know no contract by name.

Levels are multiples of the `Terms`' strike, and amounts are multiples of its notional.
"""

from jaxpricer.pieces.barriers import KnockIn, KnockOut
from jaxpricer.pieces.events import Accrue, Exercise, Pay, Redeem, Settle, State, Switch
from jaxpricer.pieces.observables import Average, CappedReturns, Extreme, RealisedVariance
from jaxpricer.pieces.payoffs import Payoff, Vanilla, above, at_or_above, at_or_below, below, beyond, call, fixed, put
from jaxpricer.pieces.terms import Terms, relative

__all__ = [
    "Accrue",
    "Average",
    "CappedReturns",
    "Exercise",
    "Extreme",
    "KnockIn",
    "KnockOut",
    "Pay",
    "Payoff",
    "RealisedVariance",
    "Redeem",
    "Settle",
    "State",
    "Switch",
    "Terms",
    "Vanilla",
    "above",
    "at_or_above",
    "at_or_below",
    "below",
    "beyond",
    "call",
    "fixed",
    "put",
    "relative",
]
