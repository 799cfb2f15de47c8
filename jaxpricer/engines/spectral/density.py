"""The forward (Fokker-Planck) equation under a local vol or a leverage, for the probability at each node of a grid.

The equation is the transpose of the backward one on the same grid, so it needs no condition at zero variance (Wyns and
in 't Hout, arXiv 1609.00232). With a fixed variance it is Dupire's equation, differentiated twice in the strike. The
inner nodes of each element are Gauss points, at which the transpose is as accurate as the equation itself.

So dp/dt = A^T p, where A is the backward generator without discounting, and an expectation is the sum of p times the
payoff. The probabilities p have the shape (element, inner node, variance). Along the axis x = ln(spot), each is the
density times its node's Gauss weight and its element's length. Prices come from the covered call,
E[min(spot / strike, 1)], whose payoff is bounded.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.space import generator_on
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.numerics import chebyshev, elements, quadrature, resolvent
from jaxpricer.numerics.contour import hyperbolic_contour
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.kronecker import Factored, KroneckerSum

# The log-spot axis extends this many standard deviations down and up, plus one for each element, and its elements
# cluster within this many of the centre. Far tails are cheap, since the elements grow geometrically.
_DOWN, _UP, _CLUSTER_WIDTH = 8.0, 2.0, 0.8
# The variance axis, as in `domain`.
_STD_DEVS, _NODES_PER_STD_DEV, _STRETCH = 2.2, 16, 0.05
# The variance axis extends at least this factor to each side of the mean. With little vol of variance, the density
# would cross a narrower axis as a spike, which a small basis cannot follow. The axis stays above zero while it can,
# because an early density is far from polynomial in the variance there, and gamma is that density.
_LEAST_REACH = 3.0


class _Rule(NamedTuple):
    """An element's Gauss points and weights on [0, 1], and matrices for the polynomial on those and its two ends."""

    points: np.ndarray
    weights: np.ndarray
    slope: np.ndarray
    to_chebyshev: np.ndarray  # from its values there to its values at the Chebyshev points
    inner_to_chebyshev: np.ndarray  # the same for the polynomial on the Gauss points alone


@cache
def _rule(degree: int) -> _Rule:
    points, weights = quadrature.gauss(degree - 1)
    from_chebyshev = chebyshev.resampling(degree, np.concatenate([[-1.0], 2 * points - 1, [1.0]]))
    to_chebyshev = np.linalg.inv(from_chebyshev)
    slope = 2 * from_chebyshev @ chebyshev.differentiation(degree) @ to_chebyshev
    return _Rule(points, weights, slope, to_chebyshev, np.linalg.inv(chebyshev.resampling(degree - 2, 2 * points - 1)))


def _lagrange(to_chebyshev: np.ndarray, share: Array) -> Array:
    """The interpolation weights at a fraction `share` of the way along an element, on a new last axis."""
    return chebyshev.cardinal(len(to_chebyshev) - 1, 2 * share - 1) @ to_chebyshev


class Frame(NamedTuple):
    """The grid in log-spot and variance for one time interval. It is a numerical choice, and carries no derivative.

    The distribution spreads as time passes, so each interval has a wider frame, to which `project_from` moves it.
    """

    edges: Array
    variance: Mesh | None
    plain: KroneckerSum  # the log-spot differentiation matrices, with no coefficients yet

    @classmethod
    def at(cls, model: Model, time: Array, centre: Array, std_dev: Array, grid: Grid) -> "Frame":
        """The frame for a time at which the log-spot has roughly this mean and standard deviation."""
        model, time, centre, std_dev = lax.stop_gradient((model, time, centre, std_dev))
        low, high = np.arcsinh(np.array([-_DOWN - grid.elements, _UP + grid.elements]) / _CLUSTER_WIDTH)
        edges = centre + std_dev * _CLUSTER_WIDTH * np.sinh(np.linspace(low, high, grid.elements + 1))
        variance = None
        if model.has(VarianceAxis):
            axis = VarianceAxis.of(model)
            low, high = axis.variance_range(time, _STD_DEVS + grid.variance_degree / _NODES_PER_STD_DEV)
            least_mean, most_mean = axis.variance_range(time, 0.0)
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

    def point_mass(self, log_spot: Array, model: Model) -> Array:
        """Today's probabilities, (element, inner node, variance): the weights that interpolate a backward solution."""
        element, share = self.locate(log_spot)
        in_element = jnp.arange(self.plain.shape[0])[:, None] == element
        weights = jnp.where(in_element, _lagrange(self.rule.to_chebyshev, share)[None], 0.0)[..., None]
        (probabilities,) = jax.linear_transpose(self.plain.complete, weights[:, 1:-1])(weights)
        if self.variance is None:
            return probabilities
        return probabilities * self.variance.locate(model.fields()[model.vol_column])[1][None, None]

    def project_from(self, old: "Frame", probabilities: Array) -> Array:
        """Project probabilities from an `old` frame that is no coarser, as a piecewise polynomial density.

        Each new node gets the integral of the old density times that node's Lagrange polynomial. Both are polynomials
        between the edges of the two frames (`cuts`), so Gauss quadrature on each piece is exact.
        """
        rule, cuts = old.rule, jnp.sort(jnp.concatenate([old.edges, self.edges]))
        cuts = jnp.clip(cuts, jnp.maximum(old.edges[0], self.edges[0]), jnp.minimum(old.edges[-1], self.edges[-1]))
        lengths = jnp.diff(cuts)[:, None]
        points = cuts[:-1, None] + lengths * rule.points[None]

        def interpolation(frame: Frame) -> tuple[Array, Array]:
            """The element that holds each piece between two cuts, and its nodes' weights at the piece's points."""
            element = frame.locate(points.mean(axis=1))[0]
            share = (points - frame.edges[element, None]) / jnp.diff(frame.edges)[element, None]
            return element, _lagrange(frame.rule.inner_to_chebyshev, share)

        (source, from_old), (target, to_new) = interpolation(old), interpolation(self)
        density = probabilities / (jnp.diff(old.edges)[:, None] * rule.weights[None])[..., None]
        sampled = (lengths * rule.weights[None])[..., None] * jnp.einsum("pqn,pnv->pqv", from_old, density[source])
        in_element = (jnp.arange(self.plain.shape[0])[:, None] == target[None]).astype(float)
        moved = jnp.tensordot(in_element, jnp.einsum("pqn,pqv->pnv", to_new, sampled), 1)
        if self.variance is None or old.variance is None:
            return moved
        return moved @ self.variance.locate(old.variance.nodes()[0])[1]

    def evolve(
        self, probabilities: Array, model: Model, leverage: Array, carry: Array, duration: Array, grid: Grid
    ) -> tuple[Array, Array]:
        """The probabilities and their time derivative after `duration`, for a constant `leverage` given at `nodes`."""
        operator = self.plain.levered(generator_on(model, self.variance, stepped=False), leverage, carry, 0 * carry)
        shift = lax.stop_gradient(duration) / resolvent.SHIFTS_PER_STEP
        factored = Factored.of(operator, shift)

        def solve(vector: Array) -> Array:
            """The last entry is the probability of having left the axis."""
            inside = factored.solve(operator, vector[:-1].reshape(probabilities.shape), transposed=True)
            return jnp.append(inside, vector.sum() - inside.sum())

        contour = hyperbolic_contour(duration, grid.contour_steps)
        evolution = resolvent.reduced(solve, shift, jnp.append(probabilities, 0.0), grid.basis, contour, duration[None])
        # The equation conserves probability, but the reduced basis only nearly does. We rescale, since any loss would
        # go straight into the prices.
        later, rates = jax.jvp(
            lambda vector: vector[:-1] * (probabilities.sum() / vector.sum()),
            (evolution.coefficients[0] @ evolution.basis,),
            (evolution.rates[0] @ evolution.basis,),
        )
        return later.reshape(probabilities.shape), rates.reshape(probabilities.shape)

    def absorbed(self, earlier: Array, lost: Array, growth: Array) -> Array:
        """Update E[spot; the path has left the axis], after a further probability `lost` has left at the lower end.

        Those paths keep their value. If they were worthless, a fit would match expensive puts by pushing paths off.
        `earlier` is the expectation at the start of the interval, and `growth` is the carry times its duration.
        """
        return earlier * jnp.exp(growth) + lost * jnp.exp(self.edges[0])

    def absorbed_weight(self, log_strikes: Array) -> Array:
        """What each unit of `absorbed` adds to the covered call at each strike."""
        return jnp.exp(-jnp.maximum(log_strikes, self.edges[0]))

    def around_strikes(self, marginals: Array, log_strikes: Array) -> "AroundStrikes":
        """The parts of the covered call at each strike, in which the payoff's kink is integrated exactly.

        `marginals` is (vector, element, inner node), for any number of vectors of probabilities summed over variance.
        An element wholly below a strike adds its sum of p * spot / strike, and one wholly above adds its sum of p.
        """
        element, _ = self.locate(log_strikes)
        order = np.arange(self.plain.shape[0])
        below = (marginals * jnp.exp(self.nodes() - self.edges[-1])[None]).sum(axis=2) @ (order[:, None] < order[None])
        above = marginals.sum(axis=2) @ (order[:, None] > order[None])
        outside = below[:, element] * jnp.exp(self.edges[-1] - log_strikes)[None] + above[:, element]
        ends = jnp.stack([self.edges[element], self.edges[element + 1]]) - log_strikes[None]
        return AroundStrikes(outside, marginals[:, element].swapaxes(1, 2), ends)

    def covered_calls(self, log_strikes: Array) -> Array:
        """The matrix from the nodes' probabilities to the covered call E[min(spot / strike, 1)] = 1 - put."""
        element, _ = self.locate(log_strikes)
        plain = jnp.exp(jnp.minimum(self.nodes()[None] - log_strikes[:, None, None], 0.0))
        own = _own_weights(self.rule, jnp.stack([self.edges[element], self.edges[element + 1]]) - log_strikes[None])
        holds = element[:, None, None] == jnp.arange(self.plain.shape[0])[None, :, None]
        return jnp.where(holds, own[:, None], plain).reshape(len(log_strikes), -1)


def _own_weights(rule: _Rule, ends: Array) -> Array:
    """As (strike, node), the covered call's weights in the element that holds a strike, which is integrated up to it.

    `ends` is (2, strike): the element's edges, less the log of the strike. A node's weight is 1 minus the integral of
    the put's payoff times the node's Lagrange polynomial, divided by the integral of that polynomial alone.
    """
    share = jnp.clip(ends[0] / (ends[0] - ends[1]), 0.0, 1.0)
    below = share[:, None] * rule.points[None]
    x = ends[0, :, None] + (ends[1] - ends[0])[:, None] * below
    put = -jnp.expm1(jnp.minimum(x, 0.0)) * share[:, None] * rule.weights[None]
    return 1 - (put[..., None] * _lagrange(rule.inner_to_chebyshev, below)).sum(axis=1) / rule.weights[None]


class AroundStrikes(NamedTuple):
    """What covered calls need of a frame. It is cheap to keep, so a march finishes them only once, at its end.

    The last axis of each member is the strike.
    """

    outside: Array  # (vector, strike): the contribution of the elements that do not hold the strike
    inside: Array  # (vector, node, strike): the probabilities in the one that does
    ends: Array  # as for `_own_weights`

    def covered_calls(self) -> Array:
        weights = _own_weights(_rule(self.inside.shape[1] + 1), self.ends)
        return self.outside + (self.inside * weights.T[None]).sum(axis=1)
