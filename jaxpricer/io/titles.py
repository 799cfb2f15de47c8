"""The spot, the time and the ticker in the rows above a quote file's header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxpricer.io.dates import AmbiguousDate, read_moment

_LEVEL = r"\$?(\d(?:[\d.,']|[ \u00a0](?=\d{3}\b))*(?<=\d))"
_SPOT = re.compile(rf"\b(?:spot|last|underlying|s0)(?:[ _]price)?\s*[:=\t ]\s*{_LEVEL}(?![\d/-])", re.IGNORECASE)
_TICKER = re.compile(r"([\^$.]?[A-Z][A-Z.]{0,5}) ?\(.*")
_EXPIRY = re.compile(r"\b(expir\w*|maturity)\b", re.IGNORECASE)
_LONGEST_DATE_WORDS = 10


class Titles(NamedTuple):
    """Each as written, or `None`. An `expiry` is that of a file which holds a single one."""

    spot: str | None
    stamp: str | None
    expiry: str | None
    ticker: str | None


def read_titles(rows: Sequence[Sequence[str]]) -> Titles:
    """Read rows such as `SPX (S&P 500 INDEX),1290.59,+7.24` and `Date: 14 March 2026 at 07:34 GMT-4,Bid: 6596.8`."""
    spot = stamp = expiry = ticker = None
    for cells in rows:
        line = "\t".join(cells)[:500]
        if match := _TICKER.fullmatch(cells[0]):
            # The level follows the name, which may itself hold commas.
            levels = [cell for cell in cells[1:] if re.fullmatch(_LEVEL, cell)]
            if levels and not spot:
                ticker, spot = match[1], levels[0]
        if match := _SPOT.search(line):
            spot = spot or match[1]
        before, *after = _EXPIRY.split(line, maxsplit=1)
        stamp = stamp or _find_date(before)
        expiry = expiry or (_find_date(after[-1]) if after else None)
    return Titles(spot, stamp, expiry, ticker)


def _find_date(line: str) -> str | None:
    """The first and longest run of words that reads as a date."""
    words = line.split()
    for start in range(len(words)):
        for end in range(min(start + _LONGEST_DATE_WORDS, len(words)), start, -1):
            text = " ".join(words[start:end]).strip("(),;:")
            try:
                # A bare number in a title is a level or a volume, not a day number.
                if not re.fullmatch(r"\d+\.?\d*", text) and read_moment(text, None):
                    return text
            except AmbiguousDate:
                return text
    return None
