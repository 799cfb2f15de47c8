"""Integrate du/dt = A u + forcing over an interval with no early exercise, by inverting its Laplace transform.

The forcing comes from the asymptotes beyond the grid's ends, as `space` describes. Each asymptote is a constant plus
cash plus stock, and each of those three terms decays at its own known rate. So the forcing is S m(t). The columns of S
are the three terms' forcings at the start, and m(t) = exp(-decay t) holds their three amplitudes. Appending m to the
unknowns leaves a system with no forcing,

    d/dt [u]  =  [A        S     ] [u]      with m = (1, 1, 1) at the start,
         [m]     [0  -diag(decay)] [m]

whose solution is a matrix exponential. `resolvent` computes that from the resolvents on a contour.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.space import BASELINE, Evolved, Space, State
from jaxpricer.numerics import resolvent
from jaxpricer.numerics.contour import hyperbolic_contour
from jaxpricer.numerics.kronecker import Factored

# One contour can serve several times. If the latest is `window` times the earliest, its number of steps is multiplied
# by 1 + _WINDOW_STEPS * window^_WINDOW_POWER.
_WINDOW_STEPS, _WINDOW_POWER = 0.6, 0.35
# Under jumps `Factored.solve` iterates on the jump integral. This many iterations, or sweeps, give nine digits at four
# jumps in an interval. Any shortfall counts as error.
_JUMP_SWEEPS = 18
_TERMS = 3  # of an asymptote


@dataclass(frozen=True)
class Laplace:
    """The integrator. The "reduced" solver works in a Krylov basis, and the "direct" one solves the whole system."""

    space: Space
    grid: Grid
    solver: str

    def shift_for(self, duration: Array) -> Array:
        return lax.stop_gradient(duration) / (resolvent.SHIFTS_PER_STEP * self.grid.substeps)

    def factor(self, duration: Array) -> Factored:
        """Factorise I - shift * A, with which every vector of the Krylov basis is found."""
        return Factored.of(self.space.operator, self.shift_for(duration))

    def suits(self, factored: Factored, duration: Array) -> Array:
        """A factorisation serves intervals within a factor of two of the one it was made for."""
        return jnp.abs(jnp.log2(self.shift_for(duration) / factored.shift)) < 1

    def advance(self, state: State, factored: Factored, duration: Array) -> Evolved:
        """The solution after `duration`, in equal substeps that share one factorisation."""

        def substep(_: int, last: Evolved) -> Evolved:
            later = self.evolve(last.state, factored, duration[None] / self.grid.substeps)
            return jax.tree.map(lambda leaf: leaf[0], later)

        start = Evolved(state, jax.tree.map(jnp.zeros_like, state))
        return substep(0, start) if self.grid.substeps == 1 else lax.fori_loop(0, self.grid.substeps, substep, start)

    def _sources(self, state: State) -> Array:
        """The transpose of S. An end's excess does not decay, so it belongs with the constant."""
        each_term = jnp.eye(_TERMS)
        asymptotes, end_excess = state.asymptotes[None] * each_term[:, None], state.end_excess[None] * each_term[:, :1]
        return jax.vmap(self.space.forcing)(asymptotes, end_excess).reshape(_TERMS, -1)

    def evolve(self, state: State, factored: Factored, times: Array, window: float = 1.0) -> Evolved:
        """The state after each time, from one set of resolvents. The times span a ratio of at most `window`."""
        space, shape, shift = self.space, state.inner.shape, factored.shift
        sources = self._sources(state)

        def solve(vector: Array) -> Array:
            """Apply the inverse of I - shift * the augmented matrix. That is block triangular, so m comes first."""
            amplitudes = vector[-_TERMS:] / (1 + shift * space.decay)
            right = (vector[:-_TERMS] + shift * amplitudes @ sources).reshape(shape)
            return jnp.append(factored.solve(space.operator, right, sweeps=_JUMP_SWEEPS), amplitudes)

        start = jnp.append(state.inner, jnp.ones(_TERMS))
        steps = round(self.grid.contour_steps * (1 + _WINDOW_STEPS * (window > 1) * window**_WINDOW_POWER))
        contour = hyperbolic_contour(times.max(), steps, window, self.grid.sector)
        if self.solver == "direct":
            matrix = jnp.block([[space.operator.matrix(), sources.T], [0 * sources, -jnp.diag(space.decay)]])
            evolution = resolvent.direct(matrix, start, contour, times)
        else:
            evolution = resolvent.reduced(solve, shift, start, self.grid.basis, contour, times)

        def assemble(vectors: Array, exact: Array, error: Array) -> State:
            """From augmented vectors, one for each time. `exact` has the amplitudes in closed form."""
            inner, amplitudes = vectors[:, :-_TERMS].reshape(-1, *shape), vectors[:, -_TERMS:]
            # Only the ends' differences from the baseline force u. They take the computed amplitudes, so that the
            # boundary values stay consistent with `inner`.
            of_ends, of_baseline = state.asymptotes[None, :BASELINE], state.asymptotes[None, BASELINE:]
            baseline = of_baseline * exact[:, None]
            ends = (of_ends - of_baseline) * amplitudes[:, None] + baseline
            end_excess = state.end_excess[None] * amplitudes[:, :1]
            return State(inner, jnp.concatenate([ends, baseline], axis=1), end_excess, error)

        vectors = evolution.coefficients @ evolution.basis
        exact = jnp.exp(-times[:, None] * space.decay[None])
        # The error has three parts: the Krylov basis's own estimate, its miss in the amplitudes, and the sweeps'.
        miss = vectors[:, -_TERMS:] - exact
        unconverged, basis, miss = lax.stop_gradient((evolution.unconverged, evolution.basis, miss))
        error = jnp.abs(unconverged @ basis).max(axis=1) + jnp.abs(miss).max(axis=1)
        error += resolvent.SHIFTS_PER_STEP * factored.shortfall(space.operator, _JUMP_SWEEPS)
        return Evolved(
            assemble(vectors, exact, state.error + error),
            assemble(evolution.rates @ evolution.basis, -space.decay[None] * exact, jnp.zeros_like(error)),
        )
