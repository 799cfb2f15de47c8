"""The compiled fit: weighted implied-vol errors, minimised by any Optax optimiser.

The optimiser works on `free`, the unconstrained form of the parameters that `Box` defines.
"""

from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.least_squares import Steps, marquardt_steps, memory_within
from jaxpricer.calibration.parametric.parameters import Box, as_model, by_interval
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.compiling.program import program
from jaxpricer.engines import Case, Family, Method
from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.analytic.inversion import implied_std_dev, out_of_the_money, unit_vega
from jaxpricer.engines.fourier import ApproximateFourier, Fourier
from jaxpricer.engines.method import value_of
from jaxpricer.engines.routing import why_not_priced
from jaxpricer.engines.spectral.european import SpectralEuropean
from jaxpricer.errors import InputError, choice
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics import dense
from jaxpricer.numerics.platforms import map_groups
from jaxpricer.pieces import Terms, Vanilla

# Optax is imported only to trace a fit that uses it.
if TYPE_CHECKING:
    import optax

OPTIMISERS = ("lm", "lbfgs")

# Vol errors of 1e-12 are rounding, so below this loss a step succeeds or fails by chance.
_EXACT_LOSS = 1e-24
# A step is idle if it reduces the loss by less than this share. A fit ends when the predicted reduction is that small.
_LEAST_GAIN = 1e-9
# A fit also ends after this many idle steps: of Levenberg-Marquardt, or of any other optimiser.
_IDLE_STEPS, _IDLE_FIRST_ORDER_STEPS = 8, 300
# A start is near the optimum, as after a bump of one quote, if the whole fit gains less than this share of the loss.
_NEAR = 0.01
# Such a fit must be accurate relative to its own small move. It goes on until the predicted reduction is below this
# share of its total reduction, and may take more idle steps.
_SHARE_OF_PROGRESS, _IDLE_STEPS_WHEN_NEAR = 1e-9, 60
# As shares of the loss: a gain that rounding in the pricer would hide, and a gain that a float cannot represent.
_HIDDEN_GAIN, _SMALLEST_GAIN = 1e-11, 1e-15
# Above this damping, a small predicted reduction only shows that the steps are short.
_SETTLED_DAMPING = 1e-2
# A fit has converged if a full step would gain less than this share of its loss, plus the pricer's error up to a cap.
_STATIONARY_GAIN, _MOST_PRICER_ERROR = 1e-5, 1e-8
# Beyond this, an unconstrained parameter is on its bound to within rounding, and could never come back.
_FURTHEST = 25.0


@cache
def _optax_version() -> str:
    return metadata.version("optax")


@dataclass(frozen=True)
class Optimiser:
    """One of `OPTIMISERS` by name, which the cache can recognise without tracing it, or the caller's own."""

    chosen: "str | optax.GradientTransformation"
    optax_version: str = field(default_factory=_optax_version)

    def __post_init__(self) -> None:
        if isinstance(self.chosen, str):
            choice("optimizer", self.chosen, OPTIMISERS)

    @property
    def transformation(self) -> "Steps | optax.GradientTransformationExtraArgs":
        if isinstance(self.chosen, str) and self.chosen == "lm":
            return marquardt_steps()
        import optax

        return optax.lbfgs() if isinstance(self.chosen, str) else optax.with_extra_args_support(self.chosen)


def _otm_options(model: Model, maturity: Numeric, moneyness: Numeric) -> Case:
    """One expiry's options out of the money, with a unit strike and no carry."""
    xp, zero = namespace(moneyness), 0 * moneyness
    terms = Terms(Vanilla(out_of_the_money(moneyness)), maturity, zero + 1)
    return Case(terms, model, Underlying(xp.exp(moneyness), zero, zero))


@lru_cache(maxsize=64)
def pricer(kind: type[Model], engine: str) -> Method:
    choice("engine", engine, ("auto", "fourier", "spectral"))
    if engine == "spectral" and kind.stepped:
        raise InputError(
            f"a {kind.name} fit would need a spectral solve for every step, expiry and unknown; "
            "fit it with --engine auto, and then price on any engine"
        )
    family = Family.split(_otm_options(as_model(kind, np.ones(len(kind.columns()))), np.ones(()), np.zeros(1)))[0]
    methods = (SpectralEuropean,) if engine == "spectral" else (Fourier, ApproximateFourier)
    for method in (method for method in methods if method.accepts(family)):
        return method(family)
    raise InputError(why_not_priced(family) or f"the {kind.name} model has no generator; fit it with --engine auto")


class Objective(NamedTuple):
    surface: Surface
    box: Box
    feller_penalty: Numeric
    step_penalty: Numeric = np.float64(steps.PENALTY)

    def _penalties(self, kind: type[Model], parameters: Array) -> Array:
        model = by_interval(kind, parameters, times := self.box.times)
        excess = model.feller_excess() if isinstance(model, SquareRootVariance) else 0.0
        feller = jnp.sqrt(self.feller_penalty) * jnp.maximum(excess, 0.0)
        if times is None:
            return feller
        step_sizes = jnp.sqrt(self.step_penalty) * steps.sizes(kind, parameters, self.box)
        return jnp.append(feller * jnp.sqrt(steps.shares(times)), step_sizes)

    def residuals(self, method: Method, parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        """Residuals whose squares sum to the loss; also the model's vols, and the pricer's error in the loss."""
        surface, model = self.surface, as_model(method.family.model, parameters, self.box.times)

        def expiry(model: Model, row: tuple[Array, Array]) -> tuple[Array, Array]:
            valued = value_of(method, _otm_options(model, *row))
            return valued.price, valued.error

        rows = (surface.maturity, surface.moneyness)
        if method.batching.layouts[0].side_by_side:
            prices, errors = jax.vmap(partial(expiry, model))(rows)
        else:
            prices, errors = map_groups(expiry, model, rows)
        x, sqrt_maturity = surface.moneyness, jnp.sqrt(surface.maturity)[:, None]
        # A price that is lost in the pricer's own error has no usable vol or slope.
        floor = jnp.minimum(errors + 1e-15, 0.01 * black(out_of_the_money(x), x, surface.vol * sqrt_maturity)) + 1e-200
        std_dev = implied_std_dev(jnp.clip(prices, floor, (1 - 1e-9) * jnp.exp(jnp.minimum(x, 0.0))), x)
        # Padding has zero weight, where a square root has no derivative.
        shares = jnp.where(real := surface.weight > 0, surface.weight / surface.weight.sum(), 1.0)
        residuals = (std_dev / sqrt_maturity - surface.vol) * real * jnp.sqrt(shares)
        vol_errors = jnp.minimum(errors / (sqrt_maturity * unit_vega(x, surface.vol * sqrt_maturity) + 1e-200), 1.0)
        pricer_error = (vol_errors**2 * surface.weight).sum() / surface.weight.sum()
        return jnp.append(residuals, self._penalties(type(model), parameters)), (std_dev / sqrt_maturity, pricer_error)

    def linearised(self, method: Method, free: Array) -> "Point":
        def with_values(free: Array) -> tuple[Array, tuple[Array, tuple[Array, Array]]]:
            residuals, extras = self.residuals(method, self.box.values(free))
            return residuals, (residuals, extras)

        jacobian, (residuals, (vols, pricer_error)) = jax.jacfwd(with_values, has_aux=True)(free)
        values, scales = jax.jvp(self.box.values, (free,), (jnp.ones_like(free),))
        gradient, curvature = 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian
        return Point(free, values, scales, residuals @ residuals, gradient, curvature, vols, pricer_error)


class Point(NamedTuple):
    """The objective near one set of parameters. Derivatives are with respect to `free`."""

    free: Array
    parameters: Array
    scales: Array  # the derivative of each parameter in its unconstrained form
    loss: Array
    gradient: Array
    curvature: Array
    vols: Array
    pricer_error: Array  # the mean square error that the pricer itself may contribute

    def is_stationary(self) -> Array:
        """Whether a full Gauss-Newton step would gain nothing that matters, or that the pricer could resolve."""
        ridge = (1e-8 * jnp.trace(self.curvature) + 1e-300) * jnp.eye(len(self.free))
        gain = self.gradient @ dense.solve_definite(self.curvature + ridge, self.gradient) / 2
        return gain <= _STATIONARY_GAIN * self.loss + jnp.minimum(self.pricer_error, _MOST_PRICER_ERROR) + 1e-15


class Descent(NamedTuple):
    free: Array
    optimiser_state: Any
    best: Point
    steps: Array
    idle: Array  # steps since the last real gain
    finished: Array
    stationary: Array
    first_loss: Array


@program(static=1, title=lambda _: "the start of a fit")
def begin(optimiser: Optimiser, objective: Objective, free: Array) -> Descent:
    infinite, zero = jnp.full((), jnp.inf, float), jnp.zeros((), int)
    zeros, vols = 0 * free, 0 * objective.surface.vol
    unknown = Point(free, objective.box.values(free), zeros, infinite, zeros, jnp.diag(zeros), vols, infinite)
    state = Descent(free, optimiser.transformation.init(free), unknown, zero, zero, zero > 0, zero > 0, infinite)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _began_near(first_loss: Array, loss: Array) -> Array:
    return first_loss < (1 + _NEAR) * loss


def _judge_trial(trial: Point, state: Descent) -> tuple[Array, Array]:
    """The loss to report for a trial point, and whether that point is the best so far.

    Where rounding would hide the change in the loss, we integrate the gradient by the trapezoid rule instead.
    """
    memory, best = memory_within(state.optimiser_state), state.best
    assert memory is not None
    hidden = jnp.maximum(memory.promised, trial.loss - best.loss) < _HIDDEN_GAIN * best.loss
    by_slopes = hidden & _began_near(state.first_loss, best.loss)
    gain = (best.gradient + trial.gradient) @ (best.free - trial.free) / 2
    return jnp.where(by_slopes, memory.value - gain, trial.loss), jnp.where(by_slopes, gain > 0, trial.loss < best.loss)


@program(static=2, title=lambda method, _: f"the {method.family.model.name} fit")
def descend(method: Method, optimiser: Optimiser, objective: Objective, state: Descent, until: Array) -> Descent:
    """Take steps until the fit is finished or has taken `until` of them in all."""
    update = optimiser.transformation.update
    second_order = memory_within(state.optimiser_state) is not None

    def loss(free: Array) -> Array:
        residuals = objective.residuals(method, objective.box.values(free))[0]
        return residuals @ residuals

    def step(state: Descent) -> Descent:
        if second_order:
            here = objective.linearised(method, state.free)
            value, better = _judge_trial(here, state)
            extras: dict[str, Any] = {"curvature": here.curvature}
        else:
            value, gradient = jax.value_and_grad(loss)(state.free)
            here = state.best._replace(free=state.free, loss=value, gradient=gradient)
            better, extras = value < state.best.loss, {}
        extras |= {"value": value, "grad": here.gradient, "value_fn": loss}
        change, optimiser_state = update(here.gradient, state.optimiser_state, state.free, **extras)
        best = jax.tree.map(partial(jnp.where, better), here, state.best)
        first_loss = jnp.where(state.steps == 0, here.loss, state.first_loss)
        idle = jnp.where(here.loss < (1 - _LEAST_GAIN) * state.best.loss, 0, state.idle + 1)
        if (memory := memory_within(optimiser_state)) is not None:
            near = _began_near(first_loss, best.loss)
            finer = jnp.maximum(_SHARE_OF_PROGRESS * (first_loss - best.loss), _SMALLEST_GAIN * best.loss)
            least = jnp.where(near, finer, _LEAST_GAIN * best.loss)
            settled = (memory.promised <= least + 1e-27) & (memory.damping < _SETTLED_DAMPING)
            most_idle = jnp.where(near, _IDLE_STEPS_WHEN_NEAR, _IDLE_STEPS)
            finished = (idle >= most_idle) | settled | (best.loss < _EXACT_LOSS)
        else:
            finished = (idle >= _IDLE_FIRST_ORDER_STEPS) | (here.gradient @ here.gradient <= 1e-15 * here.loss + 1e-30)
        free = jnp.clip(state.free + change, -_FURTHEST, _FURTHEST)
        finished |= ~jnp.isfinite(free).all()
        return Descent(free, optimiser_state, best, state.steps + 1, idle, finished, state.stationary, first_loss)

    state = lax.while_loop(lambda state: ~state.finished & (state.steps < until), step, state)
    best = state.best if second_order else objective.linearised(method, state.best.free)
    return state._replace(best=best, stationary=best.is_stationary())
