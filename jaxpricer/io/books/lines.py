"""What each line of a book is. A broker's export has shares, cash, totals and small print among its options."""

from collections.abc import Mapping, Sequence

import polars as pl

from jaxpricer.io.columns.cells import as_text
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.values.symbols import TICKER

STOCK = "stock"
# The lines that are no position, and what the output says of each.
SKIPPED = {
    "cash": "the row is cash, not a contract",
    "total": "the row is a total, not a contract",
    "text": "the row is a heading or a remark, not a contract",
    "lot": "the row is a tax lot of a position that has its own row",
}

_PLAIN_TOTAL = r"(?i)^(grand |sub-?)?(totals?|sum):?$"
_TOTAL = r"(?i)^(\w+ )?(sub-?)?totals?\b|\b(sub-?)?totals?:?$"
_CASH = r"(?i)^cash\b|\bcash$|money market|pending activity|sweep|^core position"
_CASH_CLASS = r"(?i)money market|cash (and|&|equiv)|forex|currency|sweep"
_CASH_TICKER = r"(?i)^(USD[CT]?|EUR|GBP|CHF|JPY|CAD|AUD|[A-Z]{3}XX)$"  # five letters ending in XX are a money fund
_STOCK_CLASS = r"(?i)^(stk|cs|adr|reit)$|stock|equit|\bshares?\b|etf|fund"
_OTHER_CLASS = r"(?i)opt|fop|fut|bond|fixed|bill|warrant|cfd|swap"
_FUTURE = r"^[A-Z][A-Z\d]{1,2}[FGHJKMNQUVXZ]\d\d?$"  # a root, a month's letter and a year: ESH7
_SENTENCE = r"(\p{L}{2,}\P{L}+){2}\p{L}{2,}|^[\p{L} ]+:"
_NUMBERS = ("strike", "maturity", "expiry", "days", "spot", "vol")


def classify(
    rows: pl.DataFrame,
    headers: Sequence[str],
    positions: Mapping[str, int],
    own: Mapping[str, pl.DataFrame],
    struck_by_flag: bool,
) -> pl.Series:
    """`STOCK`, a key of `SKIPPED`, or null for an option or whatever else must be reported if it cannot be priced.

    Args:
        own: The parsed columns, with what the symbols gave.
        struck_by_flag: The caller gave a strike, so that a row which has none is still an option.
    """
    if "type" in own and not own["type"]["value"].null_count():
        return pl.repeat(None, len(rows), dtype=pl.String, eager=True)
    facts = _facts(rows, headers, positions, own)
    name, label, asset_class, quantity, mark = map(pl.col, ("name", "label", "asset_class", "quantity", "mark"))

    def says(text: pl.Expr, pattern: str) -> pl.Expr:
        return text.str.contains(pattern).fill_null(False)

    is_export, has_quantities = "symbol" in positions, "quantity" in positions
    has_ticker = says(name.str.to_uppercase(), f"^{TICKER}$") & ~says(name, "(?i)^totals?$")
    # CASH and SUM are tickers too, and a fund may have Total in its name.
    is_held = has_ticker & quantity.is_not_null() & (mark != 1).fill_null(False)
    is_named = has_ticker & quantity.is_not_null() & ~says(name, "(?i)^(cash|sum)$")
    no_terms = ~pl.col("struck") & ~pl.col("dated")
    is_cash = says(asset_class, _CASH_CLASS) | says(name, r"\*\*$")
    is_cash |= ~is_held & (says(name, _CASH_TICKER) | says(name, _CASH) | (~is_named & says(label, _CASH)))
    is_cash |= says(asset_class, "(?i)^cash$") & (quantity.is_null() | (mark == 1).fill_null(~is_named))
    is_cash |= (mark == 1).fill_null(False) & pl.col("about_cash")
    is_text = quantity.is_null() & ~pl.col("numbered")
    is_text &= (
        says(label, _SENTENCE)
        | (pl.col("unsized") & is_export & has_quantities)
        | (pl.col("lone") & ~says(label, r"\d") & (pl.col("ragged") | says(label, " ")))
    )
    is_stock = says(asset_class, _STOCK_CLASS) & (pl.col("class_is_type") | (not struck_by_flag))
    is_stock |= has_ticker & ~says(name, _FUTURE) & (is_export and not struck_by_flag) & ~pl.col("mistyped")
    return facts.select(
        pl.when("typed")
        .then(None)
        .when("repeats_header")
        .then(pl.lit("text"))
        .when(~is_held & (says(label, _PLAIN_TOTAL) | says(name, _PLAIN_TOTAL)))
        .then(pl.lit("total"))
        .when(no_terms & ~is_named & (says(label, _TOTAL) | says(name, _TOTAL)) & (not struck_by_flag))
        .then(pl.lit("total"))
        .when(no_terms & is_cash & (not struck_by_flag))
        .then(pl.lit("cash"))
        .when(is_text & (pl.col("ragged") | (not struck_by_flag)))
        .then(pl.lit("text"))
        .when(~pl.col("struck") & is_stock & ~says(asset_class, _OTHER_CLASS) & (no_terms | pl.col("class_is_type")))
        .then(pl.lit(STOCK))
    ).to_series()


def _facts(
    rows: pl.DataFrame, headers: Sequence[str], positions: Mapping[str, int], own: Mapping[str, pl.DataFrame]
) -> pl.DataFrame:
    texts = [as_text(column) for column in rows.drop(RAGGED) if column.dtype in (pl.String, pl.Categorical)]
    nothing = pl.repeat(None, len(rows), dtype=pl.String, eager=True)

    def text(column: str) -> pl.Series:
        return as_text(rows[str(positions[column])]) if column in positions else nothing

    def value(column: str) -> pl.Series:
        return own[column]["value"] if column in own else nothing.cast(pl.Float64)

    # A sum of money under Quantity belongs to a line such as "Buying power".
    is_money = text("quantity").str.contains("[$€£]").fill_null(False)
    as_headers = [text(column).str.to_lowercase() == headers[at].strip().lower() for column, at in positions.items()]
    # Options may have their symbols under Description, where shares have their company's name.
    symbol, underlying = text("symbol"), value("underlying").cast(pl.String)
    is_company = ~symbol.str.to_uppercase().str.contains(rf"\d|^{TICKER}$") & text("underlying").is_not_null()
    return pl.select(
        typed=value("type").is_not_null(),
        mistyped=text("type").is_not_null(),
        struck=(value("strike") != 0).fill_null(False),
        dated=pl.any_horizontal(text(column).is_not_null() for column in ("maturity", "expiry")),
        numbered=pl.any_horizontal(value(column).is_not_null() for column in _NUMBERS),
        name=pl.when(is_company).then(underlying).otherwise(pl.coalesce(symbol, underlying)),
        about_cash=pl.any_horizontal(False, *(text.str.contains("(?i)cash|sweep|deposit") for text in texts)).fill_null(
            False
        ),
        label=pl.coalesce(*texts, nothing),
        lone=pl.sum_horizontal(column.is_not_null() for column in (*texts, nothing)) == 1,
        ragged=rows[RAGGED].is_not_null(),
        asset_class=pl.coalesce(text("asset_class"), text("type")),
        class_is_type=text("type").str.contains(_STOCK_CLASS).fill_null(False),
        quantity=pl.when(~is_money).then(value("quantity")),
        unsized=text("quantity").is_null() | is_money,
        mark=value("mark"),
        repeats_header=pl.sum_horizontal(*as_headers, pl.lit(False)) >= min(2, max(len(positions), 1)),
    )


def is_lot(details: pl.Series) -> pl.Series:
    """Which rows Interactive Brokers marks as the lots of a position."""
    return as_text(details).str.contains("(?i)^lot$").fill_null(False)
