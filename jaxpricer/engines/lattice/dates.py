"""What a date does to the values: the stock drops, the holder may exercise first, and the nodes draw closer."""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.analytic.black import black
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


def _ramp_correction(distance: Array) -> Array:
    """What to add to a ramp of unit slope, this many nodes from its kink, so that sums over the nodes are integrals.

    It is what smoothing by the kernel of cubic interpolation adds.
    """

    def twice_integrated(depth: Array) -> Array:
        depth = jnp.where(depth > 0, depth, 0.0)
        return depth**3 * (depth**2 / 120 - 1 / 36)

    distance = jnp.where(distance > 0, distance, -distance)
    return twice_integrated(2 - distance) - 4 * twice_integrated(1 - distance)


def _kink_correction(advantage: Array) -> Array:
    """The same for max(advantage, 0), wherever its kinks fall. Two nodes at each end are left out."""
    inner = len(advantage) - 4
    signs = [advantage[shift : shift + inner] > 0 for shift in range(5)]
    crosses = (signs[0] != signs[2]) | (signs[1] != signs[2]) | (signs[3] != signs[2]) | (signs[4] != signs[2])
    slope, advantage = jnp.abs(advantage[3:-1] - advantage[1:-3]) / 2, advantage[2:-2]
    near = crosses & (jnp.abs(advantage) < 2 * slope)
    return jnp.where(near, slope * _ramp_correction(advantage / jnp.where(near, slope, 1.0)), 0.0)


def _dropped(levels: Array, date: Date, spacing: Array) -> Array:
    """What the dividend leaves of these levels; and then of two more, one that it takes whole and one a node higher."""
    left = jnp.concatenate([levels - date.drop[None], jnp.stack([0 * spacing, date.drop * spacing])])
    return stored(jnp.where(left > _WORTHLESS, left, _WORTHLESS))


def _with_floor_at_zero(after: Array, levels: Array, date: Date, spacing: Array) -> Array:
    """From the values at the levels that `_dropped` gives. There is a kink where the dividend takes the whole stock."""
    per_node = stored(1 / jnp.where(date.drop > 0, date.drop * spacing, _WORTHLESS))
    distance = jnp.clip((levels - date.drop[None]) * per_node[None], -2.0, 2.0)
    return stored(after[:-2] + (after[-1] - after[-2])[None] * _ramp_correction(distance))


def _after(course: Course, date: Date, later: Nodes, values: Array, left: Array, logs: Array, closed: Array) -> Array:
    """The values just after a date at the levels that are `left`: what the nodes hold, plus a part in closed form."""
    after = closed + later.interpolate(values, left, logs)
    if not course.case.terms.is_american:
        return stored(after)
    # A line below the lowest node knows nothing of exercise there.
    at_once, below = course.gain(date.time, left), (logs < later.lowest[None]) & course.exercises_between_dates[None]
    return stored(jnp.where(below & (at_once > after), at_once, after))


def _before(course: Course, date: Date, levels: Array, after: Array) -> Array:
    """The values just before a date, from those just after it; but for `_MARGIN` points at each end."""
    held = after[_MARGIN:-_MARGIN]

    def or_exercised() -> Array:
        advantage = stored(course.gain(date.time, levels) - after)
        taken = jnp.where(advantage > 0, advantage, 0.0)[_MARGIN:-_MARGIN] + _kink_correction(advantage)
        return held + jnp.where(date.may_exercise[None], taken, 0.0)

    return held if course.case.terms.exercise is None else lax.cond(date.may_exercise.any(), or_exercised, lambda: held)


def _apart_from_black(course: Course, date: Date, later: Nodes, values: Array) -> tuple[Array, Array]:
    """After the last date the value is Black's, with this variance, plus this premium for exercise at the nodes."""
    variance = jnp.maximum(course.variance(course.maturity) - course.variance(date.time), 0.0)
    if not course.case.terms.is_american:
        return variance, jnp.zeros_like(values)
    return variance, values - european(course, later.logs(np.arange(len(values))), variance)


def _at_nodes(course: Course, date: Date, later: Nodes, values: Array, earlier: Nodes, is_last: Array) -> Array:
    levels = earlier.levels(np.arange(-_MARGIN, len(values) + _MARGIN))
    left = _dropped(levels, date, earlier.spacing)
    logs = logs_of(left)

    def with_black() -> tuple[Array, Array]:
        variance, premium = _apart_from_black(course, date, later, values)
        return premium, european(course, logs, variance, blur=RESOLVED * earlier.spacing**2)

    rest, closed = lax.cond(is_last, with_black, lambda: (values, jnp.zeros_like(left)))
    after = _after(course, date, later, rest, left, logs, closed)
    return _before(course, date, levels, _with_floor_at_zero(after, levels, date, earlier.spacing))


@cache
def _sample_weights() -> np.ndarray:
    """The kernel of cubic interpolation at the samples in the four cells around a node: (cell, sample)."""
    distance = np.abs(np.arange(-2 * _SAMPLES, 2 * _SAMPLES) / _SAMPLES)
    kernel = (1 - distance) * (2 - distance) * np.where(distance < 1, (1 + distance) / 2, (3 - distance) / 6)
    return kernel.reshape(4, _SAMPLES) / _SAMPLES


def _by_samples(course: Course, date: Date, later: Nodes, values: Array, earlier: Nodes) -> Array:
    """As `_at_nodes`, for a last date with exercise."""
    count = len(values)
    levels = earlier.levels(np.arange(-2 * _SAMPLES - _MARGIN, (count + 1) * _SAMPLES + _MARGIN) / _SAMPLES)
    spacing = earlier.spacing / _SAMPLES
    left = _dropped(levels, date, spacing)
    logs, (variance, premium) = logs_of(left), _apart_from_black(course, date, later, values)
    closed = european(course, logs, variance, blur=RESOLVED * spacing**2)
    has_premium = course.exercises_between_dates.any()
    after = lax.cond(has_premium, lambda: _after(course, date, later, premium, left, logs, closed), lambda: closed)
    after = _with_floor_at_zero(after, levels, date, spacing)
    samples = stored(_before(course, date, levels, after)).reshape(count + 3, _SAMPLES, -1)
    weights = np.ndenumerate(_sample_weights())
    return sum((weight * samples[cell : cell + count, sample] for (cell, sample), weight in weights), jnp.zeros(()))


def cross(course: Course, date: Date, later: Nodes, values: Array, earlier: Nodes, is_last: Array) -> Array:
    """From the values just after a date on the later nodes, those just before it on the earlier ones.

    An option with no such date keeps its values.
    """

    def where(chosen: Array, find: Callable[[], Array], otherwise: Array) -> Array:
        return lax.cond(chosen.any(), lambda: jnp.where(chosen[None], find(), otherwise), lambda: otherwise)

    sampled, arguments = date.exists & date.may_exercise & is_last, (course, date, later, values, earlier)
    before = where(date.exists & ~sampled, partial(_at_nodes, *arguments, is_last), values)
    return before if course.case.terms.exercise is None else where(sampled, partial(_by_samples, *arguments), before)
