"""Whether a header that is not read looks like a term of a contract or a market. Books and chains share these words."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from enum import Enum

from jaxpricer.io.tables.headers import header_key, header_words


class Term(Enum):
    CONTRACT = "contract"
    CARRY = "carry"  # such as a borrow or repo rate, which brokers do not list as mere information
    MARKET = "market"  # or a variant of a usual column
    SIZE = "size"


_WORDS = {
    Term.CONTRACT: re.compile(
        r"barriers?|barr|hurdle|knock\w*|k[io]|kiko|koki|rebates?|triggers?|touch\w*|quanto|compo|averaging|asian"
        r"|fixings?|lookback|cliquet|basket|memory|participation|gearing|autocall\w*|callable|bermudan|american|amer"
        r"|european|monitor\w*|obs|observations?|digital|binary|resets?|hurst|extreme|exotic|chooser|bonus|stepdown"
    ),
    Term.CARRY: re.compile(r"borrow|repo|carry|funding|lending|loan|htb|storage|convenience|foreign|domestic"),
    Term.MARKET: re.compile(
        r"yields?|yld|dividends?|divs?|dvd|correlations?|corr|heston|sabr|jumps?|exercise|exer|style|compounding"
        r"|daycount|payout|payoff|leverage"
    ),
    Term.SIZE: re.compile(r"notional|nominal|lots?|ratio|deliverable|multiplier|size"),
}
_WHOLE_HEADERS = {
    Term.CONTRACT: re.compile(
        r"(local|global|strike|payoff)?(cap|floor)(level|strike|price|rate)?|(average|avg)(type|method|start|end|dates)?"
        r"|weights|initialspots?|starttime|(forward|fwd)start\w*|striketype|(upper|lower|second|cap|spread)strike"
        r"|(strike|k|underlying|spot|barrier)[12]|missedcoupons|(call|put)(dates|ccy|currency)|ae|ea|ameur?|eur?am|h"
        r"|(is|on)future|worstof"
        r"|(time|tenor|maturity|term)units?|power|conversionratio|barlevel|barrierlevel[12]"
    ),
    Term.CARRY: re.compile(
        r"(fx)?(dom|for|base|quote|term|ccy[12])(ccy|currency)?rate|r[fd2]|b|dy|fxvol|(fwd|forward)(pts|points)"
    ),
}
# These words name a market term unless the header also has one of `_QUALIFIERS`: `rate` does, and `FX rate` does not.
_LOOSE_WORDS = re.compile(
    r"vols?|volatility|variance|rates?|forward|fwd|discount|skew|smile|spot|strike|expiry|expiration|maturity|tenor"
)
_QUALIFIERS = re.compile(
    r"code|group|expected|cost|fx|exchange|currency|ccy|trade|traded|month|year|week|day|index|benchmark|date|time|ts"
    r"|type|cut|curve|surface"
)
# A header with any of these is a label, a result or a matter of accounts, whatever its other words.
_HARMLESS = re.compile(
    r"ids?|isin|names?|source|notes?|comments?|description|desc|label|tag|bucket|desk|book|trader|account|investment"
    r"|reference|ref|input|d|delta|gamma|vega|theta|rho|pnl|error|tol|tolerance|status|mark|result|check|prob\w*"
    r"|gain|loss|change|chg|income|received|accrued|reinvest|tax|commission|margin|hist|historical|realized|realised"
    r"|rank|percentile|prev|previous|prior|old|entry|distance|bid|ask|curve"
)
_RESULTS = re.compile(r"(european|american|bermudan)(price|value|premium)|blackvol")
# A header is a misspelling of a known name if it is this similar and the name is this long, unless it is another word.
_LEAST_SIMILARITY, _SHORTEST_NAME = 0.84, 5
_OTHER_WORDS = ("mode", "expired", "exercised", "modelled", "modeled", "payment")
# A cell that says there is no such term does not fill its column.
SAYS_NONE = r"(?i)^([0.,]+ ?%?|no?|f|false|vanilla)$"


def has_word(pattern: re.Pattern[str], words: Iterable[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def is_harmless(header: str) -> bool:
    return has_word(_HARMLESS, header_words(header)) or bool(_RESULTS.fullmatch(header_key(header)))


def term_named(header: str) -> Term | None:
    key, words = header_key(header), header_words(header)
    if is_harmless(header):
        return None
    for term, pattern in _WORDS.items():
        if has_word(pattern, [*words, key]) or (term in _WHOLE_HEADERS and _WHOLE_HEADERS[term].fullmatch(key)):
            return term
    return Term.MARKET if has_word(_LOOSE_WORDS, words) and not has_word(_QUALIFIERS, words) else None


def misspelling_of(key: str, names: Collection[str]) -> str | None:
    """The name that a header's key nearly is: by a few letters of a long name, or by two letters that are swapped."""
    similar = get_close_matches(key, [name for name in names if len(name) >= _SHORTEST_NAME], 1, _LEAST_SIMILARITY)
    swapped = (key[:at] + key[at + 1] + key[at] + key[at + 2 :] for at in range(len(key) - 1) if len(key) > 2)
    return None if key in _OTHER_WORDS else next((name for name in (*similar, *swapped) if name in names), None)


def advice_on(header: str, name: str = "NAME") -> str:
    return f"give --column {quoted(header)}={name} to read it, or --ignore {quoted(header)}"


def quoted(header: str) -> str:
    """As a shell would need it."""
    return header if re.fullmatch(r"\w+", header) else f"'{header}'"
