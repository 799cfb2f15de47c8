"""A book's totals, its scenarios and its vega by bucket."""

from collections.abc import Iterator

import polars as pl

from jaxpricer.cli.display.layout import footer, within_width
from jaxpricer.io.output.terminal import block, figures, paragraph, plain, printable
from jaxpricer.portfolio.books.spot_moves import STICKY_MEANINGS
from jaxpricer.portfolio.risk.buckets import by_tenor
from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency
from jaxpricer.portfolio.risk.grids import pnl_grid
from jaxpricer.portfolio.risk.scenarios import IS_UNSHOCKED
from jaxpricer.portfolio.risk.units import UNITS, units_in

_MOST_GRIDS = 6


def risk(
    table: pl.DataFrame, chosen_greeks: bool, buckets: pl.DataFrame | None = None, sticky: str = "model"
) -> Iterator[str]:
    """The totals, then profit and loss as a grid: for the whole book, and for each underlying if they are few."""
    table = table.with_columns(pl.col("underlying").fill_null("(none)"))
    sums = dict(by_currency(table))
    table = labelled_by_currency(table)
    base, units = table.filter(IS_UNSHOCKED), units_in(table)
    others = [
        name
        for name in table.columns[table.columns.index("pnl") + 1 : table.columns.index("rows")]
        if name not in UNITS
    ]
    sums = sums if len(base) > len(sums) else {}
    additive = pl.col("value", "rows", *(unit.column for unit in units))
    summed = (
        rows.filter(IS_UNSHOCKED).select(additive.sum(), underlying=pl.lit(f"all {currency}".strip()))
        for currency, rows in sums.items()
    )
    totals = pl.concat([base, *summed], how="diagonal")
    labels = {"underlying": plain(totals["underlying"])}
    columns = {"value": "value"} | ({"delta": "delta"} if "delta" in table else {})
    columns |= {unit.label: unit.column for unit in units} | {name: name for name in others if chosen_greeks}
    numbers = {label: figures(totals[name], 5, 4) for label, name in columns.items()} | {"rows": plain(totals["rows"])}
    numbers = within_width(
        labels, numbers, ("rows", "delta") if chosen_greeks else ("rows", UNITS["rho"].label, "delta")
    )
    yield from block(labels, numbers)
    meanings = ["Delta is in shares."] * ("delta" in numbers) + [one.meaning for one in units if one.label in numbers]
    if meanings := meanings + [STICKY_MEANINGS[sticky]] * (sticky != "model"):
        yield from ("", *paragraph(" ".join(meanings)))
    if len(table) > len(base):
        by_underlying = [(name, rows) for (name,), rows in table.group_by("underlying", maintain_order=True)]
        grids = [(f"all {currency}".strip(), rows) for currency, rows in sums.items()]
        grids += by_underlying * (len(base) <= _MOST_GRIDS or not sums)
        for name, scenarios in grids:
            yield from ("", printable(f"Profit and loss: {name}"), *_grid(*pnl_grid(scenarios)))
    if buckets is not None:
        buckets = labelled_by_currency(
            buckets.drop_nulls("vega").with_columns(pl.col("underlying").fill_null("(none)"))
        )
        for (name,), rows in buckets.group_by("underlying", maintain_order=True):
            vegas = by_tenor(rows)
            yield from (
                "",
                printable(f"Vega for one point: {name}"),
                *_grid(vegas.select("tenor"), vegas.drop("tenor")),
            )
    hidden = [name for name in others if name not in numbers]
    yield from footer(0, 0, hidden + ["each underlying's pnl"] * (len(table) > len(base) > _MOST_GRIDS))


def _grid(labels: pl.DataFrame, amounts: pl.DataFrame) -> list[str]:
    """Every amount has the same number of places."""
    cells, height = figures(pl.concat(amounts.iter_columns()), 4, 4), len(amounts)
    numbers = {name: cells[at * height : (at + 1) * height] for at, name in enumerate(amounts.columns)}
    return block({column.name: plain(column) for column in labels}, numbers)
