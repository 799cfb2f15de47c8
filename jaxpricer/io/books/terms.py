"""Columns that say in other words what a book column would: a barrier with its direction, a dividend with its date."""

import re
from collections.abc import Mapping

import polars as pl

from jaxpricer.io.books.names import PAIRS, keys_of
from jaxpricer.io.books.parser import (
    PROBLEM,
    VALUE,
    Cells,
    Parser,
    first_filled,
    is_filled,
    labelled,
    only_where,
    sound,
    with_problem,
)
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.term_words import SAYS_NONE

# The cells as given and the header, by column.
Given = Mapping[str, tuple[pl.Series, str]]
DIVIDEND_COLUMNS = ("ex date", "dividend amount")
_DIRECTIONS = {"barrier_lower": r"(?i)^d", "barrier_upper": r"(?i)^u"}
_OF_A_BARRIER = ("barrier_lower", "barrier_upper", "knock", "rebate", "monitoring_times")


def in_book_columns(parsed: Cells, given: Given, parser: Parser) -> Cells:
    """The parsed cells of a book or a market file, with these columns folded into the usual ones."""
    parsed = dict(parsed)
    for found in (
        _foreign_rates(parsed),
        _kinds_by_header(parsed, given),
        _cash_dividends(given, parser),
        _barriers(parsed, given, parser),
    ):
        for column, cell in found.items():
            parsed[column] = _merged(parsed[column], cell, column) if column in parsed else cell
    parsed.pop("foreign_rate", None)
    return parsed


def _merged(usual: pl.DataFrame, other: pl.DataFrame, column: str) -> pl.DataFrame:
    """Two columns may say the same, but must not disagree. One that only has a problem takes the other's place."""
    if column == "underlying_type":
        return first_filled([usual, other], len(usual))
    differ = (usual["value"] != other["value"]).fill_null(False) & (usual["value"] == usual["value"])
    merged = first_filled([other, usual], len(usual))
    return with_problem(merged, differ, f"{column} is given in two columns, which differ; keep one")


def _foreign_rates(parsed: Cells) -> Cells:
    if "foreign_rate" not in parsed:
        return {}
    kinds = pl.select(pl.when(is_filled(parsed["foreign_rate"])).then(pl.lit("currency"))).to_series()
    return {"dividend_yield": parsed["foreign_rate"], "underlying_type": sound(kinds)}


def kinds_by_class(asset_classes: pl.Series) -> pl.DataFrame:
    """The types of underlying that a column of asset classes implies."""
    says = cells.as_text(asset_classes).str.contains
    kinds = pl.when(says("(?i)fop|fut") & ~says("(?i)etf|etn|fund")).then(pl.lit("future"))
    return sound(pl.select(kinds.when(says(r"(?i)^(fx|forex)(\W*opt\w*)?$")).then(pl.lit("currency"))).to_series())


def _kinds_by_header(parsed: Cells, given: Given) -> Cells:
    """A pair is of currencies. A future's price, on a row with no spot, is that of the underlying."""
    if "underlying" in given and header_key(given["underlying"][1]) in keys_of(PAIRS):
        kind, rows = "currency", is_filled(parsed["underlying"])
    elif "forward" in given and re.search(r"(?i)\bfut[a-z_ ]*$", given["forward"][1]):
        kind, rows = "future", is_filled(parsed["forward"]) & (~is_filled(parsed["spot"]) if "spot" in parsed else True)
    else:
        return {}
    return {"underlying_type": sound(pl.select(pl.when(rows).then(pl.lit(kind))).to_series())}


def _cash_dividends(given: Given, parser: Parser) -> Cells:
    if "ex date" not in given:
        return {}
    (dates, date_header), (amounts, amount_header) = given["ex date"], given["dividend amount"]
    times = labelled(schedules.parse_expiries(dates, parser.spelling, schedules.start_of_day(parser.now)), date_header)
    paid = labelled(cells.parse_numbers(amounts, parser.spelling), amount_header)
    is_paid = is_filled(paid) & paid["value"].ne_missing(0.0)
    undated = pl.when(~is_filled(times)).then(pl.lit(f"{amount_header.strip()} is filled, but has no ex-date"))
    dividend = pl.concat_list(pl.struct(time=times["value"], amount=paid["value"]))
    found = paid.select(
        value=pl.when((times["value"] > 0) & VALUE.is_not_null()).then(dividend),
        problem=pl.coalesce(PROBLEM, times["problem"], undated),
    )
    return {"dividends": only_where(found, is_paid)}


def _barriers(parsed: Cells, given: Given, parser: Parser) -> Cells:
    """A level under a bare `barrier` is lower or upper as a word such as down-and-out says."""
    if "barrier level" not in given and "knock" not in given:
        return {}
    height = len(next(iter(given.values()))[0])
    words = (
        cells.as_text(given["knock"][0]) if "knock" in given else pl.repeat(None, height, dtype=pl.String, eager=True)
    )
    sides = {column: words.str.contains(pattern).fill_null(False) for column, pattern in _DIRECTIONS.items()}
    found = {}
    if "barrier level" in given:
        level, header = parser.parse("barrier_lower", *given["barrier level"]), given["barrier level"][1].strip()
        level = only_where(level, ~cells.as_text(given["barrier level"][0]).str.contains(SAYS_NONE))
        found = {column: only_where(level, rows) for column, rows in sides.items()}
        advice = (
            f"nothing says whether {header} is a lower or an upper barrier, that knocks in or out; give --column "
            f"{header}=barrier_lower or {header}=barrier_upper with --knock, or a knock column such as down-and-out"
        )
        unsided = is_filled(level) & ~sides["barrier_lower"] & ~sides["barrier_upper"]
        found["barrier_lower"] = with_problem(found["barrier_lower"], unsided, advice)
    for column, rows in sides.items():
        levels = [one[column] for one in (parsed, found) if column in one] or [parser.empty_cell(column)]
        if (lacking := rows & ~is_filled(first_filled(levels, height))).any():
            cell = only_where(found.get(column, parser.empty_cell(column)), rows | True)
            found[column] = with_problem(
                cell, lacking, f"{given['knock'][1].strip()} calls for {column}, which is empty"
            )
    return found


def after_knock_in(filled: Cells) -> Cells:
    """An option that has knocked in is one with no barrier."""
    said = filled["knocked_in"]
    if not (has := said["value"].eq_missing("yes")).any():
        return {}
    could = filled["knock"]["value"].eq_missing("in")
    doubt = "knocked_in is yes, but the row is not an option whose knock is in"
    gone = {column: only_where(filled[column], ~(has & could)) for column in _OF_A_BARRIER}
    return gone | {"knocked_in": with_problem(said, has & ~could, doubt)}
