"""A book's value and Greeks by underlying, and its full revaluation under shocks."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.batching.greeks import GREEKS, chosen_greeks
from jaxpricer.declarations.record import declared
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, InputWarning
from jaxpricer.io.columns.curves import Curves
from jaxpricer.portfolio.books.fallbacks import BEYOND_EXPIRIES, BEYOND_STRIKES, REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import GREEKS_OF_THE_LAST_DAY
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.positions import SIZE, Part, curves_in, split
from jaxpricer.portfolio.books.valuation import at_marks, value_parts, with_other_lines
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS, shocked
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, keys_of_totals, summed, with_warnings

_SCENARIO = ("spot_shock", "vol_shock")
_REMARKS = EXPIRING | {
    "beyond": pl.col(REMARK).is_in([BEYOND_EXPIRIES, BEYOND_STRIKES]).fill_null(False).cast(pl.Int64)
}
_MOST_SCENARIOS, _ROWS_AT_ONCE = 2500, 400_000
# A batch of scenarios is also limited in its count of numbers, which rows with long curves or lists reach first.
_NUMBERS_AT_ONCE = 16_000_000


def _at_spots(part: Part, count: int, spot_shocks: Sequence[float]) -> Part:
    """The rows once for each spot shock, in one batch, so that they share their solves."""
    columns = part.columns | {name: np.concatenate([value] * len(spot_shocks)) for name, value in part.by_row.items()}
    columns["spot"] = np.outer(1 + np.array(spot_shocks), part.columns["spot"]).ravel()
    rows = (count * np.arange(len(spot_shocks))[:, None] + part.rows).ravel()
    return replace(part, columns=columns, shape=rows.shape, rows=rows)


def _surviving(
    parts: list[Part], messages: pl.Series, curves: dict[str, Curves], vol_shock: float
) -> tuple[list[Part], pl.Series]:
    """Drop the rows whose vol curve the shock makes invalid.

    The book's whole `curves` are checked, because a European's part holds only the pillars around its expiry.
    """
    kept, messages = [], messages.clone()
    for part in parts:
        column = part.family.model.vol_column
        if vol_shock and column in part.family.model_curves and column in curves:
            parameter = next(one for one in declared(part.family.model) if one.column == column)
            shocked = curves[column]._replace(values=curves[column].values + vol_shock)
            faults = shocked.faults(parameter).gather(part.rows)
            valid = faults.is_null().to_numpy()
            reason = f"{column}: after a shock of {vol_shock:+g} the curve " + faults.drop_nulls()
            messages.scatter(part.rows[~valid], reason)
            part = part.only(valid)
        kept += [part] if len(part.rows) else []
    return kept, messages


def _scenarios_at_once(parts: list[Part], count: int) -> int:
    numbers = sum(column.size for part in parts for column in part.by_row.values())
    return max(min(_ROWS_AT_ONCE // max(count, 1), _NUMBERS_AT_ONCE // max(numbers, 1)), 1)


def _chunk_totals(
    values: pl.DataFrame,
    fallbacks: Fallbacks,
    settings: Settings,
    greeks: tuple[str, ...],
    spot_shocks: tuple[float, ...],
    vol_shocks: tuple[float, ...],
) -> pl.DataFrame:
    (parts, messages), count = split(values, fallbacks.catalogue, fallbacks.snapshot), len(values)
    modelled = value_parts(parts, messages, settings, greeks, in_totals=True)
    modelled = with_other_lines(modelled, values["line"], values["spot"])
    base = at_marks(modelled, values, greeks)
    positions = values.select(
        "underlying",
        "currency",
        key=keys_of_totals(values),
        size=SIZE,
        base=modelled["price"],
        # A mark that has no vol keeps its distance from the model's price.
        offset=(base["price"] - modelled["price"]).fill_null(0.0),
        **_REMARKS,
    )

    def totals(priced: pl.DataFrame, shocks: Sequence[float], vol_shock: float) -> pl.DataFrame:
        change = (pl.col("price") - pl.col("base")) * pl.col("size")
        rows = pl.concat([positions] * len(shocks)).hstack(priced)
        rows = rows.select(
            "key",
            "underlying",
            "currency",
            *_REMARKS,
            spot_shock=pl.Series(np.repeat(shocks, count), dtype=pl.Float64),
            vol_shock=pl.lit(vol_shock, pl.Float64),
            value=(pl.col("price") + pl.col("offset")) * pl.col("size"),
            pnl=pl.when(change == 0).then(0.0).otherwise(change),  # never minus zero
            **{name: pl.col(name) * pl.col("size") if name in priced else pl.lit(0.0) for name in greeks},
            **TALLY,
        )
        return summed(rows, *_SCENARIO)

    tables, at_once = [totals(base.with_columns(modelled["price"]), [0.0], 0.0)], _scenarios_at_once(parts, count)
    curves = curves_in(values, fallbacks.catalogue) if any(vol_shocks) else {}
    for vol_shock in vol_shocks:
        surviving, reasons = _surviving(parts, messages, curves, vol_shock)
        surviving = [shocked(part, vol_shock) for part in surviving]
        wanted = [shock for shock in spot_shocks if shock or vol_shock]
        for shocks in (wanted[start : start + at_once] for start in range(0, len(wanted), at_once)):
            moved = [_at_spots(part, count, shocks) for part in surviving]
            priced = value_parts(moved, pl.concat([reasons] * len(shocks)), settings, ())
            spots = pl.concat(values["spot"] * (1 + shock) for shock in shocks)
            priced = with_other_lines(priced, pl.concat([values["line"]] * len(shocks)), spots)
            tables.append(totals(priced, shocks, vol_shock))
    return pl.concat(tables)


def _checked(name: str, shocks: Sequence[float], highest: float) -> tuple[float, ...]:
    for shock in shocks:
        if not -1 < shock < highest:
            raise InputError(f"{name} are decimals between -1 and {highest:g} (write 10% as 0.1), not {shock!r}")
    return tuple(sorted({0.0, *map(float, shocks)}))


def risk(
    book: Any,
    *,
    spot_shocks: Sequence[float] = (),
    vol_shocks: Sequence[float] = (),
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    greeks: str | Iterable[str] = GREEKS,
    **reading: Any,
) -> pl.DataFrame:
    """Totals by `underlying`: a row for each pair of shocks, with Greeks on the unshocked.

    Each row of the book counts `quantity` times `multiplier` times, and negatively if its `side` is short.
    A spot shock is relative (0.1 is 10% up). A vol shock, like vega, moves the implied vols: every quote of a fit,
    which is then fitted again; or a row's own `vol`; or its own sqrt(v0) and sqrt(theta). Invalid rows are left out of
    a total, which then says so; so is a row whose vol curve a shock makes invalid. Where rows have a `currency`, each
    has its own total. `greeks` names those to total. The other arguments are those of `price_book`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call", "put"], "quantity": [1, -1]})
    >>> terms = dict(strike=100.0, maturity=1.0, spot=100.0, rate=0.05)
    >>> jp.risk(book, spot_shocks=[0.1], greeks="delta", vol=0.2, **terms)["pnl"].round(6).to_list()
    [0.0, 10.0]
    """
    shocks = _checked("spot shocks", spot_shocks, 4.0), _checked("vol shocks", vol_shocks, 1.0)
    if len(shocks[0]) * len(shocks[1]) > _MOST_SCENARIOS:
        raise InputError(
            f"a grid may have at most {_MOST_SCENARIOS} scenarios, not {len(shocks[0])} x {len(shocks[1])}"
        )
    greeks, opened = chosen_greeks(greeks, GREEKS), open_book(book, weighed=True, engine=engine, **reading)
    if client:
        opened.fallbacks.snapshot.refit(shocks[1], for_greeks=bool({*greeks} & {*VOL_GREEKS}))
    task = partial(_chunk_totals, greeks=greeks, spot_shocks=shocks[0], vol_shocks=shocks[1])
    totals = pl.DataFrame()
    for more in opened.map_positions(task, Settings(engine, accuracy), client, progress):
        totals = summed(pl.concat([totals, more], how="diagonal"), *_SCENARIO)

    unshocked = (pl.col("spot_shock") == 0) & (pl.col("vol_shock") == 0)
    table = with_warnings(totals.select("underlying", pl.exclude("key", "underlying")), "the total")
    if beyond := table.filter(unshocked)["beyond"].sum():
        note = f"Options beyond the strikes or expiries of their fit rest on its extrapolation ({beyond:,} of them)."
        warnings.warn(note, InputWarning, stacklevel=2)
    has_time = pl.col("expiring") < pl.col("rows")
    table = table.with_columns(
        pl.when(unshocked, has_time | (name in GREEKS_OF_THE_LAST_DAY)).then(name).alias(name) for name in greeks
    ).drop(*_REMARKS)
    order = (pl.col("underlying").str.to_uppercase(), "currency", ~unshocked, *_SCENARIO)
    table = table.sort(*order, nulls_last=True)
    return table.select(pl.exclude("currency"), *["currency"] * bool(table["currency"].count()))
