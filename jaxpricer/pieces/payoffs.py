"""Amounts that depend on the spot: straight lines in x = spot / strike, which may bend or jump at levels."""

from __future__ import annotations

import math
from dataclasses import field, replace
from operator import add, mul

import numpy as np
from jax import Array

from jaxpricer.arrays import ArrayLike, Number, Numeric, OptionalNumber, namespace
from jaxpricer.by_date import for_each_date, on_every_date
from jaxpricer.pieces.pytree import by_default, pytree

# A spot within this fraction of a level counts as on it, since dividing both by the strike adds rounding error.
_ON_THE_LEVEL = 1e-14


@pytree
class Step:
    """Pays `cash + stock * x` above a level (`side` 1) or below it (-1). If `closed`, it pays on the level too."""

    side: Number
    level: Number
    cash: Number
    stock: Number
    closed: bool = field(default=False, metadata={"static": True})

    def holds(self, x: Array) -> Array:
        # Comparing `x - level` with a margin would fail at an infinite level, where both are infinite.
        margin = 1 + self.side * (-_ON_THE_LEVEL if self.closed else _ON_THE_LEVEL)
        return self.side * x > self.side * self.level * margin

    def is_never_negative(self) -> Numeric:
        def holds(cash: Numeric, stock: Numeric, level: Numeric, side: Numeric) -> Numeric:
            at_the_far_end = ((side > 0) & (stock >= 0)) | ((side < 0) & (cash >= 0))
            return at_the_far_end & (cash + stock * level.clip(max=1e300) >= 0)

        return on_every_date(for_each_date(holds, self.cash, self.stock, self.level, self.side))


class Payoff:
    """A sum of steps and of cash that is paid anywhere. Payoffs add, subtract and multiply by a number.

    >>> from jaxpricer.pieces import call
    >>> spread = call(1.0) - call(1.2)
    >>> [round(float(spread.at(x)), 6) for x in (0.9, 1.1, 1.5)]
    [0.0, 0.1, 0.2]
    """

    # An array on the left of `*` then leaves the product to this class.
    __array_ufunc__ = None

    def parts(self) -> tuple[tuple[Step, ...], Numeric]:
        """The steps and the cash."""
        raise NotImplementedError

    def at(self, spot: Numeric, strike: Numeric = 1.0) -> Array:
        """The amount, for a notional equal to the strike."""
        steps, cash = self.parts()
        xp = namespace((self, spot, strike))
        paid = (xp.where(step.holds(spot / strike), step.cash * strike + step.stock * spot, 0.0) for step in steps)
        return sum(paid, cash * strike + 0 * spot)

    def has_a_step_at(self, x: Array) -> Array:
        holds = namespace((self, x)).zeros(np.shape(x), bool)
        for step in self.parts()[0]:
            holds = holds | step.holds(x)
        return holds

    def piecewise(self) -> Piecewise:
        return Piecewise(*self.parts())

    def __add__(self, other: Payoff) -> Piecewise:
        if not isinstance(other, Payoff):
            raise TypeError(f"only a payoff can be added to a payoff; for plain cash, add fixed({other!r})")
        (steps, cash), (more_steps, more_cash) = self.parts(), other.parts()
        return Piecewise(steps + more_steps, for_each_date(add, cash, more_cash))

    def __mul__(self, factor: ArrayLike) -> Piecewise:
        def scale(amount: ArrayLike) -> Numeric:
            return for_each_date(mul, amount, factor)

        steps, cash = self.parts()
        scaled = (replace(step, cash=scale(step.cash), stock=scale(step.stock)) for step in steps)
        return Piecewise(tuple(scaled), scale(cash))

    __rmul__ = __mul__

    def __neg__(self) -> Piecewise:
        return self * -1.0

    def __sub__(self, other: Payoff) -> Piecewise:
        return self + -other


@pytree
class Vanilla(Payoff):
    """max(sign * (x - 1), 0): a call or a put at the strike. It has the quickest methods, and every kind of exercise.

    Attributes:
        sign: 1 for a call and -1 for a put.
        cash: Paid as well. A knock-in's rebate is priced as this.
    """

    sign: Number
    cash: OptionalNumber = by_default(None)

    def parts(self) -> tuple[tuple[Step, ...], Numeric]:
        return (Step(self.sign, 1.0, -self.sign, self.sign),), 0.0 if self.cash is None else self.cash


@pytree
class Piecewise(Payoff):
    """Any other payoff. The functions below make these."""

    steps: tuple[Step, ...]
    cash: Number = by_default(0.0)

    def parts(self) -> tuple[tuple[Step, ...], Numeric]:
        return self.steps, self.cash


def beyond(side: ArrayLike, level: ArrayLike, *, cash: ArrayLike = 0.0, stock: ArrayLike = 0.0) -> Payoff:
    """`cash + stock * x` where x is above the level if `side` is 1, and below it if `side` is -1."""
    return Piecewise((Step(side, level, cash, stock),))


def above(level: ArrayLike, *, cash: ArrayLike = 0.0, stock: ArrayLike = 0.0) -> Payoff:
    """`cash + stock * x` where x > level."""
    return beyond(1.0, level, cash=cash, stock=stock)


def below(level: ArrayLike, *, cash: ArrayLike = 0.0, stock: ArrayLike = 0.0) -> Payoff:
    """`cash + stock * x` where x < level."""
    return beyond(-1.0, level, cash=cash, stock=stock)


def at_or_above(level: ArrayLike, *, cash: ArrayLike = 0.0, stock: ArrayLike = 0.0) -> Payoff:
    """`cash + stock * x` where x >= level."""
    return Piecewise((Step(1.0, level, cash, stock, closed=True),))


def at_or_below(level: ArrayLike, *, cash: ArrayLike = 0.0, stock: ArrayLike = 0.0) -> Payoff:
    """`cash + stock * x` where x <= level."""
    return Piecewise((Step(-1.0, level, cash, stock, closed=True),))


def call(level: ArrayLike) -> Payoff:
    """max(x - level, 0)."""
    cash = for_each_date(lambda cost: namespace(cost).where(cost < math.inf, -cost, 0.0), level)
    return above(level, cash=cash, stock=1.0)


def put(level: ArrayLike) -> Payoff:
    """max(level - x, 0)."""
    return below(level, cash=level, stock=-1.0)


def fixed(cash: ArrayLike) -> Payoff:
    """The same amount wherever the spot is."""
    return Piecewise((), cash)
