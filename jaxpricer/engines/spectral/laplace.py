"""Integrate du/dt = A u + forcing over an interval with no early exercise, by inverting its Laplace transform."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.space import BASELINE, Evolved, Space, State
from jaxpricer.numerics import resolvent
from jaxpricer.numerics.contour import hyperbolic_contour
from jaxpricer.numerics.kronecker import Factored

# A contour for a window of times needs a factor of 1 + _WINDOW_STEPS * ratio^_WINDOW_POWER more steps.
_WINDOW_STEPS, _WINDOW_POWER = 0.6, 0.35
# These sweeps of `Factored.solve` give nine digits at four jumps in an interval. Any shortfall counts as error.
_JUMP_SWEEPS = 18


@dataclass(frozen=True)
class Laplace:
    """The amplitudes of the asymptotes' three terms are appended to the unknowns, to make the system homogeneous."""

    space: Space
    grid: Grid
    solver: str

    def shift_for(self, duration: Array) -> Array:
        return lax.stop_gradient(duration) / (resolvent.SHIFTS_PER_STEP * self.grid.substeps)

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
        selector = jnp.eye(3)[:, None]
        sources = jax.vmap(space.forcing)(state.asymptotes[None] * selector, state.end_excess[None] * selector[..., 0])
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

        def assemble(vectors: Array, exact: Array, error: Array) -> State:
            # The outer asymptotes use the computed amplitudes, so that boundary values stay consistent with `inner`.
            outer = (state.asymptotes[:BASELINE] - state.asymptotes[BASELINE:])[None] * vectors[:, None, -3:]
            baseline = state.asymptotes[None, BASELINE:] * exact[:, None]
            asymptotes = jnp.concatenate([outer + baseline, baseline], axis=1)
            end_excess = state.end_excess[None] * vectors[:, -3, None]
            return State(vectors[:, :-3].reshape(-1, *shape), asymptotes, end_excess, error)

        vectors = evolution.coefficients @ evolution.basis
        exact = jnp.exp(-times[:, None] * space.decay[None])
        unconverged, basis, miss = lax.stop_gradient((evolution.unconverged, evolution.basis, vectors[:, -3:] - exact))
        error = jnp.abs(unconverged @ basis).max(axis=1) + jnp.abs(miss).max(axis=1)
        error += resolvent.SHIFTS_PER_STEP * factored.shortfall(space.operator, _JUMP_SWEEPS)
        return Evolved(
            assemble(vectors, exact, state.error + error),
            assemble(evolution.rates @ evolution.basis, -space.decay[None] * exact, jnp.zeros_like(error)),
        )
