"""Complex numbers as two real arrays, which XLA vectorises where it cannot vectorise its own complex type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored

Real = Array | float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    """`re + i im`. A real operand goes on the right of an operator."""

    re: Array
    im: Array

    def __add__(self, other: Complex | Real) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.re + other.re, self.im + other.im)
        return Complex(self.re + other, self.im)

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)

    def __sub__(self, other: Complex | Real) -> Complex:
        return self + -other

    def __mul__(self, other: Complex | Real) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Complex(self.re * other, self.im * other)

    def __truediv__(self, other: Complex) -> Complex:
        return self * Complex(other.re, -other.im) * (1 / other.norm())

    def norm(self) -> Array:
        """The squared modulus."""
        return self.re * self.re + self.im * self.im

    def exp(self) -> Complex:
        sine, cosine = stored(elementary.sincos(self.im))
        return Complex(cosine, sine) * jnp.exp(self.re)

    def sqrt(self) -> Complex:
        """The principal root."""
        larger = jnp.sqrt(0.5 * (jnp.sqrt(self.norm()) + jnp.abs(self.re)))
        smaller = 0.5 * self.im / larger
        side = jnp.where(self.im < 0, -1.0, 1.0)
        return select(self.re >= 0, Complex(larger, smaller), Complex(smaller * side, larger * side))

    def exp_ratio(self) -> Complex:
        """(exp(z) - 1) / z, smooth through zero."""
        near = self.norm() < 1e-4
        away = select(near, self + 1.0, self)
        return select(near, self._series([1, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720]), (away.exp() - 1.0) / away)

    def log_ratio(self) -> Complex:
        """log(1 + z) / z on the principal branch, smooth through zero."""
        near = self.norm() < 1e-8
        away = select(near, self + 1.0, self)
        modulus = 0.5 * elementary.log1p(2 * away.re + away.norm())
        logarithm = Complex(modulus, elementary.atan2(away.im, 1 + away.re))
        return select(near, self._series([1, -1 / 2, 1 / 3, -1 / 4]), logarithm / away)

    def _series(self, coefficients: Sequence[float]) -> Complex:
        total = self * coefficients[-1] + coefficients[-2]
        for coefficient in reversed(coefficients[:-2]):
            total = total * self + coefficient
        return total


def select(condition: Array, chosen: Complex, otherwise: Complex) -> Complex:
    return Complex(jnp.where(condition, chosen.re, otherwise.re), jnp.where(condition, chosen.im, otherwise.im))
