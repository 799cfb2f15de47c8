"""What the row of a grid that is in force up to one expiry minimises, given the density at the expiry before."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.local.slices import KNOTS, Slices
from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.analytic.inversion import out_of_the_money, unit_vega
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.density import Frame
from jaxpricer.models import Model
from jaxpricer.models.local import with_wings
from jaxpricer.numerics.spline import spline

# The penalties are on the log of the row, as a function of the distance from the forward in deviations. They are
# weighed against the squared errors of the quotes, each in units of what it allows. These are on its curvature, on the
# fourth power of its slope, and on its slope beyond the quotes.
_OF_BEND, _OF_STEEPNESS, _OF_WING_SLOPE = 1.0, 0.3, 0.5
# And these on a change of shape from the row before, and of level. All were set on index chains and tables.
_OF_RESHAPING, _OF_RELEVELLING = 1.0, 0.01
# A quote that cannot be met pulls in proportion to its trust, so beyond this the wings and the shape are held firmer.
_USUAL_TRUST = 2000.0
# A row is pushed back hard once it is this many times lower or higher than usual. Only arbitrage takes it there.
LOWEST, _HIGHEST, _OF_EXCESS = 0.1, 8.0, 1e4
# Far puts of the first days are priced for a jump, which a diffusion can match only with a very high vol. So the upper
# limit is this many times greater for each deviation from the forward, where that raises it. It was set on SPY.
CEILING_GROWTH = 0.5
# An error beyond this many times what its quote allows counts by its size and not its square, as in Huber's loss.
# Within that the fit answers a bump of a quote linearly.
_OUTLYING = 5.0
# An error in a price counts relative to that price above this share of the strike, and as it is below.
_SMALL_PRICE = 1e-6
# No price is asked to be nearer than this share of its strike, where the grid's own error would show: for a local vol,
# and for a leverage.
_RESOLVED = {False: 3e-8, True: 1e-6}
# The first guess averages the implied vols within about this many deviations.
_BLUR = 0.5


class Stage(NamedTuple):
    """What is the same for every expiry."""

    base: Model  # the model at a leverage of one
    log_spot: Numeric
    most_steps: Numeric
    ceiling_growth: Numeric


class Density(NamedTuple):
    chances: Array
    fallen: Array  # as in `Frame.fallen`


class Reached(NamedTuple):
    """What one expiry hands on to the next."""

    frame: Frame
    density: Density
    places: Array  # its knots, in deviations from the forward
    logs: Array  # of the row, over its usual level
    is_today: Array


def ceiling(places: Numeric, growth: Numeric) -> Numeric:
    """The upper limit of a row over its usual level, at these numbers of deviations from the forward."""
    return _HIGHEST * (growth * abs(places)).clip(min=1.0)


class Problem:
    """One expiry's least squares."""

    def __init__(self, grid: Grid, stage: Stage, last: Reached, quotes: Slices) -> None:
        base, log_spot = stage.base, stage.log_spot
        self._grid, self._base, self._quotes = grid, base, quotes
        deviation = quotes.deviation
        self.frame = frame = Frame.at(base, quotes.maturity, quotes.log_forward - deviation**2 / 2, deviation, grid)
        chances, self._fallen = last.density
        self._start = jnp.where(last.is_today, frame.certain(log_spot, base), frame.take_over(last.frame, chances))
        self._total = jnp.where(last.is_today, 1.0, chances.sum())
        self._basis = spline(quotes.knots, jnp.eye(KNOTS), frame.nodes().ravel())
        self._reading = frame.covered_calls(quotes.log_strikes)
        self.level = jnp.ones(()) if base.stochastic_variance else quotes.usual_vol

        self._moneyness = x = quotes.log_forward - quotes.log_strikes
        market = quotes.vols * jnp.sqrt(quotes.maturity)
        price, vega = black(out_of_the_money(x), x, market), unit_vega(x, market) * jnp.sqrt(quotes.maturity)
        self._target = jnp.arcsinh(price / _SMALL_PRICE)
        least_vega = quotes.trust * _RESOLVED[base.stochastic_variance] + 1e-9
        self._scale = quotes.trust * jnp.hypot(price, _SMALL_PRICE) / jnp.hypot(vega, least_vega)

        self.places = (quotes.knots - quotes.log_forward) / deviation
        self._log_ceiling = jnp.log(ceiling(self.places, stage.ceiling_growth))
        self.prior = jnp.interp(self.places, last.places, last.logs)
        self._firmness = jnp.maximum(jnp.sqrt((quotes.trust**2).sum() / (quotes.trust > 0).sum()) / _USUAL_TRUST, 1.0)
        self._reshaping = jnp.where(last.is_today, 0.0, self._firmness * _OF_RESHAPING)
        middles = (quotes.knots[1:] + quotes.knots[:-1]) / 2
        self._in_wing = (middles < quotes.log_strikes.min()) | (middles > quotes.log_strikes.max())

    def guess(self, is_first: Array) -> Array:
        """At first, a local vol is about twice as steep as the implied vol. After that it is like the row before."""
        if self._base.stochastic_variance:
            return self.prior
        quotes = self._quotes
        gaps = (quotes.knots[:, None] - quotes.log_strikes[None]) / quotes.deviation
        nearness = (quotes.trust[None] > 0) / (_BLUR**2 + gaps**2) ** 2
        implied = nearness @ jnp.log(quotes.vols / self.level) / nearness.sum(axis=1)
        return jnp.where(is_first, 2 * implied - jnp.interp(0.0, self.places, implied), self.prior)

    def _evolved(self, logs: Array) -> Density:
        frame, quotes = self.frame, self._quotes
        leverage = self.level * with_wings(*(part @ logs for part in self._basis)).reshape(frame.plain.shape[:2])
        chances = frame.evolve(self._start, self._base, leverage, quotes.carry, quotes.duration, self._grid)[0]
        return Density(chances, frame.fallen(self._fallen, self._total - chances.sum(), quotes.carry * quotes.duration))

    def _penalties(self, logs: Array) -> list[Array]:
        gaps, change = jnp.diff(self.places), logs - self.prior
        slopes = jnp.diff(logs) / gaps
        excess = jnp.maximum(logs - self._log_ceiling, 0.0) + jnp.minimum(logs - math.log(LOWEST), 0.0)
        return [
            jnp.diff(slopes) * jnp.sqrt(2 * _OF_BEND / (gaps[1:] + gaps[:-1])),
            slopes**2 * jnp.sqrt(_OF_STEEPNESS * gaps),
            slopes * jnp.sqrt(self._firmness * _OF_WING_SLOPE * gaps) * self._in_wing,
            (change - change.mean()) * jnp.sqrt(self._reshaping / KNOTS),
            change.mean(keepdims=True) * _OF_RELEVELLING**0.5,
            excess * _OF_EXCESS**0.5,
        ]

    def _prices(self, density: Density) -> Array:
        covered = self._reading @ density.chances.sum(axis=2).ravel()
        covered += density.fallen * self.frame.fallen_share(self._quotes.log_strikes)
        return jnp.exp(jnp.minimum(self._moneyness, 0.0)) - covered

    def _errors(self, prices: Array) -> Array:
        """Near the market this is the error in vol; far from it, it is much nearer linear than that in price."""
        return (jnp.arcsinh(prices / _SMALL_PRICE) - self._target) * self._scale

    def loss(self, logs: Array) -> tuple[Array, tuple[Density, Array]]:
        """With the density at expiry, and the prices of the quotes."""
        density = self._evolved(logs)
        prices, penalties = self._prices(density), jnp.concatenate(self._penalties(logs))
        errors = self._errors(prices)
        misfit = errors**2 - jnp.maximum(jnp.abs(errors) - _OUTLYING, 0.0) ** 2
        return misfit.sum() + penalties @ penalties, (density, prices)

    def sensitivities(self, logs: Array) -> Array:
        """The derivative of each price in each knot."""
        return jax.jacfwd(lambda logs: self._prices(self._evolved(logs)))(logs)

    def curvature(self, logs: Array, prices: Array, sensitivities: Array) -> Array:
        """Gauss and Newton's, with less weight on the quotes that are far out."""
        errors, slopes = jax.jvp(self._errors, (prices,), (jnp.ones_like(prices),))
        of_errors = sensitivities * (slopes * jnp.maximum(jnp.abs(errors) / _OUTLYING, 1.0) ** -0.5)[:, None]
        jacobian = jnp.concatenate([of_errors, *jax.jacfwd(self._penalties)(logs)])
        return 2 * jacobian.T @ jacobian

    def handed_on(self, logs: Array, density: Density) -> Reached:
        return Reached(self.frame, density, self.places, logs, jnp.array(False))
