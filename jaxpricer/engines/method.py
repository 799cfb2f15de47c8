"""The shape that every pricing method has."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.settings import ACCURACIES, Settings

ROUNDING = 1e-15
# A job is large from this many rows or this much shared work: 200 spectral solves.
_LARGE_ROWS, _LARGE_SHARED_COST = 10_000, 600_000
# A closed form's kernel has room for at least this many dates, so that short lists share it.
_LEAST_DATE_PLACES = 16
# Every kernel has room for this many pillars of each curve, unless it needs only the two around an expiry.
_LEAST_PILLAR_PLACES = 64


class Value(NamedTuple):
    """A price, an estimate of its error as a fraction of the notional, and any prices at spots beside it."""

    price: Array
    error: Array
    beside: tuple[Array, ...] = ()


class Found(NamedTuple):
    """A `Value` with its derivatives, by `batching.derivatives.derivative_name`. They are NumPy's or tracers."""

    price: Numeric
    error: Numeric
    beside: tuple[Numeric, ...]
    derivatives: dict[str, Numeric]


class Solved(NamedTuple):
    """The costly part of a price, from which `Method.read` takes it. Each member is a pytree."""

    moving: Any = ()  # what depends on the maturity, the market's rates, the model or the barriers
    fixed: Any = ()  # choices of grid and estimates of error, in which no Greek has a part
    ageing: Any = None  # how fast `moving` changes as time passes, where the method's own equation says


class Derivatives(Enum):
    """Which of the derivatives that were asked for a leg gives. The costly ones need its solve differentiated twice.

    A leg for the costly ones, or for those in the rate and the yield, comes last. It is left out if none is wanted.
    """

    ALL = auto()
    NONE = auto()
    CHEAP = auto()
    COSTLY = auto()
    OF_CARRY = auto()
    NOT_OF_CARRY = auto()


class Leg(NamedTuple):
    """One of the valuations that a price is made from. Each has a kernel of its own, which other prices can share."""

    method: "Method"
    case: Case
    derivatives: Derivatives = Derivatives.ALL


class Layout(NamedTuple):
    """A kernel call takes `groups` groups of `rows` rows, either side by side or one group after another."""

    groups: int
    rows: int
    side_by_side: bool = False
    group_cost: float | None = None  # in rows, where it is less than that of its rows and what they share


@dataclass(frozen=True)
class Method:
    """A pure function from one group of rows to their values: `solve`, then `read`.

    A method says what it can price, and `routing.METHODS` lists it. `level` sets the resolution: 0 meets `tolerance`
    on ordinary parameters, and each step up is finer.
    """

    family: Family
    level: int = 0

    # The engine that it belongs to, and what it prices in words for a person who named that engine.
    engine: ClassVar[str] = ""
    scope: ClassVar[str] = ""
    # Each is a kernel to compile. Wider ones leave the processor's cache, and narrower ones pay for more calls;
    # `make bench` times them.
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 256), Layout(8, 2048))
    # The cost of what a group's rows share, in rows.
    shared_cost: ClassVar[float] = 0.0
    coarsest: ClassVar[int] = 0
    finest: ClassVar[int] = 0
    level_step: ClassVar[int] = 1
    # A traced call cannot refine step by step, so a cheap method starts at this level.
    traced_level: ClassVar[int] = -1
    # Whether `solve` gives `ageing`, which makes theta nearly free where there are no curves.
    knows_ageing: ClassVar[bool] = False
    # Whether its derivatives stay finite on rows that another method should price, such as those that have expired.
    survives_any_row: ClassVar[bool] = False
    # Whether a price that agrees with the level before may pass, though its own check fails.
    passes_by_agreement: ClassVar[bool] = True

    # What it can price

    @classmethod
    def accepts(cls, family: Family) -> bool:
        raise NotImplementedError

    @classmethod
    def declines(cls, case: Case) -> Numeric | None:
        """The rows of an accepted family that it leaves to the next method. Works on NumPy arrays and on tracers."""
        return None

    @classmethod
    def using(cls, family: Family, settings: Settings) -> "Method":
        return cls(family)

    def tolerance(self, accuracy: str) -> float:
        """The error, as a fraction of the notional, beyond which a row is refined and in the end flagged."""
        return 1e-9

    # How it prices

    def solve(self, case: Case) -> Solved:
        """A closed form has nothing to solve."""
        return Solved()

    def read(self, solved: Solved, case: Case) -> Value:
        """The prices for a notional equal to the strike."""
        raise NotImplementedError

    def read_in_full(self, solved: Solved, case: Case) -> Value:
        value, notional, strike = self.read(solved, case), case.terms.notional, case.terms.strike
        if notional is None:
            return value
        price, *beside = (price / strike * notional for price in (value.price, *value.beside))
        return Value(price, value.error, tuple(beside))

    def value(self, case: Case) -> Value:
        """The value of one leg."""
        return self.read_in_full(self.solve(case), case)

    def legs(self, case: Case) -> list[Leg]:
        """The valuations that make up these rows' prices. Like `combine`, it works on NumPy arrays and on tracers."""
        return [Leg(self, case)]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        return legs[0]

    @property
    def prices_beside(self) -> int:
        """How many prices `read` gives in `Value.beside`."""
        return 0

    @property
    def title(self) -> str:
        return self.family.title

    # Which rows share work. The first two pick parts of a case, as any pytree of them.

    def by_row(self, case: Case) -> Any:
        """What the rows of a group may differ in while they share one `solve`. None if they share nothing."""
        return None

    def read_only(self, case: Case) -> Any:
        """What only moves the point at which a solution is read, so that its Greeks need no solve."""
        return case.market.spot

    @cached_property
    def row_columns(self) -> frozenset[str] | None:
        names = self.family.names
        chosen = self.by_row(names)
        return None if chosen is None else frozenset(jax.tree.leaves((chosen, names.terms.notional)))

    @cached_property
    def read_only_columns(self) -> frozenset[str]:
        return frozenset(jax.tree.leaves(self.read_only(self.family.names)))

    def divide(self, case: Case, count: int) -> list[tuple["Method", np.ndarray]] | None:
        """Concrete rows that share more under another method: each method with its rows. None to keep them all."""
        return None

    def group_keys(self, case: Case) -> list[np.ndarray]:
        """What the concrete rows of a group must agree in, besides all that is not `by_row`."""
        return []

    def effort(self, case: Case) -> np.ndarray | None:
        """A key that is near for rows that take as long as each other, where putting those together saves time."""
        return None

    def is_large(self, rows: int, groups: int) -> bool:
        """Whether a job is worth waiting for optimised code."""
        return rows >= _LARGE_ROWS or groups * self.shared_cost >= _LARGE_SHARED_COST

    def places(self, column: str, length: int) -> int:
        """How many places a kernel has for a list of this length."""
        family = self.family
        if column in family.grids:
            return length
        if column not in family.pillars and column not in family.curves:
            return self.date_places(length, column in family.dividend_columns)
        is_step = family.model.stochastic_variance and column.removesuffix("_times") in family.model_curves
        if length == 2 and family.depends_only_on_expiry and not is_step:
            return length
        return int(padded_length(max(length, _LEAST_PILLAR_PLACES)))

    def date_places(self, length: int, of_dividends: bool) -> int:
        """How many dates a kernel takes for a list of this length."""
        return int(padded_length(max(length, _LEAST_DATE_PLACES)))

    # Its resolutions

    def for_accuracy(self, accuracy: str) -> Self:
        return self.at(ACCURACIES.index(accuracy) - 1)

    def for_tracing(self) -> "Method":
        return self.at(max(self.level, self.traced_level))

    def second_attempt(self, case: Case) -> "Method | None":
        """For traced rows that are far from their tolerance. It is compiled whether or not any row needs it."""
        return None

    def at(self, level: int) -> Self:
        level = min(max(level, self.coarsest), self.finest)
        return self if level == self.level else replace(self, level=level)

    def share_of_move(self, case: Case) -> Numeric:
        """The share of a concrete row's move from the level before that is error, whatever its own check says."""
        return 0.0

    def refined(self) -> "Method | None":
        return self.at(self.level + self.level_step) if self.level < self.finest else None


def padded_length(length: int | np.ndarray) -> np.ndarray:
    """The next of 4, 16, 64, ..."""
    return 4 ** np.ceil(np.log2(np.maximum(length, 4)) / 2).astype(int)
