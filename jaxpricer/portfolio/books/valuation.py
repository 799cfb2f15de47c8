"""Price one chunk of a book. This is the unit of work, on this machine or on a cluster's."""

from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.batching.concrete import Results, value_batches
from jaxpricer.batching.greeks import BY_ASSET, GREEKS, asset_axis
from jaxpricer.batching.sampling_errors import doubtful_greeks, error_column, greek_errors
from jaxpricer.engines import Settings
from jaxpricer.io.books.lines import STOCK
from jaxpricer.portfolio.books import spot_moves
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import AT_ITS_MARK, EXPIRES_TODAY, GREEKS_OF_THE_LAST_DAY, with_implied_vols
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import split
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS, needs_differences, refitting_meanwhile, vol_greeks
from jaxpricer.pricing.implied.rows import has_one_vol

_STATUSES = ("ok", "inaccurate", "invalid")
OK, INACCURATE, INVALID = range(3)
_LIST = pl.List(pl.Float64)
_OVERFLOWED = "the price overflowed: these inputs are beyond what the engine can represent"


def _autodiff_greeks(part: Part, by_differences: bool, greeks: tuple[str, ...]) -> tuple[str, ...]:
    own = tuple(name for name in greeks if not (by_differences and name in VOL_GREEKS))
    return (*own, "dividend_rho") if "rho" in own and any(one.on_future for one in part.assets) else own


def value_with_greeks(
    parts: list[Part], settings: Settings, greeks: tuple[str, ...], in_totals: bool, sticky: str
) -> list[Results]:
    is_sticky = sticky != "model" and bool({*greeks} & {*spot_moves.SPOT_GREEKS})
    by_differences = [bool({*greeks} & {*VOL_GREEKS}) and needs_differences(part, in_totals) for part in parts]
    by_autodiff = [_autodiff_greeks(*pair, greeks) for pair in zip(parts, by_differences, strict=True)]
    valued = value_batches(parts, settings, by_autodiff)
    moved = [*compress(valued, by_differences)]
    for results, found in zip(moved, vol_greeks([*compress(parts, by_differences)], moved, greeks), strict=True):
        results.outputs |= found.outputs
        results.runs |= found.runs
    for part, results in zip(parts, valued, strict=True) if is_sticky else ():
        spot_moves.sticky_greeks(part, results, settings, greeks, sticky)
    for part, results in zip(parts, valued, strict=True):
        # A future's price is held, so its yield moves with the rate.
        on_future = part.together([one.on_future for one in part.assets])
        for outputs in (one for one in (results.outputs, results.runs) if "dividend_rho" in one and np.any(on_future)):
            of_futures = on_future * outputs["dividend_rho"]
            outputs["rho"] = outputs.get("rho", 0.0) + (
                of_futures.sum(axis=-1) if part.family.is_basket else of_futures
            )
            outputs["dividend_rho"] = outputs["dividend_rho"] - of_futures
    return valued


def by_asset_column(name: str) -> str:
    """Where a basket's row lists a Greek for each of its assets. Its cell under the Greek's own name is empty."""
    return f"{name} by asset"


def value_parts(
    parts: list[Part],
    messages: pl.Series,
    settings: Settings,
    greeks: tuple[str, ...],
    in_totals: bool = False,
    sticky: str = "model",
    with_errors: bool = False,
) -> pl.DataFrame:
    """`price`, `error_estimate`, the Greeks named, `status` and `message` for every row.

    With `in_totals` the vegas will be added up, so each one is the response to a move of all the implied vols.
    `with_errors` adds the error of each Greek, on the rows that were simulated.
    """
    names = ("price", *greeks, "error_estimate", *map(error_column, greeks if with_errors else ()))
    numbers = {name: np.full(len(messages), np.nan) for name in names}
    lists: dict[str, list[list[float] | None]] = defaultdict(lambda: [None] * len(messages))
    status, messages = np.full(len(messages), INVALID), messages.clone()
    for part, results in zip(parts, value_with_greeks(parts, settings, greeks, in_totals, sticky), strict=True):
        rows, family = part.rows, part.family
        price, error = results.outputs["price"], results.outputs["error"]
        outputs = results.outputs | greek_errors(results)
        for name in numbers.keys() & outputs.keys():
            if not asset_axis(family, name):
                numbers[name][rows] = outputs[name]
                continue
            for row, listed in compress(
                zip(rows, outputs[name] + 0.0, strict=True), np.isfinite(outputs[name]).all(axis=1)
            ):
                lists[name][row] = listed.tolist()
        numbers["price"][rows] += part.paid
        numbers["error_estimate"][rows] = error * part.case.size
        status[rows] = np.where(np.isfinite(price), np.where(error <= results.tolerance, OK, INACCURATE), INVALID)
        if len(inaccurate := np.flatnonzero(status[rows] == INACCURATE)):
            sizes = pl.Series(error[inaccurate]).round_sig_figs(2).cast(pl.String)
            reason = "the finest resolution still leaves an estimated error of " + sizes + f" of the {family.size_name}"
            messages.scatter(rows[inaccurate], reason)
        overflowed = (np.flatnonzero(~np.isfinite(price)), _OVERFLOWED)
        for within, text in (*doubtful_greeks(part, results), overflowed, *results.notes, *results.refusals):
            messages.scatter(rows[within], text)
    columns = {
        name: np.where((status != INVALID) & np.isfinite(column), column + 0.0, np.nan)
        for name, column in numbers.items()
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(
        (pl.Series(by_asset_column(name), cells, _LIST) for name, cells in lists.items()),
        status=pl.Series(_STATUSES).gather(status),
        message=messages,
    )


def split_for(values: pl.DataFrame, fallbacks: Fallbacks, sticky: str) -> tuple[list[Part], pl.Series]:
    """As `split`, without the rows that cannot hold fixed what `sticky` names."""
    parts, messages = split(values, fallbacks.catalogue, fallbacks.snapshot)
    for part in (part for part in parts if spot_moves.lacks_quotes(part, sticky)):
        messages.scatter(part.rows, spot_moves.NO_QUOTES)
    return [part for part in parts if not spot_moves.lacks_quotes(part, sticky)], messages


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


def _implied_vols(parts: list[Part], priced: pl.DataFrame, settings: Settings) -> pl.Series:
    """For calls and puts, the Black-Scholes vol that gives the price."""
    vols, (prices, errors) = np.full(len(priced), np.nan), priced.select("price", "error_estimate").to_numpy().T
    for part in (part for part in parts if has_one_vol(part.family)):
        if part.family.is_lognormal and not part.family.model_curves:
            vols[part.rows] = np.where(np.isfinite(prices[part.rows]), part.case.vol, np.nan)
        else:
            vols[part.rows] = spot_moves.implied_vols(part, prices[part.rows], errors[part.rows], settings)
    # A column named implied_vol would be read back as the row's own vol, and so displace its model.
    return pl.Series("black_vol", vols, nan_to_null=True)


def price_chunk(
    values: pl.DataFrame,
    fallbacks: Fallbacks,
    settings: Settings,
    greeks: tuple[str, ...],
    sticky: str,
    with_vols: bool,
    with_errors: bool,
    has_baskets: bool,
) -> pl.DataFrame:
    values = with_implied_vols(fallbacks.complete(values), fallbacks, settings)
    parts, messages = split_for(values, fallbacks, sticky)
    with refitting_meanwhile(parts, (), greeks):
        priced = value_parts(parts, messages, settings, greeks, sticky=sticky, with_errors=with_errors)
    vols = [_implied_vols(parts, priced, settings).set(~_has_a_vol(values), None)] if with_vols else []
    priced = at_marks(with_other_lines(priced, values["line"], values["spot"]), values, greeks)
    priced = _with_lists(priced) if has_baskets else priced
    return priced.select(pl.exclude("status", "message"), *vols, values["mark_vol"], "status", "message")


def _with_lists(priced: pl.DataFrame) -> pl.DataFrame:
    """Each Greek that a basket has for every asset becomes a list, which on other rows has one entry."""
    for name in (name for name in (*BY_ASSET, *map(error_column, BY_ASSET)) if name in priced):
        own = pl.when(pl.col(name).is_not_null()).then(pl.concat_list(name))
        priced = priced.with_columns(
            pl.coalesce(own, priced.get_column(by_asset_column(name), default=pl.lit(None, _LIST))).alias(name)
        )
        priced = priced.drop(by_asset_column(name), strict=False)
    return priced


def _has_a_vol(values: pl.DataFrame) -> pl.Series:
    return ~values[AT_ITS_MARK] & values[REMARK].ne_missing(EXPIRES_TODAY)
