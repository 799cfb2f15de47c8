"""The chances of where the spot will be, carried forward in time under a local vol or a leverage.

The equation is the transpose of the backward one on the same grid, so it needs no condition at zero variance (Wyns and
in 't Hout, arXiv 1609.00232). With a fixed variance it is Dupire's equation, differentiated twice in the strike. The
inner nodes of each element are Gauss points, at which the transpose is as accurate as the equation itself.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.space import generator_on
from jaxpricer.models import Model
from jaxpricer.numerics import chebyshev, elements, quadrature, resolvent
from jaxpricer.numerics.contour import hyperbolic_contour
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.kronecker import Factored, KroneckerSum

# The axis reaches this many deviations down and up, and one more for each element. Its elements gather within this
# many of the centre. Far tails are cheap, since the elements grow geometrically.
_DOWN, _UP, _GATHERING = 8.0, 2.0, 0.8
# The variance axis, as in `domain`.
_DEVIATIONS, _NODES_A_DEVIATION, _STRETCH = 2.2, 16, 0.05
# It reaches at least this factor to each side of the mean. A variance with little noise would cross a narrower one as
# a spike, which a small basis cannot follow. It stops short of zero while it can, since an early density is no
# polynomial in the variance there, and gamma is that density.
_LEAST_REACH = 3.0
_SHIFTS_A_STEP = 11


class _Rule(NamedTuple):
    """An element's Gauss points and weights on [0, 1], and matrices for the polynomial on those and its two ends."""

    points: np.ndarray
    weights: np.ndarray
    slope: np.ndarray
    to_chebyshev: np.ndarray  # its values at the Chebyshev points
    inner_to_chebyshev: np.ndarray  # the same for the polynomial on the Gauss points alone


@cache
def _rule(degree: int) -> _Rule:
    points, weights = quadrature.gauss(degree - 1)
    from_chebyshev = chebyshev.resampling(degree, np.concatenate([[-1.0], 2 * points - 1, [1.0]]))
    to_chebyshev = np.linalg.inv(from_chebyshev)
    slope = 2 * from_chebyshev @ chebyshev.differentiation(degree) @ to_chebyshev
    return _Rule(points, weights, slope, to_chebyshev, np.linalg.inv(chebyshev.resampling(degree - 2, 2 * points - 1)))


def _lagrange(to_chebyshev: np.ndarray, share: Array) -> Array:
    """Each node's weight at a share of the way along an element, on a new last axis."""
    return chebyshev.cardinal(len(to_chebyshev) - 1, 2 * share - 1) @ to_chebyshev


class Frame(NamedTuple):
    """A grid in the log of the spot and the variance. It is a choice, and carries no derivative."""

    edges: Array
    variance: Mesh | None
    plain: KroneckerSum  # with nothing across

    @classmethod
    def at(cls, model: Model, time: Array, centre: Array, deviation: Array, grid: Grid) -> "Frame":
        """For the spot at one time, whose log has about this mean and deviation."""
        model, time, centre, deviation = lax.stop_gradient((model, time, centre, deviation))
        low, high = np.arcsinh(np.array([-_DOWN - grid.elements, _UP + grid.elements]) / _GATHERING)
        edges = centre + deviation * _GATHERING * np.sinh(np.linspace(low, high, grid.elements + 1))
        variance = None
        if model.stochastic_variance:
            low, high = model.variance_range(time, _DEVIATIONS + grid.variance_degree / _NODES_A_DEVIATION)
            least_mean, most_mean = model.variance_range(time, 0.0)
            low, high = jnp.minimum(low, least_mean / _LEAST_REACH), jnp.maximum(high, _LEAST_REACH * most_mean)
            variance = elements.single(low, high, 0 * high, _STRETCH * high, grid.variance_degree)
        first = _rule(grid.degree).slope[None] / jnp.diff(edges)[:, None, None]
        along = jnp.stack([jnp.broadcast_to(jnp.eye(grid.degree + 1), first.shape), first, first @ first])
        across = jnp.zeros((3, grid.variance_degree + 1, grid.variance_degree + 1))
        return cls(edges, variance, KroneckerSum(along, across, elements.completion(first)))

    @classmethod
    def blank(cls, model: Model, grid: Grid) -> "Frame":
        """A placeholder of the right shapes."""
        shapes = jax.eval_shape(lambda one: cls.at(model, one, one, one, grid), jnp.ones(()))
        return jax.tree.map(lambda leaf: jnp.arange(leaf.size, dtype=float).reshape(leaf.shape), shapes)

    @property
    def rule(self) -> _Rule:
        return _rule(self.plain.shape[1] + 1)

    def nodes(self) -> Array:
        """(element, inner node)."""
        return self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * self.rule.points[None]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The element of each point, and the share of the way along it. A point off the axis moves to an end."""
        element = jnp.searchsorted(self.edges[1:-1], x, method="compare_all")
        return element, jnp.clip((x - self.edges[element]) / jnp.diff(self.edges)[element], 0.0, 1.0)

    def certain(self, log_spot: Array, model: Model) -> Array:
        """Today's chances, (element, inner node, variance): the weights by which a backward solution would be read."""
        element, share = self.locate(log_spot)
        place = jnp.arange(self.plain.shape[0])[:, None] == element
        weights = jnp.where(place, _lagrange(self.rule.to_chebyshev, share)[None], 0.0)[..., None]
        (chances,) = jax.linear_transpose(self.plain.complete, weights[:, 1:-1])(weights)
        if self.variance is None:
            return chances
        return chances * self.variance.locate(model.fields()[model.vol_column])[1][None, None]

    def take_over(self, old: "Frame", chances: Array) -> Array:
        """The chances on another frame that is no coarser, as the nearest piecewise polynomial density on this one."""
        rule, cuts = old.rule, jnp.sort(jnp.concatenate([old.edges, self.edges]))
        cuts = jnp.clip(cuts, jnp.maximum(old.edges[0], self.edges[0]), jnp.minimum(old.edges[-1], self.edges[-1]))
        lengths = jnp.diff(cuts)[:, None]
        points = (cuts[:-1, None] + lengths * rule.points[None]).ravel()

        def interpolation(frame: Frame) -> Array:
            element, share = frame.locate(points)
            place = element[:, None, None] == jnp.arange(frame.plain.shape[0])[None, :, None]
            weights = _lagrange(frame.rule.inner_to_chebyshev, share)
            return jnp.where(place, weights[:, None], 0.0).reshape(len(points), -1)

        density = chances.reshape(-1, chances.shape[2]) / (jnp.diff(old.edges)[:, None] * rule.weights[None]).reshape(
            -1, 1
        )
        sampled = (lengths * rule.weights[None]).reshape(-1, 1) * (interpolation(old) @ density)
        moved = (interpolation(self).T @ sampled).reshape(*self.plain.shape[:2], -1)
        if self.variance is None or old.variance is None:
            return moved
        return moved @ self.variance.locate(old.variance.nodes()[0])[1]

    def evolve(
        self, chances: Array, model: Model, leverage: Array, carry: Array, duration: Array, grid: Grid
    ) -> tuple[Array, Array]:
        """The chances after a time in which nothing changes, and how fast they then move. `leverage` is at `nodes`."""
        operator = self.plain.levered(generator_on(model, self.variance, stepped=False), leverage, carry, 0 * carry)
        shift = lax.stop_gradient(duration) / _SHIFTS_A_STEP
        factored = Factored.of(operator, shift)

        def solve(vector: Array) -> Array:
            """The last entry is the chance of having left the axis."""
            inside = factored.solve(operator, vector[:-1].reshape(chances.shape), transposed=True)
            return jnp.append(inside, vector.sum() - inside.sum())

        contour = hyperbolic_contour(duration, grid.contour_steps)
        found = resolvent.reduced(solve, shift, jnp.append(chances, 0.0), grid.basis, contour, duration[None])
        # The equation keeps the total, and the small basis nearly does. What it loses would count in full in a price.
        later, rates = jax.jvp(
            lambda vector: vector[:-1] * (chances.sum() / vector.sum()),
            (found.coefficients[0] @ found.basis,),
            (found.rates[0] @ found.basis,),
        )
        return later.reshape(chances.shape), rates.reshape(chances.shape)

    def fallen(self, earlier: Array, lost: Array, growth: Array) -> Array:
        """E[spot, on the paths that have left the axis], after more have. They leave at its foot, and keep their worth.

        If they counted as worthless, a fit would meet dear puts by pushing paths off the axis.
        """
        return earlier * jnp.exp(growth) + lost * jnp.exp(self.edges[0])

    def fallen_share(self, log_strikes: Array) -> Array:
        """What each unit of `fallen` adds to `covered_calls`."""
        return jnp.exp(-jnp.maximum(log_strikes, self.edges[0]))

    def covered_calls(self, log_strikes: Array) -> Array:
        """The matrix from the chances of each node to E[min(spot / strike, 1)], which is 1 less the put."""
        rule, (element, share) = self.rule, self.locate(log_strikes)
        plain = jnp.exp(jnp.minimum(self.nodes()[None] - log_strikes[:, None, None], 0.0))
        # The element that holds the strike is integrated up to it.
        below = share[:, None] * rule.points[None]
        x = self.edges[element, None] + jnp.diff(self.edges)[element, None] * below - log_strikes[:, None]
        put = -jnp.expm1(jnp.minimum(x, 0.0)) * share[:, None] * rule.weights[None]
        own = 1 - (put[..., None] * _lagrange(rule.inner_to_chebyshev, below)).sum(axis=1) / rule.weights[None]
        holds = element[:, None, None] == jnp.arange(self.plain.shape[0])[None, :, None]
        return jnp.where(holds, own[:, None], plain).reshape(len(log_strikes), -1)
