"""The early-exercise boundary of an American or a perpetual option.

Internally a boundary is a depth: how far it is in the money, as sign * ln(spot / strike).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer import curves
from jaxpricer.arrays import ArrayLike, Columns, is_traced
from jaxpricer.compiling.program import program
from jaxpricer.contracts import Contract
from jaxpricer.declarations.record import Check, check_length, validate
from jaxpricer.engines import Case, Method, Settings
from jaxpricer.engines.analytic.perpetual import perpetual_powers
from jaxpricer.engines.integral.boundary import solve_boundary
from jaxpricer.engines.integral.engine import SCHEMES, BoundaryIntegral, unit_put
from jaxpricer.engines.lattice.engine import Lattice
from jaxpricer.engines.routing import routes, why_not_priced
from jaxpricer.engines.spectral import timeline, today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.errors import InputError
from jaxpricer.market import Dividends, Market
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.pricing.solution import one_contract

# The boundary is extrapolated from two nodes at these offsets outside the first exercised node, clear of the grid's
# oscillations. The result is kept between the nearer of them and the last offset, which is inside the region.
_NEAR, _FAR, _INSIDE = 3, 6, -2


class ExerciseBoundary(NamedTuple):
    """Spot levels by time (rows) and variance (columns).

    A put is exercised from `boundary` down to `far_boundary`, and a call from `boundary` up to it. The far boundary is
    0 for a put and infinite for a call, unless negative rates close the region on that side. If exercise is never
    optimal, both boundaries are 0 for a put and infinite for a call.
    """

    times: np.ndarray
    variances: np.ndarray
    boundary: np.ndarray
    far_boundary: np.ndarray


def _from_grid(method: Spectral, case: Case, variances: Array) -> Array:
    """The depths at which the exercise region starts and ends, from a spectral solve: (2, variance)."""
    sign, grid, put = case.terms.sign, method.resolution, case.averaged().as_put().market
    limit = jnp.where((put.dividend_yield > put.rate) & (put.rate > 0), put.dividend_yield / put.rate, 1.0)
    problem = method.pose(case, sign * jnp.log(limit)[None], grid, Cover(variances=variances))
    gaps = today.exercise_gap(problem, timeline.solve(problem, grid, method.solver).state)
    depths = sign * problem.space.inner_nodes().ravel()
    order = jnp.argsort(depths)
    depths, last = depths[order], len(depths) - 1

    def edges(gap: Array) -> Array:
        active = (gap < today.EXERCISED) & (depths > 0)
        first, final = jnp.argmax(active), last - jnp.argmax(active[::-1])

        def edge(inside: Array, outward: int) -> Array:
            # By smooth pasting, the square root of the gap is linear in the distance from the boundary.
            near, far, inner = (jnp.clip(inside + steps * outward, 0, last) for steps in (_NEAR, _FAR, _INSIDE))
            heights = jnp.sqrt(jnp.maximum(gap[jnp.stack([near, far])], 0.0))
            root = depths[near] - heights[0] * (depths[far] - depths[near]) / (heights[1] - heights[0] + 1e-300)
            return jnp.clip(root, *jnp.sort(depths[jnp.stack([near, inner])]))

        closed = (put.rate < 0) & (final < last - 2)
        region = jnp.stack([edge(first, -1), jnp.where(closed, edge(final, 1), jnp.inf)])
        return jnp.where(active.any(), region, jnp.inf)

    at_nodes = jax.vmap(edges, in_axes=1, out_axes=1)(gaps[order])
    if problem.space.variance is None:
        return at_nodes
    between = jax.vmap(partial(jnp.interp, variances, problem.space.variance.nodes()[0]))(jnp.minimum(at_nodes, 1e30))
    return jnp.where(between < 1e3, between, jnp.inf)


def _seen_from(case: Case, time: Array) -> Case:
    if case.terms.maturity is None:
        return case
    market = case.market.with_curves(lambda curve, rule: curves.seen_from(curve, rule, time, case.maturity))
    case = case._replace(model=case.model.seen_from(time, case.maturity), market=market)
    if (paid := case.market.dividends) is not None:
        case = case.with_market(dividends=Dividends(paid.times - time, paid.amounts))
    return case.with_terms(maturity=case.maturity - time)


@program(static=1, title=lambda method: f"the exercise boundary of {method.title}")
def _depths(method: Method, columns: Columns, times: Array, variances: Array) -> Array:
    """The depths at which the exercise region starts and ends: (time, 2, variance)."""

    def at_time(time: Array) -> Array:
        later, far = _seen_from(method.family.case(columns), time), jnp.full(variances.shape, jnp.inf)
        if isinstance(method, Spectral):
            return _from_grid(method, method.for_unit_strike(later)[0], variances)
        if isinstance(method, BoundaryIntegral):
            unit = unit_put(jax.tree.map(lambda leaf: leaf[None], later))
            return jnp.stack([solve_boundary(SCHEMES[2], unit)[0][-1] - unit.log_limit, far])
        put, variance = later.as_put().market, later.model.total_variance(jnp.ones(()))
        powers = jnp.stack(perpetual_powers(put.rate, put.dividend_yield, variance))
        return jnp.where(powers < 0, jnp.log1p(-1 / powers), jnp.inf)[:, None] * jnp.ones((1, len(variances)))

    return lax.map(at_time, times)


def exercise_boundary(
    option: Contract,
    model: Model,
    market: Market,
    *,
    times: ArrayLike | None = None,
    variances: ArrayLike | None = None,
) -> ExerciseBoundary:
    """The exercise boundary of one American or perpetual option, at `times` from today and at `variances`.

    Args:
        option, model, market: As for `price`, with concrete scalar fields.
        times: In years from today; by default 16, gathered towards the expiry.
        variances: By default today's. Where the variance is fixed there is one column.

    >>> import jaxpricer as jp
    >>> put, market = jp.Perpetual(kind="put", strike=100.0), jp.Market(spot=100.0, rate=0.06)
    >>> jp.exercise_boundary(put, jp.BlackScholes(vol=0.2), market).boundary.round(6).tolist()
    [[75.0]]
    """
    call = one_contract(option, model, market)
    family, case = call.family, call.case
    if not family.terms.is_american or family.terms.barrier or is_traced(case):
        raise InputError("exercise_boundary takes an American or a Perpetual option, with concrete values")
    if reason := why_not_priced(family):
        raise InputError(reason)
    if times is None:
        times = 0.0 if family.is_perpetual else case.maturity * (1 - np.linspace(1, 0, 17)[:-1] ** 2)
    if variances is None or not model.has(VarianceAxis):
        variances = case.averaged().model.variance_today(case.market.spot)
    rows, columns = (np.asarray(axis, np.float64).ravel() for axis in (times, variances))
    check_length("times", len(rows))
    validate([Check.of_range("times", rows), Check.of_range("variances", columns)])
    if (not family.is_perpetual and rows.max() >= case.maturity) or case.averaged().model.is_deterministic():
        raise InputError("an exercise boundary needs times before the maturity, and some volatility")

    route = next(route for route in routes(family, case, Settings(accuracy="high")) if route.where)
    if route.method is None:
        raise InputError(route.message)
    # A lattice keeps only the nodes around the spot.
    method = Spectral(family).error_control.for_accuracy("high") if isinstance(route.method, Lattice) else route.method
    depths = np.full((len(rows), 2, len(columns)), np.inf)
    if method.family.terms.exercise is not None:
        depths = _depths(method.error_control.for_tracing(), call.columns, rows, columns)
    levels = np.asarray(case.terms.strike * np.exp(case.terms.sign * depths))
    return ExerciseBoundary(rows, columns, levels[:, 0], levels[:, 1])
