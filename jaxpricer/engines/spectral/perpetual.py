"""The perpetual Heston put: a Landau transform, collocation, and Gauss-Newton.

With x = ln(spot / boundary(v)) the free boundary is the line x = 0, and its log becomes one more unknown at each
variance node.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.analytic import perpetual_powers
from jaxpricer.engines.method import Layout, Method, Value, as_put
from jaxpricer.fields import Fields
from jaxpricer.models import Heston
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.newton import gauss_newton

_DEGREES = {-2: (14, 8), -1: (22, 13), 0: (30, 19), 1: (40, 27), 2: (50, 35)}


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


def solve_put(model: Heston, rate: Array, dividend_yield: Array, level: int, cover: Array) -> PerpetualPut:
    """The variance axis takes in the variances in `cover`."""
    fixed, (interest, payout) = lax.stop_gradient(model), lax.stop_gradient((rate, dividend_yield))
    along, across = _DEGREES[level]
    high = jnp.maximum(
        fixed.variance_range(3 / (fixed.kappa + interest), 1.9 + across / 16)[1], lax.stop_gradient(cover).max()
    )
    variance = elements.single(0 * high, high, 0 * high, 0.04 * high, across)

    # Black-Scholes, at the variance expected over the option's effective life, is the first guess.
    memory = (2 * interest + 0.2) / (2 * interest + 0.2 + fixed.kappa)
    expected = fixed.theta + memory * (variance.nodes()[0] - fixed.theta)
    powers = perpetual_powers(interest, payout, jnp.maximum(expected, 1e-4 * high))[0]
    slowest = -perpetual_powers(interest, payout, jnp.maximum(fixed.theta, expected.mean()))[0]
    # Vol of variance fattens the tail: no moment beyond about this power stays finite.
    slowest = 1 / (1 / slowest + fixed.sigma * (1 - fixed.rho) / (fixed.kappa + interest))
    distance = elements.single(0 * high, 12 / slowest, 0 * high, 0.15 / jnp.maximum(-powers[0], 1.0), along)
    start = jnp.exp(distance.nodes().T * powers[None]) / (1 - powers[None])
    slope = distance.derivatives()[0][0, 0]

    def unpack(unknowns: Array) -> tuple[Array, Array]:
        table = unknowns.reshape(along, across + 1)
        return jnp.concatenate([-jnp.expm1(table[:1]), table[1:], 0 * table[:1]]), table[0]

    def residual(unknowns: Array) -> Array:
        values, log_boundary = unpack(unknowns)
        equation = landau_operator(model, rate, rate - dividend_yield, distance, variance, values, log_boundary)
        return equation[:-1].at[0].set(slope @ values + jnp.exp(log_boundary)).ravel()

    root, unsettled = gauss_newton(residual, start[:-1].at[0].set(-jnp.log1p(-1 / powers)).ravel())
    return PerpetualPut(distance, variance, *unpack(root), unsettled)


def symmetric_model(fields: Fields) -> Heston:
    """The model of the equivalent put. For a call that is the variance's law with the stock as numeraire."""
    if "vol" in fields:
        variance, zero = fields["vol"] ** 2, jnp.zeros(())
        return Heston.from_fields(
            dict(zip(Heston.columns().values(), (variance, zero + 1, variance, zero, zero), strict=True))
        )
    model, call = Heston.from_fields(fields), fields["sign"] > 0
    kappa = jnp.where(call, model.kappa - model.rho * model.sigma, model.kappa)
    theta = jnp.where(call, model.kappa * model.theta / jnp.where(call, kappa, 1.0), model.theta)
    return Heston.from_fields(
        fields | {"heston_kappa": kappa, "heston_theta": theta, "heston_rho": -fields["sign"] * model.rho}
    )


@dataclass(frozen=True)
class PerpetualCollocation(Method):
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(4, 32), Layout(2, 1024))
    shared_cost: ClassVar[float] = 3000.0
    finest: ClassVar[int] = 2

    @property
    def row_fields(self) -> frozenset[str]:
        return frozenset({"spot", "strike"})

    def tolerance(self, accuracy: str) -> float:
        return {"fast": 6e-4, "standard": 2e-5, "high": 2e-6}[accuracy]

    def value(self, fields: Fields) -> Value:
        def unit_price(fields: Fields, level: int) -> tuple[Array, Array]:
            put, model = as_put(fields), symmetric_model(fields)
            solution = solve_put(model, put["rate"], put["dividend_yield"], level, model.v0)
            return put["strike"] * solution.price(jnp.log(put["spot"] / put["strike"]), model.v0), solution.unsettled

        price, unsettled = unit_price(fields, self.level)
        coarse, _ = unit_price(lax.stop_gradient(fields), self.level - 1)
        return Value(price, lax.stop_gradient(jnp.abs(price - coarse) / fields["strike"] + unsettled))
