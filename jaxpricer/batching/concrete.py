"""Value concrete rows: route them, share work between them, and refine those that fail their own check."""

from collections.abc import Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.devices import start_job
from jaxpricer.batching.greeks import named_greeks, request_for, ringing
from jaxpricer.batching.grouping import take
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.method import Method
from jaxpricer.engines.routing import routes
from jaxpricer.engines.settings import Settings

# Two resolutions that agree settle a doubt that either one's own check, which errs high, leaves open. The error is then
# this many times their difference. They can share a bias, though, so a share of the check still counts: more on a
# delicate model. They were set by hand; `make sweep` checks the rows that they pass.
_OF_DIFFERENCE, _OF_OWN_CHECK, _OF_OWN_CHECK_IF_DELICATE = 2.0, 0.01, 0.1
# Where a jump in the value meets a variance that sticks at zero, the error can stall for a level and then fall again.
# Against Lewis's integral, on barriers with one date, it did so on every level but the finest.
_OF_OWN_CHECK_IF_SHARP = 0.25
# A finer result replaces a coarser one unless its estimate is this many times worse.
_MUCH_WORSE = 10.0


class Batch(NamedTuple):
    """Rows of one family. Each column is a float64 array of valid values, with one row or `size` rows."""

    family: Family
    columns: Columns
    size: int
    greeks: Collection[str] | None = None  # in place of those of the whole call


@dataclass
class Results:
    outputs: dict[str, np.ndarray]
    tolerance: np.ndarray  # as a fraction of the notional, like the output `error`
    # Rows, and something to know about their price.
    notes: list[tuple[np.ndarray, str]] = field(default_factory=list)
    # Rows, and why they have no price.
    refusals: list[tuple[np.ndarray, str]] = field(default_factory=list)
    # Rows, and the method whose result they took. A later entry overrides an earlier one.
    methods: list[tuple[np.ndarray, Method]] = field(default_factory=list)


class _Attempt(NamedTuple):
    """Some rows of a batch at one resolution."""

    batch: Batch
    request: Request
    # (output, row of the batch): the price, its error, then the derivatives.
    table: np.ndarray
    tolerance: float
    method: Method
    rows: np.ndarray  # in ascending order
    columns: Columns
    methods: list[tuple[np.ndarray, Method]]  # those of `Results`
    coarser: Method | None = None

    def record(self, found: np.ndarray) -> "_Attempt | None":
        """Keep what is better than before, and return the next attempt if some rows still need one."""
        table, rows = self.table, self.rows
        if not (finite := np.isfinite(found)).all():
            found[1, ~finite.all(axis=0)] = np.inf
        if self.coarser is None:
            table[:, slice(None) if len(rows) == self.batch.size else rows] = found
            self.methods.append((rows, self.method))
        else:
            if self.method.level > self.coarser.level and self.method.passes_by_agreement:
                found[1] = self._error_given_move(found[1], np.abs(found[0] - table[0, rows]))
            better = found[1] <= _MUCH_WORSE * table[1, rows]
            table[:, rows[better]] = found[:, better]
            self.methods.append((rows[better], self.method))
            found = table[:, rows]
        failing = found[1] > self.tolerance
        if not failing.any() or (finer := self.method.refined()) is None:
            return None
        columns = take(self.columns, np.flatnonzero(failing))
        return self._replace(method=finer, rows=rows[failing], columns=columns, coarser=self.method)

    def _error_given_move(self, own_check: np.ndarray, price_move: np.ndarray) -> np.ndarray:
        """A small move from the level before lowers the estimate, and a large one can raise it."""
        case = self.batch.family.case(self.columns)
        move = price_move / case.terms.size
        credit = np.where(case.model.is_delicate(), _OF_OWN_CHECK_IF_DELICATE, _OF_OWN_CHECK)
        if case.terms.may_jump and self.method.refined() is not None:
            credit = np.where(case.model.sticks_at_zero(), _OF_OWN_CHECK_IF_SHARP, credit)
        agreement = np.fmin(own_check, _OF_DIFFERENCE * move + credit * own_check)
        # Prices that are the same to the last bit were both held at a bound, which hides how far they differ.
        return np.where(move == 0, own_check, np.fmax(agreement, self.method.share_of_move(case) * move))


class _Running:
    """An attempt whose legs have been started."""

    def __init__(self, attempt: _Attempt) -> None:
        self.attempt, self._case = attempt, attempt.batch.family.case(attempt.columns)
        legs, self.jobs = attempt.request.among(attempt.method.legs(self._case)), []
        self._requests = [request for _, request in legs]
        for (method, case, _), request in legs:
            columns = attempt.columns if case is self._case else method.family.columns(case)
            self.jobs.append(start_job(method, columns, len(attempt.rows), request.within(method.family)))

    def outputs(self) -> np.ndarray:
        """In the form of the attempt's table."""
        by_leg = [request.restore(job.results()) for request, job in zip(self._requests, self.jobs, strict=True)]
        found, request = self.attempt.method.combine(self._case, by_leg), self.attempt.request
        error = found.error + ringing(self.attempt.batch.family, self._case, found.derivatives)
        return np.array([found.price, error, *(found.derivatives[name] for name in request.names())])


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


def _divided(
    method: Method, case: Case, columns: Columns, rows: np.ndarray
) -> list[tuple[Method, np.ndarray, Columns]]:
    if (parts := method.divide(case, len(rows))) is None:
        return [(method, rows, columns)]
    in_order = [(part, np.sort(within)) for part, within in parts if len(within)]
    return [(part, rows[within], take(columns, within)) for part, within in in_order]


def _route(batch: Batch, settings: Settings, request: Request) -> tuple[Results, list[_Attempt]]:
    """Results whose outputs the attempts will fill in."""
    names = ["price", "error", *request.names()]
    table, attempts = np.full((len(names), batch.size), np.nan), []
    results = Results(dict(zip(names, table, strict=True)), np.zeros(batch.size))
    pending = np.ones(batch.size, dtype=bool)
    case = batch.family.case(batch.columns)
    for where, method, message in routes(batch.family, case, settings):
        if not where.any() or not len(rows := np.flatnonzero(pending & where)):
            continue
        pending[rows] = False
        if message:
            (results.notes if method else results.refusals).append((rows, message))
        if method is not None:
            results.tolerance[rows] = allowed = method.tolerance(settings.accuracy)
            columns = batch.columns if len(rows) == batch.size else take(batch.columns, rows)
            parts = _divided(method, case if len(rows) == batch.size else batch.family.case(columns), columns, rows)
            attempts += [_Attempt(batch, request, table, allowed, *part, results.methods) for part in parts]
    return results, attempts


def value_batches(batches: Sequence[Batch], settings: Settings, greeks: Collection[str] = ()) -> list[Results]:
    """The batches are valued together, so that their kernels compile and run side by side."""
    wanted = [greeks if batch.greeks is None else batch.greeks for batch in batches]
    routed = [_route(one, settings, request_for(one.family, names)) for one, names in zip(batches, wanted, strict=True)]
    # A row that overflows is reported by its error, and not by NumPy.
    with np.errstate(invalid="ignore", over="ignore"):
        _finish([attempt for _, attempts in routed for attempt in attempts])
        for batch, names, (results, _) in zip(batches, wanted, routed, strict=True):
            results.outputs = named_greeks(batch.family, batch.columns, results.outputs, names)
    return [results for results, _ in routed]


def value_at_resolutions_of(
    batches: Sequence[Batch], like: Sequence[Results], greeks: Collection[str]
) -> list[Columns]:
    """The outputs of rows that differ slightly from some that were valued, each by the same method as before."""
    tables, attempts = [], []
    for batch, results in zip(batches, like, strict=True):
        request, owners = request_for(batch.family, greeks), np.full(batch.size, -1)
        names = ["price", "error", *request.names()]
        tables.append(dict(zip(names, table := np.full((len(names), batch.size), np.nan), strict=True)))
        for place, (rows, _) in enumerate(results.methods):
            owners[rows] = place
        for place, (_, method) in enumerate(results.methods):
            if len(rows := np.flatnonzero(owners == place)):
                attempts.append(_Attempt(batch, request, table, np.inf, method, rows, take(batch.columns, rows), []))
    with np.errstate(invalid="ignore", over="ignore"):
        _finish(attempts)
        return [
            named_greeks(one.family, one.columns, table, greeks) for one, table in zip(batches, tables, strict=True)
        ]


def value_rows(
    family: Family, columns: Columns, count: int, settings: Settings, greeks: Collection[str] = ()
) -> Results:
    return value_batches([Batch(family, columns, count)], settings, greeks)[0]
