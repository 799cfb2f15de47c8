"""The perpetual Heston put: a Landau transform, collocation, and Gauss-Newton.

With x = ln(spot / boundary(v)) the free boundary is the line x = 0, and its log becomes one more unknown at each
variance node.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.engines.case import Case
from jaxpricer.engines.method import Method, Solved, Value
from jaxpricer.engines.spectral.perpetual import TAIL_DECAYS, PerpetualMethod, Scales, equivalent_put, heston_of
from jaxpricer.engines.spectral.steady_state import PerpetualMarch
from jaxpricer.models.heston import SquareRootVariance
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.newton import gauss_newton

# By level, along the distance and across the variance. The solve is dense, so its cost is the cube of their product.
_DEGREES = {-1: (28, 18), 0: (38, 24), 1: (48, 30)}
# Nodes gather within this many decays of the boundary.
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
    """The pricing operator on `values`, which are indexed by (distance from the boundary, variance)."""
    (along, along_twice), (across, across_twice) = ([d[0] for d in mesh.derivatives()] for mesh in (distance, variance))
    v, tilt, bend = variance.nodes(), (across @ log_boundary)[None], (across_twice @ log_boundary)[None]
    u_x, u_xx = along @ values, along_twice @ values
    # Derivatives in the variance at a fixed spot, not at a fixed distance.
    u_v, u_xv = values @ across.T - tilt * u_x, u_x @ across.T - tilt * u_xx
    u_vv = values @ across_twice.T - 2 * tilt * u_xv - tilt**2 * u_xx - bend * u_x
    diffusion = v * (0.5 * (u_xx - u_x) + model.rho * model.sigma * u_xv + 0.5 * model.sigma**2 * u_vv)
    return diffusion + carry * u_x + model.kappa * (model.theta - v) * u_v - rate * values


class PerpetualPut(NamedTuple):
    """The solution for a unit strike."""

    distance: Mesh
    variance: Mesh
    values: Array
    log_boundary: Array
    unsettled: Array

    def boundary_at(self, variance: Array) -> Array:
        return self.variance.locate(variance)[1] @ self.log_boundary

    def price(self, x: Array, variance: Array) -> Array:
        beyond, intrinsic = x - self.boundary_at(variance), -jnp.expm1(x)
        held = self.distance.locate(beyond)[1] @ (self.values @ self.variance.locate(variance)[1])
        return jnp.where(beyond > 0, hold_within(held, jnp.maximum(intrinsic, 0.0)), intrinsic)


def solve_put(model: SquareRootVariance, rate: Array, dividend_yield: Array, level: int, cover: Array) -> PerpetualPut:
    along, across = _DEGREES[level]
    variance, powers, slowest = Scales.of(model, rate, dividend_yield, across, cover)
    distance = elements.single(
        0 * slowest, TAIL_DECAYS / slowest, 0 * slowest, _BOUNDARY_WIDTH / jnp.maximum(-powers[0], 1.0), along
    )
    start = jnp.exp(distance.nodes().T * powers[None]) / (1 - powers[None])
    slope = distance.derivatives()[0][0, 0]
    # The variance has no noise on the top node, so it cannot leave the axis.
    damped = eqx.tree_at(lambda model: model.sigma, model, model.sigma * jnp.ones((1, across + 1)).at[0, -1].set(0))

    def unpack(unknowns: Array) -> tuple[Array, Array]:
        table = unknowns.reshape(along, across + 1)
        return jnp.concatenate([-jnp.expm1(table[:1]), table[1:], 0 * table[:1]]), table[0]

    def residual(unknowns: Array) -> Array:
        values, log_boundary = unpack(unknowns)
        equation = landau_operator(damped, rate, rate - dividend_yield, distance, variance, values, log_boundary)
        # At zero variance there is no diffusion to paste smoothly, so the boundary just carries on straight.
        bend = jnp.diff(jnp.diff(log_boundary[:3]) / jnp.diff(variance.nodes()[0, :3]))[0]
        pasting = (slope @ values + jnp.exp(log_boundary)).at[0].set(bend)
        return equation[:-1].at[0].set(pasting).ravel()

    root, unsettled = gauss_newton(
        residual, start[:-1].at[0].set(-jnp.log1p(-1 / powers)).ravel(), most_steps=_MOST_STEPS
    )
    return PerpetualPut(distance, variance, *unpack(root), unsettled)


@dataclass(frozen=True)
class PerpetualCollocation(PerpetualMethod):
    share_of_change: ClassVar[float] = 1.0

    @classmethod
    def declines(cls, case: Case) -> Numeric | None:
        """Where the variance gets near zero, the boundary is too rough."""
        model = case.model
        return model.sigma**2 > model.kappa * model.theta if isinstance(model, SquareRootVariance) else None

    @property
    def prices_beside(self) -> int:
        return 0

    def refined(self) -> Method:
        return PerpetualMarch(self.family, max(self.level, 0))

    def for_tracing(self) -> Method:
        """Gauss-Newton does not always converge, and a traced call could not fall back."""
        return self.refined()

    def solve(self, case: Case) -> Solved:
        put, level = equivalent_put(case), min(max(self.level, 0), 1) - self.checking
        found = solve_put(heston_of(put), put.market.rate, put.market.dividend_yield, level, put.vol)
        return Solved((found.values, found.log_boundary), (found.distance, found.variance, found.unsettled))

    def read(self, solved: Solved, case: Case) -> Value:
        put, (distance, variance, unsettled) = equivalent_put(case), solved.fixed
        values, log_boundary = solved.moving
        found = PerpetualPut(distance, variance, values, log_boundary, unsettled)
        price = put.terms.strike * found.price(jnp.log(put.market.spot / put.terms.strike), put.vol)
        return Value(price, lax.stop_gradient(unsettled))
