"""The compiled fit: weighted implied-vol errors, minimised by any Optax optimiser."""

from dataclasses import dataclass, field
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.least_squares import levenberg_marquardt, memory_within
from jaxpricer.calibration.parametric.parameters import Box, as_model, by_interval
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.compiling.program import program
from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.analytic.inversion import implied_deviation, out_of_the_money, unit_vega
from jaxpricer.engines.case import Case, Family, Underlying
from jaxpricer.engines.fourier import Fourier
from jaxpricer.engines.method import Method
from jaxpricer.engines.spectral.european import SpectralEuropean
from jaxpricer.errors import InputError, choice
from jaxpricer.models import Model, PiecewiseHeston
from jaxpricer.numerics import dense
from jaxpricer.numerics.platforms import map_groups
from jaxpricer.pieces import Terms, Vanilla

# Optax is imported only to trace a fit. One that comes from the cache starts sooner without it.
if TYPE_CHECKING:
    import optax

OPTIMISERS = ("lm", "lbfgs")

# Vol errors of 1e-12 are rounding, and steps from there succeed or fail by chance.
_EXACT_LOSS = 1e-24
# A step that gains less than this share of the loss is idle, and one that promises less ends a fit: the parameters are
# then settled to about its root. These many idle steps end one too, for Levenberg-Marquardt and for other optimisers.
_LEAST_GAIN, _IDLE_STEPS, _IDLE_FIRST_ORDER_STEPS = 1e-9, 8, 300
# A fit that starts near its answer, as after a bump of one quote, also goes on until a step promises less than this
# share of all that it has gained, so that its error is small beside its move. It may idle for longer to get there.
_SHARE_OF_PROGRESS, _IDLE_STEPS_WHEN_NEAR = 1e-9, 60
# Rounding hides a gain below the first share of the loss, and a float cannot hold one below the second.
_HIDDEN_GAIN, _SMALLEST_GAIN = 1e-11, 1e-15
# A start is near if the fit gains less than this share of its loss.
_NEAR = 0.01
# Above this damping a small promise shows only that the steps have been made short.
_SETTLED_DAMPING = 1e-2
# A fit has converged if a full step would gain less than this share of its loss, or than the pricer's noise up to this.
_STATIONARY_GAIN, _MOST_NOISE = 1e-5, 1e-8
# Beyond this an unconstrained parameter is on its bound to rounding, and could never come back.
_FURTHEST = 25.0


@cache
def _optax_version() -> str:
    return metadata.version("optax")


@dataclass(frozen=True)
class Optimiser:
    """One of `OPTIMISERS` by name, which the cache can recognise without tracing it, or the caller's own."""

    chosen: "str | optax.GradientTransformation"
    optax_version: str = field(default_factory=_optax_version)

    @classmethod
    def of(cls, given: "str | optax.GradientTransformation") -> "Optimiser":
        if isinstance(given, str):
            choice("optimizer", given, OPTIMISERS)
        return cls(given)

    @property
    def transformation(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        if isinstance(self.chosen, str):
            return levenberg_marquardt() if self.chosen == "lm" else optax.lbfgs()
        return optax.with_extra_args_support(self.chosen)


def _options(model: Model, maturity: Numeric, moneyness: Numeric) -> Case:
    """One expiry's options out of the money, with a unit strike and no carry."""
    xp, zero = namespace(moneyness), 0 * moneyness
    terms = Terms(Vanilla(out_of_the_money(moneyness)), maturity, zero + 1)
    return Case(terms, model, Underlying(xp.exp(moneyness), zero, zero))


def pricer(kind: type[Model], engine: str) -> Method:
    choice("engine", engine, ("auto", "fourier", "spectral"))
    if engine == "spectral" and issubclass(kind, PiecewiseHeston):
        raise InputError(
            f"a {kind.name} fit would need a spectral solve for every step, expiry and unknown; "
            "fit it with --engine auto, and then price on any engine"
        )
    family = Family.split(_options(as_model(kind, np.ones(len(kind.columns()))), np.ones(()), np.zeros(1)))[0]
    return (SpectralEuropean if engine == "spectral" else Fourier)(family)


class Objective(NamedTuple):
    surface: Surface
    box: Box
    feller_penalty: Numeric
    step_penalty: Numeric = np.float64(steps.PENALTY)

    def _penalties(self, kind: type[Model], parameters: Array) -> Array:
        model = by_interval(kind, parameters, times := self.box.times)
        feller = jnp.sqrt(self.feller_penalty) * jnp.maximum(model.feller_excess(), 0.0)
        if times is None:
            return feller
        return jnp.append(
            feller * jnp.sqrt(steps.shares(times)),
            jnp.sqrt(self.step_penalty) * steps.sizes(kind, parameters, self.box),
        )

    def residuals(self, method: Method, parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        """Residuals whose squares sum to the loss; also the model's vols, and the pricer's noise in the loss."""
        surface, model = self.surface, as_model(method.family.model, parameters, self.box.times)

        def expiry(model: Model, row: tuple[Array, Array]) -> tuple[Array, Array]:
            found = method.value(_options(model, *row))
            return found.price, found.error

        rows = (surface.maturity, surface.moneyness)
        if method.layouts[0].side_by_side:
            prices, errors = jax.vmap(partial(expiry, model))(rows)
        else:
            prices, errors = map_groups(expiry, model, rows)
        x, root = surface.moneyness, jnp.sqrt(surface.maturity)[:, None]
        # A price that is lost in the pricer's own error has no usable vol or slope.
        floor = jnp.minimum(errors + 1e-15, 0.01 * black(out_of_the_money(x), x, surface.vol * root)) + 1e-200
        deviation = implied_deviation(jnp.clip(prices, floor, (1 - 1e-9) * jnp.exp(jnp.minimum(x, 0.0))), x)
        # Padding has no weight, where a root has no slope.
        shares = jnp.where(real := surface.weight > 0, surface.weight / surface.weight.sum(), 1.0)
        residuals = (deviation / root - surface.vol) * real * jnp.sqrt(shares)
        doubt = jnp.minimum(errors / (root * unit_vega(x, surface.vol * root) + 1e-200), 1.0)
        noise = (doubt**2 * surface.weight).sum() / surface.weight.sum()
        return jnp.append(residuals, self._penalties(type(model), parameters)), (deviation / root, noise)

    def linearised(self, method: Method, free: Array) -> "Point":
        def with_values(free: Array) -> tuple[Array, tuple[Array, tuple[Array, Array]]]:
            residuals, extras = self.residuals(method, self.box.values(free))
            return residuals, (residuals, extras)

        jacobian, (residuals, (vols, noise)) = jax.jacfwd(with_values, has_aux=True)(free)
        values, scales = jax.jvp(self.box.values, (free,), (jnp.ones_like(free),))
        return Point(
            free,
            values,
            scales,
            residuals @ residuals,
            2 * residuals @ jacobian,
            2 * jacobian.T @ jacobian,
            vols,
            noise,
        )


class Point(NamedTuple):
    """The objective around one set of parameters. Derivatives are in the unconstrained ones."""

    free: Array
    parameters: Array
    scales: Array  # of each parameter in its unconstrained one
    loss: Array
    gradient: Array
    curvature: Array
    vols: Array
    noise: Array  # the mean square error that the pricer itself may contribute

    def is_stationary(self) -> Array:
        """Whether a full Gauss-Newton step would gain nothing that matters, or that the pricer could resolve."""
        ridge = (1e-8 * jnp.trace(self.curvature) + 1e-300) * jnp.eye(len(self.free))
        gain = self.gradient @ dense.solve_definite(self.curvature + ridge, self.gradient) / 2
        return gain <= _STATIONARY_GAIN * self.loss + jnp.minimum(self.noise, _MOST_NOISE) + 1e-15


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
    unknown = Point(
        free,
        objective.box.values(free),
        0 * free,
        infinite,
        0 * free,
        jnp.diag(0 * free),
        0 * objective.surface.vol,
        infinite,
    )
    state = Descent(free, optimiser.transformation.init(free), unknown, zero, zero, zero > 0, zero > 0, infinite)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _began_near(first_loss: Array, loss: Array) -> Array:
    return first_loss < (1 + _NEAR) * loss


def _judged(trial: Point, state: Descent) -> tuple[Array, Array]:
    """The loss to report for a trial, and whether it is the best. Where rounding hides its gain, the slopes give it."""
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
            value, better = _judged(here, state)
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
            finished = (
                (idle >= jnp.where(near, _IDLE_STEPS_WHEN_NEAR, _IDLE_STEPS)) | settled | (best.loss < _EXACT_LOSS)
            )
        else:
            finished = (idle >= _IDLE_FIRST_ORDER_STEPS) | (here.gradient @ here.gradient <= 1e-15 * here.loss + 1e-30)
        free = jnp.clip(state.free + change, -_FURTHEST, _FURTHEST)
        return Descent(
            free,
            optimiser_state,
            best,
            state.steps + 1,
            idle,
            finished | ~jnp.isfinite(free).all(),
            state.stationary,
            first_loss,
        )

    state = lax.while_loop(lambda state: ~state.finished & (state.steps < until), step, state)
    best = state.best if second_order else objective.linearised(method, state.best.free)
    return state._replace(best=best, stationary=best.is_stationary())
