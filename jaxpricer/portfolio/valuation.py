"""Price one chunk of a book. This is the unit of work, on this machine or on a cluster's."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxpricer.batching.concrete import Batch, value_batches
from jaxpricer.engines.routing import Settings
from jaxpricer.portfolio.positions import Fallbacks, Part, split

_STATUSES = ("ok", "inaccurate", "invalid")
OK, INACCURATE, INVALID = range(3)


def value_parts(parts: list[Part], messages: pl.Series, settings: Settings, greeks: tuple[str, ...]) -> pl.DataFrame:
    """`price`, `error_estimate`, the Greeks named, `status` and `message` for every row."""
    numbers = {name: np.full(len(messages), np.nan) for name in ("price", *greeks, "error_estimate")}
    status, messages = np.full(len(messages), INVALID), messages.clone()
    batches = [Batch(family, fields, len(rows)) for rows, family, fields in parts]
    for (rows, _, fields), results in zip(parts, value_batches(batches, settings, greeks), strict=True):
        price, error = results.outputs["price"], results.outputs["error"]
        for name in numbers.keys() & results.outputs.keys():
            numbers[name][rows] = results.outputs[name]
        numbers["error_estimate"][rows] = error * fields["strike"]
        status[rows] = np.where(np.isfinite(price), np.where(error <= results.tolerance, OK, INACCURATE), INVALID)
        if len(doubtful := np.flatnonzero(status[rows] == INACCURATE)):
            sizes = pl.Series(error[doubtful]).round_sig_figs(2).cast(pl.String)
            messages.scatter(
                rows[doubtful], "the finest resolution still leaves an estimated error of " + sizes + " of the strike"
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


@dataclass(frozen=True)
class PriceChunk:
    settings: Settings
    fallbacks: Fallbacks
    greeks: tuple[str, ...]

    def __call__(self, values: pl.DataFrame) -> pl.DataFrame:
        return value_parts(*split(self.fallbacks.complete(values)), self.settings, self.greeks)
