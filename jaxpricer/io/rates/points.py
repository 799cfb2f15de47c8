"""A rate file's cells as points, one for each day and tenor, whether its tenors run down or across."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import Spelling, infer_spelling
from jaxpricer.io.columns.titles import read_titles
from jaxpricer.io.rates import names
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key, header_keys
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Subject, Table, open_table
from jaxpricer.schedules import DAYS_PER_YEAR

# Besides the usual ones: the Federal Reserve's marks for a day with no rate, and a spreadsheet's.
_NO_RATE = r"(?i)^(\.|nd|nan|#n/a)$"
_PER_YEAR = {"days": DAYS_PER_YEAR, "months": 12.0, "years": 1.0, "tenor": 1.0}
# Bare tenors are years, unless they are too long for that, or are just the usual months.
_LONGEST_BARE_TENOR, _USUAL_MONTHS = 50, {1, 2, 3, 4, 6, 9, 12, 18, 24, 36, 48}
_NAMES_OF_CURVES = header_keys("currency ccy country curve curve_name curve_id")
_Term = tuple[str, float | dt.date | None]  # a tenor as written, and as years or a maturity date


class Point(NamedTuple):
    label: str  # the tenor as written
    term: float | dt.date
    value: float | None  # as written, apart from a percent sign
    has_percent_sign: bool
    problem: str | None


@dataclass(frozen=True)
class Points:
    """The rates in a file, and the roles of the columns that they were read from."""

    by_day: dict[dt.date | None, list[Point]]  # under `None` if the file has no dates
    time_role: str  # `tenor` where tenors are the headers
    value_role: str | None  # `None` where tenors are the headers
    value_headers: list[str]


def read_side_table(source: Any, subject: Subject, options: ReadOptions) -> tuple[Table, pl.DataFrame, Spelling]:
    """Read the whole of a file of rates or dividends, and infer how it spells numbers and dates."""
    table = open_table(source, subject, options)
    if not subject.score(table.headers):
        raise InputError(f"{table.name} has no header naming {subject.wanted}")
    rows = table.all_rows()
    # The file's own evidence comes first, since the options may be meant for the book or the chain.
    shown, told = (infer_spelling(table, rows.drop(RAGGED), given) for given in (ReadOptions(), options))
    numbers = told if None in (shown.point_is_decimal, shown.comma_is_decimal) else shown
    return table, rows, replace(numbers, date_order=shown.date_order or told.date_order)


def read_points(table: Table, rows: pl.DataFrame, spelling: Spelling, kind: str | None) -> Points:
    """`kind` chooses among several columns of values."""
    if names.is_treasury(table.headers):
        spelling = replace(spelling, date_order=spelling.date_order or "mdy")
    roles = [*map(names.role_of, table.headers)]
    if names.has_unit_in_corner(table.headers):
        roles[0] = "date"
        rows = rows.filter(~cells.as_text(rows["0"]).str.contains(r"(?i)^(years|months)\W*$").fill_null(False))
    value_role = next((role for role in (kind, *names.VALUE_ROLES) if role and role in roles), None)
    time_role = next((role for role in names.TIME_ROLES if role in roles), None)
    for role in filter(None, ("date", time_role, value_role)):
        if roles.count(role) > 1:
            repeated = " and ".join(repr(text) for text, one in zip(table.headers, roles, strict=True) if one == role)
            raise InputError(f"{table.name} has the columns {repeated}, which mean the same; keep one")

    across = {} if value_role and time_role else names.tenor_columns(table.headers)
    across = _of_one_kind(table, across, kind)
    value_role = None if across else value_role
    columns = [*across] or [roles.index(value_role)]
    values = {at: _values(rows[str(at)], spelling) for at in columns}
    # A row with no number is a holiday, a remark or the header again. One with a tenor is judged later.
    by_row = zip(*values.values(), strict=True)
    kept = pl.Series([any(value is not None for value, *_ in row) for row in by_row], dtype=pl.Boolean)

    _refuse_several_curves(table, rows.filter(kept))

    terms: dict[int, list[_Term]]
    if across:
        terms = {at: [(table.headers[at].strip(), years)] * len(rows) for at, years in across.items()}
    else:
        # With no other column of times, the dates are the maturities.
        at_times = roles.index(time_role or "date")
        terms = {columns[0]: _terms(table.name, rows[str(at_times)], time_role or "maturity_date", kept, spelling)}
    dated = "date" in roles and bool(across or time_role)
    days = _days(table, rows[str(roles.index("date"))] if dated else None, kept, spelling)

    by_day: dict[dt.date | None, list[Point]] = {}
    for at in columns:
        for day, (label, term), (value, has_percent_sign, problem), ragged in zip(
            days, terms[at], values[at], rows[RAGGED], strict=True
        ):
            if term is not None and (day or not dated):
                by_day.setdefault(day, []).append(Point(label, term, value, has_percent_sign, ragged or problem))
    filled = {
        day: points
        for day, points in by_day.items()
        if any(point.value is not None or point.problem for point in points)
    }
    if not filled:
        raise InputError(f"{table.name} has a header but no rates")
    time_role = "tenor" if across else time_role or "date"
    return Points(filled, time_role, value_role, [table.headers[at] for at in columns])


def _refuse_several_curves(table: Table, rows: pl.DataFrame) -> None:
    for at, header in enumerate(table.headers):
        if header_key(header) in _NAMES_OF_CURVES:
            found = cells.as_text(rows[str(at)]).drop_nulls().str.to_uppercase().unique(maintain_order=True)
            if len(found) > 1:
                raise InputError(
                    f"{table.name} has both {found[0]} and {found[1]} under {header.strip()!r}; keep one curve"
                )


def _of_one_kind(table: Table, across: dict[int, float], kind: str | None) -> dict[int, float]:
    """The Federal Reserve publishes zero rates and par yields side by side. We prefer the zero rates, as published."""
    kinds = {at: names.series_kind(table.headers[at]) for at in across}
    if len({*kinds.values()} - {None}) < 2:
        return across
    return {at: years for at, years in across.items() if kinds[at] == (kind or "zero")}


def _values(column: pl.Series, spelling: Spelling) -> list[tuple[float | None, bool, str | None]]:
    """Each cell's number, whether it has a percent sign, and its problem."""
    text = cells.as_text(column)
    text = text.set(text.str.contains(_NO_RATE).fill_null(False), None)  # type: ignore[arg-type]
    parsed = cells.parse_numbers(text, spelling if column.dtype == pl.String else Spelling())
    return [*zip(parsed["value"], cells.has_percent_sign(text), parsed["problem"], strict=True)]


def _days(table: Table, column: pl.Series | None, needed: pl.Series, spelling: Spelling) -> list[dt.date | None]:
    if column is None:
        stamp = read_titles(table.titles).stamp
        day = cells.parse_moment(stamp, spelling, f"{table.name}: in the title").written.date() if stamp else None
        return [day] * len(needed)
    parsed = cells.parse_moments(column, spelling)
    for problem in parsed.filter(needed & parsed["value"].is_null())["problem"].head(1):
        raise InputError(f"{table.name}: {problem or 'a row of rates has no date'}")
    return parsed["value"].dt.date().to_list()


def _terms(name: str, column: pl.Series, role: str, needed: pl.Series, spelling: Spelling) -> list[_Term]:
    labels, numbers = cells.as_text(column).fill_null(""), cells.parse_numbers(column, spelling)
    moments = cells.parse_moments(column, spelling)
    terms: list[_Term] = []
    bare = set()
    rows = zip(labels, numbers.rows(), moments.rows(), needed, strict=True)
    for label, (number, as_number), (moment, as_date), is_needed in rows:
        term: float | dt.date | None = names.tenor_of(label)
        if term is None and moment and role in ("maturity_date", "tenor"):
            term = moment.date()
        elif term is None and number is not None and role in _PER_YEAR:
            term = number / _PER_YEAR[role]
            bare.add(number)
        if term is None and is_needed:
            ambiguity = next((text for text in (as_number, as_date) if text and cells.ASKS_FOR_FLAG in text), None)
            raise InputError(f"{name}: {ambiguity or f'{label[:40]!r} is not a tenor, a time or a date'}")
        terms.append((label, term))
    if role == "tenor" and bare and (max(bare) > _LONGEST_BARE_TENOR or (bare <= _USUAL_MONTHS and max(bare) > 4)):
        raise InputError(f"{name} gives its tenors no unit; head their column days, months or years")
    return terms
