"""Continuous Black-Scholes knock-outs, single and double, by the method of images."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.method import Layout, Method, Solved, Value
from jaxpricer.fields import Fields
from jaxpricer.numerics.elementary import mills_ratio
from jaxpricer.numerics.guards import hold_within

# After this many squared corridor widths of variance the survival probability is below 1e-12; up to then the images
# beyond the ninth are as small.
_CORRIDOR_LIFE, _IMAGES = 6.0, 9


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
    series = decay < 0.05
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
    (_, _, total), _ = lax.scan(add_moment, (first, jnp.ones_like(small), first), jnp.arange(1.0, 17.0))
    return jnp.where(series, total, closed)


@dataclass(frozen=True)
class ImageSeries(Method):
    """A knock-out. The optional field `cash` is added to the payoff at expiry."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(32, 256))

    def tolerance(self, accuracy: str) -> float:
        return 1e-8

    def read(self, solved: Solved, fields: Fields) -> Value:
        row = {name: value[None] for name, value in fields.items()}
        spot, strike, rate, sign, variance = row["spot"], row["strike"], row["rate"], row["sign"], row["vol"] ** 2
        carry, maturity = rate - row["dividend_yield"], row["maturity"]
        touched = (spot <= row["barrier_lower"]) | (spot >= row["barrier_upper"])

        # A barrier that is absent, or out of reach, stands where no path goes.
        far = lax.stop_gradient(12 * jnp.sqrt(variance * maturity) + (jnp.abs(carry) + variance) * maturity)

        def distance_to(barrier: Array, side: float) -> Array:
            near = ~touched & (side * jnp.log(lax.stop_gradient(barrier / spot)) < far)
            return jnp.where(near, jnp.log(jnp.where(near, barrier, 1.0) / spot), side * far)

        low, high = distance_to(row["barrier_lower"], -1.0), distance_to(row["barrier_upper"], 1.0)
        life = jnp.minimum(maturity, _CORRIDOR_LIFE * (high - low) ** 2 / variance)
        deviation, drift = jnp.sqrt(variance * life), carry - variance / 2
        shifts = 2 * (high - low) * jnp.arange(-_IMAGES, _IMAGES + 1.0)[:, None]

        # The three probabilities of surviving: in the money by the share measure and by the usual one, and at all.
        kink = jnp.clip(jnp.log(strike / spot), low, high)
        start, stop = jnp.where(sign > 0, kink, low), jnp.where(sign > 0, high, kink)
        drifts = jnp.stack([drift + variance, drift, drift])
        images = jnp.concatenate([shifts, 2 * high + shifts])[None]
        ends = [
            (jnp.stack(end) - images - drifts * life[None]) / deviation[None]
            for end in ((start, start, low), (stop, stop, high))
        ]
        masses = _mass(drifts * images / variance[None], *ends)
        share, money, alive = (masses[:, : len(shifts)] - masses[:, len(shifts) :]).sum(axis=1, keepdims=True)
        at_expiry = sign * (spot * jnp.exp(carry * life) * share - strike * money) + row.get("cash", 0.0) * alive

        levels = jnp.stack([low, high])
        distances = (jnp.stack([-low, high]) + shifts[None]) / deviation[None]
        decay = (drift**2 / variance + 2 * rate) * life
        touches = jnp.sign(distances) * _touch(levels * (drift / variance)[None], jnp.abs(distances), decay[None])

        price = jnp.exp(-rate * life) * at_expiry + row["rebate"] * touches.sum(axis=(0, 1))[None]
        price = hold_within(price, jnp.minimum(row.get("cash", 0.0), 0.0) * jnp.exp(-rate * life))
        # The exponents cancel, and rounding in them grows as the drift outweighs the vol.
        error = 1e-13 * (1 + spot / strike) + 1e-16 * jnp.abs(decay) * row["rebate"] / strike
        return Value(jnp.where(touched, row["rebate"], price)[0], lax.stop_gradient(error[0]))
