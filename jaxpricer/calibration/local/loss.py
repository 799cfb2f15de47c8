"""The penalised least-squares loss for one expiry's row of the table, given the density at the previous expiry.

The unknowns, `logs`, are the logs of the row's values over its usual level. A quote's `trust` is 1 / its tolerance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.local.slices import KNOTS, Slices
from jaxpricer.engines import Grid
from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.analytic.inversion import out_of_the_money, unit_vega
from jaxpricer.engines.spectral.density import Frame
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import with_wings
from jaxpricer.numerics.spline import spline

# The penalties are on `logs` as a function of the distance from the forward in standard deviations. They are weighed
# against the quotes' squared errors, each in units of its tolerance. These weights are for the curvature, the fourth
# power of the slope, and the slope beyond the quotes.
_CURVATURE_WEIGHT, _STEEPNESS_WEIGHT, _WING_WEIGHT = 1.0, 0.3, 0.5
# The weights for a change of shape, and of level, from the previous row. All were set on index chains and tables.
_SHAPE_WEIGHT, _LEVEL_WEIGHT = 1.0, 0.01
# A quote that cannot be matched pulls in proportion to its trust, so above this trust the wing and shape weights grow.
_USUAL_TRUST = 2000.0
# A row is penalised heavily outside these multiples of its usual level. Only arbitrage takes it there.
LOWEST, _HIGHEST, _EXCESS_WEIGHT = 0.1, 8.0, 1e4
# Far puts that expire within days are priced for a jump, which a diffusion can match only with a very high vol. So the
# upper limit is multiplied by this for each standard deviation from the forward, where that raises it. Set on SPY.
CEILING_GROWTH = 0.5
# Huber's loss: an error beyond this multiple of its quote's tolerance counts by its size and not its square. Within
# that range, the fit responds linearly to a bump of a quote.
_HUBER_THRESHOLD = 5.0
# A price's error is relative above this share of the strike, and absolute below it.
_SMALL_PRICE = 1e-6
# No price's tolerance is below this share of its strike, where the grid's own error would show. The key is whether the
# variance is stochastic.
_RESOLVED = {False: 3e-8, True: 1e-6}
# The first guess averages the implied vols within about this many standard deviations.
_BLUR = 0.5


class Stage(NamedTuple):
    """The inputs that are the same for every expiry."""

    base: Model  # the model at a leverage of one
    log_spot: Numeric
    most_steps: Numeric
    ceiling_growth: Numeric


class Density(NamedTuple):
    probabilities: Array
    absorbed: Array  # as in `Frame.absorbed`


class ExpiryState(NamedTuple):
    """The state that one expiry passes to the next."""

    frame: Frame
    density: Density
    positions: Array  # the row's knots, in standard deviations from the forward
    logs: Array  # of the row, over its usual level
    is_today: Array


def ceiling(positions: Numeric, growth: Numeric) -> Numeric:
    """The upper limit of a row over its usual level, at these numbers of standard deviations from the forward."""
    return _HIGHEST * (growth * abs(positions)).clip(min=1.0)


class Problem:
    """One expiry's least squares."""

    def __init__(self, grid: Grid, stage: Stage, last: ExpiryState, quotes: Slices) -> None:
        base, log_spot = stage.base, stage.log_spot
        self._grid, self._base, self._quotes = grid, base, quotes
        std_dev = quotes.std_dev
        self.frame = frame = Frame.at(base, quotes.maturity, quotes.log_forward - std_dev**2 / 2, std_dev, grid)
        probabilities, self._absorbed = last.density
        point_mass = frame.point_mass(log_spot, base)
        self._start = jnp.where(last.is_today, point_mass, frame.project_from(last.frame, probabilities))
        self._total = jnp.where(last.is_today, 1.0, probabilities.sum())
        self._basis = spline(quotes.knots, jnp.eye(KNOTS), frame.nodes().ravel())
        self._reading = frame.covered_calls(quotes.log_strikes)
        self.level = jnp.ones(()) if base.has(VarianceAxis) else quotes.usual_vol

        self._moneyness = x = quotes.log_forward - quotes.log_strikes
        market = quotes.vols * jnp.sqrt(quotes.maturity)
        price, vega = black(out_of_the_money(x), x, market), unit_vega(x, market) * jnp.sqrt(quotes.maturity)
        self._target = jnp.arcsinh(price / _SMALL_PRICE)
        least_vega = quotes.trust * _RESOLVED[base.has(VarianceAxis)] + 1e-9
        self._scale = quotes.trust * jnp.hypot(price, _SMALL_PRICE) / jnp.hypot(vega, least_vega)

        self.positions = (quotes.knots - quotes.log_forward) / std_dev
        self._log_ceiling = jnp.log(ceiling(self.positions, stage.ceiling_growth))
        self.prior = jnp.interp(self.positions, last.positions, last.logs)
        self._stiffness = jnp.maximum(jnp.sqrt((quotes.trust**2).sum() / (quotes.trust > 0).sum()) / _USUAL_TRUST, 1.0)
        self._reshaping = jnp.where(last.is_today, 0.0, self._stiffness * _SHAPE_WEIGHT)
        middles = (quotes.knots[1:] + quotes.knots[:-1]) / 2
        self._in_wing = (middles < quotes.log_strikes.min()) | (middles > quotes.log_strikes.max())

    def guess(self, is_first: Array) -> Array:
        """The previous row; or for a local vol's first row, a skew twice as steep as that of the implied vols."""
        if self._base.has(VarianceAxis):
            return self.prior
        quotes = self._quotes
        gaps = (quotes.knots[:, None] - quotes.log_strikes[None]) / quotes.std_dev
        nearness = (quotes.trust[None] > 0) / (_BLUR**2 + gaps**2) ** 2
        implied = nearness @ jnp.log(quotes.vols / self.level) / nearness.sum(axis=1)
        return jnp.where(is_first, 2 * implied - jnp.interp(0.0, self.positions, implied), self.prior)

    def _evolved(self, logs: Array) -> Density:
        frame, quotes = self.frame, self._quotes
        leverage = self.level * with_wings(*(part @ logs for part in self._basis)).reshape(frame.plain.shape[:2])
        probabilities = frame.evolve(self._start, self._base, leverage, quotes.carry, quotes.duration, self._grid)[0]
        lost = self._total - probabilities.sum()
        return Density(probabilities, frame.absorbed(self._absorbed, lost, quotes.carry * quotes.duration))

    def _penalties(self, logs: Array) -> list[Array]:
        gaps, change = jnp.diff(self.positions), logs - self.prior
        slopes = jnp.diff(logs) / gaps
        excess = jnp.maximum(logs - self._log_ceiling, 0.0) + jnp.minimum(logs - math.log(LOWEST), 0.0)
        return [
            jnp.diff(slopes) * jnp.sqrt(2 * _CURVATURE_WEIGHT / (gaps[1:] + gaps[:-1])),
            slopes**2 * jnp.sqrt(_STEEPNESS_WEIGHT * gaps),
            slopes * jnp.sqrt(self._stiffness * _WING_WEIGHT * gaps) * self._in_wing,
            (change - change.mean()) * jnp.sqrt(self._reshaping / KNOTS),
            change.mean(keepdims=True) * _LEVEL_WEIGHT**0.5,
            excess * _EXCESS_WEIGHT**0.5,
        ]

    def _prices(self, density: Density) -> Array:
        covered = self._reading @ density.probabilities.sum(axis=2).ravel()
        covered += density.absorbed * self.frame.absorbed_weight(self._quotes.log_strikes)
        return jnp.exp(jnp.minimum(self._moneyness, 0.0)) - covered

    def _errors(self, prices: Array) -> Array:
        """Scaled errors: errors in vol near the market, and far from it much closer to linear than errors in price."""
        return (jnp.arcsinh(prices / _SMALL_PRICE) - self._target) * self._scale

    def loss(self, logs: Array) -> tuple[Array, tuple[Density, Array]]:
        """The loss, with the density at expiry and the prices of the quotes."""
        density = self._evolved(logs)
        prices, penalties = self._prices(density), jnp.concatenate(self._penalties(logs))
        errors = self._errors(prices)
        misfit = errors**2 - jnp.maximum(jnp.abs(errors) - _HUBER_THRESHOLD, 0.0) ** 2
        return misfit.sum() + penalties @ penalties, (density, prices)

    def sensitivities(self, logs: Array) -> Array:
        """The derivative of each price in each knot."""
        return jax.jacfwd(lambda logs: self._prices(self._evolved(logs)))(logs)

    def curvature(self, logs: Array, prices: Array, sensitivities: Array) -> Array:
        """The Gauss-Newton approximation to the Hessian, with Huber's lower weights on outlying quotes."""
        errors, slopes = jax.jvp(self._errors, (prices,), (jnp.ones_like(prices),))
        of_errors = sensitivities * (slopes * jnp.maximum(jnp.abs(errors) / _HUBER_THRESHOLD, 1.0) ** -0.5)[:, None]
        jacobian = jnp.concatenate([of_errors, *jax.jacfwd(self._penalties)(logs)])
        return 2 * jacobian.T @ jacobian

    def outgoing(self, logs: Array, density: Density) -> ExpiryState:
        return ExpiryState(self.frame, density, self.positions, logs, jnp.array(False))
