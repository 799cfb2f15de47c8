"""Columns of cells as numbers, words and dates.

Each parser returns a "parsed column": a frame with a row for each cell, which has either a `value` or a `problem` (a
message that says why the cell could not be read). An empty cell has neither.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import AmbiguousDate, has_clock, read_moment
from jaxpricer.io.values.symbols import Symbol, read_symbol

VALUE, PROBLEM = pl.col("value"), pl.col("problem")
# A problem that contains this text is an ambiguity which a flag would settle, and not a bad cell.
ASKS_FOR_FLAG = "; give --"
IS_DATE = VALUE.is_not_null() | PROBLEM.str.contains(ASKS_FOR_FLAG).fill_null(False)  # even if it is an ambiguous one
SIGNS = {
    **dict.fromkeys(("call", "c", "calls", "calloption", "ce"), 1.0),
    **dict.fromkeys(("put", "p", "puts", "putoption", "pe"), -1.0),
}
STYLES = {
    **dict.fromkeys(("european", "e", "eu", "eur", "euro"), "european"),
    **dict.fromkeys(("american", "a", "am", "amer"), "american"),
    **dict.fromkeys(("bermudan", "b", "berm", "bermuda"), "bermudan"),
    **dict.fromkeys(("perpetual", "perp"), "perpetual"),
}

# What R, databases and people write for "nothing". A spreadsheet's #N/A is a failed look-up, so it is not here.
_EMPTY = r"(?i)^(|-+|\u2013|\u2014|na|n/a|null|none|nat|<na>|\\n)$"
# An option that is priced in its own coin costs a fraction of one, or a little more for a deep put.
DEAREST_IN_COIN = 2.0
SPREADSHEET_ERROR = r"(?i)^#(N/A|[A-Z_/0]+[!?]|GETTING_DATA)"
_CURRENCY = r"[$€£¥]|\b(USD|EUR|GBP|CHF|JPY)\b"
_GROUPING = r"[\s'\u2019]"
_SYMBOL_SAMPLE, _SYMBOLS_TRIED = 10_000, 200


class Column(NamedTuple):
    """A column of a file before it is parsed."""

    cells: pl.Series
    header: str


def nulls(height: int) -> pl.Series:
    return pl.repeat(None, height, dtype=pl.String, eager=True)


def where(rows: pl.Series, values: pl.Series | pl.Expr) -> pl.Series:
    """The values in the chosen rows, and null in the others."""
    return pl.select(pl.when(rows).then(values)).to_series()


def valid(values: pl.Series) -> pl.DataFrame:
    """A parsed column with these values and no problems."""
    return values.to_frame("value").with_columns(problem=pl.lit(None, pl.String))


def map_distinct(texts: pl.Series, function: Callable[[str], object], dtype: Any = pl.String) -> pl.Series:
    """Apply a Python function to a column, calling it only once for each distinct text."""
    results = {text: function(text) for text in texts.drop_nulls().unique()}
    return texts.replace_strict(results, default=None, return_dtype=dtype)


def as_text(column: pl.Series) -> pl.Series:
    """A column of any type as trimmed text, null where it is empty. A list becomes `a|b|c`."""
    if isinstance(column.dtype, pl.List | pl.Array) and not column.dtype.inner.is_nested():
        column = column.cast(pl.List(pl.String)).list.eval(pl.element().fill_null("?")).list.join("|")
    elif column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        column = pl.Series([None if cell is None else str(cell) for cell in column.to_list()], dtype=pl.String)
    text = column.cast(pl.String).str.strip_chars().str.strip_chars("\0\u200b\ufeff")
    return text.set(text.str.contains(_EMPTY).fill_null(False), None).alias("text")  # type: ignore[arg-type]


def by_distinct(column: pl.Series, parse: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    """Parse each distinct text once: a million rows hold a handful of types and a few hundred dates."""
    cells = (column if column.dtype == pl.String else as_text(column)).alias("cell")
    distinct = cells.drop_nulls().unique()
    text = as_text(distinct)
    if (wide := text.str.contains(r"[\uff01-\uff5e]")).any():  # as East Asian keyboards type digits and letters
        text = text.str.normalize("NFKC").zip_with(wide, text)
    parsed = parse(text).with_columns(distinct)
    return cells.to_frame().join(parsed, on="cell", how="left", maintain_order="left").drop("cell")


def complaint(reason: str | pl.Expr) -> pl.Expr:
    """The `text` column, quoted and cut to a readable length, followed by what is wrong with it."""
    text = pl.col("text")
    shown = pl.when(text.str.len_chars() > 40).then(text.str.head(37) + "...").otherwise(text)
    return pl.format("'{}' {}", shown, pl.lit(reason) if isinstance(reason, str) else reason)


def reject(parsed: pl.DataFrame, given: pl.Series, rows: pl.Series | pl.Expr, problem: pl.Expr) -> pl.DataFrame:
    """Replace the values in these rows with a problem, which may quote the `given` cell through `complaint`."""
    return parsed.with_columns(as_text(given)).select(
        pl.when(~rows).then(pl.exclude("problem", "text")), problem=pl.when(rows).then(problem).otherwise(PROBLEM)
    )


def parse_numbers(column: pl.Series, spelling: Spelling, percent: bool = False) -> pl.DataFrame:
    """Finite numbers. With `percent`, cells that have no percent sign are read as if they had one."""
    if column.dtype != pl.String:
        spelling = Spelling()
    plain = column.dtype.is_numeric() or (column.dtype == pl.String and spelling.point_is_decimal)
    if plain and not percent:
        values = column.cast(pl.Float64, strict=False)
        if values.is_finite().sum() == column.count():
            return valid(values)
    return by_distinct(column, lambda text: _parse_spelt_numbers(text, spelling, percent))


def _parse_spelt_numbers(text: pl.Series, spelling: Spelling, percent: bool) -> pl.DataFrame:
    """Numbers with currency signs, percent signs, thousands separators, or an accountant's brackets for a minus."""
    bare = pl.col("bare")
    tidy = pl.col("text").str.replace(_CURRENCY, "").str.strip_suffix("%").str.strip_chars()
    tidy = tidy.str.replace(r"^[\u2212\u2013]", "-").str.replace(r"^\((.*)\)$|^([\d.,]+)-$", "-${1}${2}")
    spaced = bare.str.contains(rf"^[+-]?\d{{1,3}}({_GROUPING}\d{{3}})+([.,]\d*)?$")
    digits, ambiguous = bare.str.replace(",", ".", literal=True), pl.lit(False)
    for mark, other, is_decimal in ((",", ".", spelling.comma_is_decimal), (".", ",", spelling.point_is_decimal)):
        could_be_either = bare.str.contains(rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
        grouped = bare.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}([{other}]\d*)?$")
        ungrouped = bare.str.replace_all(mark, "", literal=True).str.replace(",", ".", literal=True)
        digits = (
            pl.when(grouped if is_decimal is False else grouped & ~could_be_either).then(ungrouped).otherwise(digits)
        )
        if is_decimal is None:
            ambiguous |= could_be_either
    # An exponent, unlike a division, makes 3.81% the very same float as 0.0381.
    number = pl.col("digits").cast(pl.Float64, strict=False)
    hundredth = pl.coalesce((pl.col("digits") + "e-2").cast(pl.Float64, strict=False), number / 100)
    problem = (
        pl.when(ambiguous)
        .then(complaint("could have a decimal mark or a thousands separator; give --decimal . or --decimal ,"))
        .when(VALUE.is_null())
        .then(complaint("is not a number"))
        .when(~VALUE.is_finite())
        .then(complaint("is not a finite number"))
    )
    return (
        text.to_frame()
        .lazy()
        .with_columns(bare=tidy)
        .with_columns(bare=pl.when(spaced).then(bare.str.replace_all(_GROUPING, "")).otherwise(bare))
        .with_columns(digits=digits)
        .with_columns(value=pl.when(pl.col("text").str.ends_with("%") | percent).then(hundredth).otherwise(number))
        .with_columns(problem=problem)
        .select(pl.when(PROBLEM.is_null()).then(VALUE), "problem")
        .collect()
    )


def has_percent_sign(column: pl.Series) -> pl.Series:
    """Which cells state their own unit."""
    if column.dtype != pl.String:
        return pl.repeat(False, len(column), eager=True)
    return column.str.contains("%", literal=True).fill_null(False)


def parse_words(column: pl.Series, meanings: Mapping[str, float | str]) -> pl.DataFrame:
    """Words from a fixed vocabulary, whatever their case, spacing or punctuation."""
    keyed = {header_key(word): meaning for word, meaning in meanings.items()}
    if column.dtype == pl.String and (plain := _plain_words(column, keyed)):
        return valid(column.replace_strict(plain, default=None))
    usual = [
        next(word for word in meanings if meanings[word] == meaning) for meaning in dict.fromkeys(meanings.values())
    ]
    reason = f"is not {', '.join(usual[:-1])} or {usual[-1]}"
    value = pl.col("text").str.to_lowercase().str.replace_all(r"[\s_.-]", "").replace_strict(keyed, default=None)
    problem = pl.when(value.is_null()).then(complaint(reason))
    return by_distinct(column, lambda text: text.to_frame().select(value=value, problem=problem))


def _plain_words(column: pl.Series, keyed: Mapping[str, float | str]) -> dict[str, float | str]:
    """The fast path: the meaning of each distinct cell, or nothing if any cell needs tidying first."""
    distinct = column.unique().drop_nulls()
    are_plain = all(cell.lower() in keyed and not re.match(_EMPTY, cell) for cell in distinct)
    return {cell: keyed[cell.lower()] for cell in distinct} if are_plain else {}


def parse_moments(column: pl.Series, spelling: Spelling, zone: dt.tzinfo | None = None) -> pl.DataFrame:
    """Dates with their time of day. Those that state a zone are moved to `zone`, or else taken as written."""

    def read(cell: str | None) -> tuple[dt.datetime | None, str | None]:
        try:
            moment = read_moment(cell or "", spelling.date_order)
        except AmbiguousDate as ambiguity:
            return None, str(ambiguity)
        if moment is None:
            return None, "is not a date"
        moved = zone and moment.tzinfo and moment.time() != dt.time()  # midnight stands for a whole day
        return (moment.astimezone(zone) if moved else moment).replace(tzinfo=None), None

    def parse(text: pl.Series) -> pl.DataFrame:
        frame = pl.DataFrame([*map(read, text)], schema={"value": pl.Datetime, "reason": pl.String}, orient="row")
        return frame.with_columns(text).select("value", problem=complaint(pl.col("reason")))

    return by_distinct(column, parse)


def parse_symbols(column: pl.Series) -> pl.DataFrame:
    """The fields of `Symbol` for each cell, null where it is not one."""
    types = (pl.String, pl.String, pl.Date, pl.Float64, pl.Float64, pl.Float64, pl.Boolean, pl.Boolean)
    schema = pl.Schema(zip(Symbol._fields, (*types, pl.String, pl.String), strict=True))
    return by_distinct(
        column, lambda text: pl.DataFrame([read_symbol(cell or "") for cell in text], schema, orient="row")
    )


def symbol_share(column: pl.Series) -> float:
    """The share of option symbols among the first distinct cells of a column."""
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return 0.0
    sample = as_text(column.head(_SYMBOL_SAMPLE)).drop_nulls().unique(maintain_order=True)
    likely = sample.filter(sample.str.contains(r"(?i)[a-z].*\d.*[cp]|\(.*\)")).head(_SYMBOLS_TRIED)
    symbols = sum(read_symbol(cell).venue is not None for cell in likely)
    return symbols and symbols / min(len(sample), _SYMBOLS_TRIED)


def parse_moment(given: str | dt.date, spelling: Spelling, source: str = "--date") -> Moment:
    """One date, perhaps with a time of day, in any spelling that a file may use. `source` names it in an error."""
    text = unicodedata.normalize("NFKC", str(given)).strip()
    try:
        written, problem = read_moment(text, spelling.date_order), "is not a date (write it as YYYY-MM-DD)"
    except AmbiguousDate as ambiguity:
        written, problem = None, str(ambiguity)
    if written is None:
        raise InputError(f"{source}: {text[:40]!r} {problem}")
    return Moment(written, has_clock(text))


def parse_date_flag(given: str | dt.date | None, options: ReadOptions, flag: str = "--date") -> Moment | None:
    """A date that the caller may have given."""
    return None if given is None else parse_moment(given, Spelling.declared(options), flag)
