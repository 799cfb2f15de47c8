"""Which underlying a chain is on, and whether its options are European or American."""

import re
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import Style
from jaxpricer.io.columns.cells import STYLES, parse_words
from jaxpricer.io.values.symbols import ADJUSTED_ROOT, EUROPEAN_INDEXES, is_share_ticker, ticker_of, underlying_key

# The tickers that optionsDX sells, whose files name them nowhere but in the file name.
_FILE_TICKERS = EUROPEAN_INDEXES | {"OEX", "SPY", "QQQ", "IWM", "AAPL", "TSLA", "NVDA", "UVXY", "SLV"}
# Few shares have a price above this, and few indexes have a level below it.
_USUAL_INDEX_LEVEL = 1500.0


def without_adjusted(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Leave out contracts that a split or a merger has changed, since they are not options on the spot."""
    adjusted = pl.col("adjusted") | pl.col("root").str.contains(ADJUSTED_ROOT).fill_null(False)
    odd = rows.filter(adjusted)
    roots = ", ".join(odd["root"].drop_nulls().unique().sort()) or "a series of unusual size"
    if len(odd) == len(rows) and odd["root"].n_unique() == 1:
        notes.append(f"Every quote is on an adjusted contract ({roots}); the spot must be that of what it delivers.")
        return rows
    if len(odd) == len(rows):
        raise InputError(f"the quotes are on several adjusted contracts ({roots}); keep one in a file")
    if len(odd):
        notes.append(f"Left out {len(odd)} {'quote' if len(odd) == 1 else 'quotes'} on an adjusted contract ({roots}).")
    return rows.filter(~adjusted)


def find_underlying(name: str, roots: pl.Series, title: str | None, venue: str | None) -> str | None:
    """The ticker in the title, else in the symbols or a ticker column, else in a listed chain's file name."""
    if title:
        return ticker_of(title)
    tickers = sorted({ticker_of(root.upper() if venue else root) for root in roots.drop_nulls().unique()})
    if len({*map(underlying_key, tickers)}) > 1:
        raise InputError(f"{name} mixes quotes on {', '.join(tickers[:5])}; keep one underlying in a file")
    if not tickers and venue == "listed":
        words = map(ticker_of, re.findall("[A-Z]+", Path(name).stem.upper()))
        tickers = [word for word in words if word in _FILE_TICKERS]
    return tickers[0] if tickers else None


def stated_style(name: str, words: pl.Series) -> Style | None:
    """The one exercise style that a column, or the caller, states."""
    styles = set(parse_words(words, STYLES)["value"].drop_nulls())
    if styles == {"european", "american"}:
        raise InputError(f"{name} mixes European and American options; keep one kind in a file, or give --style")
    return "american" if "american" in styles else "european" if "european" in styles else None


def infer_style(
    table: pl.DataFrame, spot: float | None, ticker: str | None, venue: str | None, index: bool
) -> tuple[Style, str]:
    """The likeliest exercise style, and the reason for it. `index` says that the symbols call the underlying one."""
    if venue == "crypto":
        return "european", "crypto options are"
    if ticker in EUROPEAN_INDEXES or (index and ticker != "OEX"):
        return "european", f"options on the {ticker} index are"
    if venue is None and ticker != "OEX" and not _is_us_stock(table, spot, ticker):
        return "european", "nothing in the table says otherwise"
    if ticker:
        return "american", f"listed options on {ticker} are"
    deep = _deep_puts(table, spot)
    if deep.is_empty():
        return "american", "most listed options are, and the file names no ticker"
    if _are_below_intrinsic(deep):
        return "european", "deep in-the-money puts are offered below their intrinsic value"
    return "american", "deep in-the-money puts are not offered below their intrinsic value"


def _is_us_stock(table: pl.DataFrame, spot: float | None, ticker: str | None) -> bool:
    """A vendor's table with no symbols: it has a share's ticker, dated expiries, and no puts below intrinsic value."""
    is_quoted = table["expiry"].count() and table["bid"].count() and not table["forward"].count()
    is_share = is_share_ticker(ticker or "") and (spot or 0.0) < _USUAL_INDEX_LEVEL
    return bool(is_share and is_quoted and not _are_below_intrinsic(_deep_puts(table, spot)))


def _deep_puts(table: pl.DataFrame, spot: float | None) -> pl.DataFrame:
    level = pl.lit(spot, pl.Float64)
    deep = table.filter(pl.col("sign") < 0, pl.col("strike") > 1.1 * level, pl.col("maturity") > 0.1, pl.col("ask") > 0)
    return deep.with_columns(intrinsic=pl.col("strike") - level)


def _are_below_intrinsic(deep: pl.DataFrame) -> bool:
    """An American put is worth its intrinsic value at least; a deep European one less, by the strike's interest."""
    return (deep["ask"] < deep["intrinsic"]).sum() > 0.1 * len(deep)
