"""A payoff on the grid: the terminal condition, and early exercise.

A payoff is a cash amount plus steps. Each step pays cash and stock on one side of its level, so that there it is a
straight line in the spot. Such a line is stored as the three terms of an asymptote, which `space` describes.

A step's share is its indicator function at the inner nodes, with shape (element, inner node, 1). If its level varies by
date, the share has a first axis for the dates. The payoff on the grid is the cash plus each share times its line.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.by_date import is_by_date, on_date
from jaxpricer.engines.spectral.space import BASELINE, CASH, CONSTANT, STOCK, Space, State, asymptote_value
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.guards import positive_part
from jaxpricer.pieces import Payoff, Vanilla
from jaxpricer.pieces.payoffs import Step

# A level within this share of the smaller neighbouring element from an edge is treated as on that edge. The share is
# well above the gap at which `elements.graded` merges two levels, and the resulting error is of the order of its cube.
_ON_AN_EDGE = 1e-3
# The weight in `ProjectedPayoff.error`. Against closed forms, the true weight was typically 0.003 and at most 0.02.
_HIGH_MODE_WEIGHT = 0.01


def log_level(level: Array) -> Array:
    """The log of a level that may be 0 or infinite, with no NaN in its derivative."""
    usual = (level > 0) & jnp.isfinite(level)
    return jnp.where(usual, jnp.log(jnp.where(usual, level, 1.0)), jnp.where(level > 0, jnp.inf, -jnp.inf))


def _covers(step: Step, y: Array) -> Array:
    """Whether the step pays at each log-spot."""
    return step.side * (y - log_level(step.level)) > 0


def _asymptote(step: Step) -> Array:
    return step.cash * CASH + step.stock * STOCK


def _share_on_a_common_edge(step: Step, space: Space) -> Array:
    """A step's indicator function at each inner node, when two levels may share one element edge.

    The edge moves with only one of the levels. So the Heaviside function H is expanded about the edge, as H - s H' +
    s^2 H'' / 2 with s = level - edge. That keeps the derivatives in each level, and corrects the price when levels
    nearly coincide. H' (`point_mass`) is the discrete second derivative of the ramp max(y - edge, 0), and H''
    (`dipole`) is that of H itself.
    """
    edges, nodes, level = space.mesh.edges, space.inner_nodes(), log_level(step.level)
    index = 1 + jnp.argmin(jnp.abs(edges[1:-1] - jnp.clip(level, edges[0], edges[-1])))
    edge, room = edges[index], jnp.minimum(edges[index] - edges[index - 1], edges[index + 1] - edges[index])
    near = jnp.abs(level - edge) < _ON_AN_EDGE * room
    shift, beyond = jnp.where(near, level, edge) - edge, jnp.where(nodes > edge, 1.0, 0.0)
    point_mass = space.second_derivative(beyond * (nodes - edge), jnp.stack([0 * edge, edges[-1] - edge]))
    dipole = space.second_derivative(beyond, jnp.array([0.0, 1.0]))
    above = beyond - shift * point_mass + shift**2 / 2 * dipole
    return jnp.where(near, jnp.where(step.side > 0, above, 1 - above), _covers(step, nodes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlacedPayoff:
    """A payoff whose levels are element edges, so that its kinks and jumps cost no accuracy."""

    payoff: Payoff
    shares: tuple[Array, ...]  # each step's indicator function at the inner nodes

    @classmethod
    def on(cls, space: Space, payoff: Payoff, levels_may_meet: bool = False) -> "PlacedPayoff":
        """With `levels_may_meet`, two of the contract's levels may be so near that they share an edge."""

        def share(step: Step) -> Array:
            if is_by_date(step.level):
                return jax.vmap(lambda level: share(replace(step, level=level)))(step.level.values)
            if levels_may_meet:
                return _share_on_a_common_edge(step, space)
            return jnp.where(_covers(step, space.inner_nodes()), 1.0, 0.0)

        return cls(payoff, tuple(map(share, payoff.parts()[0])))

    def on_date(self, position: Array) -> "PlacedPayoff":
        """With the levels and amounts of one date."""
        shares = (
            share[jnp.minimum(position, len(share) - 1)] if is_by_date(step.level) else share
            for step, share in zip(self.payoff.parts()[0], self.shares, strict=True)
        )
        return PlacedPayoff(on_date(self.payoff, position), tuple(shares))

    @property
    def cash_asymptote(self) -> Array:
        return self.payoff.parts()[1] * CASH

    def step_asymptotes(self, y: Array) -> Array:
        """The sum of the steps that apply at each `y`, as an asymptote: (point, coefficient)."""
        steps = self.payoff.parts()[0]
        terms = (jnp.where(_covers(step, y)[:, None], _asymptote(step)[None], 0.0) for step in steps)
        return sum(terms, jnp.zeros((len(y), 3)))

    def asymptotes_at(self, y: Array) -> Array:
        """As `step_asymptotes`, with the cash that is paid everywhere."""
        return self.step_asymptotes(y) + self.cash_asymptote[None]

    def covers(self, y: Array) -> Array:
        return sum((_covers(step, y) for step in self.payoff.parts()[0]), jnp.zeros(len(y))) > 0

    def share_covered(self) -> Array:
        """The indicator, at each inner node, that any step applies."""
        uncovered = jnp.ones(())
        for share in self.shares:
            uncovered *= 1 - share
        return 1 - uncovered

    def steps_less(self, space: Space, baseline: Array) -> Array:
        """The steps minus a baseline, at the inner nodes. Subtracting coefficients avoids cancelling large values."""
        asymptote = -baseline[None, None, None]
        for step, share in zip(self.payoff.parts()[0], self.shares, strict=True):
            asymptote += share[..., None] * _asymptote(step)[None, None, None]
        return asymptote_value(asymptote, space.inner_nodes())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProjectedPayoff(PlacedPayoff):
    """A payoff whose levels may fall inside elements. Projection keeps its low moments, which survive diffusion."""

    def steps_less(self, space: Space, baseline: Array) -> Array:
        def value(y: Array) -> Array:
            return asymptote_value(self.step_asymptotes(y.ravel()) - baseline[None], y.ravel()).reshape(*y.shape, 1)

        levels = [log_level(step.level) for step in self.payoff.parts()[0]]
        return space.project_with_jumps(value, jnp.stack([*levels, space.limits[0]]))

    @staticmethod
    def error(space: Space, start: State, std_dev: Array) -> Array:
        """An estimate of the error from high modes that collocation fails to damp, which today's solution hides.

        It is of third order in the size of the element that holds a level, measured in stretch or standard deviations.
        An element's stretch is the range of the argument of its sinh map. `highest` adds up the sizes of its two
        highest Chebyshev coefficients at expiry, which are large only where it holds a level.
        """
        mesh, inner, std_dev = lax.stop_gradient((space.mesh, start.inner[..., 0], std_dev))
        modes = chebyshev.to_coefficients(mesh.degree) @ chebyshev.from_inner(mesh.degree)
        highest = jnp.abs(inner @ modes[mesh.degree - 3 : mesh.degree - 1].T).sum(axis=1)
        size, stretch = jnp.diff(mesh.edges) / std_dev, mesh.stop - mesh.start
        return _HIGH_MODE_WEIGHT / mesh.degree * (highest * size * (size**2 + stretch**2)).max()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditions:
    """The terminal and boundary conditions: the payoff at expiry, and `rebate` at each end that is `absorbing`."""

    placed: PlacedPayoff
    absorbing: Array
    rebate: Array
    capped: Array  # an upper barrier keeps the value bounded

    def gain(self, x: Array) -> Array:
        """The exercise value. A vanilla's is continued below zero, so that it is smooth."""
        payoff = self.placed.payoff
        return payoff.sign * jnp.expm1(x) if isinstance(payoff, Vanilla) else payoff.at(jnp.exp(x))

    def may_exercise(self, gain: Array) -> Array:
        """A vanilla is never exercised out of the money, even where numerical error has made its value negative."""
        return gain > 0 if isinstance(self.placed.payoff, Vanilla) else jnp.ones_like(gain, bool)

    def initial(self, space: Space) -> State:
        """The solution at expiry. Its baseline is the payoff's steps at the upper end, unless a barrier caps it."""
        placed, asymptotes = self.placed, self.placed.step_asymptotes(space.limits)
        paid = asymptotes + placed.cash_asymptote[None]
        outer = jnp.where(self.absorbing[:, None], self.rebate * CONSTANT[None], paid)
        baseline = jnp.where(self.capped, 0.0, asymptotes[1])
        inner = jnp.broadcast_to(placed.steps_less(space, baseline - placed.cash_asymptote), space.operator.shape)
        return State(inner, jnp.concatenate([outer, baseline[None]]), jnp.zeros(2), jnp.zeros(()))

    def exercised_asymptotes(self, space: Space, asymptotes: Array, offset: Array) -> tuple[Array, Array]:
        """The asymptotes and end excesses with exercise allowed. At a barrier, one exercises just before the touch.

        Where exercise is better at an end, the payoff's line in y = x + `offset` becomes that end's asymptote. A
        barrier keeps its rebate as the asymptote, and the advantage of exercise becomes its `State.end_excess`.
        """
        gain = self.gain(space.limits - offset)
        advantage = gain - asymptote_value(asymptotes[:BASELINE], space.limits)
        better = self.may_exercise(gain) & (advantage > 0)
        taken = self.placed.asymptotes_at(space.limits - offset)
        taken *= (CASH + jnp.exp(-offset) * STOCK)[None]
        outer = jnp.where((better & ~self.absorbing)[:, None], taken, asymptotes[:BASELINE])
        return jnp.concatenate([outer, asymptotes[BASELINE:]]), jnp.where(better & self.absorbing, advantage, 0.0)

    def exercise(self, space: Space, state: State, offset: Array) -> State:
        """The larger of the solution and the payoff. Its kink falls inside an element, so it is projected.

        `offset` is how far the grid has drifted since expiry, so that x = y - offset.
        """
        y = space.samples()
        gain = self.gain(y - offset)[..., None]
        advantage = gain - space.read(state, y, may_jump=not isinstance(self.placed.payoff, Vanilla))
        # Second derivatives spread the kink over the change in the advantage from one sample to the next.
        width = jnp.abs(jnp.asarray(jnp.gradient(lax.stop_gradient(advantage), axis=1))) + 1e-9
        gained = jnp.where(self.may_exercise(gain), positive_part(advantage, width), 0.0)
        asymptotes, end_excess = self.exercised_asymptotes(space, state.asymptotes, offset)
        # A call's gain grows with the spot, so it goes into the baseline and the unknowns stay bounded.
        baseline = jnp.where(self.capped, 0.0, asymptotes[1] - state.asymptotes[1])
        change = space.project(gained - asymptote_value(baseline[None, None], y)[..., None])
        return State(state.inner + change, asymptotes.at[BASELINE].add(baseline), end_excess, state.error)
