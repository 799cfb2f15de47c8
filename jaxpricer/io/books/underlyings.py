"""Which underlying each row of a book is on, and which rows of the market file are for it."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import polars as pl

from jaxpricer.io.books.markets import MarketFile, as_future, keys_of, roots_of
from jaxpricer.io.books.parser import Cells, first_filled, only_where
from jaxpricer.io.columns.cells import VALUE, nulls, valid, where
from jaxpricer.io.values.futures import VOLATILITY_INDEXES

_CURRENCY = "(USD|EUR|JPY|GBP|CHF|AUD|CAD|NZD|CN[YH]|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|MXN|BRL|ZAR|TRY|INR|KRW|TWD|ILS)"
_PAIR = r"^{0}\W?{0}(=X| CURNCY)?$"
_WHICH_ONE = (
    "the book has both shares and a future named {}, and the market file does not say which its price is for; "
    "give it an underlying_type column, or name the future /{}"
)


class Overlaps(NamedTuple):
    """The keys of underlyings for which one price is not enough, since the book has several things of that name."""

    shares_and_future: tuple[str, ...] = ()
    contracts: tuple[str, ...] = ()  # the roots of futures
    expiries: tuple[str, ...] = ()


@dataclass(frozen=True)
class Underlyings:
    """What each row of a book is on. Every field has one entry for each row."""

    names: pl.DataFrame  # a future that has a share's ticker gains a slash
    keys: pl.Series  # the names in the spelling by which they are matched
    kinds: pl.DataFrame  # the `underlying_type`
    roots: pl.Series  # for a row on a future, its root, such as ES
    contracts: pl.Series  # for a row on a named future, its contract, such as /ESZ7
    maturities: pl.Series

    COLUMNS: ClassVar = ("underlying", "underlying_type", "maturity")

    @classmethod
    def of(cls, named: Cells, of_symbols: pl.Series | None, overlaps: Overlaps) -> "Underlyings":
        """`named` has the rows' own `COLUMNS`, and `of_symbols` the contracts that their symbols name."""
        names, keys = named["underlying"], keys_of(named["underlying"]["value"])
        roots = roots_of(keys)
        pairs = valid(where(keys.str.contains(_PAIR.format(_CURRENCY)), pl.lit("currency")))
        kinds = first_filled([named["underlying_type"], _future_where(roots.is_not_null()), pairs], len(keys))
        is_future = kinds["value"].eq_missing("future")
        contracts = where(keys.str.contains(r"^/.+[FGHJKMNQUVXZ]\d$"), keys)
        contracts = contracts if of_symbols is None else as_future(of_symbols).fill_null(contracts)
        roots = where(is_future, roots.fill_null(keys))
        if (renamed := is_future & keys.is_in(overlaps.shares_and_future)).any():
            names = names.with_columns(value=pl.when(renamed).then("/" + VALUE).otherwise(VALUE))
            keys = keys_of(names["value"])
        return cls(names, keys, kinds, roots, contracts, named["maturity"]["value"])

    def overlaps(self, is_option: pl.Series, is_stock: pl.Series) -> Overlaps:
        rows = pl.DataFrame({"key": self.keys, "root": self.roots, "contract": self.contracts, "end": self.maturities})
        options, is_future = rows.filter(is_option), self.roots.is_not_null()
        shared = {*self.keys.filter(is_option & is_future)} & {*self.keys.filter((is_option | is_stock) & ~is_future)}

        def with_several(key: str, column: str) -> tuple[str, ...]:
            distinct = options.select(key, column).drop_nulls().unique()[key]
            return tuple(distinct.filter(distinct.is_duplicated()).unique())

        return Overlaps(tuple(shared - {None}), with_several("root", "contract"), with_several("key", "end"))

    @property
    def on_vol(self) -> pl.Series:
        return self.keys.is_in(VOLATILITY_INDEXES).fill_null(False)


class FromMarket(NamedTuple):
    """What a market file has for each row of a book."""

    cells: list[Cells]  # in order of precedence: for the row's expiry, for its contract, and for its underlying
    kinds: pl.DataFrame  # the row's own `underlying_type`, or else `future` where the file lists one
    is_unlisted: pl.Series
    needs_forward: pl.Series  # the file has forwards for the underlying, so the row must not go without one
    faults: pl.Series

    @classmethod
    def of(cls, market: MarketFile | None, rows: Underlyings, is_option: pl.Series, overlaps: Overlaps) -> "FromMarket":
        nothing = nulls(len(is_option))
        if market is None:
            return cls([], rows.kinds, nothing.is_not_null(), nothing.is_not_null(), nothing)
        is_future, plain = rows.roots.is_not_null(), rows.roots.fill_null(rows.keys)
        slashed, is_shared = as_future(plain), plain.is_in(overlaps.shares_and_future).fill_null(False)
        # Where the book has only one thing of this name, the market file may say that it is a future.
        may_be_future = is_future | (is_option & rows.kinds["value"].is_null() & ~is_shared & ~market.has(plain))
        is_ambiguous = is_shared & market.has(plain) & ~market.has(slashed)
        own = where(is_future, rows.contracts.fill_null(as_future(rows.keys)))
        general = [where(may_be_future | rows.on_vol, slashed), where(~is_ambiguous & ~(is_shared & is_future), plain)]
        whole, dated = (
            pl.select(pl.coalesce(where(table.has(key), key) for key in keys)).to_series()
            for table, keys in ((market.whole, general), (market.by_expiry, [own, *general]))
        )
        cells = [market.whole.cells_for(whole)]
        # A single price cannot serve several futures contracts, and a single forward cannot serve several expiries.
        by_expiry = rows.keys.is_in(overlaps.expiries).fill_null(False) & (rows.on_vol | ~may_be_future)
        by_contract = rows.roots.is_in(overlaps.contracts).fill_null(False)
        has_forward = cells[0]["forward"]["value"].is_not_null() if "forward" in cells[0] else nothing.is_not_null()
        for column, unserved in (("spot", by_contract), ("forward", by_contract | by_expiry)):
            cells[0] |= {column: only_where(cells[0][column], ~unserved)} if column in cells[0] else {}
        if (is_own := market.whole.has(own) & own.ne_missing(whole)).any():
            cells.insert(0, market.whole.cells_for(own))
        if dated.count():
            on_next = dated.str.starts_with("/").fill_null(False) & ~rows.on_vol
            cells.insert(0, market.by_expiry.cells_by_expiry(dated, rows.maturities, on_next))
        matched = dated.fill_null(whole)
        kinds = first_filled([rows.kinds, _future_where(matched.str.starts_with("/") & ~rows.on_vol)], len(matched))
        faults = where(is_ambiguous & is_option, pl.format(_WHICH_ONE, pl.lit(plain), pl.lit(plain)))
        return cls(cells, kinds, matched.is_null() & ~is_own & ~is_ambiguous, dated.is_not_null() | has_forward, faults)


def _future_where(rows: pl.Series) -> pl.DataFrame:
    return valid(where(rows, pl.lit("future")))


def quote_currencies(keys: pl.Series) -> pl.Series:
    """The second currency of each key that is written as a pair, whether or not its currencies are common ones."""
    return keys.str.extract(_PAIR.format("([A-Z]{3})"), 2)
