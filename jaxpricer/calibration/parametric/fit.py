"""The fit of a model that has a few parameters, or a few steps of them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric import steps, uncertainty
from jaxpricer.calibration.parametric.descent import pricer
from jaxpricer.calibration.parametric.parameters import Bounds, Box, as_vector, scattered
from jaxpricer.calibration.parametric.search import Choices, Search, without_outliers
from jaxpricer.calibration.parametric.stripping import Stripped, with_own_premiums
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.quotes.surface import Surface, start_from
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.outcome import fit_of
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.declarations.record import declared, shape_of
from jaxpricer.engines.spectral.engine import has_equation
from jaxpricer.errors import InputError
from jaxpricer.models import Model


def _starting_model(model: Any, surface: Surface, fixed: Collection[str], bounds: Bounds | None) -> Model:
    start = model.model if isinstance(model, Fit) else model
    if isinstance(start, type) and issubclass(start, Model):
        start = start_from(surface, start, bounds)
    if not isinstance(start, Model) or shape_of(start):
        raise InputError(f"model must be a model class, one model to start from, or a Fit, not {model!r}")
    values = {name: getattr(start, name) for name in start.columns()}
    if isinstance(fixed, Mapping):
        values |= {name: fixed[name] for name in values if name in fixed}
    return type(start)(**values)


def _starts(search: Search, first: Model, surface: Surface, bounds: Bounds) -> Numeric:
    """The unconstrained points to start from: `first` and others scattered around it."""
    choices, times = search.choices, search.box.times
    if times is not None and not first.curves:
        # A fit with steps starts from the best fit with constant parameters.
        constant = Search(pricer(type(first).without_steps, "auto"), Box.of(first, bounds, choices.fixed), choices)
        best = constant.model(constant.run(surface, _starts(constant, first, surface, bounds)))
        return search.box.free(as_vector(steps.on_intervals(first.from_fields(best.fields()), times)))[None]
    first = steps.on_intervals(first, times)
    count = choices.starts or (1 if first.jumps is None else 4)
    return search.box.free(np.vstack([as_vector(first), scattered(first, count - 1, choices.seed)]))


def fit_parameters(
    selection: Selection, model: Any, choices: Choices, own_premiums: bool = True
) -> tuple[Fit, Selection]:
    """The fit, and the quotes as they were last fitted: stripped of the model's premiums, and without outliers."""
    fixed, bounds = choices.fixed, choices.bounds
    start = _starting_model(model, selection.surface, fixed, bounds)
    # An earlier fit's intervals suited its own expiries, so they are chosen again. A model's intervals are kept.
    times = steps.intervals_for(start, selection.surface, keep_own=not isinstance(model, Fit))
    kind, bounds = type(start), steps.usual_bounds(start) | dict(bounds or {})
    box = Box.of(steps.on_intervals(start, times), bounds, fixed)
    # The penalty ties each step to the one before, so only the parameters themselves need quotes.
    if len(selection.rows) < (unknowns := len(kind.columns().keys() - set(fixed))):
        raise InputError(
            f"{len(selection.rows)} usable quotes cannot determine {unknowns} parameters; add quotes, or use --fix"
        )
    search = Search(pricer(kind, choices.engine), box, choices)

    def starting_points(surface: Surface) -> Numeric:
        return _starts(search, _starting_model(model, surface, fixed, bounds), surface, bounds)

    state = search.run(selection.surface, _starts(search, start, selection.surface, bounds))
    if not np.isfinite(state.best.loss):
        raise InputError(
            f"the {kind.name} model cannot price these quotes from this start; try another start or tighter bounds"
        )
    selection, state = without_outliers(search, selection, state, starting_points)
    has_premium, prices_premium = premiums.has_premium(selection.smiles), has_equation(search.method.family)
    if own_premiums and has_premium and prices_premium:
        stripped = with_own_premiums(search, selection, state)
    else:
        stripped = Stripped(selection, state, selection.by_quote(state.best.vols))
    limits: dict[str, Any] = {
        one.name: bounds.get(one.name, one.bounds) for one in declared(kind) if one.name not in fixed
    }
    loss = Loss(
        bounds={name: (float(low), float(high)) for name, (low, high) in limits.items()},
        fixed=tuple(name for name in kind.columns() if name in fixed),
        feller_penalty=float(choices.feller_penalty),
        step_penalty=0.0 if times is None else steps.PENALTY,
    )
    fit = _report(stripped, search, loss)
    if has_premium and not prices_premium:
        note = f"The {kind.name} model prices only Europeans, so the quotes were converted to those by Black-Scholes."
        fit = replace(fit, notes=(*fit.notes, note))
    return fit, stripped.selection


def _report(stripped: Stripped, search: Search, loss: Loss) -> Fit:
    selection, state, model_vols, unsettled = stripped
    point, box = state.best, search.box
    model = steps.without_padding(search.model(state), box.times)
    stalled = f"the fit did not converge in {state.steps} steps; try more --starts or --max-steps"
    return fit_of(
        selection,
        model,
        model_vols,
        faults=() if state.stationary else (stalled,),
        warnings=(*unsettled, *uncertainty.parameter_warnings(model, point, box, selection)),
        engine=search.choices.engine,
        steps=int(state.steps),
        standard_errors=uncertainty.standard_errors(model, point, box, len(selection.rows)),
        loss=loss,
    )
