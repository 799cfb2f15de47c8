"""The worse or the better of two lognormal assets, by the formulas of Stulz (1982)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpricer.engines import Family
from jaxpricer.engines.baskets.lognormal import AtExpiry, LognormalBasket, Tail
from jaxpricer.engines.montecarlo.events import log_level
from jaxpricer.numerics.elementary import normal_cdf
from jaxpricer.numerics.quadrature import gauss

_NODES = (96, 48)
# A correlation is kept this far inside its range, where the integral's limit has a finite derivative.
_INSIDE = 1 - 1e-14


def _bivariate_normal(first: Array, second: Array, correlation: Array) -> Array:
    """The distribution function by each rule, on a new last axis. The arguments have one shape.

    Plackett's identity says that its derivative in the correlation r is the bivariate density. So it is N(first)
    N(second), plus the integral of that density from r = 0. We substitute r = 2 t / (1 + t^2), which cancels the
    density's factor 1 / sqrt(1 - r^2), and apply Gauss-Legendre rules in t from 0 to `end`.
    """
    first, second, correlation = (one[..., None] for one in (first, second, correlation * _INSIDE))
    end, by_rule = correlation / (1 + jnp.sqrt(1 - correlation**2)), []
    for nodes, weights in map(gauss, _NODES):
        t = end * nodes[(None,) * (end.ndim - 1)]
        sine, cosine = 2 * t / (1 + t**2), (1 - t**2) / (1 + t**2)
        densities = jnp.exp(-((first - sine * second) ** 2 / cosine**2 + second**2) / 2) / (1 + t**2)
        by_rule.append(densities @ weights)
    return normal_cdf(first) * normal_cdf(second) + end / math.pi * jnp.stack(by_rule, axis=-1)


@dataclass(frozen=True)
class RainbowFormula(LognormalBasket):
    @classmethod
    def accepts(cls, family: Family) -> bool:
        return super().accepts(family) and len(family.models) == 2 and family.names.basket.kind != "sum"

    def tail(self, assets: AtExpiry, level: Array) -> Tail:
        """The worse is above a level if both are, and the better is below it if both are.

        X's partial mean has a term for each asset. It is that asset's forward, times the probability with it as
        numeraire that it is the one chosen and is beyond the level. `apart` is the standard deviation of the log of
        their ratio.

        The vectors run over the two assets, and `other` is `own` reversed. With an asset as numeraire, N(is_chosen) is
        the probability that it is chosen, and N(side * (d2 + own)) that it is beyond the level. `correlations` is that
        of those two normals. Beyond means above for the worse and below for the better, whose tail is the complement.
        """
        side, rho = 1.0 if self.family.names.basket.kind == "worst_of" else -1.0, assets.correlation[0, 1]
        logs, own, other = jnp.log(assets.forwards), assets.std_devs, assets.std_devs[::-1]
        apart = jnp.sqrt((own - other) ** 2 + 2 * (1 - rho * _INSIDE) * own * other)
        d2, is_chosen = (logs - log_level(level)) / own - own / 2, side * ((logs[::-1] - logs) / apart - apart / 2)
        both = _bivariate_normal(side * d2[0], side * d2[1], rho)
        correlations = jnp.clip((rho * other - own) / apart, -1.0, 1.0)
        partial_mean = assets.forwards @ _bivariate_normal(side * (d2 + own), is_chosen, correlations)
        mean = assets.forwards @ normal_cdf(is_chosen)
        return Tail(both, partial_mean, mean) if side > 0 else Tail(1 - both, mean - partial_mean, mean)
