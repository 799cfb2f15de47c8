"""The exercise boundary of a Black-Scholes put with a unit strike, by the method of Andersen, Lake and Offengenden.

The boundary is the fixed point of an integral equation, which has two forms: the paper's system A (smooth pasting) and
system B (value matching). A "sweep" is one iteration. The unknown is the depth, ln(boundary at expiry / boundary), at
Chebyshev points in the square root of the time to expiry. We interpolate its square, which is nearly a polynomial.
Arrays have the batch on their last axis. A depth is (node, batch). It leaves out the node at expiry, where it is zero,
and its last node is today.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.engines.analytic.perpetual import perpetual_powers
from jaxpricer.numerics import chebyshev, dense, elementary, quadrature
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import exp_ratio

# QD+ starts this many standard deviations deep, or less if a yield above the rate has already lowered the boundary.
# From there three Newton steps are as accurate as the approximation itself.
_FIRST_DEPTH, _FIRST_DEPTH_LOWERED, _NEWTON_STEPS = 1.8, 0.65, 3
# System A begins to oscillate once the drift over the option's life exceeds this many standard deviations.
_LARGEST_PASTING_DRIFT = 0.5
# System B converges more slowly. It gets this many times the sweeps, and its residual is this times its last change.
_SYSTEM_B_SWEEPS, _SYSTEM_B_RESIDUAL = 3, 10.0
# Up to this many terms, a product is faster written out than as a call to the matrix library.
_MOST_TERMS_IN_LINE = 8


class Scheme(NamedTuple):
    """The paper's n, l, m and p: collocation nodes, quadrature points, iterations, and quadrature points for the price.

    System B is always used unless `may_paste`. If the drift over the option's life exceeds `most_drift` standard
    deviations, the scheme has too few points even to estimate its own error.
    """

    nodes: int
    points: int
    sweeps: int
    pricing_points: int
    may_paste: bool = True
    most_drift: float = np.inf


class Put(NamedTuple):
    rate: Array
    dividend_yield: Array
    vol: Array
    maturity: Array

    @property
    def log_limit(self) -> Array:
        """The log of the boundary just before expiry."""
        lowered = self.dividend_yield > self.rate
        return elementary.log(jnp.where(lowered, self.rate / jnp.where(lowered, self.dividend_yield, 1.0), 1.0))


@jax.custom_jvp
def cdf_and_pdf(x: Array) -> tuple[Array, Array]:
    """The normal distribution function and density, from one exponential."""
    density, side = elementary.normal_pdf(x), jnp.where(x < 0, -1.0, 1.0)
    return (1 + side) / 2 - side * density * elementary.mills_ratio(side * x), density


@cdf_and_pdf.defjvp
def _cdf_and_pdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    probability, density = stored(cdf_and_pdf(*primals))
    return (probability, density), (density * tangents[0], -primals[0] * density * tangents[0])


@cache
def _root_times(nodes: int) -> np.ndarray:
    return (chebyshev.points(nodes)[1:, None] + 1) / 2


def _safe_sqrt(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, 1e-30))


def depth_at(depth: Array, root_time: Array) -> Array:
    """The depth at `root_time` = sqrt(time to expiry / maturity), by Clenshaw's recurrence, as (point, batch)."""
    coefficients = (chebyshev.to_coefficients(len(depth))[:, 1:] @ depth**2)[:, None]
    x = 2 * root_time - 1
    latest, previous = coefficients[-1], jnp.zeros(())
    for order in range(len(depth) - 1, 0, -1):
        latest, previous = coefficients[order] + 2 * x * latest - previous, latest
    return _safe_sqrt(coefficients[0] + x * latest - previous)


def depth_derivative(depth: Array) -> Array:
    """The derivative of the depth at each node in the log of the maturity, as the nodes move along the boundary."""
    slopes = chebyshev.differentiation(len(depth))[1:, 1:] @ depth**2
    return _root_times(len(depth)) * slopes / (2 * depth)


@partial(jax.jit, static_argnums=0)  # traced once for all the kernels that use it
def qd_plus(nodes: int, put: Put) -> Array:
    """The depth by Li's QD+ approximation: safeguarded Newton steps from between zero and the perpetual's depth.

    QD+ takes the early-exercise premium to be a power of the spot, with a correction for its dependence on time. Smooth
    pasting at the boundary B then gives B (1 - exp(-yield time) N(-d1)) + (lambda + c) (1 - B - European put) = 0.
    Here lambda = -(skew + root) / 2 is the power and c is the correction. `power` is lambda + c, except for the term of
    c that has the European put's theta, which `mismatch` adds.
    """
    rate, dividend_yield, vol, maturity = (value[None] for value in put)
    time, limit = maturity * _root_times(nodes) ** 2, put.log_limit[None]
    std_dev, discount, yield_discount = vol * jnp.sqrt(time), jnp.exp(-rate * time), jnp.exp(-dividend_yield * time)
    rate_term, skew = 2 / (vol**2 * time * exp_ratio(-rate * time)), 2 * (rate - dividend_yield) / vol**2 - 1
    root = jnp.sqrt(skew**2 + 4 * rate_term)
    power = -(skew + root) / 2 + discount * rate_term * (1 - rate_term / root**2) / root
    deepest = limit + elementary.log1p(-1 / jnp.minimum(perpetual_powers(rate, dividend_yield, vol**2)[0], -1e-12))
    deepest = jnp.maximum(deepest, 1e-14)

    def mismatch(depth: Array) -> Array:
        """The residual of QD+'s smooth pasting condition, which is zero at its boundary."""
        stock = jnp.exp(limit - depth)
        d1 = (limit - depth + (rate - dividend_yield) * time) / std_dev + std_dev / 2
        (n1, density), (n2, _) = cdf_and_pdf(-d1), cdf_and_pdf(std_dev - d1)  # N(-d1) and N(-d2)
        premium = 1 - stock - discount * n2 + stock * yield_discount * n1
        theta = rate * discount * n2 - stock * yield_discount * (dividend_yield * n1 + density * std_dev / (2 * time))
        return stock * (1 - yield_discount * n1) + power * premium - 2 * theta / (vol**2 * root)

    def improve(_: int, depth: Array) -> Array:
        value, slope = jax.jvp(mismatch, (depth,), (jnp.ones_like(depth),))
        proposal = jnp.where(slope < 0, depth - value / slope, jnp.where(value > 0, 2 * depth, depth / 2))
        return jnp.minimum(jnp.clip(proposal, depth / 2, 2 * depth), deepest)

    guess = jnp.where(limit < -std_dev, _FIRST_DEPTH_LOWERED, _FIRST_DEPTH) * std_dev
    return lax.fori_loop(0, _NEWTON_STEPS, improve, deepest * guess / (deepest + guess))


def uses_smooth_pasting(carry: Numeric, vol: Numeric, maturity: Numeric) -> Numeric:
    """Whether to use system A, which is three times faster than system B until it begins to oscillate."""
    return carry**2 * maturity < _LARGEST_PASTING_DRIFT**2 * vol**2


def _resampled(resamplers: np.ndarray, values: Array) -> Array:
    """The product of a stack of matrices with (node, batch)."""
    if len(values) > _MOST_TERMS_IN_LINE:
        return jnp.tensordot(resamplers, values, 1)
    terms = [resamplers[..., node, None] * value[None, None] for node, value in enumerate(values)]
    return sum(terms[1:], terms[0])


def _fixed_point_map(scheme: Scheme, put: Put) -> Callable[[Array], Array]:
    """The function that makes one sweep. Everything that does not depend on the boundary is computed beforehand.

    At a time to expiry tau, the new boundary B(tau) is the ratio of these two, with integrals over 0 < lag < tau:

        numerator   = exp(-rate tau) f(d2)  + rate  * integral of exp(-rate lag) f(d2)
        denominator = exp(-yield tau) g(d1) + yield * integral of exp(-yield lag) g(d1)

    Black's d1 and d2 are for a spot of B(tau), a strike of B(u) at u = tau - lag, and a maturity of lag. The first,
    European, terms have a strike of 1 and lag = tau. In system B, f = g = N, the normal distribution function. In
    system A, f = N' / (vol sqrt(lag)) and g = N + f. The arrays that a sweep sums over are (point, node, batch).
    """
    nodes, weights = quadrature.gauss(scheme.points)
    # Substituting u = tau cos^2 removes the square roots at both ends. One extra point carries the European term.
    sine, cosine, root_times = np.sin(np.pi / 2 * nodes), np.cos(np.pi / 2 * nodes), _root_times(scheme.nodes)
    resamplers = chebyshev.resampling(scheme.nodes, 2 * cosine[:, None] * root_times.T - 1)[..., 1:]
    resamplers = np.pad(resamplers, ((0, 1), (0, 0), (0, 0)))
    european = (np.arange(scheme.points + 1) == scheme.points)[:, None, None]
    root_lag = np.append(sine, 1.0)[:, None, None] * root_times[None]
    unit_measure = np.append(np.pi * weights * sine * cosine, 0.0)[:, None, None] * root_times**2

    rate, dividend_yield, vol, maturity = (value[None, None] for value in put)
    limit, total_std_dev = stored((put.log_limit[None], vol * jnp.sqrt(maturity)))
    lag, std_devs, measure = maturity * root_lag**2, total_std_dev * root_lag, maturity * unit_measure
    cash_weights = jnp.where(european, 1.0, rate * measure) * jnp.exp(-rate * lag)
    stock_weights = jnp.where(european, 1.0, dividend_yield * measure) * jnp.exp(-dividend_yield * lag)
    offsets = (rate - dividend_yield) * lag + jnp.where(european, limit[None], 0.0) - std_devs**2 / 2
    pasting = uses_smooth_pasting(rate - dividend_yield, vol, maturity)[0] & scheme.may_paste

    def sweep(depth: Array) -> Array:
        def add_point(sums: tuple[Array, Array], point: Any) -> tuple[tuple[Array, Array], None]:
            earlier, offset, std_dev, cash, stock = point
            inverse_std_dev = 1 / std_dev
            d2 = (earlier - depth + offset) * inverse_std_dev
            (cdf_d2, pdf_d2), (cdf_d1, pdf_d1) = cdf_and_pdf(d2), cdf_and_pdf(d2 + std_dev)
            numerator = cash * jnp.where(pasting, pdf_d2 * inverse_std_dev, cdf_d2)
            denominator = stock * (cdf_d1 + jnp.where(pasting, pdf_d1 * inverse_std_dev, 0.0))
            return (sums[0] + numerator, sums[1] + denominator), None

        resampled = _safe_sqrt(_resampled(resamplers, depth**2))
        points = resampled, offsets, std_devs, cash_weights, stock_weights
        sums, _ = lax.scan(add_point, (0 * depth, 0 * depth), points)
        ratio = jnp.maximum(sums[1], 1e-150) / jnp.maximum(sums[0], 1e-150)
        return jnp.clip(limit + elementary.log(ratio), depth / 4, 4 * depth)

    return sweep


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_boundary(scheme: Scheme, put: Put) -> tuple[Array, Array]:
    """The depth at each node, and an estimate of its distance from the fixed point."""
    sweep, start = _fixed_point_map(scheme, put), qd_plus(scheme.nodes, put)
    pasting = uses_smooth_pasting(put.rate - put.dividend_yield, put.vol, put.maturity) & scheme.may_paste
    sweeps = jnp.where(pasting, scheme.sweeps, _SYSTEM_B_SWEEPS * scheme.sweeps)[None]

    def repeat(done: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(done < sweeps, sweep(pair[0]), pair[0]), jnp.where(done < sweeps, *pair)

    depth, previous = lax.fori_loop(0, sweeps.max(), repeat, (start, start))
    return depth, jnp.abs(depth - previous).max(axis=0) * jnp.where(pasting, 1.0, _SYSTEM_B_RESIDUAL)


@solve_boundary.defjvp
def _implicit_jvp(
    scheme: Scheme, primals: tuple[Put], tangents: tuple[Put]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """At the fixed point d = F(d, put), the derivative solves (I - F_d) d' = F_put."""
    depth, residual = solve_boundary(scheme, *primals)
    forcing = jax.jvp(lambda put: _fixed_point_map(scheme, put)(depth), primals, tangents)[1]
    sweep, identity = _fixed_point_map(scheme, *primals), jnp.eye(scheme.nodes)
    columns = jax.vmap(lambda unit: jax.jvp(sweep, (depth,), (jnp.broadcast_to(unit[:, None], depth.shape),))[1])
    inverse = jax.vmap(dense.inverse)(identity[None] - columns(identity).T)
    return (depth, residual), ((inverse.T * forcing[:, None]).sum(axis=0), jnp.zeros_like(residual))
