"""From the steps and dates of a basket's assets to those of its price, which the pricers then take for a spot.

They are given its log, or for a spread the price itself. Variances are those of what they are given.
The assets' arrays are (asset, path), and the basket's are (path,). A performance is an asset's spot times its units.
A best-of is handled as a worst-of by negating the logs, so "the lowest" is always the asset that sets the price.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.paths import Date, Step, mixed
from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored

# Two assets that are perfectly correlated still change places, so some width is always needed.
_NARROWEST, _NARROWEST_STEP = 0.05, 0.25


def _side(case: Case) -> float:
    return 1.0 if case.basket.kind == "worst_of" else -1.0


def _performances(case: Case, log_spots: Array) -> Array:
    """Their logs, with the sign that makes the basket follow the lowest."""
    return _side(case) * (log_spots + jnp.log(case.basket.units)[:, None])


def _price(case: Case, log_spots: Array, variances: Array, width: Array) -> tuple[Array, Array]:
    """The basket's price, with its derivatives in the assets' logs.

    `width` smooths the curvature where two assets change places.
    """
    basket = case.basket
    if basket.kind == "sum":
        holdings = basket.units[:, None] * jnp.exp(log_spots)
        total = sum(holdings) + basket.cash
        return (total, holdings) if basket.is_spread else (elementary.log(total), holdings / total[None])
    performances = _performances(case, log_spots)
    shares = lax.stop_gradient(smoothing.is_lowest(performances))
    scales = _scales_of_gaps(shares, *lax.stop_gradient((jnp.sqrt(variances), case.correlation)))
    return _side(case) * smoothing.lowest(performances, width * scales), shares


def _scales_of_gaps(shares: Array, std_devs: Array, correlation: Array) -> Array:
    """The scale over which to smooth the kink where each asset changes places with the lowest, which `shares` marks.

    For the logs X of an asset and L of the lowest, it is the root of the smaller of Var(X - L) and Var(L | X - L).
    """
    lowest, rho = sum((shares * std_devs)[:, None]), mixed(correlation, shares)
    of_gap = abs(std_devs**2 + lowest**2 - 2 * rho * std_devs * lowest)
    given_gap = (std_devs * lowest) ** 2 * (1 - rho**2) / (of_gap + 1e-300)
    return jnp.sqrt(jnp.clip(given_gap, _NARROWEST**2 * of_gap, of_gap))


def _variance(case: Case, slopes: Array, variances: Array) -> Array:
    """The price's variance to first order: e' C e, for correlations C and exposures e = slopes * sqrt(variances)."""
    exposures = slopes * jnp.sqrt(variances + 1e-300)
    return abs(sum(exposures * mixed(case.correlation, exposures)))  # type: ignore[return-value]


def _own_variance(case: Case, slopes: Array, variances: Array) -> Array:
    """The square of the scale over which the density of the price is smooth."""
    case, slopes, variances = lax.stop_gradient((case, slopes, variances))
    variance = _variance(case, slopes, variances)
    if case.basket.kind != "sum":
        # As the lowest asset rises, another takes its place over this distance, which may be the shorter.
        # Let their standard deviations be s and t. A rise of s closes their gap by s - rho t on average, with noise of
        # t sqrt(1 - rho^2). The noise over that mean is the distance in units of s, and `taking_over` is its square.
        std_devs, rho = jnp.sqrt(variances), mixed(case.correlation, slopes)
        taking_over = variances * (1 - rho**2) / ((jnp.sqrt(variance)[None] - rho * std_devs) ** 2 + 1e-300)
        variance *= jnp.clip(reduce(jnp.minimum, jnp.where(slopes > 0, 1.0, taking_over)), _NARROWEST_STEP**2, 1.0)
    return variance


def date_of_basket(case: Case, date: Date, width: Array) -> Date:
    price, slopes = _price(case, date.log_spots, date.own_variance, width)
    variance = _own_variance(case, slopes, date.own_variance)
    return date._replace(log_spots=stored(price), own_variance=variance, assets=date.log_spots)


def step_of_basket(case: Case, step: Step, width: Array) -> Step:
    variances = step.own_variance
    # Today's spots are not random, so a tie among them is no kink that paths average over.
    before, slopes = _price(case, step.before, variances, width * (step.start > 0))
    diffused, later_slopes = _price(case, step.diffused, variances, width)
    jumped = after = diffused
    if any(asset.model.jumps is not None for asset in case.assets):
        has_jumped = (step.jumped != step.diffused).any(axis=0)
        jumped = after = jnp.where(has_jumped, _price(case, step.jumped, variances, width)[0], diffused)
    if any(asset.dividends is not None for asset in case.market.assets):
        after = jnp.where(
            (step.after != step.jumped).any(axis=0), _price(case, step.after, variances, width)[0], jumped
        )
    if case.basket.kind == "sum":
        variation = _variance(case, (slopes + later_slopes) / 2, step.quadratic_variation)
        variance_slope = None
    else:
        # The quadratic variation is that of the lowest asset at the middle of the step. A softmax passes it smoothly
        # from one asset's to another's, since autodiff would miss a sudden switch.
        middle, scale = (
            _performances(case, (step.before + step.diffused) / 2),
            jnp.sqrt(step.quadratic_variation.mean(axis=0) + 1e-30),
        )
        shares = jax.nn.softmax(-middle / scale[None], axis=0)
        variation = (shares * step.quadratic_variation).sum(axis=0)
        variance_slope = None if step.variance_slope is None else (shares * step.variance_slope).sum(axis=0)
    own_variance = _own_variance(case, later_slopes, variances)
    return Step(*step[:4], before, diffused, jumped, after, variation, own_variance, variance_slope)
