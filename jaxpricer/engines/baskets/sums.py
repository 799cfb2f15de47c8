"""A sum or a spread of a few lognormal assets, by the method of Choi (2018).

The normals are rotated so that the sum rises with the first. That one is integrated exactly, from the point where the
sum reaches a level, and the others by a Gauss-Hermite rule.

Asset i ends at F_i exp(L_i . Z - |L_i|^2 / 2), where F_i is its forward, Z has independent standard normals, and L_i
holds its loadings. A point of the rule fixes all of Z but the first. Let m_i be the asset's mean given that point, and
z the first normal at which the sum reaches the level. Given the point, the sum is above the level with probability
N(-z), and its partial mean is sum(m_i N(L_i0 - z)).
"""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.hermite_e import hermegauss

from jaxpricer.engines import Family
from jaxpricer.engines.baskets.lognormal import AtExpiry, LognormalBasket, Tail
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.numerics.cholesky import cholesky, solve_lower, with_first_column
from jaxpricer.numerics.elementary import normal_cdf

# By the number of assets and the level, the nodes in each dimension of the rule and of the two that check it.
_NODES = {2: [(96, 64, 47)], 3: [(12, 9, 7), (28, 20, 15)], 4: [(6, 5, 4), (14, 11, 8)]}
# The least size of each asset's correlation with the first normal, before that normal is scaled back to unit variance.
_LEAST_LOADING = 0.02
# The level is looked for within this many standard deviations of the mean of any asset's measure.
_REACH = 9.0
_BISECTIONS, _NEWTON_STEPS = 10, 3


@cache
def _rules(assets: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """All the rules' points as (dimension, point), and their weights as (rule, point)."""
    counts, points, weights = _NODES[assets][level], [], []
    for rule, (nodes, own) in enumerate(map(hermegauss, counts)):
        points.append(np.reshape(np.meshgrid(*[nodes] * (assets - 1), indexing="ij"), (assets - 1, -1)))
        products = reduce(np.multiply.outer, [own / math.sqrt(2 * math.pi)] * (assets - 1)).ravel()
        weights.append(np.outer(np.arange(len(counts)) == rule, products))
    return np.hstack(points), np.hstack(weights)


def _loadings(assets: AtExpiry) -> Array:
    """The matrix L, as (asset, normal), for which L L^T is the covariance of the assets' logs.

    The first normal is along the direction in which the sum rises fastest, tilted so that every asset adds to that
    rise. `first` is each asset's correlation with it, and is given the sign of that asset's weight. The Cholesky factor
    is then rotated to have its first column along `first`. Any rotation is valid, so this one is not differentiated.
    """
    factor = cholesky(assets.correlation)[0]
    fixed, exposures = lax.stop_gradient((factor, assets.forwards * assets.std_devs))
    steepest, signs = exposures @ fixed, jnp.where(exposures < 0, -1.0, 1.0)
    first = fixed @ steepest / jnp.sqrt(steepest @ steepest + 1e-300)
    first = signs * jnp.maximum(signs * first, _LEAST_LOADING)
    return assets.std_devs[:, None] * factor @ with_first_column(solve_lower(fixed, first))


def _crossing(amounts: Array, slopes: Array, target: Array) -> Array:
    """At each point, the z at which sum(amounts * exp(slopes * z)) reaches the target.

    `amounts` is (asset, point) and `slopes` is (asset,). They agree in sign, so the sum rises and has at most one root.
    """

    def excess(z: Array, amounts: Array, slopes: Array, target: Array) -> tuple[Array, Array]:
        terms = amounts * jnp.exp(slopes[:, None] * z[None])
        return terms.sum(axis=0) - target, slopes @ terms

    fixed = lax.stop_gradient((amounts, slopes, target))
    reach = _REACH + abs(fixed[1]).max()

    def bisected(count: Array, z: Array) -> Array:
        return z - jnp.sign(excess(z, *fixed)[0]) * reach / 2.0 ** (count + 1)

    z = lax.fori_loop(0, _BISECTIONS, bisected, jnp.zeros(amounts.shape[1]))
    is_inside = abs(z) < reach * (1 - 2.0 ** (1 - _BISECTIONS))  # otherwise the sum never reaches the target
    # These steps also give the root its first and second derivatives.
    for _ in range(_NEWTON_STEPS):
        value, slope = excess(z, amounts, slopes, target)
        z -= jnp.where(is_inside, value, 0.0) / jnp.where(is_inside, slope, 1.0)
    return z


@dataclass(frozen=True)
class SumQuadrature(LognormalBasket):
    @classmethod
    def accepts(cls, family: Family) -> bool:
        return super().accepts(family) and len(family.models) in _NODES and family.names.basket.kind == "sum"

    def choose_error_control(self) -> ErrorControl:
        """A second level has the finer rules in `_NODES`."""
        finest = len(_NODES[len(self.family.models)]) - 1
        return replace(super().choose_error_control(), finest=finest, traced_level=finest)

    def tail(self, assets: AtExpiry, level: Array) -> Tail:
        loadings, (points, weights) = _loadings(assets), _rules(len(assets.forwards), self.level)
        first, others = loadings[:, 0], loadings[:, 1:]
        # The mean of each asset at each point, over the first normal.
        means = assets.forwards[:, None] * jnp.exp(others @ points - (others**2).sum(axis=1, keepdims=True) / 2)
        # A level of zero stands for one that the sum is always above, even if that is a spread.
        target = jnp.where(level > 0, jnp.minimum(level, 1e300), -1e300) - assets.cash
        z = _crossing(means * jnp.exp(-(first[:, None] ** 2) / 2), first, target)
        probability = weights @ normal_cdf(-z)
        partial_mean = weights @ (means * normal_cdf(first[:, None] - z[None])).sum(axis=0)
        return Tail(probability, partial_mean + assets.cash * probability, assets.forwards.sum() + assets.cash)
