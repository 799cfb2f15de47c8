"""Value concrete rows: route them, share work between them, and refine those that fail their own check."""

from dataclasses import dataclass

import numpy as np

from jaxpricer.batching import devices
from jaxpricer.batching.grouping import plan, sort_into_runs, take
from jaxpricer.batching.outputs import output_names
from jaxpricer.engines.method import Family, Method
from jaxpricer.engines.routing import Settings, routes
from jaxpricer.engines.spectral.engine import WINDOW, SpectralEuropean, SpectralWindow
from jaxpricer.fields import SCHEDULES, Fields


@dataclass
class Results:
    outputs: dict[str, np.ndarray]
    tolerance: np.ndarray  # as a fraction of the strike, like the output `error`
    notes: list[tuple[np.ndarray, str]]  # rows, and something to know about their price
    refusals: list[tuple[np.ndarray, str]]  # rows, and why they have no price


def padded_length(length: int | np.ndarray) -> np.ndarray:
    """Lists of dates are padded to 4, 16, 64, ... so that few lengths are ever compiled."""
    return 4 ** np.ceil(np.log2(np.maximum(length, 4)) / 2).astype(int)


def _pad_schedules(fields: Fields) -> Fields:
    def pad(name: str, value: np.ndarray) -> np.ndarray:
        widths = ((0, 0), (0, padded_length(value.shape[1]) - value.shape[1]))
        return np.pad(value, widths) if name == "dividend_amounts" else np.pad(value, widths, mode="edge")

    return {name: pad(name, value) if name in SCHEDULES else value for name, value in fields.items()}


def _refine(method: Method, family: Family, fields: Fields, count: int, tolerance: float, greeks: bool) -> np.ndarray:
    """(output, row), where the first two outputs are the price and its error."""

    def attempt(method: Method, fields: Fields, count: int) -> np.ndarray:
        found = devices.run(method, family, fields, count, plan(method, fields, count), greeks)
        found[1] = np.where(np.isfinite(found).all(axis=0), found[1], np.inf)
        return found

    results = attempt(method, fields, count)
    rows = np.flatnonzero(results[1] > tolerance)
    while len(rows) and (finer := method.refined()):
        subset = take(fields, rows)
        found = attempt(finer, subset, len(rows))
        if finer.level > method.level:
            # Two resolutions that agree settle a doubt that either one's own check, which errs high, leaves open.
            # They can share a bias, though, so agreement is worth only so much, and least on a delicate model.
            credit = np.where(family.model.from_fields(subset).is_delicate(), 0.1, 0.01)
            agreement = 2 * np.abs(found[0] - results[0, rows]) / subset["strike"] + credit * found[1]
            found[1] = np.fmin(found[1], agreement)
        better = found[1] <= 10 * results[1, rows]
        results[:, rows[better]] = found[:, better]
        method, rows = finer, rows[results[1, rows] > tolerance]
    return results


def _share_expiries(method: Method, fields: Fields, count: int) -> list[tuple[Method, Fields, np.ndarray]]:
    """Split off the spectral Europeans that have other expiries of their model nearby."""
    if type(method) is not SpectralEuropean or len(fields["maturity"]) == 1:
        return [(method, fields, np.arange(count))]
    window = np.floor(np.log(fields["maturity"]) / np.log(WINDOW) - 1e-9)
    order, starts = sort_into_runs([window, *(fields[name] for name in method.family.model.columns().values())], count)
    maturities = fields["maturity"][order]
    spread = np.maximum.reduceat(maturities, starts) > np.minimum.reduceat(maturities, starts)
    shared = np.repeat(spread, np.diff(starts, append=count))
    windowed = SpectralWindow(method.family, method.level, method.grid, method.solver)
    parts = [(method, fields, order[~shared]), (windowed, fields | {"window": window}, order[shared])]
    return [(part, take(columns, rows), rows) for part, columns, rows in parts if len(rows)]


def value_rows(family: Family, fields: Fields, count: int, settings: Settings, greeks: bool) -> Results:
    """Each field is a float64 array of valid values, with one row or `count` rows."""
    names, fields = output_names(family, greeks), _pad_schedules(fields)
    table, tolerance = np.full((len(names), count), np.nan), np.zeros(count)
    notes: list[tuple[np.ndarray, str]] = []
    refusals: list[tuple[np.ndarray, str]] = []
    pending = np.ones(count, dtype=bool)
    for where, method, message in routes(family, fields, settings):
        if not np.any(where) or not len(rows := np.flatnonzero(pending & where)):
            continue
        pending[rows] = False
        if message:
            (notes if method else refusals).append((rows, message))
        if method is None:
            continue
        tolerance[rows] = allowed = method.tolerance(settings.accuracy)
        for part, subset, within in _share_expiries(
            method, fields if len(rows) == count else take(fields, rows), len(rows)
        ):
            table[:, rows[within]] = _refine(part, family, subset, len(within), allowed, greeks)
    return Results(dict(zip(names, table, strict=True)), tolerance, notes, refusals)
