"""Column names, reduced to what they say."""

import re
import unicodedata
from collections.abc import Sequence

_PERCENT = re.compile(r"(%|[ _(\[](pct|percent))[)\] ]*$", re.IGNORECASE)
_ASIDE = re.compile(r"\((\$|€|£|usd|eur|gbp|chf|jpy|decimal|p\.?a\.?|annual\w*|[a-z]|c/p|call/put|y+-m+-d+)\)")
_NOT_A_LETTER = re.compile(r"[\W_]")


def _plain(header: str) -> str:
    """Full-width letters and signs become the usual ones."""
    return unicodedata.normalize("NFKC", header[:200])


def header_key(header: str) -> str:
    """A header without case, spacing, punctuation or unit: ` Strike Price ($)` gives `strikeprice`."""
    return _NOT_A_LETTER.sub("", _ASIDE.sub("", _PERCENT.sub("", _plain(header).casefold())))


def header_keys(names: str) -> list[str]:
    return [header_key(name) for name in names.split()]


def header_words(header: str) -> set[str]:
    """The words of a header such as `NetQty` or `No. of Contracts`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[%$\d]", _plain(header))}


def says_percent(header: str) -> bool:
    """Whether a header such as `Vol (%)` or `rate_pct` gives its column's unit as percent."""
    return bool(_PERCENT.search(_plain(header)))


def unique_names(headers: Sequence[str]) -> list[str]:
    """The headers as the column names of a frame: a blank one gets its position, a repeated one a count."""
    names: list[str] = []
    for position, header in enumerate(headers, start=1):
        name = stem = header if header.strip() else f"column_{position}"
        count = 1
        while name in names or (name != header and name in headers):
            count += 1
            name = f"{stem}_{count}"
        names.append(name)
    return names
