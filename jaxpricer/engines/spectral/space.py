"""A model on a grid, and a solution on that grid.

The grid coordinate is y = ln(spot / strike) + speed * (time to expiry), and values are per unit of strike.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.spectral.jump_integral import jump_integral
from jaxpricer.models import Model
from jaxpricer.numerics import chebyshev, quadrature
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.kronecker import KroneckerSum

CARRIED = 2
# The three unit lines: see `State`.
KEPT, CASH, STOCK = np.eye(3)
# Points in each element at which a function with a kink is sampled, to project it. The error falls as their square.
_SAMPLES = 32
# The same for each smooth piece of a function that jumps, where Gauss converges far faster.
_SAMPLES_A_PIECE = 16
# The drift outweighs the noise at an end of the variance axis from this ratio. From 0.05 to 0.4 did as well.
_LEAST_PECLET = 0.2


class State(NamedTuple):
    """The solution at one time.

    A line is (a, b, c) for a + b + c exp(y): cash that stays, cash that is discounted, and stock. The solution is a
    known line beyond each end of the grid. On the grid it is the `CARRIED` line plus `inner`, which keeps the unknowns
    of a call bounded.
    """

    inner: Array  # (element, inner node, variance)
    lines: Array  # (left, right or carried; coefficient)
    walls: Array  # what the value at each end of the grid has over the line beyond it
    doubt: Array  # the time integrator's error so far


class Evolved(NamedTuple):
    """A solution at the end of an interval, and its derivative in the time to expiry there."""

    state: State
    rate: State


def line_value(line: Array, y: Array) -> Array:
    stays, discounted, stock = jnp.unstack(line, axis=-1)
    return stays + discounted + stock * jnp.exp(y)


def at_variance(axis: Mesh | None, values: Array, variance: Array) -> Array:
    """Interpolate the last axis, which keeps a length of one."""
    return values if axis is None else values @ axis.locate(variance)[1][:, None]


def interpolate(mesh: Mesh, values: Array, y: Array) -> Array:
    element, weights = mesh.locate(y)
    return (weights[..., None] * values[element]).sum(axis=-2)


def value_at(mesh: Mesh, values: Array, lines: Array, y: Array) -> Array:
    """The solution at any `y`, from its `values` at every node. It keeps their last axis."""
    column = y[..., None]
    left, right, carried = line_value(jnp.expand_dims(lines, range(1, column.ndim + 1)), column[None])
    inside = interpolate(mesh, values, y) + carried
    return jnp.where(column <= mesh.edges[0], left, jnp.where(column >= mesh.edges[-1], right, inside))


def generator_on(model: Model, variance: Mesh | None, stepped: bool) -> Array:
    if variance is None:
        return model.generator(*jnp.zeros((4, 1)))
    nodes, (first, second) = variance.nodes()[0], (matrix[0] for matrix in variance.derivatives())
    on = jnp.ones_like(nodes)
    if stepped:
        # Over many time steps a stray mode grows unless the noise is off at both ends.
        return model.generator(nodes, on.at[0].set(0.0).at[-1].set(0.0), first, second)
    # The equation itself holds at both ends, which converges fastest. Where the noise outweighs the drift, a stray mode
    # grows unless the noise is off at a lower end above zero, and the top node has its neighbour's curvature. Where the
    # drift outweighs it, those would make a layer too thin for the nodes, whose error spreads unseen.
    drift, whole = (lax.stop_gradient(jnp.diag(model.generator(nodes, one, first, second)[0])) for one in (0 * on, on))
    kept = drift**4 / (drift**4 + (_LEAST_PECLET * (whole - drift)) ** 4 + 1e-300)
    curvature = second.at[-1].set(kept[-1] * second[-1] + (1 - kept[-1]) * second[-2])
    return model.generator(nodes, on.at[0].set(kept[0]), first, curvature)


def _across(model: Model, variance: Mesh | None, decay: Array, stepped: bool) -> Array:
    """The operator's matrices in the variance, which go with u, u_y and u_yy."""
    across = generator_on(model, variance, stepped)
    loss, drift = decay[1], decay[1] - decay[2]
    if model.jumps is not None:
        loss, drift = loss + model.jumps.intensity, drift + model.jumps.drift
    return across + jnp.stack([-loss, drift, 0 * drift])[:, None, None] * jnp.eye(across.shape[1])[None]


class Space(NamedTuple):
    mesh: Mesh
    variance: Mesh | None
    operator: KroneckerSum
    speed: Array
    decay: Array  # the rate at which each coefficient of a line decays
    lift: Array  # the operator on a unit value at each end
    tails: Array | None  # the jump integral of each line coefficient beyond each end

    @classmethod
    def of(
        cls,
        model: Model,
        mesh: Mesh,
        variance: Mesh | None,
        rate: Array,
        dividend_yield: Array,
        speed: Array,
        stepped: bool = False,
    ) -> "Space":
        integral, tails = None, None
        if model.jumps is not None:
            integral, tails = jump_integral(mesh, model.jumps)
            tails = tails[:, jnp.array([0, 0, 1])]
        decay = jnp.stack([0 * rate, rate, dividend_yield + speed])
        operator = KroneckerSum.on(mesh, _across(model, variance, decay, stepped), integral)
        return cls(mesh, variance, operator, speed, decay, jax.vmap(operator.on_ends)(jnp.eye(2)), tails)

    def under(self, model: Model, rate: Array, dividend_yield: Array, stepped: bool, leverage: Array | None) -> "Space":
        """The same grid and jumps, with other coefficients. Any `leverage` is at the inner nodes."""
        decay = jnp.stack([0 * rate, rate, dividend_yield + self.speed])
        if leverage is None:
            operator = replace(self.operator, across=_across(model, self.variance, decay, stepped))
        else:
            generator = generator_on(model, self.variance, stepped)
            operator = self.operator.levered(generator, leverage, decay[1] - decay[2], rate)
        return self._replace(operator=operator, decay=decay, lift=jax.vmap(operator.on_ends)(jnp.eye(2)))

    @property
    def limits(self) -> Array:
        return self.mesh.edges[:: self.mesh.count]

    def inner_nodes(self) -> Array:
        """(element, inner node, 1), to broadcast against the unknowns."""
        return self.mesh.nodes()[:, 1:-1, None]

    def samples(self) -> Array:
        """The points that `project` takes values at: (element, point)."""
        return self.mesh.place(quadrature.projection(self.mesh.degree, _SAMPLES)[0])

    def project(self, values: Array) -> Array:
        return jnp.einsum("iq,eqv->eiv", quadrature.projection(self.mesh.degree, _SAMPLES)[1], values)

    def project_with_jumps(self, function: Callable[[Array], Array], jumps: Array) -> Array:
        """As `project`, for a function of (element, point) that may jump at these places."""
        mesh, (nodes, weights) = self.mesh, quadrature.gauss(_SAMPLES_A_PIECE)
        inside = jnp.clip(jnp.sort(jumps), mesh.edges[0], mesh.edges[-1])
        cuts = jnp.clip(mesh.local(jnp.arange(mesh.count)[:, None], inside[None]), -1.0, 1.0)
        ends = jnp.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-1.0, 1.0)))
        lengths = jnp.diff(ends)[..., None]
        local = (ends[:, :-1, None] + lengths * nodes[None, None]).reshape(mesh.count, -1)
        weighted = (lengths * weights[None, None]).reshape(mesh.count, -1, 1) * function(mesh.place(local))
        moments = jnp.einsum("eqj,eqv->ejv", chebyshev.cardinal(mesh.degree, local), weighted)
        return quadrature.projection_kernel(mesh.degree)[None] @ moments

    def second_derivative(self, inner: Array, ends: Array) -> Array:
        """In the log-spot, as the equation itself takes it. So that of a kink on an edge is a point mass there."""
        return jnp.einsum("eij,ejv->eiv", self.operator.along[2, :, 1:-1], self.operator.complete(inner, ends))

    def _ends(self, lines: Array, walls: Array) -> Array:
        return line_value(lines[:CARRIED] - lines[CARRIED:], self.limits) + walls

    def forcing(self, lines: Array, walls: Array) -> Array:
        """What the world beyond the grid adds to the rate of change of the unknowns."""
        ends = self._ends(lines, walls)
        forcing = ends[0] * self.lift[0] + ends[1] * self.lift[1]
        if self.tails is None:
            return forcing
        return forcing + jnp.tensordot(lines[:CARRIED] - lines[CARRIED:], self.tails, 2)[..., None]

    def complete(self, state: State) -> Array:
        """The unknowns at every node, edges included."""
        return self.operator.complete(state.inner, self._ends(state.lines, state.walls))

    def read(self, state: State, y: Array, may_jump: bool = False) -> Array:
        """The solution at any `y`, with a last axis for the variance nodes.

        Matching slopes would smear a jump on an edge, so where there may be one each element is extended on its own.
        """
        values = chebyshev.from_inner(self.mesh.degree)[None] @ state.inner if may_jump else self.complete(state)
        return value_at(self.mesh, values, state.lines, y)
