"""A chunk of a book, priced and ready for reverse passes: what risk by pillar and risk by quote share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import Columns
from jaxpricer.batching.reverse import Holdings, gradients
from jaxpricer.engines import Settings
from jaxpricer.io.books.baskets import OWNER
from jaxpricer.portfolio.books.fallbacks import Fallbacks
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import SIZE, split
from jaxpricer.portfolio.books.valuation import by_asset_column, value_parts, with_other_lines
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, keys_of_totals, summed

_NO_DERIVATIVE = "the price has no finite derivative in some rate, yield or parameter of the model"


class Exposure:
    """Rows of one underlying that agree in the columns `apart` form an account, numbered by its first row.

    `values` has the assets of any baskets below the book's own rows. Each is seen as a position in that asset alone,
    whose derivatives are the basket's. `inputs_of` names the columns of a part that derivatives are wanted in.
    """

    def __init__(
        self,
        values: pl.DataFrame,
        fallbacks: Fallbacks,
        settings: Settings,
        inputs_of: Callable[[Part], tuple[str, ...]],
        apart: tuple[str, ...] = (),
    ) -> None:
        own, self._inputs_of = values.filter(pl.col(OWNER).is_null()), inputs_of
        self._parts, messages = split(own, fallbacks.catalogue, fallbacks.snapshot)
        priced = with_other_lines(value_parts(self._parts, messages, settings, ()), own["line"], own["spot"])
        size = SIZE * (1 - EXPIRING["expiring"])  # without a time of day, expiring options have no vega or rho
        self._owners = owners = values.select(pl.col(OWNER).fill_null(pl.int_range(pl.len()))).to_series()
        values = values.with_columns(values["currency"][owners], size=values.select(size).to_series()[owners])
        rows = values.select("underlying", "currency", "size", OWNER, *apart, key=keys_of_totals(values), **EXPIRING)
        of_basket = pl.when(pl.col(OWNER).is_not_null()).then(rows["key"][owners])
        rows = rows.hstack(priced[owners]).with_row_index("account")
        self.rows = rows.with_columns(pl.col("account").first().over("key", of_basket.alias("basket"), *apart))
        self._status, self._messages, self._settings = rows["status"].clone(), rows["message"].clone(), settings
        self._holdings = Holdings(*(self.rows[name].to_numpy() for name in ("size", "account", "price")))
        self._first_assets = len(own) + np.searchsorted(owners[len(own) :].to_numpy(), np.arange(len(own)))
        self._of_baskets: dict[tuple[int, str], Any] = {}

    def parts(self, wanted: np.ndarray | bool = True) -> Iterator[Part]:
        """The parts, cut down to the wanted rows that have a price."""
        kept = np.isfinite(self._holdings.prices) & wanted
        for part in self._parts:
            for at, one in enumerate(part.assets):
                one = replace(one, rows=self._first_assets[part.rows] + at) if part.family.is_basket else one
                yield from [one.only(kept[one.rows])] if kept[one.rows].any() else ()

    def _of_basket(self, asset: Part, name: str, compute: Callable[[Part], Any]) -> tuple[Any, Part, int] | None:
        """For a basket's asset: what is computed once for the basket's part, that part, and the asset's number."""
        owner = self._owners[int(asset.rows[0])]
        if owner == asset.rows[0]:
            return None
        index, basket = next((at, one) for at, one in enumerate(self._parts) if owner in one.rows)
        basket = basket.only(np.isfinite(self._holdings.prices[basket.rows]))
        if (index, name) not in self._of_baskets:
            self._of_baskets[index, name] = compute(basket)
        return self._of_baskets[index, name], basket, asset.rows[0] - self._first_assets[owner]

    def _gradients(self, part: Part) -> Columns:
        assets = zip(part.family.prefixes, part.assets, strict=True)
        inputs = tuple(prefix + column for prefix, asset in assets for column in self._inputs_of(asset))
        result = gradients(part, inputs, Holdings(*(column[part.rows] for column in self._holdings)), self._settings)
        self._status.scatter(part.rows[result.inaccurate], "inaccurate")
        self._status.scatter(part.rows[result.failed], "invalid")
        self._messages.scatter(part.rows[result.failed], _NO_DERIVATIVE)
        return result.by_column

    def derivatives(self, part: Part) -> tuple[Columns, np.ndarray]:
        """The derivatives in each input column, and each row's account. Only their sum over an account has a meaning.

        The derivatives in a grid come already summed, in the order of the accounts.
        """
        accounts = self._holdings.accounts[part.rows]
        if (found := self._of_basket(part, "derivatives", self._gradients)) is None:
            return self._gradients(part), accounts
        by_column, basket, asset = found
        return {name: by_column[basket.family.prefixes[asset] + name] for name in self._inputs_of(part)}, accounts

    def _vegas(self, part: Part) -> np.ndarray:
        messages = pl.repeat(None, len(self.rows), dtype=pl.String, eager=True)
        valued = value_parts([part], messages, self._settings, ("vega",), in_totals=True)[part.rows]
        if not part.family.is_basket:
            return valued["vega"].fill_null(0.0).to_numpy()
        return np.array([one or [0.0] * len(part.sources) for one in valued[by_asset_column("vega")].to_list()])

    def vegas(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Each row's vega as `risk` totals it, times its size; and its account."""
        found = self._of_basket(part, "vegas", self._vegas)
        vegas = self._vegas(part) if found is None else found[0][:, found[2]]
        return vegas * self._holdings.sizes[part.rows], self._holdings.accounts[part.rows]

    def counts(self) -> pl.DataFrame:
        """The counts of rows for each underlying, including the failures of the derivatives taken so far."""
        rows = self.rows.with_columns(self._status[self._owners], self._messages[self._owners])
        return summed(rows.select("key", "underlying", "currency", *EXPIRING, **TALLY))
