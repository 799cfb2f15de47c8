"""The call or put on a sum whose strike may be zero or less."""

from jaxpricer.arrays import Number, OptionalNumber
from jaxpricer.contracts.asian import Asian
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.declarations.declare import listed_times, parameter, same_as
from jaxpricer.pieces import Average, Terms, Vanilla


class Spread(Expiring, Option):
    """A `European` on a `Basket` that is a sum, with a strike of any sign. A book needs no type of its own for it.

    Attributes:
        kind, maturity: As for `European`.
        strike: It is 0 for an option to exchange one asset for another.
        fixing_times: With these it is on the arithmetic average, as an `Asian` is.

    >>> import jaxpricer as jp
    >>> markets = [jp.Market(22.0, 0.1, dividend_yield=0.06), jp.Market(20.0, 0.1, dividend_yield=0.04)]
    >>> difference = jp.Basket(markets, "sum", correlation=-0.5, weights=[1, -1])
    >>> models = [jp.BlackScholes(0.2), jp.BlackScholes(0.15)]
    >>> round(float(jp.price(jp.Spread("call", 0.0, 0.1), models, difference)), 3)
    2.125

    Reference: Margrabe, The value of an option to exchange one asset for another (1978).
    """

    strike: Number = parameter("The strike.", valid="finite")
    fixing_times: OptionalNumber = same_as(Asian, "fixing_times")

    def terms(self) -> Terms:
        average = None if self.fixing_times is None else Average(listed_times(self.fixing_times))
        return Terms(Vanilla(self.sign), self.maturity, self.strike, observable=average)
