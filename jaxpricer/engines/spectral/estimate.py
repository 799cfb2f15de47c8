"""The error that a solution shows by itself, with no second solve to compare it with."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.case import Case
from jaxpricer.engines.spectral.placement import LEAST_DEVIATION
from jaxpricer.engines.spectral.space import Space, State, at_variance, interpolate, value_at
from jaxpricer.models.local import Leveraged
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.elements import Mesh

# These weights come from comparing the parts of the estimate with true errors over random parameters. First the
# highest log-spot coefficients at today's variance; then, for the coefficients anywhere on the grid, the share of
# those in the log-spot, and the weight of the sum where it is judged strictly and where it is not.
_OF_TAIL, _OF_TAIL_ELSEWHERE, _STRICT, _LENIENT = 0.7, 0.1, 1.4, 0.2
# The value's change over this many deviations to either side stands for the size of the jumps that the spot can reach.
_ASIDE = 0.5
# Set against Lewis's integral, on digitals and on barriers with one date, with the Feller condition broken.
_OF_CORNER = 0.015


def error_at(case: Case, space: Space, state: State, y: Array, variance: Array, strict: Array | bool = True) -> Array:
    """At each `y`: from the highest Chebyshev coefficients, the time integrator, and the corner at zero variance."""
    case, space, state, y, variance = lax.stop_gradient((case, space, state, y, variance))
    values = space.complete(state)
    profile = at_variance(space.variance, values, variance)
    error = _OF_TAIL * chebyshev.tail(profile, 1).max() + state.doubt + 0 * y
    if space.variance is None:
        return error
    elsewhere = chebyshev.tail(values, 2).max() + _OF_TAIL_ELSEWHERE * chebyshev.tail(values, 1).max()
    # A barrier or an obstacle leaves a singular corner, whose slow coefficients seldom reach the price.
    here = chebyshev.tail(interpolate(space.mesh, values, y), y.ndim)
    error = error + jnp.where(strict, _STRICT, _LENIENT) * elsewhere + here

    # Under a leverage a coarser solve shows the corner's error.
    if case.terms.may_jump and not isinstance(case.model, Leveraged):
        error += _corner_error(case, space.mesh, space.variance.nodes()[0], profile, state.lines, y)
    return error


def _corner_error(case: Case, mesh: Mesh, variances: Array, profile: Array, lines: Array, y: Array) -> Array:
    """From where a jump in the value meets zero variance. It falls as the root of the smallest cell's area.

    Nothing diffuses at zero variance, so there the jump stays sharper than any grid. What the grid gets wrong in that
    corner spreads and smooths out, and by today it looks like part of the solution, so no coefficient shows it.
    """
    model = case.model.averaged(case.maturity)
    deviation = jnp.sqrt(model.total_variance(case.maturity)) + LEAST_DEVIATION
    cell = jnp.diff(mesh.nodes()).min() / deviation * (variances[1] - variances[0]) / variances[-1]

    points = y[..., None] + deviation * jnp.expand_dims(np.array([0.0, -_ASIDE, _ASIDE]), range(y.ndim))
    nearby = value_at(mesh, profile, lines, points)[..., 0]
    swing = jnp.abs(nearby - nearby[..., :1]).max(axis=-1)
    return _OF_CORNER * model.corner_weight(case.maturity) * jnp.sqrt(cell) * swing
