"""Value concrete rows: route them, share work between them, and refine those that fail their own check."""

from collections.abc import Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.devices import Job
from jaxpricer.batching.greeks import named_greeks, request_for
from jaxpricer.batching.grouping import sort_into_runs, take
from jaxpricer.engines.method import Family, Method
from jaxpricer.engines.routing import Settings, routes
from jaxpricer.engines.spectral.engine import WINDOW, SpectralEuropean, SpectralWindow
from jaxpricer.fields import Fields


class Batch(NamedTuple):
    """Rows of one family. Each field is a float64 array of valid values, with one row or `size` rows."""

    family: Family
    fields: Fields
    size: int


@dataclass
class Results:
    outputs: dict[str, np.ndarray]
    tolerance: np.ndarray  # as a fraction of the strike, like the output `error`
    # Rows, and something to know about their price.
    notes: list[tuple[np.ndarray, str]] = field(default_factory=list)
    # Rows, and why they have no price.
    refusals: list[tuple[np.ndarray, str]] = field(default_factory=list)


class _Attempt(NamedTuple):
    """Some rows of a batch at one resolution."""

    batch: Batch
    request: Request
    # (output, row of the batch): the price, its error, then the derivatives.
    table: np.ndarray
    tolerance: float
    method: Method
    rows: np.ndarray
    fields: Fields
    coarser: Method | None = None

    def record(self, found: np.ndarray) -> "_Attempt | None":
        """Keep what is better than before, and return the next attempt if some rows still need one."""
        table, rows = self.table, self.rows
        found[1, ~np.isfinite(found).all(axis=0)] = np.inf
        if self.coarser is None:
            table[:, rows] = found
        else:
            if self.method.level > self.coarser.level:
                # Two resolutions that agree settle a doubt that either one's own check, which errs high, leaves open.
                # They can share a bias, though, so agreement is worth only so much, and least on a delicate model.
                credit = np.where(self.batch.family.model.from_fields(self.fields).is_delicate(), 0.1, 0.01)
                agreement = 2 * np.abs(found[0] - table[0, rows]) / self.fields["strike"] + credit * found[1]
                found[1] = np.fmin(found[1], agreement)
            better = found[1] <= 10 * table[1, rows]
            table[:, rows[better]] = found[:, better]
        failing = table[1, rows] > self.tolerance
        if not failing.any() or (finer := self.method.refined()) is None:
            return None
        fields = take(self.fields, np.flatnonzero(failing))
        return self._replace(method=finer, rows=rows[failing], fields=fields, coarser=self.method)


class _Running:
    """An attempt whose legs have been started."""

    def __init__(self, attempt: _Attempt) -> None:
        self.attempt, self._legs = attempt, attempt.method.legs(attempt.fields)
        self.jobs = [
            Job(method, fields, len(attempt.rows), attempt.request.within(fields) if differentiated else Request())
            for method, fields, differentiated in self._legs
        ]

    def outputs(self) -> np.ndarray:
        """In the form of the attempt's table."""
        request = self.attempt.request
        by_leg = [
            request.restore(job.results()) if leg.differentiated else job.results()
            for leg, job in zip(self._legs, self.jobs, strict=True)
        ]
        found = self.attempt.method.combine(self.attempt.fields, by_leg)
        return np.array([found[name] for name in ("price", "error", *request.names())])


def _finish(attempts: list[_Attempt]) -> None:
    """Trace each attempt in this thread, while the other cores compile and run those before it."""
    # Last here, and so first to start, are the costly ones and those most likely to need a finer attempt.
    waiting = sorted(attempts, key=lambda one: (one.method.shared_cost, one.batch.family.model.stochastic_variance))
    running: list[_Running] = []
    try:
        while waiting or running:
            if waiting:
                running.append(_Running(waiting.pop()))
            alone, awaited = not waiting and len(running) == len(running[0].jobs) == 1, []
            for one in list(running):
                if unfinished := [future for job in one.jobs if (future := job.advance(alone))]:
                    awaited += unfinished
                    continue
                running.remove(one)
                if (finer := one.attempt.record(one.outputs())) is not None:
                    waiting.append(finer)
            if awaited and not waiting:
                wait(awaited, return_when=FIRST_COMPLETED)
    finally:
        # After an interrupt, the calls that have not begun are dropped.
        for job in (job for one in running for job in one.jobs):
            job.cancel()


def _share_expiries(method: Method, fields: Fields, rows: np.ndarray) -> list[tuple[Method, np.ndarray, Fields]]:
    """Split off the spectral Europeans that have other expiries of their model nearby."""
    if type(method) is not SpectralEuropean or len(fields["maturity"]) == 1:
        return [(method, rows, fields)]
    window, count = np.floor(np.log(fields["maturity"]) / np.log(WINDOW) - 1e-9), len(rows)
    order, starts = sort_into_runs([window, *(fields[name] for name in method.family.model.columns().values())], count)
    maturities = fields["maturity"][order]
    spread = np.maximum.reduceat(maturities, starts) > np.minimum.reduceat(maturities, starts)
    shared = np.repeat(spread, np.diff(starts, append=count))
    windowed = SpectralWindow(method.family, method.level, method.grid, method.solver)
    parts = [(method, fields, order[~shared]), (windowed, fields | {"window": window}, order[shared])]
    return [(part, rows[within], take(columns, within)) for part, columns, within in parts if len(within)]


def _route(batch: Batch, settings: Settings, request: Request) -> tuple[Results, list[_Attempt]]:
    """Results whose outputs the attempts will fill in."""
    names = ["price", "error", *request.names()]
    table, attempts = np.full((len(names), batch.size), np.nan), []
    results = Results(dict(zip(names, table, strict=True)), np.zeros(batch.size))
    pending = np.ones(batch.size, dtype=bool)
    for where, method, message in routes(batch.family, batch.fields, settings):
        if not where.any() or not len(rows := np.flatnonzero(pending & where)):
            continue
        pending[rows] = False
        if message:
            (results.notes if method else results.refusals).append((rows, message))
        if method is not None:
            results.tolerance[rows] = allowed = method.tolerance(settings.accuracy)
            fields = batch.fields if len(rows) == batch.size else take(batch.fields, rows)
            parts = _share_expiries(method, fields, rows)
            attempts += [_Attempt(batch, request, table, allowed, *part) for part in parts]
    return results, attempts


def value_batches(batches: Sequence[Batch], settings: Settings, greeks: Collection[str] = ()) -> list[Results]:
    """The batches are valued together, so that their kernels compile and run side by side."""
    routed = [_route(batch, settings, request_for(batch.family, greeks)) for batch in batches]
    # A row that overflows is reported by its error, and not by NumPy.
    with np.errstate(invalid="ignore", over="ignore"):
        _finish([attempt for _, attempts in routed for attempt in attempts])
        for batch, (results, _) in zip(batches, routed, strict=True):
            results.outputs = named_greeks(batch.family, batch.fields, results.outputs, greeks)
    return [results for results, _ in routed]


def value_rows(family: Family, fields: Fields, count: int, settings: Settings, greeks: Collection[str] = ()) -> Results:
    return value_batches([Batch(family, fields, count)], settings, greeks)[0]
