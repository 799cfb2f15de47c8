"""The error from where a jump in the value meets zero variance, which today's coefficients do not show.

Nothing diffuses at zero variance, so there the jump stays sharper than any grid. What the grid gets wrong in that
corner spreads and smooths out, and by today it looks like part of the solution.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.case import Case
from jaxpricer.engines.spectral.space import Space, State, at_variance, value_at
from jaxpricer.models.local import Leveraged

# The value's change over this many deviations to either side stands for the size of the jumps that the spot can reach.
_ASIDE = 0.5
# Set against Lewis's integral, on digitals and on barriers with one date, with the Feller condition broken.
_OF_CORNER = 0.01
_LEAST_DEVIATION = 1e-7


def unseen_error(case: Case, space: Space, state: State, y: Array, variance: Array) -> Array | float:
    """At each `y`. It falls as the root of the smallest cell's area. Under a leverage a coarser solve shows it."""
    may_jump = case.terms.is_monitored or not case.terms.is_vanilla
    if space.variance is None or not may_jump or isinstance(case.model, Leveraged):
        return 0.0
    levels = lax.stop_gradient(space.variance.nodes()[0])
    case, space, state, y, variance = lax.stop_gradient((case, space, state, y, variance))
    model = case.model.averaged(case.maturity)
    deviation = jnp.sqrt(model.total_variance(case.maturity)) + _LEAST_DEVIATION
    cell = jnp.diff(space.mesh.nodes()).min() / deviation * (levels[1] - levels[0]) / levels[-1]

    values = at_variance(space.variance, space.complete(state), variance)
    points = y[..., None] + deviation * jnp.expand_dims(np.array([0.0, -_ASIDE, _ASIDE]), range(y.ndim))
    nearby = value_at(space.mesh, values, state.lines, points)[..., 0]
    swing = jnp.abs(nearby - nearby[..., :1]).max(axis=-1)
    return _OF_CORNER * model.corner_weight(case.maturity) * jnp.sqrt(cell) * swing
