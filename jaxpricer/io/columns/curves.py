"""Cells that hold a curve, as `time:value|time:value`.

Once read, a curve is carried as text of that form in years and decimals. Any number of rows can then share it at the
cost of a reference each, and only the distinct ones become arrays.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.arrays import is_traced
from jaxpricer.curves import Curve
from jaxpricer.declarations.parameter import Parameter
from jaxpricer.declarations.record import curve_checks
from jaxpricer.engines.batching import padded_length
from jaxpricer.errors import InputError


def curve_column(column: str) -> str:
    """Where a book's rows hold the curves of a column. The column itself then has NaN, so it counts as filled."""
    return f"{column} curve"


def as_cell(curve: Curve, name: str) -> str:
    """One curve as text, with every digit."""
    if is_traced(curve):
        raise InputError(f"{name}: a book cannot take a traced curve; use book_value or risk_by_pillar for derivatives")
    if curve.shape:
        raise InputError(f"{name} must be one curve, not an array of them with shape {curve.shape}")
    times, values = (np.asarray(leaf, float).tolist() for leaf in (curve.times, curve.values))
    return "|".join(f"{time!r}:{value!r}" for time, value in zip(times, values, strict=True))


class Curves(NamedTuple):
    """The distinct curves of a column. Their pillars are concatenated, and `lengths` has the number in each curve."""

    places: np.ndarray  # the index of each row's curve, or -1 for none
    lengths: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, cells: pl.Series) -> "Curves":
        distinct = cells.drop_nulls().unique(maintain_order=True)
        if len(distinct) > 1:
            places = cells.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        else:
            places = cells.is_not_null().to_numpy().astype(int) - 1
        lists = distinct.str.replace_all(":", "|", literal=True).str.split("|")
        numbers = lists.explode().drop_nulls().cast(pl.Float64).to_numpy()
        return cls(places, lists.list.len().to_numpy().astype(int) // 2, numbers[::2], numbers[1::2])

    def padded_lengths(self) -> np.ndarray:
        """The padded number of pillars of each row's curve, or 0 for none. Rows are batched by this number."""
        return np.append(padded_length(self.lengths), 0)[self.places]

    def stacked(self, chosen: np.ndarray) -> Curve:
        """The curves with these indices, stacked on a first axis. Shorter curves repeat their last pillar."""
        lengths, starts = self.lengths[chosen, None], (np.cumsum(self.lengths) - self.lengths)[chosen, None]
        pillars = starts + np.minimum(np.arange(lengths.max()), lengths - 1)
        return Curve.unchecked(self.times[pillars], self.values[pillars])

    def of_rows(self, rows: np.ndarray) -> Curve:
        """One curve for each of these rows, or a single one if they all have the same."""
        chosen = self.places[rows]
        return self.stacked(chosen[:1] if (chosen == chosen[0]).all() else chosen)

    def faults(self, declared: Parameter) -> pl.Series:
        """For each row, the first condition that its curve fails, as the rest of a sentence; or null."""
        faults = pl.repeat(None, len(self.lengths) + 1, dtype=pl.String, eager=True)
        widths = padded_length(self.lengths)
        for chosen in (np.flatnonzero(widths == width) for width in np.unique(widths)):
            curves = self.stacked(chosen)
            with np.errstate(all="ignore"):
                checks = list(curve_checks(declared, curves))
            for check in reversed(checks):
                if len(failed := np.flatnonzero(~check.by_contract())):
                    # A check between neighbouring pillars has one entry fewer, so we index from the end.
                    pillar = check.passed[failed].argmin(axis=1) - check.passed.shape[1]
                    shown, times = check.value[failed, pillar], curves.times[failed, pillar]
                    texts = [
                        f"{check.demand}, not {value:.12g}" + ("" if value == time else f" at time {time:g}")
                        for value, time in zip(shown, times, strict=True)
                    ]
                    faults.scatter(chosen[failed], texts)
        return faults.gather(self.places)
