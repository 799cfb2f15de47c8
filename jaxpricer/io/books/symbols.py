"""What the option symbols in a book supply to its rows, and what is assumed of them."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from jaxpricer.io.books.parser import Cells, Parser, labelled, only_where
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.cells import map_distinct, valid
from jaxpricer.io.values import futures
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.symbols import ADJUSTED_ROOT, Symbol, ticker_of, usual_multiplier, usual_style
from jaxpricer.schedules import DAYS_PER_YEAR

_NAMES_SHOWN = 6
_ON_VOL = [root + weekly for root in futures.VOLATILITY_INDEXES for weekly in ("", "W")]


@dataclass(frozen=True)
class BookSymbols:
    """A column of symbols. `fields` has those of `Symbol`, the `text`, and the `underlying`."""

    header: str
    fields: pl.DataFrame

    @classmethod
    def of(cls, column: pl.Series, header: str, today: dt.date | None) -> "BookSymbols":
        fields = cells.parse_symbols(column)
        undated = cells.where(fields["expiry"].is_null(), fields["future"])
        fields = fields.with_columns(cells.as_text(column), underlying=map_distinct(fields["root"], _underlying))
        if today:
            quarterly = map_distinct(undated, lambda future: futures.quarterly_expiry(future, today), pl.Date)
            fields = fields.with_columns(pl.col("expiry").fill_null(quarterly))
        return cls(header, fields)

    @property
    def is_option(self) -> pl.Series:
        return self.fields["venue"].is_not_null()

    def stated(self, column: pl.Series, parser: Parser) -> Cells:
        """What each symbol says. Any other cell of the column names an underlying."""
        fields = self.fields
        names = only_where(parser.parse("underlying", column, self.header), ~self.is_option)
        expiries = schedules.parse_expiries(fields["expiry"], parser.spelling, parser.now, fields)
        on_future = (pl.col("venue") == "futures") | pl.col("text").str.contains(r"^\.?/")
        types = fields["sign"].replace_strict({1.0: "call", -1.0: "put"}, default=None, return_dtype=pl.String)
        return {
            "underlying": names.with_columns(pl.col("value").fill_null(fields["underlying"])),
            "underlying_type": valid(fields.select(pl.when(on_future).then(pl.lit("future"))).to_series()),
            "type": valid(types),
            "strike": valid(fields["strike"]),
            "expiry": labelled(expiries, self.header),
            "multiplier": valid(fields["multiplier"]),
        }

    def with_usual_terms(self, facts: pl.DataFrame, now: Moment | None) -> "BookSymbols":
        """Add the exercise `style` and the contract `size` that each option usually has on its exchange.

        Args:
            facts: From each row's other cells: `on_future`, `future_root`, `years` to expiry and `stated_currency`.
        """
        fields, is_listed = self.fields.hstack(facts), pl.col("venue") == "listed"
        is_unread = pl.col("venue").is_null() & pl.col("on_future")
        is_foreign = pl.col("stated_currency").str.contains("^[A-Za-z]{3}$") & (pl.col("stated_currency") != "USD")
        venue = (
            pl.when(is_unread | (pl.col("on_future") & is_listed & ~pl.col("root").is_in(_ON_VOL)))
            .then(pl.lit("futures"))
            .when(is_listed & is_foreign)
            .then(pl.lit("abroad"))
            .otherwise("venue")
        )
        days = pl.duration(days=(DAYS_PER_YEAR * pl.col("years")).round().cast(pl.Int64, strict=False))
        expiry = pl.lit(now.day(None) if now else dt.date.min) + days
        fields = fields.with_columns(
            pl.col("root").fill_null(pl.when(is_unread).then("future_root")),
            pl.col("expiry").fill_null(pl.when(is_unread).then(expiry.cast(pl.Date))),
            venue=venue,
        )
        keys = ["venue", "root", "on_index", "expiry"]
        kinds = fields.select(keys).unique().drop_nulls("venue")
        symbols = [Symbol(**row) for row in kinds.iter_rows(named=True)]
        kinds = kinds.with_columns(
            style=pl.Series([*map(usual_style, symbols)], dtype=pl.String),
            size=pl.Series([*map(usual_multiplier, symbols)], dtype=pl.Float64),
        )
        return replace(self, fields=fields.join(kinds, on=keys, how="left", maintain_order="left", nulls_equal=True))

    def assumed(self) -> Cells:
        """What is usual for each symbol, for the cells that nothing else fills. What is not known is asked for."""
        is_traded = pl.col("venue").is_not_null()
        adjusted = (pl.col("root").str.contains(ADJUSTED_ROOT) & (pl.col("venue") == "listed")).fill_null(False)
        no_size = (
            pl.when(adjusted)
            .then(cells.complaint("is an adjusted contract; give its multiplier, and the spot of what it delivers"))
            .when(pl.col("venue") == "abroad")
            .then(cells.complaint("is not a US option, so its size is not known; give --multiplier"))
            .when(is_traded & pl.col("size").is_null())
            .then(cells.complaint("is of a size that is not known; give --multiplier, or a multiplier column"))
        )
        no_style = cells.complaint("may be American or European; give --style, or a style column")
        sizes = self.fields.select(value=pl.when(~adjusted).then("size"), problem=no_size)
        styles = self.fields.select(value="style", problem=pl.when(is_traded, pl.col("style").is_null()).then(no_style))
        return {
            "style": labelled(styles, self.header),
            "multiplier": labelled(sizes, self.header),
            "currency": valid(self.fields["currency"]),
        }

    def notes(self, styled: pl.Series, sized: pl.Series) -> Iterator[str]:
        """Say what was assumed, for the rows whose style or multiplier nothing else gave."""
        for style in ("american", "european"):
            if names := self._names(styled & (self.fields["style"] == style)):
                yield f"Options on {names} were taken to be {style.title()}; a column or --style overrides this."
        for size in self.fields.filter(sized)["size"].drop_nulls().unique().sort():
            names = self._names(sized & (self.fields["size"] == size))
            yield f"A contract on {names} was taken to be for {size:g}; a column or --multiplier overrides this."

    def _names(self, rows: pl.Series) -> str:
        return listed(self.fields.filter(rows).select(pl.coalesce("underlying", "root")).to_series())


def _underlying(root: str) -> str:
    """An adjusted contract delivers something else, and so does not net with the others on its stock."""
    return root if root[-1].isdigit() else ticker_of(root)


def listed(names: pl.Series) -> str:
    """The first few distinct names."""
    distinct = names.drop_nulls().unique().sort()
    more = f" and {len(distinct) - _NAMES_SHOWN} more" if len(distinct) > _NAMES_SHOWN else ""
    return ", ".join(distinct.head(_NAMES_SHOWN)) + more
