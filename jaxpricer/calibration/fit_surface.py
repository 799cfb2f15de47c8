"""A fit as a pure function, for `jit`, for derivatives, and for `vmap` over many surfaces."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.descent import Objective, Optimiser, begin, descend, pricer
from jaxpricer.calibration.parametric.implicit import at_optimum
from jaxpricer.calibration.parametric.least_squares import levenberg_marquardt
from jaxpricer.calibration.parametric.parameters import Box, as_model, as_vector
from jaxpricer.calibration.quotes.surface import Surface, start_from
from jaxpricer.errors import InputError
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.precision import for_caller, require_float64

_LEVENBERG_MARQUARDT = levenberg_marquardt()


class SurfaceFit(NamedTuple):
    model: Model
    rmse_vol: Numeric
    converged: Numeric


def fit_surface(
    surface: Surface,
    model: Model | type[Model],
    *,
    engine: str = "auto",
    optimizer: optax.GradientTransformation | str = _LEVENBERG_MARQUARDT,
    fixed: Collection[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    feller_penalty: float = 0.0,
    max_steps: int = 200,
    market: Market | None = None,
    tolerance: float | None = None,
) -> SurfaceFit:
    """Fit one `Surface` from one start. `jax.vmap` it over a stack of surfaces of one shape.

    The arguments are those of `calibrate`; names in `fixed` keep the value that they have in `model`.
    `jax.grad` and `jax.jacfwd` pass through the fit, to the surface and to those values, by the implicit function
    theorem. They are NaN where it has not converged.

    `LocalVol` also needs the `market` whose forwards the surface is on, with no cash dividends, and only the surface's
    vols may be traced. Its `tolerance` is the error in vol that a quote of the mean weight allows: by default half the
    spread that a weight from `prepare_surface` stands for, or 1e-4 if the weights are equal.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> round(float(jp.fit_surface(jp.prepare_surface(quotes), jp.BlackScholes).model.vol), 8)
    0.25
    """
    if issubclass(kind := model if isinstance(model, type) else type(model), WithLeverage):
        from jaxpricer.calibration.local.pure import fit_local_vol

        if fixed or bounds or feller_penalty or kind.fitted_base:
            raise InputError(
                "fit_surface fits a LocalVol with nothing fixed or bounded, and no HestonSLV; use calibrate"
            )
        return for_caller(SurfaceFit(*fit_local_vol(kind, surface, market, tolerance, max_steps)))
    start = model if isinstance(model, Model) else start_from(surface, model, bounds)
    if is_traced((surface, start)):
        require_float64((surface, start))
    times = steps.intervals_for(start, surface)
    start = steps.on_intervals(start, times)
    box = Box.of(start, steps.usual_bounds(start) | dict(bounds or {}), fixed)
    optimiser = Optimiser("lm" if optimizer is _LEVENBERG_MARQUARDT else optimizer)
    objective = Objective(surface, box, np.float64(feller_penalty))
    # The fit is differentiated at its optimum, and not through the optimiser's steps.
    searched, free = jax.tree.map(_stop_gradient, (objective, box.free(as_vector(start))))
    method = pricer(kind, engine).error_control.for_tracing()
    state = descend(method, optimiser, searched, begin(optimiser, searched, free), max_steps)
    parameters, vols = state.best.parameters, state.best.vols
    if is_traced(objective):
        method = pricer(kind, "auto").error_control.for_tracing()
        parameters, vols = at_optimum(method, objective, parameters, vols, state.stationary)
    xp = namespace((surface, state, vols))
    used, errors = xp.asarray(surface.weight) > 0, vols - xp.asarray(surface.vol)
    rmse = xp.sqrt(xp.where(used, errors**2, 0.0).sum() / used.sum())
    fit = SurfaceFit(steps.without_padding(as_model(kind, parameters, times), times), rmse, state.stationary)
    return for_caller(jax.tree.map(xp.asarray, fit))


def _stop_gradient(leaf: Numeric) -> Numeric:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
