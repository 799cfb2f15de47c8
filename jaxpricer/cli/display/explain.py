"""A book's profit and loss by cause."""

from collections.abc import Iterator

import polars as pl

from jaxpricer.cli.display.layout import list_messages, within_width
from jaxpricer.io.output.terminal import Columns, block, figures, paragraph, plain
from jaxpricer.portfolio.explain.attribution import CAUSES
from jaxpricer.portfolio.explain.explain import Explanation
from jaxpricer.portfolio.explain.summary import by_cause, headline, period
from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency

_COLUMNS = ("pnl", *CAUSES, "unexplained")


def _amounts(table: pl.DataFrame, labels: Columns) -> list[str]:
    numbers = {name: figures(table[name], 0, 2) for name in _COLUMNS}
    return block(labels, within_width(labels, numbers, ("dividends", "rates")))


def explanation(result: Explanation) -> Iterator[str]:
    totals, largest = result.totals.with_columns(pl.col("underlying").fill_null("(none)")), result.largest
    yield f"Profit and loss{period(result.dates)}"
    for currency, rows in by_currency(totals):
        causes = by_cause(rows).rename({"pnl": "revalued"})
        labels = {"cause": plain(causes["cause"]), "Greeks": plain(causes["greeks"])}
        yield from ("", *block(labels, {name: figures(causes[name], 0, 2) for name in causes.columns[2:]}))
        yield from ("", *paragraph(headline(rows, currency)))
    if len(totals) > 1:
        yield from ("", *_amounts(totals, {"underlying": plain(labelled_by_currency(totals)["underlying"])}))
    if len(largest):
        names = plain(largest["id"].fill_null(largest["contract"]))
        yield from ("", "Largest positions", *_amounts(largest, {"position": names}))
        yield from list_messages(
            [f"{name}: {text}" for name, text in zip(names, largest["message"], strict=True) if text]
        )
