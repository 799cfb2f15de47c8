"""Scenarios laid out for a person to read."""

import polars as pl

from jaxpricer.portfolio.risk.scenarios import SHOCKS

_DOWN_THE_SIDE = {
    "day_shock": ("days", lambda days: f"{days:g}"),
    "rate_shock": ("rates", lambda shock: f"{1e4 * shock:+g} bp"),
    "spot_shock": ("spot", lambda shock: f"{100 * shock:+g}%"),
}


def pnl_grid(scenarios: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Labels for the shocks that run down the side, and the profit and loss with a column for each vol shock."""
    cells = scenarios.group_by(SHOCKS).agg(pl.col("pnl").sum()).sort("vol_shock", *_DOWN_THE_SIDE)
    by_vol = cells.partition_by("vol_shock", maintain_order=True)
    varied = [name for name in _DOWN_THE_SIDE if cells[name].n_unique() > 1] or ["spot_shock"]
    labels = {
        title: [*map(label, by_vol[0][name])] for name, (title, label) in _DOWN_THE_SIDE.items() if name in varied
    }
    return pl.DataFrame(labels), pl.DataFrame({f"vol {100 * one['vol_shock'][0]:+g} pts": one["pnl"] for one in by_vol})
