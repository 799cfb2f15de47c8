"""Option chains and volatility tables, read by what their columns mean and not by who made them."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io import cells, chain_columns, grids, maturities, underlyings
from jaxpricer.io.chain_columns import PRICE_ROLES, Chain
from jaxpricer.io.chain_values import ChainValues
from jaxpricer.io.delimited import RAGGED
from jaxpricer.io.options import DEFAULT_OPTIONS, MAX_COLUMNS, ReadOptions
from jaxpricer.io.quotes import COLUMNS, Quotes
from jaxpricer.io.spelling import Spelling, infer_spelling
from jaxpricer.io.tables import Table, open_table
from jaxpricer.io.titles import read_titles

_SAMPLE_ROWS = 10_000
_WANTED = "a strike or an option symbol, and a bid, ask, price or implied vol"


def read_quotes(
    source: Any,
    *,
    date: dt.date | str | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend_yield: float | None = None,
    style: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> Quotes:
    """Read a CBOE, yfinance, optionsDX or Deribit chain, or a plain table or grid of prices or implied vols.

    Args:
        source: The path of a text, .xlsx or Parquet file, or a polars or pandas frame.
        date: The quote date. Like `spot`, `rate`, `dividend_yield` and `style`, it overrides the file.
        style: `european` or `american`.

    Raises:
        InputError: The file is unusable, or lacks something that the message says how to supply.
    """
    _check_arguments(spot, rate, dividend_yield, style)
    day = None if date is None else cells.parse_date(date, options)
    table = open_table(source, _score_header, _WANTED, options)
    name, titles = table.name, read_titles(table.titles)
    given = pl.concat(block for block, _ in table.blocks)
    if given.is_empty() and chain_columns.score_header(table.headers):
        raise InputError(f"{name} has a header but no quotes")
    ragged, given = given[RAGGED].drop_nulls(), given.filter(pl.col(RAGGED).is_null()).drop(RAGGED)
    spelling = infer_spelling(table, [pl.Series(table.headers), *given.head(_SAMPLE_ROWS)], options)
    if spot is None and titles.spot:
        spot = _title_value(cells.parse_numbers(pl.Series([titles.spot]), spelling))

    chain = _one_option_a_row(table, given, spelling, spot, titles.expiry)
    notes = chain.notes
    values = ChainValues(chain, spelling, options)
    rows, unreadable = _readable_rows(name, values.frame(dated=day is not None), values, ragged)
    rows = maturities.latest_snapshot(name, rows, day, notes)
    stamp = None
    if titles.stamp and (day is None or values.venue):
        stamp = _title_value(cells.parse_moments(pl.Series([titles.stamp]), spelling), needed=day is None)
    rows, day = maturities.add_maturities(name, rows, values.venue, day, stamp, notes)
    rows, spot = _add_market(name, rows, spot, values.venue, notes)
    if values.venue:  # exchanges write zero for "never traded" and for "no implied vol"
        rows = rows.with_columns(pl.col("last", "implied_vol").replace(0.0, None))
    rows = _in_currency(rows, spot, values.venue, notes)
    if rows["last"].count() and not any(rows[role].count() for role in ("bid", "ask", "price")):
        notes.append("The only prices are those of the last trades, which may be stale.")
    overridden = [column for column, flat in (("rate", rate), ("dividend_yield", dividend_yield)) if flat is not None]
    rows = rows.with_columns(pl.coalesce("price", "last"), *(pl.lit(None, pl.Float64).alias(c) for c in overridden))

    ticker = underlyings.find_underlying(name, rows["root"], titles.ticker, values.venue)
    exercise = underlyings.stated_style(name, pl.Series([style]) if style else values.column("style"))
    if exercise is None:
        exercise, reason = underlyings.infer_style(rows, spot, ticker, values.venue)
        notes.append(f"The options were taken to be {exercise.title()}, since {reason}; --style overrides this.")
    return Quotes(
        rows.select(COLUMNS), spot, day, ticker, exercise, rate, dividend_yield, (*table.notes, *notes), unreadable
    )


def _check_arguments(spot: float | None, rate: float | None, dividend_yield: float | None, style: str | None) -> None:
    if spot is not None and not 0 < spot < math.inf:
        raise InputError(f"--spot must be a positive number, not {spot}")
    for flag, value in (("--rate", rate), ("--dividend-yield", dividend_yield)):
        if value is not None and not math.isfinite(value):
            raise InputError(f"{flag} must be a finite number, not {value}")
    if style is not None and cells.STYLES.get(style.strip().lower()) not in ("european", "american"):
        raise InputError(f"--style must be european or american for quotes, not {style!r}")


def _score_header(row: Sequence[str]) -> int:
    """Named columns outrank any grid, whose header looks much like a row of data."""
    named = chain_columns.score_header(row)
    return MAX_COLUMNS + 1 + named if named else grids.score_header(row)


def _title_value(parsed: pl.DataFrame, needed: bool = True) -> Any:
    value, problem = parsed.row(0)
    if needed and problem and "; give --" in problem:
        raise InputError(f"in the title, {problem}")
    return value


def _one_option_a_row(
    table: Table, rows: pl.DataFrame, spelling: Spelling, spot: float | None, expiry: str | None
) -> Chain:
    if chain_columns.score_header(table.headers):
        chain = chain_columns.stack_sides(table.name, table.headers, rows)
    elif grids.is_grid(table.headers, rows):
        chain = grids.melt_grid(table, rows, spelling, spot)
    else:
        raise InputError(f"{table.name} has no header naming {_WANTED}")
    if not chain.headers.keys() & {"symbol", "expiry", "years", "days", "term"}:
        if expiry is None:
            raise InputError(f"{table.name} has no expiry, maturity or option symbol column; add one")
        chain.cells = chain.cells.with_columns(expiry=pl.lit(expiry))
    return chain


def _readable_rows(name: str, rows: pl.DataFrame, values: ChainValues, ragged: pl.Series) -> tuple[pl.DataFrame, int]:
    """The rows that say which option they quote, and how many do not."""
    untyped = pl.col("sign").is_null()
    if rows["implied_vol"].count() == 0 and len(rows) and not (rows["sign"].count() or rows["bad_type"].any()):
        raise InputError(f"{name} does not say which prices are calls and which are puts; add a type column")
    readable = rows.filter(
        pl.col("strike").is_not_null(),
        pl.col("expires").is_not_null() | pl.col("years").is_not_null(),
        ~pl.col("bad_type")
        & ~(untyped & pl.col("implied_vol").is_null() & pl.any_horizontal(pl.col(PRICE_ROLES).is_not_null())),
    )
    skipped = len(rows) - len(readable) + len(ragged)
    cause = ragged[0] if len(ragged) else values.first_problem or "a strike, expiry or type is missing"
    if readable.is_empty():
        raise InputError(f"{name} has no readable quote ({cause})")
    if skipped:
        values.notes.append(f"Skipped {skipped} unreadable {'row' if skipped == 1 else 'rows'} ({cause}).")
    return readable, skipped


def _add_market(
    name: str, rows: pl.DataFrame, spot: float | None, venue: str | None, notes: list[str]
) -> tuple[pl.DataFrame, float | None]:
    """Settle the spot, the forwards, and strikes given as a percentage of the spot."""
    rows = rows.with_columns(pl.when(pl.col(c) > 0).then(c) for c in ("spot", "underlying_price", "forward"))
    if venue == "crypto" and rows["underlying_price"].count():
        rows = rows.with_columns(pl.coalesce("forward", "underlying_price"), underlying_price=None)
        notes.append("The underlying price of a crypto option was taken as the forward to its expiry.")
    levels = pl.coalesce("spot", "underlying_price")
    low, middle, high = rows.select(low=levels.min(), middle=levels.median(), high=levels.max()).row(0)
    if not spot and middle and high > 1.001 * low:
        notes.append(f"The spot varies from {low:g} to {high:g} in the file; the median, {middle:g}, was used.")
    spot = spot or middle
    if spot is None and (rows["forward"].count() == 0 or rows["relative"].any()):
        raise InputError(f"{name} does not give the price of the underlying; give --spot")
    if rows["relative"].any():
        rows = rows.with_columns(pl.col("strike") * pl.when("relative").then(spot).otherwise(1.0))
        notes.append("Strikes given as percentages were taken as percentages of the spot.")
    return rows, None if spot is None else float(spot)


def _in_currency(rows: pl.DataFrame, spot: float | None, venue: str | None, notes: list[str]) -> pl.DataFrame:
    """Convert each column of prices in coin. Sizes tell them apart, since one file may hold both kinds."""
    if venue != "crypto":
        return rows
    forward = pl.coalesce("forward", pl.lit(spot, pl.Float64))
    # A price in coin is a fraction of one. Only dear coins are quoted so, and in currency their options cost far more.
    small = rows.select((pl.col(PRICE_ROLES).quantile(0.75) < 2) & (forward.median() > 500))
    in_coin = [role for role in PRICE_ROLES if small[role].item()]
    if in_coin:
        notes.append(f"Prices in coin were converted at {'each forward' if rows['forward'].count() else 'the spot'}.")
    return rows.with_columns(pl.col(role) * forward for role in in_coin)
