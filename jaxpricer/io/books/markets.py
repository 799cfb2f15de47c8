"""A market file: a row for each underlying, and perhaps one for each of its futures or forwards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books import terms, unread
from jaxpricer.io.books.columns import given_columns, locate_columns
from jaxpricer.io.books.names import Names
from jaxpricer.io.books.parser import UNDERLYING_TYPES, Cells, Parser, first_filled, is_filled, only_where, with_problem
from jaxpricer.io.books.sizes import names_holdings
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.cells import valid
from jaxpricer.io.columns.spelling import infer_spelling
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Subject, Table, open_table
from jaxpricer.io.tables.term_words import Term
from jaxpricer.io.values import futures
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.schedules import DAYS_PER_YEAR

_WANTED = "an underlying and columns such as spot and rate"
MATURITIES = ("maturity", "expiry", "days")
# Expiries this close are the same, since the book may count hours and the market file whole days.
_SAME_EXPIRY = 0.99 / DAYS_PER_YEAR
# An option's future expires within a quarter after the option.
_NEXT_FUTURE = 95 / DAYS_PER_YEAR


def _score_header(known: Names, row: Any) -> int:
    """A header with quantities or strikes may be a book's, on another sheet of the same workbook."""
    score = known.score_header(row)
    is_book = names_holdings(row) or {"strike", "quantity"} & set(map(header_key, row))
    return min(score, 1) if is_book else score


def keys_of(names: pl.Series) -> pl.Series:
    """Names of underlyings in the one spelling by which they are matched."""
    return cells.map_distinct(names, underlying_key)


def roots_of(keys: pl.Series) -> pl.Series:
    """For the keys that name a future, its root."""
    return cells.map_distinct(keys, futures.root_named)


def as_future(keys: pl.Series) -> pl.Series:
    """A future may have a share's ticker, so its key begins with a slash."""
    return "/" + keys.str.strip_prefix("/")


@dataclass(frozen=True)
class ByUnderlying:
    """Parsed cells by book column, with a row for each of `keys`. `maturities` is for rows that are by expiry."""

    keys: pl.Series
    columns: Cells
    maturities: pl.Series | None = None

    def has(self, keys: pl.Series) -> pl.Series:
        return keys.is_in(self.keys.implode()).fill_null(False)

    def cells_for(self, keys: pl.Series) -> Cells:
        """The cells for each of these rows, which are empty if its underlying is not here."""
        return self._at(keys.replace_strict(self.keys, range(len(self.keys)), default=None, return_dtype=pl.UInt32))

    def cells_by_expiry(self, keys: pl.Series, maturities: pl.Series, on_next: pl.Series) -> Cells:
        """The cells for each row's own expiry; or where `on_next`, for the first expiry that is not before it."""
        listed = pl.DataFrame({"key": self.keys, "due": self.maturities}).with_row_index("market_row").sort("due")
        wanted = pl.DataFrame({"key": keys, "own": maturities, "on_next": on_next}).with_row_index()
        wanted = wanted.with_columns(earliest=pl.col("own").fill_null(float("inf")) - _SAME_EXPIRY).sort("earliest")
        matched = wanted.join_asof(
            listed, left_on="earliest", right_on="due", by="key", strategy="forward", check_sortedness=False
        )
        is_own = pl.col("due") - pl.col("own") < _SAME_EXPIRY
        is_next = pl.col("on_next") & (pl.col("due") - pl.col("own") < _NEXT_FUTURE)
        return self._at(matched.sort("index").select(pl.when(is_own | is_next).then("market_row")).to_series())

    def _at(self, indices: pl.Series) -> Cells:
        return {column: parsed.select(pl.all().gather(indices)) for column, parsed in self.columns.items()}


@dataclass(frozen=True)
class MarketFile:
    """Its rows for whole underlyings, and those for one expiry each, whose price is a `forward`."""

    whole: ByUnderlying
    by_expiry: ByUnderlying
    headers: Sequence[str]

    def has(self, keys: pl.Series) -> pl.Series:
        return self.whole.has(keys) | self.by_expiry.has(keys)

    def unmatched_correlations(self, keys: pl.Series) -> pl.Series:
        """For a basket with no row here, the key of a row that has the correlation of the same names."""
        listed = self.whole.keys.filter(is_filled(self.whole.columns["correlation"]))
        by_names = dict(zip(map(_sorted_names, listed), listed, strict=True))
        return cells.map_distinct(
            cells.where(~self.whole.has(keys), keys), lambda key: by_names.get(_sorted_names(key))
        )


def _sorted_names(key: str) -> tuple[str, ...]:
    return tuple(sorted(map(underlying_key, key.strip("| ").split("|"))))


class MarketTable(NamedTuple):
    """A market file before its cells are read, which may need the date that it gives."""

    table: Table
    rows: pl.DataFrame
    positions: dict[str, int]


def open_market(source: Any, known: Names, options: ReadOptions) -> MarketTable:
    """Open a market file, given as a path or a frame."""
    subject = Subject(_WANTED, partial(_score_header, known), known.is_unknown)
    table = open_table(source, subject, replace(options, sheet=None))
    table = replace(table, name="the market frame" if table.name == "the frame" else table.name)
    rows = table.all_rows()
    return MarketTable(table, rows, _locate(table, rows, known))


def market_moment(market: MarketTable, options: ReadOptions) -> Moment | None:
    """The latest date in the market file's column of valuation dates."""
    if "as_of" not in market.positions:
        return None
    column = market.rows[str(market.positions["as_of"])]
    spelling = infer_spelling(market.table, [column], options)
    parsed = cells.parse_moments(column, spelling).with_columns(cells.as_text(column))
    for text in parsed.filter(cells.IS_DATE).sort("value", nulls_last=True)["text"].tail(1):
        return cells.parse_moment(text, spelling, f"the date in {market.table.name}")
    return None


def read_market(
    market: MarketTable, known: Names, now: Moment | None, options: ReadOptions, notes: list[str]
) -> MarketFile:
    """A cell that cannot be read spoils only the rows of the book that would take it."""
    table, rows, positions = market
    name = table.name
    notes += table.notes
    refusals = unread.unread_terms(table.headers, positions, known, (Term.CONTRACT, Term.CARRY, Term.MARKET))
    others = (header.strip() for at, header in enumerate(table.headers) if at not in (*positions.values(), *refusals))
    if unused := [*filter(None, others)]:
        notes.append(f"These columns of {name} are not book columns, and were not used: {', '.join(unused[:10])}.")

    positions = {column: at for column, at in positions.items() if column != "as_of"}
    # A line with one cell is a remark.
    rows = rows.filter(pl.sum_horizontal(cells.as_text(column).is_not_null() for column in rows.drop(RAGGED)) > 1)
    for fault, first in rows.filter(pl.col(RAGGED).is_not_null()).select(RAGGED, "0").head(1).iter_rows():
        raise InputError(f"{name}, in the row that begins {str(first)[:40]!r}: {fault}")
    unparsed = ("underlying", *known.catalogue.special_columns)
    given = given_columns(table.headers, rows, positions)
    spelling = infer_spelling(table, (given[column].cells for column in given if column not in unparsed), options)
    parser = Parser(spelling, now, options, known).fitted_to(given)
    given = {column: one._replace(header=f"{name}, {one.header}") for column, one in given.items()}
    parsed = {column: parser.parse(column, *given[column]) for column in given if column in known.columns}
    columns = terms.in_book_columns(parsed, given, parser)
    names = columns.pop("underlying")["value"]
    used = pl.DataFrame({column: is_filled(cell) for column, cell in columns.items()})
    kept = used.select(pl.any_horizontal(pl.all())).to_series()
    if (kept & names.is_null()).any():
        raise InputError(f"{name} has a row with no underlying")
    if refusals:
        refusal = unread.where_filled({at: f"in {name}, {text}" for at, text in refusals.items()}, table.headers, rows)
        columns["unread"] = with_problem(valid(cells.nulls(len(refusal))), refusal.is_not_null(), pl.lit(refusal))
    keys = _keys(names, columns)
    content = rows.select(str(at) for column, at in positions.items() if column != "underlying").with_columns(key=keys)
    kept &= content.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    columns = {column: cell.filter(kept) for column, cell in columns.items()}
    return MarketFile(*_by_expiry(name, names.filter(kept), keys.filter(kept), columns), table.written)


def _locate(table: Table, rows: pl.DataFrame, known: Names) -> dict[str, int]:
    name = table.name
    positions = locate_columns(name, table.headers, rows, known)
    for column, stand_in in (("underlying", "symbol"), ("spot", "mark"), ("spot", "last")):
        positions |= {column: positions[stand_in]} if column not in positions and stand_in in positions else {}
    if "underlying" not in positions:
        raise InputError(f"{name} has no underlying column, to say which rows of the book each of its rows is for")
    # Here a type or a class is that of the underlying.
    for column in ("type", "asset_class") if "underlying_type" not in positions else ():
        if column in positions and cells.parse_words(rows[str(positions[column])], UNDERLYING_TYPES)["value"].count():
            positions["underlying_type"] = positions.pop(column)
    dates = [at for at, header in enumerate(table.headers) if header_key(header) == "date"]
    positions = ({"as_of": dates[0]} if dates else {}) | positions
    read = (*known.columns, *terms.DIVIDEND_COLUMNS, "as_of")
    positions = {column: at for column, at in positions.items() if column in read}
    if positions.keys() <= {"underlying", "as_of"}:
        raise InputError(f"{name} has no book column, such as spot, rate or vol, beside its underlying")
    return positions


def _keys(names: pl.Series, columns: Cells) -> pl.Series:
    """The keys of the underlyings, with a slash before those of futures."""
    keys = keys_of(names)
    is_future = roots_of(keys).is_not_null()
    if "underlying_type" in columns:
        is_future |= columns["underlying_type"]["value"].eq_missing("future")
    return as_future(keys).zip_with(is_future, keys)


def _by_expiry(name: str, names: pl.Series, keys: pl.Series, columns: Cells) -> tuple[ByUnderlying, ByUnderlying]:
    """Split off the rows that give a forward for one expiry. In any other row, an expiry is a default for the book."""
    height, nothing = len(keys), valid(pl.Series([None], dtype=pl.Float64))
    maturities = first_filled([columns[column] for column in MATURITIES if column in columns] or [nothing], height)
    forwards = first_filled([columns.get("forward", nothing)], height)
    is_future = keys.str.starts_with("/") | keys.is_in(futures.VOLATILITY_INDEXES)
    is_dated = is_filled(maturities) & (is_filled(forwards) | is_future | keys.is_duplicated())
    for problem in maturities["problem"].filter(is_dated).drop_nulls().head(1):
        raise InputError(problem)
    subjects = pl.DataFrame({"key": keys, "maturity": only_where(maturities, is_dated)["value"]})
    for twice in names.filter(subjects.is_duplicated()).head(1):
        raise InputError(f"{name} has different rows for {twice}; keep one row for each underlying, or each expiry")
    dated = {column: cell for column, cell in columns.items() if column not in (*MATURITIES, "spot", "forward")}
    dated["forward"] = first_filled([forwards, only_where(columns.get("spot", nothing), is_future)], height)
    dated["spot"] = only_where(columns.get("spot", nothing), ~is_future)
    whole = ByUnderlying(keys.filter(~is_dated), {column: cell.filter(~is_dated) for column, cell in columns.items()})
    dated = {column: cell.filter(is_dated) for column, cell in dated.items()}
    return whole, ByUnderlying(keys.filter(is_dated), dated, maturities["value"].filter(is_dated))
