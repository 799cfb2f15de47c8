"""Carry a solution over an interval in which it may be exercised at any time.

Second-order backward differences, with the constraint split off by a Lagrange multiplier (Ikonen and Toivanen).
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.engines.spectral.payoff import Ending
from jaxpricer.engines.spectral.space import CARRIED, Evolved, Space, State, line_value
from jaxpricer.numerics.guards import positive_part
from jaxpricer.numerics.kronecker import Factored

# Gamma's spike at the boundary is spread over this share of what exercise earns in a step: enough to sample the
# boundary's motion, too little to blur it. The least rate keeps that above zero.
_SPREAD, _LEAST_EARNINGS = 0.2, 1e-3


@cache
def _schedule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Step lengths, in units of the shift, and the weight of the last change in each step.

    A backward Euler step is followed by variable BDF2 steps that all share its matrix; they soon settle at 3/2.
    """
    steps, memory = [1.0], [0.0]
    while len(steps) < count:
        last = steps[-1]
        step = (2 - last + math.sqrt(4 + last**2)) / 2
        steps.append(step)
        memory.append((step / last) ** 2 / (1 + 2 * step / last))
    return np.array(steps), np.array(memory)


class _March(NamedTuple):
    inner: Array
    previous: Array
    earlier: Array
    multiplier: Array


@dataclass(frozen=True)
class Stepping:
    space: Space
    grid: Grid
    ending: Ending

    @property
    def _blocks(self) -> tuple[int, int]:
        """Reverse mode keeps only the start of each block of steps, so memory grows as the root of their number."""
        size = math.isqrt(self.grid.time_steps)
        return -(-self.grid.time_steps // size), size

    def _shift(self, duration: Array) -> Array:
        return duration / _schedule(math.prod(self._blocks))[0].sum()

    def factor(self, duration: Array) -> Factored:
        return Factored.of(self.space.operator, lax.stop_gradient(self._shift(duration)))

    def suits(self, factored: Factored, duration: Array) -> Array:
        return jnp.abs(self._shift(duration) / factored.shift - 1) < 1e-12

    def advance(self, state: State, factored: Factored, duration: Array) -> Evolved:
        space, shift, nodes = self.space, self._shift(duration), self.space.inner_nodes()
        factored = Factored(shift, factored.factors)
        state = self.ending.exercise(space, state, jnp.zeros(()))
        steps, memory = _schedule(math.prod(self._blocks))
        decayed = state.lines[None] * jnp.exp(-shift * np.cumsum(steps)[:, None] * space.decay[None])[:, None]
        lines, walls = jax.vmap(lambda lines: self.ending.exercised_lines(space, lines, jnp.zeros(())))(decayed)
        payoff, stock = self.ending.gain(nodes), jnp.exp(nodes)
        width = _SPREAD * shift * (jnp.abs(space.decay[1] - space.decay[2] * stock) + _LEAST_EARNINGS)

        def step(march: _March, inputs: tuple[Array, Array, Array]) -> tuple[_March, None]:
            lines, walls, memory = inputs
            right = march.inner + memory * (march.inner - march.previous) + shift * space.forcing(lines, walls)
            floor = payoff - line_value(lines[CARRIED], nodes)
            free = factored.solve(space.operator, right + march.multiplier) - march.multiplier
            multiplier = jnp.where(payoff > 0, positive_part(floor - free, width), 0.0)
            return _March(free + multiplier, march.inner, march.previous, multiplier), None

        @jax.checkpoint
        def block(march: _March, inputs: tuple[Array, Array, Array]) -> tuple[_March, None]:
            return lax.scan(step, march, inputs)

        inputs = jax.tree.map(lambda array: array.reshape(*self._blocks, *array.shape[1:]), (lines, walls, memory))
        march, _ = lax.scan(block, _March(state.inner, state.inner, state.inner, jnp.zeros_like(state.inner)), inputs)

        def rate(earlier: Array, previous: Array, last: Array) -> Array:
            """The last step's own backward difference."""
            return (last - previous - memory[-1] * (previous - earlier)) / shift

        return Evolved(
            State(march.inner, lines[-1], walls[-1], state.doubt),
            State(
                rate(march.earlier, march.previous, march.inner), rate(*lines[-3:]), rate(*walls[-3:]), jnp.zeros(())
            ),
        )
