"""What the option symbols in a book supply to its rows, and what is assumed of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from jaxpricer.io.books.parser import Parser, labelled, only_where, sound
from jaxpricer.io.values import cells, schedules
from jaxpricer.io.values.symbols import ADJUSTED_ROOT, Symbol, ticker_of, usual_multiplier, usual_style

_NAMES_SHOWN = 6


@dataclass(frozen=True)
class BookSymbols:
    """A column of symbols. `fields` has those of `Symbol`, the `text`, and the `underlying`, `style` and `size`."""

    header: str
    fields: pl.DataFrame

    @classmethod
    def of(cls, column: pl.Series, header: str) -> "BookSymbols":
        fields = cells.parse_symbols(column)
        keys = ["venue", "root", "on_index"]
        kinds = fields.select(keys).unique().drop_nulls("venue")
        symbols = [Symbol(**row) for row in kinds.iter_rows(named=True)]
        kinds = kinds.with_columns(
            underlying=pl.Series([one.root and _underlying(one.root) for one in symbols], dtype=pl.String),
            style=pl.Series([*map(usual_style, symbols)], dtype=pl.String),
            size=pl.Series([*map(usual_multiplier, symbols)], dtype=pl.Float64),
        )
        fields = fields.join(kinds, on=keys, how="left", maintain_order="left", nulls_equal=True)
        return cls(header, fields.with_columns(cells.as_text(column)))

    @property
    def is_option(self) -> pl.Series:
        return self.fields["venue"].is_not_null()

    def stated(self, column: pl.Series, parser: Parser) -> dict[str, pl.DataFrame]:
        """What each symbol says. Any other cell of the column names an underlying."""
        fields = self.fields
        names = only_where(parser.parse("underlying", column, self.header), ~self.is_option)
        expiries = schedules.parse_expiries(fields["expiry"], parser.spelling, parser.now, fields)
        return {
            "underlying": names.with_columns(pl.col("value").fill_null(fields["underlying"])),
            "type": sound(
                fields["sign"].replace_strict({1.0: "call", -1.0: "put"}, default=None, return_dtype=pl.String)
            ),
            "strike": sound(fields["strike"]),
            "expiry": labelled(expiries, self.header),
            "multiplier": sound(fields["multiplier"]),
        }

    def assumed(self) -> dict[str, pl.DataFrame]:
        """What is usual for each symbol, for the cells that nothing else fills."""
        adjusted = pl.col("root").str.contains(ADJUSTED_ROOT).fill_null(False)
        doubt = (
            pl.when(adjusted)
            .then(cells.complaint("is an adjusted contract; give its multiplier, and the spot of what it delivers"))
            .when(pl.col("venue") == "abroad")
            .then(cells.complaint("is not a US option, so its size is not known; give --multiplier"))
        )
        sizes = self.fields.select(value=pl.when(~adjusted).then("size"), problem=doubt)
        return {"style": sound(self.fields["style"]), "multiplier": labelled(sizes, self.header)}

    def notes(self, styled: pl.Series, sized: pl.Series) -> Iterator[str]:
        """Say what was assumed, for the rows whose style or multiplier nothing else gave."""
        for style in ("american", "european"):
            if names := self._names(styled & (self.fields["style"] == style)):
                yield f"Options on {names} were taken to be {style.title()}; a column or --style overrides this."
        for size in self.fields.filter(sized)["size"].drop_nulls().unique().sort():
            names = self._names(sized & (self.fields["size"] == size))
            yield f"A contract on {names} was taken to be for {size:g}; a column or --multiplier overrides this."

    def _names(self, rows: pl.Series) -> str:
        return listed(self.fields.filter(rows)["underlying"])


def _underlying(root: str) -> str:
    """An adjusted contract delivers something else, and so does not net with the others on its stock."""
    return root if root[-1].isdigit() else ticker_of(root)


def listed(names: pl.Series) -> str:
    """The first few distinct names."""
    distinct = names.drop_nulls().unique().sort()
    more = f" and {len(distinct) - _NAMES_SHOWN} more" if len(distinct) > _NAMES_SHOWN else ""
    return ", ".join(distinct.head(_NAMES_SHOWN)) + more
