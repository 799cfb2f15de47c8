"""Complete a book's rows. An empty cell is filled from the option symbol, else the market file, else a flag."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import polars as pl

from jaxpricer.io.books import lines, missing_terms, sizes, statements, terms, unread
from jaxpricer.io.books.baskets import read_with_assets
from jaxpricer.io.books.columns import given_columns
from jaxpricer.io.books.comparison import Comparison, own_column
from jaxpricer.io.books.dated import by_date_column, schedule_remarks, with_dates_resolved
from jaxpricer.io.books.markets import MATURITIES, ByUnderlying, MarketFile, keys_of, roots_of
from jaxpricer.io.books.parser import (
    LEVELS,
    Cells,
    Parser,
    first_filled,
    is_filled,
    labelled,
    of_spot_column,
    only_where,
    with_problem,
)
from jaxpricer.io.books.symbols import BookSymbols, listed
from jaxpricer.io.books.underlyings import FromMarket, Overlaps, Underlyings
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.cells import VALUE, valid
from jaxpricer.io.columns.curves import curve_column
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values.symbols import COINS

_PRICES = ("mark", "bid", "ask", "last")
_OF_SHARES = ("underlying", "spot", "dividends", "quantity", "side", "currency")
# No listed strike is this many times its spot, but one in thousandths is.
_LARGEST_STRIKE_TO_SPOT = 100.0
_COIN_OR_DOLLARS = (
    "the mark may be in coin or in dollars, since the book has others in dollars; say which in a currency column"
)
_NO_CURVE, _NOT_OF_SPOT, _NO_LIST = (pl.lit(None, dtype) for dtype in (pl.String, pl.Boolean, schedules.TIMES))
# Each of these fixes the forward, so a row that gives one itself takes none of its alternatives from elsewhere.
_ALTERNATIVES = {"forward": ("dividend_yield", "dividends"), "dividend_yield": ("forward",), "dividends": ("forward",)}


class _Own(NamedTuple):
    """The values that rows give themselves, before the market file and the flags fill the rest."""

    cells: Cells
    symbols: BookSymbols | None
    lines: pl.Series


@dataclass(frozen=True)
class RowReader:
    """Turns any rows of one book into complete values."""

    headers: Sequence[str]
    positions: Mapping[str, int]  # of each column that has a meaning
    parser: Parser
    flags: Cells  # one cell for each column that the caller gave a default
    market: MarketFile | None
    has_summaries: bool  # tax lots, if there are any, repeat positions that have their own rows
    refusals: Mapping[int, str]  # by position, what to say of a row that fills a column which is not read
    weighed: bool  # the rows will be totalled
    comparison: Comparison | None = None
    book_prices: ByUnderlying | None = None  # the spots that the book's own rows of shares and futures give
    overlaps: Overlaps = field(default_factory=Overlaps)
    has_dollar_marks: bool = False  # on symbols that another exchange quotes in coin

    def informed_by(self, rows: pl.DataFrame) -> "RowReader":
        """A reader that knows what the book's first rows say of its underlyings."""
        names = cells.as_text(rows[str(self.positions["underlying"])]) if "underlying" in self.positions else None
        has_futures = names is not None and roots_of(keys_of(names.unique())).count()
        may_overlap = self.market and ("forward" in self.market.whole.columns or has_futures)
        if not may_overlap and not self.positions.keys() & {*_PRICES, "symbol", "asset_class", "underlying_type"}:
            return self
        own = self._own(rows)
        underlyings, is_stock = self._underlyings(own), own.lines.eq_missing(lines.STOCK)
        is_typed = self._fill("type", [own.cells, self.flags], len(rows))["value"].is_not_null()
        is_future = own.lines.is_null() & ~is_typed & ~is_filled(self._fill("strike", [own.cells], len(rows)))
        keys = underlyings.keys.zip_with(is_stock, underlyings.contracts)
        currencies = self._fill("currency", [own.cells], len(rows))["value"]
        prices = self._fill("mark", [own.cells], len(rows)).select("value", "problem", key=keys, currency=currencies)
        prices = prices.filter(is_stock | is_future, VALUE > 0).drop_nulls("key")
        # One ticker may be listed in two countries.
        prices = prices.filter(pl.col("currency").drop_nulls().n_unique().over("key") < 2).unique("key", keep="first")
        book_prices = ByUnderlying(prices["key"], {"spot": prices.select("value", "problem")}) if len(prices) else None
        book_prices = None if self.comparison else book_prices
        overlaps = underlyings.overlaps(own.lines.is_null() & is_typed, is_stock)
        is_dear = self._fill("mark", [own.cells], len(rows))["value"] >= cells.DEAREST_IN_COIN
        in_dollars = bool(own.symbols and (own.symbols.fields["in_coin"] & own.lines.is_null() & is_dear).any())
        return replace(self, book_prices=book_prices, overlaps=overlaps, has_dollar_marks=in_dollars)

    def _underlyings(self, own: _Own) -> Underlyings:
        named = {column: self._fill(column, [own.cells, self.flags], len(own.lines)) for column in Underlyings.COLUMNS}
        return Underlyings.of(named, own.symbols.fields["future"] if own.symbols else None, self.overlaps)

    def values(self, rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
        """Every book column, what kind of `line` each row is, and a `message` where a cell could not be read."""
        return read_with_assets(rows, partial(self._values, notes), self.positions, self.parser.names.catalogue)

    def _values(self, notes: list[str], rows: pl.DataFrame, names: pl.Series | None) -> pl.DataFrame:
        own, height = self._own(rows), len(rows)
        own.cells.update({} if names is None else {"underlying": valid(names)})
        is_stock, is_option = own.lines.eq_missing(lines.STOCK), own.lines.is_null()
        underlyings = self._underlyings(own)
        market = FromMarket.of(self.market, underlyings, is_option, self.overlaps)
        from_market = [self._for_own_model(one, own.cells) for one in market.cells]
        from_shares = {"spot": only_where(own.cells["mark"], is_stock)} if "mark" in own.cells else {}
        from_shares = {} if self.comparison else from_shares
        keys = underlyings.contracts.fill_null(underlyings.keys)
        from_book = self.book_prices.cells_for(keys) if self.book_prices else {}
        stated = _with_price_of_future(own.cells | {"underlying": underlyings.names, "underlying_type": market.kinds})
        others = (*from_market, from_shares, from_book, self.flags)
        given = [stated, *(_without_alternatives(one, stated) for one in others)]  # in order of precedence
        symbols = own.symbols and own.symbols.with_usual_terms(self._facts(given, underlyings), self.parser.now)

        filled = self._filled([*given, self._assumed(rows, own, symbols)], own)
        values = self._as_values(filled).with_columns(
            line=own.lines,
            unlisted=market.is_unlisted & (is_stock | is_option),
            needs_forward=market.needs_forward & is_option,
            spot_is_the_flag=~is_filled(self._fill("spot", given[:-1], height)) & ("spot" in self.flags),
        )
        marks, in_coin = self._marks(own)
        values = values.with_columns(mark=marks["value"], mark_problem=marks["problem"], mark_in_coin=in_coin)
        if symbols:  # whatever it settles in, an option on a coin is valued in dollars
            in_dollars = (symbols.fields["venue"] == "crypto") & pl.col("currency").is_not_null()
            values = values.with_columns(currency=pl.when(in_dollars).then(pl.lit("USD")).otherwise("currency"))

        if self.comparison:
            for column in (*self.parser.names.catalogue.curve_columns, "dividends"):
                is_own, is_listed = (is_filled(self._fill(column, one, height)) for one in ([own.cells], from_market))
                values = values.with_columns((is_own | (~is_listed & (column in self.flags))).alias(own_column(column)))
        if in_coin.any():
            notes.append("The marks of options on coins were taken to be in coin, and converted at the spot.")
        if symbols:
            styled, sized = (is_option & ~is_filled(self._fill(c, given, height)) for c in ("style", "multiplier"))
            notes += symbols.notes(styled, sized)
        if from_book:
            has_spot = is_filled(self._fill("spot", given[: 1 + len(from_market)], height))
            if borrowers := listed(values["underlying"].filter(is_option & is_filled(from_book["spot"]) & ~has_spot)):
                notes.append(
                    f"The spot of {borrowers} was taken from the price of the shares or the future in the book."
                )
        problems = [cell["problem"] for cell in filled.values() if cell["problem"].count()]
        message = pl.concat_str(problems, separator="; ", ignore_nulls=True).replace("", None) if problems else None
        skipped = own.lines.replace_strict(lines.SKIPPED, default=None, return_dtype=pl.String)
        # A second market's reading leaves out the dated terms, which the first has already checked.
        has_its_terms = not (self.comparison and self.comparison.since)
        refusals: list[pl.Series | pl.Expr] = [
            *([unread.where_filled(self.refusals, self.headers, rows)] if self.refusals else []),
            *(one["unread"]["problem"] for one in from_market if "unread" in one),
            *(missing_terms.messages(self.headers, self.positions, rows, self.parser) if has_its_terms else ()),
        ]
        faults: list[pl.Series | pl.Expr] = [
            *_symbol_faults(own, values),
            *(statements.closed_positions(self.headers, rows) if self.weighed else ()),
            *(pl.when(is_option).then(refusal) for refusal in refusals),
        ]
        if self.market and "correlation" in self.market.whole.columns:
            # A list of correlations follows the order of the names, so it cannot serve another order.
            unmatched = pl.lit(self.market.unmatched_correlations(underlyings.keys))
            advice = pl.format("the market file has a correlation for {}; write the names alike in both", unmatched)
            faults.append(pl.when(~is_filled(self._fill("correlation", [own.cells], height))).then(advice))
        return values.with_columns(message=pl.coalesce(skipped, rows[RAGGED], market.faults, message, *faults))

    def _marks(self, own: _Own) -> tuple[pl.DataFrame, pl.Series]:
        """The marks, and which are in coin. Bybit quotes in dollars the same symbols that Deribit quotes in coin."""
        marks, currencies = (self._fill(column, [own.cells], len(own.lines)) for column in ("mark", "currency"))
        is_cheap = marks["value"].is_between(0, cells.DEAREST_IN_COIN, closed="none") & own.lines.is_null()
        may_be_in_coin = (is_cheap & (own.symbols.fields["in_coin"] if own.symbols else False)).fill_null(False)
        if not self.has_dollar_marks:
            return marks, may_be_in_coin
        marks = with_problem(marks, may_be_in_coin & currencies["value"].is_null(), _COIN_OR_DOLLARS)
        return marks, may_be_in_coin & currencies["value"].is_in(COINS).fill_null(False)

    def _facts(self, given: Sequence[Cells], underlyings: Underlyings) -> pl.DataFrame:
        """What the rest of each row says of the exchange that its symbol is from."""
        columns = ("underlying_type", "currency", "type")
        kind, currency, option = (self._fill(column, given, len(underlyings.keys))["value"] for column in columns)
        on_future = kind.eq_missing("future") & option.is_not_null()
        roots, years = underlyings.roots, underlyings.maturities
        return pl.DataFrame({"on_future": on_future, "stated_currency": currency, "future_root": roots, "years": years})

    def _assumed(self, rows: pl.DataFrame, own: _Own, symbols: BookSymbols | None) -> Cells:
        """For the cells that nothing else fills: what is usual for a symbol, or else what a market value implies."""
        assumed = symbols.assumed() if symbols else {}
        if "market value" not in self.positions or not own.cells.keys() >= {"quantity", "mark"}:
            return assumed
        market_values = cells.parse_numbers(rows[str(self.positions["market value"])], self.parser.spelling)
        implied = {"multiplier": sizes.multipliers_of(market_values, own.cells["quantity"], own.cells["mark"])}
        return assumed | {"multiplier": self._fill("multiplier", [assumed, implied], len(rows))}

    def _filled(self, sources: Sequence[Cells], own: _Own) -> Cells:
        """Each book column, from the first source that has a cell."""
        height, is_stock = len(own.lines), own.lines.eq_missing(lines.STOCK)
        folded = (*MATURITIES[1:], "foreign_rate")
        filled = {name: self._fill(name, sources, height) for name in self.parser.names.columns if name not in folded}
        if own.lines.count():
            is_option = own.lines.is_null()
            filled = {c: only_where(cell, is_option | (is_stock & (c in _OF_SHARES))) for c, cell in filled.items()}
            # One share is one share, whatever the size of the options on it.
            own_size = only_where(self._fill("multiplier", [own.cells], height), is_stock)
            filled["multiplier"] = first_filled([filled["multiplier"], own_size], height)
        filled["quantity"] = sizes.signed(filled["quantity"], filled.pop("side"))
        filled |= terms.misplaced_fixings(filled)
        filled |= self._for_own_type(filled, own.cells, sources[1:-1])
        return with_dates_resolved(filled | terms.after_knock_in(filled), self.parser)

    def _as_values(self, filled: Cells) -> pl.DataFrame:
        catalogue = self.parser.names.catalogue
        curved = catalogue.curve_columns
        values = pl.DataFrame({column: cell["value"] for column, cell in filled.items()})
        return values.with_columns(
            schedule_remarks(filled, catalogue.schedule_columns),
            **{curve_column(column): filled[column].get_column("curve", default=_NO_CURVE) for column in curved},
            **{of_spot_column(column): filled[column].get_column("of_spot", default=_NOT_OF_SPOT) for column in LEVELS},
            **{
                by_date_column(one.column): filled[one.column].get_column("by_date", default=_NO_LIST)
                for one in catalogue.by_date_parameters
            },
            **schedules.split_dividends(pl.col("dividends")),
            sign=pl.col("type").replace_strict(catalogue.signs, default=None, return_dtype=pl.Float64),
        ).drop("dividends")

    def _own(self, rows: pl.DataFrame) -> _Own:
        """Parse the rows' own cells, and add what their option symbols say."""
        columns = given_columns(self.headers, rows, self.positions)
        read = [*self.parser.names.columns, *_PRICES, "short_quantity"]
        own = {column: self.parser.parse(column, *columns[column]) for column in read if column in columns}
        own = terms.in_book_columns(own, columns, self.parser)
        if self.comparison:
            own = self.comparison.cells_of(
                own, lambda name, now: replace(self.parser, now=now).parse(name, *columns[name])
            )
        if own.keys() & _PRICES:
            own["mark"] = _mark([self._fill(name, [own], len(rows)) for name in _PRICES])
        if "short_quantity" in own:
            own["quantity"] = sizes.netted(own["quantity"], own["short_quantity"])
        if "asset_class" in columns and "side" not in own:
            own["side"] = sizes.shorts_among(columns["asset_class"].cells)
        if "asset_class" in columns:
            stated = {"underlying_type": terms.kinds_by_class(columns["asset_class"].cells)}
            own["underlying_type"] = self._fill("underlying_type", [own, stated], len(rows))
        today = self.parser.now.day(None) if self.parser.now else None
        symbols = BookSymbols.of(*columns["symbol"], today) if "symbol" in columns else None
        if "expiry" in own and (listing := _listing(own, symbols)) is not None:
            expiries = schedules.parse_expiries(columns["expiry"].cells, self.parser.spelling, self.parser.now, listing)
            own["expiry"] = labelled(expiries, columns["expiry"].header)
        if symbols:
            if "expiry" in own:  # the symbol settles 04/05/2027
                ambiguous = own["expiry"]["problem"].str.contains("--date-order").fill_null(False)
                own["expiry"] = only_where(own["expiry"], ~(ambiguous & symbols.is_option))
            stated = symbols.stated(columns["symbol"].cells, self.parser)
            own |= {column: self._fill(column, [own, stated], len(rows)) for column in stated}
        kinds = lines.classify(rows, columns, own, "strike" in self.flags)
        if self.has_summaries:
            kinds = kinds.set(lines.is_lot(columns["detail"].cells), "lot")
        return _Own(own, symbols, kinds)

    def _fill(self, column: str, sources: Sequence[Cells], height: int) -> pl.DataFrame:
        """Row by row, the column's cell from the first source that fills it. An expiry or days can give a maturity."""
        names = MATURITIES if column == "maturity" else (column,)
        candidates = [source[name] for source in sources for name in names if name in source]
        return first_filled(candidates or [self.parser.empty_cell(column)], height)

    def _for_own_type(self, filled: Cells, own: Cells, others: Sequence[Cells]) -> Cells:
        """A contract's own column counts only on rows of its type. Elsewhere it may be another column's synonym."""
        names, types, changed = self.parser.names, filled["type"]["value"], {}
        for column in (name for name in names.catalogue.special_columns if any(name in one for one in (own, *others))):
            has_it = types.is_in(names.catalogue.types_with(column)).fill_null(False)
            changed[column] = only_where(filled[column], has_it)
            for other, _ in names.meanings[header_key(column)][1:]:
                if column in self.positions and self.positions.get(other) == self.positions[column]:
                    own_rows = only_where(filled[other], ~has_it)
                    changed[other] = first_filled([own_rows, self._fill(other, others, len(types))], len(types))
                elif (declared := names.catalogue.parameters.get(other)) and declared.needs:
                    # It may have been meant for this row or for the others, and the price depends on which.
                    could_use = pl.any_horizontal(is_filled(filled[name]) for name in declared.needs)
                    ambiguous = could_use & is_filled(filled[column]) & ~has_it
                    advice = pl.lit(f"{column} is given, but this row takes its dates from {other}; fill that")
                    refused = filled[other].with_columns(problem=pl.when(ambiguous).then(advice))
                    changed[other] = first_filled([filled[other], refused], len(types))
        return changed

    def _for_own_model(self, market: Cells, own: Cells) -> Cells:
        """A row with its own vol takes no Heston parameter, nor the reverse, unless its model column asks for it."""
        catalogue = self.parser.names.catalogue
        deciding = [column for column in catalogue.model_columns if catalogue.rivals(column)]

        def any_filled(columns: Sequence[str]) -> pl.Expr:
            return pl.any_horizontal(False, *(is_filled(own[name]) for name in columns if name in own))

        def allowed(column: str, cell: pl.DataFrame) -> pl.Series:
            rivals = deciding if column == "model" else catalogue.rivals(column) * (column in deciding)
            return cell.with_columns(allowed=~any_filled(rivals) | any_filled(["model"]))["allowed"]

        return {column: only_where(cell, allowed(column, cell)) for column, cell in market.items()}


def _mark(prices: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """The mark, else the middle of the bid and the ask, else the last trade. A short's may have a minus sign."""
    mark, bid, ask, last = (price.with_columns(VALUE.abs()) for price in prices)
    # Brokers write zero for no price, so any other comes first.
    priced_mark, priced_last = (only_where(one, one["value"].ne_missing(0.0)) for one in (mark, last))
    middle = valid((bid["value"] + ask["value"]) / 2)
    two_sided, offered = (only_where(middle, side["value"] * ask["value"] > 0) for side in (bid, ask))
    return first_filled([priced_mark, two_sided, priced_last, offered, mark, last], len(mark))


def _listing(own: Cells, symbols: BookSymbols | None) -> pl.DataFrame | None:
    """Each row's venue and root, which fix the time of day at which it expires. `None` if no row has either."""
    if symbols:
        return symbols.fields.select("venue", "root")
    if "underlying" not in own or not (coin := own["underlying"]["value"].is_in(COINS)).any():
        return None
    return pl.select(venue=pl.when(coin).then(pl.lit("crypto")), root=pl.lit(None, pl.String))


def _with_price_of_future(own: Cells) -> Cells:
    """For an option on a future, the row's own spot is its forward, and so overrides the market file's forward."""
    if "spot" not in own or not (is_future := own["underlying_type"]["value"].eq_missing("future")).any():
        return own
    prices = only_where(own["spot"], is_future & (own["spot"]["value"] > 0))
    return own | {"forward": first_filled([own.get("forward", prices), prices], len(prices))}


def _without_alternatives(source: Cells, own: Cells) -> Cells:
    kept = dict(source)
    for column, rivals in _ALTERNATIVES.items():
        for rival in (rival for rival in rivals if column in own and rival in kept):
            kept[rival] = only_where(kept[rival], ~is_filled(own[column]))
    return kept


def _symbol_faults(own: _Own, values: pl.DataFrame) -> Iterator[pl.Series]:
    if own.symbols is None:
        return
    fields, is_option = own.symbols.fields, own.lines.is_null()
    unknown = is_option & values["type"].is_null() & values["strike"].is_null()
    is_symbol_strike = fields["strike"] == values["strike"]
    too_large = is_option & is_symbol_strike & (values["strike"] > _LARGEST_STRIKE_TO_SPOT * values["spot"])
    for rows, reason in (
        (unknown, "is neither a stock nor an option symbol that is read; give its type, strike and expiry"),
        (too_large, "has a strike far beyond the spot; if it is in thousandths, give a strike column"),
    ):
        yield fields.select(pl.when(rows).then(f"{own.symbols.header.strip()}: " + cells.complaint(reason))).to_series()
