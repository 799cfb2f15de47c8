"""Calls and puts, in each style of exercise."""

from collections.abc import Mapping
from typing import ClassVar

from jaxpricer.arrays import Number
from jaxpricer.contracts.base import Expiring, Option
from jaxpricer.declarations.declare import dates
from jaxpricer.pieces import Exercise, Terms, Vanilla

CALL_AND_PUT = {"call": "c calls call_option ce", "put": "p puts put_option pe"}


class European(Expiring, Option):
    """Pays max(S - K, 0) for a call, or max(K - S, 0) for a put, at maturity.

    Attributes:
        kind: "call" or "put", or a list of them.
        strike: K.
        maturity: In years.

    >>> import jaxpricer as jp
    >>> options = jp.European(kind=["call", "put"], strike=100.0, maturity=1.0)
    >>> jp.price(options, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05)).round(4).tolist()
    [10.4506, 5.5735]
    """

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT

    def terms(self) -> Terms:
        return Terms(Vanilla(self.sign), self.maturity, self.strike)


class American(Expiring, Option):
    """A call or a put that may be exercised at any time up to maturity.

    Attributes:
        kind, strike, maturity: As for `European`.

    >>> import jaxpricer as jp
    >>> put = jp.American(kind="put", strike=100.0, maturity=1.0)
    >>> round(float(jp.price(put, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05))), 3)
    6.09

    Reference: Andersen, Lake and Offengenden, High-performance American option pricing (2016).
    """

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT
    styles: ClassVar[tuple[str, ...]] = ("american",)

    def terms(self) -> Terms:
        return Terms(Vanilla(self.sign), self.maturity, self.strike, exercise=Exercise())


class Bermudan(Expiring, Option):
    """A call or a put that may be exercised on some dates, and at maturity.

    Attributes:
        kind, strike, maturity: As for `European`.
        exercise_times: In years, on the last axis.

    >>> import jaxpricer as jp
    >>> put = jp.Bermudan(kind="put", strike=100.0, maturity=1.0, exercise_times=[0.25, 0.5, 0.75])
    >>> round(float(jp.price(put, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05))), 2)
    5.96
    """

    exercise_times: Number = dates(
        "A Bermudan's dates in years, as '0.25|0.5'.", spellings="exercise_dates", binding=True
    )

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT
    styles: ClassVar[tuple[str, ...]] = ("bermudan",)

    def terms(self) -> Terms:
        return Terms(Vanilla(self.sign), self.maturity, self.strike, exercise=Exercise(self.exercise_times))


class Perpetual(Option):
    """A call or a put that may be exercised at any time, and never expires.

    Under Black-Scholes a put is worth (K - B) (S / B)^p above its boundary B = K p / (p - 1), where p is the negative
    root of vol^2 p (p - 1) / 2 + (r - q) p = r.

    Attributes:
        kind, strike: As for `European`.

    >>> import jaxpricer as jp
    >>> put = jp.Perpetual(kind="put", strike=100.0)
    >>> round(float(jp.price(put, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.06))), 6)
    10.546875

    Reference: Merton, Theory of rational option pricing (1973).
    """

    types: ClassVar[Mapping[str, str]] = CALL_AND_PUT
    styles: ClassVar[tuple[str, ...]] = ("perpetual",)

    def terms(self) -> Terms:
        return Terms(Vanilla(self.sign), None, self.strike, exercise=Exercise())
