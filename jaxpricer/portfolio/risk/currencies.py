"""A table from `risk`, parted so that no sum over its underlyings adds currencies."""

from collections.abc import Iterator

import polars as pl

_UNSTATED = "(no currency)"


def _has_several(table: pl.DataFrame) -> bool:
    return "currency" in table and table["currency"].n_unique() > 1


def by_currency(table: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """The rows of each currency, under its name. A book in one currency needs none."""
    if not _has_several(table):
        yield "", table
        return
    for (currency,), rows in table.sort("currency", nulls_last=True).group_by("currency", maintain_order=True):
        yield currency or _UNSTATED, rows


def labelled_by_currency(table: pl.DataFrame) -> pl.DataFrame:
    """With its currency after the name of each underlying, if there are several."""
    if not _has_several(table):
        return table
    return table.with_columns(pl.concat_str("underlying", "currency", separator=" in ", ignore_nulls=True))
