"""The spectral engine's whole solution, over spot and variance."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.compiling.program import program
from jaxpricer.contracts import Contract
from jaxpricer.engines.method import Family
from jaxpricer.engines.routing import Settings
from jaxpricer.engines.spectral import timeline, today
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.engines.spectral.problem import Cover
from jaxpricer.errors import InputError
from jaxpricer.fields import Fields, Numeric, is_traced, shape_of, validate
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.precision import for_caller
from jaxpricer.pricing import flatten


class Solution(eqx.Module):
    """Today's price at each of `spots` (rows) and `variances` (columns), with an estimate of each error."""

    spots: Numeric
    variances: Numeric
    prices: Numeric
    error_estimates: Numeric


def one_contract(option: Contract, model: Model, market: Market) -> tuple[Family, Fields]:
    family, fields = flatten(option, model, market)
    if shape_of(fields):
        raise InputError(f"this takes one contract, with scalar fields, not a batch of shape {shape_of(fields)}")
    return family, fields


@program(static=1, title=lambda method: f"the whole solution for {method.title}")
def _solve(method: Spectral, fields: Fields, spots: Array, variances: Array) -> tuple[Array, Array]:
    x = jnp.log(spots / fields["strike"])
    problem = method.pose(fields, x, method.resolution, Cover(variances=variances))
    found = timeline.solve(problem, method.resolution, method.solver)

    def column(variance: Array) -> tuple[Array, Array]:
        roughness = problem.space.roughness(found.state, x + problem.space.speed * problem.maturity, variance)
        solved = today.settle(problem, found, x, variance, roughness, barriers=True)
        return today.price(solved, x, problem.maturity, variance), roughness

    prices, errors = jax.vmap(column, out_axes=1)(variances)
    return fields["strike"] * prices, fields["strike"] * errors


def solve(
    option: Contract,
    model: Model,
    market: Market,
    *,
    spots: Numeric = None,
    variances: Numeric = None,
    accuracy: str = "high",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Solution:
    """One spectral solve of one contract, read at many spots and variances.

    By default the spots run from half to one and a half times the market's, and the variances from a quarter of v0 to
    twice it. Under Black-Scholes and Merton there is one column. The grid is not refined, so check `error_estimates`.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="put", strike=100.0, maturity=1.0)
    >>> jp.solve(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0), spots=[90.0, 100.0]).prices.round(6).tolist()
    [[13.589108], [7.965567]]
    """
    family, fields = one_contract(option, model, market)
    if family.terms.knock == "in" or family.terms.style == "perpetual":
        raise InputError("solve takes an expiring option with no knock-in; pass an array of spots to price instead")
    Settings("spectral", accuracy, grid, solver)
    today = fields[model.vol_column]
    if not is_traced(fields) and (fields["maturity"] == 0 or model.is_still()):
        raise InputError("with no maturity or no volatility there is no equation to solve; use price")
    if variances is None or not model.stochastic_variance:
        variances = today * np.linspace(0.25, 2, 15) if model.stochastic_variance else today[None] ** 2
    axes = (fields["spot"] * np.linspace(0.5, 1.5, 101) if spots is None else spots, variances)
    spots, variances = ((jnp if is_traced(axis) else np).asarray(axis, np.float64).ravel() for axis in axes)
    validate({"spot": spots, "variances": variances})
    method = Spectral(family, grid=grid, solver=solver).for_accuracy(accuracy)
    return Solution(*for_caller((spots, variances, *_solve(method, fields, spots, variances))))
