"""A whole contract, as the engines see it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from jax import Array

from jaxpricer.arrays import SAME_TIME, ArrayLike, Number, Numeric, OptionalNumber, aligned, namespace
from jaxpricer.declarations.parameter import RANGES, Range
from jaxpricer.declarations.record import Check
from jaxpricer.pieces.barriers import Boundary
from jaxpricer.pieces.events import Event, Exercise
from jaxpricer.pieces.payoffs import Payoff, Step, Vanilla
from jaxpricer.pieces.pytree import by_default, pytree

_LEVEL = Range(lambda level: level >= 0, "must not be negative")


@pytree
class Terms:
    """The pieces of a contract, whose price is `notional * f(spot / strike)`.

    Every level in the pieces is a multiple of `strike`, and every amount a multiple of `notional`. So contracts that
    differ only in those two, and in the spot, share one solve. On one date the order is: exercise, any cash dividend,
    the barrier, and then the events as they are listed.

    Attributes:
        payoff: Paid at maturity, or on exercise.
        maturity: In years; None for a contract that can be exercised for ever.
        strike: The spot that levels are measured from.
        notional: The unit of amounts, and so of the error; the strike if it is None.
        barrier: A `KnockOut` or a `KnockIn`.
        exercise: The holder's right to take the payoff early.
        events: Any number of `Pay` and `Redeem`.
    """

    payoff: Payoff
    maturity: OptionalNumber
    strike: Number
    notional: OptionalNumber = by_default(None)
    barrier: Boundary | None = None
    exercise: Exercise | None = None
    events: Sequence[Event] = ()

    @property
    def size(self) -> Array:
        return self.strike if self.notional is None else self.notional

    @property
    def is_vanilla(self) -> bool:
        return isinstance(self.payoff, Vanilla)

    @property
    def sign(self) -> Array:
        """1 for a call and -1 for a put. The payoff must be a `Vanilla`."""
        assert isinstance(self.payoff, Vanilla)
        return self.payoff.sign

    @property
    def is_american(self) -> bool:
        """Whether it may be exercised at any time, as a perpetual may too."""
        return self.exercise is not None and self.exercise.times is None

    @property
    def is_monitored(self) -> bool:
        """Whether it has a barrier that counts only on dates."""
        return self.barrier is not None and self.barrier.times is not None

    @property
    def may_jump(self) -> bool:
        """Whether the value can be discontinuous in the spot, at expiry or on some other date."""
        return self.is_monitored or not self.is_vanilla

    def dates(self) -> list[Array]:
        """Each list of times."""
        dated = (self.exercise, self.barrier, *self.events)
        return [piece.times for piece in dated if piece is not None and piece.times is not None]

    def with_dates(self, move: Callable[[Array], Array]) -> "Terms":
        def moved(piece: Numeric) -> Numeric:
            return piece if piece is None or piece.times is None else replace(piece, times=move(piece.times))

        events = tuple(map(moved, self.events))
        return replace(self, barrier=moved(self.barrier), exercise=moved(self.exercise), events=events)

    def steps(self) -> list[Step]:
        """The steps of the payoff and of every event. Their levels are where the value has a kink or a jump."""
        return [step for payoff in (self.payoff, *(one.payoff for one in self.events)) for step in payoff.parts()[0]]

    def is_never_negative(self) -> Numeric:
        """True where nothing that it pays can be negative, apart from the payoff's plain cash."""
        amounts = [event.payoff.parts()[1] for event in self.events] + ([self.barrier.rebate] if self.barrier else [])
        signs = [amount >= 0 for amount in amounts] + [step.is_never_negative() for step in self.steps()]
        return math.prod(aligned(True, *signs)) > 0

    def in_normal_form(self) -> "Terms":
        """The same contract, in the one form for which a kernel is compiled."""
        payoff, barrier = self.payoff, self.barrier
        if isinstance(payoff, Vanilla) and (self.events or payoff.cash is not None):
            payoff = payoff.piecewise()
        elif isinstance(payoff, Vanilla) and barrier is not None:
            # A knock-in is priced through a knock-out that has cash, and a plain knock-out then shares its kernel.
            payoff = Vanilla(payoff.sign, 0.0)
        elif isinstance(payoff, Vanilla) and self.events == ():
            return self
        if barrier is not None:
            barrier = type(barrier)(**{name: value for name, value in vars(barrier).items() if value is not None})
        events = tuple(replace(event, payoff=event.payoff.piecewise()) for event in self.events)
        return replace(self, payoff=payoff, barrier=barrier, events=events)

    def checks(self) -> Iterator[Check]:
        """What the engines rely on. A contract checks its own parameters first, and so by their names."""
        yield Check.of_range("the strike of the terms", self.strike, RANGES["positive"])
        if self.notional is not None:
            yield Check.of_range("the notional of the terms", self.notional, RANGES["positive"])
        if self.maturity is not None:
            yield Check.of_range("the maturity of the terms", self.maturity)
            for times in self.dates():
                yield Check.of_range("a date", times, list_axes=1)
                yield within_life("a date", times, self.maturity)
        if self.barrier is not None:
            lower, upper = aligned(self.barrier.lower, self.barrier.upper)
            yield Check.of_range("the lower barrier", lower)
            yield Check("the lower barrier", lower, lower < upper, "must be below the upper one")
            # A holder who may exercise would do so for nothing before paying a rebate.
            yield Check.of_range("a rebate", self.barrier.rebate, RANGES["not_negative" if self.exercise else "finite"])
        if self.is_vanilla:
            yield Check("the sign of a Vanilla", self.sign, abs(self.sign) == 1, "must be 1 or -1")
            return
        for payoff in (self.payoff, *(event.payoff for event in self.events)):
            yield Check.of_range("an amount", payoff.parts()[1], RANGES["finite"])
        for step in self.steps():
            yield Check("the side of a step", step.side, abs(step.side) == 1, "must be 1 or -1")
            yield Check.of_range("a level", step.level, _LEVEL)
            yield from (Check.of_range("an amount", amount, RANGES["finite"]) for amount in (step.cash, step.stock))


def within_life(name: str, times: Numeric, maturity: Numeric) -> Check:
    # Dates written with fewer digits than the maturity may pass it by rounding.
    times, latest = aligned(times, maturity[..., None] + SAME_TIME)
    return Check(name, times, times <= latest, "must lie within the option's life", list_axes=1)


def relative(value: ArrayLike, unit: ArrayLike) -> Array:
    """`value / unit`, for a level or an amount. An infinite level stays so, and puts no NaN into a gradient."""
    value, unit = aligned(value, unit)
    xp = namespace((value, unit))
    infinite = xp.isinf(value)
    return xp.where(infinite, math.inf, xp.where(infinite, 1.0, value) / unit)
