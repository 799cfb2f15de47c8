"""What a payoff at maturity may depend on in place of the spot: an average of its path, or its realised variance."""

from dataclasses import field

from jaxpricer.arrays import SAME_TIME, Number, Numeric, OptionalNumber
from jaxpricer.pieces.pytree import by_default, pytree


@pytree
class Observable:
    """What `Average` and `RealisedVariance` share."""

    times: OptionalNumber = by_default(None)
    past_weight: Number = by_default(0.0)
    past_sum: Number = by_default(0.0)
    # Years that have passed at today's spot. It is always zero, but theta is the derivative in it as well.
    just_passed: Number = field(default=0.0, kw_only=True)  # type: ignore[assignment]

    @property
    def title(self) -> str:
        raise NotImplementedError


@pytree
class Average(Observable):
    """The `Vanilla` payoff is on the average of the spot, or has that average for its strike.

    Attributes:
        times: The fixings to come; without them the average is continuous up to maturity.
        past_weight: The number of fixings so far, or for a continuous average the years so far.
        past_sum: The sum or the integral of those prices, or of their logs if the average is geometric.
        weight: Of each fixing in `times`. It is 0 where none is left to come.
        geometric: Whether the average is geometric, and not arithmetic.
        is_strike: Whether the option is on the spot at maturity, struck at the average times the `Terms`' strike.
    """

    weight: Number = by_default(1.0)
    geometric: bool = field(default=False, metadata={"static": True})
    is_strike: bool = field(default=False, metadata={"static": True})

    @property
    def title(self) -> str:
        return f"{'geometric' if self.geometric else 'arithmetic'} average {'strike' if self.is_strike else 'price'}"

    def is_linear(self, maturity: Numeric) -> Numeric:
        """True where the payoff is known already, or is a known multiple of the spot at maturity."""
        if self.times is None:
            return False
        if self.is_strike:
            return (self.past_weight == 0) & (self.times.min(axis=-1) > maturity - SAME_TIME)
        return (self.weight == 0) | (self.times.max(axis=-1) < SAME_TIME)


@pytree
class StrikeFixing(Average):
    """The single fixing that sets the strike of a forward start."""

    geometric: bool = field(default=True, metadata={"static": True})
    is_strike: bool = field(default=True, metadata={"static": True})

    @property
    def title(self) -> str:
        return "forward start"


@pytree
class RealisedVariance(Observable):
    """The sum of squared log returns, over the years that it spans, is paid at maturity on top of a `fixed` payoff.

    Attributes:
        times: The fixings to come; without them the variance accrues continuously up to maturity.
        past_weight: The years so far.
        past_sum: The sum of the squared log returns so far.
        last_fixing: The price from which the next return is measured. 0 stands for today's spot.
    """

    last_fixing: Number = by_default(0.0)

    @property
    def title(self) -> str:
        return "variance swap"
