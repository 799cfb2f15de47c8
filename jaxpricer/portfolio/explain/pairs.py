"""The same rows in two markets, and the markets in between, in which only some of the inputs have moved."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME
from jaxpricer.calibration.sensitivity.refit import Move
from jaxpricer.catalogue import Catalogue
from jaxpricer.io.books.baskets import OWNER, assets_of, is_basket
from jaxpricer.io.books.comparison import own_column
from jaxpricer.io.columns.curves import curve_column
from jaxpricer.portfolio.books import spot_moves
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.time_moves import after_todays_events, later, with_last_fixing
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.portfolio.markets.snapshot import MARKET_OF, MODEL_OF, Snapshot

# The causes that come after time and the spot, in order, each with the inputs that it moves.
INPUTS_OF = {"vol": ("model",), "rates": ("rate",), "dividends": ("dividend_yield", "dividends")}
_INPUTS = tuple(name for names in INPUTS_OF.values() for name in names)
# Rates that are derived from a saved fit's forwards differ by this much when only its spot does.
_ROUNDING = 1e-10


class Side(NamedTuple):
    """A chunk's completed rows in one market."""

    values: pl.DataFrame
    snapshot: Snapshot
    parts: list[Part]


@dataclass(frozen=True)
class Pair:
    """Rows that are of one family in each market. The contracts are those of `start`; `end` supplies only its market.

    Attributes:
        years: The time that passes for each row.
        dividend_years: The same in whole days.
        still: The inputs that are written alike in both markets. A curve by tenor then stays as it is while time
            passes, where otherwise each of its pillars would come nearer.
        own: Those of them that are the book's own. They are as of the first date, and age as the contracts do.
    """

    start: Part
    end: Part
    years: np.ndarray
    dividend_years: float
    still: frozenset[str]
    own: frozenset[str]

    @cached_property
    def assets(self) -> list["Pair"]:
        """As `Part.assets`."""
        both = zip(self.start.assets, self.end.assets, strict=True)
        return [replace(self, start=start, end=end) for start, end in both] if self.start.family.is_basket else [self]

    @cached_property
    def growth(self) -> np.ndarray:
        """The new spot over the old, with a last axis for a basket's assets."""
        return self.start.together(
            [np.divide(one.end.case.market.spot, one.start.case.market.spot) for one in self.assets]
        )

    @cached_property
    def dividends_paid(self) -> np.ndarray:
        """The cash that goes ex between the two dates, and within each row's life."""
        if (paid := self.start.case.market.dividends) is None:
            return np.zeros(len(self.years))
        until = np.minimum(spot_moves.lives(self.start), self.dividend_years)[:, None] + SAME_TIME
        return np.where((paid.times > SAME_TIME) & (paid.times <= until), paid.amounts, 0.0).sum(axis=1)

    def with_inputs(self, part: Part, inputs: Collection[str]) -> Part:
        """Take these inputs from the second market."""
        if part.family.is_basket:
            part = part.with_assets(
                [one.with_inputs(own, inputs) for one, own in zip(self.assets, part.assets, strict=True)]
            )
            source = self.end if "model" in inputs else part
            return replace(part, columns=part.columns | {"correlation": source.columns["correlation"]})
        case, end, inputs = part.case, self.end.case, {*inputs} - self.own
        market = {name: getattr(end.market, name) for name in inputs if name != "model"}
        if part.on_future:  # whose yield is the rate
            market["dividend_yield"] = market.get("rate", case.market.rate)
        return part.with_case(case._replace(model=end.model if "model" in inputs else case.model).with_market(**market))

    @cached_property
    def settled(self) -> Part:
        """The first rows, with what the first spot fixes held, whatever the spot then does."""
        return with_last_fixing(after_todays_events(self.start))

    def _aged(self, part: Part, still: Collection[str]) -> Part:
        return self.with_inputs(later(part, self.years, self.dividend_years), still)

    @cached_property
    def after_time(self) -> Part:
        return self._aged(self.settled, self.still)

    def after_spot(self, sticky: str = "model") -> Part:
        part, still = self.settled, self.still
        for at, (pair, own) in enumerate(zip(self.assets, part.assets, strict=True)):
            if spot_moves.changes_its_model(own, sticky) and (move := float(np.median(pair.growth)) - 1):
                part, still = (
                    part.with_asset(at, spot_moves.with_model_after(own, Move(spot=move), sticky)),
                    still - {"model"},
                )
        return self._aged(spot_moves.at_spot(part, self.growth), still)

    def moves(self, cause: str) -> bool:
        return not self.still >= {*INPUTS_OF[cause]}

    def after(self, cause: str) -> Part:
        """With time, the spot, this cause and those before it all moved."""
        last = _INPUTS.index(INPUTS_OF[cause][-1])
        return self.with_inputs(self.after_spot(), _INPUTS[: last + 1])


def _as_fitted(asset: Asset) -> dict[str, Any]:
    market = asset.fit.market()
    return {"model": asset.fit.model} | {name: getattr(market, name) for name in _INPUTS[1:]}


def _are_equal(one: Any, other: Any) -> bool:
    leaves, others = jax.tree.leaves(one), jax.tree.leaves(other)
    if type(one) is not type(other) or [*map(np.shape, leaves)] != [*map(np.shape, others)]:
        return False
    return all(np.allclose(*pair, rtol=0.0, atol=_ROUNDING) for pair in zip(leaves, others, strict=True))


def _still_inputs(start: Side, end: Side, catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
    """By (row, input): whether it is alike in both markets, in cells and in any fit; and whether it is the book's."""
    columns = {"model": ["model", *catalogue.model_columns], "dividends": ["dividend_times", "dividend_amounts"]}
    still, own = np.ones((len(start.values), len(_INPUTS)), bool), np.zeros((len(start.values), len(_INPUTS)), bool)
    for at, name in enumerate(_INPUTS):
        for column in columns.get(name, [name]):
            flag, is_curve = (
                own_column("dividends" if name == "dividends" else column),
                column in catalogue.curve_columns,
            )
            is_own = start.values[flag].to_numpy() if flag in start.values else False
            own[:, at] |= is_own
            for cells in (column, *[curve_column(column)] * is_curve):
                still[:, at] &= start.values[cells].eq_missing(end.values[cells]).to_numpy() | is_own
        # A fit's dividends are already in the cells.
        source = {"model": MODEL_OF, "dividends": None}.get(name, MARKET_OF)
        for asset, rows in start.snapshot.with_rows(start.values, source) if source else ():
            rows = rows if name == "model" else rows & start.values[name].is_null()
            is_alike = np.zeros(len(rows), bool)
            for other, other_rows in end.snapshot.with_rows(end.values, source or ""):
                # One fit that serves two dates is aged for the second, and so is not the same.
                is_same = asset.elapsed == other.elapsed
                is_alike |= other_rows.to_numpy() & (
                    is_same and _are_equal(_as_fitted(asset)[name], _as_fitted(other)[name])
                )
            still[:, at] &= ~rows.to_numpy() | is_alike
        if source:
            still[:, at] &= (start.values[source].is_null() == end.values[source].is_null()).to_numpy()
    still[:, _INPUTS.index("model")] &= start.values["correlation"].eq_missing(end.values["correlation"]).to_numpy()
    if (are_baskets := is_basket(start.values) & is_basket(end.values)).any():
        sides = [one._replace(values=assets_of(one.values.filter(are_baskets))) for one in (start, end)]
        of_assets, indices = _still_inputs(sides[0], sides[1], catalogue), are_baskets.arg_true().to_numpy()
        own[indices], owners = True, indices[sides[0].values[OWNER].to_numpy()]
        for flags, more in zip((still, own), of_assets, strict=True):
            np.logical_and.at(flags, owners, more)
    return still, still & own


def pairs_of(
    start: Side, end: Side, catalogue: Catalogue, years: np.ndarray, dividend_years: float, wanted: np.ndarray
) -> Iterator[Pair]:
    """The wanted rows that are valid in both markets."""
    still, own = _still_inputs(start, end, catalogue)
    codes = (still.astype(int) + own) @ (3 ** np.arange(len(_INPUTS)))
    for first in start.parts:
        for second in end.parts:
            rows = np.intersect1d(first.rows[wanted[first.rows]], second.rows)
            for group in (rows[codes[rows] == code] for code in np.unique(codes[rows])):
                before, after = (part.only(np.isin(part.rows, group)) for part in (first, second))
                names = (frozenset(compress(_INPUTS, flags[group[0]])) for flags in (still, own))
                yield Pair(before, after, years[group], dividend_years, *names)
