"""Carry a solution over an interval with no decisions in it, by Laplace inversion."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.space import CARRIED, Evolved, Space, State
from jaxpricer.numerics import resolvent
from jaxpricer.numerics.contour import hyperbolic_contour
from jaxpricer.numerics.kronecker import Factored

# The reduced basis is that of (I - shift A)^-1, with this many shifts to a step. A longer shift serves the slow modes,
# and a shorter one the fast; a tenth of the step is the usual balance.
_SHIFTS_A_STEP = 11
# One contour for a window of times needs more steps, by this share of this power of its ratio, for the same error.
_WINDOW_STEPS, _WINDOW_POWER = 0.6, 0.35
# For `Factored.solve`: nine digits at four jumps in an interval. Any shortfall counts towards the error.
_JUMP_SWEEPS = 18


@dataclass(frozen=True)
class Laplace:
    """The three coefficients of the lines join the unknowns, which makes the system homogeneous."""

    space: Space
    grid: Grid
    solver: str

    def shift_for(self, duration: Array) -> Array:
        return lax.stop_gradient(duration) / (_SHIFTS_A_STEP * self.grid.substeps)

    def factor(self, duration: Array) -> Factored:
        return Factored.of(self.space.operator, self.shift_for(duration))

    def suits(self, factored: Factored, duration: Array) -> Array:
        """A factorisation serves intervals within a factor of two of the one it was made for."""
        return jnp.abs(jnp.log2(self.shift_for(duration) / factored.shift)) < 1

    def advance(self, state: State, factored: Factored, duration: Array) -> Evolved:
        def substep(_: int, last: Evolved) -> Evolved:
            later = self.evolve(last.state, factored, duration[None] / self.grid.substeps)
            return jax.tree.map(lambda leaf: leaf[0], later)

        start = Evolved(state, jax.tree.map(jnp.zeros_like, state))
        return substep(0, start) if self.grid.substeps == 1 else lax.fori_loop(0, self.grid.substeps, substep, start)

    def evolve(self, state: State, factored: Factored, times: Array, window: float = 1.0) -> Evolved:
        """The state after each time, from one set of resolvents. The times span a ratio of at most `window`."""
        space, shape, shift = self.space, state.inner.shape, factored.shift
        own_part = jnp.eye(3)[:, None]
        sources = jax.vmap(space.forcing)(state.lines[None] * own_part, state.walls[None] * own_part[..., 0])
        sources = sources.reshape(3, -1)

        def solve(vector: Array) -> Array:
            amplitudes = vector[-3:] / (1 + shift * space.decay)
            right = (vector[:-3] + shift * amplitudes @ sources).reshape(shape)
            return jnp.append(factored.solve(space.operator, right, sweeps=_JUMP_SWEEPS), amplitudes)

        start = jnp.append(state.inner, jnp.ones(3))
        steps = round(self.grid.contour_steps * (1 + _WINDOW_STEPS * (window > 1) * window**_WINDOW_POWER))
        contour = hyperbolic_contour(times.max(), steps, window, self.grid.sector)
        if self.solver == "direct":
            matrix = jnp.block([[space.operator.matrix(), sources.T], [0 * sources, -jnp.diag(space.decay)]])
            evolution = resolvent.direct(matrix, start, contour, times)
        else:
            evolution = resolvent.reduced(solve, shift, start, self.grid.basis, contour, times)

        def assemble(vectors: Array, exact: Array, doubt: Array) -> State:
            # The outer lines take the computed amplitudes, so that end values stay in step with the unknowns.
            outer = (state.lines[:CARRIED] - state.lines[CARRIED:])[None] * vectors[:, None, -3:]
            carried = state.lines[None, CARRIED:] * exact[:, None]
            lines = jnp.concatenate([outer + carried, carried], axis=1)
            return State(vectors[:, :-3].reshape(-1, *shape), lines, state.walls[None] * vectors[:, -3, None], doubt)

        vectors = evolution.coefficients @ evolution.basis
        exact = jnp.exp(-times[:, None] * space.decay[None])
        unsettled, basis, miss = lax.stop_gradient((evolution.doubt, evolution.basis, vectors[:, -3:] - exact))
        doubt = jnp.abs(unsettled @ basis).max(axis=1) + jnp.abs(miss).max(axis=1)
        doubt += _SHIFTS_A_STEP * factored.shortfall(space.operator, _JUMP_SWEEPS)
        return Evolved(
            assemble(vectors, exact, state.doubt + doubt),
            assemble(evolution.rates @ evolution.basis, -space.decay[None] * exact, jnp.zeros_like(doubt)),
        )
