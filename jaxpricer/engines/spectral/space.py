"""The pricing equation discretised in space, du/dt = A u + forcing, where t is the time to expiry.

Values are per unit of strike. The grid's coordinate is y = ln(spot / strike) + speed * t, so a grid with a `speed`
drifts with the forward. It is divided into elements. The unknowns u are the values at the inner nodes of each element,
and the values on the edges follow from them because the slope is continuous. A u is C0 u + C1 u_y + C2 u_yy plus any
jump integral, where C0, C1 and C2 are matrices on the variance nodes. They are 1 by 1 if there is no variance axis.

Beyond each end of the grid the solution is linear in the spot. We call that line an asymptote, and store it as three
terms (a, b, c) whose value is a + b + c exp(y). The term a is a constant, such as a rebate that is paid at the touch.
The term b is cash, which decays at the interest rate as t grows. The term c is stock, which decays at the dividend
yield plus the speed. The two asymptotes give the boundary values, and so the forcing.

A call's value grows without limit, and rounding would swamp its time value. So a third asymptote, the baseline, is
subtracted from the solution, and u is only the bounded remainder. The baseline solves the equation, so it adds no
forcing inside the grid.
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
from jaxpricer.models.capabilities import Generator
from jaxpricer.numerics import chebyshev, quadrature
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.kronecker import KroneckerSum

BASELINE = 2  # its index in `State.asymptotes`, after those of the left and the right end
# The asymptotes that have one unit of each term.
CONSTANT, CASH, STOCK = np.eye(3)
# A function with a kink is projected from this many samples in each element. The error falls as 1 / samples^2.
_SAMPLES = 32
# A discontinuous function has this many in each smooth piece, where Gauss quadrature converges far faster.
_SAMPLES_PER_PIECE = 16
# Drift dominates diffusion at an end of the variance axis above this Peclet number. From 0.05 to 0.4 did as well.
_LEAST_PECLET = 0.2


class State(NamedTuple):
    """The solution at one time. On the grid it is `inner` plus the baseline, and beyond it is an end's asymptote."""

    inner: Array  # (element, inner node, variance)
    asymptotes: Array  # a row for the left end, the right end and the baseline, and a column for each term
    end_excess: (
        Array  # each end's value less its asymptote; not zero only on a barrier at which an American is exercised
    )
    error: Array  # an estimate of the time integrator's error so far


class Evolved(NamedTuple):
    """A solution at the end of an interval, and its derivative in the time to expiry there."""

    state: State
    time_derivative: State


def asymptote_value(asymptote: Array, y: Array) -> Array:
    constant, discounted, stock = jnp.unstack(asymptote, axis=-1)
    return constant + discounted + stock * jnp.exp(y)


def at_variance(axis: Mesh | None, values: Array, variance: Array) -> Array:
    """Interpolate the last axis at one variance. The axis remains, with a length of one."""
    return values if axis is None else values @ axis.locate(variance)[1][:, None]


def interpolate(mesh: Mesh, values: Array, y: Array) -> Array:
    """The polynomial through each element's `values`, at each `y`. Their last axis remains."""
    element, weights = mesh.locate(y)
    return (weights[..., None] * values[element]).sum(axis=-2)


def value_at(mesh: Mesh, values: Array, asymptotes: Array, y: Array) -> Array:
    """The solution at any `y`, on the grid or beyond it, from its `values` at every node. Their last axis remains."""
    column = y[..., None]
    left, right, baseline = asymptote_value(jnp.expand_dims(asymptotes, range(1, column.ndim + 1)), column[None])
    inside = interpolate(mesh, values, y) + baseline
    return jnp.where(column <= mesh.edges[0], left, jnp.where(column >= mesh.edges[-1], right, inside))


def generator_on(model: Model, variance: Mesh | None, stepped: bool) -> Array:
    """The generator's matrices on the variance nodes, which multiply u, u_y and u_yy. `stepped` is for an American.

    A model's `generator` takes the nodes, a factor on the variance's diffusion at each, and the matrices of the first
    and second derivatives in the variance. With no variance axis it ignores them all.
    """
    generator = Generator.of(model).generator
    if variance is None:
        return generator(*jnp.zeros((4, 1)))
    nodes, (first, second) = variance.nodes()[0], (matrix[0] for matrix in variance.derivatives())
    diffuses = jnp.ones_like(nodes)
    if stepped:
        # Over many time steps a spurious mode grows unless diffusion is switched off at both ends.
        return generator(nodes, diffuses.at[0].set(0.0).at[-1].set(0.0), first, second)
    # Imposing the PDE itself at both ends converges fastest. But where diffusion dominates, a spurious mode grows
    # unless we switch diffusion off at a lower end above zero, and at the largest variance copy the second derivative
    # from the next node. Where drift dominates, those changes would create a boundary layer too thin for the nodes,
    # whose error no estimate shows. So `kept`, the share of the PDE itself, depends on the Peclet number.
    # That is the ratio of the drift's part of the diagonal to the diffusion's part.
    drift = lax.stop_gradient(jnp.diag(generator(nodes, 0 * diffuses, first, second)[0]))
    whole = lax.stop_gradient(jnp.diag(generator(nodes, diffuses, first, second)[0]))
    kept = drift**4 / (drift**4 + (_LEAST_PECLET * (whole - drift)) ** 4 + 1e-300)
    curvature = second.at[-1].set(kept[-1] * second[-1] + (1 - kept[-1]) * second[-2])
    return generator(nodes, diffuses.at[0].set(kept[0]), first, curvature)


def _across(model: Model, variance: Mesh | None, decay: Array, stepped: bool) -> Array:
    """The matrices on the variance axis that multiply u, u_y and u_yy in the whole equation.

    They are those of `generator_on`, with discounting, the drift and the jump intensity added.
    """
    across = generator_on(model, variance, stepped)
    _, loss, of_stock = decay
    drift = loss - of_stock  # the rate, less the yield and the grid's speed
    if model.jumps is not None:
        loss, drift = loss + model.jumps.intensity, drift + model.jumps.drift
    return across + jnp.stack([-loss, drift, 0 * drift])[:, None, None] * jnp.eye(across.shape[1])[None]


class Space(NamedTuple):
    """The grid, and the equation on it. `variance` is None under a model that has no variance axis."""

    mesh: Mesh
    variance: Mesh | None
    operator: KroneckerSum  # A. Its `along` has the log-spot axis's matrices, and its `across` the variance axis's.
    speed: Array
    decay: Array  # the rate at which each term of an asymptote decays
    lift: Array  # the operator applied to a unit boundary value at each end: (end, element, inner node, variance)
    tails: Array | None  # the jump integral of each unit term beyond each end: (end, term, element, inner node)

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
        """`stepped` is as in `generator_on`."""
        integral, tails = None, None
        if model.jumps is not None:
            integral, tails = jump_integral(mesh, model.jumps)
            tails = tails[:, jnp.array([0, 0, 1])]  # a constant and cash have the same integral
        decay = jnp.stack([0 * rate, rate, dividend_yield + speed])
        operator = KroneckerSum.on(mesh, _across(model, variance, decay, stepped), integral)
        return cls(mesh, variance, operator, speed, decay, jax.vmap(operator.on_ends)(jnp.eye(2)), tails)

    def under(self, model: Model, rate: Array, dividend_yield: Array, stepped: bool, leverage: Array | None) -> "Space":
        """The same grid and jumps with other coefficients. A `leverage` is given at the inner nodes."""
        decay = jnp.stack([0 * rate, rate, dividend_yield + self.speed])
        if leverage is None:
            operator = replace(self.operator, across=_across(model, self.variance, decay, stepped))
        else:
            generator = generator_on(model, self.variance, stepped)
            operator = self.operator.levered(generator, leverage, decay[1] - decay[2], rate)
        return self._replace(operator=operator, decay=decay, lift=jax.vmap(operator.on_ends)(jnp.eye(2)))

    @property
    def limits(self) -> Array:
        """The y of the two ends."""
        return self.mesh.edges[:: self.mesh.count]

    def inner_nodes(self) -> Array:
        """(element, inner node, 1), to broadcast against the unknowns."""
        return self.mesh.nodes()[:, 1:-1, None]

    def samples(self) -> Array:
        """The points that `project` takes values at: (element, point)."""
        return self.mesh.place(quadrature.projection(self.mesh.degree, _SAMPLES)[0])

    def project(self, values: Array) -> Array:
        """The inner values of the polynomials that best fit `values` at the `samples`, by least squares."""
        return jnp.einsum("iq,eqv->eiv", quadrature.projection(self.mesh.degree, _SAMPLES)[1], values)

    def project_with_jumps(self, function: Callable[[Array], Array], jumps: Array) -> Array:
        """As `project`, for a function of (element, point) that is discontinuous at the log-spots `jumps`.

        Each element is cut at those points, and each piece is integrated by its own Gauss rule. That gives the
        function's integral against each node's Lagrange polynomial, from which the least-squares fit follows.
        """
        mesh, (nodes, weights) = self.mesh, quadrature.gauss(_SAMPLES_PER_PIECE)
        inside = jnp.clip(jnp.sort(jumps), mesh.edges[0], mesh.edges[-1])
        cuts = jnp.clip(mesh.local(jnp.arange(mesh.count)[:, None], inside[None]), -1.0, 1.0)
        ends = jnp.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-1.0, 1.0)))
        lengths = jnp.diff(ends)[..., None]
        local = (ends[:, :-1, None] + lengths * nodes[None, None]).reshape(mesh.count, -1)
        weighted = (lengths * weights[None, None]).reshape(mesh.count, -1, 1) * function(mesh.place(local))
        moments = jnp.einsum("eqj,eqv->ejv", chebyshev.cardinal(mesh.degree, local), weighted)
        return quadrature.projection_kernel(mesh.degree)[None] @ moments

    def second_derivative(self, inner: Array, ends: Array) -> Array:
        """The discrete u_yy that the equation uses. For a kink on an element edge, it is a point mass there."""
        return jnp.einsum("eij,ejv->eiv", self.operator.along[2, :, 1:-1], self.operator.complete(inner, ends))

    def _ends(self, asymptotes: Array, end_excess: Array) -> Array:
        """The boundary values of u: the solution at each end, less the baseline."""
        return asymptote_value(asymptotes[:BASELINE] - asymptotes[BASELINE:], self.limits) + end_excess

    def forcing(self, asymptotes: Array, end_excess: Array) -> Array:
        """The contribution to du/dt from the boundary values, and from jumps that land beyond the grid."""
        ends = self._ends(asymptotes, end_excess)
        forcing = ends[0] * self.lift[0] + ends[1] * self.lift[1]
        if self.tails is None:
            return forcing
        return forcing + jnp.tensordot(asymptotes[:BASELINE] - asymptotes[BASELINE:], self.tails, 2)[..., None]

    def complete(self, state: State) -> Array:
        """The unknowns at every node, edges included."""
        return self.operator.complete(state.inner, self._ends(state.asymptotes, state.end_excess))

    def read(self, state: State, y: Array, may_jump: bool = False) -> Array:
        """The solution at any `y`, with a last axis for the variance nodes.

        Matching slopes would smear a discontinuity on an edge, so if `may_jump`, each element is extrapolated alone.
        """
        values = chebyshev.from_inner(self.mesh.degree)[None] @ state.inner if may_jump else self.complete(state)
        return value_at(self.mesh, values, state.asymptotes, y)
