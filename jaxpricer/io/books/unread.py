"""Columns that are not read, and yet look as if they would change a price. Rows that fill one are not priced."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import polars as pl

from jaxpricer.io.books.names import FALLBACKS, PAIRED, Names, keys_of
from jaxpricer.io.books.sizes import unused_sides
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values import cells

# A header with one of these words is a term of a contract, wherever it is found.
_CONTRACT_TERMS = re.compile(
    r"barriers?|knock\w*|k[io]|kiko|koki|rebates?|triggers?|touch\w*|quanto|compo|averaging|asian|fixings?|lookback"
    r"|cliquet|basket|worst|memory|participation|gearing|autocall\w*|callable|bermudan|american|european|monitor\w*"
    r"|observations?|digital|binary|resets?|hurst|extreme|exotic|chooser|bonus"
)
_WHOLE_TERMS = re.compile(
    r"(local|global|strike|payoff)?(cap|floor)(level|strike|price)?|average(type|method)?|weights|initialspots?"
    r"|(forward)?start(time)?|forwardstart\w*|striketype|(upper|lower|second|cap)strike|strike\d|missedcoupons"
)
# These are terms of a market or a model, or variants of a usual column. A broker lists many as mere information.
_MARKET_TERMS = re.compile(
    r"vols?|volatility|variance|rates?|yields?|yld|dividends?|divs?|borrow|repo|carry|funding|forward|fwd|discount"
    r"|correlations?|corr|heston|jumps?|skew|smile|spot|strike|expiry|expiration|maturity|tenor|exercise|style"
    r"|compounding|daycount|payout|foreign|domestic|rf|rd|leverage"
)
_SIZE_TERMS = re.compile(r"notional|nominal|lots?|ratio|deliverable|multiplier|size")
# And one with any of these is a label, a result or a matter of accounts.
_HARMLESS = re.compile(
    r"id|ids|name|names|code|source|notes?|comments?|description|desc|label|tag|bucket|group|desk|book|trader|account"
    r"|expected|reference|ref|input|d|delta|gamma|vega|theta|rho|pnl|error|tol|tolerance|status|mark|result|check"
    r"|cost|gain|loss|change|chg|income|received|accrued|reinvest|tax|fx|exchange|commission|margin|currency|ccy"
    r"|hist|historical|realized|realised|rank|percentile|prev|previous|prior|old|entry|trade|traded|distance|bid|ask"
    r"|month|year|week|day|index|benchmark"
)
# Under a header such as `product`, these say that a row is more than a plain call or put.
_DESCRIBING = re.compile(r"product|structure|payoff|kind|type|subtype|class|category|family|flavou?r|feature")
_OTHER_CONTRACTS = {
    r"asian|lookback|cliquet|quanto|basket|chooser|compound|forward.?start": pl.lit(True),
    r"digital|binary|touch": pl.col("type").is_in(["call", "put"]),
    r"barrier|knock|\b(up|down).(and.)?(in|out)\b": pl.col("barrier_lower").is_null()
    & pl.col("barrier_upper").is_null(),
    r"american|bermudan": pl.col("style").is_null() & pl.col("exercise_times").is_null(),
}
# A header this like a known name, and at least this long, is taken for a misspelling of it.
_ALIKE, _SHORTEST_NAME = 0.84, 5
_LABELS = ("underlying", "side", "days")


def _words(header: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", header[:200])]


def _has(pattern: re.Pattern[str], words: Sequence[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def _advice(header: str, name: str = "NAME") -> str:
    quoted = header if re.fullmatch(r"\w+", header) else f"'{header}'"
    return f"give --column {quoted}={name} to read it, or --ignore {quoted}"


def _misspelt(key: str, known: Names) -> str | None:
    """The column whose name this nearly is: by a few letters of a long name, or by two that are swapped."""
    names = {name: columns[0][0] for name, columns in known.meanings.items() if columns[0][0] not in _LABELS}
    alike = get_close_matches(key, [name for name in names if len(name) >= _SHORTEST_NAME], 1, _ALIKE)
    swapped = (key[:at] + key[at + 1] + key[at] + key[at + 2 :] for at in range(len(key) - 1) if len(key) > 2)
    return next((names[name] for name in (*alike, *swapped) if name in names), None)


def unread_terms(
    headers: Sequence[str], positions: Mapping[str, int], known: Names, is_export: bool = False, weighed: bool = False
) -> dict[int, str]:
    """By position, what to say of each such column.

    Args:
        is_export: The options have marks and no model, so that their values do not rest on a market.
        weighed: The rows will be totalled, so their sizes matter.
    """
    is_sized = "quantity" in positions and bool(positions.keys() & {"multiplier", "symbol"})
    spare = {key for column, names in FALLBACKS.items() if column not in PAIRED for key in keys_of(names)}
    doubts = {}
    for at, header in enumerate(map(str.strip, headers)):
        key, words = known.key(header), _words(header)
        # A looser name for a column that is already there says nothing new. But rf may be a foreign rate.
        is_repeat = key in spare or (key in known.meanings and key not in ("rf", "rd", "dividend", "div"))
        if at in positions.values() or not key or is_repeat or _has(_HARMLESS, words):
            continue
        is_term = _has(_CONTRACT_TERMS, words) or bool(_WHOLE_TERMS.fullmatch(key))
        is_term = is_term or (not is_export and _has(_MARKET_TERMS, [*words, key]))
        is_term = is_term or (weighed and not is_sized and _has(_SIZE_TERMS, words))
        if (meant := _misspelt(key, known)) and meant not in positions:
            doubts[at] = f"the column {header!r} is not read, and may be {meant}; {_advice(header, meant)}"
        elif is_term or (meant and not is_export):
            doubts[at] = f"the column {header!r} is not read, and may change the price; {_advice(header)}"
    return doubts


def unread_sides(headers: Sequence[str], sample: pl.DataFrame, positions: Mapping[str, int]) -> dict[int, str]:
    names = {at: headers[at].strip() for at in unused_sides(headers, sample, positions)}
    return {
        at: f"the column {name!r} may say which rows are short; {_advice(name, 'side')}" for at, name in names.items()
    }


def where_filled(doubts: Mapping[int, str], rows: pl.DataFrame) -> pl.Series:
    """For each row, what to say of the first such column that it fills."""
    said = (pl.when(cells.as_text(rows[str(at)]).is_not_null()).then(pl.lit(text)) for at, text in doubts.items())
    return rows.with_columns(doubt=pl.coalesce(*said, pl.lit(None, pl.String)))["doubt"]


def other_contracts(headers: Sequence[str], positions: Mapping[str, int], rows: pl.DataFrame) -> list[pl.Expr]:
    """For a book's values: where a column that describes the rows names a contract that their terms do not make."""
    faults: list[pl.Expr] = []
    for at, header in enumerate(map(str.strip, headers)):
        is_free = at not in positions.values() or at == positions.get("asset_class")
        if not is_free or not _has(_DESCRIBING, [*_words(header), header_key(header)]):
            continue
        text = cells.as_text(rows[str(at)])
        for pattern, is_lacking in _OTHER_CONTRACTS.items():
            if (says := text.str.contains(f"(?i){pattern}").fill_null(False)).any():
                reason = f"', which the row's terms do not make; fill those, or {_advice(header)}"
                faults.append(pl.when(is_lacking & says).then(f"{header} is '" + text.str.head(40) + reason))
    return faults
