"""Jump conditions: how each dated event changes the solution as it passes that date. None depends on the model."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.spectral.payoff import Conditions, log_level
from jaxpricer.engines.spectral.space import BASELINE, Space, State, asymptote_value


@dataclass(frozen=True)
class Event:
    """Something that happens on given dates. A date that is today is left to `today.price`."""

    times: Array

    def acts(self) -> Array:
        """Which dates take effect. A repeated date does not, so a schedule can be padded with its last date."""
        return (self.times >= SAME_TIME) & (jnp.abs(jnp.diff(self.times, prepend=-1.0)) > SAME_TIME)

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        """The solution just before date `index`, from the one just after. On the grid, y = ln(spot) + offset."""
        raise NotImplementedError

    def apply_to_all(self, space: Space, state: State, index: Array, offset: Array) -> State:
        """The same for one solution, or for several on a first axis."""
        apply = partial(self.apply, space, index=index, offset=offset)
        return jax.vmap(apply)(state) if state.error.ndim else apply(state)


@dataclass(frozen=True)
class CashDividend(Event):
    """A cash dividend. The spot drops by the amount, but not below zero."""

    amounts: Array
    # The levels at which the value may be discontinuous on the dividend's date. The drop moves them off element edges.
    jumps: Array | None

    def acts(self) -> Array:
        return self.amounts > 0

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        """V(spot) before the date is V(spot - dividend) after it. That is sampled, and projected onto the elements."""
        drop = self.amounts[index] * jnp.exp(offset)
        # If the dividend exceeds the spot at an end of the grid, the stock beyond that end is worthless afterwards.
        # The columns of the asymptotes are a constant, cash and stock, and the drop takes cash from each unit of stock.
        survives = jnp.append(jnp.exp(space.limits) > drop, True)[:, None]
        lowered = state.asymptotes.at[:, 1].add(-drop * state.asymptotes[:, 2])
        asymptotes = jnp.where(survives, lowered, (state.asymptotes[:1] * jnp.array([[1.0, 1.0, 0.0]])))

        def before(y: Array) -> Array:
            remaining = jnp.exp(y) - drop
            after = space.read(state, jnp.log(jnp.where(remaining > 1e-30, remaining, 1e-30)), self.jumps is not None)
            return after - asymptote_value(asymptotes[BASELINE], y)[..., None]

        if self.jumps is None:
            inner = space.project(before(space.samples()))
        else:
            inner = space.project_with_jumps(before, log_level(self.jumps + drop))
        return state._replace(inner=inner, asymptotes=asymptotes)


@dataclass(frozen=True)
class Pillar(Event):
    """A pillar of a term structure: the equation's coefficients change, but not the solution. The times are sorted."""

    maturity: Array

    def acts(self) -> Array:
        return super().acts() & (self.times < self.maturity - SAME_TIME)

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        return state


@dataclass(frozen=True)
class ExerciseDate(Event):
    """A date on which the holder of a Bermudan may exercise."""

    conditions: Conditions

    def apply(self, space: Space, state: State, index: Array, offset: Array) -> State:
        return self.conditions.exercise(space, state, offset)
