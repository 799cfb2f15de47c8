"""What the totals of a book share: how rows are grouped, and how invalid and inaccurate rows are reported."""

import warnings

import polars as pl

from jaxpricer.errors import AccuracyWarning, InputWarning
from jaxpricer.io.books.markets import keys_of
from jaxpricer.portfolio.books.fallbacks import REMARK
from jaxpricer.portfolio.books.marks import EXPIRES_TODAY

_MOST_WARNINGS = 5
_INVALID = pl.col("status") == "invalid"
# Each row's contribution to the counts of a total, from its status and message.
TALLY = {
    "rows": pl.lit(1, pl.Int64),
    "invalid": _INVALID.cast(pl.Int64),
    "inaccurate": (pl.col("status") == "inaccurate").cast(pl.Int64),
    "message": pl.when(_INVALID).then("message"),
}
# Counts the options that expire today and have time value in their mark, when no time of day was given.
EXPIRING = {"expiring": pl.col(REMARK).eq_missing(EXPIRES_TODAY).cast(pl.Int64)}


def keys_of_totals(values: pl.DataFrame) -> pl.Series:
    """Rows are totalled together if they agree in their underlying and their currency."""
    keys = keys_of(values["underlying"])
    if not values["currency"].count():
        return keys
    return keys.fill_null("") + " in " + values["currency"].fill_null("")


def summed(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Totals by `key` and `keys`. An underlying that is spelt in several ways takes its first spelling."""
    return frame.group_by("key", *keys, maintain_order=True).agg(
        pl.col("^(underlying|currency)$").first(),
        pl.exclude("key", *keys, "underlying", "currency", "message").sum(),
        pl.col("message").drop_nulls().first(),
    )


def with_warnings(totals: pl.DataFrame, title: str) -> pl.DataFrame:
    """Put the counts of bad rows into each total's message, and warn of them. Call it from a public function."""
    left_out = pl.format("leaves out {} invalid of {} rows, such as: {}", "invalid", "rows", "message")
    inaccurate = pl.when(pl.col("inaccurate") > 0).then(pl.format("includes {} inaccurate rows", "inaccurate"))
    totals = totals.with_columns(message=_joined(left_out, inaccurate))
    faults = totals.drop_nulls("message").unique("underlying", keep="first", maintain_order=True)
    for underlying, text in faults.select("underlying", "message").head(_MOST_WARNINGS).iter_rows():
        warnings.warn(f"{title} for {underlying or 'the book'} {text}", AccuracyWarning, stacklevel=3)
    if not totals["expiring"].sum():
        return totals
    advice = "have time value, so their theta and vega need a time of day; give one with --date"
    warnings.warn(f"Options that expire today are worth their marks, but {advice}.", InputWarning, stacklevel=3)
    expiring = pl.format(f"includes options that expire today ({{}} of them), which {advice}", "expiring")
    return totals.with_columns(message=_joined(pl.col("message"), pl.when(pl.col("expiring") > 0).then(expiring)))


def _joined(*messages: pl.Expr) -> pl.Expr:
    return pl.concat_str(messages, separator="; ", ignore_nulls=True).replace("", None)
