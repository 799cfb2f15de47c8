"""Calibration, from quotes to a `Fit`."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration import diagnostics, outliers, premiums, steps
from jaxpricer.calibration.descent import Optimiser, descend, pricer
from jaxpricer.calibration.parameters import Bounds, Box, as_vector, scattered
from jaxpricer.calibration.result import Fit
from jaxpricer.calibration.saved import Loss
from jaxpricer.calibration.search import Progress, Search, without_wild_quotes
from jaxpricer.calibration.selection import Filters, as_smiles, select
from jaxpricer.calibration.stripping import Stripped, with_own_premiums
from jaxpricer.calibration.surface import Surface, start_from
from jaxpricer.declarations.record import declared, shape_of
from jaxpricer.errors import FitWarning, InputError
from jaxpricer.models import Heston, Model

if TYPE_CHECKING:
    import optax

MAX_STARTS = 1_000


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


def anticipate_fit(model: Any, engine: str, optimizer: "optax.GradientTransformation | str | None") -> None:
    """Have the fit's kernel load from the cache while the quotes are being read."""
    kind = model if isinstance(model, type) else type(model.model if isinstance(model, Fit) else model)
    if issubclass(kind, Model):
        descend.anticipate(pricer(kind, engine), Optimiser.of(optimizer or "lm"))


def calibrate(
    quotes: Any,
    model: type[Model] | Model | Fit,
    *,
    engine: str = "auto",
    optimizer: "optax.GradientTransformation | str | None" = None,
    weights: str | None = None,
    min_days: float | None = None,
    max_days: float | None = None,
    max_sd: float | None = None,
    fixed: Mapping[str, float] | Collection[str] = (),
    bounds: Bounds | None = None,
    feller_penalty: float = 0.0,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to quotes: minimise sum(weight * (model vol - market vol)^2) / sum(weight).

    Args:
        quotes: From `read_quotes`, or anything that it reads.
        model: A model class, to start from the data; or a model or an earlier `Fit` to start from. The intervals of
            `PiecewiseHeston` come from the expiries, unless this is a model that has steps.
        engine: "auto" or "fourier", or "spectral" to fit through the Laplace solver.
        optimizer: Any Optax optimiser, or "lm" or "lbfgs". By default Levenberg-Marquardt steps come first, and L-BFGS
            takes over if they stall.
        weights: "equal", or "spread" for the inverse square of the bid-ask in vol.
        min_days, max_days: The expiries to keep.
        max_sd: Keep quotes with |ln(K / F)| <= max_sd * vol * sqrt(T).
        fixed: Parameters to hold: values by name, or names that keep their starting value.
        bounds: (low, high) by parameter name.
        feller_penalty: The weight of max(sigma^2 - 2 kappa theta, 0)^2 in the loss.
        starts: How many starts to try, scattered by `seed`: by default 1, or 4 for a model with jumps; at most 1,000.
        max_steps: The most optimiser steps for each start.
        progress: Called now and then with the number of steps and the weighted error so far.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> round(float(jp.calibrate(quotes, jp.BlackScholes).model.vol), 8)
    0.25
    """
    optimiser = None if optimizer is None else Optimiser.of(optimizer)
    for name, value, least in (
        ("feller_penalty", feller_penalty, 0),
        ("starts", starts, 1),
        ("max_steps", max_steps, 1),
        ("seed", seed, 0),
    ):
        if value is not None and not least <= value < np.inf:
            raise InputError(f"{name} must be at least {least}, not {value!r}")
    if starts and starts > MAX_STARTS:
        raise InputError(f"starts must be at most {MAX_STARTS:,}, not {starts:,}")
    anticipate_fit(model, engine, optimizer)
    filters = Filters(weights, min_days, max_days, max_sd)
    selection = select(as_smiles(quotes), filters)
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

    search = Search(pricer(kind, engine), optimiser, box, feller_penalty, max_steps, progress)

    def starting_points(surface: Surface) -> Numeric:
        first = _starting_model(model, surface, fixed, bounds)
        if times is None or first.curves:
            return _scattered_around(steps.on_intervals(first, times), box, starts, seed)
        level = Box.of(first, bounds, fixed)
        return _from_heston(search, surface, level, _scattered_around(first, level, starts, seed))

    state = search.run(selection.surface, starting_points(selection.surface))
    if not np.isfinite(state.best.loss):
        raise InputError(
            f"the {kind.name} model cannot price these quotes from this start; try another start or tighter bounds"
        )
    selection, state = without_wild_quotes(search, selection, state, starting_points)
    if premiums.has_premium(selection.smiles):
        found = with_own_premiums(search, filters, selection, state)
    else:
        found = Stripped(selection, state, selection.by_quote(state.best.vols))
    limits = {one.name: bounds.get(one.name, one.bounds) for one in declared(kind) if one.name not in fixed}
    loss = Loss(
        bounds={name: (float(low), float(high)) for name, (low, high) in limits.items()},
        fixed=tuple(name for name in kind.columns() if name in fixed),
        feller_penalty=float(feller_penalty),
        step_penalty=0.0 if times is None else steps.PENALTY,
    )
    fit = _report(found, search, loss, engine)
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return fit


def _report(found: Stripped, search: Search, loss: Loss, engine: str) -> Fit:
    selection, state, model_vols, unsettled = found
    point, count, source = state.best, len(selection.rows), selection.smiles.chain.quotes
    model, box = steps.without_padding(search.model(state), search.box.times), search.box
    errors = model_vols - selection.vols[0]
    stalled = (
        []
        if state.stationary
        else [f"the fit did not converge in {state.steps} steps; try more --starts or --max-steps"]
    )
    rejections = list(outliers.reasons_to_reject(selection, model_vols))
    doubts = (*selection.smiles.market.doubts, *diagnostics.parameter_warnings(model, point, box, selection))
    return Fit(
        model=model,
        curve=selection.smiles.curve,
        rmse_vol=float(np.sqrt(np.mean(errors**2))),
        quotes_used=count,
        converged=bool(state.stationary) and not rejections,
        date=source.date,
        underlying=source.underlying,
        style=source.style,
        engine=engine,
        steps=int(state.steps),
        standard_errors=diagnostics.standard_errors(model, point, box, count),
        expiry_errors=diagnostics.errors_by_expiry(selection.smiles.chain.maturity[selection.rows], errors),
        inside_spread=diagnostics.share_inside_spread(selection, model_vols),
        dropped=selection.dropped,
        notes=(*source.notes, *selection.smiles.notes()),
        warnings=(*rejections, *stalled, *unsettled, *doubts),
        quotes=diagnostics.quote_table(selection, model_vols),
        dividends=source.dividends,
        loss=loss,
    )
