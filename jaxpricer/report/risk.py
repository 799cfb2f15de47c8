"""The report of a book's risk."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.colors import to_hex

from jaxpricer.report.page import page, table, tag

_TOTALS = ("value", "delta", "gamma", "vega", "theta", "rho")


def _heat_map(scenarios: pl.DataFrame) -> str:
    """Profit and loss, with vol shocks down the side and spot shocks across."""
    cells = (
        scenarios.group_by("vol_shock", "spot_shock").agg(pl.col("pnl").sum()).sort(-pl.col("vol_shock"), "spot_shock")
    )
    vols, spots = (cells[name].unique(maintain_order=True) for name in ("vol_shock", "spot_shock"))
    pnl = cells["pnl"].to_numpy().reshape(len(vols), len(spots))
    colours = colormaps["RdBu"](0.5 + 0.3 * pnl / (np.abs(pnl).max() or 1.0))
    rows = (
        [f"vol {100 * vol:+g} points", *(f"{value:,.2f}" for value in row)] for vol, row in zip(vols, pnl, strict=True)
    )
    return table(
        ["", *(f"spot {100 * spot:+g}%" for spot in spots)], rows, [["none", *map(to_hex, row)] for row in colours]
    )


def risk_report(risk: pl.DataFrame, name: str, notes: Sequence[str] = ()) -> str:
    """One HTML page for a table from `risk`: the totals, heat maps for the book and each underlying, and the notes."""
    risk = risk.with_columns(pl.col("underlying").fill_null("(no underlying)"))
    base = risk.filter(spot_shock=0, vol_shock=0)
    faults = risk.drop_nulls("message").unique("underlying", keep="first", maintain_order=True)
    names = [name for name in _TOTALS if name in risk]
    totals = (
        [row[0], *(f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}" for value in row[1:-1]), row[-1]]
        for row in base.select("underlying", *names, "rows").iter_rows()
    )
    sections = [
        tag("p", f"{base['rows'].sum():,} positions, worth {base['value'].sum():,.2f}."),
        *(
            tag("p", f"The total for {row['underlying']} {row['message']}", "warning")
            for row in faults.iter_rows(named=True)
        ),
        tag("h2", "Totals"),
        table(("underlying", *names, "rows"), totals),
        tag("p", "Delta is in shares. Vega is per 1.0 of vol, theta per year, and rho per 1.0 of the rate."),
    ]
    if len(base) > 1:
        sections += [tag("h2", "Profit and loss: whole book"), _heat_map(risk)]
    for (underlying,), scenarios in risk.group_by("underlying", maintain_order=True):
        sections += [tag("h2", f"Profit and loss: {underlying}"), _heat_map(scenarios)]
    if notes:
        sections += [tag("h2", "Assumptions"), *(tag("p", note) for note in notes)]
    return page(f"Risk: {name}", sections)
