"""A book's rho, vega and the like at each pillar of its curves."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import Numeric
from jaxpricer.curves import times_column
from jaxpricer.declarations.record import declared
from jaxpricer.engines import Settings
from jaxpricer.io.books.baskets import with_assets_below
from jaxpricer.io.columns.curves import Curves
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import curves_in
from jaxpricer.portfolio.risk.exposure import Exposure
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, summed, with_warnings

_PILLAR = ("greek", "input", "time")
_FIRST_GREEKS = ("rho", "dividend_rho", "vega")
_NO_PILLARS = pl.DataFrame(
    schema={"greek": pl.String, "input": pl.String, "time": pl.Float64, "derivative": pl.Float64}
)


def _greeks_of(part: Part) -> list[tuple[str, str]]:
    """Each column that could be a curve or that vega refers to, with its Greek."""
    model = part.family.model
    greeks = [("rate", "rho"), ("dividend_yield", "dividend_rho")]
    others = [one.column for one in declared(model) if one.curve and one.column != model.vol_column]
    if part.refits:
        return greeks + [(column, f"d_{column}") for column in (model.vol_column, *others)]
    return greeks + [(column, "vega") for column in model.vol_columns()] + [(one, f"d_{one}") for one in others]


def _exposures(
    part: Part, column: str, derivatives: np.ndarray, accounts: np.ndarray, given: Curves | None
) -> pl.DataFrame:
    """The total of each account at each pillar's time, which is null for a flat input."""
    derivatives = derivatives.reshape(len(accounts), -1)
    times = np.full(derivatives.shape, np.nan)
    zero_entries: list[tuple[np.ndarray, Numeric, np.ndarray]] = []
    # An engine may get a flat curve in place of a number, and only the pillars that it needs of a real curve. Zero
    # entries restore the other pillars.
    if column in part.fit_curves:
        times, owners = part.columns[times_column(column)], np.unique(accounts)
        every = np.tile(part.fit_curves[column].times, (len(owners), 1))
        zero_entries = [(owners, every, np.zeros(every.shape))]
    elif given is not None and (indices := given.places[part.rows])[0] >= 0:
        times = part.columns[times_column(column)]
        used = pl.DataFrame({"account": accounts, "index": indices}).unique()
        pillars = given.stacked(used["index"].to_numpy()).times
        zero_entries = [(used["account"].to_numpy(), pillars, np.zeros(pillars.shape))]
    entries = pl.concat(
        pl.DataFrame(
            {"account": np.repeat(owners, when.shape[1]), "time": when.ravel(), "derivative": amounts.ravel()},
            nan_to_null=True,
        )
        for owners, when, amounts in [(accounts, times, derivatives), *zero_entries]
    )
    return entries.group_by("account", "time", maintain_order=True).sum()


def _totals(book: Exposure, part: Part, curves: dict[str, Curves]) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """Each input and its Greek, with the total of each account at each pillar."""
    greeks = _greeks_of(part)
    by_column, accounts = book.derivatives(part)
    if part.on_future:  # whose yield is the rate
        by_column["rate"] = by_column["rate"] + by_column["dividend_yield"]
        greeks.remove(("dividend_yield", "dividend_rho"))
    for column, greek in greeks:
        derivatives = by_column[column]
        if greek == "vega":
            derivatives = derivatives * part.family.model.vol_derivatives(part.columns[column])[0]
        yield column, greek, _exposures(part, column, derivatives, accounts, curves.get(column))
    if part.refits:
        yield "quotes", "vega", _exposures(part, "quotes", *book.vegas(part), None)


def _chunk_pillars(values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings) -> pl.DataFrame:
    """A row for each underlying's counts, which has no `greek`, and a row for each of its pillars."""
    values = with_assets_below(values)
    book = Exposure(values, fallbacks, settings, lambda part: tuple(dict(_greeks_of(part))))
    curves = curves_in(values, fallbacks.catalogue)
    pillars = []
    for part in book.parts():
        for column, greek, totals in _totals(book, part, curves):
            names = book.rows.select("key", "underlying")[totals["account"]]
            pillars.append(totals.drop("account").hstack(names).with_columns(greek=pl.lit(greek), input=pl.lit(column)))
    return pl.concat([book.counts(), _NO_PILLARS, *pillars], how="diagonal")


def risk_by_pillar(
    book: Any,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    **reading: Any,
) -> pl.DataFrame:
    """By `underlying`, the derivative of the book's value in each pillar of its rates, yields, vols and Heston curves.

    A row has the `greek`, the book column that is its `input`, the pillar's `time` and the `derivative`. A flat input
    has no time, so that the rows of one Greek sum to that Greek in `risk`. Rows of the book count as they do there, and
    `rows`, `invalid`, `inaccurate` and `message` are those of the whole underlying. The arguments are those of `risk`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call", "put"], "quantity": [1, -1]})
    >>> table = jp.risk_by_pillar(book, strike=100.0, maturity=1.0, spot=100.0, vol=0.2, rate="6M:3%|18M:5%|5Y:5%")
    >>> table.filter(greek="rho")["derivative"].round(4).to_list()
    [23.8999, 71.6998, 0.0]
    """
    opened = open_book(book, weighed=True, engine=engine, **reading)
    totals = pl.DataFrame()
    for more in opened.map_positions(_chunk_pillars, Settings(engine, accuracy), client, progress):
        totals = summed(pl.concat([totals, more], how="diagonal"), *_PILLAR)

    has_greek = pl.col("greek").is_not_null()
    counts = totals.filter(~has_greek).select("key", "underlying", *EXPIRING, *TALLY)
    counts = with_warnings(counts, "the risk by pillar")
    pillars = totals.filter(has_greek).select("key", *_PILLAR, pl.col("derivative") + 0.0)  # never minus zero
    # An underlying with no valid option keeps one row, to say so.
    table = counts.join(pillars, on="key", how="left", nulls_equal=True).filter(has_greek | (pl.col("invalid") > 0))
    order = pl.col("greek").replace_strict(_FIRST_GREEKS, range(len(_FIRST_GREEKS)), default=len(_FIRST_GREEKS))
    table = table.sort(pl.col("underlying").str.to_uppercase(), order, "input", "time", nulls_last=True)
    return table.select("underlying", *_PILLAR, "derivative", *TALLY)
