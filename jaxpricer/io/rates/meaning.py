"""Whether a file's rates are zero rates or par yields, and whether they are decimals or percentages."""

import re
from pathlib import Path

from jaxpricer.errors import InputError
from jaxpricer.io.columns.units import LARGEST_AMBIGUOUS_RATE
from jaxpricer.io.rates import names
from jaxpricer.io.rates.points import Points
from jaxpricer.io.tables.headers import says_percent
from jaxpricer.io.tables.reader import Table

KINDS, UNITS = ("zero", "par"), ("decimal", "percent")
_KIND_WORDS = {"zero": r"\b(zeros?|spot)\b", "par": r"\b(par|cmt|constant maturity)\b"}
_PERIODIC = re.compile(r"\b(annual|semi ?annual|quarter|month)(ly)? compound|compounded (annual|semi|quarter|month)")
_LARGEST_DECIMAL = 0.1  # a file with no larger rate is in decimals
_LARGEST_AMBIGUOUS_IN_OPTIONMETRICS = 0.25  # this layout is published in percent, so less evidence is needed


def _prose(*texts: str) -> str:
    return re.sub(r"[^a-z%]+", " ", " ".join(texts).lower())


def _titles(table: Table) -> str:
    return _prose(*(cell for row in table.titles for cell in row))


def kind_of(table: Table, points: Points, given: str | None) -> str:
    """`zero`, `par` or `discount`."""
    if points.value_role == "discount":
        if given == "par":
            raise InputError(f"{table.name} has discount factors and no par yields; leave out --rate-kind")
        return "discount"
    kind = given or _stated_kind(table, points)
    if kind is None:
        raise InputError(
            f"{table.name} does not say whether it has zero rates or par yields; give --rate-kind zero or "
            "--rate-kind par"
        )
    if kind == "zero" and _PERIODIC.search(_titles(table)):
        raise InputError(
            f"{table.name} has zero rates that are not continuously compounded; convert them, or give discount factors"
        )
    return kind


def _stated_kind(table: Table, points: Points) -> str | None:
    """The kind of rate, from the headers, else the titles, the file's name, or a layout that has only one use."""
    if points.value_role in KINDS:
        return points.value_role
    coded = {*map(names.series_kind, points.value_headers)}
    if len(coded) == 1 and None not in coded:
        return coded.pop()
    for text in (_titles(table), _prose(Path(table.name).stem)):
        if len(said := [kind for kind, words in _KIND_WORDS.items() if re.search(words, text)]) == 1:
            return said[0]
    if names.is_treasury(table.headers):
        return "par"
    # Par yields are quoted by tenor. Against a time, a `rate` is what it is in a book.
    labels = (point.label for day in points.by_day.values() for point in day)
    return "zero" if points.value_role == "rate" and not any(map(names.tenor_of, labels)) else None


def unit_of(table: Table, points: Points, given: str | None) -> str:
    """The unit of the rates that have no percent sign. Every day in the file is evidence."""
    filled = [point for day in points.by_day.values() for point in day if point.value is not None]
    bare = [abs(point.value or 0.0) for point in filled if not point.has_percent_sign]
    if not bare:
        return "percent"
    if given:
        return given
    if all(map(says_percent, points.value_headers)) or re.search(r"\bper ?cent\b|\b(in|unit) %", _titles(table)):
        return "percent"
    largest = max(bare)
    # The Treasury writes two decimal places, which would be too coarse for anything but percent.
    as_the_treasury = names.is_treasury(table.headers) and all(round(value, 2) == value for value in bare)
    is_optionmetrics = names.is_optionmetrics(table.headers)
    is_coded = all(map(names.is_published_in_percent, points.value_headers))
    limit = _LARGEST_AMBIGUOUS_IN_OPTIONMETRICS if is_optionmetrics else LARGEST_AMBIGUOUS_RATE
    if as_the_treasury or is_coded or largest > limit:
        return "percent"
    # OptionMetrics' rates, which are in percent, were this low in 2021; and other people use its headers for decimals.
    if largest <= _LARGEST_DECIMAL and not is_optionmetrics:
        return "decimal"
    raise InputError(
        f"{table.name} has rates up to {largest:g}, which could be {largest:g}% or {100 * largest:g}%; give "
        "--rate-unit percent or --rate-unit decimal"
    )
