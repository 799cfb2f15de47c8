"""Complete a basket's row from those of its assets."""

import math

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.baskets import ASSETS, OWNER, about_assets, first_of_assets
from jaxpricer.io.books.correlations import Correlations
from jaxpricer.io.books.parser import LEVELS, of_spot_column
from jaxpricer.portfolio.markets.carry import with_fault

IS_BASKET = pl.col(ASSETS).is_not_null()
IS_SPREAD = (
    IS_BASKET
    & (pl.col("basket") == "sum")
    & ((pl.col("weights").list.min() < 0) | (pl.col("strike") <= 0)).fill_null(False)
)
_COUNT = pl.col(ASSETS).list.len()
# A level that is this factor from the basket's price is in other units than that is.
_OTHER_UNITS = 8.0


def _with_correlations(values: pl.DataFrame, table: Correlations | None) -> pl.DataFrame:
    """Every basket gets its whole upper triangle."""
    lacking = values.select(IS_BASKET & pl.col("correlation").is_null()).to_series()
    for label in values["underlying"].filter(lacking).unique():
        rows = lacking & (values["underlying"] == label)
        try:
            if table is None:
                raise InputError("correlation is empty, and is never assumed; fill it, or give --correlation")
            listed = pl.lit(table.among(label.split("|")), pl.List(pl.Float64))
            values = values.with_columns(correlation=pl.when(rows).then(listed).otherwise("correlation"))
        except InputError as fault:
            values = with_fault(values, rows, str(fault))
    given, pairs = pl.col("correlation").list.len(), _COUNT * (_COUNT - 1) // 2
    advice = pl.format("correlation has {} values; give one, or the {} above the diagonal, by rows", given, pairs)
    values = with_fault(values, (given != 1) & (given != pairs), advice)
    repeated = pl.col("correlation").list.first().repeat_by(pairs)
    return values.with_columns(correlation=pl.when(IS_BASKET & (given == 1)).then(repeated).otherwise("correlation"))


def _levels(values: pl.DataFrame, assets: pl.DataFrame) -> pl.DataFrame:
    """For each row, the basket's `price`, and what a `percentage` is of: its initial value, if it has one."""
    order, owners = pl.int_range(pl.len()).over(OWNER), assets[OWNER]
    weight, initial = (
        pl.lit(values[name][owners]).list.get(order, null_on_oob=True) for name in ("weights", "initial_spots")
    )
    holdings = assets.select(
        OWNER,
        values["basket"][owners],
        price=weight.fill_null(1.0) * pl.col("spot") / initial.fill_null(1.0),
        percentage=weight.fill_null(1.0) * pl.when(initial.is_null()).then("spot").otherwise(1.0),
    )
    kind = pl.col("basket").first()
    combined = holdings.group_by(OWNER).agg(
        pl.when(kind == "sum").then(amounts.sum()).when(kind == "worst_of").then(amounts.min()).otherwise(amounts.max())
        for amounts in map(pl.col, ("price", "percentage"))
    )
    return values.select(pl.int_range(pl.len(), dtype=pl.UInt32).alias(OWNER)).join(
        combined, OWNER, "left", maintain_order="left"
    )


def with_basket_prices(values: pl.DataFrame, assets: pl.DataFrame, table: Correlations | None) -> pl.DataFrame:
    """Give each basket its correlations, its currency, its price as its spot, and any fault of its completed assets."""
    for column in ("weights", "initial_spots"):
        count = pl.col(column).list.len()
        values = with_fault(
            values, count != _COUNT, pl.format(f"{column} has {{}} values for {{}} underlyings", count, _COUNT)
        )
    values = _with_correlations(values, table)
    values = values.with_columns(pl.col("message").fill_null(about_assets(assets, assets["message"], len(values))))
    stated = assets.select(OWNER, "currency").drop_nulls().unique(maintain_order=True)
    mixed = pl.int_range(pl.len()).is_in(stated[OWNER].filter(stated[OWNER].is_duplicated()).implode())
    values = with_fault(values, mixed, "its underlyings are in different currencies, and quantos are not priced")
    currencies = first_of_assets(assets, assets["currency"], len(values)).fill_null(values["currency"])

    levels = _levels(values, assets)
    for column in LEVELS:
        is_percentage = IS_BASKET & pl.col(of_spot_column(column)).fill_null(False) & pl.col("start_time").is_null()
        values = with_fault(
            values, is_percentage & IS_SPREAD, f"{column} is a percentage; for a spread, give an amount"
        )
        values = values.with_columns(
            pl.when(is_percentage).then(pl.col(column) * levels["percentage"]).otherwise(column).alias(column),
            pl.when(~is_percentage).then(of_spot_column(column)),
        )
    is_price, has_initial = (
        IS_BASKET & ~IS_SPREAD & pl.col("start_time").is_null(),
        pl.col("initial_spots").is_not_null(),
    )
    for column in LEVELS:
        level, usual = pl.col(column), levels["percentage"]
        is_large = level.is_between(_OTHER_UNITS * usual, math.inf, "none")
        is_small = level.is_between(0, 2, "none") & (_OTHER_UNITS * level < usual) & (usual > _OTHER_UNITS)
        for rows, advice in (
            (has_initial & (is_large | is_small), "write a share of its initial value with a % sign"),
            (~has_initial & is_small, "if that is a fraction, give initial_spots"),
        ):
            price = levels["price"].round_sig_figs(5)
            values = with_fault(
                values,
                is_price & rows,
                pl.format(f"{column} is {{}}, but the basket's price is {{}}; {advice}", level, price),
            )
    # This spot is only compared with the row's levels. Any that is no price stands in as one that says nothing.
    spot = pl.when(is_price & levels["price"].is_between(0, math.inf, "none")).then(levels["price"]).otherwise(1.0)
    return values.with_columns(spot=pl.when(IS_BASKET).then(spot).otherwise("spot"), currency=currencies)
