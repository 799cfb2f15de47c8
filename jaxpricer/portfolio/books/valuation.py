"""Price one chunk of a book. This is the unit of work, on this machine or on a cluster's."""

from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.batching.concrete import Results, value_batches
from jaxpricer.batching.greeks import GREEKS
from jaxpricer.engines import Settings
from jaxpricer.io.books.lines import STOCK
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import AT_ITS_MARK, EXPIRES_TODAY, GREEKS_OF_THE_LAST_DAY, with_implied_vols
from jaxpricer.portfolio.books.positions import Part, split
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS, needs_differences, vol_greeks

_STATUSES = ("ok", "inaccurate", "invalid")
OK, INACCURATE, INVALID = range(3)
_OVERFLOWED = "the price overflowed: these inputs are beyond what the engine can represent"


def _autodiff_greeks(part: Part, by_differences: bool, greeks: tuple[str, ...]) -> tuple[str, ...]:
    own = tuple(name for name in greeks if not (by_differences and name in VOL_GREEKS))
    return (*own, "dividend_rho") if part.on_future and "rho" in own else own


def _valued(parts: list[Part], settings: Settings, greeks: tuple[str, ...], in_totals: bool) -> list[Results]:
    by_differences = [bool({*greeks} & {*VOL_GREEKS}) and needs_differences(part, in_totals) for part in parts]
    by_autodiff = [_autodiff_greeks(*pair, greeks) for pair in zip(parts, by_differences, strict=True)]
    valued = value_batches(parts, settings, by_autodiff)
    moved = [*compress(valued, by_differences)]
    for results, outputs in zip(moved, vol_greeks([*compress(parts, by_differences)], moved, greeks), strict=True):
        results.outputs |= outputs
    for outputs in (results.outputs for part, results in zip(parts, valued, strict=True) if part.on_future):
        # A future's price is held, so its yield moves with the rate.
        if "dividend_rho" in outputs:
            outputs["rho"] = outputs.get("rho", 0.0) + outputs["dividend_rho"]
            outputs["dividend_rho"] = 0 * outputs["dividend_rho"]
    return valued


def value_parts(
    parts: list[Part], messages: pl.Series, settings: Settings, greeks: tuple[str, ...], in_totals: bool = False
) -> pl.DataFrame:
    """`price`, `error_estimate`, the Greeks named, `status` and `message` for every row.

    With `in_totals` the vegas will be added up, so each one is the response to a move of all the implied vols.
    """
    numbers = {name: np.full(len(messages), np.nan) for name in ("price", *greeks, "error_estimate")}
    status, messages = np.full(len(messages), INVALID), messages.clone()
    for part, results in zip(parts, _valued(parts, settings, greeks, in_totals), strict=True):
        rows, family = part.rows, part.family
        price, error = results.outputs["price"], results.outputs["error"]
        for name in numbers.keys() & results.outputs.keys():
            numbers[name][rows] = results.outputs[name]
        numbers["error_estimate"][rows] = error * part.columns[family.size_column]
        status[rows] = np.where(np.isfinite(price), np.where(error <= results.tolerance, OK, INACCURATE), INVALID)
        if len(inaccurate := np.flatnonzero(status[rows] == INACCURATE)):
            sizes = pl.Series(error[inaccurate]).round_sig_figs(2).cast(pl.String)
            reason = "the finest resolution still leaves an estimated error of " + sizes + f" of the {family.size_name}"
            messages.scatter(rows[inaccurate], reason)
        for within, text in ((np.flatnonzero(~np.isfinite(price)), _OVERFLOWED), *results.notes, *results.refusals):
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
    """Use the mark as the price where it implies no vol, and a row's remark as its message if it has no other."""
    has_price, has_greeks = pl.col("price").is_not_null(), values[REMARK].ne_missing(EXPIRES_TODAY)
    if not values[REMARK].count() and not values[AT_ITS_MARK].any():
        return priced
    return priced.with_columns(
        *(pl.when(has_greeks).then(name) for name in greeks if name not in GREEKS_OF_THE_LAST_DAY),
        price=pl.when(has_price & values[AT_ITS_MARK]).then(values["mark"]).otherwise("price"),
        message=pl.coalesce("message", values[REMARK]),
    )


def price_chunk(
    values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings, greeks: tuple[str, ...]
) -> pl.DataFrame:
    values = with_implied_vols(fallbacks.complete(values), fallbacks, settings)
    priced = value_parts(*split(values, fallbacks.catalogue, fallbacks.snapshot), settings, greeks)
    priced = at_marks(with_other_lines(priced, values["line"], values["spot"]), values, greeks)
    return priced.select(pl.exclude("status", "message"), values["mark_vol"], "status", "message")
