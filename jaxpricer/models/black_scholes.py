"""The models of Black and Scholes, and of Merton."""

from typing import ClassVar

from jaxpricer.models.jumps import WithJumps
from jaxpricer.models.lognormal import Lognormal


class BlackScholes(Lognormal):
    """Lognormal prices: dS / S = (r - q) dt + vol dW.

    Attributes:
        vol: The standard deviation of the log of the spot over one year, as a decimal; or a `Curve` of implied vols.

    >>> import jaxpricer as jp
    >>> call, market = jp.European(kind="call", strike=100.0, maturity=1.0), jp.Market(spot=100.0, rate=0.05)
    >>> round(float(jp.price(call, jp.BlackScholes(vol=0.2), market)), 4)
    10.4506

    Reference: Black and Scholes, The pricing of options and corporate liabilities (1973).
    """

    name: ClassVar[str] = "black_scholes"
    spellings: ClassVar[str] = "bs bsm black_scholes_merton gbm"


class Merton(WithJumps, Lognormal):
    """Black-Scholes with lognormal jumps: dS / S = (r - q - lambda E[J - 1]) dt + vol dW + (J - 1) dN.

    Attributes:
        vol: The volatility between jumps.
        jump_intensity: lambda, the mean number of jumps a year in the Poisson process N.
        jump_mean: The mean of ln J, which is normal.
        jump_std: The standard deviation of ln J.

    >>> import jaxpricer as jp
    >>> model = jp.Merton(vol=0.2, jump_intensity=1.0, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.05))), 4)
    12.7613

    Reference: Merton, Option pricing when underlying stock returns are discontinuous (1976).
    """

    name: ClassVar[str] = "merton"
    spellings: ClassVar[str] = "merton_jump_diffusion mjd"
