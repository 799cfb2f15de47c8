"""What every total of a book shares: which rows count, and saying which of them it could not rely on."""

import warnings

import polars as pl

from jaxpricer.engines.settings import Settings
from jaxpricer.errors import AccuracyWarning, InputWarning
from jaxpricer.io.books.lines import STOCK
from jaxpricer.io.books.markets import keys_of
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import EXPIRES_TODAY, with_implied_vols

_MOST_WARNINGS = 5
_INVALID = pl.col("status") == "invalid"
# From each row's status and message, its part in a total's counts.
TALLY = {
    "rows": pl.lit(1, pl.Int64),
    "invalid": _INVALID.cast(pl.Int64),
    "inaccurate": (pl.col("status") == "inaccurate").cast(pl.Int64),
    "message": pl.when(_INVALID).then("message"),
}
# From completed rows: those that are on their last day, and have time value but no time to go with it.
EXPIRING = {"expiring": pl.col(REMARK).eq_missing(EXPIRES_TODAY).cast(pl.Int64)}


def positions_in(values: pl.DataFrame) -> pl.DataFrame:
    """The rows that are options or shares."""
    return values.filter((pl.col("line") == STOCK).fill_null(True))


def held(values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings) -> pl.DataFrame:
    """The positions, completed."""
    return with_implied_vols(fallbacks.complete(positions_in(values)), fallbacks, settings)


def keys_of_totals(values: pl.DataFrame) -> pl.Series:
    """Rows are totalled together if they agree in their underlying and their currency."""
    keys = keys_of(values["underlying"])
    if not values["currency"].count():
        return keys
    return keys.fill_null("") + " in " + values["currency"].fill_null("")


def summed(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Totals by `key` and these. An underlying that is spelt in several ways goes by the first of them."""
    return frame.group_by("key", *keys, maintain_order=True).agg(
        pl.col("^(underlying|currency)$").first(),
        pl.exclude("key", *keys, "underlying", "currency", "message").sum(),
        pl.col("message").drop_nulls().first(),
    )


def with_doubts(totals: pl.DataFrame, title: str) -> pl.DataFrame:
    """Put the counts of bad rows into each total's message, and warn the caller of a public function of them."""
    left_out = pl.format("leaves out {} invalid of {} rows, such as: {}", "invalid", "rows", "message")
    doubtful = pl.when(pl.col("inaccurate") > 0).then(pl.format("includes {} inaccurate rows", "inaccurate"))
    message = pl.concat_str(left_out, doubtful, separator="; ", ignore_nulls=True).replace("", None)
    totals = totals.with_columns(message=message)
    faults = totals.drop_nulls("message").unique("underlying", keep="first", maintain_order=True)
    for underlying, text in faults.select("underlying", "message").head(_MOST_WARNINGS).iter_rows():
        warnings.warn(f"{title} for {underlying or 'the book'} {text}", AccuracyWarning, stacklevel=3)
    if not totals["expiring"].sum():
        return totals
    advice = "have time value, so their theta and vega need a time of day; give one with --date"
    warnings.warn(f"Options that expire today are worth their marks, but {advice}.", InputWarning, stacklevel=3)
    lack = pl.when(pl.col("expiring") > 0).then(
        pl.format(f"includes options that expire today ({{}} of them), which {advice}", "expiring")
    )
    return totals.with_columns(
        message=pl.concat_str("message", lack, separator="; ", ignore_nulls=True).replace("", None)
    )
