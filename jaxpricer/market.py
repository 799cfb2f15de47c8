"""The underlying and its carry."""

import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.fields import Fields, Numeric, Record, check_length, number


class Market(Record):
    """Spot, with a continuously compounded rate and yield that are flat to each option's maturity.

    `dividends` holds cash dividends as (time, amount) pairs. The spot drops by the amount, but not below zero.

    >>> float(Market(spot=100.0, rate=0.03, dividends=[(0.25, 1.0), (0.75, 1.0)]).spot)
    100.0
    """

    spot: Numeric = number("spot")
    rate: Numeric = number("rate", default=0.0)
    dividend_yield: Numeric = number("dividend_yield", default=0.0)
    dividends: Numeric = number("dividends", default=None)

    def fields(self) -> Fields:
        fields = {"spot": self.spot, "rate": self.rate, "dividend_yield": self.dividend_yield}
        if self.dividends is None or np.size(self.dividends) == 0:
            return fields
        if np.ndim(self.dividends) < 2 or np.shape(self.dividends)[-1] != 2:
            raise InputError(f"dividends must be (time, amount) pairs, not {self.dividends!r}")
        check_length("dividends", self.dividends[..., 0])
        return fields | {"dividend_times": self.dividends[..., 0], "dividend_amounts": self.dividends[..., 1]}
