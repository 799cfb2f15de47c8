"""The report of a book's risk."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from jaxpricer.portfolio.books.spot_moves import STICKY_MEANINGS
from jaxpricer.portfolio.risk.buckets import by_tenor
from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency
from jaxpricer.portfolio.risk.grids import pnl_grid
from jaxpricer.portfolio.risk.scenarios import IS_UNSHOCKED
from jaxpricer.portfolio.risk.units import units_in
from jaxpricer.report.page import amounts, render
from jaxpricer.schedules import DAYS_PER_YEAR

# The map names at most this many expiries, and a few very large vegas may run off the ends of its colours.
_MOST_LABELS, _COLOURED_SHARE = 20, 0.99
_NAMED = pl.col("underlying").fill_null("(no underlying)")


def _rounded(value: float | None) -> str:
    return "" if value is None else f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


def _heat_map(labels: pl.DataFrame, numbers: pl.DataFrame) -> tuple[list[str], list[list[object]], list[list[str]]]:
    """The headers, rows and colours of a table whose gains are blue and whose losses are red."""
    values = numbers.to_numpy()
    colours = colormaps["RdBu"](0.5 + 0.3 * values / (np.abs(values).max() or 1.0))
    table = labels.hstack(numbers)
    return table.columns, amounts(table), [["none"] * labels.width + [*map(to_hex, row)] for row in colours]


def _bucket_maps(buckets: pl.DataFrame) -> Iterator[tuple[str, object]]:
    named = labelled_by_currency(buckets.drop_nulls("vega").with_columns(_NAMED))
    for (underlying,), rows in named.group_by("underlying", maintain_order=True):
        vegas = by_tenor(rows)
        yield underlying, _heat_map(vegas.select("tenor"), vegas.drop("tenor"))


def _vega_map(quotes: pl.DataFrame) -> Figure:
    """Each quote's vega by strike and expiry, and beside it the total of each expiry."""
    maturities, expiry = np.unique(quotes["maturity"].to_numpy(), return_inverse=True)
    vega = quotes["vega_point"].to_numpy()
    figure = Figure(figsize=(10, np.clip(2 + 0.2 * len(maturities), 3.5, 8)), layout="constrained")
    grid, totals = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    limit, size = np.quantile(np.abs(vega), _COLOURED_SHARE) or 1.0, np.clip(20_000 / len(vega), 25, 160)
    colours = {"c": vega, "cmap": "RdBu", "vmin": -limit, "vmax": limit}
    points = grid.scatter(quotes["strike"], expiry, s=size, marker="s", linewidths=0, **colours)
    named = np.arange(len(maturities))[:: -(-len(maturities) // _MOST_LABELS)]
    grid.set_yticks(named, [f"{DAYS_PER_YEAR * maturity:.0f}" for maturity in maturities[named]])
    grid.set(xlabel="strike", ylabel="days to expiry", facecolor="#d8dde5")
    sums = np.bincount(expiry, vega)
    totals.barh(np.arange(len(sums)), sums, color=colormaps["RdBu"](0.5 + 0.35 * np.sign(sums)))
    totals.axvline(0, color="#1c2430", linewidth=0.6)
    totals.set(xlabel="total of the expiry")
    figure.colorbar(points, ax=grid, location="top", aspect=50, extend="both", label="vega for one vol point")
    return figure


def _vega_maps(vegas: pl.DataFrame) -> Iterator[tuple[str, str | None, pl.Series, Figure | None]]:
    for (underlying,), rows in labelled_by_currency(vegas.with_columns(_NAMED)).group_by(
        "underlying", maintain_order=True
    ):
        quotes = rows.drop_nulls("vega")
        yield underlying, rows["message"][0], quotes["vega_point"], _vega_map(quotes) if len(quotes) else None


def risk_report(
    risk: pl.DataFrame,
    name: str,
    notes: Sequence[str] = (),
    vegas: pl.DataFrame | None = None,
    buckets: pl.DataFrame | None = None,
    sticky: str = "model",
) -> str:
    """One HTML page for a table from `risk`, and for any from `risk_by_quote` and `risk_by_bucket`."""
    sums = dict(by_currency(risk))
    risk = labelled_by_currency(risk.with_columns(_NAMED))
    base = risk.filter(IS_UNSHOCKED)
    faults = risk.drop_nulls("message").unique("underlying", keep="first", maintain_order=True)
    columns = {name: name for name in ("value", "delta") if name in risk} | {
        one.label: one.column for one in units_in(risk)
    }
    totals = base.select("underlying", *columns.values(), "rows").iter_rows()
    worth = " and ".join(
        f"{rows.filter(IS_UNSHOCKED)['value'].sum():,.2f} {currency}".strip() for currency, rows in sums.items()
    )
    groups = [(f"all {currency}" if currency else "whole book", rows) for currency, rows in sums.items()]
    groups = groups if len(base) > len(sums) else []
    groups += [(underlying, rows) for (underlying,), rows in risk.group_by("underlying", maintain_order=True)]
    return render(
        "risk.html",
        title=f"Risk: {name}",
        positions=base["rows"].sum(),
        worth=worth,
        faults=faults.to_dicts(),
        headers=("underlying", *columns, "rows"),
        meanings=["Delta is in shares."] * ("delta" in risk)
        + [one.meaning for one in units_in(risk)]
        + [STICKY_MEANINGS[sticky]],
        totals=[[underlying, *map(_rounded, numbers), count] for underlying, *numbers, count in totals],
        heat_maps=[(group, _heat_map(*pnl_grid(rows))) for group, rows in groups],
        bucket_maps=() if buckets is None else _bucket_maps(buckets),
        vega_maps=() if vegas is None else _vega_maps(vegas),
        notes=notes,
    )
