"""The perpetual Heston put: a Landau transform, collocation, and Gauss-Newton.

With x = ln(spot / boundary(v)) the free boundary is the line x = 0, and its log becomes one more unknown at each
variance node.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.contracts import Terms
from jaxpricer.engines.analytic import perpetual_powers
from jaxpricer.engines.method import Family, Method, Solved, Value, as_put
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.engines.spectral.features import Payoff
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.engines.spectral.problem import TODAY, Cover, Problem
from jaxpricer.engines.spectral.space import Space
from jaxpricer.fields import Fields
from jaxpricer.models import Heston
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.newton import gauss_newton

_DEGREES = {-1: (28, 18), 0: (38, 24), 1: (48, 30)}


def landau_operator(
    model: Heston, rate: Array, carry: Array, distance: Mesh, variance: Mesh, values: Array, log_boundary: Array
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


class Scales(NamedTuple):
    """Black-Scholes at the variance expected over the option's effective life: a first guess, and the grid's size."""

    variance: Mesh
    powers: Array  # of the spot, at each variance node
    slowest: Array  # the decay of the far tail

    @classmethod
    def of(cls, model: Heston, rate: Array, dividend_yield: Array, degree: int, cover: Array) -> "Scales":
        """The variance axis takes in the variances in `cover`."""
        model, rate, dividend_yield, cover = lax.stop_gradient((model, rate, dividend_yield, cover))
        high = jnp.maximum(model.variance_range(3 / (model.kappa + rate), 2.2 + degree / 16)[1], cover.max())
        variance = elements.single(0 * high, high, 0 * high, 0.05 * high, degree)
        memory = (2 * rate + 0.2) / (2 * rate + 0.2 + model.kappa)
        expected = jnp.maximum(model.theta + memory * (variance.nodes()[0] - model.theta), 1e-4 * high)
        slowest = -perpetual_powers(rate, dividend_yield, jnp.maximum(model.theta, expected.mean()))[0]
        # Vol of variance fattens the tail: no moment beyond about this power stays finite.
        slowest = 1 / (1 / slowest + model.sigma * (1 - model.rho) / (model.kappa + rate))
        return cls(variance, perpetual_powers(rate, dividend_yield, expected)[0], slowest)


def solve_put(model: Heston, rate: Array, dividend_yield: Array, level: int, cover: Array) -> PerpetualPut:
    along, across = _DEGREES[level]
    variance, powers, slowest = Scales.of(model, rate, dividend_yield, across, cover)
    distance = elements.single(0 * slowest, 12 / slowest, 0 * slowest, 0.4 / jnp.maximum(-powers[0], 1.0), along)
    start = jnp.exp(distance.nodes().T * powers[None]) / (1 - powers[None])
    slope = distance.derivatives()[0][0, 0]
    # The variance has no noise on the top node, so it cannot leave the axis.
    damped = Heston.from_fields(
        model.fields() | {"heston_sigma": model.sigma * jnp.ones((1, across + 1)).at[0, -1].set(0)}
    )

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

    root, unsettled = gauss_newton(residual, start[:-1].at[0].set(-jnp.log1p(-1 / powers)).ravel(), most_steps=15)
    return PerpetualPut(distance, variance, *unpack(root), unsettled)


def equivalent_put(fields: Fields) -> Fields:
    """The Heston put of the same value. For a call, the variance takes its law with the stock as numeraire."""
    put, zero = as_put(fields) | {"sign": -jnp.ones(())}, jnp.zeros(())
    if "vol" in fields:
        variance = fields["vol"] ** 2
        return put | dict(zip(Heston.columns().values(), (variance, zero + 1, variance, zero, zero), strict=True))
    model, call = Heston.from_fields(fields), fields["sign"] > 0
    kappa = jnp.where(call, model.kappa - model.rho * model.sigma, model.kappa)
    theta = jnp.where(call, model.kappa * model.theta / jnp.where(call, kappa, 1.0), model.theta)
    return put | {"heston_kappa": kappa, "heston_theta": theta, "heston_rho": -fields["sign"] * model.rho}


LONG_AMERICAN = Family(Heston, Terms("american"))


@dataclass(frozen=True)
class PerpetualMarch(Spectral):
    """The American's stepping, run to its steady state. Slower and coarser than collocation, but it needs no smooth
    boundary, which the Feller condition's failure takes away at low variance."""

    def pose(self, fields: Fields, x: Array, grid: Grid, cover: Cover = TODAY) -> Problem:
        model, rate, dividend_yield = Heston.from_fields(fields), fields["rate"], fields["dividend_yield"]
        wanted = model.v0 if cover.variances is None else cover.variances
        variance, powers, slowest = Scales.of(model, rate, dividend_yield, grid.variance_degree, wanted)
        edges = -jnp.log1p(-1 / powers)
        centres = jnp.stack([edges[0], jnp.interp(lax.stop_gradient(model.v0), variance.nodes()[0], edges)])
        widths = 0.15 * jnp.minimum(-centres, 1.0)
        mesh = elements.graded(
            1.5 * edges[-1] - 0.2, 12 / slowest, centres[:1], centres, widths, grid.elements, grid.degree
        )
        zero, no = jnp.zeros(()), jnp.zeros(2, bool)
        space = Space.of(model, mesh, variance, rate, dividend_yield, zero, stepped=True)
        return Problem(space, Payoff(zero - 1, zero, no, zero, no[0]), [], fields["maturity"], american=True)

    @staticmethod
    def with_horizon(put: Fields) -> Fields:
        """Add the maturity beyond which the right to wait is worth nothing."""
        rate, dividend_yield, theta = lax.stop_gradient((put["rate"], put["dividend_yield"], put["heston_theta"]))
        level = jnp.maximum(theta, lax.stop_gradient(put["heston_v0"])) + 1e-4
        return put | {
            "maturity": 14
            / (rate + jnp.minimum((rate - dividend_yield - theta / 2) ** 2 / (8 * level), rate + level / 8))
        }

    def for_unit_strike(self, fields: Fields) -> tuple[Fields, Array]:
        put = self.with_horizon(equivalent_put(fields))
        return put, jnp.log(put["spot"] / put["strike"])

    def from_unit_strike(self, unit: Value, fields: Fields) -> Value:
        return super().from_unit_strike(unit, as_put(fields))


@dataclass(frozen=True)
class PerpetualCollocation(Spectral):
    share_of_change: ClassVar[float] = 1.0

    def refined(self) -> Method:
        return PerpetualMarch(LONG_AMERICAN, max(self.level, 0))

    def for_tracing(self) -> Method:
        """Gauss-Newton does not always converge, and a traced call could not fall back."""
        return self.refined()

    def solve(self, fields: Fields) -> Solved:
        put, level = equivalent_put(fields), min(max(self.level, 0), 1) - self.checking
        model = Heston.from_fields(put)
        found = solve_put(model, put["rate"], put["dividend_yield"], level, model.v0)
        return Solved((found.values, found.log_boundary), (found.distance, found.variance, found.unsettled))

    def read(self, solved: Solved, fields: Fields) -> Value:
        put, (distance, variance, unsettled) = equivalent_put(fields), solved.fixed
        values, log_boundary = solved.moving
        found = PerpetualPut(distance, variance, values, log_boundary, unsettled)
        price = put["strike"] * found.price(jnp.log(put["spot"] / put["strike"]), put["heston_v0"])
        return Value(price, lax.stop_gradient(unsettled))
