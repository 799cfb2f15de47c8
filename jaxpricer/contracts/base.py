"""What every contract does: declare its parameters, and say which pieces it is made of."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxpricer.arrays import Number, Numeric, broadcast_shape, in_float64, is_traced
from jaxpricer.contracts.kinds import Kinds
from jaxpricer.declarations.declare import as_field, parameter
from jaxpricer.declarations.parameter import Form, Parameter, Range
from jaxpricer.declarations.record import Check, Record, numbers, validate
from jaxpricer.errors import InputError
from jaxpricer.pieces.terms import Terms, within_life
from jaxpricer.schedules import Schedule

_KIND = Parameter(
    "call or put.", column="type", form=Form.KIND, valid=Range(lambda sign: abs(sign) == 1, "must be call or put")
)


class Contract(Record):
    """The base of every contract. A subclass declares its fields with `parameter`, `dates` and `word`, and has `terms`.

    docs/extending.md works one through.

    Attributes:
        types: Its words in a book's `type` column, each with its other spellings. An `Option` lists its call and then
            its put.
        styles: The words in a book's `style` column that it may have.
    """

    types: ClassVar[Mapping[str, str]] = {}
    styles: ClassVar[tuple[str, ...]] = ("european",)

    def terms(self) -> Terms:
        """The contract in pieces. The fields may be arrays or tracers, so branch only on words and on None."""
        raise NotImplementedError(f"{type(self).__name__} must define terms(), which says what it pays")

    def conditions(self) -> Iterator[Check]:
        """What the parameters must satisfy together. A subclass yields from this, and then its own."""
        for one, times in numbers(self) if "maturity" in vars(self) else ():
            if one.form is Form.DATES:
                yield within_life(one.name, times, vars(self)["maturity"])


class Option(Contract):
    """A contract that is a call or a put, as `kind` says: one word, or a list that broadcasts with the numbers."""

    kind: Any = as_field(_KIND, Kinds.of)
    strike: Number = parameter(
        "The strike.", valid="positive", spellings="strike_price exercise_price strike_px", loose_spellings="k"
    )

    @property
    def sign(self) -> Array:
        """1 for a call and -1 for a put."""
        return vars(self)["kind"].signs()

    def __check_init__(self) -> None:
        if vars(self)["kind"].word is None:
            others = {
                one.name: value.shape[: len(value.shape) - one.list_axes]
                for one, value in numbers(self)
                if one.form is not Form.KIND
            }
            vars(self)["kind"] = vars(self)["kind"].spread_over(broadcast_shape(others))


def _read_kind(option: Option) -> Any:
    kind = vars(option)["kind"]
    return kind.words() if isinstance(kind, Kinds) else kind


# The pytree holds `Kinds`, and the attribute reads as the words that were given.
Option.kind = property(_read_kind, lambda option, kind: vars(option).update(kind=kind))  # type: ignore[misc]


class Expiring(Contract):
    """A contract with a `maturity`. List this before `Option` among the bases."""

    maturity: Number = parameter(
        "In years.",
        spellings="time_to_maturity time_to_expiry time_to_expiration maturity_years maturity_yrs expiry_years ttm tte",
        loose_spellings="t tau years t_years tenor term",
    )

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Schedule):
                vars(self)[name] = _dates_of(name, value, self.maturity)


def _dates_of(name: str, schedule: Schedule, maturity: Numeric) -> np.ndarray:
    """For each maturity. A shorter list repeats its last date."""
    if maturity is None or is_traced(maturity):
        raise InputError(f"{name} is a schedule, which needs a maturity that is not traced; list its dates")
    maturities = in_float64(maturity)
    validate([Check.of_range("maturity", maturities)])
    try:
        lists = [schedule.times(one) for one in np.ravel(maturities).tolist()]
    except InputError as fault:
        raise InputError(f"{name} {fault}") from None
    width = max(map(len, lists), default=1)
    return np.reshape([times + times[-1:] * (width - len(times)) for times in lists], (*np.shape(maturities), width))
