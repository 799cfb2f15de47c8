"""A contract's events on the grid. If it has states, each is a right-hand side of one factorisation.

The solve runs backwards, so an event gives the solutions before its date from those after it. For example, before a
`Switch` the value where its steps apply is its payoff plus the value in the state that it leads to.

The value is linear in what a contract owes, so that needs no axis: one more right-hand side holds the value of a unit
that is owed. `Terms.solutions` says where each is in the stack. So a contract that owes k is worth V + k W,
where V is the solution at the index `value`, and W the one at the index `owed`. Going back through a date:

- `Pay` adds its payoff to V, and `Accrue` adds its payoff times W.
- Where its steps apply, `Redeem` sets V to its payoff and W to 0.
- Where its steps apply, `Switch` sets V to its payoff plus the next state's V, and W to the next state's W.
- Where its steps apply, `Settle` adds its payoff to V and sets W to 1, since what is owed is paid at once.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer import pieces
from jaxpricer.engines.spectral.events import Event
from jaxpricer.engines.spectral.payoff import PlacedPayoff
from jaxpricer.engines.spectral.space import BASELINE, Space, State, asymptote_value
from jaxpricer.pieces.events import Event as Piece, in_order
from jaxpricer.pieces.payoffs import Piecewise
from jaxpricer.pieces.terms import Solutions


def stacked(solutions: list[State]) -> State:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *solutions)


def unstacked(stack: State) -> list[State]:
    return [State(*leaves) for leaves in zip(*map(jnp.unstack, stack), strict=True)]


def _plus(state: State, other: State, factor: Array) -> State:
    total = jax.tree.map(lambda leaf, more: leaf + factor * more, state, other)
    return total._replace(error=state.error + abs(factor) * other.error)


@dataclass(frozen=True)
class _Payment:
    """What a payoff on one date can do to a solution. Nothing changes at an end that is `absorbing`."""

    space: Space
    placed: PlacedPayoff
    absorbing: Array

    def of_cash(self, cash: float) -> "_Payment":
        """The payment with the same levels, but whose amount is just `cash`, with nothing more from the steps."""
        steps = tuple(replace(step, cash=0.0, stock=0.0) for step in self.placed.payoff.parts()[0])
        return replace(self, placed=replace(self.placed, payoff=Piecewise(steps, cash)))

    def added_to(self, state: State) -> State:
        """The value plus the payoff. The payoff's line at the upper end goes into the baseline."""
        outer = jnp.where(self.absorbing[:, None], 0.0, self.placed.asymptotes_at(self.space.limits))
        inner = self.placed.steps_less(self.space, outer[1] - self.placed.cash_asymptote)
        asymptotes = state.asymptotes + jnp.concatenate([outer, outer[1:]])
        return state._replace(inner=state.inner + inner, asymptotes=asymptotes)

    def in_place_of(self, state: State, onward: State | None = None) -> State:
        """Wherever one of the steps applies, the value becomes the payoff plus `onward`.

        The baseline of `state` is kept. So `within` is the payoff's plain cash plus `onward`, less that baseline.
        """
        space, placed, covered = self.space, self.placed, self.placed.share_covered()
        offset, paid = placed.cash_asymptote - state.asymptotes[BASELINE], placed.asymptotes_at(space.limits)
        if onward is None:
            within = asymptote_value(offset, space.inner_nodes())
        else:
            within = onward.inner + asymptote_value(offset + onward.asymptotes[BASELINE], space.inner_nodes())
            paid, state = paid + onward.asymptotes[:BASELINE], state._replace(error=jnp.fmax(state.error, onward.error))
        inner = (1 - covered) * state.inner + covered * within + placed.steps_less(space, jnp.zeros(3))
        outer = jnp.where((placed.covers(space.limits) & ~self.absorbing)[:, None], paid, state.asymptotes[:BASELINE])
        return state._replace(inner=inner, asymptotes=state.asymptotes.at[:BASELINE].set(outer))

    def accrued_to(self, state: State, unit_owed: State) -> State:
        """The value plus what accrues, each unit of which is worth `unit_owed`."""
        steps, cash = self.placed.payoff.parts()
        state, nothing = _plus(state, unit_owed, cash), jax.tree.map(jnp.zeros_like, state)
        for step, share in zip(steps, self.placed.shares, strict=True):
            in_step = replace(self, placed=PlacedPayoff(Piecewise((step,)), (share,))).of_cash(0.0)
            state = _plus(state, in_step.in_place_of(nothing, unit_owed), step.cash)
        return state


@dataclass(frozen=True)
class ContractEvent(Event):
    """One of the events in `pieces`. The times are sorted, so that a repeated date counts once."""

    piece: Piece
    positions: Array  # of each date in the piece's own list
    placed: PlacedPayoff
    absorbing: Array
    solutions: Solutions

    @classmethod
    def of(cls, piece: Piece, placed: PlacedPayoff, absorbing: Array, solutions: Solutions) -> "ContractEvent":
        times, positions, _ = in_order(piece.times)
        return cls(times, piece, positions, placed, absorbing, solutions)

    def apply_to_all(self, space: Space, state: State, index: Array, offset: Array) -> State:
        piece, solutions = self.piece, self.solutions
        payment = _Payment(space, self.placed.on_date(self.positions[index]), self.absorbing)
        after = unstacked(state) if solutions.are_several else [state]
        before = list(after)
        for name in solutions.states if piece.during is None else (piece.during,):
            value, owed = solutions.value_in(name), solutions.owed_in(name)
            if isinstance(piece, pieces.Pay):
                before[value] = payment.added_to(after[value])
            elif isinstance(piece, pieces.Redeem):
                before[value] = payment.in_place_of(after[value])
                if owed is not None:
                    before[owed] = payment.of_cash(0.0).in_place_of(after[owed])
            elif isinstance(piece, pieces.Switch):
                before[value] = payment.in_place_of(after[value], after[solutions.value_in(piece.to)])
                if owed is not None and (next_owed := solutions.owed_in(piece.to) or owed) != owed:
                    before[owed] = payment.of_cash(0.0).in_place_of(after[owed], after[next_owed])
            elif isinstance(piece, pieces.Accrue) and owed is not None:
                before[value] = payment.accrued_to(after[value], after[owed])
            elif isinstance(piece, pieces.Settle) and owed is not None:
                before[value] = payment.in_place_of(after[value], after[value])
                before[owed] = payment.of_cash(1.0).in_place_of(after[owed])
        return stacked(before) if solutions.are_several else before[0]
