"""Value concrete rows: route them, share work between them, and refine those that fail their own check."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from operator import methodcaller
from typing import NamedTuple

import jax
import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.batching.derivatives import Request
from jaxpricer.batching.greeks import named_greeks, negative_gamma_error, request_for
from jaxpricer.batching.plan import Batch, plan, shape_of
from jaxpricer.batching.workers import start_job
from jaxpricer.engines import Method, Settings
from jaxpricer.engines.method import Outputs
from jaxpricer.models.capabilities import VarianceAxis

# A finer result replaces a coarser one unless its estimate is this many times worse.
_MUCH_WORSE = 10.0


@dataclass
class Results:
    outputs: dict[str, np.ndarray]
    tolerance: np.ndarray  # as a fraction of the notional, like the output `error`
    # Rows, and a note for the user about their price.
    notes: list[tuple[np.ndarray, str]] = field(default_factory=list)
    # Rows, and why they have no price.
    refusals: list[tuple[np.ndarray, str]] = field(default_factory=list)
    # Rows, and the method whose result they took. A later entry overrides an earlier one.
    methods: list[tuple[np.ndarray, Method]] = field(default_factory=list)
    # If any row was simulated, the outputs in each of the runs, as (run, row). The other rows are NaN.
    runs: Columns = field(default_factory=dict)

    def record_runs(self, name: str, rows: np.ndarray, runs: np.ndarray) -> None:
        if name not in self.runs:
            self.runs[name] = np.full((len(runs), len(self.tolerance), *runs.shape[2:]), np.nan)
        self.runs[name][:, rows] = runs

    def only(self, kept: np.ndarray) -> "Results":
        """The outputs, methods and runs of the rows where `kept` is true."""
        renumbered = np.cumsum(kept) - 1
        methods = [(renumbered[rows[kept[rows]]], method) for rows, method in self.methods]
        outputs = {name: one[kept] for name, one in self.outputs.items()}
        return Results(
            outputs, self.tolerance[kept], methods=methods, runs={name: one[:, kept] for name, one in self.runs.items()}
        )


class _Attempt(NamedTuple):
    """Some rows of a batch, to be priced by one method at one level."""

    batch: Batch  # of those rows alone
    rows: np.ndarray  # their indices in the whole batch, in ascending order
    method: Method
    tolerance: float
    request: Request
    table: np.ndarray  # (output, row of the whole batch): the price, its error, then the derivatives
    results: Results  # of the whole batch, whose outputs are the rows of that table
    coarser: Method | None = None
    reused: Sequence[Outputs] = ()  # as in `Method.reused_components`

    def record(self, parts: list[Outputs]) -> list["_Attempt"]:
        """Store the result of the components, unless it is much worse than before. Return any further attempts."""
        outputs, runs = self._combined(parts)
        table, rows, control = self.table, self.rows, self.method.error_control
        if not (finite := np.isfinite(outputs)).all():
            outputs[1, ~finite.all(axis=0)] = np.inf
        if self.coarser is None:
            table[:, slice(None) if len(rows) == table.shape[1] else rows] = outputs
            self._record_source(slice(None), runs)
        else:
            if self.method.level > self.coarser.level and not runs:  # levels share paths, so agreement adds nothing
                case = self.batch.case
                change = np.abs(outputs[0] - table[0, rows]) / case.size
                # Identical prices were both clipped to a bound, so their agreement says nothing about the error.
                outputs[1] = np.where(change == 0, outputs[1], control.refined_error(case, outputs[1], change))
            better = outputs[1] <= _MUCH_WORSE * table[1, rows]
            table[:, rows[better]] = outputs[:, better]
            self._record_source(better, runs)
            outputs = table[:, rows]
        failing = np.flatnonzero(outputs[1] > self.tolerance)
        return self._refinements(failing, parts) if len(failing) else []

    def _combined(self, parts: list[Outputs]) -> tuple[np.ndarray, Columns | None]:
        """The outputs, laid out like the table; and a simulation's runs."""
        combined = self.method.combine(case := self.batch.case, parts)
        error = combined.error + negative_gamma_error(self.batch.family, case, combined.derivatives)
        derivatives = (combined.derivatives[name] for name in self.request.names())
        return np.array([combined.price, error, *derivatives]), combined.runs

    def _refinements(self, failing: np.ndarray, parts: list[Outputs]) -> list["_Attempt"]:
        def of_rows(parts: list[Outputs], rows: np.ndarray) -> list[Outputs]:
            return jax.tree.map(lambda values: values[..., rows], parts)

        def attempt(finer: Method, rows: np.ndarray) -> _Attempt:
            batch, reused = self.batch.take(rows), of_rows(parts[: finer.reused_components], rows)
            return self._replace(batch=batch, rows=self.rows[rows], method=finer, coarser=self.method, reused=reused)

        control = self.method.error_control
        if control.refine_by_row is None:
            return [attempt(finer, failing)] if (finer := control.refined()) else []
        methods = control.refine_by_row(of_rows(parts, failing), self.tolerance * self.batch.take(failing).case.size)
        by_method = defaultdict(list)
        for row, finer in zip(failing, methods, strict=True):
            by_method[finer].append(row)
        return [attempt(finer, np.array(rows)) for finer, rows in by_method.items() if finer]

    def _record_source(self, taken: np.ndarray | slice, runs: Columns | None) -> None:
        self.results.methods.append((self.rows[taken], self.method))
        for name, values in (runs or {}).items():
            self.results.record_runs(name, self.rows[taken], values[:, taken])


class _Running:
    """An attempt whose components have been started."""

    def __init__(self, attempt: _Attempt) -> None:
        self.attempt, whole, self.jobs = attempt, attempt.batch.case, []
        components = attempt.request.among(attempt.method.components(whole))[len(attempt.reused) :]
        self._requests, self._shapes = [request for _, request in components], list[tuple[int, ...]]()
        for (method, case, _), request in components:
            columns = attempt.batch.columns if case is whole else method.family.columns(case)
            runs = () if case is whole else shape_of(method.family, columns)[:-1]
            batch = Batch(method.family, columns, (*runs, *attempt.batch.shape))
            self._shapes.append(batch.shape)
            self.jobs.append(start_job(method, batch.flattened() if runs else batch, request.within(method.family)))

    def parts(self) -> list[Outputs]:
        """The outputs of all the components. A simulation's have a first axis for its runs."""
        parts = list(self.attempt.reused)
        for request, job, shape in zip(self._requests, self.jobs, self._shapes, strict=True):
            part = request.restore(job.results())
            parts.append(jax.tree.map(methodcaller("reshape", shape), part) if len(shape) > 1 else part)
        return parts


def _finish(attempts: list[_Attempt]) -> None:
    """Trace each attempt in this thread, while the other cores compile and run those before it."""
    # Attempts are popped from the end, so the costly ones and those most likely to need refining start first.
    waiting = sorted(attempts, key=lambda one: (one.method.batching.shared_cost, one.batch.family.has(VarianceAxis)))
    running: list[_Running] = []
    try:
        while waiting or running:
            if waiting:
                running.append(_Running(waiting.pop()))
            is_only_job, awaited = not waiting and len(running) == len(running[0].jobs) == 1, []
            for run in list(running):
                if unfinished := [future for job in run.jobs if (future := job.advance(is_only_job))]:
                    awaited += unfinished
                    continue
                running.remove(run)
                waiting += run.attempt.record(run.parts())
            if awaited and not waiting:
                wait(awaited, return_when=FIRST_COMPLETED)
    finally:
        # After an interrupt, the calls that have not begun are dropped.
        for job in (job for run in running for job in run.jobs):
            job.cancel()


def _blank_results(batch: Batch, request: Request) -> tuple[Results, np.ndarray]:
    """Results full of NaN, and the table behind their outputs, which the attempts fill in."""
    names = ["price", "error", *request.names()]
    table = np.full((len(names), batch.size), np.nan)
    return Results(dict(zip(names, table, strict=True)), np.zeros(batch.size)), table


def _first_attempts(batch: Batch, settings: Settings, greeks: Collection[str]) -> tuple[Results, list[_Attempt]]:
    request = request_for(batch.family, greeks)
    (results, table), attempts = _blank_results(batch, request), []
    for assignment in plan(batch, settings) if batch.size else ():
        method, rows = assignment.method, assignment.rows(batch)
        if assignment.message:
            (results.notes if method else results.refusals).append((rows, assignment.message))
        if method is None:
            continue
        results.tolerance[rows] = allowed = method.error_control.tolerance(settings.accuracy)
        allowed = allowed if settings.refine_grid or batch.family.terms.exercise is None else np.inf
        divided = method.batching.divide and method.batching.divide(batch.take(rows).case, len(rows))
        parts = [(part, rows[np.sort(within)]) for part, within in divided] if divided else [(method, rows)]
        for part, subset in parts:
            if len(subset):
                attempts.append(_Attempt(batch.take(subset), subset, part, allowed, request, table, results))
    return results, attempts


def _completed(
    batches: Sequence[Batch], started: Sequence[tuple[Results, list[_Attempt]]], greeks: Sequence[Collection[str]]
) -> list[Results]:
    # A row that overflows is reported by its error, and not by NumPy.
    with np.errstate(invalid="ignore", over="ignore"):
        _finish([attempt for _, attempts in started for attempt in attempts])
        for batch, names, (results, _) in zip(batches, greeks, started, strict=True):
            results.outputs = named_greeks(batch.family, batch.columns, results.outputs, names)
            if results.runs:
                results.runs = named_greeks(batch.family, batch.columns, results.runs, names)
    return [results for results, _ in started]


def value_batches(batches: Sequence[Batch], settings: Settings, greeks: Sequence[Collection[str]]) -> list[Results]:
    """Flattened batches, each with its own Greeks. Their kernels compile and run side by side."""
    started = [_first_attempts(batch, settings, names) for batch, names in zip(batches, greeks, strict=True)]
    return _completed(batches, started, greeks)


def value_rows(batch: Batch, settings: Settings, greeks: Collection[str] = ()) -> Results:
    return value_batches([batch], settings, [greeks])[0]


def value_at_resolutions_of(
    batches: Sequence[Batch], like: Sequence[Results], greeks: Collection[str]
) -> list[Results]:
    """Value bumped rows, each with the same method and level as the unbumped row in `like`."""
    started = []
    for batch, earlier in zip(batches, like, strict=True):
        request, owners = request_for(batch.family, greeks), np.full(batch.size, -1)
        (results, table), attempts = _blank_results(batch, request), []
        for index, (rows, _) in enumerate(earlier.methods):
            owners[rows] = index
        for index, (_, method) in enumerate(earlier.methods):
            if len(rows := np.flatnonzero(owners == index)):
                attempts.append(_Attempt(batch.take(rows), rows, method, np.inf, request, table, results))
        started.append((results, attempts))
    return _completed(batches, started, [greeks] * len(batches))
