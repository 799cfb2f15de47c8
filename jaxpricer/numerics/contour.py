"""Laplace inversion by the trapezoidal rule on a hyperbola, z(s) = mu (1 + sin(i s - alpha)).

Reference: Ngounda, Patidar and Pindza, A robust spectral method for solving Heston's model, section 4.2.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Hyperbola(NamedTuple):
    """With M steps for times in [t0, L t0]: step = span / M, mu = scale M / (L t0), error = O(exp(-decay M))."""

    alpha: float
    span: float
    scale: float
    decay: float


@cache
def optimal_hyperbola(window: float = 1.0, sector: float = 0.0) -> Hyperbola:
    """The parameters that balance discretisation and truncation error over a window L = latest / earliest time.

    The spectrum lies within the angle `sector` of the negative real axis.
    """
    rest = np.pi - 2 * sector
    alpha = np.linspace(rest / 4, rest / 2, 20_001)[1:-1]
    span = np.arccosh(((rest - 2 * alpha) * window + 4 * alpha - rest) / ((4 * alpha - rest) * np.sin(alpha)))
    scale, decay = np.pi * (4 * alpha - rest) / span, np.pi * (rest - 2 * alpha) / span
    best = np.argmax(decay)
    return Hyperbola(*(float(values[best]) for values in (alpha, span, scale, decay)))


class Contour(NamedTuple):
    """The upper half of the contour: f(t) = Re sum(weights * exp(nodes * t) * F(nodes))."""

    nodes: Array
    weights: Array

    def invert(self, transforms: Array, times: Array) -> Array:
        """The function at each time, from its transform at each node: (node, n) to (time, n)."""
        growth = jnp.exp(times[:, None].astype(complex) * self.nodes[None]) * self.weights[None]
        return growth.real @ transforms.real - growth.imag @ transforms.imag

    def differentiated(self) -> "Contour":
        """The contour that gives the function's derivative in time."""
        return Contour(self.nodes, self.weights * self.nodes)


def hyperbolic_contour(latest: Array, steps: int, window: float = 1.0, sector: float = 0.0) -> Contour:
    """The contour for times from `latest / window` to `latest`. It is a choice, so it carries no derivative."""
    shape = optimal_hyperbola(window, sector)
    step = shape.span / steps
    angles = 1j * step * np.arange(steps + 1) - shape.alpha
    weights = step / np.pi * np.cos(angles)
    weights[0] /= 2
    mu = (shape.scale * steps / lax.stop_gradient(latest)).astype(complex)
    return Contour(mu * (1 + np.sin(angles)), mu * weights)
