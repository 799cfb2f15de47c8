"""Which underlying each row of a book is on, and which rows of the market file are for it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from jaxpricer.io.books.markets import MarketFile, as_future, keys_of
from jaxpricer.io.books.parser import VALUE, Cells, first_filled, sound
from jaxpricer.io.values.futures import VOLATILITY_INDEXES

_WHICH_ONE = (
    "the book has both shares and a future named {}, and the market file does not say which its price is for; "
    "give it an underlying_type column, or name the future /{}"
)


@dataclass(frozen=True)
class Underlyings:
    """Each member has a value for each row.

    Attributes:
        cells: The name and the type of each underlying. A future that has a share's ticker gains a slash.
        market_cells: What the market file gives: for the row's expiry, and then for its underlying.
        is_by_expiry: The row needs the forward to its own expiry.
        faults: Why the market file cannot serve the row.
    """

    keys: pl.Series
    cells: Cells
    market_cells: list[Cells]
    is_unlisted: pl.Series
    is_by_expiry: pl.Series
    faults: pl.Series

    COLUMNS: ClassVar = ("underlying", "underlying_type", "maturity")

    @classmethod
    def of(
        cls,
        named: Cells,
        is_option: pl.Series,
        contracts: pl.Series | None,
        shared_tickers: Collection[str],
        market: MarketFile | None,
    ) -> "Underlyings":
        """`named` has the rows' own `COLUMNS`, and `contracts` the futures that their symbols name."""
        names, height = named["underlying"], len(is_option)
        keys, nothing = keys_of(names["value"]), pl.repeat(None, height, dtype=pl.String, eager=True)
        kinds = first_filled([named["underlying_type"], _future_where(keys.str.starts_with("/"))], height)
        is_future, is_shared = kinds["value"].eq_missing("future"), keys.is_in(list(shared_tickers)).fill_null(False)
        on_vol = keys.is_in(VOLATILITY_INDEXES).fill_null(False)
        if market is None:
            market_cells, is_unlisted, is_by_expiry, faults = [], nothing.is_not_null(), on_vol, nothing
        else:
            plain, slashed = keys.str.strip_prefix("/"), as_future(keys)
            # Where the book has only one thing of this name, the market file may say that it is a future.
            may_be_future = is_future | (is_option & kinds["value"].is_null() & ~is_shared & ~market.has(plain))
            is_doubtful = is_shared & market.has(plain) & ~market.has(slashed)
            candidates = [
                (as_future(nothing if contracts is None else contracts), is_future),
                (slashed, may_be_future | on_vol),
                (plain, ~(is_shared & is_future) & ~is_doubtful),
            ]
            whole, dated = (
                pl.select(pl.coalesce(pl.when(rows & table.has(key)).then(key) for key, rows in candidates)).to_series()
                for table in (market.whole, market.by_expiry)
            )
            # A contract's own row may give only its price, and its root's the rate.
            root = pl.select(
                pl.coalesce(pl.when(rows & market.whole.has(key)).then(key) for key, rows in candidates[1:])
            )
            market_cells = [market.whole.cells_for(whole)]
            market_cells += [market.whole.cells_for(root.to_series())] * (not whole.equals(root.to_series()))
            if dated.count():
                on_next = dated.str.starts_with("/").fill_null(False) & ~on_vol
                market_cells.insert(0, market.by_expiry.cells_by_expiry(dated, named["maturity"]["value"], on_next))
            is_found = pl.select(pl.coalesce(dated, whole)).to_series()
            kinds = first_filled([kinds, _future_where(is_found.str.starts_with("/") & ~on_vol)], height)
            is_unlisted, is_by_expiry = is_found.is_null() & ~is_doubtful, on_vol | dated.is_not_null()
            which_one = pl.format(_WHICH_ONE, pl.lit(plain), pl.lit(plain))
            faults = pl.select(pl.when(is_doubtful & is_option).then(which_one)).to_series()
        if (renamed := is_shared & is_future).any():
            names = names.with_columns(pl.when(renamed).then("/" + VALUE).otherwise(VALUE).alias("value"))
            keys = keys_of(names["value"])
        return cls(
            keys, {"underlying": names, "underlying_type": kinds}, market_cells, is_unlisted, is_by_expiry, faults
        )


def _future_where(rows: pl.Series) -> pl.DataFrame:
    return sound(pl.select(pl.when(rows).then(pl.lit("future"))).to_series())
