"""Price one chunk of a book. This is the unit of work, on this machine or on a cluster's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.batching.concrete import Batch, value_batches
from jaxpricer.batching.greeks import GREEKS
from jaxpricer.engines.settings import Settings
from jaxpricer.io.books.lines import STOCK
from jaxpricer.portfolio.fallbacks import Fallbacks
from jaxpricer.portfolio.marks import with_implied_vols
from jaxpricer.portfolio.positions import Part, split

_STATUSES = ("ok", "inaccurate", "invalid")
OK, INACCURATE, INVALID = range(3)


def value_parts(parts: list[Part], messages: pl.Series, settings: Settings, greeks: tuple[str, ...]) -> pl.DataFrame:
    """`price`, `error_estimate`, the Greeks named, `status` and `message` for every row."""
    numbers = {name: np.full(len(messages), np.nan) for name in ("price", *greeks, "error_estimate")}
    status, messages = np.full(len(messages), INVALID), messages.clone()
    batches = [Batch(family, columns, len(rows)) for rows, family, columns in parts]
    for (rows, family, given), results in zip(parts, value_batches(batches, settings, greeks), strict=True):
        price, error = results.outputs["price"], results.outputs["error"]
        for name in numbers.keys() & results.outputs.keys():
            numbers[name][rows] = results.outputs[name]
        numbers["error_estimate"][rows] = error * given[family.size_column]
        status[rows] = np.where(np.isfinite(price), np.where(error <= results.tolerance, OK, INACCURATE), INVALID)
        if len(doubtful := np.flatnonzero(status[rows] == INACCURATE)):
            sizes = pl.Series(error[doubtful]).round_sig_figs(2).cast(pl.String)
            messages.scatter(
                rows[doubtful],
                "the finest resolution still leaves an estimated error of " + sizes + f" of the {family.size_name}",
            )
        unpriced = (
            np.flatnonzero(~np.isfinite(price)),
            "the price overflowed: these inputs are beyond what the engine can represent",
        )
        for within, text in (unpriced, *results.notes, *results.refusals):
            messages.scatter(rows[within], text)
    columns = {
        name: np.where((status != INVALID) & np.isfinite(column), column + 0.0, np.nan)
        for name, column in numbers.items()
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(
        status=pl.Series(_STATUSES).gather(status), message=messages
    )


def with_other_lines(priced: pl.DataFrame, lines: pl.Series, spots: pl.Series) -> pl.DataFrame:
    """Value the rows that are shares, and mark those that are no position as `skipped`."""
    if not lines.count():
        return priced
    shares = lines.eq_missing(STOCK) & priced["message"].is_null()
    of_a_share: dict[str, Any] = dict.fromkeys((*GREEKS, "error_estimate"), 0.0) | {"price": spots, "delta": 1.0}
    status = pl.when(shares).then(pl.lit("ok")).when(lines != STOCK).then(pl.lit("skipped")).otherwise("status")
    return priced.with_columns(
        *(pl.when(shares).then(of_a_share[name]).otherwise(name).alias(name) for name in of_a_share if name in priced),
        status=status,
    )


@dataclass(frozen=True)
class PriceChunk:
    settings: Settings
    fallbacks: Fallbacks
    greeks: tuple[str, ...]

    def __call__(self, values: pl.DataFrame) -> pl.DataFrame:
        values = with_implied_vols(self.fallbacks.complete(values), self.fallbacks.catalogue, self.settings)
        parts, messages = split(values, self.fallbacks.catalogue, self.fallbacks.models)
        priced = value_parts(parts, messages, self.settings, self.greeks)
        priced = with_other_lines(priced, values["line"], values["spot"])
        return priced.select(pl.exclude("status", "message"), values["mark_vol"], "status", "message")
