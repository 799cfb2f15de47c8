"""A row on several underlyings carries a row for each of them, which is completed as any other row is."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from jaxpricer.basket import MOST_ASSETS, Basket
from jaxpricer.catalogue import Catalogue, columns_of
from jaxpricer.io.books.dated import SCHEDULE_REMARK, by_date_column
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.parser import LEVELS, SAYS_NO, of_spot_column
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.curves import curve_column

# A basket's row lists its assets' rows in the first of these columns. Laid out as a table, those have the second.
ASSETS, OWNER = "the assets", "the basket's row"
_OF_ONE_ASSET = ("spot", "forward", "dividend_yield", "foreign_rate", "dividends")
_NAMES = pl.col("underlying").str.strip_chars("| ").str.split("|").list.eval(pl.element().str.strip_chars())
_LISTS_NAMES = (_NAMES.list.len() > 1).fill_null(False) & pl.col("line").is_null()


def is_basket(values: pl.DataFrame) -> pl.Series:
    return values[ASSETS].is_not_null()


def assets_of(values: pl.DataFrame) -> pl.DataFrame:
    """The assets of every basket in order, each with its `OWNER`."""
    if not values[ASSETS].count():
        return values.clear().with_columns(pl.lit(None, pl.UInt32).alias(OWNER))
    assets = values.select(ASSETS).with_row_index(OWNER).drop_nulls().explode(ASSETS).unnest(ASSETS)
    return assets.with_columns(pl.lit(None).alias(ASSETS))


def with_assets(values: pl.DataFrame, assets: pl.DataFrame) -> pl.DataFrame:
    """The inverse of `assets_of`."""
    packed = assets.group_by(OWNER, maintain_order=True).agg(pl.struct(pl.exclude(OWNER, ASSETS)).alias(ASSETS))
    return values.drop(ASSETS).with_row_index(OWNER).join(packed, OWNER, "left", maintain_order="left").drop(OWNER)


def with_assets_below(values: pl.DataFrame) -> pl.DataFrame:
    """The rows, and then those of their assets."""
    return pl.concat([values, assets_of(values)], how="diagonal_relaxed")


def of_single_underlyings(values: pl.DataFrame) -> pl.DataFrame:
    """With its assets in place of each basket."""
    return (
        values if not values[ASSETS].count() else with_assets_below(values).filter(pl.col(ASSETS).is_null()).drop(OWNER)
    )


def first_of_assets(assets: pl.DataFrame, texts: pl.Series, count: int) -> pl.Series:
    """For each of `count` rows, the first text that one of its assets has."""
    first = assets.select(OWNER, text=texts).drop_nulls().unique(OWNER, keep="first")
    return cells.nulls(count).scatter(first[OWNER], first["text"]) if len(first) else cells.nulls(count)


def about_assets(assets: pl.DataFrame, messages: pl.Series, count: int) -> pl.Series:
    return first_of_assets(assets, "for " + assets["underlying"] + ", " + messages, count)


def _stray_terms(rows: pl.DataFrame, positions: Mapping[str, int]) -> pl.Expr:
    """What is wrong with a row that is no basket, and yet looks like one."""
    message = pl.lit(None, pl.String)
    for column in (column for column in columns_of(Basket) if column in positions):
        is_filled = ~cells.as_text(rows[str(positions[column])]).str.contains(SAYS_NO)
        reason = f"{column} is filled, but underlying does not list several names, as ACME|ZETA"
        message = pl.coalesce(message, pl.when(pl.col("line").is_null() & is_filled).then(pl.lit(reason)))
    # A row that has its own spot and none of a basket's terms may have a bar in a mere label.
    has_no_spot = pl.col("spot").is_null() | pl.col("spot_is_the_flag")
    reason = "underlying lists several names, but basket is empty; fill it with sum, worst_of or best_of"
    return pl.when(_LISTS_NAMES & (has_no_spot | message.is_not_null())).then(pl.lit(reason)).otherwise(message)


def _as_path_dependent(assets: pl.DataFrame, catalogue: Catalogue) -> pl.DataFrame:
    """Each becomes an Asian call at the money, which needs of a market just what any contract on the path does."""
    unwanted = {*columns_of(*catalogue.contracts, Basket), "mark", "mark_problem", SCHEDULE_REMARK} - {"maturity"}
    unwanted |= {*map(of_spot_column, LEVELS), *(by_date_column(one.column) for one in catalogue.by_date_parameters)}
    assets = assets.with_columns(pl.lit(None, assets.schema[name]).alias(name) for name in unwanted)
    return assets.with_columns(
        pl.lit(True).alias(of_spot_column("strike")), type=pl.lit("asian_call"), sign=1.0, strike=1.0
    )


def read_with_assets(
    rows: pl.DataFrame,
    read: Callable[[pl.DataFrame, pl.Series | None], pl.DataFrame],
    positions: Mapping[str, int],
    catalogue: Catalogue,
) -> pl.DataFrame:
    """`read` gives the values of rows, with other names for their underlyings if it is given any."""
    values = read(rows, None).with_columns(pl.lit(None).alias(ASSETS))
    chosen = values.select(_LISTS_NAMES & pl.col("basket").is_not_null()).to_series()
    stray, is_unread = _stray_terms(rows, positions), pl.col("message").is_not_null() & pl.col("basket").is_null()
    values = values.with_columns(
        message=pl.when(is_unread).then("message").otherwise(pl.coalesce(stray, "message")),
        unlisted=pl.col("unlisted") & stray.is_null(),
    )
    if not chosen.any():
        return values

    rows, names = rows.filter(chosen), values.filter(chosen).select(_NAMES).to_series()
    counts = names.list.len()
    owners = pl.Series(np.repeat(np.arange(len(rows)), counts.to_numpy()), dtype=pl.UInt32)
    order = pl.int_ranges(0, counts, eager=True).explode()
    has_twins = pl.DataFrame({OWNER: owners, "key": keys_of(names.explode())}).group_by(OWNER, maintain_order=True)
    faults = [
        pl.when(counts > MOST_ASSETS).then(pl.lit(f"a basket can have at most {MOST_ASSETS} underlyings")),
        pl.when(names.list.contains("")).then(pl.lit("underlying has an empty name in its list")),
        pl.when(has_twins.n_unique()["key"] < counts).then(pl.lit("underlying lists one name twice")),
    ]
    of_assets = rows[owners]
    for column in (column for column in (*_OF_ONE_ASSET, *catalogue.model_columns) if column in positions):
        name = str(positions[column])
        text = cells.as_text(rows[name])
        entries = text.str.strip_chars("[]").str.replace_all(";|, ", "|").str.split("|")
        is_list = ((entries.list.len() == counts) & ~text.str.contains(":")).fill_null(False)
        advice = f"{column} must be empty, or list a number for each underlying; or give each its own in --market"
        faults.append(pl.when(text.is_not_null() & ~is_list).then(pl.lit(advice)))
        of_assets = of_assets.with_columns(cells.where(is_list, entries)[owners].list.get(order).alias(name))
        rows = rows.with_columns(cells.nulls(len(rows)).alias(name))
    assets = _as_path_dependent(read(of_assets, names.explode()), catalogue).with_columns(owners.alias(OWNER))
    # Only the assets have a market, and these numbers stand in for one.
    market = {*_OF_ONE_ASSET, *catalogue.model_columns, *map(curve_column, catalogue.curve_columns)}
    market = (market | {"model", "underlying_type", "dividend_times", "dividend_amounts"}) & {*values.columns}
    baskets = read(rows, None).with_columns(pl.lit(None, values.schema[name]).alias(name) for name in market)
    baskets = baskets.with_columns(
        pl.lit(None).alias(ASSETS),
        **dict.fromkeys(("unlisted", "needs_forward", "spot_is_the_flag"), False),
        underlying=names.list.join("|"),
        message=pl.coalesce(*faults, "message"),
        rate=0.0,
        vol=1.0,
    )
    both = pl.concat([values.filter(~chosen), with_assets(baskets, assets)], how="vertical_relaxed")
    return both[pl.concat([(~chosen).arg_true(), chosen.arg_true()]).arg_sort()]
