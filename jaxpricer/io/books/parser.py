"""The cells of a book's columns as values, each with its problem if it has one.

A column in which some cell is a curve has a `curve` beside those two, and the value of such a cell is NaN.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import polars as pl

from jaxpricer.declarations.parameter import Form
from jaxpricer.io.books.names import Names
from jaxpricer.io.books.sizes import parse_sides
from jaxpricer.io.tables.headers import says_percent
from jaxpricer.io.values import cells, clock, schedules
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.spelling import Spelling

LARGEST_PLAIN_VOL, LARGEST_PLAIN_RATE = 3.0, 1.0
_SMALLEST_USUAL_VOL = 0.01
VALUE, PROBLEM = pl.col("value"), pl.col("problem")
FILLED = VALUE.is_not_null() | PROBLEM.is_not_null()
NO_CURVE = pl.lit(None, pl.String)

# Under such a header, `0.25:0.5` is at least as likely to be a cash dividend as a pillar of the yield.
_CASH_OR_YIELD = re.compile(r"(?i)\bdiv(idend)?\W*$")
_WORDS = ("type", "style", "model", "underlying")
_TYPES: dict[Form, Any] = {
    Form.NUMBER: pl.Float64,
    Form.WORD: pl.String,
    Form.DATES: pl.List(pl.Float64),
    Form.DIVIDENDS: pl.List(pl.Struct({"time": pl.Float64, "amount": pl.Float64})),
}


@dataclass(frozen=True)
class Parser:
    """Reads the columns of one file, or the flags. `now` is the moment from which dates are counted."""

    spelling: Spelling
    now: Moment | None
    vol_unit: str | None
    names: Names

    def parse(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        """A book column's values, and its problems under the name that the user gave it."""
        catalogue = self.names.catalogue
        declared = catalogue.parameters.get(column)
        own_words = {"type": catalogue.type_words, "style": cells.STYLES, "model": catalogue.model_words}
        if words := own_words.get(column, declared.words if declared else None):
            parsed = cells.parse_words(given, words)
        elif declared and declared.form is Form.DATES:
            parsed = schedules.parse_times(given, self.spelling, self.now)
        elif declared and declared.form is Form.DIVIDENDS:
            parsed = _with_stated_none(schedules.parse_dividends(given, self.spelling, self.now), given)
        elif column == "maturity":
            parsed = schedules.parse_years(given, self.spelling, self.now)
        elif column == "expiry":
            parsed = schedules.parse_expiries(given, self.spelling, self.now)
        elif column == "side":
            parsed = parse_sides(given)
        elif column == "underlying":
            parsed = _parse_names(given)
        elif column == "days":
            parsed = parse_days(given, self.spelling)
            parsed = parsed.with_columns(clock.days_to_years(parsed["value"]))
        else:
            parsed = self._with_curves(self._parse_numbers(column, given, header), column, given, header)
        return labelled(parsed, header)

    def empty_cell(self, column: str) -> pl.DataFrame:
        """One empty cell, with the column's type."""
        declared = self.names.catalogue.parameters.get(column)
        dtype: Any = pl.String if column in _WORDS else _TYPES[declared.form] if declared else pl.Float64
        return _empty_cell(dtype)

    def _with_curves(self, numbers: pl.DataFrame, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        """Only cells that are not numbers are looked at again, so a flat book pays nothing."""
        if not numbers["problem"].count():
            return numbers
        failed = pl.select(pl.when(numbers["problem"].is_not_null()).then(given)).to_series()
        found = cells.by_distinct(failed, partial(self._parse_curves, column, header))
        is_curve = found["curve"].is_not_null()
        parsed = numbers.select(
            value=pl.when(is_curve).then(math.nan).otherwise(VALUE),
            problem=pl.when(~is_curve).then(pl.coalesce(found["problem"], PROBLEM)),
        )
        return parsed.with_columns(found["curve"]) if is_curve.any() else parsed

    def _parse_curves(self, column: str, header: str, text: pl.Series) -> pl.DataFrame:
        # Chains use this module too, and are read without JAX.
        from jaxpricer.io.values.curves import parse_curves

        declared, cell = self.names.catalogue.parameters.get(column), pl.col("text")
        lists = text.to_frame().select(pl.when(cell.str.contains(r"\d\w*\s*%?\s*:")).then(cell))
        if declared is None or declared.curve is None:
            return lists.select(curve=NO_CURVE, problem=cells.complaint(f"is a curve, but {column} must be one number"))
        parse_values = partial(self._parse_numbers, column, header=header)
        parsed = parse_curves(lists.to_series(), declared, self.spelling, self.now, parse_values)
        if column != "dividend_yield" or not _CASH_OR_YIELD.search(header) or says_percent(header):
            return parsed
        doubtful = cell.is_not_null() & ~cell.str.contains("%", literal=True)
        advice = cells.complaint("could be cash or yields; name the column dividends or dividend_yield")
        return parsed.hstack(lists).select(
            pl.when(~doubtful).then("curve"), problem=pl.when(doubtful).then(advice).otherwise(PROBLEM)
        )

    def _parse_numbers(self, column: str, given: pl.Series, header: str) -> pl.DataFrame:
        percent = says_percent(header) or (column == "vol" and self.vol_unit == "percent")
        parsed = cells.parse_numbers(given, self.spelling, percent)
        if column == "vol" and not percent and self.vol_unit is None:
            advice = "looks like a percentage; give --vol-unit percent, or --vol-unit decimal if it is not"
            return _refuse(parsed, given, VALUE > LARGEST_PLAIN_VOL, cells.complaint(advice))
        declared = self.names.catalogue.parameters.get(column)
        if declared and declared.percent_like and not percent:
            least, most = declared.percent_like
            doubt = pl.format(f"{{}} is over {least:.0%}; write 5% as 0.05, or with a % sign", "text")
            return _refuse(parsed, given, VALUE.abs().is_between(least, most, closed="right"), doubt)
        if column == "multiplier":
            return _refuse(parsed, given, VALUE <= 0, cells.complaint("is not positive"))
        return parsed


def doubts_about_vols(header: str, given: pl.Series, values: pl.Series) -> Iterator[str]:
    """A workbook's 20% becomes 0.2 when its format is lost, as in pandas, while its header still says percent."""
    if not says_percent(header):
        return
    vols = values.filter(~cells.has_percent_sign(given) & (values > 0)).to_frame("value")
    if (typical := vols.select(VALUE.median()).item()) and typical < _SMALLEST_USUAL_VOL:
        yield (
            f"The vols under {header.strip()!r} were read as percentages, typically {100 * typical:.3g}%. "
            "If they are decimals, take the unit out of the header."
        )


def labelled(parsed: pl.DataFrame, label: str) -> pl.DataFrame:
    return parsed.with_columns((f"{label.strip()}: " + PROBLEM).alias("problem"))


def parse_days(given: pl.Series, spelling: Spelling) -> pl.DataFrame:
    """Numbers of days, as `91` or `91d`."""
    bare = given.str.replace(r"(?i)(\d)\s*d(ays?)?\s*$", "${1}") if given.dtype == pl.String else given
    return cells.parse_numbers(bare, spelling)


def _with_stated_none(dividends: pl.DataFrame, given: pl.Series) -> pl.DataFrame:
    """A cell of 0 says that there are no dividends. It is not empty, so it takes none from elsewhere."""
    if dividends["value"].count() == given.count():
        return dividends
    none = pl.lit([], _TYPES[Form.DIVIDENDS])
    return dividends.with_columns(
        value=pl.when(~FILLED & cells.as_text(given).is_not_null()).then(none).otherwise(VALUE)
    )


def _parse_names(given: pl.Series) -> pl.DataFrame:
    # NA is a ticker, so only a blank is empty here.
    text = given.str.strip_chars().replace("", None) if given.dtype == pl.String else cells.as_text(given)
    failed = pl.col("text").str.contains(cells.SPREADSHEET_ERROR)
    return text.to_frame("text").select(
        value=pl.when(~failed).then(pl.col("text").str.normalize("NFC")),
        problem=pl.when(failed).then(cells.complaint("is a spreadsheet's error, not a name")),
    )


def _refuse(parsed: pl.DataFrame, given: pl.Series, doubtful: pl.Expr, problem: pl.Expr) -> pl.DataFrame:
    """Turn doubtful values into problems, apart from those whose percent sign shows that they are meant."""
    if not parsed.select(doubtful.any()).item():
        return parsed
    doubtful &= ~cells.has_percent_sign(given)
    return parsed.with_columns(cells.as_text(given)).select(
        value=pl.when(~doubtful).then(VALUE), problem=pl.when(doubtful).then(problem).otherwise(PROBLEM)
    )


@cache
def _empty_cell(dtype: Any) -> pl.DataFrame:
    return sound(pl.Series([None], dtype=dtype))


def sound(values: pl.Series) -> pl.DataFrame:
    """Values that have no problems."""
    return values.to_frame("value").with_columns(cells.NO_PROBLEM)


def only_where(parsed: pl.DataFrame, rows: pl.Series) -> pl.DataFrame:
    """The cells of these rows; the others become empty."""
    return repeated(parsed, len(rows)).select(pl.when(rows).then(pl.all()))


def first_filled(candidates: list[pl.DataFrame], height: int) -> pl.DataFrame:
    """Row by row, the first candidate whose cell is not empty: a bad cell never falls back on a default."""
    if any("curve" in frame for frame in candidates):
        candidates = [frame if "curve" in frame else frame.with_columns(curve=NO_CURVE) for frame in candidates]
    result, *others = (repeated(frame, height) for frame in candidates)
    for other in others:
        result = result.select(pl.when(FILLED).then(name).otherwise(other[name]).alias(name) for name in result.columns)
    return result


def repeated(parsed: pl.DataFrame, height: int) -> pl.DataFrame:
    """A single cell, such as a flag's, for every row."""
    return parsed if len(parsed) == height else pl.DataFrame([cell.new_from_index(0, height) for cell in parsed])
