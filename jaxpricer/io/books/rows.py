"""A book's rows as complete values. An empty cell takes the symbol's, then the market file's, then the flag's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from jaxpricer.io.books import lines, sizes
from jaxpricer.io.books.markets import ByUnderlying, keys_of
from jaxpricer.io.books.parser import (
    FILLED,
    NO_CURVE,
    VALUE,
    Parser,
    first_filled,
    labelled,
    only_where,
    sound,
)
from jaxpricer.io.books.symbols import BookSymbols, listed
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values import cells, schedules
from jaxpricer.io.values.curves import curve_column
from jaxpricer.io.values.symbols import COINS

Cells = dict[str, pl.DataFrame]

_MATURITIES = ("maturity", "expiry", "days")
_PRICES = ("mark", "bid", "ask", "last")
_OF_SHARES = ("underlying", "spot", "quantity", "side")
# No listed strike is this many times its spot, but one in thousandths is.
_WILDEST_STRIKE = 100.0
_MARKS_OF_FUTURES = {"asset_class": r"(?i)fop|fut", "symbol": r"^\.?/"}


class _Own(NamedTuple):
    """What rows say for themselves."""

    cells: Cells
    symbols: BookSymbols | None
    lines: pl.Series


@dataclass(frozen=True)
class RowReader:
    """Reads any rows of one book.

    Attributes:
        positions: Where each column with a meaning is.
        flags: One cell for each column that the caller gave a default.
        has_summaries: Tax lots, if there are any, repeat positions that have their own rows.
        stock_prices: The spots that the book's own rows of shares give.
    """

    headers: Sequence[str]
    positions: Mapping[str, int]
    parser: Parser
    flags: Cells
    market: ByUnderlying | None = None
    has_summaries: bool = False
    stock_prices: ByUnderlying | None = None

    def values(self, rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
        """Every book column, what kind of `line` each row is, and a `message` where a cell could not be read."""
        own, height = self._own(rows), len(rows)
        is_stock, is_option = own.lines.eq_missing(lines.STOCK), own.lines.is_null()
        names = self._fill("underlying", [own.cells, self.flags], height)["value"]
        keys = keys_of(names) if self.market or self.stock_prices else names
        from_market = self._for_own_model(self.market.cells_for(keys), own.cells) if self.market else {}
        from_shares = {"spot": only_where(own.cells["mark"], is_stock)} if "mark" in own.cells else {}
        from_book = self.stock_prices.cells_for(keys) if self.stock_prices else {}
        given = [own.cells, from_market, from_shares, from_book, self.flags]
        assumed = own.symbols.assumed() if own.symbols else {}

        filled = {
            column: self._fill(column, [*given, assumed], height)
            for column in self.parser.names.columns
            if column not in _MATURITIES[1:]
        }
        if own.lines.count():
            filled = {c: only_where(cell, is_option | (is_stock & (c in _OF_SHARES))) for c, cell in filled.items()}
            # One share is one share, whatever the size of the options on it.
            own_size = only_where(self._fill("multiplier", [own.cells], height), is_stock)
            filled["multiplier"] = first_filled([filled["multiplier"], own_size], height)
        filled["quantity"] = sizes.signed(filled["quantity"], filled.pop("side"))
        filled |= self._for_own_type(filled, own.cells, given[1:])
        values = pl.DataFrame({column: cell["value"] for column, cell in filled.items()})
        marks = self._marks(own, values["spot"], notes)
        unlisted = ~keys.is_in(self.market.keys.implode()).fill_null(False) if self.market else pl.lit(False)
        curved = (column for column, one in self.parser.names.catalogue.parameters.items() if one.curve)
        values = values.with_columns(
            **{curve_column(column): filled[column].get_column("curve", default=NO_CURVE) for column in curved},
            **schedules.split_dividends(pl.col("dividends")),
            sign=pl.col("type").replace_strict(
                self.parser.names.catalogue.signs, default=None, return_dtype=pl.Float64
            ),
            mark=marks["value"],
            mark_problem=marks["problem"],
            line=own.lines,
            unlisted=unlisted & (is_stock | is_option),
        ).drop("dividends")

        if own.symbols:
            styled, sized = (is_option & ~_is_filled(self._fill(c, given, height)) for c in ("style", "multiplier"))
            notes += own.symbols.notes(styled, sized)
        if from_book:
            borrowed = is_option & _is_filled(from_book["spot"]) & ~_is_filled(self._fill("spot", given[:2], height))
            if borrowers := listed(names.filter(borrowed)):
                notes.append(f"The spot of {borrowers} was taken from the price of the shares in the book.")
        problems = [cell["problem"] for cell in filled.values() if cell["problem"].count()]
        message = pl.concat_str(problems, separator="; ", ignore_nulls=True).replace("", None) if problems else None
        skipped = own.lines.replace_strict(lines.SKIPPED, default=None, return_dtype=pl.String)
        faults: list[pl.Series | pl.Expr] = [*_symbol_faults(own, values), *self._futures_faults(rows, values)]
        return values.with_columns(message=pl.coalesce(skipped, rows[RAGGED], message, *faults))

    def _futures_faults(self, rows: pl.DataFrame, values: pl.DataFrame) -> Iterator[pl.Expr]:
        """A future has no drift, so with no yield it would be taken for a stock."""
        for column in self.positions.keys() & _MARKS_OF_FUTURES:
            marked = cells.as_text(rows[str(self.positions[column])]).str.contains(_MARKS_OF_FUTURES[column])
            advice = (
                "the option is on a future; give the future's price as its spot, and the rate as its dividend_yield"
            )
            yield pl.when(marked & values["type"].is_not_null() & values["dividend_yield"].is_null()).then(
                pl.lit(advice)
            )

    def prices_of_shares(self, rows: pl.DataFrame) -> ByUnderlying | None:
        """The first price of each stock that these rows hold."""
        if not self.positions.keys() & _PRICES:
            return None
        own = self._own(rows)
        if "underlying" not in own.cells or not own.lines.eq_missing(lines.STOCK).any():
            return None
        prices = own.cells["mark"].with_columns(key=keys_of(own.cells["underlying"]["value"]))
        prices = prices.filter(own.lines == lines.STOCK, VALUE > 0).drop_nulls("key").unique("key", keep="first")
        return ByUnderlying(prices["key"], {"spot": prices.drop("key")}) if len(prices) else None

    def _own(self, rows: pl.DataFrame) -> _Own:
        columns = {column: (rows[str(at)], self.headers[at]) for column, at in self.positions.items()}
        read = [*self.parser.names.columns, *_PRICES, "short_quantity"]
        own = {column: self.parser.parse(column, *columns[column]) for column in read if column in columns}
        if own.keys() & _PRICES:
            own["mark"] = _mark([self._first(name, [own], len(rows)) for name in _PRICES])
        if "short_quantity" in own:
            own["quantity"] = sizes.netted(own["quantity"], own["short_quantity"])
        if "asset_class" in columns and "side" not in own:
            own["side"] = sizes.shorts_among(columns["asset_class"][0])
        symbols = BookSymbols.of(*columns["symbol"]) if "symbol" in columns else None
        if "expiry" in own and (listing := _listing(own, symbols)) is not None:
            expiries = schedules.parse_expiries(columns["expiry"][0], self.parser.spelling, self.parser.now, listing)
            own["expiry"] = labelled(expiries, columns["expiry"][1])
        if symbols:
            if "expiry" in own:  # the symbol settles 04/05/2027
                doubtful = own["expiry"]["problem"].str.contains("--date-order").fill_null(False)
                own["expiry"] = only_where(own["expiry"], ~(doubtful & symbols.is_option))
            stated = symbols.stated(columns["symbol"][0], self.parser)
            own |= {column: self._first(column, [own, stated], len(rows)) for column in stated}
        kinds = lines.classify(rows, self.headers, self.positions, own, "strike" in self.flags)
        if self.has_summaries:
            kinds = pl.select(
                pl.when(lines.is_lot(columns["detail"][0])).then(pl.lit("lot")).otherwise(kinds)
            ).to_series()
        return _Own(own, symbols, kinds)

    def _marks(self, own: _Own, spots: pl.Series, notes: list[str]) -> pl.DataFrame:
        """The marks in currency."""
        marks = self._fill("mark", [own.cells], len(spots))
        if own.symbols and (in_coin := own.symbols.fields["in_coin"] & (marks["value"] < cells.DEAREST_IN_COIN)).any():
            notes.append("The marks of options on coins were taken to be in coin, and converted at the spot.")
            marks = marks.with_columns(pl.when(in_coin).then(VALUE * spots).otherwise(VALUE))
        return marks

    def _first(self, column: str, sources: Sequence[Cells], height: int, spellings: Sequence[str] = ()) -> pl.DataFrame:
        candidates = [source[name] for source in sources for name in spellings or (column,) if name in source]
        return first_filled(candidates or [self.parser.empty_cell(column)], height)

    def _fill(self, column: str, sources: Sequence[Cells], height: int) -> pl.DataFrame:
        return self._first(column, sources, height, _MATURITIES if column == "maturity" else ())

    def _for_own_type(self, filled: Cells, own: Cells, others: Sequence[Cells]) -> Cells:
        """A special column counts only on the rows whose type has it. On the rest it may be another's loose name."""
        names, types, changed = self.parser.names, filled["type"]["value"], {}
        for column in (name for name in names.catalogue.special_columns if any(name in one for one in (own, *others))):
            has_it = types.is_in(names.catalogue.types_with(column)).fill_null(False)
            changed[column] = only_where(filled[column], has_it)
            for other, _ in names.meanings[header_key(column)][1:]:
                if column in self.positions and self.positions.get(other) == self.positions[column]:
                    changed[other] = first_filled(
                        [only_where(filled[other], ~has_it), self._fill(other, others, len(types))], len(types)
                    )
                elif (declared := names.catalogue.parameters.get(other)) and declared.needs:
                    # It may have been meant for this row or for the others, and the price depends on which.
                    could_use = pl.any_horizontal(_is_filled(filled[name]) for name in declared.needs)
                    doubtful = could_use & _is_filled(filled[column]) & ~has_it
                    advice = pl.lit(f"{column} is given, but this row takes its dates from {other}; fill that")
                    doubts = filled[other].with_columns(problem=pl.when(doubtful).then(advice))
                    changed[other] = first_filled([filled[other], doubts], len(types))
        return changed

    def _for_own_model(self, market: Cells, own: Cells) -> Cells:
        """A row with its own vol takes no Heston parameter, nor the reverse, unless its model column asks for it."""
        catalogue = self.parser.names.catalogue
        deciding = [column for column in catalogue.model_columns if catalogue.rivals(column)]

        def any_filled(columns: Sequence[str]) -> pl.Expr:
            return pl.any_horizontal(False, *(_is_filled(own[name]) for name in columns if name in own))

        def allowed(column: str, height: int) -> pl.Series:
            rivals = deciding if column == "model" else catalogue.rivals(column) * (column in deciding)
            clash = any_filled(rivals) & ~any_filled(["model"])
            return pl.int_range(height, eager=True).to_frame().with_columns(allowed=~clash)["allowed"]

        return {column: only_where(cell, allowed(column, len(cell))) for column, cell in market.items()}


def _mark(prices: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """The mark, else the middle of the bid and the ask, else the last trade. A short's may have a minus sign."""
    mark, bid, ask, last = (price.with_columns(VALUE.abs()) for price in prices)
    # Brokers write zero for no price, so any other comes first.
    priced_mark, priced_last = (only_where(one, one["value"].ne_missing(0.0)) for one in (mark, last))
    middle = sound((bid["value"] + ask["value"]) / 2)
    two_sided, offered = (only_where(middle, side["value"] * ask["value"] > 0) for side in (bid, ask))
    return first_filled([priced_mark, two_sided, priced_last, offered, mark, last], len(mark))


def _listing(own: Cells, symbols: BookSymbols | None) -> pl.DataFrame | None:
    """Each row's venue and root, which fix the time of day at which it expires. `None` if no row has either."""
    if symbols:
        return symbols.fields.select("venue", "root")
    if "underlying" not in own or not (coin := own["underlying"]["value"].is_in(COINS)).any():
        return None
    return pl.select(venue=pl.when(coin).then(pl.lit("crypto")), root=pl.lit(None, pl.String))


def _is_filled(parsed: pl.DataFrame) -> pl.Series:
    return parsed.select(FILLED).to_series()


def _symbol_faults(own: _Own, values: pl.DataFrame) -> Iterator[pl.Series]:
    if own.symbols is None:
        return
    fields, is_option = own.symbols.fields, own.lines.is_null()
    unread = is_option & values["type"].is_null() & values["strike"].is_null()
    wild = is_option & (fields["strike"] == values["strike"]) & (values["strike"] > _WILDEST_STRIKE * values["spot"])
    for rows, reason in (
        (unread, "is neither a stock nor an option symbol that is read; give its type, strike and expiry"),
        (wild, "has a strike far beyond the spot; if it is in thousandths, give a strike column"),
    ):
        yield fields.select(pl.when(rows).then(f"{own.symbols.header.strip()}: " + cells.complaint(reason))).to_series()
