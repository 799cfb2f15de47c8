"""Price a book."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.batching.greeks import BARRIERS, chosen_greeks, every_greek
from jaxpricer.engines import Settings
from jaxpricer.errors import AccuracyWarning
from jaxpricer.io.books.reader import BookChunk
from jaxpricer.portfolio.books.cluster import map_chunks
from jaxpricer.portfolio.books.opening import Book, open_book
from jaxpricer.portfolio.books.spot_moves import check_sticky
from jaxpricer.portfolio.books.valuation import price_chunk
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS


def _greek_columns(book: Book, greeks: bool | str | Iterable[str]) -> tuple[str, ...]:
    catalogue = book.fallbacks.catalogue
    parameters = (*catalogue.model_columns, *BARRIERS, *["correlation"] * book.has_baskets)
    if isinstance(greeks, Iterable):
        return chosen_greeks(greeks, every_greek(parameters), catalogue.models)
    # The derivative in a vol is there already, as vega.
    vols = {model.vol_column for model in catalogue.models if model.vol_exponent() == 1}
    in_book = (name for name in parameters if name in {*book.columns, "correlation"} and name not in vols)
    return every_greek(in_book) if greeks else ()


class PricedChunk(NamedTuple):
    table: pl.DataFrame  # the book's own columns, followed by the results
    results: pl.DataFrame
    read: BookChunk


def beside_source(source: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """The book's own columns and then the results. A column that has the name of a result gains a prefix."""
    taken, renames = {*source.columns, *results.columns}, {}
    for name in set(source.columns) & set(results.columns):
        renames[name] = f"input_{name}"
        while renames[name] in taken:
            renames[name] = f"input_{renames[name]}"
    return source.rename(renames).hstack(results)


def priced_chunks(
    book: Book,
    settings: Settings,
    greeks: bool | str | Iterable[str],
    error_estimate: bool,
    client: Any = None,
    sticky: str = "model",
    implied_vol: bool = False,
    greek_errors: bool = False,
) -> Iterator[PricedChunk]:
    check_sticky(sticky, settings.engine)
    greeks = _greek_columns(book, greeks)
    if client:
        book.fallbacks.snapshot.refit((), for_greeks=bool({*greeks} & {*VOL_GREEKS}))
    task = partial(
        price_chunk,
        fallbacks=book.fallbacks,
        settings=settings,
        greeks=greeks,
        sticky=sticky,
        with_vols=implied_vol,
        with_errors=greek_errors,
        has_baskets=book.has_baskets,
    )
    unwanted = ["error_estimate"] * (not error_estimate) + ["mark_vol"] * (not book.uses_marks)
    for chunk, results in map_chunks(task, book.chunks, client):
        results = results.drop(unwanted)
        yield PricedChunk(beside_source(chunk.source, results), results, chunk)


def price_book(
    book: Any,
    *,
    greeks: bool | str | Iterable[str] = False,
    engine: str = "auto",
    accuracy: str = "standard",
    error_estimate: bool = False,
    greek_errors: bool = False,
    implied_vol: bool = False,
    sticky: str = "model",
    client: Any = None,
    **reading: Any,
) -> Any:
    """Price every row of a book. A bad row becomes `invalid`, with a message, and the others are still priced.

    Args:
        book: The path of a CSV, JSON, Parquet or .xlsx file, or a polars or pandas frame.
        greeks: True for all of them, or the names of those wanted, such as `["delta", "gamma", "theta"]`.
        greek_errors: Add `delta_error` and so on, which are filled on the rows that were simulated.
        implied_vol: Add `black_vol`, the Black-Scholes vol that gives each call's or put's price.
        sticky: What delta and gamma hold fixed: the "model", or the vol at each "strike" or "moneyness".
        client: A `dask.distributed.Client` to run the chunks on.
        **reading: `market` (a path or a frame with a row for each underlying), `fit` (a `Fit`, a saved one's path, or a
            dict of them by underlying), `date` (for expiry dates; its time of day counts), `options` (a `ReadOptions`),
            `chunk_rows`, and any book column with a value for its empty cells, which may be a `Curve`.
            `rate` may be the path of a file that `read_rates` reads, with `rate_kind`, and `correlation` a path or a
            frame with a square table. `rate_unit` and `time_unit` are as in `ReadOptions`.

    Returns:
        The book with the results added: a pandas frame for a pandas frame, and a polars one otherwise. If the book has
        baskets, its Greeks in the spots, the vols and the yields are lists, with a value for each underlying.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call", "put"], "strike": [100.0, -1.0]})
    >>> jp.price_book(book, maturity=1.0, spot=100.0, rate=0.05, vol=0.2)["status"].to_list()
    ['ok', 'invalid']
    """
    settings = Settings(engine, accuracy)
    opened = open_book(book, engine=engine, **reading)
    chunks = priced_chunks(opened, settings, greeks, error_estimate, client, sticky, implied_vol, greek_errors)
    priced = pl.concat(chunk.table for chunk in chunks)
    if inaccurate := (priced["status"] == "inaccurate").sum():
        message = f"{inaccurate} of {len(priced)} prices may be inaccurate; see the status column"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(book, pandas.DataFrame):
        return priced
    # The caller's own columns and index come back untouched.
    width = len(book.columns)
    names = [new if new.startswith("input_") else old for old, new in zip(book.columns, priced.columns, strict=False)]
    return book.set_axis(names, axis=1).assign(**{name: priced[name].to_numpy() for name in priced.columns[width:]})
