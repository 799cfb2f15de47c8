"""All that is known of one parameter. Readers of files use this too, so it imports no JAX."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from jaxpricer.errors import choice

if TYPE_CHECKING:
    from jaxpricer.curves import Rule


class Range(NamedTuple):
    """The values that a parameter may take. `holds` works on NumPy arrays and on tracers."""

    holds: Callable[[Any], Any]
    demand: str
    low: float = 0.0


RangeName = Literal["not_negative", "positive", "finite", "positive_or_infinite", "not_negative_or_infinite"]
RANGES = {
    "not_negative": Range(lambda x: (x >= 0) & (x < math.inf), "must be finite and not negative"),
    "positive": Range(lambda x: (x > 0) & (x < math.inf), "must be positive and finite"),
    "finite": Range(lambda x: abs(x) < math.inf, "must be finite", -math.inf),
    "positive_or_infinite": Range(lambda x: x > 0, "must be positive"),
    "not_negative_or_infinite": Range(lambda x: x >= 0, "must not be negative"),
}


def as_range(valid: RangeName | tuple[float, float]) -> Range:
    if isinstance(valid, str):
        choice("valid", valid, tuple(RANGES))
        return RANGES[valid]
    low, high = valid
    return Range(lambda x: (x >= low) & (x <= high), f"must lie between {low:g} and {high:g}", low)


def spelt(words: Iterable[tuple[str, str]]) -> dict[str, str]:
    """From each word and its other spellings, the word for each spelling."""
    return {spelling: word for word, others in words for spelling in (word, *others.split())}


class Form(Enum):
    """The shape of a parameter's value for a single contract."""

    NUMBER = "number"
    DATES = "dates"  # a list of times in years, on a last axis
    PRICES = "prices"  # a list of them on a last axis, which zeros may pad
    BY_ASSET = "by asset"  # a list on a last axis, for a basket's assets or their pairs
    DIVIDENDS = "dividends"  # a list of (time, amount) pairs, on two last axes
    GRID = "grid"  # a list or a table that belongs to one model as a whole, and so does not broadcast
    WORD = "word"  # fixes the shape of the computation, and so is not an array
    KIND = "kind"  # call or put
    OTHER = "other"  # a field that was not declared, and is passed along as it is


class Smile(NamedTuple):
    """What a model's starting values for a fit are guessed from.

    Attributes:
        short_variance: The square of the vol near the money, at the nearest expiries.
        long_variance: The same at the furthest.
        skew: How fast the log of the vol rises for each standard deviation that the strike falls.
    """

    short_variance: Any
    long_variance: Any
    skew: Any


@dataclass(frozen=True, eq=False)
class Parameter:
    """`jaxpricer.parameter` explains the attributes. `name` is that of the Python field."""

    meaning: str
    name: str = ""
    column: str = ""
    form: Form = Form.NUMBER
    valid: Range = RANGES["not_negative"]
    spellings: tuple[str, ...] = ()
    loose_spellings: tuple[str, ...] = ()
    required: bool = True
    default: Any = None
    bounds: tuple[float, float] | None = None
    start: float | Callable[[Smile], Any] | None = None
    percent_like: tuple[float, float] | None = None
    curve: "Rule | None" = None
    binding: bool = False
    needs: tuple[str, ...] = ()
    by_date: str = ""
    is_time: bool = False
    may_be_continuous: bool = False
    may_be_empty: bool = False
    neutral: str = ""  # of a `WORD`: a choice that is as good as an empty cell in a book
    words: Mapping[str, str] = field(default_factory=dict)  # of a `WORD`: each spelling's choice

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.words.values()))

    @property
    def list_axes(self) -> int:
        """How many last axes belong to one contract, and so do not broadcast."""
        return 1 if self.form in (Form.DATES, Form.PRICES, Form.BY_ASSET) else 2 if self.form is Form.DIVIDENDS else 0
