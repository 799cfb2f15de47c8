"""How a book is read when it is to be valued in two markets."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from jaxpricer.catalogue import Catalogue
from jaxpricer.io.books.parser import Cells
from jaxpricer.io.columns.cells import VALUE
from jaxpricer.io.values.clock import Moment

# A book's own prices of its underlyings are those of one day, so they can serve neither market.
OF_ONE_DAY = ("spot", "forward")


def own_column(column: str) -> str:
    """Where the rows say that a curve or their dividends come from the book or a flag, and not from a market."""
    return f"{column} is its own"


class Comparison(NamedTuple):
    """For the second reading, the moment of the first and the years since."""

    since: Moment | None = None
    years: float = 0.0

    def cells_of(self, cells: Cells, parse_at: Callable[[str, Moment], pl.DataFrame]) -> Cells:
        """`parse_at` reads one of the columns again, as of another moment."""
        # By the second date a schedule may have no date left. Its terms are taken from the first reading anyway.
        unread = (*OF_ONE_DAY, *(Catalogue.current().dated_columns if self.since else ()))
        kept = {name: cell for name, cell in cells.items() if name not in unread}
        for name in kept.keys() & {"maturity", "days"} if self.since else ():
            assert self.since
            kept[name] = parse_at(name, self.since).with_columns(VALUE - self.years)
        return kept
