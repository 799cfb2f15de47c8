"""The moments E[exp(power X)] of a model that has a characteristic function, and the strip in which they exist."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Columns, namespace
from jaxpricer.compiling.program import program
from jaxpricer.declarations.record import Check
from jaxpricer.models.capabilities import (
    ApproximateCharacteristicFunction,
    CharacteristicFunction,
    Generator,
    LogMoment,
    MomentStrip,
    VarianceAxis,
)
from jaxpricer.numerics.complex import Complex

Model: TypeAlias = Any  # `base.Model`, which imports this module

# Far along a contour the jumps' exponent is capped here, where a product of two such terms is still a float.
_LARGEST_EXPONENT = 300.0
# The search for the strip looks at this many powers, and takes this share of their log moments to be rounding.
_PATH_POINTS, _ROUNDING = 33, 1e-11
# A formula may be 0 / 0 at the powers 0 and 1, as Heston's is, so it is evaluated this far from them.
_OFF_THE_ENDS = 1e-4


def has_moments(kind: type[Model]) -> bool:
    """Whether a model has a characteristic function, in any of its three forms."""
    return any(map(kind.has, (LogMoment, CharacteristicFunction, ApproximateCharacteristicFunction)))


def diffusion_log_moment(model: Model, power: Complex, maturity: Array) -> Complex:
    """log E[exp(power X)] without the model's lognormal jumps. Where it has no closed form, this is a rough value."""
    if model.has(ApproximateCharacteristicFunction):
        return ApproximateCharacteristicFunction.of(model).approximate_log_moment(power, maturity, -1)[0]
    if model.has(LogMoment):
        return LogMoment.of(model).diffusion_log_moment(power, maturity)
    # The drift makes the forward a martingale. If need be it is extrapolated from just below the power 1.
    near = _cumulants(model, 1 - _OFF_THE_ENDS * jnp.arange(1.0, 5.0), maturity).re @ jnp.array([4.0, -6.0, 4.0, -1.0])
    is_defined = jnp.isfinite(lax.stop_gradient(_cumulants(model, jnp.ones(()), maturity).re))
    drift = jnp.where(is_defined, _cumulants(model, jnp.where(is_defined, 1.0, 0.5), maturity).re, near)
    return _cumulants(model, lax.complex(power.re, power.im), maturity) - power * drift


def _cumulants(model: Model, power: Array, maturity: Array) -> Complex:
    value = model.log_characteristic_function(-1j * power, maturity)
    return Complex(value.real, value.imag)


def with_jumps(model: Model, diffusion: Complex, power: Complex, maturity: Array) -> Complex:
    """log E[exp(power X)], from its value without the model's lognormal jumps."""
    if (jumps := model.jumps) is None:
        return diffusion
    exponent = power * (power * (0.5 * jumps.std**2) + jumps.mean)
    capped = Complex(jnp.minimum(exponent.re, _LARGEST_EXPONENT), exponent.im)
    return diffusion + ((capped.exp() - 1.0) * jumps.intensity + power * jumps.drift) * maturity


def log_moment(model: Model, power: Complex, maturity: Array) -> Complex:
    return with_jumps(model, diffusion_log_moment(model, power, maturity), power, maturity)


def moment_exists(model: Model, power: Array, maturity: Array) -> Array:
    """Whether E[exp(power X)] is finite, for real powers below 0 or above 1."""
    if model.has(MomentStrip):
        return MomentStrip.of(model).moment_exists(power, maturity)
    return _is_finite_along(model, jnp.clip(power, -_OFF_THE_ENDS, 1 + _OFF_THE_ENDS), power, maturity)


def _is_finite_along(model: Model, start: Array | float, end: Array | float, maturity: Array) -> Array:
    """Whether the formula for the log moment, which is right at the real power `start`, is still right at `end`.

    Past the edge of its strip a formula goes on giving numbers. But on the way there it turns complex or infinite,
    or it passes a pole, beside which its second or fourth differences are negative.
    """
    path = jnp.linspace(start, end, _PATH_POINTS)
    moments = lax.stop_gradient(diffusion_log_moment(model, Complex(path, 0 * path), maturity))
    rounding = _ROUNDING * (1 + jnp.abs(moments.re).max(axis=0))
    is_real = (jnp.isfinite(moments.re) & (jnp.abs(moments.im) <= rounding[None])).all(axis=0)
    second, fourth = (jnp.diff(moments.re, order, axis=0).min(axis=0) for order in (2, 4))
    return is_real & (jnp.minimum(second, fourth) >= -rounding)


def _sanity(model: Model) -> tuple[Array, Array, Array]:
    """Over one year: the log moment near the power 0, whether the mean is finite, and any generator's disagreement."""
    one, zero = jnp.ones(()), jnp.zeros(())
    at_zero, at_half = (diffusion_log_moment(model, Complex(power * one, zero), one).re for power in (1e-6, 0.5))
    by_generator = at_half
    if model.has(Generator) and not model.has(VarianceAxis):
        by_generator = model.generator(*jnp.zeros((4, 1))).ravel() @ jnp.array([1.0, 0.5, 0.25])
    return at_zero, _is_finite_along(model, _OFF_THE_ENDS, 1 - _OFF_THE_ENDS, one), by_generator - at_half


@program(static=1, title=lambda kind: f"the checks on the {kind.name} model")
def _sanity_by_row(kind: Any, columns: Columns) -> tuple[Array, Array, Array]:
    return jax.vmap(_sanity)(kind.from_fields(columns))


def formula_checks(model: Model) -> Iterator[Check]:
    """What a user's own formulas must satisfy. Each of these mistakes would otherwise give a plausible price."""
    xp, shape = namespace(model), np.broadcast_shapes(*map(np.shape, jax.tree.leaves(model)))
    rows = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).ravel(), model.fields())
    at_zero, has_mean, gap = (one.reshape(shape) for one in _sanity_by_row(type(model), rows))
    name = f"the {model.name} model's"
    yield Check(f"{name} expected spot", np.inf, has_mean, "must be finite")
    yield Check(f"{name} log characteristic function", at_zero, abs(at_zero) < 1e-3, "must be 0 at u = 0")
    yield Check(f"{name} generator", gap, abs(gap) < 1e-9, "must differ from its characteristic function by 0")
