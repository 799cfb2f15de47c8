"""Prices, implied vols and timings."""

from collections.abc import Iterator

import polars as pl

from jaxpricer.cli.display.layout import MAIN_GREEKS, footer, list_messages, within_width
from jaxpricer.io.books.labels import labels_of
from jaxpricer.io.books.reader import BookChunk
from jaxpricer.io.output.terminal import block, figures, paragraph, plain
from jaxpricer.io.output.writers import TERMINAL_ROWS

_NOT_GREEKS = ("price", "error_estimate", "black_vol", "mark_vol", "status", "message")
_VEGA_IN_V0 = (
    "Where a row has its own Heston parameters, vega is per 1.0 of sqrt(v0) alone. "
    "`jaxpricer risk` gives it for a move of all the implied vols."
)


def with_labels(results: pl.DataFrame, read: BookChunk, heston_flags: bool = False) -> pl.DataFrame:
    """Put `id`, `contract`, `quantity` and `own_heston` before the results, for the rows that a terminal shows."""
    shown = pl.int_range(min(len(results), TERMINAL_ROWS), eager=True)
    labels = labels_of(read, shown).with_columns(
        own_heston=read.values["heston_v0"][shown].is_not_null() | heston_flags
    )
    return pl.concat([labels, labels.clear(len(results) - len(labels))]).hstack(results)


def prices(rows: pl.DataFrame, height: int, chosen_greeks: bool) -> Iterator[str]:
    """`rows` are the first of `height`, as `with_labels` gives them."""
    others = [name for name in rows.columns[4:] if name not in _NOT_GREEKS]
    greeks = others if chosen_greeks else [name for name in others if name.removesuffix("_error") in MAIN_GREEKS]
    names = plain(rows["id"]) if rows["id"].count() else [str(number + 1) for number in range(len(rows))]
    labels = {"contract": plain(rows["contract"])}
    if height != 1:  # a single option needs no number
        labels = {"id" if rows["id"].count() else "#": names} | labels
    numbers = {"quantity": plain(rows["quantity"])} if rows["quantity"].count() else {}
    numbers["price"] = [
        figure if status == "ok" else f"~{figure}" if status == "inaccurate" else status
        for figure, status in zip(figures(rows["price"], 8), rows["status"], strict=True)
    ]
    numbers |= {name: figures(rows[name], 4 if name == "gamma" else 5, 4 + (name == "gamma")) for name in greeks}
    numbers |= {name: figures(rows[name], 4, 4) for name in ("black_vol", "mark_vol") if name in rows}
    if "error_estimate" in rows:
        numbers["error"] = ["" if error is None else f"{error:.0e}" for error in rows["error_estimate"]]
    numbers = within_width(labels, numbers, ("quantity", *(() if chosen_greeks else ("rho",)), "mark_vol"))
    yield from block(labels, numbers)
    messages = zip(names, rows["status"], rows["message"], strict=True)
    yield from list_messages([f"{name}: {text}" for name, status, text in messages if text and status != "skipped"])
    if rows["own_heston"].any() and numbers.keys() & {"vega", "vanna", "volga"}:
        yield from ("", *paragraph(_VEGA_IN_V0))
    yield from footer(len(rows), height, [name for name in others if name not in numbers])


def vols(rows: pl.DataFrame, height: int) -> Iterator[str]:
    term = plain(rows["expiry"]) if rows["expiry"].count() else [f"{years:.4g}y" for years in rows["maturity"]]
    labels = {"type": plain(rows["type"]), "expiry": term}
    numbers = {"strike": plain(rows["strike"])}
    for name in ("implied_vol", "bid_vol", "ask_vol", "price", "forward", "rate"):
        if name == "implied_vol" or (name in rows and rows[name].count()):
            numbers[name] = figures(rows[name], 6, 5 if name.endswith("vol") else 4)
    yield from block(labels, numbers)
    reasons = rows["message"].drop_nulls().value_counts(sort=True)
    yield from list_messages([f"No vol for {count} of these: {reason}" for reason, count in reasons.iter_rows()])
    yield from footer(len(rows), height, [])


def speeds(rows: pl.DataFrame, _height: int) -> list[str]:
    numbers = {
        "rows": [f"{count:,}" for count in rows["rows"]],
        "first, s": figures(rows["first_seconds"], 3),
        "warm, s": figures(rows["warm_seconds"], 4),
        "rows a second": [f"{pace:,.0f}" for pace in rows["rows_a_second"]],
        "inaccurate": plain(rows["inaccurate"]),
    }
    if rows["gap_to_cpu"].count():
        numbers["gap to cpu"] = ["" if gap is None else f"{gap:.0e}" for gap in rows["gap_to_cpu"]]
    return block({name: plain(rows[name]) for name in ("book", "device")}, numbers)
