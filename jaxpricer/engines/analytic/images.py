"""Continuous Black-Scholes knock-outs, single and double, by the method of images."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.method import Layout, Method, Solved, Value
from jaxpricer.models import BlackScholes
from jaxpricer.numerics.elementary import mills_ratio
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import KnockOut

# After this many squared corridor widths of variance the survival probability is below 1e-12; up to then the images
# beyond the ninth are as small.
_CORRIDOR_LIFE, _IMAGES = 6.0, 9
# No path goes this many deviations, so an absent barrier stands there.
_OUT_OF_REACH = 12.0
# Below this decay a rebate's value comes from this many terms of a series, which is then exact to rounding.
_SERIES_DECAY, _SERIES_TERMS = 0.05, 16


def _tail(exponent: Array, x: Array) -> Array:
    """exp(exponent) times the normal tail beyond x >= 0. At low vol each factor alone leaves the float range."""
    return jnp.exp(exponent - x * x / 2) * mills_ratio(x) / math.sqrt(2 * math.pi)


def _mass(exponent: Array, low: Array, high: Array) -> Array:
    """exp(exponent) times the normal probability of (low, high)."""
    low_side, high_side = jnp.where(low < 0, -1.0, 1.0), jnp.where(high < 0, -1.0, 1.0)
    whole = jnp.exp(jnp.where(low_side < high_side, exponent, -1e4))
    return whole + low_side * _tail(exponent, low_side * low) - high_side * _tail(exponent, high_side * high)


def _touch(exponent: Array, distance: Array, decay: Array) -> Array:
    """exp(exponent) E[exp(-decay t / 2); t < 1] for the time t at which a Brownian motion reaches `distance`."""
    series = decay < _SERIES_DECAY
    root = jnp.sqrt(jnp.where(series, 1.0, decay))
    closed = _mass(exponent - root * distance, distance - root, distance + 1e3)
    closed += _tail(exponent + root * distance, distance + root)

    # The closed form needs the root of the decay, which a negative rate can make imaginary.
    near, small = jnp.minimum(distance, 40.0), jnp.where(series, decay, 0.0)
    density = 2 * jnp.exp(jnp.where(series & (distance < 40), exponent - near**2 / 2, -1e4)) / math.sqrt(2 * math.pi)

    def add_moment(sums: tuple[Array, Array, Array], order: Array) -> tuple[tuple[Array, Array, Array], None]:
        moment, factor, total = sums
        moment, factor = (near * density - near**2 * moment) / (2 * order - 1), -factor * small / (2 * order)
        return (moment, factor, total + factor * moment), None

    first = density * mills_ratio(near)
    (_, _, total), _ = lax.scan(add_moment, (first, jnp.ones_like(small), first), jnp.arange(1.0, _SERIES_TERMS + 1))
    return jnp.where(series, total, closed)


@dataclass(frozen=True)
class ImageSeries(Method):
    engine: ClassVar[str] = "analytic"
    scope: ClassVar[str] = "Black-Scholes continuous barriers and touches"
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(32, 256))

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_knock_out = isinstance(family.terms.barrier, KnockOut) and family.terms.exercise is None
        return family.model is BlackScholes and is_knock_out and not (family.dates or family.curves)

    def tolerance(self, accuracy: str) -> float:
        return 1e-8

    def read(self, solved: Solved, case: Case) -> Value:
        """Arrays have the shape (image, row)."""
        case = jax.tree.map(lambda leaf: leaf[None], case)
        terms, barrier, maturity = case.terms, case.terms.barrier, case.maturity
        assert barrier is not None
        spot, rate, carry, variance = case.market.spot / terms.strike, case.market.rate, case.market.carry, case.vol**2
        touched = barrier.outside().has_a_step_at(spot)
        far = lax.stop_gradient(_OUT_OF_REACH * jnp.sqrt(variance * maturity) + (jnp.abs(carry) + variance) * maturity)

        def distance_to(level: Array, side: float) -> Array:
            near = ~touched & (side * jnp.log(lax.stop_gradient(level / spot)) < far)
            return jnp.where(near, jnp.log(jnp.where(near, level, 1.0) / spot), side * far)

        low, high = distance_to(barrier.lower, -1.0), distance_to(barrier.upper, 1.0)
        life = jnp.minimum(maturity, _CORRIDOR_LIFE * (high - low) ** 2 / variance)
        deviation, drift = jnp.sqrt(variance * life), carry - variance / 2
        shifts = 2 * (high - low) * jnp.arange(-_IMAGES, _IMAGES + 1.0)[:, None]

        # Each amount goes with the chance of surviving into an interval: by the share measure, for one of stock.
        steps, cash = terms.payoff.parts()
        claims = [(cash, drift, low, high)]
        for step in steps:
            kink = jnp.clip(jnp.log(jnp.clip(step.level, 1e-300, 1e300)) - jnp.log(spot), low, high)
            interval = jnp.where(step.side > 0, kink, low), jnp.where(step.side > 0, high, kink)
            claims.append((step.cash, drift, *interval))
            claims.append((step.stock * spot * jnp.exp(carry * life), drift + variance, *interval))
        amounts, drifts, starts, stops = map(jnp.stack, zip(*claims, strict=True))
        images = jnp.concatenate([shifts, 2 * high + shifts])[None]
        ends = [(end - images - drifts * life[None]) / deviation[None] for end in (starts, stops)]
        masses = _mass(drifts * images / variance[None], *ends)
        chances = (masses[:, : len(shifts)] - masses[:, len(shifts) :]).sum(axis=1, keepdims=True)

        levels = jnp.stack([low, high])
        distances = (jnp.stack([-low, high]) + shifts[None]) / deviation[None]
        decay = (drift**2 / variance + 2 * rate) * life
        touches = jnp.sign(distances) * _touch(levels * (drift / variance)[None], jnp.abs(distances), decay[None])

        discount = jnp.exp(-rate * life)
        price = discount * (amounts * chances).sum(axis=0) + barrier.rebate * touches.sum(axis=(0, 1))[None]
        price = hold_within(price, jnp.where(terms.is_never_negative(), jnp.minimum(cash, 0.0) * discount, -jnp.inf))
        # The exponents cancel, and rounding in them grows as the drift outweighs the vol.
        error = 1e-13 * jnp.abs(amounts).sum(axis=0) + 1e-16 * jnp.abs(decay * barrier.rebate)
        if not terms.is_vanilla:
            # A payoff that jumps feels the rounding of its level, if the forward is within a tiny deviation of it.
            error += 1e-15 * (jnp.abs(amounts * chances) * (1 - chances)).sum(axis=0) / deviation
        return Value((terms.strike * jnp.where(touched, barrier.rebate, price))[0], lax.stop_gradient(error[0]))
