"""A fit as a pure function, for `jit` and for `vmap` over many surfaces."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.calibration.descent import Objective, Optimiser, begin, descend, pricer
from jaxpricer.calibration.least_squares import levenberg_marquardt
from jaxpricer.calibration.parameters import Box, as_model, as_vector
from jaxpricer.calibration.surface import Surface, start_from
from jaxpricer.models import Model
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
) -> SurfaceFit:
    """Fit one `Surface` from one start. `jax.vmap` it over a stack of surfaces of one shape.

    The arguments are those of `calibrate`; names in `fixed` keep the value that they have in `model`.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> round(float(jp.fit_surface(jp.prepare_surface(quotes), jp.BlackScholes).model.vol), 8)
    0.25
    """
    start = model if isinstance(model, Model) else start_from(surface, model, bounds)
    box, method = Box.of(start, bounds or {}, fixed), pricer(type(start), engine)
    if is_traced((surface, start)):
        require_float64((surface, start))
    optimiser, objective = (
        Optimiser.of("lm" if optimizer is _LEVENBERG_MARQUARDT else optimizer),
        Objective(surface, box, np.float64(feller_penalty)),
    )
    first = begin(optimiser, objective, box.free(as_vector(start)))
    state = descend(method.for_tracing(), optimiser, objective, first, max_steps)
    xp = namespace((surface, state))
    used, errors = xp.asarray(surface.weight) > 0, state.best.vols - xp.asarray(surface.vol)
    rmse = xp.sqrt(xp.where(used, errors**2, 0.0).sum() / used.sum())
    found = SurfaceFit(as_model(type(start), state.best.parameters), rmse, state.stationary)
    return for_caller(jax.tree.map(xp.asarray, found))
