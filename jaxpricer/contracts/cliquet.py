"""The cliquet, which pays a sum of returns with floors and caps."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

from jaxpricer.arrays import Number, OptionalNumber, aligned, in_float64, namespace
from jaxpricer.contracts.asian import Asian, are_all_past, fixings_to_come
from jaxpricer.contracts.base import Expiring
from jaxpricer.contracts.digital import Digital
from jaxpricer.declarations.declare import listed_times, parameter, same_as
from jaxpricer.declarations.record import Check
from jaxpricer.errors import InputError
from jaxpricer.pieces import CappedReturns, Terms, fixed

# In a book, a limit of this size is a percentage that has lost its sign.
_PERCENT_LIKE_LOCAL, _PERCENT_LIKE_GLOBAL = (0.999, 1e5), (1.999, 1e5)
# A floor this high is a level, such as 98% for a return of -2%.
_HIGHEST_FLOOR = 0.7
_NO_LIMITS = {"local_floor": -math.inf, "local_cap": math.inf, "global_floor": -math.inf, "global_cap": math.inf}


class Cliquet(Expiring):
    """Pays `payout` x the sum of the simple returns between fixings, at maturity. The notional is not repaid.

    Attributes:
        maturity: In years from today.
        fixing_times: In years, on the last axis; or a schedule such as "quarterly". The first return is from today.
        payout: The notional.
        local_floor, local_cap: The limits on each return, as decimals. None is no limit.
        global_floor, global_cap: The limits on their sum.
        past_fixings: For a cliquet that has begun, its initial price and each fixing since, in order. The next return
            is from the last of them.

    >>> import jaxpricer as jp
    >>> cliquet = jp.Cliquet(1.0, "quarterly", payout=100.0, local_floor=0.0, local_cap=0.05)
    >>> round(float(jp.price(cliquet, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.03))), 1)
    8.0
    """

    fixing_times: OptionalNumber = same_as(Asian, "fixing_times")
    payout: Number = same_as(Digital, "payout")
    local_floor: OptionalNumber = parameter(
        "The least that each of a cliquet's returns counts for.",
        default=None,
        valid="finite",
        percent_like=_PERCENT_LIKE_LOCAL,
        binding=True,
    )
    local_cap: OptionalNumber = parameter(
        "The most that each of a cliquet's returns counts for.",
        default=None,
        valid="finite",
        percent_like=_PERCENT_LIKE_LOCAL,
        binding=True,
    )
    global_floor: OptionalNumber = parameter(
        "The floor on the sum of a cliquet's returns.",
        default=None,
        valid="finite",
        percent_like=_PERCENT_LIKE_GLOBAL,
        binding=True,
    )
    global_cap: OptionalNumber = parameter(
        "The cap on the sum of a cliquet's returns.",
        default=None,
        valid="finite",
        percent_like=_PERCENT_LIKE_GLOBAL,
        binding=True,
    )
    past_fixings: OptionalNumber = same_as(Asian, "past_fixings")

    types: ClassVar[Mapping[str, str]] = {"cliquet": ""}

    def conditions(self) -> Iterator[Check]:
        if listed_times(self.fixing_times) is None:
            raise InputError("a cliquet needs fixing_times, as dates or a schedule")
        if are_all_past(self.fixing_times) and self.past_fixings is None:
            raise InputError("no fixing is left, and past_fixings is empty")
        yield from super().conditions()
        for scope in ("local", "global"):
            floor, cap = aligned(*(self._limits()[f"{scope}_{side}"] for side in ("floor", "cap")))
            yield Check(f"{scope}_floor", floor, floor <= cap, f"must not be above {scope}_cap")
            yield Check(
                f"{scope}_floor", floor, floor < _HIGHEST_FLOOR, "must be a return such as -0.02, and not a level"
            )
        if (prices := self.past_fixings) is not None:
            in_order = (prices[..., :-1] > 0) | (prices[..., 1:] == 0)
            yield Check("past_fixings", prices[..., :-1], in_order, "may have zeros only at its end", list_axes=1)

    def _limits(self) -> dict[str, Any]:
        return {name: none if (given := getattr(self, name)) is None else given for name, none in _NO_LIMITS.items()}

    def terms(self) -> Terms:
        times, weight = fixings_to_come(self.fixing_times)
        returns = CappedReturns(times, weight=weight, **self._limits())
        if (prices := self.past_fixings) is not None:
            # Zeros pad a shorter list among longer ones.
            xp, counts = namespace(self), (prices > 0).sum(axis=-1, keepdims=True)
            gains = prices[..., 1:] / xp.where(prices > 0, prices, 1.0)[..., :-1] - 1
            limits = (in_float64(limit)[..., None] for limit in (returns.local_floor, returns.local_cap))
            is_real, gains, floor, cap = aligned(prices[..., 1:] > 0, gains, *limits)
            last = xp.take_along_axis(prices, (counts - 1).clip(min=0), axis=-1)[..., 0]
            returns = replace(returns, past_sum=(is_real * xp.clip(gains, floor, cap)).sum(axis=-1), last_fixing=last)
        return Terms(fixed(0.0), self.maturity, 1.0, self.payout, observable=returns)
