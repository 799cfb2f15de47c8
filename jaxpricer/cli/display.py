"""What a person at a terminal sees of a result: the answer, in one block. A file or a pipe gets every column."""

import textwrap
from collections.abc import Iterator

import polars as pl

from jaxpricer.io.books.reader import BookChunk
from jaxpricer.io.columns import cells
from jaxpricer.io.output import terminal
from jaxpricer.io.output.terminal import Columns, block, figures, paragraph, plain
from jaxpricer.io.output.writers import TERMINAL_ROWS
from jaxpricer.io.tables.headers import header_key
from jaxpricer.portfolio.risk.currencies import by_currency, labelled_by_currency

_MAIN_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_NOT_GREEKS = ("price", "error_estimate", "mark_vol", "status", "message")
_STYLES = {"american": "Am", "bermudan": "Berm", "perpetual": "Perp"}
_MOST_MESSAGES, _MOST_GRIDS = 8, 6
_LONGEST_REMARK = 28
_VEGA_IN_V0 = (
    "Where a row has its own Heston parameters, vega is per 1.0 of sqrt(v0) alone. "
    "`jaxpricer risk` gives it for a move of all the implied vols."
)
_EVERYTHING = "Give -o FILE, or use a pipe, for every"


def with_labels(results: pl.DataFrame, read: BookChunk, heston_flags: bool = False) -> pl.DataFrame:
    """Put `id`, `contract`, `quantity` and `own_heston` before the results, for the rows that a terminal shows."""
    source, values = read.source.head(TERMINAL_ROWS), read.values.head(TERMINAL_ROWS)

    def text(name: str | None) -> list[str | None]:
        return cells.as_text(source[name]).to_list() if name else [None] * len(source)

    first_cells = pl.select(pl.coalesce(map(cells.as_text, source))).to_series()
    symbols, expiries = (text(read.columns.get(column)) for column in ("symbol", "expiry"))
    rows = zip(values.iter_rows(named=True), symbols, expiries, first_cells, strict=True)
    identities = pl.DataFrame(
        {
            "id": text(next((name for name in source.columns if header_key(name) == "id"), None)),
            "contract": [_describe(*row) for row in rows],
            "quantity": values["quantity"],
            "own_heston": values["heston_v0"].is_not_null() | heston_flags,
        },
        schema_overrides={"id": pl.String, "contract": pl.String},
    )
    return pl.concat([identities, identities.clear(len(results) - len(identities))]).hstack(results)


def _describe(row: dict, symbol: str | None, expiry: str | None, first_cell: str | None) -> str:
    is_incomplete = row["type"] is None or (row["sign"] and row["strike"] is None)
    if row["line"] not in (None, "stock") or (row["line"] is None and is_incomplete):
        return textwrap.shorten(symbol or first_cell or "", _LONGEST_REMARK, placeholder="...")
    if symbol and symbol != row["underlying"] and row["line"] is None:
        return symbol
    kind = "shares" if row["line"] else row["type"]
    term = expiry or (None if row["maturity"] is None else f"{row['maturity']:.3g}y")
    barriers = "/".join(f"{row[name]:g}" for name in ("barrier_lower", "barrier_upper") if row[name] is not None)
    style = _STYLES.get(row["style"] or ("bermudan" if row["exercise_times"] else ""))
    words = (row["underlying"], style, kind, row["strike"] and f"{row['strike']:g}", term)
    knock = barriers and row["sign"] and (row["knock"] or "out")
    return " ".join(filter(None, (*words, knock, barriers)))


def prices(rows: pl.DataFrame, height: int, chosen_greeks: bool) -> Iterator[str]:
    """`rows` are the first of `height`, as `with_labels` gives them."""
    others = [name for name in rows.columns[4:] if name not in _NOT_GREEKS]
    greeks = others if chosen_greeks else [name for name in others if name in _MAIN_GREEKS]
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
    if "mark_vol" in rows:
        numbers["mark_vol"] = figures(rows["mark_vol"], 4, 4)
    if "error_estimate" in rows:
        numbers["error"] = ["" if error is None else f"{error:.0e}" for error in rows["error_estimate"]]
    numbers = _within_width(labels, numbers, ("quantity", *(() if chosen_greeks else ("rho",)), "mark_vol"))
    yield from block(labels, numbers)
    messages = zip(names, rows["status"], rows["message"], strict=True)
    yield from _messages([f"{name}: {text}" for name, status, text in messages if text and status != "skipped"])
    if rows["own_heston"].any() and numbers.keys() & {"vega", "vanna", "volga"}:
        yield from ("", *paragraph(_VEGA_IN_V0))
    yield from _footer(len(rows), height, [name for name in others if name not in numbers])


def _within_width(labels: Columns, numbers: dict[str, list[str]], spare: tuple[str, ...]) -> dict[str, list[str]]:
    """Drop the `spare` columns, in order, until the labels have room to be read."""
    kept = dict(numbers)
    for name in spare:
        if min(terminal.width_of(labels), 40) + terminal.width_of(kept) + 2 > terminal.width():
            kept.pop(name, None)
    return kept


def _messages(messages: list[str]) -> Iterator[str]:
    yield from [""] * bool(messages)
    for message in messages[:_MOST_MESSAGES]:
        yield from paragraph(message)
    if len(messages) > _MOST_MESSAGES:
        yield f"... and {len(messages) - _MOST_MESSAGES} more"


def _footer(shown: int, height: int, hidden: list[str]) -> Iterator[str]:
    if height > shown:
        yield from ("", *paragraph(f"These are the first {shown} of {height:,} rows. {_EVERYTHING} row and column."))
    elif hidden:
        yield from ("", *paragraph(f"{_EVERYTHING} column, such as {' and '.join(hidden[:2])}."))


def risk(table: pl.DataFrame, chosen_greeks: bool) -> Iterator[str]:
    """The totals, then profit and loss as a grid: for the whole book, and for each underlying if they are few."""
    table = table.with_columns(pl.col("underlying").fill_null("(none)"))
    sums = dict(by_currency(table))
    table = labelled_by_currency(table)
    base = table.filter(spot_shock=0, vol_shock=0)
    others = table.columns[table.columns.index("pnl") + 1 : table.columns.index("rows")]
    greeks = others if chosen_greeks else [name for name in others if name in _MAIN_GREEKS]
    # Deltas and gammas are in units of their own underlying, so they have no sum.
    additive = pl.col("value", "rows", *(name for name in greeks if name in ("vega", "theta", "rho")))
    sums = sums if len(base) > len(sums) else {}
    summed = (
        rows.filter(spot_shock=0, vol_shock=0).select(additive.sum(), underlying=pl.lit(f"all {currency}".strip()))
        for currency, rows in sums.items()
    )
    totals = pl.concat([base, *summed], how="diagonal")
    labels = {"underlying": plain(totals["underlying"])}
    numbers = {name: figures(totals[name], 5, 4) for name in ("value", *greeks)} | {"rows": plain(totals["rows"])}
    numbers = _within_width(labels, numbers, ("rows",) if chosen_greeks else ("rows", "rho"))
    yield from block(labels, numbers)
    if len(table) > len(base):
        by_underlying = [(name, rows) for (name,), rows in table.group_by("underlying", maintain_order=True)]
        grids = [(f"all {currency}".strip(), rows) for currency, rows in sums.items()]
        grids += by_underlying * (len(base) <= _MOST_GRIDS or not sums)
        for name, scenarios in grids:
            yield from ("", terminal.printable(f"Profit and loss: {name}"), *_grid(scenarios))
    hidden = [name for name in others if name not in numbers]
    yield from _footer(0, 0, hidden + ["each underlying's pnl"] * (len(table) > len(base) > _MOST_GRIDS))


def _grid(scenarios: pl.DataFrame) -> list[str]:
    """Spot shocks run down the side, since there are usually more of them."""
    pnl = scenarios.group_by("vol_shock", "spot_shock").agg(pl.col("pnl").sum()).sort("vol_shock", "spot_shock")
    pnl = pnl.with_columns(figure=pl.Series(figures(pnl["pnl"], 4, 4)))
    spots = [f"{100 * shock:+g}%" for shock in pnl["spot_shock"].unique(maintain_order=True)]
    by_vol = pnl.group_by("vol_shock", maintain_order=True)
    return block({"spot": spots}, {f"vol {100 * shock:+g} pts": rows["figure"].to_list() for (shock,), rows in by_vol})


def vols(rows: pl.DataFrame, height: int) -> Iterator[str]:
    term = plain(rows["expiry"]) if rows["expiry"].count() else [f"{years:.4g}y" for years in rows["maturity"]]
    labels = {"type": plain(rows["type"]), "expiry": term}
    numbers = {"strike": plain(rows["strike"])}
    for name in ("implied_vol", "bid_vol", "ask_vol", "price", "forward", "rate"):
        if name == "implied_vol" or (name in rows and rows[name].count()):
            numbers[name] = figures(rows[name], 6, 5 if name.endswith("vol") else 4)
    yield from block(labels, numbers)
    reasons = rows["message"].drop_nulls().value_counts(sort=True)
    yield from _messages([f"No vol for {count} of these: {reason}" for reason, count in reasons.iter_rows()])
    yield from _footer(len(rows), height, [])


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
