"""Find a book's columns among its headers."""

from collections.abc import Mapping, Sequence

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books import sizes
from jaxpricer.io.books.names import FALLBACKS, PAIRS, Names
from jaxpricer.io.columns import cells
from jaxpricer.io.tables.headers import header_key, header_keys, says_percent

# With a fit, a column of tickers under one of these headers says which rows the fit is for.
_LOOSE_UNDERLYINGS = "stock index security root name instrument company issuer"
# These give the multiplier only in a book with no option symbols. Otherwise they may be the size of a tax lot.
_LOT_SIZES = "lot_size market_lot"
_ASSET_CLASS = "(?i)opt|stock|stk|equit|share|etf|fund|futur|bond|cash|margin|short|long|^buy|^sell"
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
        return [at for wanted in header_keys(names) for at, key in enumerate(keys) if key == wanted]

    def suits(column: str, at: int) -> bool:
        """Whether any of the cells at this position could belong to the column."""
        given = sample[str(at)]
        if column == "type":
            return bool(types_in(given, known))
        if column == "asset_class":
            return cells.as_text(given).str.contains(_ASSET_CLASS).any()
        return sizes.has_sides(given) if column == "side" else sizes.has_numbers(given)

    # For each column, the headers that claim to be it, as (whether the name is only a loose one, position).
    claims: dict[str, list[tuple[int, int]]] = {}
    for at, key in enumerate(keys):
        for column, loose in known.meanings.get(key, ()):
            claims.setdefault(column, []).append((loose, at))
    # rf is the risk-free rate, unless there is a domestic rate, or the row is on a currency.
    is_fx = named(f"rd domestic_rate {PAIRS}") or ("underlying_type" in claims and len(claims.get("rate", ())) > 1)
    if (foreign := named("rf")) and "foreign_rate" not in claims and is_fx:
        claims["foreign_rate"] = [(True, at) for at in foreign]
        claims["rate"] = [claim for claim in claims["rate"] if claim[1] not in foreign]
    # A dividend that has a date is cash.
    dated = named("dividend div") if named(FALLBACKS["ex date"]) else []
    cash = [at for at in dated if not says_percent(headers[at]) and not cells.has_percent_sign(sample[str(at)]).any()]
    claims["dividend_yield"] = [claim for claim in claims.get("dividend_yield", ()) if claim[1] not in cash]
    claims["forward"] = [(loose, at) for loose, at in claims.get("forward", ()) if not loose or suits("forward", at)]
    typed = [(loose, at) for loose, at in claims.get("type", ()) if suits("type", at)]
    typed = typed or [(0, at) for at in named("side") if suits("type", at)]
    spelt_out = bool(typed and "strike" in claims)

    positions: dict[str, int] = {"dividend amount": cash[0]} if cash else {}
    candidates = named(sizes.SYMBOLS) + ([] if spelt_out else named(sizes.LOOSE_SYMBOLS))
    with_options = [at for at in candidates if cells.symbol_share(sample[str(at)])]
    for at in [*with_options, *named("symbol symbol_cusip")][:1]:
        positions["symbol"] = at
    # A broker's Type may be OPTION or Margin, while a symbol or another column says call or put.
    untyped = [(loose, at) for loose, at in claims.get("type", ()) if (loose, at) not in typed]
    if typed or with_options or ("symbol" in positions and "strike" not in claims):
        classes = [(loose, at) for loose, at in untyped if suits("asset_class", at) or not sample[str(at)].count()]
        claims["type"] = typed + [candidate for candidate in untyped if candidate not in classes]
        if classes and not named(FALLBACKS["asset_class"]):
            positions["asset_class"] = classes[0][1]
    # Side may be call or put, and Position long or short.
    claims["side"] = [(loose, at) for loose, at in claims.get("side", ()) if not suits("type", at)]
    claims["quantity"] = [
        (loose, at) for loose, at in claims.get("quantity", ()) if suits("quantity", at) or not suits("side", at)
    ]
    types = {word for _, at in typed for word in types_in(sample[str(at)], known)}
    for column, rivals in claims.items():
        # Two `coupon` columns are not ambiguous in a book that has no autocall.
        is_unused = column in known.catalogue.special_columns and not types & {*known.catalogue.types_with(column)}
        if is_unused and len(rivals) > 1:
            continue
        if rivals := sorted(claim for claim in rivals if claim[1] != positions.get("symbol")):
            positions[column] = _only_claim(name, headers, column, rivals)

    for column, names in FALLBACKS.items():
        names += f" {_LOT_SIZES}" * (column == "multiplier" and not with_options)
        free = [at for at in named(names) if at not in positions.values()]
        fitting = [at for at in free if column in _ANY_CELLS_SUIT or suits(column, at)]
        if column not in positions and (fitting := fitting or free * (column in ("mark", "last"))):
            positions[column] = fitting[0]
    if not positions.keys() >= (pair := {"ex date", "dividend amount"}):
        positions = {column: at for column, at in positions.items() if column not in pair}
    return positions | sizes.locate_sizes(headers, sample, positions, "symbol" in positions and not spelt_out)


def given_columns(headers: Sequence[str], rows: pl.DataFrame, positions: Mapping[str, int]) -> dict[str, cells.Column]:
    return {column: cells.Column(rows[str(at)], headers[at]) for column, at in positions.items()}


def column_of_tickers(headers: Sequence[str], sample: pl.DataFrame, positions: Mapping[str, int]) -> int | None:
    """The position of a column that is not read, and that holds nothing but tickers."""
    for at, header in enumerate(headers):
        if at not in positions.values() and header_key(header) in header_keys(_LOOSE_UNDERLYINGS):
            names = cells.as_text(sample[str(at)]).drop_nulls()
            if len(names) and names.str.contains(r"^[A-Z]{2,6}([./][A-Z]{1,2})?$").all():
                return at
    return None


def _only_claim(name: str, headers: Sequence[str], column: str, rivals: list[tuple[int, int]]) -> int:
    (loose, first), *others = rivals
    if others and others[0][0] == loose:
        pair = f"{headers[first].strip()!r} and {headers[others[0][1]].strip()!r}"
        raise InputError(f"{name}: the columns {pair} both mean {column}; rename or remove one")
    return first
