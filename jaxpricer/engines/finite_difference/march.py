"""Time steps from expiry back to today.

The scheme is TR-BDF2, written as two solves with one matrix. It is of second order, and it damps the rough modes that
each change of the local vol excites. An American's constraint is split off by a Lagrange multiplier, as in
`spectral.stepping`.

In the time to expiry, du/dt = A u = carry S u_S + vol^2 S^2 u_SS / 2 - rate u. For a step h, let M = I - a h A with
a = 1 - 1 / sqrt(2). The first solve, M w = u, gives the midpoint w of the trapezoidal stage. The second is the BDF2
stage, M u_new = w + sqrt(2) (w - u). An American's multiplier is the rate at which exercise adds value at each node.
It is a source in both solves. Then h times it is taken away, and the shortfall from the payoff, over h, replaces it.

The three grids form one tridiagonal system. The finest takes every step, the next every second one, and the coarsest
every fourth. While a grid waits, its rows of the matrix are those of the identity.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.engines.finite_difference.events import Nodes, on_date
from jaxpricer.engines.finite_difference.grids import STRIDES
from jaxpricer.engines.spectral.stepping import kink_width
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import positive_part
from jaxpricer.numerics.tridiagonal import solve_tridiagonal

_IMPLICIT_SHARE = 1 - math.sqrt(0.5)
# The interval before one of the contract's own dates starts from a kink, so it has at least this share of the steps.
_AFTER_A_KINK = 0.2


def _stencils(nodes: Nodes) -> tuple[Array, Array]:
    """For S d/dS and S^2 d2/dS2 / 2, the weights of the node below and of the node above. Both are exact for stock.

    Each is (below or above, node), and a node's own weight is minus the sum of the two. At a free end, which is one
    that is not a barrier, the value is taken to be linear in the spot.
    """
    spots, (is_lowest, is_highest) = nodes.spots, nodes.layout.is_end
    down, up = (
        jnp.where(end, 1.0, abs(jnp.roll(spots, by) / spots - 1)) for by, end in ((1, is_lowest), (-1, is_highest))
    )
    is_inner, span = ~(is_lowest | is_highest), down + up
    first = jnp.stack([-up / (down * span), down / (up * span)]) * is_inner[None]
    first += jnp.stack([-(is_highest / down), is_lowest / up])
    return stored((first, jnp.stack([1 / (down * span), 1 / (up * span)]) * is_inner[None]))


def solve(case: Case, nodes: Nodes, steps: int, refinement: int) -> Array:
    """Today's values. The coarsest grid takes about `steps` steps, each of which is split into `refinement`."""
    terms, model, stride, is_free = case.terms, case.model, nodes.layout.stride, ~nodes.is_absorbing
    assert isinstance(model, WithLeverage)
    (first, second), log_spots = _stencils(nodes), jnp.log(nodes.spots * terms.strike)
    gain = terms.sign * (nodes.spots - 1) if terms.is_american else None
    dates = jnp.concatenate(
        [case.maturity[None], *terms.dates(), *([paid.times] if (paid := case.market.dividends) else [])]
    )
    stops = jnp.concatenate([dates, *case.pillars()])

    def one_interval(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """From just after the time `end`, through its events and back to the date or pillar before it."""
        end, values = state
        earlier = jnp.where((stops < end - SAME_TIME) & (stops >= SAME_TIME), stops, 0.0)
        start = earlier[jnp.argmax(earlier)]
        # A kink must be smoothed by today, so the steps are a share of the time to the nearest date at or after `end`.
        kink = lax.stop_gradient(jnp.where(dates > end - SAME_TIME, dates, jnp.inf).min())
        share = jnp.maximum(lax.stop_gradient(end - start) / kink, _AFTER_A_KINK * (kink < end + SAME_TIME))
        count = STRIDES[-1] * refinement * jnp.maximum(jnp.ceil(steps * share - 1e-6), 1).astype(int)

        middle = lax.stop_gradient((start + end) / 2)
        market = case.market.at(middle)
        sides = market.carry * first + (model.leverage_at(middle, log_spots) ** 2)[None] * second
        lengths = (end - start) / count * stride * is_free
        # The three diagonals of -a h A, as (diagonal, node). On a barrier h is zero, so the value stays as it is.
        bands = stored(
            -_IMPLICIT_SHARE * lengths[None] * jnp.stack([sides[0], -sides.sum(axis=0) - market.rate, sides[1]])
        )

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # A grid moves when its stride, which is a power of two, divides index + 1.
            (values, multiplier), moves = state, (index + 1) & (stride - 1) == 0
            matrix = (bands * moves[None]).at[1].add(1.0)
            source = 0.0 if gain is None else _IMPLICIT_SHARE * (earned := multiplier * lengths * moves)
            halfway = solve_tridiagonal(matrix, values + source)
            values = solve_tridiagonal(matrix, halfway + math.sqrt(2) * (halfway - values) + source)
            if gain is None:
                return values, multiplier
            width = kink_width((end - start) / count, market.rate - market.dividend_yield * nodes.spots)
            shortfall = jnp.where(moves & (gain > 0), positive_part(gain - values + earned, width), 0.0)
            return values - earned + shortfall, jnp.where(
                moves, shortfall * count / ((end - start) * stride), multiplier
            )

        values = on_date(case, nodes, values, end)
        multiplier = 0 * values
        if gain is not None:  # where exercise is already best, it goes on earning the interest less the yield
            earnings = terms.sign * (market.dividend_yield * nodes.spots - market.rate)
            multiplier = jnp.where((gain > 0) & (values < gain + 1e-12), jnp.maximum(earnings, 0.0), 0.0)
        return start, lax.fori_loop(0, count, step, (values, multiplier))[0]

    rebate = 0.0 if terms.barrier is None else terms.barrier.rebate
    at_expiry = jnp.where(is_free, nodes.amounts(terms.payoff), rebate if gain is None else jnp.maximum(rebate, gain))
    return lax.while_loop(lambda state: state[0] > 0, one_interval, (case.maturity, at_expiry))[1]
