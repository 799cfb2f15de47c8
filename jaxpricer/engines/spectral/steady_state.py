"""The perpetual Heston put as an American that is stepped until it no longer changes.

There is no test for convergence. `for_unit_strike` chooses a maturity so long that the American is worth almost as much
as the perpetual, and the engine's usual time stepping solves it on the grid from `pose`.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case, Grid
from jaxpricer.engines.spectral.payoff import Conditions, PlacedPayoff
from jaxpricer.engines.spectral.perpetual import TAIL_DECAYS, PerpetualMethod, Scales, equivalent_put, square_root_model
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem
from jaxpricer.engines.spectral.space import Space
from jaxpricer.numerics import elements

# The horizon is this multiple of the slowest decay time, which leaves out a millionth of the remaining value.
_HORIZON_DECAYS = 14.0
# Elements cluster within this share of the boundary's distance from the strike. The axis starts beyond the deepest
# Black-Scholes boundary, by this factor and this margin, so that the put is surely exercised at its lower end.
_BOUNDARY_WIDTH, _DEPTH_FACTOR, _DEPTH_MARGIN = 0.15, 1.5, 0.2


@dataclass(frozen=True)
class PerpetualMarch(PerpetualMethod):
    """Slower and coarser than collocation, but copes with the rough exercise boundary when sigma^2 > kappa theta."""

    def pose(self, case: Case, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        """An American put, on a grid whose elements cluster at two guesses of the exercise boundary.

        They are the Black-Scholes perpetual's, at zero variance and at today's.
        """
        model, rate, dividend_yield = square_root_model(case), case.market.rate, case.market.dividend_yield
        wanted = model.v0 if cover.variances is None else cover.variances
        variance, powers, slowest = Scales.of(model, rate, dividend_yield, grid.variance_degree, wanted)
        # The Black-Scholes boundary at each variance node is ln(spot / strike) = ln(p / (p - 1)), for its power p.
        boundaries = -jnp.log1p(-1 / powers)
        centres = jnp.stack([boundaries[0], jnp.interp(lax.stop_gradient(model.v0), variance.nodes()[0], boundaries)])
        widths = _BOUNDARY_WIDTH * jnp.minimum(-centres, 1.0)
        low, high = _DEPTH_FACTOR * boundaries[-1] - _DEPTH_MARGIN, TAIL_DECAYS / slowest
        mesh = elements.graded(low, high, centres[:1], centres, widths, grid.elements, grid.degree)
        zero, neither = jnp.zeros(()), jnp.zeros(2, bool)
        space = Space.of(model, mesh, variance, rate, dividend_yield, zero, stepped=True)
        conditions = Conditions(
            PlacedPayoff.on(space, case.terms.payoff), absorbing=neither, rebate=zero, capped=neither[0]
        )
        return Problem(space, conditions, [], case.maturity, american=True)

    def for_unit_strike(self, case: Case) -> tuple[Case, Array]:
        """The equivalent put, with the maturity beyond which the right to wait is worth nothing."""
        put = equivalent_put(case)
        model, rate, carry = lax.stop_gradient((square_root_model(put), put.market.rate, put.market.carry))
        level = jnp.maximum(model.theta, model.v0) + 1e-4
        # At a constant variance v, the gap to the perpetual decays at rate + drift^2 / (2 v), where the drift is the
        # log-spot's. To be safe we take a high v (`level`) and a quarter of the second term, and cap that too.
        decay = rate + jnp.minimum((carry - model.theta / 2) ** 2 / (8 * level), rate + level / 8)
        put = put._replace(terms=replace(put.terms, maturity=_HORIZON_DECAYS / decay))
        return put, jnp.log(put.market.spot / put.terms.strike)
