"""The report of a book's risk."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency
from jaxpricer.report.page import page, picture, table, tag

_TOTALS = ("value", "delta", "gamma", "vega", "theta", "rho")
# The map names at most this many expiries, and a few very large vegas may run off the ends of its colours.
_MOST_LABELS, _COLOURED_SHARE = 20, 0.99
_VOL_POINT = 0.01
_NAMED = pl.col("underlying").fill_null("(no underlying)")


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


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


def _vega_map(quotes: pl.DataFrame) -> Figure:
    """Each quote's vega by strike and expiry, and beside it the total of each expiry."""
    maturities, expiry = np.unique(quotes["maturity"].to_numpy(), return_inverse=True)
    vega = _VOL_POINT * quotes["vega"].to_numpy()
    figure = Figure(figsize=(10, np.clip(2 + 0.2 * len(maturities), 3.5, 8)), layout="constrained")
    grid, totals = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    limit, size = np.quantile(np.abs(vega), _COLOURED_SHARE) or 1.0, np.clip(20_000 / len(vega), 25, 160)
    colours = {"c": vega, "cmap": "RdBu", "vmin": -limit, "vmax": limit}
    points = grid.scatter(quotes["strike"], expiry, s=size, marker="s", linewidths=0, **colours)
    named = np.arange(len(maturities))[:: -(-len(maturities) // _MOST_LABELS)]
    grid.set_yticks(named, [f"{365 * maturity:.0f}" for maturity in maturities[named]])
    grid.set(xlabel="strike", ylabel="days to expiry", facecolor="#d8dde5")
    sums = np.bincount(expiry, vega)
    totals.barh(np.arange(len(sums)), sums, color=colormaps["RdBu"](0.5 + 0.35 * np.sign(sums)))
    totals.axvline(0, color="#1c2430", linewidth=0.6)
    totals.set(xlabel="total of the expiry")
    figure.colorbar(points, ax=grid, location="top", aspect=50, extend="both", label="vega for one vol point")
    return figure


def _vega_sections(vegas: pl.DataFrame) -> Iterator[str]:
    for (underlying,), rows in vegas.with_columns(_NAMED).group_by("underlying", maintain_order=True):
        yield tag("h2", f"Vega by quote: {underlying}")
        if message := rows["message"][0]:
            yield tag("p", f"This {message}", "warning")
        if len(quotes := rows.drop_nulls("vega")):
            total = _VOL_POINT * float(quotes["vega"].sum())
            yield picture(_vega_map(quotes), "The book's vega to each quote, by strike and expiry")
            yield tag("p", f"One vol point on all {len(quotes):,} quotes, refitted, moves the value by {total:+,.2f}.")


def risk_report(risk: pl.DataFrame, name: str, notes: Sequence[str] = (), vegas: pl.DataFrame | None = None) -> str:
    """One HTML page for a table from `risk`: the totals, heat maps, any table from `risk_by_quote`, and the notes."""
    sums = dict(by_currency(risk))
    risk = labelled_by_currency(risk.with_columns(_NAMED))
    base = risk.filter(spot_shock=0, vol_shock=0)
    faults = risk.drop_nulls("message").unique("underlying", keep="first", maintain_order=True)
    names = [name for name in _TOTALS if name in risk]
    totals = (
        [row[0], *map(_figure, row[1:-1]), row[-1]] for row in base.select("underlying", *names, "rows").iter_rows()
    )
    worth = " and ".join(
        f"{rows.filter(spot_shock=0, vol_shock=0)['value'].sum():,.2f} {currency}".strip()
        for currency, rows in sums.items()
    )
    sections = [
        tag("p", f"{base['rows'].sum():,} positions, worth {worth or 0}."),
        *(
            tag("p", f"The total for {row['underlying']} {row['message']}", "warning")
            for row in faults.iter_rows(named=True)
        ),
        tag("h2", "Totals"),
        table(("underlying", *names, "rows"), totals),
        tag("p", "Delta is in shares. Vega is per 1.0 of implied vol, theta per year, and rho per 1.0 of the rate."),
    ]
    for currency, rows in sums.items() if len(base) > len(sums) else ():
        sections += [tag("h2", f"Profit and loss: {f'all {currency}' if currency else 'whole book'}"), _heat_map(rows)]
    for (underlying,), scenarios in risk.group_by("underlying", maintain_order=True):
        sections += [tag("h2", f"Profit and loss: {underlying}"), _heat_map(scenarios)]
    if vegas is not None:
        sections += _vega_sections(vegas)
    if notes:
        sections += [tag("h2", "Assumptions"), *(tag("p", note) for note in notes)]
    return page(f"Risk: {name}", sections)
