"""An error estimate from a single solution, mainly by the size of its highest Chebyshev coefficients (its tail).

A tail is the sum of the absolute values of the last two coefficients along one axis, the log-spot or the variance.
Errors are per unit of strike, and y is the grid's log-spot coordinate, as in `space`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Case, degeneracy
from jaxpricer.engines.spectral.placement import LEAST_STD_DEV
from jaxpricer.engines.spectral.space import Space, State, at_variance, interpolate, value_at
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.elements import Mesh

# Weights fitted to true errors over random parameters: of the log-spot tail at today's variance; of the log-spot tail
# anywhere on the grid, relative to the variance tail; and of the sum of those two, judged strictly or leniently.
_TAIL_WEIGHT, _REMOTE_TAIL_WEIGHT, _STRICT, _LENIENT = 0.7, 0.1, 1.4, 0.2
# The change in value over this many standard deviations to either side measures the discontinuities within reach.
_NEIGHBOUR_STD_DEVS = 0.5
# Fitted to Lewis's integral, on digitals and on barriers with one date, with the Feller condition broken.
_CORNER_WEIGHT = 0.015


def error_at(case: Case, space: Space, state: State, y: Array, variance: Array, strict: Array | bool = True) -> Array:
    """The estimate at each `y`: the Chebyshev tails, the time integrator's error and the zero-variance corner's.

    `variance` is today's. With `strict`, tails that are far from today's spot and variance have more weight.
    """
    case, space, state, y, variance = lax.stop_gradient((case, space, state, y, variance))
    if state.error.ndim:  # there is a solution for each of the contract's states, and then for each unit that is owed
        errors = jax.vmap(lambda one: error_at(case, space, one, y, variance, strict))(state)
        count = len(case.terms.state_names)
        return errors[:count].max(axis=0) + abs(case.terms.status.owed) * errors[count:].max(axis=0, initial=0.0)
    values = space.complete(state)  # (element, node, variance)
    profile = at_variance(space.variance, values, variance)  # (element, node, 1)
    error = _TAIL_WEIGHT * chebyshev.tail(profile, 1).max() + state.error + 0 * y
    if space.variance is None:
        return error
    # `elsewhere` has the largest tails on the whole grid, and `here` is the variance tail at each y.
    elsewhere = chebyshev.tail(values, 2).max() + _REMOTE_TAIL_WEIGHT * chebyshev.tail(values, 1).max()
    # A barrier or early exercise leaves a singular corner, whose slowly decaying coefficients seldom affect the price.
    here = chebyshev.tail(interpolate(space.mesh, values, y), y.ndim)
    error = error + jnp.where(strict, _STRICT, _LENIENT) * elsewhere + here

    # Under a leverage a coarser solve shows the corner's error.
    if case.terms.may_jump and not case.model.has(WithLeverage):
        error += _corner_error(case, space.mesh, space.variance.nodes()[0], profile, state.asymptotes, y)
    return error


def _corner_error(case: Case, mesh: Mesh, variances: Array, profile: Array, asymptotes: Array, y: Array) -> Array:
    """The error from where a discontinuity meets zero variance. It falls as the root of the smallest cell's area.

    Nothing diffuses at zero variance, so there the discontinuity stays sharper than any grid. The error made in that
    corner diffuses outwards, and by today it is as smooth as the solution, so no coefficient shows it.

    `cell` is the least log-spot spacing in standard deviations, times the first variance spacing over the largest
    variance. `swing` stands for the size of the discontinuity: it is the larger change in value to either side of `y`.
    """
    model = case.model.averaged(case.maturity)
    std_dev = jnp.sqrt(model.total_variance(case.maturity)) + LEAST_STD_DEV
    cell = jnp.diff(mesh.nodes()).min() / std_dev * (variances[1] - variances[0]) / variances[-1]

    offsets = np.array([0.0, -_NEIGHBOUR_STD_DEVS, _NEIGHBOUR_STD_DEVS])
    points = y[..., None] + std_dev * jnp.expand_dims(offsets, range(y.ndim))
    nearby = value_at(mesh, profile, asymptotes, points)[..., 0]
    swing = jnp.abs(nearby - nearby[..., :1]).max(axis=-1)
    return _CORNER_WEIGHT * degeneracy.corner_weight(model, case.maturity) * jnp.sqrt(cell) * swing
