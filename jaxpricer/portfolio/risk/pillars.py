"""A book's rho, vega and the like at each pillar of its curves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import Numeric
from jaxpricer.curves import times_column
from jaxpricer.declarations.record import declared
from jaxpricer.engines.settings import Settings
from jaxpricer.io.columns.curves import Curves
from jaxpricer.portfolio.books.cluster import map_chunks
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.positions import Part, curves_in
from jaxpricer.portfolio.risk.exposure import Exposure
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, held, summed, with_doubts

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
    if part.asset and part.asset.refits:
        return greeks + [(column, f"d_{column}") for column in (model.vol_column, *others)]
    return greeks + [(column, "vega") for column in model.vol_columns()] + [(one, f"d_{one}") for one in others]


def _exposures(
    part: Part, column: str, derivatives: np.ndarray, accounts: np.ndarray, given: Curves | None
) -> pl.DataFrame:
    """The total of each account at each pillar's time, which is null for a flat input."""
    derivatives = derivatives.reshape(len(accounts), -1)
    times = np.full(derivatives.shape, np.nan)
    idle: list[tuple[np.ndarray, Numeric, np.ndarray]] = []
    # An engine may be given a level curve for a number, and of a true curve only the pillars that it needs.
    if column in part.fit_curves:
        times, whose = part.columns[times_column(column)], np.unique(accounts)
        every = np.tile(part.fit_curves[column].times, (len(whose), 1))
        idle = [(whose, every, np.zeros(every.shape))]
    elif given is not None and (places := given.places[part.rows])[0] >= 0:
        times = part.columns[times_column(column)]
        used = pl.DataFrame({"account": accounts, "place": places}).unique()
        pillars = given.stacked(used["place"].to_numpy()).times
        idle = [(used["account"].to_numpy(), pillars, np.zeros(pillars.shape))]
    entries = pl.concat(
        pl.DataFrame(
            {"account": np.repeat(whose, when.shape[1]), "time": when.ravel(), "derivative": amounts.ravel()},
            nan_to_null=True,
        )
        for whose, when, amounts in [(accounts, times, derivatives), *idle]
    )
    return entries.group_by("account", "time", maintain_order=True).sum()


def _totals(book: Exposure, part: Part, curves: dict[str, Curves]) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """Each input and its Greek, with the total of each account at each pillar."""
    greeks = _greeks_of(part)
    found, accounts = book.derivatives(part, tuple(dict(greeks)))
    if part.on_future:  # whose yield is the rate
        found["rate"] = found["rate"] + found["dividend_yield"]
        greeks.remove(("dividend_yield", "dividend_rho"))
    for column, greek in greeks:
        in_root = greek == "vega" and part.family.model.stochastic_variance
        derivatives = 2 * np.sqrt(part.columns[column]) * found[column] if in_root else found[column]
        yield column, greek, _exposures(part, column, derivatives, accounts, curves.get(column))
    if part.asset and part.asset.refits:
        yield "quotes", "vega", _exposures(part, "quotes", *book.vegas(part), None)


def _pillars(book: Exposure, curves: dict[str, Curves]) -> Iterator[pl.DataFrame]:
    for part in book.parts():
        for column, greek, totals in _totals(book, part, curves):
            names = book.rows.select("key", "underlying")[totals["account"]]
            yield totals.drop("account").hstack(names).with_columns(greek=pl.lit(greek), input=pl.lit(column))


@dataclass(frozen=True)
class _PillarChunk:
    settings: Settings
    fallbacks: Fallbacks

    def __call__(self, values: pl.DataFrame) -> pl.DataFrame:
        """A row for each underlying's counts, which has no `greek`, and a row for each of its pillars."""
        values = held(values, self.fallbacks, self.settings)
        book = Exposure(values, self.fallbacks, self.settings)
        pillars = list(_pillars(book, curves_in(values, self.fallbacks.catalogue)))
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
    found: list[pl.DataFrame] = []
    for chunk, totals in map_chunks(_PillarChunk(Settings(engine, accuracy), opened.fallbacks), opened.chunks, client):
        found = [summed(pl.concat([*found, totals], how="diagonal"), *_PILLAR)]
        if progress:
            progress(chunk.progress)

    has_greek = pl.col("greek").is_not_null()
    counts = with_doubts(
        found[0].filter(~has_greek).select("key", "underlying", *EXPIRING, *TALLY), "the risk by pillar"
    )
    pillars = found[0].filter(has_greek).select("key", *_PILLAR, pl.col("derivative") + 0.0)  # never minus zero
    # An underlying with no valid option keeps one row, to say so.
    table = counts.join(pillars, on="key", how="left", nulls_equal=True).filter(has_greek | (pl.col("invalid") > 0))
    order = pl.col("greek").replace_strict(_FIRST_GREEKS, range(len(_FIRST_GREEKS)), default=len(_FIRST_GREEKS))
    table = table.sort(pl.col("underlying").str.to_uppercase(), order, "input", "time", nulls_last=True)
    return table.select("underlying", *_PILLAR, "derivative", *TALLY)
