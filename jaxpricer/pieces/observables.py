"""What a payoff at maturity may depend on in place of the spot: an average, an extreme or the returns of its path."""

import math
from collections.abc import Callable
from dataclasses import field
from typing import Any

from jaxpricer.arrays import SAME_TIME, Number, Numeric, OptionalNumber, namespace
from jaxpricer.pieces.pytree import by_default, pytree


@pytree
class Observable:
    """What the observables share."""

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
class Extreme(Observable):
    """The `Vanilla` payoff is on the highest or the lowest spot, or has that for its strike: whichever pays more.

    Attributes:
        times: The fixings to come; without them the spot counts at all times, today included.
        running: The extreme so far, or 0 if there is none.
        weight: 1, or 0 where no fixing is left to come.
        is_strike: Whether the option is on the spot at maturity, struck at the extreme. The `Terms`' strike is then 1.
        is_window: Whether the spot also counts at all times between the first and the last of `times`.
    """

    running: Number = by_default(0.0)
    weight: Number = by_default(1.0)
    is_strike: bool = field(default=False, metadata={"static": True})
    is_window: bool = field(default=False, metadata={"static": True})

    @property
    def is_continuous(self) -> bool:
        return self.times is None or self.is_window

    def window(self, maturity: Numeric) -> tuple[Numeric, Numeric]:
        """The times between which a continuous extreme is watched."""
        return (0 * maturity, maturity) if self.times is None else (self.times.min(axis=-1), self.times.max(axis=-1))

    @property
    def title(self) -> str:
        return f"{'floating' if self.is_strike else 'fixed'} strike lookback"

    def side(self, sign: Numeric) -> Numeric:
        """1 where an option of this sign pays on the highest spot, and -1 where it pays on the lowest."""
        return -sign if self.is_strike else sign

    def including(self, sign: Numeric, spot: Numeric) -> Numeric:
        """The extreme so far, once this spot has counted."""
        is_held = (self.running > 0) & (self.side(sign) * (self.running - spot) >= 0)
        return namespace((self, sign, spot)).where(is_held, self.running, spot)


@pytree
class Returns(Observable):
    """What `RealisedVariance` and `CappedReturns` share."""

    last_fixing: Number = by_default(0.0)

    def reference(self, spot: Numeric) -> Numeric:
        """The price from which the next return is measured."""
        return namespace((self, spot)).where(self.last_fixing > 0, self.last_fixing, spot)


@pytree
class CappedReturns(Returns):
    """The sum of the simple returns between fixings is paid at maturity, on top of a `fixed` payoff.

    Attributes:
        times: The fixings to come.
        past_sum: The sum of the returns so far, each within its limits.
        last_fixing: The price from which the next return is measured. 0 stands for today's spot.
        weight: 1, or 0 where no fixing is left to come.
        local_floor, local_cap: The limits on each return. They may be infinite.
        global_floor, global_cap: The limits on the sum.
    """

    weight: Number = by_default(1.0)
    local_floor: Number = by_default(-math.inf)
    local_cap: Number = by_default(math.inf)
    global_floor: Number = by_default(-math.inf)
    global_cap: Number = by_default(math.inf)

    @property
    def title(self) -> str:
        return "cliquet"

    def has_begun(self) -> Numeric:
        """If not, a fixing of today sets the initial price, and is no return."""
        return self.last_fixing > 0

    def locally_held(self, gain: Numeric) -> Numeric:
        return namespace((self, gain)).clip(gain, self.local_floor, self.local_cap)

    def globally_held(self, total: Numeric) -> Numeric:
        """On a limit its derivative is that of the sum, which may be there because no return could take it further."""
        xp = namespace((self, total))
        return xp.where(
            total < self.global_floor, self.global_floor, xp.where(total > self.global_cap, self.global_cap, total)
        )


@pytree
class RealisedVariance(Returns):
    """The sum of squared log returns, over the years that it spans, is paid at maturity on top of a `fixed` payoff.

    Attributes:
        times: The fixings to come; without them the variance accrues continuously up to maturity.
        past_weight: The years so far.
        past_sum: The sum of the squared log returns so far.
        last_fixing: The price from which the next return is measured. 0 stands for today's spot.
    """

    @property
    def title(self) -> str:
        return "variance swap"


@pytree
class OwnPayoff(Observable):
    """The function of a `PathPayoff`, and its `count` of dates, since a kernel pads `times`."""

    parameters: dict[str, Any] = field(kw_only=True)
    function: Callable[..., Any] = field(kw_only=True, metadata={"static": True})
    count: int = field(kw_only=True, metadata={"static": True})

    def __hash__(self) -> int:
        return hash((self.function, self.count))

    @property
    def title(self) -> str:
        return "payoff of the path"
