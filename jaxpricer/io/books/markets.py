"""A market file: one row for each underlying, whose cells fill the empty cells of a book."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.columns import locate_columns
from jaxpricer.io.books.names import Names, names_holdings
from jaxpricer.io.books.parser import FILLED, Parser, doubts_about_vols
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key, says_percent
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Subject, open_table
from jaxpricer.io.values import cells
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.curves import largest_values
from jaxpricer.io.values.spelling import infer_spelling
from jaxpricer.io.values.symbols import underlying_key

# This much, with no % sign, is more often a percentage or a cash dividend.
_SURPRISING_RATE = 0.2


def _score_header(known: Names, row: Any) -> int:
    """A header with quantities or strikes may be a book's, on another sheet of the same workbook."""
    score = known.score_header(row)
    is_book = names_holdings(row) or {"strike", "quantity"} & set(map(header_key, row))
    return min(score, 1) if is_book else score


def keys_of(names: pl.Series) -> pl.Series:
    """Names of underlyings in the one spelling by which they are matched."""
    keys = {name: underlying_key(name) for name in names.drop_nulls().unique()}
    return names.replace_strict(keys, default=None, return_dtype=pl.String)


@dataclass(frozen=True)
class ByUnderlying:
    """Parsed cells by book column, with a row for each of `keys`."""

    keys: pl.Series
    columns: dict[str, pl.DataFrame]

    def cells_for(self, keys: pl.Series) -> dict[str, pl.DataFrame]:
        """The cells for each of these rows, which are empty if its underlying is not here."""
        places = keys.replace_strict(self.keys, range(len(self.keys)), default=None, return_dtype=pl.UInt32)
        return {column: parsed.select(pl.all().gather(places)) for column, parsed in self.columns.items()}


def read_market(source: Any, known: Names, now: Moment | None, options: ReadOptions, notes: list[str]) -> ByUnderlying:
    """Read a path or a frame. A cell that cannot be read spoils only the rows of the book that would take it."""
    subject = Subject(
        "an underlying and columns such as spot and rate", partial(_score_header, known), known.is_unknown
    )
    table = open_table(source, subject, replace(options, sheet=None))
    name = "the market frame" if table.name == "the frame" else table.name
    notes += table.notes
    rows = pl.concat(block for block, _ in table.blocks)
    positions = locate_columns(name, table.headers, rows, known)
    for column, stand_in in (("underlying", "symbol"), ("spot", "mark"), ("spot", "last")):
        positions |= {column: positions[stand_in]} if column not in positions and stand_in in positions else {}
    if "underlying" not in positions:
        raise InputError(f"{name} has no underlying column, to say which rows of the book each of its rows is for")
    positions = {column: at for column, at in positions.items() if column in known.columns}
    if len(positions) == 1:
        raise InputError(f"{name} has no book column, such as spot, rate or vol, beside its underlying")
    if unused := [header.strip() for at, header in enumerate(table.headers) if at not in positions.values()]:
        notes.append(f"These columns of {name} are not book columns, and were not used: {', '.join(unused[:10])}.")

    # A line with one cell is a remark.
    rows = rows.filter(pl.sum_horizontal(cells.as_text(column).is_not_null() for column in rows.drop(RAGGED)) > 1)
    for fault, first in rows.filter(pl.col(RAGGED).is_not_null()).select(RAGGED, "0").head(1).iter_rows():
        raise InputError(f"{name}, in the row that begins {str(first)[:40]!r}: {fault}")
    sample = (
        rows[str(at)]
        for column, at in positions.items()
        if column not in ("underlying", *known.catalogue.special_columns)
    )
    parser = Parser(infer_spelling(table, sample, options), now, options.vol_unit, known)
    columns = {
        column: parser.parse(column, rows[str(at)], f"{name}, {table.headers[at]}") for column, at in positions.items()
    }
    for column in sorted(columns.keys() & {"rate", "dividend_yield"}):
        header, values = table.headers[positions[column]].strip(), largest_values(columns[column])
        plain = ~cells.has_percent_sign(rows[str(positions[column])]) & (not says_percent(header))
        for value in values.filter(plain & (values.abs() >= _SURPRISING_RATE)).head(1):
            notes.append(f"In {name}, {value:g} under {header!r} was read as a {column} of {value:.0%} a year.")
    if "vol" in positions:
        notes += doubts_about_vols(
            table.headers[positions["vol"]], rows[str(positions["vol"])], largest_values(columns["vol"])
        )
    names = columns.pop("underlying")["value"]
    used = pl.DataFrame([parsed.select(FILLED.alias(column)).to_series() for column, parsed in columns.items()])
    kept = used.select(pl.any_horizontal(pl.all())).to_series()
    if (kept & names.is_null()).any():
        raise InputError(f"{name} has a row with no underlying")
    keys = keys_of(names)
    content = rows.select(str(positions[column]) for column in columns).with_columns(key=keys)
    kept &= content.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    for twice in names.filter(kept).filter(keys.filter(kept).is_duplicated()).head(1):
        raise InputError(f"{name} has different rows for {twice}; keep one row for each underlying")
    return ByUnderlying(keys.filter(kept), {c: parsed.filter(kept) for c, parsed in columns.items()})
