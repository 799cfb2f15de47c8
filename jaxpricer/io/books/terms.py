"""Columns that say in other words what a book column would: a barrier with its direction, a dividend with its date."""

import re

import polars as pl

from jaxpricer.io.books.dated import WITH_FIXINGS
from jaxpricer.io.books.names import PAIRS
from jaxpricer.io.books.parser import Cells, Given, Parser, first_filled, is_filled, labelled, only_where, with_problem
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.cells import PROBLEM, VALUE, valid, where
from jaxpricer.io.tables.headers import header_key, header_keys
from jaxpricer.io.tables.term_words import SAYS_NONE

DIVIDEND_COLUMNS = ("ex date", "dividend amount")
_DIRECTIONS = {"barrier_lower": r"(?i)^d", "barrier_upper": r"(?i)^u"}
_OF_A_BARRIER = ("barrier_lower", "barrier_upper", "knock", "rebate", "monitoring_times")
# A large autocall level means that there is no call, but beside levels with % signs one of this size has lost its own.
_PERCENT_LIKE_CALL_LEVEL = (10.0, 500.0)


def in_book_columns(parsed: Cells, given: Given, parser: Parser) -> Cells:
    """The parsed cells of a book or a market file, with these columns folded into the usual ones."""
    parsed = parsed | _unsigned_call_levels(parsed, given)
    for restated in (
        _foreign_rates(parsed),
        _kinds_by_header(parsed, given),
        _cash_dividends(given, parser),
        _barriers(parsed, given, parser),
    ):
        for column, cell in restated.items():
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
    kinds = where(is_filled(parsed["foreign_rate"]), pl.lit("currency"))
    return {"dividend_yield": parsed["foreign_rate"], "underlying_type": valid(kinds)}


def kinds_by_class(asset_classes: pl.Series) -> pl.DataFrame:
    """The types of underlying that a column of asset classes implies."""
    says = cells.as_text(asset_classes).str.contains
    kinds = pl.when(says("(?i)fop|fut") & ~says("(?i)etf|etn|fund")).then(pl.lit("future"))
    return valid(pl.select(kinds.when(says(r"(?i)^(fx|forex)(\W*opt\w*)?$")).then(pl.lit("currency"))).to_series())


def _kinds_by_header(parsed: Cells, given: Given) -> Cells:
    """A pair is of currencies. A future's price, on a row with no spot, is that of the underlying."""
    if "underlying" in given and header_key(given["underlying"].header) in header_keys(PAIRS):
        kind, rows = "currency", is_filled(parsed["underlying"])
    elif "forward" in given and re.search(r"(?i)\bfut[a-z_ ]*$", given["forward"].header):
        kind, rows = "future", is_filled(parsed["forward"]) & (~is_filled(parsed["spot"]) if "spot" in parsed else True)
    else:
        return {}
    return {"underlying_type": valid(where(rows, pl.lit(kind)))}


def _cash_dividends(given: Given, parser: Parser) -> Cells:
    if "ex date" not in given:
        return {}
    (dates, date_header), (amounts, amount_header) = given["ex date"], given["dividend amount"]
    times = labelled(schedules.parse_expiries(dates, parser.spelling, schedules.start_of_day(parser.now)), date_header)
    paid = labelled(cells.parse_numbers(amounts, parser.spelling), amount_header)
    is_paid = is_filled(paid) & paid["value"].ne_missing(0.0)
    undated = pl.when(~is_filled(times)).then(pl.lit(f"{amount_header.strip()} is filled, but has no ex-date"))
    dividend = pl.concat_list(pl.struct(time=times["value"], amount=paid["value"]))
    dividends = paid.select(
        value=pl.when((times["value"] > 0) & VALUE.is_not_null()).then(dividend),
        problem=pl.coalesce(PROBLEM, times["problem"], undated),
    )
    return {"dividends": only_where(dividends, is_paid)}


def _barriers(parsed: Cells, given: Given, parser: Parser) -> Cells:
    """A level under a plain `barrier` header is the lower or upper barrier, as a word such as down-and-out says."""
    if "barrier level" not in given and "knock" not in given:
        return {}
    height = len(next(iter(given.values())).cells)
    words = cells.as_text(given["knock"].cells) if "knock" in given else cells.nulls(height)
    sides = {column: words.str.contains(pattern).fill_null(False) for column, pattern in _DIRECTIONS.items()}
    barriers = {}
    if "barrier level" in given:
        level, header = parser.parse("barrier_lower", *given["barrier level"]), given["barrier level"].header.strip()
        level = only_where(level, ~cells.as_text(given["barrier level"].cells).str.contains(SAYS_NONE))
        barriers = {column: only_where(level, rows) for column, rows in sides.items()}
        advice = (
            f"nothing says whether {header} is a lower or an upper barrier, that knocks in or out; give --column "
            f"{header}=barrier_lower or {header}=barrier_upper with --knock, or a knock column such as down-and-out"
        )
        unsided = is_filled(level) & ~sides["barrier_lower"] & ~sides["barrier_upper"]
        barriers["barrier_lower"] = with_problem(barriers["barrier_lower"], unsided, advice)
    for column, rows in sides.items():
        levels = [one[column] for one in (parsed, barriers) if column in one] or [parser.empty_cell(column)]
        if (lacking := rows & ~is_filled(first_filled(levels, height))).any():
            cell = only_where(barriers.get(column, parser.empty_cell(column)), rows | True)
            problem = f"{given['knock'].header.strip()} calls for {column}, which is empty"
            barriers[column] = with_problem(cell, lacking, problem)
    return barriers


def _unsigned_call_levels(parsed: Cells, given: Given) -> Cells:
    others = [
        cells.has_percent_sign(given[name].cells) for name in ("coupon_level", "protection_level") if name in given
    ]
    if "autocall_level" not in given or not others:
        return {}
    is_bare = ~cells.has_percent_sign(given["autocall_level"].cells)
    rows = VALUE.is_between(*_PERCENT_LIKE_CALL_LEVEL) & is_bare & pl.any_horizontal(others)
    advice = "autocall_level has no % sign, though the other levels have; add one, or write none if there is no call"
    return {"autocall_level": with_problem(parsed["autocall_level"], rows, advice)}


def misplaced_fixings(filled: Cells) -> Cells:
    """Without its dates an average would be taken as continuous."""
    if not (is_observed := is_filled(filled["observation_times"])).any():
        return {}
    rows = filled["type"]["value"].is_in(WITH_FIXINGS) & is_observed & ~is_filled(filled["fixing_times"])
    advice = "observation_times is given, but this row takes its dates from fixing_times; fill that"
    return {"fixing_times": with_problem(filled["fixing_times"], rows, advice)}


def after_knock_in(filled: Cells) -> Cells:
    """An option that has knocked in is one with no barrier, and a note that has is no longer monitored."""
    if not (has_knocked := filled["knocked_in"]["value"].eq_missing("yes")).any():
        return {}
    is_knock_in, is_note = filled["knock"]["value"].eq_missing("in"), filled["type"]["value"].eq_missing("autocall")
    gone = {column: only_where(filled[column], ~(has_knocked & is_knock_in)) for column in _OF_A_BARRIER}
    gone["monitoring_times"] = only_where(gone["monitoring_times"], ~(has_knocked & is_note))
    problem = "knocked_in is yes, but the row is neither an autocall nor an option whose knock is in"
    return gone | {"knocked_in": with_problem(filled["knocked_in"], has_knocked & ~is_knock_in & ~is_note, problem)}
