"""The underlying and its carry."""

from jaxpricer.arrays import Number, OptionalNumber
from jaxpricer.curves import NumberOrCurve
from jaxpricer.declarations.declare import cash_dividends, parameter
from jaxpricer.declarations.record import Record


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
