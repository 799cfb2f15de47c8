"""A payoff on the grid: where a solution starts, and what exercise gives."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.spectral.space import CARRIED, CASH, KEPT, STOCK, Space, State, line_value
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.guards import positive_part
from jaxpricer.pieces import Payoff, Vanilla
from jaxpricer.pieces.payoffs import Step

# A level this near an edge, as a share of the smaller element beside it, is taken to be on that edge. It is well above
# the gap at which `elements.graded` merges two levels, and leaves an error of its cube.
_ON_AN_EDGE = 1e-3
# The weight of `Projected.doubt`. Against closed forms the true one was 0.003 as a rule, and 0.02 at most.
_OF_HIGH_MODES = 0.01


def log_level(level: Array) -> Array:
    """Minus infinity for 0, with no NaN in its derivative."""
    usual = (level > 0) & jnp.isfinite(level)
    return jnp.where(usual, jnp.log(jnp.where(usual, level, 1.0)), jnp.where(level > 0, jnp.inf, -jnp.inf))


def _covers(step: Step, y: Array) -> Array:
    return step.side * (y - log_level(step.level)) > 0


def _line(step: Step) -> Array:
    return step.cash * CASH + step.stock * STOCK


def _share_on_a_common_edge(step: Step, space: Space) -> Array:
    """How much of a step counts at each inner node, where two levels may have one edge between them.

    The edge moves with only one of them. So the step is expanded about it: H(y - level) = H - s H' + s^2 H'' / 2, with
    s = level - edge. That keeps each level's own derivatives, and corrects the price of levels that nearly coincide.
    """
    edges, nodes, level = space.mesh.edges, space.inner_nodes(), log_level(step.level)
    place = 1 + jnp.argmin(jnp.abs(edges[1:-1] - jnp.clip(level, edges[0], edges[-1])))
    edge, room = edges[place], jnp.minimum(edges[place] - edges[place - 1], edges[place + 1] - edges[place])
    near = jnp.abs(level - edge) < _ON_AN_EDGE * room
    shift, beyond = jnp.where(near, level, edge) - edge, jnp.where(nodes > edge, 1.0, 0.0)
    spike = space.second_derivative(beyond * (nodes - edge), jnp.stack([0 * edge, edges[-1] - edge]))
    dipole = space.second_derivative(beyond, jnp.array([0.0, 1.0]))
    above = beyond - shift * spike + shift**2 / 2 * dipole
    return jnp.where(near, jnp.where(step.side > 0, above, 1 - above), _covers(step, nodes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Placed:
    """A payoff whose levels are element edges, so that its kinks and jumps cost no accuracy."""

    payoff: Payoff
    shares: tuple[Array, ...]  # for each step, how much of it counts at each inner node

    @classmethod
    def on(cls, space: Space, payoff: Payoff, levels_may_meet: bool = False) -> "Placed":
        steps = payoff.parts()[0]
        if levels_may_meet:
            return cls(payoff, tuple(_share_on_a_common_edge(step, space) for step in steps))
        return cls(payoff, tuple(jnp.where(_covers(step, space.inner_nodes()), 1.0, 0.0) for step in steps))

    @property
    def cash_line(self) -> Array:
        return self.payoff.parts()[1] * CASH

    def step_lines(self, y: Array) -> Array:
        """The sum of the steps that cover each of some points: (point, coefficient)."""
        lines = (jnp.where(_covers(step, y)[:, None], _line(step)[None], 0.0) for step in self.payoff.parts()[0])
        return sum(lines, jnp.zeros((len(y), 3)))

    def covers(self, y: Array) -> Array:
        return sum((_covers(step, y) for step in self.payoff.parts()[0]), jnp.zeros(len(y))) > 0

    def share_covered(self) -> Array:
        """At each inner node, by any step."""
        uncovered = jnp.ones(())
        for share in self.shares:
            uncovered *= 1 - share
        return 1 - uncovered

    def steps_less(self, space: Space, carried: Array) -> Array:
        """The steps less a line, at the inner nodes. The coefficients cancel, and not their far larger values."""
        line = -carried[None, None, None]
        for step, share in zip(self.payoff.parts()[0], self.shares, strict=True):
            line += share[..., None] * _line(step)[None, None, None]
        return line_value(line, space.inner_nodes())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Projected(Placed):
    """A payoff at expiry whose levels fall anywhere. The grid keeps its low moments, which diffusion lets through."""

    def steps_less(self, space: Space, carried: Array) -> Array:
        def value(y: Array) -> Array:
            return line_value(self.step_lines(y.ravel()) - carried[None], y.ravel()).reshape(*y.shape, 1)

        levels = [log_level(step.level) for step in self.payoff.parts()[0]]
        return space.project_with_jumps(value, jnp.stack([*levels, space.limits[0]]))

    @staticmethod
    def doubt(space: Space, start: State, deviation: Array) -> Array:
        """Collocation lets a little of the high modes through as well, and today's solution shows no sign of it.

        That is of third order in the size of the element that holds a level, by its stretch or in deviations.
        """
        mesh, inner, deviation = lax.stop_gradient((space.mesh, start.inner[..., 0], deviation))
        modes = chebyshev.to_coefficients(mesh.degree) @ chebyshev.from_inner(mesh.degree)
        highest = jnp.abs(inner @ modes[mesh.degree - 3 : mesh.degree - 1].T).sum(axis=1)
        size, stretch = jnp.diff(mesh.edges) / deviation, mesh.stop - mesh.start
        return _OF_HIGH_MODES / mesh.degree * (highest * size * (size**2 + stretch**2)).max()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ending:
    """How a contract ends: by its payoff, or where `walled`, at a barrier on that side that pays `rebate`."""

    placed: Placed
    walled: Array
    rebate: Array
    capped: Array  # an upper barrier keeps the value bounded

    def gain(self, x: Array) -> Array:
        """What exercise gives. A vanilla's goes on below zero, so that it is smooth."""
        payoff = self.placed.payoff
        return payoff.sign * jnp.expm1(x) if isinstance(payoff, Vanilla) else payoff.at(jnp.exp(x))

    def may_exercise(self, gain: Array) -> Array:
        """A vanilla is never given up for nothing, even where the grid's error has taken it below zero."""
        return gain > 0 if isinstance(self.placed.payoff, Vanilla) else jnp.ones_like(gain, bool)

    def initial(self, space: Space) -> State:
        placed, lines = self.placed, self.placed.step_lines(space.limits)
        outer = jnp.where(self.walled[:, None], self.rebate * KEPT[None], lines + placed.cash_line[None])
        carried = jnp.where(self.capped, 0.0, lines[1])
        inner = jnp.broadcast_to(placed.steps_less(space, carried - placed.cash_line), space.operator.shape)
        return State(inner, jnp.concatenate([outer, carried[None]]), jnp.zeros(2), jnp.zeros(()))

    def exercised_lines(self, space: Space, lines: Array, offset: Array) -> tuple[Array, Array]:
        """The lines and wall values once exercise is allowed. Beside a barrier, one exercises just before the touch."""
        gain = self.gain(space.limits - offset)
        advantage = gain - line_value(lines[:CARRIED], space.limits)
        better = self.may_exercise(gain) & (advantage > 0)
        taken = self.placed.step_lines(space.limits - offset) + self.placed.cash_line[None]
        taken *= (CASH + jnp.exp(-offset) * STOCK)[None]
        outer = jnp.where((better & ~self.walled)[:, None], taken, lines[:CARRIED])
        return jnp.concatenate([outer, lines[CARRIED:]]), jnp.where(better & self.walled, advantage, 0.0)

    def exercise(self, space: Space, state: State, offset: Array) -> State:
        """The larger of the solution and the payoff. Its kink falls inside an element, so it is projected."""
        y = space.samples()
        gain = self.gain(y - offset)[..., None]
        advantage = gain - space.read(state, y, may_jump=not isinstance(self.placed.payoff, Vanilla))
        width = jnp.abs(jnp.asarray(jnp.gradient(lax.stop_gradient(advantage), axis=1))) + 1e-9
        gained = jnp.where(self.may_exercise(gain), positive_part(advantage, width), 0.0)
        lines, walls = self.exercised_lines(space, state.lines, offset)
        # What a call gains grows with the spot, so the carried line takes it and the unknowns stay bounded.
        carried = jnp.where(self.capped, 0.0, lines[1] - state.lines[1])
        change = space.project(gained - line_value(carried[None, None], y)[..., None])
        return State(state.inner + change, lines.at[CARRIED].add(carried), walls, state.doubt)
