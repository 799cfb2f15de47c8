"""What happens before expiry. Times are in years; one at 0 acts on today's spot, and a repeated one counts once."""

import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import SAME_TIME, Number, OptionalNumber
from jaxpricer.pieces.payoffs import Payoff
from jaxpricer.pieces.pytree import by_default, pytree


@pytree
class Exercise:
    """The holder may end the contract and take its payoff: on `times`, or without them at any time."""

    times: OptionalNumber = by_default(None)


@pytree
class Event:
    """What `Pay` and `Redeem` share."""

    times: Number
    payoff: Payoff

    def distinct_times(self) -> tuple[Array, Array]:
        """One contract's times in order, and which of them are not repeats."""
        times = jnp.sort(self.times)
        return times, jnp.diff(times, prepend=-1.0) > SAME_TIME

    def before(self, after: Array, x: Array) -> Array:
        """The value just before one of the dates, from that just after, where x = spot / strike."""
        raise NotImplementedError


@pytree
class Pay(Event):
    """On each of `times` the holder receives `payoff`, and the contract goes on."""

    def before(self, after: Array, x: Array) -> Array:
        return after + self.payoff.at(x)


@pytree
class Redeem(Event):
    """On the first of `times` on which the spot is in a step of `payoff`, the holder receives it and the contract ends.

    So `Redeem(times, at_or_above(1.05, cash=1.0))` repays the notional once the spot has risen by 5%.
    """

    def before(self, after: Array, x: Array) -> Array:
        return jnp.where(self.payoff.has_a_step_at(x), self.payoff.at(x), after)
