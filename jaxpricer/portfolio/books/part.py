"""A book's valid rows of one family, with where their market came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import SAME_TIME, Columns, Numeric
from jaxpricer.batching.plan import Batch
from jaxpricer.calibration.sensitivity.refit import Refits
from jaxpricer.curves import Curve
from jaxpricer.engines import Case, Family
from jaxpricer.pieces import Average, Terms, Vanilla
from jaxpricer.pieces.observables import Returns
from jaxpricer.portfolio.markets.assets import Asset


class Source(NamedTuple):
    """For one of a basket's assets, the attributes of `Part` with these names."""

    on_future: bool
    asset: Asset | None
    fit_curves: Mapping[str, Curve]


@dataclass(frozen=True)
class Part(Batch):
    """A book's valid rows of one family. Every column has a value for each, but a grid's columns have one row.

    Attributes:
        rows: Their numbers in the chunk.
        on_future: The yield is the rate, and moves with it.
        asset: The asset whose fit gives the rows their whole model, if any does.
        fit_curves: The curves that the rows take from a fit, by column.
        paid: Cash that the rows have paid on the way to a later date, and that counts in their value.
        sources: For a basket, those of each of its assets.
    """

    rows: np.ndarray
    on_future: bool = False
    asset: Asset | None = None
    fit_curves: Mapping[str, Curve] = field(default_factory=dict)
    paid: Numeric = 0.0
    sources: tuple[Source, ...] = ()

    @classmethod
    def at_rows(cls, rows: np.ndarray, case: Case) -> "Part":
        family, columns = Family.split(case)
        tails = {name: value.shape[-1:] if name in family.lists else () for name, value in columns.items()}
        shapes = {name: (1 if name in family.grids else len(rows), *tail) for name, tail in tails.items()}
        columns = {name: np.broadcast_to(value, shapes[name]) for name, value in columns.items()}
        return cls(family, columns, rows.shape, rows)

    def with_case(self, case: Case) -> "Part":
        """The same rows with other terms, another model or another market."""
        # The normal form gives a barrier's payoff a cash amount of zero, and must do so again.
        if case.terms.is_vanilla:
            case = case.with_terms(payoff=Vanilla(case.terms.sign))
        moved = Part.at_rows(self.rows, case)
        return replace(self, family=moved.family, columns=moved.columns)

    def has_touched_its_barrier(self) -> np.ndarray:
        """Which rows have a barrier that counts today, and a spot on or beyond it."""
        case = self.case
        if (barrier := case.terms.barrier) is None:
            return np.zeros(len(self.rows), bool)
        is_outside = np.asarray(barrier.outside().has_a_step_at(case.market.spot / case.terms.strike))
        return is_outside if barrier.times is None else is_outside & (barrier.times < SAME_TIME).any(axis=1)

    @property
    def refits(self) -> Refits | None:
        return self.asset.refits if self.asset else None

    @property
    def by_row(self) -> Columns:
        """The columns that have a value for each row."""
        return {name: value for name, value in self.columns.items() if name not in self.family.grids}

    def only(self, kept: np.ndarray) -> "Part":
        """The rows where `kept` is true. A column that repeats one row, as a shared curve does, is not copied."""
        if kept.all():
            return self
        count = np.count_nonzero(kept)
        columns = {name: one[kept] if one.strides[0] else one[:count] for name, one in self.by_row.items()}
        paid = self.paid[kept] if np.ndim(self.paid) else self.paid
        return replace(self, columns=self.columns | columns, shape=(int(count),), rows=self.rows[kept], paid=paid)

    @property
    def source(self) -> Source:
        return Source(self.on_future, self.asset, self.fit_curves)

    @property
    def strikes(self) -> np.ndarray:
        """In currency. A contract that has no strike yet takes the one that it would get today."""
        terms = self.case.terms
        is_relative = terms.has_floating_strike or isinstance(terms.observable, Returns)
        return np.asarray(terms.strike * self.case.market.spot if is_relative else terms.strike)

    @property
    def assets(self) -> list["Part"]:
        """Itself; or for each of a basket's assets, an Asian call on that alone, with the same expiry and moneyness."""
        if not self.family.is_basket:
            return [self]
        case, parts = self.case, []
        moneyness = 1.0 if self.family.is_spread else self.strikes / case.market.spot
        for one, source in zip(case.assets, self.sources, strict=True):
            terms = Terms(Vanilla(1.0), case.maturity, moneyness * one.market.spot, observable=Average())
            parts.append(replace(Part.at_rows(self.rows, one._replace(terms=terms)), **source._asdict()))
        return parts

    def with_assets(self, assets: Sequence["Part"]) -> "Part":
        """The inverse of `assets`."""
        if not self.family.is_basket:
            return assets[0]
        moved = self.with_case(self.case.with_assets([one.case for one in assets]))
        return replace(moved, sources=tuple(one.source for one in assets))

    def with_asset(self, index: int, asset: "Part") -> "Part":
        return self.with_assets([asset if at == index else one for at, one in enumerate(self.assets)])

    def map_assets(self, change: Callable[["Part"], "Part"]) -> "Part":
        return self.with_assets([*map(change, self.assets)])

    def together(self, by_asset: Sequence[Numeric]) -> np.ndarray:
        """A value for each asset, as an output holds them: for a basket, on a last axis."""
        return np.stack(np.broadcast_arrays(*by_asset), axis=-1) if self.family.is_basket else by_asset[0]
