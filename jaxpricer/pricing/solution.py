"""The spectral engine's whole solution, over spot and variance."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import ArrayLike, Columns, Floats, is_traced, namespace
from jaxpricer.compiling.program import program
from jaxpricer.contracts import Contract
from jaxpricer.declarations.parameter import RANGES
from jaxpricer.declarations.record import Check, validate
from jaxpricer.engines import Grid, Settings
from jaxpricer.engines.routing import why_not_priced
from jaxpricer.engines.spectral import estimate, today
from jaxpricer.engines.spectral.engine import Spectral, has_equation
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.errors import InputError
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.precision import for_caller
from jaxpricer.pricing.call import Call, checked


class Solution(eqx.Module):
    """Today's price at each of `spots` (rows) and `variances` (columns), with an estimate of each error."""

    spots: Floats
    variances: Floats
    prices: Floats
    error_estimates: Floats


def one_contract(option: Contract, model: Model, market: Market) -> Call:
    call = checked(option, model, market)
    if call.family.is_basket:
        raise InputError("this takes one underlying, and not a basket")
    if call.shape:
        raise InputError(f"this takes one contract, with scalar fields, not a batch of shape {call.shape}")
    return call


@program(static=1, title=lambda method: f"the whole solution for {method.title}")
def _solve(method: Spectral, columns: Columns, spots: Array, variances: Array) -> tuple[Array, Array]:
    case = method.family.case(columns)
    x = jnp.log(spots / case.terms.strike)
    problem = method.pose(case, x, method.resolution, Cover(variances=variances))
    evolved = method.evolve(problem)

    def column(variance: Array) -> tuple[Array, Array]:
        space, y = problem.space, x + problem.space.speed * problem.maturity
        error = estimate.error_at(case, space, evolved.state, y, variance)
        solved = today.to_solved(problem, evolved, x, variance, error, barriers=True)
        return today.price(solved, case, x, problem.maturity, variance), error

    prices, errors = jax.vmap(column, out_axes=1)(variances)
    return case.terms.size * prices, case.terms.size * errors


def solve(
    option: Contract,
    model: Model,
    market: Market,
    *,
    spots: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    accuracy: str = "high",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Solution:
    """One spectral solve of one contract, read at many spots and variances.

    The grid is not refined, so check `error_estimates`. The arguments that are not listed are those of `price`.

    Args:
        option: One expiring contract, with scalar fields and no knock-in.
        spots: By default 101, from half to one and a half times the market's.
        variances: By default 15, from a quarter of v0 to twice it. Where the variance is fixed there is one column.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="put", strike=100.0, maturity=1.0)
    >>> jp.solve(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0), spots=[90.0, 100.0]).prices.round(6).tolist()
    [[13.589108], [7.965567]]
    """
    call, settings = one_contract(option, model, market), Settings("spectral", accuracy, grid, solver)
    if not has_equation(call.family):
        raise InputError(f"solve needs a generator, and the {model.name} model has none")
    if not Spectral.accepts(call.family) or call.family.terms.observable:
        raise InputError(
            "solve takes an expiring option with no average and no knock-in, which a one-touch paid at expiry is too; "
            "pass an array of spots to price instead"
        )
    if reason := why_not_priced(call.family):
        raise InputError(reason)
    case = call.case.averaged()
    if not is_traced(case) and (case.maturity == 0 or case.model.is_deterministic()):
        raise InputError("with no maturity or no volatility there is no equation to solve; use price")
    if variances is None or not model.has(VarianceAxis):
        variances = case.model.variance_today(case.market.spot) * (
            np.linspace(0.25, 2, 15) if model.has(VarianceAxis) else 1.0
        )
    given = (case.market.spot * np.linspace(0.5, 1.5, 101) if spots is None else spots, variances)
    axes = [namespace(axis).asarray(axis, np.float64).ravel() for axis in given]
    validate([Check.of_range("spot", axes[0], RANGES["positive"]), Check.of_range("variances", axes[1])])
    method = Spectral.using(call.family, settings).error_control.for_accuracy(accuracy)
    prices, errors = _solve(method, call.columns, *axes)
    if call.family.grids or call.family.long_lists:
        # A solution's own coefficients show neither the detail of a leverage that it missed, nor its steps' error.
        errors = errors + abs(prices - _solve(replace(method, checking=True), call.columns, *axes)[0])
    return Solution(*for_caller((*axes, prices, errors)))
