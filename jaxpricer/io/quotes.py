"""Option quotes, in one form whatever file they came from."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

import polars as pl

Style = Literal["european", "american"]

COLUMNS = (
    "sign",
    "strike",
    "maturity",
    "expiry",
    "bid",
    "ask",
    "price",
    "implied_vol",
    "forward",
    "rate",
    "dividend_yield",
)


@dataclass(frozen=True, eq=False)
class Quotes:
    """The options on one underlying at one moment, as read: nothing is filtered for quality.

    Attributes:
        table: One option a row, with every one of `COLUMNS`, null where unknown. `sign` is +1 for a call and -1 for a
            put; `maturity` is in years, Act/365, and at most zero once expired; prices are in currency; `implied_vol`,
            `rate` and `dividend_yield` are decimals.
        spot: `None` only if the table has forwards instead.
        date: The quote date. `None` only if maturities were given directly.
        rate: The flat rate that the caller gave, if any.
        dividend_yield: The flat yield that the caller gave, if any.
        notes: Each assumption made in reading, as a sentence.
        unreadable: How many quotes were skipped because their strike, expiry or type could not be read.
    """

    table: pl.DataFrame
    spot: float | None
    date: dt.date | None
    underlying: str | None = None
    style: Style = "european"
    rate: float | None = None
    dividend_yield: float | None = None
    notes: tuple[str, ...] = ()
    unreadable: int = 0

    def __len__(self) -> int:
        return self.table.height
