"""Moments of the returns between dates, which geometric averages, forward starts and variance swaps rest on.

Under an `Affine` model the log moment of all the later returns is linear in the variance at their start. So it is
carried back to today as two numbers: the weight of that variance, and the rest.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.models import moments
from jaxpricer.models.base import Model
from jaxpricer.models.capabilities import Affine
from jaxpricer.numerics.complex import Complex

# The weight of the variance, and the rest of a log moment.
_Linear = tuple[Complex, Complex]


def has_return_moments(kind: type[Model]) -> bool:
    return kind.has(Affine) or (kind.has_independent_returns() and moments.has_moments(kind))


def _earlier(model: Model, power: Complex, duration: Array, later: _Linear) -> _Linear:
    if model.has(Affine):
        weight, gained = Affine.of(model).earlier(power, duration, later[0])
    else:
        weight, gained = later[0], moments.diffusion_log_moment(model, power, jnp.ones(())) * duration
    return weight, later[1] + moments.with_jumps(model, gained, power, duration)


def _today(model: Model, linear: _Linear) -> Complex:
    weight, rest = linear
    return weight * model.fields()[model.vol_column] + rest if model.has(Affine) else rest


def log_moment_of_path(model: Model, power_after: Callable[[Array], Complex], dates: Array, maturity: Array) -> Complex:
    """log E[exp(the integral of power dX)], for a power that is constant from each date to the next."""

    def step(in_force: Model, start: Array, end: Array, later: _Linear) -> _Linear:
        return _earlier(in_force, power_after(start), end - start, later)

    zero = power_after(maturity) * 0.0
    return _today(model, model.back_from(maturity, step, (zero, zero), dates))


def moment_of_path_exists(model: Model, power_after: Callable[[Array], Array], dates: Array, maturity: Array) -> Array:
    """Whether that is finite, for real powers."""

    def step(in_force: Model, start: Array, end: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
        (weight, is_finite), power = later, power_after(start)
        if not model.has(Affine):
            is_usual = (power >= 0) & (power <= 1)
            return weight, is_finite & (is_usual | moments.moment_exists(in_force, power, jnp.ones(())))
        affine = Affine.of(in_force)
        earlier = affine.earlier(Complex(power, 0 * power), end - start, Complex(weight, 0 * power))[0]
        return earlier.re, is_finite & affine.stays_finite(power, end - start, weight)

    zero = 0 * power_after(maturity)
    return model.back_from(maturity, step, (zero, zero == 0), dates)[1]


def log_moment_of_returns(model: Model, power: Complex, starts: Array, ends: Array) -> Complex:
    """log E[exp(power (X(end) - X(start)))] for each period, in order."""

    def step(in_force: Model, start: Array, end: Array, later: _Linear) -> _Linear:
        def within(times: Array) -> Array:
            return jnp.where(times < start + SAME_TIME / 2, start, jnp.where(times > end, end, times))

        later = _earlier(in_force, power, within(ends) - within(starts), later)
        return _earlier(in_force, power * 0.0, within(starts) - start, later) if model.has(Affine) else later

    zero = Complex(0 * starts, 0 * starts)
    return _today(model, model.back_from(ends[-1], step, (zero, zero)))
