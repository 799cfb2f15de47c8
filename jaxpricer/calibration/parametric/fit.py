"""The fit of a model that has a few parameters, or a few steps of them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric import steps, uncertainty
from jaxpricer.calibration.parametric.descent import Optimiser, pricer
from jaxpricer.calibration.parametric.parameters import Bounds, Box, as_vector, scattered
from jaxpricer.calibration.parametric.search import Progress, Search, without_wild_quotes
from jaxpricer.calibration.parametric.stripping import Stripped, with_own_premiums
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import Filters, Selection
from jaxpricer.calibration.quotes.surface import Surface, start_from
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.outcome import fit_of
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.declarations.record import declared, shape_of
from jaxpricer.errors import InputError
from jaxpricer.models import Heston, Model


class Choices(NamedTuple):
    """The keywords of `calibrate`, checked."""

    filters: Filters
    engine: str = "auto"
    optimiser: Optimiser | None = None
    fixed: Mapping[str, float] | Collection[str] = ()
    bounds: Bounds | None = None
    feller_penalty: float = 0.0
    starts: int | None = None
    seed: int = 0
    max_steps: int | None = None
    progress: Progress | None = None

    def about_parameters(self) -> list[str]:
        """The flags that were given, of those that only a model with parameters takes."""
        given = {
            "--fix": self.fixed,
            "--bound": self.bounds,
            "--feller-penalty": self.feller_penalty,
            "--starts": (self.starts or 1) > 1,
            "--optimizer": self.optimiser and self.optimiser.chosen != "lm",
        }
        return [flag for flag, value in given.items() if value]


def _starting_model(model: Any, surface: Surface, fixed: Collection[str], bounds: Bounds | None) -> Model:
    start = model.model if isinstance(model, Fit) else model
    if isinstance(start, type) and issubclass(start, Model):
        start = start_from(surface, start, bounds)
    if not isinstance(start, Model) or shape_of(start):
        raise InputError(f"model must be a model class, one model to start from, or a Fit, not {model!r}")
    values = {name: getattr(start, name) for name in start.columns()}
    return type(start)(
        **values | {name: fixed[name] for name in values if isinstance(fixed, Mapping) and name in fixed}
    )


def _scattered_around(first: Model, box: Box, starts: int | None, seed: int) -> Numeric:
    others = scattered(first, (starts or (1 if first.jumps is None else 4)) - 1, seed)
    return box.free(np.vstack([as_vector(first), others]))


def _from_heston(search: Search, surface: Surface, box: Box, starts: Numeric) -> Numeric:
    """The start of a fit with steps: level ones, at the values of the best `Heston`."""
    level = replace(search, method=pricer(Heston, "auto"), box=box)
    best = level.model(level.run(surface, starts))
    return search.box.free(as_vector(steps.on_intervals(best, search.box.times)))[None]


def fit_parameters(
    selection: Selection, model: Any, choices: Choices, own_premiums: bool = True
) -> tuple[Fit, Selection]:
    """Also the quotes as they were last fitted: stripped of the model's premiums, and without the wild ones."""
    fixed, bounds = choices.fixed, choices.bounds
    start = _starting_model(model, selection.surface, fixed, bounds)
    # An earlier fit's intervals suited its own expiries; a model's are the caller's choice.
    times = steps.intervals_for(start, selection.surface, keep_own=not isinstance(model, Fit))
    kind, bounds = type(start), steps.usual_bounds(start) | dict(bounds or {})
    box = Box.of(steps.on_intervals(start, times), bounds, fixed)
    # The penalty ties each step to the one before, so only the parameters themselves need quotes.
    if len(selection.rows) < (unknowns := len(kind.columns().keys() - set(fixed))):
        raise InputError(
            f"{len(selection.rows)} usable quotes cannot determine {unknowns} parameters; add quotes, or use --fix"
        )

    search = Search(
        pricer(kind, choices.engine),
        choices.optimiser,
        box,
        choices.feller_penalty,
        choices.max_steps,
        choices.progress,
    )

    def starting_points(surface: Surface) -> Numeric:
        first = _starting_model(model, surface, fixed, bounds)
        if times is None or first.curves:
            return _scattered_around(steps.on_intervals(first, times), box, choices.starts, choices.seed)
        level = Box.of(first, bounds, fixed)
        return _from_heston(search, surface, level, _scattered_around(first, level, choices.starts, choices.seed))

    state = search.run(selection.surface, starting_points(selection.surface))
    if not np.isfinite(state.best.loss):
        raise InputError(
            f"the {kind.name} model cannot price these quotes from this start; try another start or tighter bounds"
        )
    selection, state = without_wild_quotes(search, selection, state, starting_points)
    if own_premiums and premiums.has_premium(selection.smiles):
        found = with_own_premiums(search, choices.filters, selection, state)
    else:
        found = Stripped(selection, state, selection.by_quote(state.best.vols))
    limits: dict[str, Any] = {
        one.name: bounds.get(one.name, one.bounds) for one in declared(kind) if one.name not in fixed
    }
    loss = Loss(
        bounds={name: (float(low), float(high)) for name, (low, high) in limits.items()},
        fixed=tuple(name for name in kind.columns() if name in fixed),
        feller_penalty=float(choices.feller_penalty),
        step_penalty=0.0 if times is None else steps.PENALTY,
    )
    return _report(found, search, loss, choices.engine), found.selection


def _report(found: Stripped, search: Search, loss: Loss, engine: str) -> Fit:
    selection, state, model_vols, unsettled = found
    point, box = state.best, search.box
    model = steps.without_padding(search.model(state), box.times)
    stalled = f"the fit did not converge in {state.steps} steps; try more --starts or --max-steps"
    return fit_of(
        selection,
        model,
        model_vols,
        faults=() if state.stationary else (stalled,),
        doubts=(*unsettled, *uncertainty.parameter_warnings(model, point, box, selection)),
        engine=engine,
        steps=int(state.steps),
        standard_errors=uncertainty.standard_errors(model, point, box, len(selection.rows)),
        loss=loss,
    )
