"""Short descriptions of a book's rows, for a person to read."""

import textwrap

import polars as pl

from jaxpricer.io.books.baskets import ASSETS
from jaxpricer.io.books.reader import BookChunk
from jaxpricer.io.columns import cells
from jaxpricer.io.tables.headers import header_key

_STYLES = {"american": "Am", "bermudan": "Berm", "perpetual": "Perp"}
_LONGEST_REMARK = 28


def labels_of(read: BookChunk, indices: pl.Series) -> pl.DataFrame:
    """The `id`, `contract` and `quantity` of some rows."""
    source, values = read.source[indices], read.values[indices]

    def text(name: str | None) -> list[str | None]:
        return cells.as_text(source[name]).to_list() if name else [None] * len(source)

    first_cells = pl.select(pl.coalesce(map(cells.as_text, source))).to_series()
    symbols, expiries = (text(read.columns.get(column)) for column in ("symbol", "expiry"))
    rows = zip(values.iter_rows(named=True), symbols, expiries, first_cells, strict=True)
    labels = {
        "id": text(next((name for name in source.columns if header_key(name) == "id"), None)),
        "contract": [_describe(*row) for row in rows],
        "quantity": values["quantity"],
    }
    return pl.DataFrame(labels, schema_overrides={"id": pl.String, "contract": pl.String})


def _describe(row: dict, symbol: str | None, expiry: str | None, first_cell: str | None) -> str:
    is_floating = row["strike_type"] == "floating"
    is_incomplete = row["type"] is None or (row["sign"] and row["strike"] is None and not is_floating)
    if row["line"] not in (None, "stock") or (row["line"] is None and is_incomplete):
        return textwrap.shorten(symbol or first_cell or "", _LONGEST_REMARK, placeholder="...")
    if symbol and symbol != row["underlying"] and row["line"] is None:
        return symbol
    kind = "shares" if row["line"] else row["type"]
    term = expiry or (None if row["maturity"] is None else f"{row['maturity']:.3g}y")
    barriers = "/".join(f"{row[name]:g}" for name in ("barrier_lower", "barrier_upper") if row[name] is not None)
    style = _STYLES.get(row["style"] or ("bermudan" if row["exercise_times"] else ""))
    strike = "floating" if is_floating else None if row["strike"] is None else f"{row['strike']:g}"
    start = None if row["start_time"] is None else f"from {row['start_time']:.3g}y"
    words = (row["basket"] if row[ASSETS] else None, row["underlying"], style, kind, strike, term, start)
    knock = barriers and row["sign"] and (row["knock"] or "out")
    return " ".join(filter(None, (*words, knock, barriers)))
