"""The spot, the time and the ticker in the rows above a header, and the remarks under a table."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from jaxpricer.io.columns.cells import SIGNS
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values.dates import find_date

_LEVEL = r"\$?(\d(?:[\d.,']|[ \u00a0](?=\d{3}\b))*(?<=\d))"
_SPOT = re.compile(rf"\b(?:spot|last|underlying|s0)(?:[ _]price)?\s*[:=\t ]\s*{_LEVEL}(?![\d/-])", re.IGNORECASE)
_SPOT_HEADERS = ("last", "spot", "lastprice", "spotprice", "underlyingprice")
_TICKER = re.compile(r"([\^$.]?[A-Z][A-Z.]{0,5}) ?\(.*")
_QUOTES_FOR = re.compile(r"(?i)\b(?:quotes?|chain) for ([\^$.]?[A-Z][A-Z./]{0,5})(?: on\b| as of\b|\s*$)")
_EXPIRY = re.compile(r"\b(expir\w*|maturity)\b", re.IGNORECASE)
# A date that heads one expiry's quotes is followed by its days: 16 APR 27 (91) 100, or 16-Apr-27 (91d).
_EXPIRY_WITH_DAYS = re.compile(
    r"(?i)^(.{6,20}?)\s*(?:\(\d+ ?(?:d|days|dte)?\)|\b\d+ days? to expir\w*)\s*(?P<size>\d\S*)?"
)
_STAMPED = re.compile(r"(?i)\b(as of|downloaded|generated|exported)\b")
_AS_OF = re.compile(r"(?i)\b(as (of|at|on)|valuation|quote date)\b")
_OF_THE_PAST = re.compile(r"(?i)\b(opened|inception|ex-?div\w*|earnings)\b")
_UNTIL = re.compile(r"(?i) (to|through|thru|until|and|[-\u2013]) ")
_FOOTER_ROWS = 20


class Titles(NamedTuple):
    """What the rows above a header say. Texts are as written, or `None` if they are not given."""

    spot: str | None
    stamp: str | None  # the date, and perhaps the time, of the table
    expiry: str | None  # the expiry of the quotes under these titles
    ticker: str | None
    sides: tuple[float, ...]  # +1 for calls and -1 for puts, in the order in which a row of just those words has them
    listed: bool  # the titles are from a broker's page of US quotes


def read_titles(rows: Sequence[Sequence[str]]) -> Titles:
    """Read rows such as `SPX (S&P 500 INDEX),1290.59,+7.24` and `Date: 14 March 2026 at 07:34 GMT-4,Bid: 6596.8`."""
    spot = expiry = ticker = None
    stamps: list[tuple[bool, bool, int, str]] = []  # ranked so that the least is the likeliest date of the table
    sides: tuple[float, ...] = ()
    listed = False
    for cells in ([cell for cell in row if cell] for row in rows):
        line = "\t".join(cells)[:500]
        if match := _TICKER.fullmatch(cells[0]):
            # The level follows the name, which may itself hold commas.
            levels = [cell for cell in cells[1:] if re.fullmatch(_LEVEL, cell)]
            if levels and not spot:
                ticker, spot = match[1], levels[0]
        if match := _QUOTES_FOR.search(line):
            ticker, listed = ticker or match[1].upper(), "stock quote" in line.lower()
        if match := _SPOT.search(line):
            spot = spot or match[1]
        if all(header_key(cell) in SIGNS and len(cell) > 2 for cell in cells):
            sides = tuple(dict.fromkeys(SIGNS[header_key(cell)] for cell in cells))
        if (heading := _EXPIRY_WITH_DAYS.match(line)) and (day := find_date(heading[1])):
            expiry = day
            continue
        before, *after = _EXPIRY.split(line, maxsplit=1)
        if stamp := _last_of_period(before):
            stamps.append((bool(_OF_THE_PAST.search(before)), not _AS_OF.search(before), len(stamps), stamp))
        expiry = (find_date(f"date {after[-1].lstrip(':')}") if after else None) or expiry
    return Titles(spot or _spot_under_header(rows), min(stamps)[-1] if stamps else None, expiry, ticker, sides, listed)


def _last_of_period(line: str) -> str | None:
    """The date in a line. A statement for `12/15/26 through 1/15/27` shows what was held at the end."""
    first = find_date(line)
    rest = " ".join(line.split()).partition(first)[2] if first else ""
    return (find_date(rest[until.end() :]) if (until := _UNTIL.match(rest)) else None) or first


def _spot_under_header(rows: Sequence[Sequence[str]]) -> str | None:
    """The stock's own quote may be a small table."""
    pairs = (pair for names, values in pairwise(rows) for pair in zip(names, values, strict=False))
    levels = (re.fullmatch(_LEVEL, value) for name, value in pairs if header_key(name) in _SPOT_HEADERS)
    return next((level[1] for level in levels if level), None)


def is_unusual_size(heading: str) -> bool:
    """Whether an expiry's heading gives a contract size such as 10 or 100/25, which marks an adjusted series."""
    match = _EXPIRY_WITH_DAYS.match(heading)
    return bool(match and match["size"] not in (None, "100"))


def stamp_among(remarks: Sequence[Sequence[str]]) -> str | None:
    """The date in a remark such as `Date downloaded 01/15/2027 3:32 PM ET`."""
    for line in (", ".join(filter(None, row))[:500] for row in remarks):
        if (cue := _STAMPED.search(line)) and (stamp := find_date(line[cue.end() :])):
            return stamp
    return None


def footers(rows: pl.DataFrame) -> list[list[str]]:
    """The last rows of a table that have few cells."""
    cells = rows.tail(_FOOTER_ROWS).drop(RAGGED).select(pl.col(pl.String)).rows()
    return [list(row) for row in cells if sum(map(bool, row)) <= 3]
