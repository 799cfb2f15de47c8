"""A chunk of a book, priced and ready for reverse passes: what risk by pillar and risk by quote share."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxpricer.arrays import Columns
from jaxpricer.batching.reverse import Holdings, gradients
from jaxpricer.engines import Settings
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.positions import SIZE, Part, split
from jaxpricer.portfolio.books.valuation import value_parts, with_other_lines
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, keys_of_totals, summed

_NO_DERIVATIVE = "the price has no finite derivative in some rate, yield or parameter of the model"


class Exposure:
    """Rows of one underlying that agree in the columns `apart` form an account, numbered by its first row."""

    def __init__(
        self, values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings, apart: tuple[str, ...] = ()
    ) -> None:
        self._parts, messages = split(values, fallbacks.catalogue, fallbacks.snapshot)
        priced = with_other_lines(value_parts(self._parts, messages, settings, ()), values["line"], values["spot"])
        size = SIZE * (1 - EXPIRING["expiring"])  # without a time of day, expiring options have no vega or rho
        rows = values.select(
            "underlying", "currency", *apart, key=keys_of_totals(values), size=size, **EXPIRING
        ).hstack(priced)
        self.rows = rows.with_row_index("account").with_columns(pl.col("account").first().over("key", *apart))
        self._status, self._messages, self._settings = rows["status"].clone(), rows["message"].clone(), settings
        self._holdings = Holdings(*(self.rows[name].to_numpy() for name in ("size", "account", "price")))

    def parts(self, wanted: np.ndarray | bool = True) -> Iterator[Part]:
        """The parts, cut down to the wanted rows that have a price."""
        kept = np.isfinite(self._holdings.prices) & wanted
        return (part.only(kept[part.rows]) for part in self._parts if kept[part.rows].any())

    def derivatives(self, part: Part, inputs: tuple[str, ...]) -> tuple[Columns, np.ndarray]:
        """The derivatives in each input column, and each row's account. Only their sum over an account has a meaning.

        The derivatives in a grid come already summed, in the order of the accounts.
        """
        holdings = Holdings(*(column[part.rows] for column in self._holdings))
        result = gradients(part, inputs, holdings, self._settings)
        self._status.scatter(part.rows[result.inaccurate], "inaccurate")
        self._status.scatter(part.rows[result.failed], "invalid")
        self._messages.scatter(part.rows[result.failed], _NO_DERIVATIVE)
        return result.by_column, holdings.accounts

    def vegas(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Each row's vega as `risk` totals it, times its size; and its account."""
        messages = pl.repeat(None, len(self.rows), dtype=pl.String, eager=True)
        vegas = value_parts([part], messages, self._settings, ("vega",), in_totals=True)["vega"].fill_null(0.0)
        return (vegas.to_numpy() * self._holdings.sizes)[part.rows], self._holdings.accounts[part.rows]

    def counts(self) -> pl.DataFrame:
        """The counts of rows for each underlying, including the failures of the derivatives taken so far."""
        rows = self.rows.with_columns(self._status, self._messages)
        return summed(rows.select("key", "underlying", "currency", *EXPIRING, **TALLY))
