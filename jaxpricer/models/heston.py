"""The models of Heston and of Bates."""

from typing import ClassVar

from jaxpricer.models.base import Model
from jaxpricer.models.jumps import WithJumps
from jaxpricer.models.square_root import SquareRootVariance


class Heston(SquareRootVariance):
    """Stochastic variance: dS / S = (r - q) dt + sqrt(v) dW, and dv = kappa (theta - v) dt + sigma sqrt(v) dZ.

    The Feller condition, 2 kappa theta >= sigma^2, need not hold. Each parameter but v0 may be a `Curve` of steps.

    Attributes:
        v0: Today's variance, so 0.04 for a vol of 20%.
        kappa: The rate at which the variance reverts: a shock halves in ln(2) / kappa years.
        theta: The variance that it reverts to.
        sigma: The volatility of the variance, which bends the smile.
        rho: The correlation of W and Z, which tilts the smile.

    >>> import jaxpricer as jp
    >>> model = jp.Heston(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0))), 6)
    5.785155

    Reference: Heston, A closed-form solution for options with stochastic volatility (1993).
    """

    name: ClassVar[str] = "heston"


class PiecewiseHeston(Heston):
    """`Heston` as `calibrate` fits it to a term structure: theta, sigma and rho are each a `Curve` of steps.

    It prices exactly as `Heston` does with the same values. Only the fit differs, which for `Heston` finds numbers.

    >>> import jaxpricer as jp
    >>> theta = jp.Curve(times=[0.5, 2.0], values=[0.0398, 0.09])
    >>> model = jp.PiecewiseHeston(v0=0.0175, kappa=1.5768, theta=theta, sigma=0.5751, rho=-0.5711)
    >>> round(float(model.at(1.0).theta), 4)
    0.09
    """

    name: ClassVar[str] = "piecewise_heston"
    stepped: ClassVar[tuple[str, ...]] = ("theta", "sigma", "rho")
    without_steps: ClassVar[type[Model]] = Heston


class Bates(WithJumps, SquareRootVariance):
    """Heston with Merton's jumps: dS / S = (r - q - lambda E[J - 1]) dt + sqrt(v) dW + (J - 1) dN.

    Attributes:
        v0, kappa, theta, sigma, rho: The variance v, as in `Heston`.
        jump_intensity, jump_mean, jump_std: lambda, and the mean and deviation of ln J, as in `Merton`.

    >>> import jaxpricer as jp
    >>> model = jp.Bates(0.04, 1.0, 0.04, 0.0, 0.0, jump_intensity=1.0, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.05))), 4)
    12.7613

    Reference: Bates, Jumps and stochastic volatility (1996).
    """

    name: ClassVar[str] = "bates"
    spellings: ClassVar[str] = "svj"
