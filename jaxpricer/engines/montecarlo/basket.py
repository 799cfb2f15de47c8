"""From the steps and dates of a basket's assets to those of its price, which the pricers then take for a spot.

They are given its log, or for a spread the price itself. Variances are those of what they are given.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.paths import Date, Step, mixed
from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored


def _side(case: Case) -> float:
    return 1.0 if case.basket.kind == "worst_of" else -1.0


def _performances(case: Case, log_spots: Array) -> Array:
    """Their logs, with the sign that makes the basket follow the lowest."""
    return _side(case) * (log_spots + jnp.log(case.basket.units)[:, None])


def _price(case: Case, log_spots: Array, variances: Array, width: Array) -> tuple[Array, Array]:
    """With its derivatives in the logs. `width` smooths the curvature where two assets change places."""
    basket = case.basket
    if basket.kind == "sum":
        holdings = basket.units[:, None] * jnp.exp(log_spots)
        total = sum(holdings) + basket.cash
        return (total, holdings) if basket.is_spread else (elementary.log(total), holdings / total[None])
    performances = _performances(case, log_spots)
    shares, std_devs, correlation = lax.stop_gradient(
        (smoothing.is_lowest(performances), jnp.sqrt(variances), case.correlation)
    )
    of_lowest = shares * std_devs
    apart = std_devs**2 + sum(of_lowest[:, None]) ** 2 - 2 * std_devs * mixed(correlation, of_lowest)
    return _side(case) * smoothing.lowest(performances, width * jnp.sqrt(abs(apart))), shares


def _variance(case: Case, slopes: Array, variances: Array) -> Array:
    exposures = slopes * jnp.sqrt(variances + 1e-300)
    return abs(sum(exposures * mixed(case.correlation, exposures)))  # type: ignore[return-value]


def date_of_basket(case: Case, date: Date, width: Array) -> Date:
    price, slopes = _price(case, date.log_spots, date.own_variance, width)
    variance = lax.stop_gradient(_variance(case, slopes, date.own_variance))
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
    else:
        # It passes smoothly from one asset's to another's, since a jump would be lost to the Greeks.
        middle, scale = (
            _performances(case, (step.before + step.diffused) / 2),
            jnp.sqrt(step.quadratic_variation.mean(axis=0) + 1e-30),
        )
        variation = (jax.nn.softmax(-middle / scale[None], axis=0) * step.quadratic_variation).sum(axis=0)
    own_variance = lax.stop_gradient(_variance(case, later_slopes, variances))
    return Step(*step[:4], before, diffused, jumped, after, variation, own_variance)
