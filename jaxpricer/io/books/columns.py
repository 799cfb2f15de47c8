"""Find a book's columns among its headers."""

from collections.abc import Mapping, Sequence

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books import sizes
from jaxpricer.io.books.names import (
    FALLBACKS,
    LOOSE_SYMBOLS,
    LOOSE_UNDERLYINGS,
    LOT_SIZES,
    PAIRS,
    SYMBOLS,
    Names,
    keys_of,
)
from jaxpricer.io.columns import cells
from jaxpricer.io.tables.headers import header_key, says_percent

_ANY_CELLS_SUIT = ("underlying", "asset_class", "currency", "detail", "as_of", "barrier level", "ex date")


def types_in(column: pl.Series, names: Names) -> set[str]:
    """The types that these cells name."""
    if not column.count():
        return set()
    return set(cells.parse_words(column, names.catalogue.type_words)["value"].unique().drop_nulls())


def locate_columns(name: str, headers: Sequence[str], sample: pl.DataFrame, known: Names) -> dict[str, int]:
    """The position of each column that has a meaning. `sample` settles names that brokers use for different things."""
    keys = [known.key(header) for header in headers]

    def named(names: str) -> list[int]:
        return [at for wanted in keys_of(names) for at, key in enumerate(keys) if key == wanted]

    def suits(column: str, at: int) -> bool:
        return bool(types_in(sample[str(at)], known)) if column == "type" else _suits(column, sample[str(at)])

    found: dict[str, list[tuple[int, int]]] = {}
    for at, key in enumerate(keys):
        for column, loose in known.meanings.get(key, ()):
            found.setdefault(column, []).append((loose, at))
    # rf is the risk-free rate, unless there is a domestic rate, or the row is on a currency.
    is_fx = named(f"rd domestic_rate {PAIRS}") or ("underlying_type" in found and len(found.get("rate", ())) > 1)
    if (foreign := named("rf")) and "foreign_rate" not in found and is_fx:
        found["foreign_rate"] = [(True, at) for at in foreign]
        found["rate"] = [claim for claim in found["rate"] if claim[1] not in foreign]
    # A dividend that has a date is cash.
    cash = [
        at for at in named("dividend div") * bool(named(FALLBACKS["ex date"])) if _is_cash(headers[at], sample[str(at)])
    ]
    found["dividend_yield"] = [claim for claim in found.get("dividend_yield", ()) if claim[1] not in cash]
    found["forward"] = [(loose, at) for loose, at in found.get("forward", ()) if not loose or suits("forward", at)]
    typed = [(loose, at) for loose, at in found.get("type", ()) if suits("type", at)]
    typed = typed or [(0, at) for at in named("side") if suits("type", at)]
    spelt_out = bool(typed and "strike" in found)

    positions: dict[str, int] = {"dividend amount": cash[0]} if cash else {}
    candidates = named(SYMBOLS) + ([] if spelt_out else named(LOOSE_SYMBOLS))
    with_options = [at for at in candidates if cells.symbol_share(sample[str(at)])]
    for at in [*with_options, *named("symbol symbol_cusip")][:1]:
        positions["symbol"] = at
    # A broker's Type may be OPTION, or Margin, beside a symbol or another column that says call or put.
    untyped = [(loose, at) for loose, at in found.get("type", ()) if (loose, at) not in typed]
    if typed or with_options or ("symbol" in positions and "strike" not in found):
        classes = [(loose, at) for loose, at in untyped if suits("asset_class", at) or not sample[str(at)].count()]
        found["type"] = typed + [candidate for candidate in untyped if candidate not in classes]
        if classes and not named(FALLBACKS["asset_class"]):
            positions["asset_class"] = classes[0][1]
    # Side may be call or put, and Position long or short.
    found["side"] = [(loose, at) for loose, at in found.get("side", ()) if not suits("type", at)]
    found["quantity"] = [
        (loose, at) for loose, at in found.get("quantity", ()) if suits("quantity", at) or not suits("side", at)
    ]
    types = {word for _, at in typed for word in types_in(sample[str(at)], known)}
    for column, claims in found.items():
        # Twice a `coupon` in a book with no autocall is no ambiguity.
        if (
            column in known.catalogue.special_columns
            and len(claims) > 1
            and not types & {*known.catalogue.types_with(column)}
        ):
            continue
        if claims := sorted(claim for claim in claims if claim[1] != positions.get("symbol")):
            positions[column] = _only_claim(name, headers, column, claims)

    for column, names in FALLBACKS.items():
        names += f" {LOT_SIZES}" * (column == "multiplier" and not with_options)
        free = [at for at in named(names) if at not in positions.values()]
        fitting = [at for at in free if column in _ANY_CELLS_SUIT or suits(column, at)]
        if column not in positions and (fitting := fitting or free * (column in ("mark", "last"))):
            positions[column] = fitting[0]
    if not positions.keys() >= (pair := {"ex date", "dividend amount"}):
        positions = {column: at for column, at in positions.items() if column not in pair}
    return positions | sizes.locate_sizes(headers, sample, positions, "symbol" in positions and not spelt_out)


def column_of_tickers(headers: Sequence[str], sample: pl.DataFrame, positions: Mapping[str, int]) -> int | None:
    """One that is not read, and that has nothing but tickers."""
    for at, header in enumerate(headers):
        if at not in positions.values() and header_key(header) in keys_of(LOOSE_UNDERLYINGS):
            names = cells.as_text(sample[str(at)]).drop_nulls()
            if len(names) and names.str.contains(r"^[A-Z]{2,6}([./][A-Z]{1,2})?$").all():
                return at
    return None


def _is_cash(header: str, sample: pl.Series) -> bool:
    return not says_percent(header) and not cells.has_percent_sign(sample).any()


def _only_claim(name: str, headers: Sequence[str], column: str, claims: list[tuple[int, int]]) -> int:
    (loose, first), *others = claims
    if others and others[0][0] == loose:
        pair = f"{headers[first].strip()!r} and {headers[others[0][1]].strip()!r}"
        raise InputError(f"{name}: the columns {pair} both mean {column}; rename or remove one")
    return first


def _suits(column: str, sample: pl.Series) -> bool:
    """Whether any of these cells could belong to the column."""
    text = cells.as_text(sample).drop_nulls().unique()
    if column == "side":
        return sizes.has_sides(text)
    if column == "asset_class":
        return text.str.contains(
            "(?i)opt|stock|stk|equit|share|etf|fund|futur|bond|cash|margin|short|long|^buy|^sell"
        ).any()
    return sizes.has_numbers(text)
