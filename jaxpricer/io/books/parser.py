"""Parse a book's columns by their meaning, and combine the parsed columns of several sources.

Besides `value` and `problem`, a parsed column has `curve` if any of its cells is a curve (whose value is then NaN),
`by_date` likewise for a list, and `of_spot` if any of its levels is a percentage of the spot.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import polars as pl

from jaxpricer.declarations.parameter import Form, Parameter, spelt
from jaxpricer.io.books.names import Names
from jaxpricer.io.books.sizes import parse_sides
from jaxpricer.io.columns import cells, schedules, units
from jaxpricer.io.columns.cells import PROBLEM, VALUE, Column, valid
from jaxpricer.io.columns.curves import Curves
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.headers import says_percent
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values import clock
from jaxpricer.io.values.clock import Moment

_SMALLEST_PERCENT_LEVEL = 0.03
# In a list of levels by date, a larger one means that there is no call on that date.
_LARGEST_LEVEL, _NONE_ON_THIS_DATE = 10.0, r"(?i)^\s*(none|nc|n/?a|inf(inity)?|never|no.?call|non.?call|-+)\s*$"
# Years that have elapsed, or until a forward start, are seldom more than this. A larger bare number may be days.
_LONGEST_OTHER_TIME = 5.0
RATES = ("rate", "dividend_yield", "foreign_rate")
LEVELS = ("strike", "barrier_lower", "barrier_upper")  # a percentage in these is of the spot
_AMOUNTS = ("spot", "forward", "rebate")  # a percentage in these has no meaning
Given = Mapping[str, Column]  # a file's columns as given, by meaning
Cells = dict[str, pl.DataFrame]  # parsed columns, by meaning
FILLED = VALUE.is_not_null() | PROBLEM.is_not_null()

# Under such a header, `0.25:0.5` is at least as likely to be a cash dividend as a pillar of the yield.
_CASH_OR_YIELD = re.compile(r"(?i)\bdiv(idend)?\W*$")
SAYS_NO = r"(?i)^(no?|false)$"
_NAMES = ("underlying", "currency")
_UNDERLYING_SYNONYMS = {
    "stock": "stk share shares equity etf fund crypto coin",
    "index": "ind indices",
    "future": "futures fut",
    "currency": "fx forex ccy",
}
UNDERLYING_TYPES = spelt(_UNDERLYING_SYNONYMS.items())
_OWN_WORDS = {
    "style": cells.STYLES,
    "underlying_type": UNDERLYING_TYPES,
}
_CURRENCY_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_WORDS = ("type", "model", *_NAMES, *_OWN_WORDS)
# A list of dividends or a curve that begins with a bare number.
_FIRST_TIME = r"^[\s\[]*(\d+)\s*:"
_TYPES: dict[Form, Any] = {
    Form.NUMBER: pl.Float64,
    Form.WORD: pl.String,
    Form.DATES: schedules.TIMES,
    Form.PRICES: schedules.TIMES,
    Form.BY_ASSET: schedules.TIMES,
    Form.DIVIDENDS: pl.List(pl.Struct({"time": pl.Float64, "amount": pl.Float64})),
}


@dataclass(frozen=True)
class Parser:
    """Reads the columns of one file, or the flags."""

    spelling: Spelling
    now: Moment | None  # the moment from which dates are counted
    options: ReadOptions
    names: Names
    # For the rates, the maturity and the vol, the largest bare number whose unit is not ambiguous.
    limits: Mapping[str, float] = field(default_factory=dict)

    def fitted_to(self, sample: Given) -> "Parser":
        """A parser whose limits on bare numbers suit these headers and cells, so that a column is read alike."""
        limits = units.rate_limits({name: sample[name] for name in RATES if name in sample}, self.spelling)
        if "dividend_yield" in sample and _CASH_OR_YIELD.search(sample["dividend_yield"].header):
            limits["dividend_yield"] = min(limits["dividend_yield"], units.LARGEST_SMALL_RATE)
        if "maturity" in sample and units.may_be_days(units.bare_numbers(sample["maturity"].cells, self.spelling)):
            limits["maturity"] = 0.0
        if "vol" in sample and units.may_be_decimals(sample["vol"], self.spelling):
            limits["vol"] = 0.0
        return replace(self, limits=limits)

    def parse(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        """A book column's values, and its problems under the name that the user gave it."""
        catalogue = self.names.catalogue
        declared = catalogue.parameters.get(column)
        own_words = {"type": catalogue.type_words, "model": catalogue.model_words, **_OWN_WORDS}
        if declared and "1" in declared.words:  # a frame with gaps holds 1 as 1.0
            given = cells.as_text(given).str.strip_suffix(".0")
        if column == "knock" and given.dtype == pl.String:
            given = given.str.replace(r"(?i)^\s*vanilla\s*$", "")
        if column == "basket" and given.dtype != pl.Null:
            given = cells.as_text(given).str.replace(SAYS_NO, "")
        if words := own_words.get(column, declared.words if declared else None):
            parsed = cells.parse_words(given, words)
        elif declared and declared.form is Form.DATES:
            parsed = schedules.parse_times(given, self.spelling, self.now, declared)
        elif declared and declared.form is Form.PRICES:
            parsed = cells.by_distinct(given, partial(self._parse_prices, is_text=given.dtype == pl.String))
        elif declared and declared.form is Form.BY_ASSET:
            parser = self if given.dtype == pl.String else replace(self, spelling=Spelling())
            parse = partial(parser._parse_of_asset, column, says_percent(header))
            parsed = cells.by_distinct(given, partial(schedules.parse_lists, parse=parse))
        elif declared and declared.by_date:
            parsed = self._with_lists(self._parse_numbers(column, given, header), declared, given, header)
        elif declared and declared.form is Form.DIVIDENDS:
            parsed = _with_stated_none(schedules.parse_dividends(given, self.spelling, self.now), given)
            parsed = self._unless_days(parsed, given)
        elif column == "maturity" or (declared and declared.is_time):
            parsed = self._parse_years(column, given, header)
        elif column == "expiry":
            parsed = schedules.parse_expiries(given, self.spelling, self.now)
        elif column == "side":
            parsed = parse_sides(given)
        elif column in _NAMES:
            parsed = _parse_names(given) if column == "underlying" else _parse_currencies(given)
        elif column == "days":
            parsed = schedules.parse_days(given, self.spelling)
            names_a_day = ((VALUE % 1 == 0) & (self.now is not None)).alias(schedules.IS_A_DATE)
            parsed = parsed.with_columns(names_a_day, clock.days_to_years(parsed["value"]))
        else:
            parsed = self._with_curves(self._parse_numbers(column, given, header), column, given, header)
            if column in LEVELS and (of_spot := cells.has_percent_sign(given) | says_percent(header)).any():
                parsed = parsed.with_columns(of_spot=of_spot)
        return labelled(parsed, header)

    def empty_cell(self, column: str) -> pl.DataFrame:
        """One empty cell, with the column's type."""
        declared = self.names.catalogue.parameters.get(column)
        dtype: Any = pl.String if column in _WORDS else _TYPES[declared.form] if declared else pl.Float64
        return _empty_cell(dtype)

    def _parse_years(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        unit = units.time_unit_of(header) or self.options.time_unit
        parsed = schedules.parse_years(given, replace(self.spelling, in_days=unit == "days"), self.now)
        limit = self.limits.get("maturity", units.LONGEST_PLAIN_YEARS)
        limit = limit if column == "maturity" else min(limit, _LONGEST_OTHER_TIME)
        if unit in ("days", "years") or (unit is None and not (parsed["value"] > limit).any()):
            return parsed
        is_bare = cells.parse_numbers(given, self.spelling)["value"].is_not_null()
        if unit == "months":
            return parsed.with_columns(value=pl.when(is_bare).then(VALUE / 12).otherwise(VALUE))
        return units.refuse_bare(parsed, given, (limit < VALUE) & is_bare, cells.complaint(units.TIME_ADVICE))

    def _unless_days(self, parsed: pl.DataFrame, given: pl.Series) -> pl.DataFrame:
        """Refuse a list of dividends or a curve that begins so many years away that its times may be days."""
        if self.options.time_unit or given.dtype != pl.String:
            return parsed
        first = given.str.extract(_FIRST_TIME).cast(pl.Float64, strict=False)
        if not (suspect := (first > units.LONGEST_WHOLE_YEARS).fill_null(False)).any():
            return parsed
        problem = cells.complaint(f"has times that {units.TIME_ADVICE}")
        return cells.reject(parsed, given, suspect, PROBLEM.fill_null(problem))

    def _parse_prices(self, text: pl.Series, is_text: bool) -> pl.DataFrame:
        def parse(entries: pl.Series) -> pl.DataFrame:
            prices = cells.parse_numbers(entries, self.spelling if is_text else Spelling())
            return cells.reject(
                prices,
                entries,
                ((VALUE <= 0) | cells.has_percent_sign(entries)).fill_null(False),
                cells.complaint("is not a price"),
            )

        return schedules.parse_lists(text, parse)

    def _parse_of_asset(self, column: str, in_percent: bool, entries: pl.Series) -> pl.DataFrame:
        parsed = cells.parse_numbers(entries, self.spelling, in_percent)
        if column == "correlation":
            advice = cells.complaint("is not between -1 and 1; write 50% as 0.5, or with a % sign")
            return cells.reject(parsed, entries, (VALUE.abs() > 1).fill_null(False), advice)
        is_share = cells.has_percent_sign(entries) & (column == "initial_spots")
        return cells.reject(parsed, entries, is_share.fill_null(False), cells.complaint("is not a price"))

    def _with_lists(self, numbers: pl.DataFrame, declared: Parameter, given: pl.Series, header: str) -> pl.DataFrame:
        """Read the cells that are not numbers as lists with a value for each date."""
        is_level = bool(declared.valid.holds(math.inf))
        if is_level and given.dtype == pl.String:  # here "none" is not an empty cell, but says that there is no call
            says_never = given.str.contains(r"(?i)^\s*none\s*$").fill_null(False)
            numbers = numbers.with_columns(value=pl.when(says_never).then(math.inf).otherwise(VALUE))
        if not numbers["problem"].count():
            return numbers
        parser = self if given.dtype == pl.String else replace(self, spelling=Spelling())

        def parse(entries: pl.Series) -> pl.DataFrame:
            says_none = entries.str.contains(_NONE_ON_THIS_DATE)
            values = parser._parse_numbers(declared.column, cells.where(~says_none, entries), header)
            return values.with_columns(value=pl.when(says_none).then(math.inf if is_level else 0.0).otherwise(VALUE))

        failed = cells.where(numbers["problem"].is_not_null(), given)
        lists = cells.by_distinct(failed, partial(schedules.parse_lists, parse=parse))
        text = cells.as_text(failed)
        is_large = pl.element().is_between(_LARGEST_LEVEL, math.inf, "none")
        some_large, all_large = (
            VALUE.list.eval(is_large).list.any(),
            VALUE.list.eval(is_large | pl.element().is_infinite()).list.all(),
        )
        for rows, reason in (
            (
                some_large & (all_large | text.str.contains("%")) & is_level,
                "looks like percentages; write 95% as 0.95, or with a % sign",
            ),
            (pl.lit(text.str.contains(r"(^|[|;])\s*[|;]")), "has an empty entry; write none there"),
        ):
            lists = cells.reject(lists, given, rows.fill_null(False), cells.complaint(reason))
        count = lists["value"].list.len()
        return numbers.select(
            value=pl.when(count > 1).then(math.nan).otherwise(pl.coalesce(VALUE, lists["value"].list.first())),
            problem=pl.when(count.is_null()).then(pl.coalesce(lists["problem"], PROBLEM)),
            by_date=pl.when(count > 1).then(lists["value"]),
        )

    def _with_curves(self, numbers: pl.DataFrame, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        """Only cells that are not numbers are looked at again, so a flat book pays nothing."""
        if not numbers["problem"].count():
            return numbers
        failed = cells.where(numbers["problem"].is_not_null(), given)
        curves = cells.by_distinct(failed, partial(self._parse_curves, column, header))
        is_curve = curves["curve"].is_not_null()
        parsed = numbers.select(
            value=pl.when(is_curve).then(math.nan).otherwise(VALUE),
            problem=pl.when(~is_curve).then(pl.coalesce(curves["problem"], PROBLEM)),
        )
        return self._unless_days(parsed.with_columns(curves["curve"]), given) if is_curve.any() else parsed

    def _parse_curves(self, column: str, header: str, text: pl.Series) -> pl.DataFrame:
        declared = self.names.catalogue.parameters.get("dividend_yield" if column == "foreign_rate" else column)
        lists = cells.where(text.str.contains(r"\d\w*\s*%?\s*:"), text)
        if declared is None or declared.curve is None:
            problem = cells.complaint(f"is a curve, but {column} must be one number")
            return lists.to_frame("text").select(curve=pl.lit(None, pl.String), problem=problem)
        parse_values = partial(self._parse_numbers, column, header=header)
        pillars = schedules.parse_pillars(lists, self.spelling, self.now, parse_values)
        problems = pillars["problem"].fill_null("the curve " + Curves.of(pillars["value"]).faults(declared))
        parsed = pillars.select(curve=pl.when(problems.is_null()).then(VALUE), problem=problems)
        if column != "dividend_yield" or not _CASH_OR_YIELD.search(header) or says_percent(header):
            return parsed
        advice = cells.complaint("could be cash or yields; name the column dividends or dividend_yield")
        return cells.reject(parsed, lists, lists.is_not_null() & ~cells.has_percent_sign(lists), advice)

    def _parse_numbers(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        if column in RATES:
            limit = self.limits.get(column, units.LARGEST_PLAIN_RATE)
            parsed = units.parse_rates(given, self.spelling, header, self.options.rate_unit, limit)
            if _CASH_OR_YIELD.search(header):
                cash = "; if it is cash, add an ex_date column"
                parsed = parsed.with_columns(PROBLEM.str.replace(r"--rate-unit decimal$", f"${{0}}{cash}"))
            return parsed
        percent = says_percent(header) or (column == "vol" and self.options.vol_unit == "percent")
        if column == "vol" and "vol" in self.limits:
            parsed = cells.parse_numbers(given, self.spelling, self.options.vol_unit != "decimal")
            suspect = (VALUE > 0) & (self.options.vol_unit is None)
            return units.refuse_bare(parsed, given, suspect, cells.complaint(units.VOL_ADVICE))
        parsed = cells.parse_numbers(given, self.spelling, percent)
        if column in LEVELS and percent:
            problem = cells.complaint("is small for a percentage of the spot; write a fraction such as 0.8 as 80%")
            return units.refuse_bare(parsed, given, VALUE.is_between(0, _SMALLEST_PERCENT_LEVEL, "right"), problem)
        if column in _AMOUNTS and (is_share := cells.has_percent_sign(given) | percent).any():
            advice = "is a percentage; give it in currency"
            return cells.reject(parsed, given, is_share & (VALUE != 0), cells.complaint(advice))
        if column == "vol" and not percent and self.options.vol_unit is None:
            advice = "looks like a percentage; give --vol-unit percent, or --vol-unit decimal if it is not"
            return units.refuse_bare(parsed, given, VALUE > units.LARGEST_PLAIN_VOL, cells.complaint(advice))
        declared = self.names.catalogue.parameters.get(column)
        if declared and declared.percent_like and not percent:
            least, most = declared.percent_like
            problem = pl.format(f"{{}} is over {least:.0%}; write 5% as 0.05, or with a % sign", "text")
            return units.refuse_bare(parsed, given, VALUE.abs().is_between(least, most, closed="right"), problem)
        if column in ("multiplier", "forward"):
            return units.refuse_bare(parsed, given, VALUE <= 0, cells.complaint("is not positive"))
        return parsed


def labelled(parsed: pl.DataFrame, label: str) -> pl.DataFrame:
    return parsed.with_columns((f"{label.strip()}: " + PROBLEM).alias("problem"))


def _with_stated_none(dividends: pl.DataFrame, given: pl.Series) -> pl.DataFrame:
    """A cell of 0 says that there are no dividends. It is not empty, so it takes none from elsewhere."""
    if dividends["value"].count() == given.count():
        return dividends
    none = pl.lit([], _TYPES[Form.DIVIDENDS])
    says_none = ~FILLED & cells.as_text(given).is_not_null()
    return dividends.with_columns(value=pl.when(says_none).then(none).otherwise(VALUE))


def _parse_names(given: pl.Series) -> pl.DataFrame:
    # NA is a ticker, so only a blank is empty here.
    text = given.str.strip_chars().replace("", None) if given.dtype == pl.String else cells.as_text(given)
    failed = pl.col("text").str.contains(cells.SPREADSHEET_ERROR)
    return text.to_frame("text").select(
        value=pl.when(~failed).then(pl.col("text").str.normalize("NFC")),
        problem=pl.when(failed).then(cells.complaint("is a spreadsheet's error, not a name")),
    )


def _parse_currencies(given: pl.Series) -> pl.DataFrame:
    """Currency codes, by which totals are grouped. GBp is pence, and so is not GBP."""
    text = cells.as_text(given).str.normalize("NFKC").str.strip_chars_end(".")
    return valid(text.str.to_uppercase().zip_with(text != "GBp", text).replace(_CURRENCY_SIGNS))


@cache
def _empty_cell(dtype: Any) -> pl.DataFrame:
    return valid(pl.Series([None], dtype=dtype))


def is_filled(parsed: pl.DataFrame) -> pl.Series:
    return parsed.select(FILLED).to_series()


def with_problem(parsed: pl.DataFrame, rows: pl.Series | pl.Expr, problem: str | pl.Expr) -> pl.DataFrame:
    """The same cells, with this problem in those rows that have none."""
    text = pl.lit(problem) if isinstance(problem, str) else problem
    return parsed.with_columns(PROBLEM.fill_null(pl.when(rows).then(text)))


def of_spot_column(column: str) -> str:
    """Where a book's values say that a level is a fraction of the spot."""
    return f"{column} is of the spot"


def only_where(parsed: pl.DataFrame, rows: pl.Series) -> pl.DataFrame:
    """The cells of these rows; the others become empty."""
    return _repeated(parsed, len(rows)).select(pl.when(rows).then(pl.all()))


def first_filled(candidates: list[pl.DataFrame], height: int) -> pl.DataFrame:
    """Row by row, the first candidate whose cell is not empty: a bad cell never falls back on a default."""
    schema = {name: dtype for frame in candidates for name, dtype in frame.schema.items()}
    candidates = [
        frame.with_columns(pl.lit(None, schema[name]).alias(name) for name in schema.keys() - {*frame.columns})
        if len(schema) > frame.width
        else frame
        for frame in candidates
    ]
    result, *others = (_repeated(frame, height) for frame in candidates)
    for other in others:
        result = result.select(pl.when(FILLED).then(name).otherwise(other[name]).alias(name) for name in result.columns)
    return result


def _repeated(parsed: pl.DataFrame, height: int) -> pl.DataFrame:
    """A single cell, such as a flag's, for every row."""
    return parsed if len(parsed) == height else pl.DataFrame([cell.new_from_index(0, height) for cell in parsed])
