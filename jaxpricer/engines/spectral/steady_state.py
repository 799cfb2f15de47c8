"""The perpetual Heston put as an American that is stepped until it no longer changes."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.case import Case
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.payoff import Ending, Placed
from jaxpricer.engines.spectral.perpetual import TAIL_DECAYS, PerpetualMethod, Scales, equivalent_put, heston_of
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem
from jaxpricer.engines.spectral.space import Space
from jaxpricer.numerics import elements

# The march lasts this many times the slowest decay, which leaves a millionth of what is still to gain.
_HORIZON_DECAYS = 14.0
# Elements gather within this share of the boundary's distance from the strike. The axis starts this factor, and this
# much, beyond the deepest boundary that Black-Scholes suggests, so that it ends where the put is surely exercised.
_BOUNDARY_WIDTH, _DEPTH_FACTOR, _DEPTH_MARGIN = 0.15, 1.5, 0.2


@dataclass(frozen=True)
class PerpetualMarch(PerpetualMethod):
    """Slower and coarser than collocation, but it needs no smooth boundary, which the Feller condition's failure takes
    away at low variance."""

    def pose(self, case: Case, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        model, rate, dividend_yield = heston_of(case), case.market.rate, case.market.dividend_yield
        wanted = model.v0 if cover.variances is None else cover.variances
        variance, powers, slowest = Scales.of(model, rate, dividend_yield, grid.variance_degree, wanted)
        edges = -jnp.log1p(-1 / powers)
        centres = jnp.stack([edges[0], jnp.interp(lax.stop_gradient(model.v0), variance.nodes()[0], edges)])
        widths = _BOUNDARY_WIDTH * jnp.minimum(-centres, 1.0)
        low, high = _DEPTH_FACTOR * edges[-1] - _DEPTH_MARGIN, TAIL_DECAYS / slowest
        mesh = elements.graded(low, high, centres[:1], centres, widths, grid.elements, grid.degree)
        zero, no = jnp.zeros(()), jnp.zeros(2, bool)
        space = Space.of(model, mesh, variance, rate, dividend_yield, zero, stepped=True)
        return Problem(space, Ending(Placed.on(space, case.terms.payoff), no, zero, no[0]), [], case.maturity, True)

    def for_unit_strike(self, case: Case) -> tuple[Case, Array]:
        """The equivalent put, with the maturity beyond which the right to wait is worth nothing."""
        put = equivalent_put(case)
        model, rate, carry = lax.stop_gradient((heston_of(put), put.market.rate, put.market.carry))
        level = jnp.maximum(model.theta, model.v0) + 1e-4
        decay = rate + jnp.minimum((carry - model.theta / 2) ** 2 / (8 * level), rate + level / 8)
        put = put._replace(terms=replace(put.terms, maturity=_HORIZON_DECAYS / decay))
        return put, jnp.log(put.market.spot / put.terms.strike)
