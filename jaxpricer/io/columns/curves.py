"""Cells that hold a curve, as `time:value|time:value`.

Once read, a curve is carried as text of that form in years and decimals. Any number of rows can then share it at the
cost of a reference each, and only the distinct ones become arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.arrays import is_traced
from jaxpricer.curves import Curve
from jaxpricer.declarations.parameter import Parameter
from jaxpricer.declarations.record import curve_checks
from jaxpricer.engines.method import padded_length
from jaxpricer.errors import InputError
from jaxpricer.io.columns.cells import complaint
from jaxpricer.io.columns.schedules import parse_lists, parse_years, start_of_day
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.values.clock import Moment

# A later pillar is a count of days, or a date written as a number.
_MOST_YEARS = 100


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
    """The distinct curves of a column, end to end."""

    places: np.ndarray  # which of them each row has, or -1 for none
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
        """For each row; 0 where it has no curve. Rows that agree in this waste little by sharing an array."""
        return np.append(padded_length(self.lengths), 0)[self.places]

    def stacked(self, chosen: np.ndarray) -> Curve:
        """The curves in these places, on a first axis. The shorter ones repeat their last pillar."""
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
                    # A check between neighbours has one place fewer, so places are counted from the end.
                    pillar = check.passed[failed].argmin(axis=1) - check.passed.shape[1]
                    shown, times = check.value[failed, pillar], curves.times[failed, pillar]
                    where = [
                        "" if one == time else f" at time {time:g}" for one, time in zip(shown, times, strict=True)
                    ]
                    texts = [f"{check.demand}, not {one:.12g}{at}" for one, at in zip(shown, where, strict=True)]
                    faults.scatter(chosen[failed], texts)
        return faults.gather(self.places)


def largest_values(parsed: pl.DataFrame) -> pl.Series:
    """The number in each parsed cell, or the value of its curve that is furthest from zero."""
    if "curve" not in parsed:
        return parsed["value"]
    curves = Curves.of(parsed["curve"])
    starts = np.cumsum(curves.lengths) - curves.lengths
    highest, lowest = (extreme.reduceat(curves.values, starts) for extreme in (np.maximum, np.minimum))
    largest = pl.Series(np.where(highest >= -lowest, highest, lowest)[curves.places])
    return largest.zip_with(parsed["curve"].is_not_null(), parsed["value"])


def parse_curves(
    text: pl.Series,
    declared: Parameter,
    spelling: Spelling,
    now: Moment | None,
    parse_values: Callable[[pl.Series], pl.DataFrame],
) -> pl.DataFrame:
    """The `curve` in each text, or its `problem`. `parse_values` reads numbers as the column's plain cells are read."""

    def parse(entries: pl.Series) -> pl.DataFrame:
        parts = entries.str.extract_groups("^([^:%]+):([^:]+)$").struct.unnest()
        times, values = parse_years(parts["1"], spelling, start_of_day(now)), parse_values(parts["2"])
        incomplete = pl.when(times["value"].is_null() | values["value"].is_null()).then(complaint("is not time:value"))
        advice = f"is over {_MOST_YEARS} years away; write days as 90D, and a date as 2027-03-19"
        distant = pl.when(times["value"] > _MOST_YEARS).then(complaint(advice))
        return entries.to_frame("text").select(
            value=pl.concat_str(times["value"], values["value"], separator=":"),
            problem=pl.coalesce(times["problem"], values["problem"], incomplete, distant),
        )

    parsed = parse_lists(text, parse)
    curves = parsed["value"].list.join("|")
    problems = parsed["problem"].fill_null("the curve " + Curves.of(curves).faults(declared))
    return pl.select(curve=pl.when(problems.is_null()).then(curves), problem=problems)
