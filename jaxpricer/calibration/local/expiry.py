"""The kernels for one expiry: fit its row, price with it, and differentiate through the fit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.local.loss import Density, ExpiryState, Problem, Stage
from jaxpricer.calibration.local.slices import KNOTS, Slices
from jaxpricer.calibration.parametric.least_squares import Marquardt, marquardt_steps
from jaxpricer.compiling.program import program
from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.density import Frame
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.numerics import dense

# A search ends when a step's predicted gain is below this share of 1 + loss. Both tables are keyed by whether the
# variance is stochastic. A local vol is converged tightly, so that bumping one quote shows above the remaining error.
_LEAST_GAIN = {False: 1e-10, True: 1e-4}
# The coarse grid on which Jacobians are computed.
_COARSE = {
    False: Grid(elements=14, degree=8, basis=12, contour_steps=5),
    True: Grid(elements=11, degree=6, variance_degree=7, basis=8, contour_steps=5),
}
# A search that runs out of steps still counts as converged if the next step's predicted gain is below this share.
_SETTLED_GAIN = 1e-3
_FIRST_DAMPING, _LONGEST_STEP = 1e-7, 0.7
# The Jacobian is recomputed once the log of the row has moved this far. Until then each step gives a BFGS update,
# provided that it shows at least this share of the expected curvature.
_STALE, _LEAST_AGREEMENT = 0.05, 0.02


class Row(NamedTuple):
    """The fit at one expiry: the values at its knots, its prices, the optimiser's steps and whether it converged."""

    values: Numeric
    prices: Numeric  # of its quotes: out of the money, undiscounted and for a unit strike
    steps: Numeric
    settled: Numeric


@program(static=1, title=lambda _: "the start of a fit")
def today(grid: Grid, base: Model) -> ExpiryState:
    frame = Frame.blank(base, grid)
    density = Density(jnp.zeros(frame.plain.shape), jnp.zeros(()))
    return ExpiryState(frame, density, jnp.arange(KNOTS, dtype=float), jnp.zeros(KNOTS), is_today=jnp.array(True))


class _Search(NamedTuple):
    trial: Array
    memory: Marquardt
    best: tuple[Density, Array]  # the density and the prices at the best point
    measured_at: Array  # the point at which the Jacobian was last computed
    steps: Array

    def gain_is_below(self, share: float) -> Array:
        return self.memory.promised <= share * (1 + self.memory.value)


def _bfgs_update(memory: Marquardt, trial: Array, gradient: Array) -> Array:
    """The curvature, with the BFGS update that makes it agree with the change in the gradient."""
    step, change = trial - memory.point, gradient - memory.gradient
    expected = memory.curvature @ step
    update = jnp.outer(change, change) / (step @ change) - jnp.outer(expected, expected) / (step @ expected)
    is_usable = (step @ change > _LEAST_AGREEMENT * step @ expected) & (jnp.abs(step).max() < _STALE)
    return memory.curvature + jnp.where(is_usable, update, 0.0)


def _title(grid: Grid) -> str:
    return f"the {'heston_slv' if grid.variance_degree else 'local_vol'} fit"


@program(static=1, title=_title, costly=True)
def fit_expiry(grid: Grid, stage: Stage, last: ExpiryState, quotes: Slices, start: Array) -> tuple[ExpiryState, Row]:
    """Fit one row by Levenberg-Marquardt, from the row `start`, or from a guess if that is NaN.

    The gradient is exact. The Hessian is approximated from a coarse grid's Jacobian, with BFGS updates.
    """
    problem, coarse = (Problem(one, stage, last, quotes) for one in (grid, _COARSE[stage.base.has(VarianceAxis)]))
    optimiser = marquardt_steps(_FIRST_DAMPING, _LONGEST_STEP)

    def step(search: _Search) -> _Search:
        trial, memory = search.trial, search.memory
        (loss, outputs), gradient = jax.value_and_grad(problem.loss, has_aux=True)(trial)
        is_better = loss < memory.value
        measured_at, curvature = lax.cond(
            is_better & (jnp.abs(trial - search.measured_at).max() > _STALE),
            lambda: (trial, problem.curvature(trial, outputs[1], coarse.sensitivities(trial))),
            lambda: (search.measured_at, _bfgs_update(memory, trial, gradient)),
        )
        change, memory = optimiser.update(
            gradient, memory._replace(curvature=curvature), trial, value=loss, curvature=curvature
        )
        best = jax.tree.map(partial(jnp.where, is_better), outputs, search.best)
        return _Search(trial + change, memory, best, measured_at, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        converged = search.gain_is_below(_LEAST_GAIN[stage.base.has(VarianceAxis)])
        return (search.steps == 0) | (~converged & (search.steps < stage.most_steps))

    logs = jnp.where(jnp.isnan(start), problem.guess(last.is_today), jnp.log(start / problem.level))
    blank = jax.tree.map(lambda leaf: jnp.nan * leaf, (last.density, quotes.vols))
    first = _Search(logs, optimiser.init(logs), blank, logs + jnp.inf, jnp.zeros((), int))
    search = lax.while_loop(unfinished, step, first)
    logs, (density, prices) = search.memory.point, search.best
    settled = search.gain_is_below(_SETTLED_GAIN) & jnp.isfinite(prices).all()
    return problem.outgoing(logs, density), Row(problem.level * jnp.exp(logs), prices, search.steps, settled)


@program(static=1, title=lambda grid: f"the check on {_title(grid)}", costly=True)
def price_expiry(
    grid: Grid, stage: Stage, last: ExpiryState, quotes: Slices, values: Array
) -> tuple[ExpiryState, Array]:
    problem = Problem(grid, stage, last, quotes)
    logs = jnp.log(values / problem.level)
    density, prices = problem.loss(logs)[1]
    return problem.outgoing(logs, density), prices


def follow_expiry(
    grid: Grid, stage: Stage, last: ExpiryState, quotes: Slices, values: Array
) -> tuple[ExpiryState, Array, Array]:
    """A fitted row and its prices, differentiated by the implicit function theorem: the loss's gradient stays zero."""
    problem, fixed = Problem(grid, stage, last, quotes), Problem(grid, *lax.stop_gradient((stage, last, quotes)))
    logs = lax.stop_gradient(jnp.log(values / problem.level))
    gradient = jax.grad(problem.loss, has_aux=True)(logs)[0]
    logs -= dense.inverse(jax.hessian(fixed.loss, has_aux=True)(logs)[0]) @ (gradient - lax.stop_gradient(gradient))
    density, prices = problem.loss(logs)[1]
    return problem.outgoing(logs, density), problem.level * jnp.exp(logs), prices


class Slopes(NamedTuple):
    """The gradient of some value with respect to the `ExpiryState` state that one expiry passes to the next."""

    density: Density
    logs: Array


@program(static=1, title=lambda grid: f"the derivative of {_title(grid)}", costly=True)
def pull_back(
    grid: Grid, stage: Stage, last: ExpiryState, quotes: Slices, values: Array, later: Slopes, of_values: Array
) -> tuple[Slopes, Array, Model]:
    """One adjoint step: from gradients in a row and its outgoing state, to those in all that it was fitted to."""

    def followed(incoming: Slopes, vols: Array, base: Model) -> tuple[Slopes, Array]:
        previous = last._replace(**incoming._asdict())
        # A local vol's base has nothing that is fitted.
        moved = stage._replace(base=base) if base.has(VarianceAxis) else stage
        state, row, _ = follow_expiry(grid, moved, previous, quotes._replace(vols=vols), values)
        return Slopes(state.density, state.logs), row

    return jax.vjp(followed, Slopes(last.density, last.logs), quotes.vols, stage.base)[1]((later, of_values))
