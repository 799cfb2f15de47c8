"""The underlying and its carry."""

import math

from jaxpricer.arrays import Number, OptionalNumber
from jaxpricer.declarations.declare import cash_dividends, parameter
from jaxpricer.declarations.record import Record

# A rate above 100% is far more often a percentage that has lost its sign.
_PERCENT_LIKE = (1.0, math.inf)


class Market(Record):
    """The underlying, whose forward is spot * exp((rate - dividend_yield) * T) before any cash dividends.

    Attributes:
        spot: Today's price.
        rate: The continuously compounded interest rate, flat to each option's maturity.
        dividend_yield: The continuously compounded yield, or a currency's foreign rate.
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
    rate: Number = parameter(
        "The continuously compounded rate, as 0.05 or 5%.",
        default=0.0,
        valid="finite",
        spellings="interest_rate risk_free_rate risk_free riskless_rate zero_rate",
        loose_spellings="r rf interest",
        percent_like=_PERCENT_LIKE,
    )
    dividend_yield: Number = parameter(
        "The continuously compounded dividend yield.",
        default=0.0,
        valid="finite",
        spellings="div_yield dividend_rate div_yld dividend_yld",
        loose_spellings="q yield dividend div",
        percent_like=_PERCENT_LIKE,
    )
    dividends: OptionalNumber = cash_dividends(
        "Cash dividends, as '0.25:1.5|0.75:1.5'.", spellings="cash_dividends discrete_dividends"
    )
