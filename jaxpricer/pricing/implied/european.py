"""The vol of a European, which is also the first guess for other styles."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, Numeric, namespace
from jaxpricer.compiling.program import program
from jaxpricer.engines import Case
from jaxpricer.engines.analytic.inversion import implied_std_dev
from jaxpricer.market import Underlying
from jaxpricer.pieces import Terms, Vanilla
from jaxpricer.pricing.implied.statuses import NO_PRICE, SOLVED, TOO_HIGH, TOO_LOW, UNDETERMINED

# Time value is a difference of two numbers, so below this fraction of them it is rounding error.
_ROUNDING = 1e-13
# For a first guess, dividends leave at least this share of the spot.
_LEAST_LEFT = 0.01


def as_european(case: Case) -> Case:
    """The same calls and puts with no early exercise, on flat rates, and with cash dividends taken off the spot."""
    terms, market, xp = case.terms, case.market.averaged(case.maturity), namespace(case)
    spot = market.spot
    if (paid := market.dividends) is not None:
        due = (paid.times > 0) & (paid.times <= case.maturity[..., None] + SAME_TIME)
        dividend_value = xp.where(due, paid.amounts * xp.exp(-market.carry[..., None] * paid.times), 0.0).sum(axis=-1)
        spot = xp.maximum(spot - dividend_value, _LEAST_LEFT * spot)
    plain = Terms(Vanilla(terms.sign), terms.maturity, terms.strike)
    return Case(plain, case.model, Underlying(spot, market.rate, market.dividend_yield))


def vega(case: Case, vol: np.ndarray) -> np.ndarray:
    """The Black-Scholes vega of concrete Europeans."""
    market, maturity, strike = case.market, np.asarray(case.maturity), case.terms.strike
    std_dev = vol * np.sqrt(maturity)
    d2 = (np.log(market.spot / strike) + market.carry * maturity) / std_dev - std_dev / 2
    return strike * np.exp(-market.rate * maturity - d2**2 / 2) * np.sqrt(maturity / (2 * np.pi))


@program(static=0, title=lambda: "implied vols")
def european_vols(case: Case, price: Array, rounding: Numeric) -> tuple[Array, Array]:
    """The vol and a status for each price, which may be off by its `rounding`. All the arrays have one shape."""
    moneyness, maturity = case.log_moneyness(), case.maturity
    growth = jnp.exp(case.market.rate * maturity) / case.terms.strike
    unit = price * growth
    intrinsic = jnp.maximum(case.terms.sign * jnp.expm1(moneyness), 0.0)
    time_value, ceiling = unit - intrinsic, jnp.exp(jnp.minimum(moneyness, 0.0))
    uncertainty = jnp.where(intrinsic > 0, _ROUNDING * (1 + intrinsic), 1e-300) + rounding * growth
    live = jnp.isfinite(unit + moneyness) & (maturity > 0)
    status = jnp.select(
        [~live, time_value < -uncertainty, time_value >= ceiling * (1 - _ROUNDING), time_value <= uncertainty],
        [NO_PRICE, TOO_LOW, TOO_HIGH, UNDETERMINED],
        SOLVED,
    )
    inside = status == SOLVED
    std_dev = implied_std_dev(jnp.where(inside, time_value, 0.1), jnp.where(inside, moneyness, 0.0))
    return jnp.where(inside, std_dev / jnp.sqrt(jnp.where(inside, maturity, 1.0)), jnp.nan), status
