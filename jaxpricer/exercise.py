"""Where early exercise begins."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.compiling.program import program
from jaxpricer.contracts import Contract
from jaxpricer.engines.analytic import perpetual_powers
from jaxpricer.engines.boundary import solve_boundary
from jaxpricer.engines.integral import SCHEMES, BoundaryIntegral, unit_put
from jaxpricer.engines.method import Method, as_put
from jaxpricer.engines.routing import Settings, routes
from jaxpricer.engines.spectral import timeline, today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.perpetual import PerpetualMarch, equivalent_put
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.errors import InputError
from jaxpricer.fields import Fields, Numeric, check_length, is_traced, validate
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.solution import one_contract


class ExerciseBoundary(NamedTuple):
    """Spot levels by time (rows) and variance (columns).

    A put is exercised from `boundary` down to `far_boundary`, and a call from it upwards. The far one is 0 for a put
    and infinite for a call, unless negative rates close the region on that side. With no exercise, both are that.
    """

    times: np.ndarray
    variances: np.ndarray
    boundary: np.ndarray
    far_boundary: np.ndarray


def _from_grid(method: Spectral, fields: Fields, variances: Array) -> Array:
    """How deep in the money, in log terms, the exercise region starts and ends: (2, variance)."""
    sign, grid = fields["sign"], method.resolution
    put = as_put(fields)
    limit = jnp.where(
        (put["dividend_yield"] > put["rate"]) & (put["rate"] > 0), put["dividend_yield"] / put["rate"], 1.0
    )
    problem = method.pose(fields, sign * jnp.log(limit)[None], grid, Cover(variances=variances))
    gaps = today.exercise_gap(problem, timeline.solve(problem, grid, method.solver).state)
    depths = sign * problem.space.inner_nodes().ravel()
    order = jnp.argsort(depths)
    depths, last = depths[order], len(depths) - 1

    def edges(gap: Array) -> Array:
        active = (gap < 1e-13) & (depths > 0)
        first, final = jnp.argmax(active), last - jnp.argmax(active[::-1])

        def edge(inside: Array, outward: int) -> Array:
            # By smooth pasting the root of the gap is linear in the distance from the boundary.
            near, far, inner = (jnp.clip(inside + steps * outward, 0, last) for steps in (3, 6, -2))
            heights = jnp.sqrt(jnp.maximum(gap[jnp.stack([near, far])], 0.0))
            root = depths[near] - heights[0] * (depths[far] - depths[near]) / (heights[1] - heights[0] + 1e-300)
            return jnp.clip(root, *jnp.sort(depths[jnp.stack([near, inner])]))

        closed = (put["rate"] < 0) & (final < last - 2)
        return jnp.where(
            active.any(), jnp.stack([edge(first, -1), jnp.where(closed, edge(final, 1), jnp.inf)]), jnp.inf
        )

    found = jax.vmap(edges, in_axes=1, out_axes=1)(gaps[order])
    if problem.space.variance is None:
        return found
    between = jax.vmap(partial(jnp.interp, variances, problem.space.variance.nodes()[0]))(jnp.minimum(found, 1e30))
    return jnp.where(between < 1e3, between, jnp.inf)


@program(static=1, title=lambda method: f"the exercise boundary of {method.title}")
def _depths(method: Method, fields: Fields, times: Array, variances: Array) -> Array:
    """(time, 2, variance), as in `_from_grid`."""

    def at_time(time: Array) -> Array:
        later = fields | {name: fields[name] - time for name in ("maturity", "dividend_times") if name in fields}
        put, far = as_put(later), jnp.full(variances.shape, jnp.inf)
        if isinstance(method, PerpetualMarch):
            return _from_grid(method, method.with_horizon(equivalent_put(later)), variances)
        if isinstance(method, Spectral):
            return _from_grid(method, later, variances)
        if isinstance(method, BoundaryIntegral):
            unit = unit_put({name: value[None] for name, value in later.items()})
            return jnp.stack([solve_boundary(SCHEMES[2], unit)[0][-1] - unit.log_limit, far])
        variance = method.family.model.from_fields(later).total_variance(jnp.ones(()))
        powers = jnp.stack(perpetual_powers(put["rate"], put["dividend_yield"], variance))
        return jnp.where(powers < 0, jnp.log1p(-1 / powers), jnp.inf)[:, None] * jnp.ones((1, len(variances)))

    return lax.map(at_time, times)


def exercise_boundary(
    option: Contract, model: Model, market: Market, *, times: Numeric = None, variances: Numeric = None
) -> ExerciseBoundary:
    """The exercise boundary of one American or perpetual option, at `times` from today and at `variances`.

    By default these are 16 times before expiry, and today's variance. Inputs must be concrete.

    >>> import jaxpricer as jp
    >>> put, market = jp.Perpetual(kind="put", strike=100.0), jp.Market(spot=100.0, rate=0.06)
    >>> jp.exercise_boundary(put, jp.BlackScholes(vol=0.2), market).boundary.round(6).tolist()
    [[75.0]]
    """
    family, fields = one_contract(option, model, market)
    if family.terms.style not in ("american", "perpetual") or family.terms.knock or is_traced(fields):
        raise InputError("exercise_boundary takes an American or a Perpetual option, with concrete values")
    if times is None:
        times = fields["maturity"] * (1 - np.linspace(1, 0, 17)[:-1] ** 2) if "maturity" in fields else 0.0
    if variances is None or not model.stochastic_variance:
        variances = fields[model.vol_column] ** (1 if model.stochastic_variance else 2)
    times, variances = (np.asarray(axis, np.float64).ravel() for axis in (times, variances))
    check_length("times", times)
    validate({"times": times, "variances": variances})
    if times.max() >= fields.get("maturity", np.inf) or model.is_still():
        raise InputError("an exercise boundary needs times before the maturity, and some volatility")

    route = next(route for route in routes(family, fields, Settings(accuracy="high")) if route.where)
    if route.method is None:
        raise InputError(route.message)
    depths = np.full((len(times), 2, len(variances)), np.inf)
    if route.method.family.terms.style != "european":
        depths = _depths(route.method.for_tracing(), fields, times, variances)
    levels = fields["strike"] * np.exp(fields["sign"] * depths)
    return ExerciseBoundary(times, variances, levels[:, 0], levels[:, 1])
