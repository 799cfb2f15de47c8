"""Classify a book's lines. A broker's export has shares, cash, totals and small print among its options."""

import polars as pl

from jaxpricer.io.books.parser import Cells, Given
from jaxpricer.io.columns.cells import as_text, nulls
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


def classify(rows: pl.DataFrame, given: Given, own: Cells, strike_flag: bool) -> pl.Series:
    """`STOCK`, a key of `SKIPPED`, or null for an option or whatever else must be reported if it cannot be priced.

    Args:
        own: The parsed columns, with what the symbols gave.
        strike_flag: The caller gave a strike, so that a row which has none is still an option.
    """
    if "type" in own and not own["type"]["value"].null_count():
        return nulls(len(rows))
    facts = _facts(rows, given, own)
    name, label, asset_class, quantity, mark = map(pl.col, ("name", "label", "asset_class", "quantity", "mark"))

    def says(text: pl.Expr, pattern: str) -> pl.Expr:
        return text.str.contains(pattern).fill_null(False)

    is_export, has_quantities = "symbol" in given, "quantity" in given
    has_ticker = says(name.str.to_uppercase(), f"^{TICKER}$") & ~says(name, "(?i)^totals?$")
    # CASH and SUM are tickers too, and a fund may have Total in its name.
    is_held = has_ticker & quantity.is_not_null() & (mark != 1).fill_null(False)
    is_named = has_ticker & quantity.is_not_null() & ~says(name, "(?i)^(cash|sum)$")
    no_terms = ~pl.col("has_strike") & ~pl.col("has_expiry")
    is_cash = says(asset_class, _CASH_CLASS) | says(name, r"\*\*$")
    is_cash |= ~is_held & (says(name, _CASH_TICKER) | says(name, _CASH) | (~is_named & says(label, _CASH)))
    is_cash |= says(asset_class, "(?i)^cash$") & (quantity.is_null() | (mark == 1).fill_null(~is_named))
    is_cash |= (mark == 1).fill_null(False) & pl.col("about_cash")
    is_text = quantity.is_null() & ~pl.col("has_numbers")
    is_text &= (
        says(label, _SENTENCE)
        | (pl.col("no_quantity") & is_export & has_quantities)
        | (pl.col("has_one_cell") & ~says(label, r"\d") & (pl.col("ragged") | says(label, " ")))
    )
    is_stock = says(asset_class, _STOCK_CLASS) & (pl.col("class_is_type") | (not strike_flag))
    is_stock |= has_ticker & ~says(name, _FUTURE) & (is_export and not strike_flag) & ~pl.col("has_type_text")
    is_stock &= ~pl.col("has_strike") & ~says(asset_class, _OTHER_CLASS)
    return facts.select(
        pl.when("has_type")
        .then(None)
        .when("repeats_header")
        .then(pl.lit("text"))
        .when(~is_held & (says(label, _PLAIN_TOTAL) | says(name, _PLAIN_TOTAL)))
        .then(pl.lit("total"))
        .when(no_terms & ~is_named & (says(label, _TOTAL) | says(name, _TOTAL)) & (not strike_flag))
        .then(pl.lit("total"))
        .when(no_terms & is_cash & (not strike_flag))
        .then(pl.lit("cash"))
        .when(is_text & (pl.col("ragged") | (not strike_flag)))
        .then(pl.lit("text"))
        .when(is_stock & (no_terms | pl.col("class_is_type")))
        .then(pl.lit(STOCK))
    ).to_series()


def _facts(rows: pl.DataFrame, given: Given, own: Cells) -> pl.DataFrame:
    texts = [as_text(column) for column in rows.drop(RAGGED) if column.dtype in (pl.String, pl.Categorical)]
    nothing = nulls(len(rows))

    def text(column: str) -> pl.Series:
        return as_text(given[column].cells) if column in given else nothing

    def value(column: str) -> pl.Series:
        return own[column]["value"] if column in own else nothing.cast(pl.Float64)

    # A sum of money under Quantity belongs to a line such as "Buying power".
    is_money = text("quantity").str.contains("[$€£]").fill_null(False)
    as_headers = [text(column).str.to_lowercase() == given[column].header.strip().lower() for column in given]
    # Options may have their symbols under Description, where shares have their company's name.
    symbol, underlying = text("symbol"), value("underlying").cast(pl.String)
    is_company = ~symbol.str.to_uppercase().str.contains(rf"\d|^{TICKER}$") & text("underlying").is_not_null()
    mentions_cash = (column.str.contains("(?i)cash|sweep|deposit") for column in texts)
    return pl.select(
        has_type=value("type").is_not_null(),
        has_type_text=text("type").is_not_null(),
        has_strike=(value("strike") != 0).fill_null(False),
        has_expiry=pl.any_horizontal(text(column).is_not_null() for column in ("maturity", "expiry")),
        has_numbers=pl.any_horizontal(value(column).is_not_null() for column in _NUMBERS),
        name=pl.when(is_company).then(underlying).otherwise(pl.coalesce(symbol, underlying)),
        about_cash=pl.any_horizontal(False, *mentions_cash).fill_null(False),
        label=pl.coalesce(*texts, nothing),
        has_one_cell=pl.sum_horizontal(column.is_not_null() for column in (*texts, nothing)) == 1,
        ragged=rows[RAGGED].is_not_null(),
        asset_class=pl.coalesce(text("asset_class"), text("type")),
        class_is_type=text("type").str.contains(_STOCK_CLASS).fill_null(False),
        quantity=pl.when(~is_money).then(value("quantity")),
        no_quantity=text("quantity").is_null() | is_money,
        mark=value("mark"),
        repeats_header=pl.sum_horizontal(*as_headers, pl.lit(False)) >= min(2, max(len(given), 1)),
    )


def is_lot(details: pl.Series) -> pl.Series:
    """Which rows Interactive Brokers marks as the lots of a position."""
    return as_text(details).str.contains("(?i)^lot$").fill_null(False)
