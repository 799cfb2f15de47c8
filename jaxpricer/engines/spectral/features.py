"""The pieces that a contract is made of. None of them knows the model.

Each says where it needs element edges, on which dates it acts, and what it does to the solution on one of them.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.spectral.space import CARRIED, Space, State, line_value
from jaxpricer.fields import SAME_TIME
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.guards import positive_part

_SAMPLES = 32


def _samples(space: Space) -> Array:
    return space.mesh.place(quadrature.projection(space.mesh.degree, _SAMPLES)[0])


def _project(space: Space, values: Array) -> Array:
    return jnp.einsum("iq,eqv->eiv", quadrature.projection(space.mesh.degree, _SAMPLES)[1], values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Payoff:
    """A call or a put, plus `cash`. Where `walled`, that end of the grid is a barrier that pays `rebate`."""

    sign: Array
    cash: Array
    walled: Array
    rebate: Array
    capped: Array  # an upper barrier keeps a call bounded

    def gain(self, x: Array) -> Array:
        return self.sign * jnp.expm1(x)

    def initial(self, space: Space) -> State:
        forward = self.sign * jnp.array([0.0, -1.0, 1.0])
        outer = jnp.where(self.gain(space.limits)[:, None] > 0, forward[None], 0.0) + self.cash * jnp.eye(3)[1:2]
        outer = jnp.where(self.walled[:, None], self.rebate * jnp.eye(3)[:1], outer)
        carried = jnp.where((self.sign > 0) & ~self.capped, forward, 0.0)
        nodes = space.inner_nodes()
        inner = jnp.where(self.gain(nodes) > 0, line_value(forward - carried, nodes), -line_value(carried, nodes))
        inner = jnp.broadcast_to(inner + self.cash, space.operator.shape)
        return State(inner, jnp.concatenate([outer, carried[None]]), jnp.zeros(2), jnp.zeros(()))

    def exercised_lines(self, space: Space, lines: Array, offset: Array) -> tuple[Array, Array]:
        """The lines and wall values once exercise is allowed. Beside a barrier, one exercises just before the touch."""
        gain = self.gain(space.limits - offset)
        advantage = gain - line_value(lines[:CARRIED], space.limits)
        better = (gain > 0) & (advantage > 0)
        forward = self.sign * jnp.stack([0 * offset, 0 * offset - 1, jnp.exp(-offset)])
        outer = jnp.where((better & ~self.walled)[:, None], forward[None], lines[:CARRIED])
        return jnp.concatenate([outer, lines[CARRIED:]]), jnp.where(better & self.walled, advantage, 0.0)

    def exercise(self, space: Space, state: State, offset: Array) -> State:
        """The larger of the solution and the payoff. Its kink falls inside an element, so it is projected."""
        y = _samples(space)
        gain = self.gain(y - offset)[..., None]
        advantage = gain - space.read(state, y)
        width = jnp.abs(jnp.asarray(jnp.gradient(lax.stop_gradient(advantage), axis=1))) + 1e-9
        change = _project(space, jnp.where(gain > 0, positive_part(advantage, width), 0.0))
        return State(state.inner + change, *self.exercised_lines(space, state.lines, offset), state.doubt)


class Event:
    """Something that happens on given dates. Dates at or before today are left to `today`."""

    times: Array

    def acts(self) -> Array:
        """Which dates count: a repeated one does not, so lists can be padded with their last date."""
        return (self.times >= SAME_TIME) & (jnp.diff(self.times, prepend=-1.0) != 0)

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        """The solution just before date `index`, from the one just after. On the grid, y = ln(spot) + offset."""
        raise NotImplementedError

    def today(self, price: Array, x: Array) -> Array:
        return price


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Monitoring(Event):
    """A discrete knock-out. The barriers are element edges, so the jump in value costs no accuracy."""

    times: Array
    barriers: Array
    rebate: Array

    def _outside(self, x: Array) -> Array:
        return (x <= self.barriers[0]) | (x >= self.barriers[1])

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        nodes, paid = space.inner_nodes(), self.rebate * jnp.eye(3)[1]
        inner = jnp.where(self._outside(nodes), line_value(paid - state.lines[CARRIED], nodes), state.inner)
        outer = jnp.where(self._outside(space.limits)[:, None], paid[None], state.lines[:CARRIED])
        return state._replace(inner=inner, lines=state.lines.at[:CARRIED].set(outer))

    def today(self, price: Array, x: Array) -> Array:
        return jnp.where((self.times < SAME_TIME).any() & self._outside(x), self.rebate, price)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dividends(Event):
    """The spot drops by each amount, but not below zero."""

    times: Array
    amounts: Array

    def acts(self) -> Array:
        return self.amounts > 0

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        drop, y = self.amounts[index] * jnp.exp(offset), _samples(space)
        remaining = jnp.exp(y) - drop
        after = space.read(state, jnp.log(jnp.where(remaining > 1e-30, remaining, 1e-30)))
        # Beyond an end where the dividend takes everything, the stock is worth nothing.
        survives = jnp.append(jnp.exp(space.limits) > drop, True)[:, None]
        lowered = state.lines.at[:, 1].add(-drop * state.lines[:, 2])
        lines = jnp.where(survives, lowered, (state.lines[:1] * jnp.array([[1.0, 1.0, 0.0]])))
        inner = _project(space, after - line_value(lines[CARRIED], y)[..., None])
        return state._replace(inner=inner, lines=lines)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExerciseDates(Event):
    times: Array
    payoff: Payoff

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        return self.payoff.exercise(space, state, offset)

    def today(self, price: Array, x: Array) -> Array:
        gain = self.payoff.gain(x)
        return jnp.where((self.times < SAME_TIME).any() & (gain > price), gain, price)
