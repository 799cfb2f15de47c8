"""Files that look like quotes but are not read, refused by what they seem to be."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.sizes import names_holdings
from jaxpricer.io.chains import columns
from jaxpricer.io.columns.cells import as_text
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.term_words import SAYS_NONE, Term, advice_on, misspelling_of, term_named
from jaxpricer.io.values.dates import read_moment, read_tenor

Rows = Sequence[Sequence[str]]

_DELTA = re.compile(r"\d\d?(d|δ|delta)?(rr|bf|fly|str\w*)|\d\d?(d|δ|delta)(c|p|call|put)|\d\d?(δ|delta)|(rr|bf)\d\dd?")
_DELTA_WORDS = {"delta", "deltas", "riskreversal", "butterfly", "rr", "bf"}
_TENOR_AND_LEVEL = re.compile(r"(iv|vol)?\d+[dwmy](\d+|atm)(iv|vol)?")
# Expiries are mostly a week or more apart, and a history has a row for each trading day.
_LONGEST_HISTORY_STEP = 3


def refuse_other_layouts(name: str, rows: Rows) -> None:
    """Look at the first rows of a file in which no header names both a contract and its quote."""
    if any(map(columns.score_header, rows)):
        return
    by_delta = InputError(f"{name} seems to be a smile quoted by delta, which is not read; give the vols by strike")
    for at, row in enumerate(rows):
        if _is_by_delta(row):
            raise by_delta
        if row and columns.role_of(row[0]) == "date" and _is_history(rows[: at + 1], rows[at + 1 :]):
            raise InputError(
                f"{name} seems to be a history of vols or rates, with a row for each day, which is not read; give one "
                "day's quotes by strike and expiry (if the dates are expiries, name their column Expiry)"
            )
        if names_holdings(row):
            raise InputError(f"{name} seems to be a list of positions, with no quotes; give it to price or risk")
    if _is_by_delta([row[0] for row in rows if row]):
        raise by_delta


def refuse_unread_terms(name: str, headers: Sequence[str], rows: pl.DataFrame, has_forwards: bool) -> None:
    """Refuse a plain table with a column that may change the vols. Known forwards already include all carry."""
    for at, header in enumerate(map(str.strip, headers)):
        key, term = header_key(header), term_named(header)
        if columns.role_of(header) or not (~as_text(rows[str(at)]).str.contains(SAYS_NONE)).any():
            continue
        is_carry = term is Term.CARRY or (term is Term.MARKET and re.search(r"div|yield", key))
        if misspelling_of(key, ("exercise", "exercisestyle", "exercisetype")):
            raise InputError(f"{name}: the column {header!r} is not read; {advice_on(header, 'style')}")
        if term is Term.CONTRACT or (is_carry and not has_forwards):
            raise InputError(f"{name}: the column {header!r} is not read, and may change the vols; {advice_on(header)}")


def _is_by_delta(labels: Sequence[str]) -> bool:
    keys = {header_key(label) for label in labels}
    words = {header_key(word) for label in labels[:1] for word in re.split(r"[\\/]", label)}
    # 25D alone may be days, but not beside ATM.
    return bool((keys | words) & _DELTA_WORDS or any(map(_DELTA.fullmatch, keys)) or {"atm", "25d"} <= keys)


def _is_history(above: Rows, body: Rows) -> bool:
    """The last row of `above` is a header whose first column is of dates."""
    labels = above[-1][1:]
    if not body or not any(row and _day(row[0]) for row in body[:3]):
        return False
    if any(read_tenor(label) or _TENOR_AND_LEVEL.fullmatch(header_key(label)) for label in labels):
        return True
    days = [day for row in body if row and (day := _day(row[0]))]
    daily = len(days) > 2 and median(abs(later - day) for day, later in pairwise(days)) <= _LONGEST_HISTORY_STEP
    return daily or any("histor" in cell.lower() for row in above for cell in row)


def _day(text: str) -> int | None:
    try:
        moment = read_moment(text.strip(), "mdy") or read_moment(text.strip(), "dmy")
    except ValueError:
        return None
    return moment.toordinal() if moment else None
