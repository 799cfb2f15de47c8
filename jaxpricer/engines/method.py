"""The shape that every pricing method has."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.contracts import Terms
from jaxpricer.fields import SAME_TIME, SCHEDULES, Fields
from jaxpricer.models import Model
from jaxpricer.numerics.guards import hold_within


class Family(NamedTuple):
    """Everything about a contract and its model that is not a number. One compiled kernel serves a family."""

    model: type[Model]
    terms: Terms
    schedules: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: type[Model], terms: Terms, fields: Fields) -> "Family":
        return cls(model, terms, tuple(name for name in SCHEDULES if name in fields))


class Value(NamedTuple):
    """A price, an estimate of its error as a fraction of the strike, and any prices at spots beside it."""

    price: Array
    error: Array
    beside: tuple[Array, ...] = ()


class Solved(NamedTuple):
    """The costly part of a price, from which `Method.read` takes it. Each member is a pytree."""

    moving: Any = ()  # what depends on the maturity, the market's rates, the model or the barriers
    fixed: Any = ()  # choices of grid and estimates of error, in which no Greek has a part
    ageing: Any = None  # how fast `moving` changes as time passes, where the method's own equation says


class Leg(NamedTuple):
    """One of the valuations that a price is made from. Each has a kernel of its own, which other prices can share."""

    method: "Method"
    fields: Fields
    differentiated: bool = True


class Layout(NamedTuple):
    """A kernel call takes `groups` groups of `rows` rows, either side by side or one group after another."""

    groups: int
    rows: int
    side_by_side: bool = False


# What the rows of a European may differ in while they share a model and a maturity.
FORWARD_FIELDS = frozenset({"sign", "strike", "spot", "rate", "dividend_yield"})
ROUNDING = 1e-15
ACCURACIES = ("fast", "standard", "high")


@dataclass(frozen=True)
class Method:
    """A pure function from the fields of one group of rows to their values: `solve`, then `read`.

    `level` sets the resolution: 0 meets `tolerance` on ordinary parameters, and each step up is finer.
    """

    family: Family
    level: int = 0

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 256), Layout(8, 2048))
    # The cost of what a group's rows share, in rows.
    shared_cost: ClassVar[float] = 0.0
    coarsest: ClassVar[int] = 0
    finest: ClassVar[int] = 0
    level_step: ClassVar[int] = 1
    # A traced call cannot refine, so a cheap method starts at this level.
    traced_level: ClassVar[int] = -1
    # Whether `solve` gives `ageing`, which makes theta nearly free.
    knows_ageing: ClassVar[bool] = False
    # How many prices `read` gives in `Value.beside`.
    prices_beside: ClassVar[int] = 0

    @property
    def title(self) -> str:
        """What is being priced, for a person who is waiting for it to compile."""
        style, knock = self.family.terms
        dates = [name.removesuffix("_times") for name in self.family.schedules if name.endswith("_times")]
        with_dates = f" with {' and '.join(dates)} dates" if dates else ""
        return f"{self.family.model.name} {style}{' barrier' if knock else ''}{with_dates}"

    @property
    def row_fields(self) -> frozenset[str] | None:
        """The fields that are vectors over a group's rows, the rest being scalars; None if all are vectors."""
        return None

    def tolerance(self, accuracy: str) -> float:
        """The error, as a fraction of the strike, beyond which a row is refined and in the end flagged."""
        return 1e-9

    @property
    def read_only(self) -> frozenset[str]:
        """The fields that only move the point at which a solution is read, so that their Greeks need no solve."""
        return frozenset({"spot"})

    def solve(self, fields: Fields) -> Solved:
        """A closed form has nothing to solve."""
        return Solved()

    def read(self, solved: Solved, fields: Fields) -> Value:
        raise NotImplementedError

    def value(self, fields: Fields) -> Value:
        """The value of one leg."""
        return self.read(self.solve(fields), fields)

    def legs(self, fields: Fields) -> list[Leg]:
        """The valuations that make up these rows' prices. Like `combine`, it works on NumPy arrays and on tracers."""
        if self.family.terms.knock:
            # A knock-in's leg has `cash` added to its payoff. With none, a knock-out can use the same kernel.
            fields = {"cash": np.zeros((1,) * np.ndim(fields["rebate"]))} | fields
        return [Leg(self, fields)]

    def combine(self, fields: Fields, legs: list[Fields]) -> Fields:
        """The price, its error and its derivatives, from those of each leg."""
        return legs[0]

    def date_places(self, name: str, length: int) -> int:
        """How many dates a kernel takes for a list of this length."""
        return int(padded_length(max(length, 16)))

    def effort(self, fields: Fields) -> np.ndarray | None:
        """True for rows that take longer, where putting those together speeds up the rest."""
        return None

    def for_accuracy(self, accuracy: str) -> Self:
        return self.at(ACCURACIES.index(accuracy) - 1)

    def for_tracing(self) -> "Method":
        return self.at(max(self.level, self.traced_level))

    def at(self, level: int) -> Self:
        level = min(max(level, self.coarsest), self.finest)
        return self if level == self.level else replace(self, level=level)

    def refined(self) -> "Method | None":
        return self.at(self.level + self.level_step) if self.level < self.finest else None


def padded_length(length: int | np.ndarray) -> np.ndarray:
    """The next of 4, 16, 64, ..."""
    return 4 ** np.ceil(np.log2(np.maximum(length, 4)) / 2).astype(int)


def with_shared_dates(fields: Fields) -> Fields:
    """One contract's fields, with each date that is a dividend's but for rounding moved onto it, to fix their order."""
    if "dividend_times" not in fields:
        return fields

    def moved(times: Array) -> Array:
        gaps = fields["dividend_times"][None] - times[:, None]
        nearest = jnp.argmin(jnp.abs(gaps), axis=1)
        return jnp.where(jnp.abs(gaps).min(axis=1) < SAME_TIME, fields["dividend_times"][nearest], times)

    return fields | {name: moved(fields[name]) for name in ("exercise_times", "monitoring_times") if name in fields}


def log_moneyness(fields: Fields) -> Array:
    """ln(forward / strike)."""
    carry = (fields["rate"] - fields["dividend_yield"]) * fields["maturity"]
    return jnp.log(fields["spot"] / fields["strike"]) + carry


def european_value(unit_price: Array, error: Array, moneyness: Array, fields: Fields) -> Value:
    """Discount an undiscounted unit-strike price. Any step outside the no-arbitrage bounds counts as error."""
    sign = fields["sign"]
    floor, ceiling = jnp.maximum(sign * jnp.expm1(moneyness), 0.0), jnp.where(sign > 0, jnp.exp(moneyness), 1.0)
    bounded = hold_within(unit_price, floor, ceiling)
    discount = jnp.exp(-fields["rate"] * fields["maturity"])
    error = lax.stop_gradient(discount * jnp.maximum(error, jnp.abs(bounded - unit_price)))
    return Value(fields["strike"] * discount * bounded, error)


def as_put(fields: Fields) -> Fields:
    """The put that early-exercise symmetry makes of a call: spot and strike swap, and so do rate and yield."""
    call = fields["sign"] > 0
    pairs = (("spot", "strike"), ("strike", "spot"), ("rate", "dividend_yield"), ("dividend_yield", "rate"))
    return fields | {name: jnp.where(call, fields[other], fields[name]) for name, other in pairs}
