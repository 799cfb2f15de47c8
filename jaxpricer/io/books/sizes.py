"""Holdings: quantities, sides and multipliers. Brokers name these columns freely, so we match words, not headers."""

from collections.abc import Mapping, Sequence

import polars as pl

from jaxpricer.io.columns import cells
from jaxpricer.io.tables.headers import header_key, header_keys, header_words

SYMBOLS = (
    "symbol option_symbol contract_symbol occ_symbol occ option_code local_symbol instrument_name symbol_cusip inst_id"
)
# These are a user's own labels in a book that spells out its contracts, and so count only in one that does not.
LOOSE_SYMBOLS = (
    "instrument financial_instrument financial_instrument_description contract ticker security description "
    "security_description name id"
)
SYMBOL_KEYS = {*header_keys(f"{SYMBOLS} {LOOSE_SYMBOLS}")} - {"description", "securitydescription", "name", "id"}
SIDES = {
    **dict.fromkeys(("long", "l", "buy", "b", "bought", "bot", "zero", "flat"), 1.0),
    **dict.fromkeys(("bto", "btc", "buy_to_open", "buy_to_close", "buy_to_cover"), 1.0),
    **dict.fromkeys(("short", "s", "sell", "sold", "sld", "ss", "written"), -1.0),
    **dict.fromkeys(("sto", "stc", "sell_to_open", "sell_to_close", "sell_short"), -1.0),
}
_SIGNED_ONES = {"1": 1.0, "+1": 1.0, "-1": -1.0, "+": 1.0}

_COUNTS = {"qty", "quantity", "contracts", "lots", "holding", "holdings", "position"}
# In a book that spells out its contracts, these may be the user's own labels.
_LOOSE_COUNTS = {"shares", "size", "pos", "amount", "units"}
_QUALIFIERS = {"net", "open", "held", "owned", "current", "closing", "total", "signed"}
_NUMBER_OF = {"no", "num", "number", "of"}
_MULTIPLIER_WORDS = {"multiplier", "contract", "option", "trade", "value", "point"}
_SIDE_WORDS = {
    "side",
    "direction",
    "action",
    "position",
    "pos",
    "long",
    "short",
    "buy",
    "sell",
    "bought",
    "sold",
    "l",
    "b",
    "ls",
    "bs",
}
_SIDE_QUALIFIERS = {"s", "or", "type", "flag", "indicator", "ind", "code", "quantity", "trade"}
_ROUND_SIZES = (1, 5, 10, 20, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000)
_MARK_ROUNDING = 0.01


def names_quantity(header: str, loosely: bool = True, side: str | None = None) -> bool:
    """Whether a header such as `Quantity Held` names a count; with `side`, one such as `Short Quantity`."""
    words = header_words(header)
    if is_number_of := "of" in words:  # unlike `Number of Contracts`, `Position Number` is a label
        words = {"contracts" if word == "options" else word for word in words - _NUMBER_OF}
    is_plain = is_number_of or words == {"net", "pos"}
    counts = _COUNTS | (_LOOSE_COUNTS if loosely or is_plain else set())
    return bool(words & counts) and words - _COUNTS - _LOOSE_COUNTS - _QUALIFIERS == ({side} if side else set())


def names_holdings(row: Sequence[str]) -> bool:
    """Whether a header has a symbol and a quantity."""
    return bool(set(map(header_key, row)) & SYMBOL_KEYS) and any(map(names_quantity, row))


def _names_side(header: str) -> bool:
    words = header_words(header)
    return bool(words & _SIDE_WORDS) and words <= _SIDE_WORDS | _SIDE_QUALIFIERS


def has_sides(column: pl.Series) -> bool:
    return cells.parse_words(cells.as_text(column).drop_nulls().unique(), SIDES)["value"].count() > 0


def has_numbers(column: pl.Series) -> bool:
    return cells.as_text(column).str.contains(r"^[^a-zA-Z]*\d").any()


def locate_sizes(
    headers: Sequence[str], sample: pl.DataFrame, positions: Mapping[str, int], loosely: bool
) -> dict[str, int]:
    """The columns of quantities, sides and multipliers that `positions` does not have yet."""
    free = [(at, header) for at, header in enumerate(headers) if at not in positions.values()]
    counts = [(at, header) for at, header in free if has_numbers(sample[str(at)])]
    claims = {
        "side": [at for at, header in free if _names_side(header) and has_sides(sample[str(at)])],
        "multiplier": [at for at, header in counts if {"multiplier"} <= header_words(header) <= _MULTIPLIER_WORDS],
    }
    # `Net Qty` comes before `Amount`, which may be a sum of money.
    net = [at for at, header in counts if names_quantity(header, loosely=False)]
    net = net or [at for at, header in counts if names_quantity(header, loosely)]
    long, short = ([at for at, name in free if names_quantity(name, side=side)] for side in ("long", "short"))
    if "quantity" not in positions:
        claims |= {"quantity": long, "short_quantity": short} if long and short and not net else {"quantity": net}
    located = {column: matches[0] for column, matches in claims.items() if matches and column not in positions}
    # A column called Side that holds other words gives way to one that says long or short.
    if claims["side"] and "side" in positions and not has_sides(sample[str(positions["side"])]):
        located["side"] = claims["side"][0]
    return located


def multipliers_of(market_values: pl.DataFrame, quantity: pl.DataFrame, mark: pl.DataFrame) -> pl.DataFrame:
    """The round size that each market value implies, if it does."""
    ratio = (market_values["value"] / quantity["value"] / mark["value"]).abs()
    matches = (pl.when((ratio / size - 1).abs() < _MARK_ROUNDING).then(float(size)) for size in _ROUND_SIZES)
    return cells.valid(pl.select(pl.coalesce(matches)).to_series())


def parse_sides(column: pl.Series) -> pl.DataFrame:
    """+1 for long and -1 for short."""
    signed = cells.as_text(column).str.replace(r"\.0+$", "").replace_strict(_SIGNED_ONES, default=None)
    return cells.parse_words(column, SIDES).select(
        value=pl.coalesce(signed, "value"), problem=pl.when(signed.is_null()).then("problem")
    )


def shorts_among(classes: pl.Series) -> pl.DataFrame:
    """A side for the rows of a broker's Type column that say Short, where others may say Margin or Stock."""
    is_short = cells.as_text(classes).str.contains("(?i)^(short|sell|sold)$")
    return cells.valid(cells.where(is_short, pl.lit(-1.0)))


def netted(long: pl.DataFrame, short: pl.DataFrame) -> pl.DataFrame:
    """One quantity from a column of longs and one of shorts."""
    filled = long["value"].is_not_null() | short["value"].is_not_null()
    net = long["value"].fill_null(0.0) - short["value"].fill_null(0.0).abs()
    return pl.select(value=pl.when(filled).then(net), problem=long["problem"].fill_null(short["problem"]))


def signed(quantity: pl.DataFrame, side: pl.DataFrame) -> pl.DataFrame:
    """Quantities with the sign of their side. A short is negative, whether or not it was written so."""
    if not any(part.count() for part in side):
        return quantity
    value = pl.col("value")
    contradiction = pl.when((side["value"] > 0) & (value < 0)).then(
        pl.format("the side is long, but the quantity is {}", value)
    )
    return quantity.select(
        value=pl.when(side["value"] < 0).then(-value.fill_null(1.0).abs()).otherwise(value),
        problem=pl.coalesce("problem", side["problem"], contradiction),
    )
