"""Option quotes, in one form whatever file they came from."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import polars as pl

if TYPE_CHECKING:
    from jaxpricer.curves import Curve

Style = Literal["european", "american"]
# Cash dividends as (years, amount), in order.
DividendSchedule = tuple[tuple[float, float], ...]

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
OPTIONAL_COLUMNS = ("spot", "dividend_times", "dividend_amounts", "last_trade")
# Spots that differ by less than this share are ticks of one snapshot.
SAME_SPOT = 1e-3


@dataclass(frozen=True, eq=False)
class Quotes:
    """The options on one underlying at one moment, as read: nothing is filtered for quality.

    Attributes:
        table: One option a row, with every one of `COLUMNS`, null where unknown. `sign` is +1 for a call and -1 for a
            put; `maturity` is in years, Act/365, and at most zero once expired; prices are in currency; `implied_vol`,
            `rate` and `dividend_yield` are decimals. Where they apply, it also has each quote's own `spot`, its cash
            `dividend_times` and `dividend_amounts`, and the day of the `last_trade` that its price is from.
        spot: `None` only if the table has forwards instead.
        date: The quote date. `None` only if maturities were given directly.
        rate: The rate or the curve that the caller gave, if any.
        dividend_yield: The yield or the curve that the caller gave, if any.
        notes: Each assumption made in reading, as a sentence.
        unreadable: How many quotes were skipped because their strike, expiry or type could not be read.
        left_out: How many quotes are on other contracts than the rest, by reason.
        dividends: The cash dividends that the caller gave and that are still to go ex, as (years, amount).
        quoted_at: The moment from which the maturities count, if the quotes are an exchange's from before its close.
    """

    table: pl.DataFrame
    spot: float | None
    date: dt.date | None
    underlying: str | None = None
    style: Style = "european"
    rate: "float | Curve | None" = None
    dividend_yield: "float | Curve | None" = None
    notes: tuple[str, ...] = ()
    unreadable: int = 0
    left_out: Mapping[str, int] = field(default_factory=dict)
    dividends: DividendSchedule = ()
    quoted_at: dt.datetime | None = None

    def __len__(self) -> int:
        return self.table.height
