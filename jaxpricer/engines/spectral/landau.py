"""The perpetual Heston put: a Landau transform, collocation, and Gauss-Newton.

The exercise boundary is an unknown function of the variance v. With x = ln(spot / boundary(v)) it is the fixed line x =
0, and its log becomes one more unknown at each variance node. On that line the value equals the payoff, and the extra
equation is smooth pasting: the slope equals the payoff's too. Far out the value is zero.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.engines import Case, Solved, Value
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.spectral.perpetual import TAIL_DECAYS, PerpetualMethod, Scales, equivalent_put, square_root_model
from jaxpricer.engines.spectral.steady_state import PerpetualMarch
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.newton import gauss_newton

# The degrees in x and in the variance, by level. The solve is dense, so its cost is the cube of their product.
_DEGREES = {-1: (28, 18), 0: (38, 24), 1: (48, 30)}
# Nodes cluster within this many decay lengths of the exercise boundary.
_BOUNDARY_WIDTH = 0.4
_MOST_STEPS = 15


def landau_operator(
    model: SquareRootVariance,
    rate: Array,
    carry: Array,
    distance: Mesh,
    variance: Mesh,
    values: Array,
    log_boundary: Array,
) -> Array:
    """The Heston operator on `values`, indexed by (x, variance). Below, b is the log of the exercise boundary."""
    (d_x, d_xx), (d_v, d_vv) = ([d[0] for d in mesh.derivatives()] for mesh in (distance, variance))
    v, b_v, b_vv = variance.nodes(), (d_v @ log_boundary)[None], (d_vv @ log_boundary)[None]
    u_x, u_xx = d_x @ values, d_xx @ values
    # Derivatives in the variance at a fixed spot, not at a fixed distance.
    u_v, u_xv = values @ d_v.T - b_v * u_x, u_x @ d_v.T - b_v * u_xx
    u_vv = values @ d_vv.T - 2 * b_v * u_xv - b_v**2 * u_xx - b_vv * u_x
    diffusion = v * (0.5 * (u_xx - u_x) + model.rho * model.sigma * u_xv + 0.5 * model.sigma**2 * u_vv)
    return diffusion + carry * u_x + model.kappa * (model.theta - v) * u_v - rate * values


class PerpetualPut(NamedTuple):
    """The solution for a unit strike."""

    distance: Mesh  # the x axis
    variance: Mesh
    values: Array
    log_boundary: Array
    last_step: Array  # the size of the last Gauss-Newton step, which is tiny if it converged

    def boundary_at(self, variance: Array) -> Array:
        return self.variance.locate(variance)[1] @ self.log_boundary

    def price(self, x: Array, variance: Array) -> Array:
        beyond, intrinsic = x - self.boundary_at(variance), -jnp.expm1(x)
        held = self.distance.locate(beyond)[1] @ (self.values @ self.variance.locate(variance)[1])
        return jnp.where(beyond > 0, hold_within(held, jnp.maximum(intrinsic, 0.0)), intrinsic)


def solve_put(model: SquareRootVariance, rate: Array, dividend_yield: Array, level: int, cover: Array) -> PerpetualPut:
    """The variance axis is wide enough to include the variances in `cover`.

    The first guess is Black-Scholes's perpetual at each variance node, which decays as the spot to one of `powers`.
    """
    x_degree, variance_degree = _DEGREES[level]
    variance, powers, slowest = Scales.of(model, rate, dividend_yield, variance_degree, cover)
    distance = elements.single(
        0 * slowest, TAIL_DECAYS / slowest, 0 * slowest, _BOUNDARY_WIDTH / jnp.maximum(-powers[0], 1.0), x_degree
    )
    start = jnp.exp(distance.nodes().T * powers[None]) / (1 - powers[None])
    slope = distance.derivatives()[0][0, 0]
    # Diffusion in the variance is switched off at the largest node, so that the variance cannot leave the axis.
    damped = eqx.tree_at(
        lambda model: model.sigma, model, model.sigma * jnp.ones((1, variance_degree + 1)).at[0, -1].set(0)
    )

    def unpack(unknowns: Array) -> tuple[Array, Array]:
        """The values at every node, and the log of the boundary.

        The unknowns are that log, and then the values at the inner x nodes. The two ends' values are known.
        """
        table = unknowns.reshape(x_degree, variance_degree + 1)
        return jnp.concatenate([-jnp.expm1(table[:1]), table[1:], 0 * table[:1]]), table[0]

    def residual(unknowns: Array) -> Array:
        """Smooth pasting on the boundary, and the pricing equation at the inner nodes."""
        values, log_boundary = unpack(unknowns)
        equation = landau_operator(damped, rate, rate - dividend_yield, distance, variance, values, log_boundary)
        # Smooth pasting needs diffusion, so at zero variance we extrapolate the boundary linearly instead.
        curvature = jnp.diff(jnp.diff(log_boundary[:3]) / jnp.diff(variance.nodes()[0, :3]))[0]
        pasting = (slope @ values + jnp.exp(log_boundary)).at[0].set(curvature)
        return equation[:-1].at[0].set(pasting).ravel()

    guess = start[:-1].at[0].set(-jnp.log1p(-1 / powers)).ravel()
    root, last_step = gauss_newton(residual, guess, most_steps=_MOST_STEPS)
    return PerpetualPut(distance, variance, *unpack(root), last_step)


@dataclass(frozen=True)
class PerpetualCollocation(PerpetualMethod):
    """The error is the difference from a solve of lower degree, plus the size of the last Gauss-Newton step."""

    share_of_change: ClassVar[float] = 1.0

    @classmethod
    def declines(cls, case: Case) -> Numeric | None:
        """Declines a variance that gets near zero, where the exercise boundary is too rough for collocation."""
        model = case.model
        return model.sigma**2 > model.kappa * model.theta if isinstance(model, SquareRootVariance) else None

    @property
    def extra_prices(self) -> int:
        return 0

    def choose_error_control(self) -> ErrorControl:
        """Gauss-Newton may not converge. A traced call cannot change its method afterwards, so it steps in time."""
        stepping = PerpetualMarch(self.family, max(self.level, 0))
        return replace(super().choose_error_control(), step=0, fallback=stepping, traced=stepping)

    def solve(self, case: Case) -> Solved:
        put, level = equivalent_put(case), min(max(self.level, 0), 1) - self.checking
        distance, variance, values, log_boundary, last_step = solve_put(
            square_root_model(put), put.market.rate, put.market.dividend_yield, level, put.vol
        )
        return Solved((values, log_boundary), (distance, variance, last_step))

    def read(self, solved: Solved, case: Case) -> Value:
        put, (distance, variance, last_step) = equivalent_put(case), solved.auxiliary
        values, log_boundary = solved.solution
        solution = PerpetualPut(distance, variance, values, log_boundary, last_step)
        price = put.terms.strike * solution.price(jnp.log(put.market.spot / put.terms.strike), put.vol)
        return Value(price, lax.stop_gradient(last_step))
