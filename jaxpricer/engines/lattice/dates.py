"""What a date does to the values: the stock drops, the holder may exercise first, and the nodes draw closer."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.analytic import black
from jaxpricer.engines.lattice.course import Course, Date
from jaxpricer.engines.lattice.nodes import Nodes, logs_of
from jaxpricer.numerics.elementary import normal_pdf
from jaxpricer.numerics.fusion import stored

# What is left of a stock that could not pay its dividend.
_WORTHLESS = 1e-30
# The last date may be so near expiry that the payoff's kink is still sharp, and a dividend's width from the kink that
# exercise makes. So it is sampled this many times in each cell.
_SAMPLES = 4
# The points to each side that the correction for a kink looks at.
_MARGIN = 2
# A kink that has been smoothed by a variance of this many squared spacings is resolved, to 1e-8 of the stock.
RESOLVED = 0.5


def european(course: Course, logs: Array, variance: Array, blur: Array | None = None) -> Array:
    """Black's formula with this variance left. `blur` is added to it and then taken off to first order.

    That changes no low moment, and leaves nothing that is too sharp for the nodes.
    """
    final = course.claims(course.maturity)
    moneyness = stored(jnp.log(final.stock / final.strike))[None] + logs
    deviation = stored(jnp.sqrt(jnp.maximum(variance if blur is None else variance + blur, 1e-40)))[None]
    price = black(course.sign[None], moneyness, deviation)
    if blur is not None:
        price -= normal_pdf(moneyness / deviation - deviation / 2) * stored(blur[None] / (2 * deviation))
    return stored(final.strike[None] * price)


def _kink_correction(advantage: Array) -> Array:
    """What to add to max(advantage, 0) so that sums over the nodes are integrals, wherever the kink falls.

    It is what smoothing a ramp by the kernel of cubic interpolation adds to it. Two nodes at each end are left out.
    """
    inner = len(advantage) - 4
    signs = [advantage[shift : shift + inner] > 0 for shift in range(5)]
    crosses = (signs[0] != signs[2]) | (signs[1] != signs[2]) | (signs[3] != signs[2]) | (signs[4] != signs[2])
    slope = jnp.abs(advantage[3:-1] - advantage[1:-3]) / 2
    advantage = advantage[2:-2]
    near = crosses & (jnp.abs(advantage) < 2 * slope)
    distance = jnp.where(advantage > 0, advantage, -advantage) / jnp.where(near, slope, 1.0)

    def twice_integrated(depth: Array) -> Array:
        return depth**3 * (depth**2 / 120 - 1 / 36)

    shape = twice_integrated(2 - distance) - 4 * twice_integrated(jnp.maximum(1 - distance, 0.0))
    return jnp.where(near, slope * shape, 0.0)


def _dropped(levels: Array, date: Date) -> Array:
    left = levels - date.drop[None]
    return jnp.where(left > _WORTHLESS, left, _WORTHLESS)


def _before(course: Course, date: Date, levels: Array, after: Array, off_the_nodes: Array) -> Array:
    """The values just before a date, from those just after it at the dropped levels; but for `_MARGIN` at each end."""
    if course.case.terms.exercise is None:
        return after[_MARGIN:-_MARGIN]
    # A line below the lowest node knows nothing of exercise there.
    at_once = course.gain(date.time, _dropped(levels, date))
    after = stored(jnp.where(off_the_nodes & course.exercises_between_dates[None] & (at_once > after), at_once, after))
    advantage = stored(course.gain(date.time, levels) - after)
    taken = jnp.where(advantage > 0, advantage, 0.0)[_MARGIN:-_MARGIN] + _kink_correction(advantage)
    return after[_MARGIN:-_MARGIN] + jnp.where(date.may_exercise[None], taken, 0.0)


def cross(course: Course, date: Date, later: Nodes, values: Array, earlier: Nodes) -> Array:
    """From the values just after a date on the later nodes, those just before it on the earlier ones."""
    levels = earlier.levels(np.arange(-_MARGIN, len(values) + _MARGIN))
    left = _dropped(levels, date)
    logs = logs_of(left)
    return _before(course, date, levels, later.interpolate(values, left, logs), logs < later.lowest[None])


@cache
def _sample_weights() -> np.ndarray:
    """The kernel of cubic interpolation at the samples in the four cells around a node: (cell, sample)."""
    distance = np.abs(np.arange(-2 * _SAMPLES, 2 * _SAMPLES) / _SAMPLES)
    kernel = (1 - distance) * (2 - distance) * np.where(distance < 1, (1 + distance) / 2, (3 - distance) / 6)
    return kernel.reshape(4, _SAMPLES) / _SAMPLES


def cross_last(course: Course, date: Date, later: Nodes, values: Array, earlier: Nodes) -> Array:
    """As `cross`, for the last date. After it the value is Black's, so only the premium is interpolated."""
    count, variance = len(values), jnp.maximum(course.variance(course.maturity) - course.variance(date.time), 0.0)
    levels = earlier.levels(np.arange(-2 * _SAMPLES - _MARGIN, (count + 1) * _SAMPLES + _MARGIN) / _SAMPLES)
    left = _dropped(levels, date)
    logs = logs_of(left)
    after = european(course, logs, variance, blur=RESOLVED * (earlier.spacing / _SAMPLES) ** 2)
    if course.case.terms.is_american:

        def with_premium() -> Array:
            premium = values - european(course, later.logs(np.arange(count)), variance)
            return after + later.interpolate(premium, left, logs)

        after = lax.cond(course.exercises_between_dates.any(), with_premium, lambda: after)
    samples = stored(_before(course, date, levels, after, logs < later.lowest[None])).reshape(count + 3, _SAMPLES, -1)
    terms = (
        weight * samples[cell : cell + count, sample] for (cell, sample), weight in np.ndenumerate(_sample_weights())
    )
    return sum(terms, jnp.zeros(()))
