"""Greeks in the units that traders read, each in the book's currency."""

from typing import NamedTuple

import polars as pl

from jaxpricer.schedules import DAYS_PER_YEAR

VOL_POINT = 0.01


class Unit(NamedTuple):
    column: str
    label: str
    meaning: str
    factor: pl.Expr  # on the Greek, for a row that has a `spot`


# By the Greek that each one scales.
UNITS = {
    "delta": Unit("cash_delta", "cash delta", "Cash delta is delta times the spot.", pl.col("spot")),
    "gamma": Unit(
        "gamma_1pct", "gamma 1%", "Gamma is the change in delta for a 1% move, in cash.", pl.col("spot") ** 2 / 100
    ),
    "vega": Unit("vega_point", "vega 1 pt", "Vega is for one point of implied vol.", pl.lit(VOL_POINT)),
    "theta": Unit("theta_day", "theta 1 day", "Theta is for one calendar day.", pl.lit(1 / DAYS_PER_YEAR)),
    "rho": Unit("rho_bp", "rho 1 bp", "Rho is for one basis point.", pl.lit(1e-4)),
}


def units_in(table: pl.DataFrame) -> list[Unit]:
    return [unit for unit in UNITS.values() if unit.column in table]
