"""Black-Scholes Americans by collocation of the exercise boundary.

Reference: Andersen, Lake and Offengenden, High-performance American option pricing (2016). Everything is for a put
with a unit strike; arrays have the batch on their last axis.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric
from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.analytic.perpetual import earnings
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.integral.boundary import Put, Scheme, boundary_at, deepening, normal_pair, pastes, solve_boundary
from jaxpricer.engines.method import Derivatives, Found, Layout, Leg, Method, Solved, Value
from jaxpricer.models import BlackScholes
from jaxpricer.numerics import chebyshev, elementary, quadrature
from jaxpricer.numerics.fusion import summed
from jaxpricer.numerics.guards import hold_within

# With many nodes, system A can run away when the yield is just above the rate.
SCHEMES = {
    -1: Scheme(nodes=4, points=4, sweeps=1, pricing_points=12, most_drift=2.0),
    0: Scheme(nodes=8, points=7, sweeps=3, pricing_points=24),
    1: Scheme(nodes=12, points=12, sweeps=4, pricing_points=48, may_paste=False),
    2: Scheme(nodes=24, points=32, sweeps=8, pricing_points=128, may_paste=False),
    3: Scheme(nodes=32, points=64, sweeps=16, pricing_points=2048, may_paste=False),
}
# Once the drift has carried the spot this many deviations from the boundary, more time adds nothing that shows.
_PERPETUAL_DEVIATIONS = 6.0
# The weights of the error estimate, which come from comparing its parts with the finest scheme's prices on random puts;
# `test_integral_sweep` checks them. Lower ones would pass bad prices, and higher ones refine good ones.
_OF_LAST_SWEEP, _OF_BOUNDARY_TAIL, _OF_RUNAWAY = 0.05, 0.015, 0.1
# Sweeps that still move far are converging slowly: the weight gains this many times the move, up to this.
_OF_LAST_SWEEP_SQUARED, _MOST_FOR_SLOW_SWEEPS = 5.0, 0.5
# A boundary that levels off early in the option's life has coefficients that fall slowly. The weight on the last two
# grows with the squared drift, in deviations, up to this many times.
_MOST_FOR_SLOW_TAIL = 10.0
# A boundary within this of its limit is lost in rounding, and is not running away however it moves.
_LEAST_DEPTH = 1e-9
# The most that a scheme was seen to be out beyond its `most_drift`.
_BEYOND_ITS_DRIFT = 3e-3
# Where drift outweighs vol the integrand has a near-kink, and Gauss no longer doubles its interpolant's digits.
_OF_SMOOTH_INTEGRAND, _OF_KINKED_INTEGRAND = 1e-4, 3e-2


class _Premium(NamedTuple):
    value: Array
    sensitivity: Array  # to a shift in the log of the boundary
    error: Array


def _premium(put: Put, depth: Array, moneyness: Array, count: int) -> _Premium:
    """The interest on the strike less the yield on the spot, earned while the spot is beyond the boundary."""
    deviation = put.vol * jnp.sqrt(put.maturity)
    # Near the boundary the integrand turns within a short time, and gamma comes from that layer: gather points there.
    layer = lax.stop_gradient(jnp.clip(jnp.abs(moneyness - put.log_limit + depth[-1]) / deviation, 1e-5, 2.0))
    extent = elementary.log(1 / layer + jnp.sqrt(1 / layer**2 + 1))[None]
    nodes, weights = quadrature.gauss(count)[0][:, None], quadrature.gauss(count)[1]
    rising = jnp.exp(extent * np.sin(np.pi / 2 * nodes))
    root = layer[None] * (rising - 1 / rising) / 2
    measure = (
        root * (layer * put.maturity)[None] * (rising + 1 / rising) * extent * (np.pi / 2 * np.cos(np.pi / 2 * nodes))
    )

    row = Put(*(value[None] for value in put))
    time, spread = row.maturity * root**2, deviation[None] * root
    log_boundary = row.log_limit - boundary_at(depth, jnp.sqrt(jnp.maximum(1 - root**2, 0.0)))
    log_forward = moneyness[None] + (row.rate - row.dividend_yield) * time
    lower = (log_forward - log_boundary) / spread - spread / 2
    (lower_tail, density), (upper_tail, _) = normal_pair(-lower), normal_pair(-lower - spread)
    measure *= jnp.exp(-row.rate * time)
    integrand = measure * (row.rate * lower_tail - row.dividend_yield * jnp.exp(log_forward) * upper_tail)
    sensitivity = measure * jnp.abs(row.rate - row.dividend_yield * jnp.exp(log_boundary)) * density / spread
    roughness = jnp.abs(quadrature.highest_modes(count) @ integrand).sum(axis=0)
    return _Premium(summed(integrand, weights), summed(sensitivity, weights), roughness)


def unit_put(case: Case) -> Put:
    """The put equivalent to each row, cut short where a strong drift has made it perpetual."""
    market, vol = case.as_put().market, case.vol
    horizon = _PERPETUAL_DEVIATIONS**2 * vol**2 / jnp.maximum(market.carry - vol**2 / 2, 1e-30) ** 2
    maturity = jnp.where(case.maturity < horizon, case.maturity, lax.stop_gradient(horizon))
    return Put(market.rate, market.dividend_yield, vol, maturity)


def american_value(case: Case, scheme: Scheme) -> Value:
    return _value_from_boundary(case, scheme, *solve_boundary(scheme, unit_put(case)))


def _value_from_boundary(case: Case, scheme: Scheme, depth: Array, unsettled: Array) -> Value:
    symmetric, put = case.as_put(), unit_put(case)
    strike = symmetric.terms.strike
    moneyness = jnp.log(symmetric.market.spot / strike)
    premium = _premium(put, depth, moneyness, scheme.pricing_points)
    forward = moneyness + (put.rate - put.dividend_yield) * put.maturity
    european = jnp.exp(-put.rate * put.maturity) * black(-jnp.ones(()), forward, put.vol * jnp.sqrt(put.maturity))

    intrinsic = -jnp.expm1(moneyness)
    held = hold_within(european + premium.value, jnp.maximum(intrinsic, european))
    price = jnp.where(moneyness > put.log_limit - depth[-1], held, intrinsic)
    error = _estimated_error(scheme, put, depth, unsettled, premium)
    return Value(strike * price, lax.stop_gradient(error * strike / case.terms.strike))


def _estimated_error(scheme: Scheme, put: Put, depth: Array, unsettled: Array, premium: _Premium) -> Array:
    carry = put.rate - put.dividend_yield
    unresolved = chebyshev.tail(jnp.pad(depth, ((1, 0), (0, 0))) ** 2, 0) / depth[-1]
    squared_drift = ((carry / put.vol) ** 2 + put.vol**2 / 4) * put.maturity
    of_tail = _OF_BOUNDARY_TAIL * jnp.minimum(1 + squared_drift, _MOST_FOR_SLOW_TAIL)
    of_sweep = _OF_LAST_SWEEP + jnp.minimum(_OF_LAST_SWEEP_SQUARED * unsettled, _MOST_FOR_SLOW_SWEEPS)
    of_integrand = jnp.where(pastes(carry, put.vol, put.maturity), _OF_SMOOTH_INTEGRAND, _OF_KINKED_INTEGRAND)
    error = premium.sensitivity * (of_sweep * unsettled + of_tail * unresolved) + of_integrand * premium.error + 1e-12
    error += jnp.where(squared_drift > scheme.most_drift**2, _BEYOND_ITS_DRIFT, 0.0)
    # A boundary that has run away has no sensitivity left to show it by.
    return error + _OF_RUNAWAY * put.rate * put.maturity * (unsettled / (depth.max(axis=0) + _LEAST_DEPTH)) ** 3


@dataclass(frozen=True)
class BoundaryIntegral(Method):
    engine: ClassVar[str] = "integral"
    scope: ClassVar[str] = "Black-Scholes Americans with one exercise boundary, and no barrier, curve or cash dividend"
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 32), Layout(16, 256))
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    knows_ageing: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_plain = family.terms.barrier is None and not (family.dates or family.curves or family.is_perpetual)
        return family.model is BlackScholes and family.terms.is_american and is_plain

    @classmethod
    def declines(cls, case: Case) -> Numeric:
        """At a negative rate the exercise region has two boundaries."""
        return earnings(case)[0] < 0

    def for_accuracy(self, accuracy: str) -> Self:
        return self.at({"fast": -1, "standard": 0, "high": 2}[accuracy])

    def refined(self) -> Method | None:
        """What is too hard for the coarsest scheme is often too hard for the next to judge."""
        return self.at(2) if self.level < 0 else super().refined()

    def effort(self, case: Case) -> np.ndarray:
        return ~pastes(case.market.carry, case.vol, case.maturity)

    def tolerance(self, accuracy: str) -> float:
        return {"fast": 1e-4, "standard": 1e-6, "high": 1e-8}[accuracy]

    def legs(self, case: Case) -> list[Leg]:
        """Near expiry the boundary turns sharply with the rate over the yield, so rho needs more nodes than a price."""
        if self.level != 0:
            return [Leg(self, case)]
        return [Leg(self, case, Derivatives.NOT_OF_CARRY), Leg(self.at(1), case, Derivatives.OF_CARRY)]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        return legs[0]._replace(derivatives=legs[-1].derivatives | legs[0].derivatives)

    def solve(self, case: Case) -> Solved:
        put = unit_put(case)
        depth, unsettled = solve_boundary(SCHEMES[self.level], put)
        # A put that has been cut short is as good as perpetual, and does not age.
        pace = jnp.where(put.maturity < case.maturity, 0.0, -1 / put.maturity)
        return Solved(depth, unsettled, ageing=pace[None] * deepening(depth))

    def read(self, solved: Solved, case: Case) -> Value:
        return _value_from_boundary(case, SCHEMES[self.level], solved.moving, solved.fixed)
