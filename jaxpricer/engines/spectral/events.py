"""What each piece with dates does to the solution on one of them. None of them knows the model."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.spectral.payoff import Ending, Placed, log_level
from jaxpricer.engines.spectral.space import CARRIED, Space, State, line_value


@dataclass(frozen=True)
class Event:
    """Something that happens on given dates. Those at or before today are left to the reading of the price."""

    times: Array

    def acts(self) -> Array:
        """Which dates count: a repeated one does not, so lists can be padded with their last date."""
        return (self.times >= SAME_TIME) & (jnp.abs(jnp.diff(self.times, prepend=-1.0)) > SAME_TIME)

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        """The solution just before date `index`, from the one just after. On the grid, y = ln(spot) + offset."""
        raise NotImplementedError


@dataclass(frozen=True)
class Payment(Event):
    """It adds a payoff. The times are in order, so that no repeat is paid twice."""

    placed: Placed
    walled: Array

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        lines = self.placed.step_lines(space.limits) + self.placed.cash_line[None]
        outer = jnp.where(self.walled[:, None], 0.0, lines)
        inner = self.placed.steps_less(space, outer[1] - self.placed.cash_line)
        return state._replace(inner=state.inner + inner, lines=state.lines + jnp.concatenate([outer, outer[1:]]))


@dataclass(frozen=True)
class Redemption(Event):
    """In the steps of a payoff, it replaces the value. A discrete knock-out is one too."""

    placed: Placed
    walled: Array

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        placed, ended = self.placed, self.placed.share_covered()
        beside_steps = line_value(placed.cash_line - state.lines[CARRIED], space.inner_nodes())
        inner = (1 - ended) * state.inner + ended * beside_steps + placed.steps_less(space, jnp.zeros(3))
        paid = placed.step_lines(space.limits) + placed.cash_line[None]
        outer = jnp.where((placed.covers(space.limits) & ~self.walled)[:, None], paid, state.lines[:CARRIED])
        return state._replace(inner=inner, lines=state.lines.at[:CARRIED].set(outer))


@dataclass(frozen=True)
class Drop(Event):
    """A cash dividend. The spot drops by the amount, but not below zero."""

    amounts: Array
    # The levels at which the value may jump on the dividend's own date. The drop moves those off their edges.
    jumps: Array | None

    def acts(self) -> Array:
        return self.amounts > 0

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        drop = self.amounts[index] * jnp.exp(offset)
        # Beyond an end where the dividend takes everything, the stock is worth nothing.
        survives = jnp.append(jnp.exp(space.limits) > drop, True)[:, None]
        lowered = state.lines.at[:, 1].add(-drop * state.lines[:, 2])
        lines = jnp.where(survives, lowered, (state.lines[:1] * jnp.array([[1.0, 1.0, 0.0]])))

        def before(y: Array) -> Array:
            remaining = jnp.exp(y) - drop
            after = space.read(state, jnp.log(jnp.where(remaining > 1e-30, remaining, 1e-30)), self.jumps is not None)
            return after - line_value(lines[CARRIED], y)[..., None]

        if self.jumps is None:
            inner = space.project(before(space.samples()))
        else:
            inner = space.project_with_jumps(before, log_level(self.jumps + drop))
        return state._replace(inner=inner, lines=lines)


@dataclass(frozen=True)
class Pillar(Event):
    """The coefficients of the equation change, and the solution does not. The times are in order."""

    maturity: Array

    def acts(self) -> Array:
        return super().acts() & (self.times < self.maturity - SAME_TIME)

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        return state


@dataclass(frozen=True)
class ExerciseDate(Event):
    ending: Ending

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        return self.ending.exercise(space, state, offset)
