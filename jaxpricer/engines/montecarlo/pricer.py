"""The base of the observers that value one contract along a batch of paths."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.engines import Case, Family
from jaxpricer.engines.montecarlo.paths import Date, Step
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.pieces.pytree import pytree


@pytree
class Pricer:
    """A subclass holds what it has worked out in advance for one row.

    Attributes:
        smoothing: The width over which a step in the payoff is smoothed, in standard deviations.
        in_components: As in `Walk`.
        check_is_wider: The factor on the smoothing of the run that shows its bias.
    """

    case: Case
    timeline: Timeline
    smoothing: Array

    in_components: ClassVar[bool] = True
    # This makes a bias of fourth order 2.4 times as large.
    check_is_wider: ClassVar[float] = 1.25

    @classmethod
    def of(cls, case: Case, timeline: Timeline, smoothing: Array) -> "Pricer":
        return cls(case, timeline, smoothing)

    @classmethod
    def is_continuous(cls, family: Family) -> bool:
        """Whether it watches the spot between dates, and so needs short steps under any model."""
        assert family.terms.observable is not None
        return family.terms.observable.times is None

    @classmethod
    def watches_steps(cls, family: Family) -> bool:
        """Whether it has any use for `after_step`."""
        return True

    @property
    def is_spread(self) -> bool:
        """The steps and dates of a spread hold its price, and not the log of that."""
        return self.case.is_basket and self.case.basket.is_spread

    def as_price(self, log_spots: Array) -> Array:
        return log_spots if self.is_spread else jnp.exp(log_spots)

    def start(self) -> Any:
        """The state after today's dates, as numbers that all the paths share."""
        raise NotImplementedError

    def after_step(self, state: Any, step: Step) -> Any:
        return state

    def on_date(self, state: Any, date: Date) -> Any:
        return state

    def present_values(self, state: Any) -> Array:
        """For a notional equal to the strike."""
        raise NotImplementedError

    def discount(self, time: Array) -> Array:
        return jnp.exp(-self.case.market.averaged(time).rate * time)

    def width(self, variance: Array) -> Array:
        return self.smoothing * jnp.sqrt(variance)
