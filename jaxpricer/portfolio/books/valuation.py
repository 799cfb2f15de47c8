"""Price one chunk of a book. This is the unit of work, on this machine or on a cluster's."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.batching.concrete import Batch, Results, value_batches
from jaxpricer.batching.greeks import GREEKS
from jaxpricer.engines.settings import Settings
from jaxpricer.io.books.lines import STOCK
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import AT_ITS_MARK, EXPIRES_TODAY, GREEKS_OF_THE_LAST_DAY, with_implied_vols
from jaxpricer.portfolio.books.positions import Part, split
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS, needs_differences, vol_greeks

_STATUSES = ("ok", "inaccurate", "invalid")
OK, INACCURATE, INVALID = range(3)


def _autodiff_greeks(part: Part, greeks: tuple[str, ...], by_differences: bool) -> tuple[str, ...]:
    own = tuple(name for name in greeks if not (by_differences and name in VOL_GREEKS))
    return (*own, "dividend_rho") if part.on_future and "rho" in own else own


def _valued(parts: list[Part], settings: Settings, greeks: tuple[str, ...], in_totals: bool) -> list[Results]:
    moves = [bool({*greeks} & {*VOL_GREEKS}) and needs_differences(part, in_totals) for part in parts]
    batches = [
        Batch(part.family, part.columns, len(part.rows), _autodiff_greeks(part, greeks, by_differences))
        for part, by_differences in zip(parts, moves, strict=True)
    ]
    found = value_batches(batches, settings)
    moved = [*compress(found, moves)]
    for results, outputs in zip(moved, vol_greeks([*compress(parts, moves)], moved, greeks), strict=True):
        results.outputs |= outputs
    for outputs in (results.outputs for part, results in zip(parts, found, strict=True) if part.on_future):
        # A future's price is held, so its yield moves with the rate.
        if "dividend_rho" in outputs:
            outputs["rho"] = outputs.get("rho", 0.0) + outputs["dividend_rho"]
            outputs["dividend_rho"] = 0 * outputs["dividend_rho"]
    return found


def value_parts(
    parts: list[Part], messages: pl.Series, settings: Settings, greeks: tuple[str, ...], in_totals: bool = False
) -> pl.DataFrame:
    """`price`, `error_estimate`, the Greeks named, `status` and `message` for every row.

    Vegas that are `in_totals` must add up, so there every one is to a move of the implied vols.
    """
    numbers = {name: np.full(len(messages), np.nan) for name in ("price", *greeks, "error_estimate")}
    status, messages = np.full(len(messages), INVALID), messages.clone()
    for (rows, family, given, *_), results in zip(parts, _valued(parts, settings, greeks, in_totals), strict=True):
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


def at_marks(priced: pl.DataFrame, values: pl.DataFrame, greeks: tuple[str, ...]) -> pl.DataFrame:
    """With the marks that have no vol as prices, and each row's remark as its message where nothing is wrong."""
    has_price, has_greeks = pl.col("price").is_not_null(), values[REMARK].ne_missing(EXPIRES_TODAY)
    if not values[REMARK].count() and not values[AT_ITS_MARK].any():
        return priced
    return priced.with_columns(
        *(pl.when(has_greeks).then(name) for name in greeks if name not in GREEKS_OF_THE_LAST_DAY),
        price=pl.when(has_price & values[AT_ITS_MARK]).then(values["mark"]).otherwise("price"),
        message=pl.coalesce("message", values[REMARK]),
    )


@dataclass(frozen=True)
class PriceChunk:
    settings: Settings
    fallbacks: Fallbacks
    greeks: tuple[str, ...]

    def __call__(self, values: pl.DataFrame) -> pl.DataFrame:
        values = with_implied_vols(self.fallbacks.complete(values), self.fallbacks, self.settings)
        parts, messages = split(values, self.fallbacks.catalogue, self.fallbacks.snapshot)
        priced = value_parts(parts, messages, self.settings, self.greeks)
        priced = at_marks(with_other_lines(priced, values["line"], values["spot"]), values, self.greeks)
        return priced.select(pl.exclude("status", "message"), values["mark_vol"], "status", "message")
