"""Integrate over an interval in which the option may be exercised at any time.

The method is BDF2, with the constraint split off by a Lagrange multiplier (Ikonen and Toivanen). The multiplier is what
exercise added at each node in the last step. A step first solves the linear equation with the multiplier as a source.
It then takes that source away again, and whatever is needed to bring the value up to the payoff is the next multiplier.
Every step solves with the same matrix, I - shift * A. With `floor` for the payoff less the baseline, a step is

    (I - shift * A) v = u + memory * (u - previous u) + shift * forcing + multiplier,
    next u = max(v - multiplier, floor),    next multiplier = next u - (v - multiplier).

The floor applies only where the payoff is positive.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.payoff import Conditions
from jaxpricer.engines.spectral.space import BASELINE, Evolved, Space, State, asymptote_value
from jaxpricer.numerics.guards import positive_part
from jaxpricer.numerics.kronecker import Factored
from jaxpricer.numerics.loops import only_if

# For second derivatives, the kink at the exercise boundary is smoothed over this share of what exercise earns in a
# step: enough to sample the boundary's motion, too little to blur it. A floor on the earnings keeps the width positive.
_SPREAD, _LEAST_EARNINGS = 0.2, 1e-3
# An interval that is this share of the option's life gets all the grid's time steps. A shorter one gets fewer in
# proportion, down to this many blocks. Otherwise every dividend or pillar would cost as much as a whole solve.
_SHARE_FOR_ALL_STEPS, _FEWEST_BLOCKS = 0.25, 2
# Sweeps of `Factored.solve`. Steps are short, so each sweep gains at least two digits at up to five jumps before
# expiry. The coarser solve that checks this one has longer steps, so it shows any shortfall first.
_JUMP_SWEEPS = 6


def kink_width(step: Array, earnings: Array) -> Array:
    """The width for `positive_part`. `earnings` is the rate at which exercise earns interest, less the yield."""
    return _SPREAD * step * (jnp.abs(earnings) + _LEAST_EARNINGS)


@cache
def _schedule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Step lengths, in units of the shift, and the weight of the last change in each step.

    A backward Euler step is followed by variable BDF2 steps that all share its matrix; they soon settle at 3/2.
    A BDF2 step of length h, which is w times the last, has the matrix I - h (1 + w) / (1 + 2 w) A and the weight
    (`memory`) w^2 / (1 + 2 w). Setting that factor on A to one shift gives a quadratic for h.
    """
    steps, memory = [1.0], [0.0]
    while len(steps) < count:
        last = steps[-1]
        step = (2 - last + math.sqrt(4 + last**2)) / 2
        steps.append(step)
        memory.append((step / last) ** 2 / (1 + 2 * step / last))
    return np.array(steps), np.array(memory)


class _History(NamedTuple):
    """The unknowns after each of the last three steps, latest first."""

    inner: Array
    previous: Array
    earlier: Array
    multiplier: Array


@dataclass(frozen=True)
class Stepping:
    """The integrator. It has the same three methods as `Laplace`."""

    space: Space
    grid: Grid
    conditions: Conditions
    life: Array | None = None  # the maturity, where dates divide it into intervals

    @property
    def _blocks(self) -> tuple[int, int]:
        """The number and size of the blocks of steps. Reverse mode stores only each block's start, to save memory."""
        size = math.isqrt(self.grid.time_steps)
        return -(-self.grid.time_steps // size), size

    def _blocks_for(self, duration: Array) -> Array:
        """How many of the blocks an interval uses."""
        most = self._blocks[0]
        if self.life is None:
            return jnp.asarray(most)
        wanted = jnp.ceil(most * duration / (_SHARE_FOR_ALL_STEPS * self.life) - 1e-9).astype(int)
        return jnp.minimum(jnp.maximum(wanted, _FEWEST_BLOCKS), most)

    def _shift(self, duration: Array) -> Array:
        """The shift that makes the steps of those blocks add up to the duration."""
        spans = _schedule(math.prod(self._blocks))[0].reshape(self._blocks).sum(axis=1).cumsum()
        return duration / jnp.asarray(spans)[self._blocks_for(duration) - 1]

    def factor(self, duration: Array) -> Factored:
        return Factored.of(self.space.operator, lax.stop_gradient(self._shift(duration)))

    def suits(self, factored: Factored, duration: Array) -> Array:
        return jnp.abs(self._shift(duration) / factored.shift - 1) < 1e-12

    def advance(self, state: State, factored: Factored, duration: Array) -> Evolved:
        """The solution after `duration`. The asymptotes do not depend on u, so those of all steps are found first."""
        space, shift, nodes = self.space, self._shift(duration), self.space.inner_nodes()
        factored = Factored(shift, factored.factors)
        state = self.conditions.exercise(space, state, jnp.zeros(()))
        steps, memory = _schedule(math.prod(self._blocks))
        decayed = state.asymptotes[None] * jnp.exp(-shift * np.cumsum(steps)[:, None] * space.decay[None])[:, None]
        exercised = jax.vmap(lambda one: self.conditions.exercised_asymptotes(space, one, jnp.zeros(())))
        asymptotes, end_excess = exercised(decayed)
        payoff, stock = self.conditions.gain(nodes), jnp.exp(nodes)
        width = kink_width(shift, space.decay[1] - space.decay[2] * stock)

        def step(history: _History, inputs: tuple[Array, Array, Array]) -> tuple[_History, None]:
            asymptotes, end_excess, memory = inputs
            extrapolated = history.inner + memory * (history.inner - history.previous)
            right = extrapolated + shift * space.forcing(asymptotes, end_excess) + history.multiplier
            floor = payoff - asymptote_value(asymptotes[BASELINE], nodes)
            unconstrained = factored.solve(space.operator, right, sweeps=_JUMP_SWEEPS) - history.multiplier
            multiplier = jnp.where(payoff > 0, positive_part(floor - unconstrained, width), 0.0)
            return _History(unconstrained + multiplier, history.inner, history.previous, multiplier), None

        @jax.checkpoint
        def block(history: _History, inputs: tuple[Array, tuple[Array, Array, Array]]) -> tuple[_History, None]:
            needed, of_steps = inputs
            if self.life is None:
                return lax.scan(step, history, of_steps)
            return only_if(needed, lambda: lax.scan(step, history, of_steps)[0], history), None

        blocks = self._blocks_for(duration)
        start = _History(state.inner, state.inner, state.inner, jnp.zeros_like(state.inner))
        by_step = asymptotes, end_excess, memory
        inputs = jax.tree.map(lambda array: array.reshape(*self._blocks, *array.shape[1:]), by_step)
        history, _ = lax.scan(block, start, (jnp.arange(self._blocks[0]) < blocks, inputs))
        taken = blocks * self._blocks[1]
        asymptotes, end_excess = (lax.dynamic_slice_in_dim(array, taken - 3, 3) for array in (asymptotes, end_excess))

        def slope(earlier: Array, previous: Array, last: Array) -> Array:
            """The time derivative, by the last step's backward difference."""
            return (last - previous - jnp.asarray(memory)[taken - 1] * (previous - earlier)) / shift

        inner_slope = slope(history.earlier, history.previous, history.inner)
        return Evolved(
            State(history.inner, asymptotes[-1], end_excess[-1], state.error),
            State(inner_slope, slope(*asymptotes), slope(*end_excess), jnp.zeros(())),
        )
