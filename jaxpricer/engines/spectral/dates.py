"""The dates of all of a problem's events in one list, from expiry back to today."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.spectral.events import Event


class Dates(NamedTuple):
    """Each member has an entry for each date, and the one nearest expiry is first.

    A date does not act if it is today's, or only pads a list. Such dates come last, and the first stands for today.
    """

    kinds: Array  # the number of each date's event, or one more than the last if it does not act
    indices: Array  # its position among that event's dates
    to_expiry: Array
    times: Array  # from today
    durations: Array  # of the interval from it to the next later date, or to expiry
    takes_time: Array  # whether that interval has any length
    length: Array  # how many there are up to today's

    @classmethod
    def of(cls, events: list[Event], maturity: Array) -> "Dates":
        times = jnp.concatenate([event.times for event in events] + [jnp.zeros(1)])
        kinds_by_event = [jnp.full(len(event.times), kind) for kind, event in enumerate(events)]
        kinds = jnp.concatenate([*kinds_by_event, jnp.zeros(1, int)])
        indices = jnp.concatenate([jnp.arange(len(event.times)) for event in events] + [jnp.zeros(1, int)])
        acts = jnp.concatenate([event.acts() for event in events] + [jnp.zeros(1, bool)])
        kinds = jnp.where(acts, kinds, len(events))
        # A date on the maturity moves with it.
        to_expiry = jnp.where(acts, jnp.where(times < maturity - SAME_TIME, maturity - times, 0.0), maturity)
        # Events whose dates differ only by rounding act in the order in which they are listed.
        order = jnp.argsort(lax.stop_gradient(to_expiry) + SAME_TIME * kinds, stable=True)
        to_expiry = to_expiry[order]
        durations = jnp.diff(to_expiry, prepend=0.0)
        takes_time = durations > jnp.minimum(SAME_TIME, maturity) / 2
        return cls(kinds[order], indices[order], to_expiry, maturity - to_expiry, durations, takes_time, acts.sum() + 1)
