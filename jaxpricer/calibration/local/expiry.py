"""The kernels for one expiry: fit its row, price with it, and differentiate through the fit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.local.loss import Density, Problem, Reached, Stage
from jaxpricer.calibration.local.slices import KNOTS, Slices
from jaxpricer.calibration.parametric.descent import Optimiser
from jaxpricer.calibration.parametric.least_squares import Marquardt, levenberg_marquardt
from jaxpricer.compiling.program import program
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.density import Frame
from jaxpricer.models import Model
from jaxpricer.numerics import dense

# A search ends when a step promises less than this share of the loss, counting that as at least one. A local vol, which
# comes first here and below, goes on until a bump of one quote can be told from what is left.
_LEAST_GAIN = {False: 1e-10, True: 1e-4}
# The grid on which Jacobians are found.
_ROUGH = {
    False: Grid(elements=14, degree=8, basis=12, contour_steps=5),
    True: Grid(elements=11, degree=6, variance_degree=7, basis=8, contour_steps=5),
}
# A search that runs out of steps has still settled if the next promises less than this.
_SETTLED_GAIN = 1e-3
_FIRST_DAMPING, _LONGEST_STEP = 1e-7, 0.7
# The Jacobian is found again once the log of the row has moved this far. Until then a step corrects the curvature,
# if it shows at least this share of the curvature that was expected.
_STALE, _LEAST_AGREEMENT = 0.05, 0.02


class Row(NamedTuple):
    """What was found at one expiry."""

    values: Numeric
    prices: Numeric  # of its quotes: out of the money, undiscounted and for a unit strike
    steps: Numeric
    settled: Numeric


@program(static=1, title=lambda _: "the start of a fit")
def today(grid: Grid, base: Model) -> Reached:
    frame = Frame.blank(base, grid)
    return Reached(
        frame,
        Density(jnp.zeros(frame.plain.shape), jnp.zeros(())),
        jnp.arange(KNOTS, dtype=float),
        jnp.zeros(KNOTS),
        jnp.array(True),
    )


class _Search(NamedTuple):
    trial: Array
    memory: Marquardt
    found: tuple[Density, Array]  # the density and the prices at the best point
    measured_at: Array  # where the curvature was last found afresh
    steps: Array

    def promises_under(self, share: float) -> Array:
        return self.memory.promised <= share * (1 + self.memory.value)


def _corrected(memory: Marquardt, trial: Array, gradient: Array) -> Array:
    """The curvature, with the BFGS update that makes it agree with the change in the gradient."""
    step, change = trial - memory.point, gradient - memory.gradient
    expected = memory.curvature @ step
    update = jnp.outer(change, change) / (step @ change) - jnp.outer(expected, expected) / (step @ expected)
    is_usable = (step @ change > _LEAST_AGREEMENT * step @ expected) & (jnp.abs(step).max() < _STALE)
    return memory.curvature + jnp.where(is_usable, update, 0.0)


def _title(grid: Grid, *_: Any) -> str:
    return f"the {'heston_slv' if grid.variance_degree else 'local_vol'} fit"


@program(static=2, title=_title, costly=True)
def fit_expiry(
    grid: Grid, _: Optimiser, stage: Stage, last: Reached, quotes: Slices, start: Array
) -> tuple[Reached, Row]:
    """`start` is a row to start from, or NaN. The optimiser is named only so that the cache knows Optax's version.

    The gradient is exact. The curvature comes from a rough grid's Jacobian, and is corrected by the steps themselves.
    """
    problem, rough = (Problem(one, stage, last, quotes) for one in (grid, _ROUGH[stage.base.stochastic_variance]))
    optimiser = levenberg_marquardt(_FIRST_DAMPING, _LONGEST_STEP)

    def step(search: _Search) -> _Search:
        trial, memory = search.trial, search.memory
        (loss, found), gradient = jax.value_and_grad(problem.loss, has_aux=True)(trial)
        is_better = loss < memory.value
        measured_at, curvature = lax.cond(
            is_better & (jnp.abs(trial - search.measured_at).max() > _STALE),
            lambda: (trial, problem.curvature(trial, found[1], rough.sensitivities(trial))),
            lambda: (search.measured_at, _corrected(memory, trial, gradient)),
        )
        change, memory = optimiser.update(
            gradient, memory._replace(curvature=curvature), trial, value=loss, curvature=curvature
        )
        found = jax.tree.map(partial(jnp.where, is_better), found, search.found)
        return _Search(trial + change, memory, found, measured_at, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return (search.steps == 0) | (
            ~search.promises_under(_LEAST_GAIN[stage.base.stochastic_variance]) & (search.steps < stage.most_steps)
        )

    logs = jnp.where(jnp.isnan(start), problem.guess(last.is_today), jnp.log(start / problem.level))
    blank = jax.tree.map(lambda leaf: jnp.nan * leaf, (last.density, quotes.vols))
    search = lax.while_loop(
        goes_on, step, _Search(logs, optimiser.init(logs), blank, logs + jnp.inf, jnp.zeros((), int))
    )
    logs, (density, prices) = search.memory.point, search.found
    row = Row(
        problem.level * jnp.exp(logs),
        prices,
        search.steps,
        search.promises_under(_SETTLED_GAIN) & jnp.isfinite(prices).all(),
    )
    return problem.handed_on(logs, density), row


@program(static=1, title=lambda grid: f"the check on {_title(grid)}", costly=True)
def price_expiry(grid: Grid, stage: Stage, last: Reached, quotes: Slices, values: Array) -> tuple[Reached, Array]:
    problem = Problem(grid, stage, last, quotes)
    logs = jnp.log(values / problem.level)
    density, prices = problem.loss(logs)[1]
    return problem.handed_on(logs, density), prices


def follow_expiry(
    grid: Grid, stage: Stage, last: Reached, quotes: Slices, values: Array
) -> tuple[Reached, Array, Array]:
    """A row that has been fitted, and its prices, with the derivative that keeps the gradient of its loss at zero."""
    problem, still = Problem(grid, stage, last, quotes), Problem(grid, *lax.stop_gradient((stage, last, quotes)))
    logs = lax.stop_gradient(jnp.log(values / problem.level))
    gradient = jax.grad(problem.loss, has_aux=True)(logs)[0]
    logs -= dense.inverse(jax.hessian(still.loss, has_aux=True)(logs)[0]) @ (gradient - lax.stop_gradient(gradient))
    density, prices = problem.loss(logs)[1]
    return problem.handed_on(logs, density), problem.level * jnp.exp(logs), prices


class Slopes(NamedTuple):
    """Of some value, in what one expiry hands on."""

    density: Density
    logs: Array


@program(static=1, title=lambda grid: f"the derivative of {_title(grid)}", costly=True)
def pull_back(
    grid: Grid, stage: Stage, last: Reached, quotes: Slices, values: Array, later: Slopes, of_values: Array
) -> tuple[Slopes, Array]:
    """From a value's slopes in one row and in what it hands on, to those in what it was handed and in its vols."""

    def followed(handed: Slopes, vols: Array) -> tuple[Slopes, Array]:
        reached, row, _ = follow_expiry(
            grid, stage, last._replace(**handed._asdict()), quotes._replace(vols=vols), values
        )
        return Slopes(reached.density, reached.logs), row

    return jax.vjp(followed, Slopes(last.density, last.logs), quotes.vols)[1]((later, of_values))
