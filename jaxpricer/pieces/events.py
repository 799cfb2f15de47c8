"""What happens before expiry. Times are in years; one at 0 acts on today's spot, and a repeated one counts once."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import NamedTuple, Self

from jaxpricer.arrays import SAME_TIME, Number, Numeric, OptionalNumber, namespace
from jaxpricer.by_date import on_date
from jaxpricer.pieces.payoffs import Payoff
from jaxpricer.pieces.pytree import by_default, pytree

# The name of the state that a contract starts in, and the number of the one in which it has ended.
INITIAL, ENDED = "initial", -1.0


@pytree
class Exercise:
    """The holder may end the contract and take its payoff: on `times`, or without them at any time."""

    times: OptionalNumber = by_default(None)


@pytree
class State:
    """A state that a `Switch` can move the contract to, with what it pays at maturity there."""

    name: str = field(metadata={"static": True})
    payoff: Payoff


class Status(NamedTuple):
    """Where a contract stands on one path of the spot: the number of its state, what it owes and what it has paid."""

    state: Numeric
    owed: Numeric
    paid: Numeric


def in_order(times: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """The times sorted on their last axis, the position that each had, and which of them are not repeats."""
    xp = namespace(times)
    positions = xp.argsort(times, axis=-1, stable=True)
    ordered = xp.take_along_axis(times, positions, axis=-1)
    return ordered, positions, xp.diff(ordered, prepend=-1.0) > SAME_TIME


@pytree
class Event:
    """What the events share. Any level or amount in `payoff` may be a `ByDate`.

    Attributes:
        during: The name of the only state in which it happens. By default it happens in all of them.
    """

    times: Number
    payoff: Payoff
    during: str | None = field(default=None, kw_only=True, metadata={"static": True})

    def on(self, position: Numeric) -> Self:
        """The event with the levels and amounts of the date at this position in `times`."""
        return replace(self, payoff=on_date(self.payoff, position))

    def after(self, status: Status, x: Numeric, is_due: Numeric, states: Sequence[str]) -> Status:
        """The status after one date, where x = spot / strike. `states` has the name of each state."""
        is_active = status.state != ENDED if self.during is None else status.state == states.index(self.during)
        happens, xp = is_due & is_active & self.applies_at(x), namespace((self, status, x, is_due))
        changed = self.changed(status, self.payoff.at(x), states)
        return Status(*(xp.where(happens, new, old) for new, old in zip(changed, status, strict=True)))

    def applies_at(self, x: Numeric) -> Numeric:
        return self.payoff.has_a_step_at(x)

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        raise NotImplementedError


@pytree
class Pay(Event):
    """On each of `times` the holder receives `payoff`, and the contract goes on."""

    def applies_at(self, x: Numeric) -> Numeric:
        return True

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        return status._replace(paid=status.paid + amount)


@pytree
class Redeem(Event):
    """On the first of `times` on which the spot is in a step of `payoff`, the holder receives it and the contract ends.

    So `Redeem(times, at_or_above(1.05, cash=1.0))` repays the notional once the spot has risen by 5%.
    """

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        return status._replace(state=ENDED, paid=status.paid + amount)


@pytree
class Switch(Event):
    """On each of `times` on which the spot is in a step of `payoff`, the holder receives it and the state becomes `to`.

    So `Switch(times, below(0.6), to="knocked in")` is a knock-in that is monitored on dates, and pays nothing itself.
    """

    to: str = field(metadata={"static": True})

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        return status._replace(state=float(states.index(self.to)), paid=status.paid + amount)


@pytree
class Accrue(Event):
    """On each of `times`, `payoff` is added to what the contract owes. Only a `Settle` pays that. It must be cash."""

    def applies_at(self, x: Numeric) -> Numeric:
        return True

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        return status._replace(owed=status.owed + amount)


@pytree
class Settle(Event):
    """On each of `times` on which the spot is in a step of `payoff`, the holder receives it and all that is owed.

    So `Accrue(times, fixed(0.02))` and then `Settle(times, at_or_above(0.7))` make a coupon with memory.
    """

    def changed(self, status: Status, amount: Numeric, states: Sequence[str]) -> Status:
        return status._replace(owed=0.0, paid=status.paid + status.owed + amount)
