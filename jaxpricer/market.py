"""The underlying and its carry."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxpricer import curves
from jaxpricer.arrays import Number, Numeric, OptionalNumber
from jaxpricer.curves import Curve, NumberOrCurve, Rule
from jaxpricer.declarations.declare import cash_dividends, parameter
from jaxpricer.declarations.record import Record
from jaxpricer.pieces.pytree import pytree


class Market(Record):
    """The underlying, whose forward is spot * exp((rate - dividend_yield) * T) before any cash dividends.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate: flat to each option's maturity, or a `Curve` of zero rates.
        dividend_yield: The continuously compounded yield, or a currency's foreign rate. It may be a `Curve` too.
        dividends: Cash dividends as (time, amount) pairs. The spot drops by the amount, but not below zero.

    >>> float(Market(spot=100.0, rate=0.03, dividends=[(0.25, 1.0), (0.75, 1.0)]).spot)
    100.0
    """

    spot: Number = parameter(
        "The spot, where the file has none.",
        valid="positive",
        spellings="spot_price underlying_price stock_price underlying_spot spot_px",
        loose_spellings="s s0 underlying_last",
    )
    rate: NumberOrCurve = parameter(
        "The continuously compounded rate, as 0.05 or 5%; zero rates, as '0.5:4%|2:5%'; or a file of rates.",
        default=0.0,
        valid="finite",
        spellings="interest_rate risk_free_rate risk_free riskless_rate zero_rate domestic_rate r_dom dom_ccy_rate",
        loose_spellings="r rd rf interest",
        curve="zero_rate",
    )
    dividend_yield: NumberOrCurve = parameter(
        "The continuously compounded dividend yield, or a curve of them.",
        default=0.0,
        valid="finite",
        spellings="div_yield dividend_rate div_yld dividend_yld",
        loose_spellings="q yield dividend div",
        curve="zero_rate",
    )
    dividends: OptionalNumber = cash_dividends(
        "Cash dividends, as '0.25:1.5|0.75:1.5'.", spellings="cash_dividends discrete_dividends"
    )


@pytree
class Dividends:
    times: Number
    amounts: Number


@pytree
class Underlying:
    """A `Market` inside the engines: unchecked, and with its dividends as two lists.

    The rate and the yield are both curves, or neither is.
    """

    spot: Number
    rate: NumberOrCurve
    dividend_yield: NumberOrCurve
    dividends: Dividends | None = None

    @classmethod
    def of(cls, market: Market) -> "Underlying":
        pairs = market.dividends
        paid = None if pairs is None or np.size(pairs) == 0 else Dividends(pairs[..., 0], pairs[..., 1])
        return cls(market.spot, market.rate, market.dividend_yield, paid)

    @property
    def assets(self) -> tuple["Underlying", ...]:
        """A basket has several."""
        return (self,)

    @property
    def has_curves(self) -> bool:
        return isinstance(self.rate, Curve) or isinstance(self.dividend_yield, Curve)

    def with_curves(self, change: Callable[[Any, Rule], Any]) -> "Underlying":
        if not self.has_curves:
            return self
        rate, dividend_yield = (change(value, "zero_rate") for value in (self.rate, self.dividend_yield))
        return replace(self, rate=rate, dividend_yield=dividend_yield)

    def pillars(self) -> list[Array]:
        return [self.rate.times, self.dividend_yield.times] if self.has_curves else []

    def at(self, time: Numeric) -> "Underlying":
        """The market with its curves replaced by the forward rates just before a time."""
        return self.with_curves(lambda curve, rule: curves.in_force(curve, rule, time))

    def averaged(self, time: Numeric) -> "Underlying":
        """The market with its curves replaced by the zero rates to a time."""
        return self.with_curves(lambda curve, rule: curves.averaged(curve, rule, time))

    def log_growth(self, time: Numeric) -> Array:
        """ln(forward / spot), before any cash dividends."""
        return self.averaged(time).carry * time

    @property
    def carry(self) -> Array:
        """The cost of carry. The rates must be flat."""
        return self.rate - self.dividend_yield
