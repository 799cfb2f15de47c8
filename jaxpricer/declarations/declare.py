"""The functions that declare a parameter in the body of a model, a contract or a market.

The command line reads `meaning` and `column` from the package's source, so within the package write them as literals.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxpricer.arrays import as_number
from jaxpricer.by_date import ByDate
from jaxpricer.curves import Curve, Rule
from jaxpricer.declarations.parameter import Form, Parameter, RangeName, Smile, as_range, spelt
from jaxpricer.errors import InputError
from jaxpricer.schedules import Schedule, says_continuous

REQUIRED: Any = dataclasses.MISSING
_YES_OR_NO = {"yes": "y true t 1", "no": "n false f 0"}


class Continuous(eqx.Module):
    """Stands in a list of dates that was given as "continuous"."""


def listed_times(times: Any) -> Any:
    """A list of dates, or None if it is absent or continuous."""
    return None if isinstance(times, Continuous) else times


def as_field(declaration: Parameter, convert: Callable[[Any], Any] | None = None) -> Any:
    """The dataclass field for a declaration."""

    def to_number(value: Any) -> Any:
        if (declaration.curve and isinstance(value, Curve)) or (declaration.by_date and isinstance(value, ByDate)):
            return value
        if declaration.may_be_continuous and (isinstance(value, Continuous) or says_continuous(value)):
            return Continuous()
        if declaration.form is Form.DATES and isinstance(value, str):
            if not (schedule := Schedule.read(value)):
                raise InputError(
                    f"{field.name} must be a list of times, or a schedule such as 'monthly', not {value!r}"
                )
            return schedule  # which `Expiring` turns into dates
        if declaration.form is Form.PRICES and isinstance(value, list | tuple) and not value:
            return None
        may_be_none = not declaration.required and declaration.default is None
        return None if value is None and may_be_none else as_number(value, field.name)

    def to_word(value: Any) -> Any:
        return declaration.words.get(str(value).lower(), value) if isinstance(value, bool) else value

    is_word = declaration.form is Form.WORD
    field = eqx.field(
        converter=convert or (to_word if is_word else to_number),
        static=is_word,
        default=REQUIRED if declaration.required else declaration.default,
        metadata={"parameter": declaration},
    )
    return field


def parameter(
    meaning: str,
    *,
    default: float | None = REQUIRED,
    valid: RangeName | tuple[float, float] = "not_negative",
    column: str = "",
    spellings: str = "",
    loose_spellings: str = "",
    bounds: tuple[float, float] | None = None,
    start: float | Callable[[Smile], Any] | None = None,
    percent_like: tuple[float, float] | None = None,
    curve: Rule | None = None,
    binding: bool = False,
    needs: Sequence[str] = (),
    by_date: str = "",
    is_time: bool = False,
) -> Any:
    """Declare a numeric field of a model or a contract. Its checks, book column and Greek all follow from this.

    Args:
        meaning: One sentence, which is also the help of its flag.
        default: A number, or None if it may be absent. Without one it is required.
        valid: "not_negative", "positive", "finite", "positive_or_infinite", "not_negative_or_infinite", or a closed
            range (low, high).
        column: Its column in a book, if that is not the field's name.
        spellings: Other names of the column, separated by spaces.
        loose_spellings: Names that count only where a book has no plainer one.
        bounds: A model's: the range that a fit searches.
        start: A model's: where a fit starts, as a number or a function of a `Smile`; else the middle of `bounds`.
        percent_like: Sizes, from above the first up to the second, that a book must write with a % sign.
        curve: For the package's own models and market: the rule by which a `Curve` in its place is read.
        binding: A contract's: a row that fills it cannot be priced as a contract that lacks it.
        needs: A contract's: columns of which one must be filled in a row that fills this.
        by_date: A contract's: the name of a list of dates, for each of which it may have a value, as a `ByDate`.
        is_time: A contract's: it is in years, so a book may write it as a tenor or a date.

    >>> import jaxpricer as jp
    >>> class Shifted(jp.BlackScholes):
    ...     shift: jp.Number = jp.parameter("Added to the vol.", valid=(-0.1, 0.1))
    >>> Shifted(vol=0.2, shift=0.5)
    Traceback (most recent call last):
    jaxpricer.errors.InputError: shift must lie between -0.1 and 0.1, not 0.5
    """
    return as_field(
        Parameter(
            meaning,
            column=column,
            valid=as_range(valid),
            bounds=bounds,
            start=start,
            percent_like=percent_like,
            curve=curve,
            binding=binding,
            needs=tuple(needs),
            by_date=by_date,
            is_time=is_time,
            **_common(default, spellings, loose_spellings),
        )
    )


def dates(
    meaning: str,
    *,
    default: None = REQUIRED,
    column: str = "",
    spellings: str = "",
    loose_spellings: str = "",
    binding: bool = False,
    needs: Sequence[str] = (),
    may_be_continuous: bool = False,
    may_be_empty: bool = False,
) -> Any:
    """Declare a contract's list of times, in years within its life. A book writes it as `0.25|0.5`, or as `quarterly`.

    The list is on the last axis, and any axes before that broadcast. If it `may_be_continuous`, the word "continuous"
    makes it a `Continuous`. If it `may_be_empty`, all its dates may have passed. The rest is as for `parameter`.
    """
    common: dict[str, Any] = _common(default, spellings, loose_spellings) | {
        "may_be_continuous": may_be_continuous,
        "may_be_empty": may_be_empty,
    }
    return as_field(Parameter(meaning, column=column, form=Form.DATES, binding=binding, needs=tuple(needs), **common))


def prices(meaning: str) -> Any:
    """Declare a contract's list of past prices, which may be absent."""
    return as_field(Parameter(meaning, form=Form.PRICES, binding=True, **_common(None, "", "")))


def by_asset(
    meaning: str,
    *,
    default: None = REQUIRED,
    valid: RangeName | tuple[float, float],
    spellings: str,
    convert: Callable[[Any], Any] | None = None,
) -> Any:
    """Declare a basket's list of numbers."""
    return as_field(
        Parameter(meaning, form=Form.BY_ASSET, valid=as_range(valid), **_common(default, spellings, "")), convert
    )


def word(
    meaning: str,
    choices: Sequence[str] | Mapping[str, str],
    *,
    default: str = REQUIRED,
    column: str = "",
    spellings: str = "",
    loose_spellings: str = "",
    binding: bool = False,
    needs: Sequence[str] = (),
    neutral: str = "",
) -> Any:
    """Declare a contract's choice among some words. It is not an array, so `terms` may branch on it.

    `choices` lists the words, or maps each to its other spellings in a book. A row of any type may have the
    `neutral` word, even if this is `binding`. The rest is as for `parameter`.
    """
    others = choices if isinstance(choices, Mapping) else dict.fromkeys(choices, "")
    words = spelt(others.items())
    common: dict[str, Any] = _common(default, spellings, loose_spellings) | {"neutral": neutral}
    return as_field(
        Parameter(meaning, column=column, form=Form.WORD, words=words, binding=binding, needs=tuple(needs), **common)
    )


def yes_or_no(meaning: str, *, spellings: str = "") -> Any:
    """Declare a binding word that is "no" by default. Python may give it as a bool."""
    return word(meaning, _YES_OR_NO, default="no", spellings=spellings, binding=True, neutral="no")


def cash_dividends(meaning: str, *, spellings: str = "") -> Any:
    """Declare a list of (time, amount) pairs, which may be absent."""
    return as_field(Parameter(meaning, form=Form.DIVIDENDS, **_common(None, spellings, "")))


def grid(meaning: str, *, column: str) -> Any:
    """Declare a model's list or table of positive numbers. No book has a column for it, so rows take it from a fit."""
    return as_field(Parameter(meaning, column=column, form=Form.GRID, valid=as_range("positive")))


def same_as(kind: type, name: str) -> Any:
    """Declare a field just as another class has, so that both read one column of a book in one way."""
    (field,) = (field for field in dataclasses.fields(kind) if field.name == name)
    declaration: Parameter = field.metadata["parameter"]
    return as_field(dataclasses.replace(declaration, column=declaration.column or name))


def _common(default: Any, spellings: str, loose_spellings: str) -> dict[str, Any]:
    return {
        "required": default is REQUIRED,
        "default": None if default is REQUIRED else default,
        "spellings": tuple(spellings.split()),
        "loose_spellings": tuple(loose_spellings.split()),
    }
