"""The report of a book's profit and loss between two markets."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from jaxpricer.portfolio.books.spot_moves import STICKY_MEANINGS
from jaxpricer.portfolio.explain.attribution import CAUSES
from jaxpricer.portfolio.explain.explain import Explanation
from jaxpricer.portfolio.explain.summary import by_cause, headline, period
from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency
from jaxpricer.report.page import amounts, render

_GAIN, _LOSS, _TOTAL = "#3b7fb6", "#d1495b", "#5b6675"
_COLUMNS = ("pnl", *CAUSES, "unexplained")


def _waterfall(causes: pl.DataFrame) -> Figure:
    """Each cause starts where the one before it ended. A mark shows where its Greeks would have ended it."""
    pnl, predicted = (causes[name].to_numpy() for name in ("pnl", "predicted"))
    starts = np.append(np.cumsum(pnl[:-1]) - pnl[:-1], 0.0)
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes, at = figure.subplots(), np.arange(len(pnl))
    axes.use_sticky_edges = False
    axes.bar(at, pnl, 0.6, bottom=starts, color=[*np.where(pnl[:-1] < 0, _LOSS, _GAIN), _TOTAL])
    axes.hlines((starts + pnl)[:-1], at[:-1] + 0.3, at[1:] - 0.3, color=_TOTAL, linewidth=0.7)
    axes.plot(at, starts + predicted, "D", color="#1c2430", markerfacecolor="white", label="predicted by the Greeks")
    tops = starts + np.maximum(np.maximum(pnl, predicted), 0.0)
    for x, top, amount in zip(at, tops, pnl, strict=True):
        axes.annotate(f"{round(amount, 2) + 0.0:+,.2f}", (x, top), (0, 7), textcoords="offset points", ha="center")
    axes.axhline(0, color="#1c2430", linewidth=0.6)
    axes.set_xticks(at, causes["cause"])
    axes.set(ylabel="profit and loss")
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.margins(y=0.12)
    figure.legend(loc="outside upper right", frameon=False)
    return figure


def explain_report(result: Explanation, name: str, sticky: str = "model", notes: Sequence[str] = ()) -> str:
    """One HTML page: a waterfall for each currency, the totals by underlying, and the largest positions."""
    totals = result.totals.with_columns(pl.col("underlying").fill_null("(no underlying)"))
    sections = [
        (currency, headline(rows, currency), _waterfall(causes := by_cause(rows)), amounts(causes))
        for currency, rows in by_currency(totals)
    ]
    totals, largest = labelled_by_currency(totals), result.largest
    labels = [name for name in ("id", "contract") if largest[name].count()]
    return render(
        "explain.html",
        title=f"Profit and loss: {name}{period(result.dates)}",
        faults=totals.drop_nulls("message").to_dicts(),
        sections=sections,
        sticky=STICKY_MEANINGS[sticky],
        columns=["all", *_COLUMNS[1:]],
        totals=amounts(totals.select("underlying", *_COLUMNS)),
        labels=labels,
        largest=amounts(largest.select(*labels, *_COLUMNS)),
        remarks=largest.drop_nulls("message").select(pl.coalesce("id", "contract"), "message").rows(),
        notes=notes,
    )
