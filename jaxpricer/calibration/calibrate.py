"""Calibration, from quotes to a `Fit`."""

import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpricer.calibration.parametric.descent import Optimiser
from jaxpricer.calibration.parametric.fit import fit_parameters
from jaxpricer.calibration.parametric.parameters import Bounds
from jaxpricer.calibration.parametric.search import Choices, Progress
from jaxpricer.calibration.quotes.selection import Filters, as_smiles, select
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.saved import MAX_MIXING
from jaxpricer.errors import FitWarning, InputError, choice
from jaxpricer.models import MODELS, Heston, Model
from jaxpricer.models.leverage import WithLeverage

if TYPE_CHECKING:
    import optax

MAX_STARTS = 1_000


def _resolve_name(model: Any) -> Any:
    """Replace a model's name by its class. Anything else, including "auto", is returned as it is."""
    if isinstance(model, str):
        choice("model", model, ("auto", *MODELS))
        return MODELS.get(model, model)
    return model


def _kind_of(model: Any) -> type:
    """The class of the model that is fitted first."""
    if isinstance(model, str):
        return Heston
    return model if isinstance(model, type) else type(model.model if isinstance(model, Fit) else model)


def calibrate(
    quotes: Any,
    model: type[Model] | Model | Fit | str = "auto",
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
    mixing: float | None = None,
) -> Fit:
    """Fit a model to quotes: minimise sum(weight * (model vol - market vol)^2) / sum(weight).

    Steps and grids add penalties to that, and a grid gives less weight to far misses; see docs/calibration.md.

    Args:
        quotes: From `read_quotes`, or anything that it reads.
        model: "auto" for `Heston` where it reprices the quotes or an argument needs it, and otherwise `LocalVol`. Or a
            model's class or name, to start from the data; or a model or an earlier `Fit` to start from. The intervals
            of `PiecewiseHeston` come from the expiries, unless this is a model that has steps. `LocalVol` and
            `HestonSLV` get a new grid, fitted one expiry at a time. The second starts with a fit of `Heston`, to which
            the arguments that name parameters, starts and optimisers apply.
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
        progress: Called now and then with the number of steps and the weighted error so far, which is NaN while a
            grid is being fitted.
        mixing: For `HestonSLV`, the factor on the fitted Heston's sigma: from 0 to 2. By default it is that of an
            earlier `Fit`, or 1.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> round(float(jp.calibrate(quotes, jp.BlackScholes).model.vol), 8)
    0.25
    """
    optimiser = None if optimizer is None else Optimiser(optimizer)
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
    kind = _kind_of(model := _resolve_name(model))
    if mixing is not None and not getattr(kind, "fitted_base", None):
        raise InputError("mixing scales the vol of variance of the heston_slv model; give --model heston_slv")
    if mixing is not None and not 0 <= mixing <= MAX_MIXING:
        raise InputError(f"mixing must be from 0 to {MAX_MIXING:g}, not {mixing!r}")
    filters = Filters(weights, min_days, max_days, max_sd)
    choices = Choices(filters, engine, optimiser, fixed, bounds, feller_penalty, starts, seed, max_steps, progress)
    smiles = as_smiles(quotes)
    if issubclass(kind, WithLeverage):
        from jaxpricer.calibration.local.fit import fit_grid

        mixing = model.mixing if mixing is None and isinstance(model, Fit) else mixing
        fit = fit_grid(smiles, model, kind, choices, 1.0 if mixing is None else float(mixing))
    elif isinstance(model, str) and not (choices.about_parameters() or starts or optimiser or engine != "auto"):
        from jaxpricer.calibration.auto import fit_best_model

        fit = fit_best_model(smiles, choices)
    else:
        fit = fit_parameters(select(smiles, filters), Heston if isinstance(model, str) else model, choices)[0]
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return fit
