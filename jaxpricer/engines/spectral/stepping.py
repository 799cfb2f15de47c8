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

from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.payoff import Ending
from jaxpricer.engines.spectral.space import CARRIED, Evolved, Space, State, line_value
from jaxpricer.numerics.guards import positive_part
from jaxpricer.numerics.kronecker import Factored
from jaxpricer.numerics.loops import only_if

# Gamma's spike at the boundary is spread over this share of what exercise earns in a step: enough to sample the
# boundary's motion, too little to blur it. The least rate keeps that above zero.
_SPREAD, _LEAST_EARNINGS = 0.2, 1e-3
# An interval between dates that is this share of the option's life takes all of the grid's steps, and a shorter one
# fewer in proportion, down to this many blocks. Otherwise monthly dividends or a long curve would cost a solve each.
_SHARE_FOR_ALL_STEPS, _FEWEST_BLOCKS = 0.25, 2
# For `Factored.solve`. Steps are short, so each sweep gains two digits or more at up to five jumps before expiry.
# The coarser solve that checks this one has longer steps, and so shows a shortfall first.
_JUMP_SWEEPS = 6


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
    life: Array | None = None  # the maturity, where dates divide it into intervals

    @property
    def _blocks(self) -> tuple[int, int]:
        """Reverse mode keeps only the start of each block of steps, so memory grows as the root of their number."""
        size = math.isqrt(self.grid.time_steps)
        return -(-self.grid.time_steps // size), size

    def _blocks_for(self, duration: Array) -> Array:
        most = self._blocks[0]
        if self.life is None:
            return jnp.asarray(most)
        wanted = jnp.ceil(most * duration / (_SHARE_FOR_ALL_STEPS * self.life) - 1e-9).astype(int)
        return jnp.minimum(jnp.maximum(wanted, _FEWEST_BLOCKS), most)

    def _shift(self, duration: Array) -> Array:
        spans = _schedule(math.prod(self._blocks))[0].reshape(self._blocks).sum(axis=1).cumsum()
        return duration / jnp.asarray(spans)[self._blocks_for(duration) - 1]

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
            free = factored.solve(space.operator, right + march.multiplier, sweeps=_JUMP_SWEEPS) - march.multiplier
            multiplier = jnp.where(payoff > 0, positive_part(floor - free, width), 0.0)
            return _March(free + multiplier, march.inner, march.previous, multiplier), None

        @jax.checkpoint
        def block(march: _March, inputs: tuple[Array, tuple[Array, Array, Array]]) -> tuple[_March, None]:
            needed, of_steps = inputs
            if self.life is None:
                return lax.scan(step, march, of_steps)
            return only_if(needed, lambda: lax.scan(step, march, of_steps)[0], march), None

        blocks, start = (
            self._blocks_for(duration),
            _March(state.inner, state.inner, state.inner, jnp.zeros_like(state.inner)),
        )
        inputs = jax.tree.map(lambda array: array.reshape(*self._blocks, *array.shape[1:]), (lines, walls, memory))
        march, _ = lax.scan(block, start, (jnp.arange(self._blocks[0]) < blocks, inputs))
        taken = blocks * self._blocks[1]
        lines, walls = (lax.dynamic_slice_in_dim(array, taken - 3, 3) for array in (lines, walls))

        def rate(earlier: Array, previous: Array, last: Array) -> Array:
            """The last step's own backward difference."""
            return (last - previous - jnp.asarray(memory)[taken - 1] * (previous - earlier)) / shift

        return Evolved(
            State(march.inner, lines[-1], walls[-1], state.doubt),
            State(rate(march.earlier, march.previous, march.inner), rate(*lines), rate(*walls), jnp.zeros(())),
        )
