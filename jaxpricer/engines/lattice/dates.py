"""The jump conditions at a date: the stock drops by its dividend, and the holder may exercise just before.

At a level x, before(x) = after(max(x - drop, 0)), or the exercise value at x if that is allowed and is larger.

The intervals on the two sides have different nodes. So `cross` interpolates the later values at each earlier node's
level less the dividend, whose `drop` is in the same units as the levels. Near expiry those values still have the
payoff's sharp kink. On the last date we therefore use Black's formula, and interpolate only the premium over it.

Exercise makes a new kink, and so does a dividend that takes the whole stock. The time steps that follow are weighted
sums over the nodes, which stand for integrals against a smooth density. Such a sum has an irregular error of second
order at a kink that falls between nodes. The cure is to give each node, in place of the kink's own value there, its
mean under the kernel of cubic interpolation. That kernel spans two nodes on each side.

Arrays are (point, option).
"""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.analytic.black import black
from jaxpricer.engines.lattice.nodes import Nodes
from jaxpricer.engines.lattice.schedule import Date, Schedule
from jaxpricer.numerics import elementary
from jaxpricer.numerics.fusion import stored

# The level of a stock that could not pay its dividend in full.
_WORTHLESS = 1e-30
# The last date may be so near expiry that the payoff's kink is still sharp, and lies only a dividend away from the kink
# that exercise makes. So that date is sampled this many times in each cell.
_SAMPLES = 4
# The correction for a kink uses this many points on each side.
_MARGIN = 2
# Diffusion by this variance, in squared node spacings, smooths a kink until sampling it errs by 1e-8 of the stock.
SMOOTHING_VARIANCE = 0.5


def european(schedule: Schedule, logs: Array, variance: Array, smoothing: Array | None = None) -> Array:
    """Black's formula with this remaining variance, at the levels whose logs are given.

    `smoothing` is added to the variance and its first-order effect is subtracted. This keeps the low moments, and
    removes any feature that is too sharp for the nodes.
    """
    final = schedule.claims(schedule.maturity)  # the present values of the stock and of the strike
    moneyness = stored(jnp.log(final.stock / final.strike))[None] + logs
    std_dev = stored(jnp.sqrt(jnp.maximum(variance if smoothing is None else variance + smoothing, 1e-40)))[None]
    price = black(schedule.sign[None], moneyness, std_dev)
    if smoothing is not None:
        price -= elementary.normal_pdf(moneyness / std_dev - std_dev / 2) * stored(smoothing[None] / (2 * std_dev))
    return stored(final.strike[None] * price)


def _ramp_correction(distance: Array) -> Array:
    """The kernel's mean of max(x, 0) less its value, at this many nodes from the kink. It is zero from two nodes away.

    The kernel is c(2 - |x|) - 4 c(1 - |x|), where c(d) = (d^3 - d) / 6 for a positive d. A ramp is a point mass
    integrated twice, so its mean is the kernel integrated twice.
    """

    def twice_integrated(depth: Array) -> Array:
        depth = jnp.where(depth > 0, depth, 0.0)
        return depth**3 * (depth**2 / 120 - 1 / 36)

    distance = jnp.where(distance > 0, distance, -distance)
    return twice_integrated(2 - distance) - 4 * twice_integrated(1 - distance)


def _kink_correction(excess: Array) -> Array:
    """`_ramp_correction` for max(excess, 0), wherever that changes sign. Two nodes at each end are left out.

    The distance from the kink is the excess over its slope.
    """
    inner = len(excess) - 4
    signs = [excess[shift : shift + inner] > 0 for shift in range(5)]
    crosses = (signs[0] != signs[2]) | (signs[1] != signs[2]) | (signs[3] != signs[2]) | (signs[4] != signs[2])
    slope, excess = jnp.abs(excess[3:-1] - excess[1:-3]) / 2, excess[2:-2]
    near = crosses & (jnp.abs(excess) < 2 * slope)
    return jnp.where(near, slope * _ramp_correction(excess / jnp.where(near, slope, 1.0)), 0.0)


def _ex_dividend_levels(levels: Array, date: Date, spacing: Array) -> tuple[Array, Array]:
    """The levels after the dividend, and their logs. Two more points are appended for `_with_floor_at_zero`.

    They are zero, and the gap between two nodes at the level where the dividend takes the whole stock.
    """
    ex_levels = jnp.concatenate([levels - date.drop[None], jnp.stack([0 * spacing, date.drop * spacing])])
    ex_levels = stored(jnp.where(ex_levels > _WORTHLESS, ex_levels, _WORTHLESS))
    return ex_levels, stored(elementary.log(ex_levels))


def _with_floor_at_zero(after: Array, levels: Array, date: Date, spacing: Array) -> Array:
    """Correct the values at `_ex_dividend_levels` for the kink where the dividend takes the whole stock.

    The value is flat below that level. Its slope above is the difference between the two appended points, which are
    then dropped.
    """
    per_node = stored(1 / jnp.where(date.drop > 0, date.drop * spacing, _WORTHLESS))
    distance = jnp.clip((levels - date.drop[None]) * per_node[None], -2.0, 2.0)
    return stored(after[:-2] + (after[-1] - after[-2])[None] * _ramp_correction(distance))


def _after(
    schedule: Schedule, date: Date, later: Nodes, values: Array, levels: Array, logs: Array, base: Array
) -> Array:
    """The values just after a date at ex-dividend levels: `base`, plus the interpolated `values`."""
    after = base + later.interpolate(values, levels, logs)
    if not schedule.case.terms.is_american:
        return stored(after)
    # Linear extrapolation below the lowest node ignores exercise, so the exercise value is imposed there.
    gain = schedule.gain(date.time, levels)
    # That matters only to options that may be exercised at other times than just before a dividend.
    below = (logs < later.lowest[None]) & schedule.exercises_between_dates[None]
    return stored(jnp.where(below & (gain > after), gain, after))


def _before(schedule: Schedule, date: Date, levels: Array, after: Array) -> Array:
    """The values just before a date, from those just after it. `_MARGIN` points at each end are left out."""
    held = after[_MARGIN:-_MARGIN]
    if schedule.case.terms.exercise is None:
        return held

    def or_exercised() -> Array:
        excess = stored(schedule.gain(date.time, levels) - after)
        premium = jnp.where(excess > 0, excess, 0.0)[_MARGIN:-_MARGIN] + _kink_correction(excess)
        return held + jnp.where(date.may_exercise[None], premium, 0.0)

    return lax.cond(date.may_exercise.any(), or_exercised, lambda: held)


def _premium_over_black(schedule: Schedule, date: Date, later: Nodes, values: Array) -> tuple[Array, Array]:
    """After the last date: the remaining variance, and the early-exercise premium over Black's price at the nodes."""
    variance = jnp.maximum(schedule.variance(schedule.maturity) - schedule.variance(date.time), 0.0)
    if not schedule.case.terms.is_american:
        return variance, jnp.zeros_like(values)
    return variance, values - european(schedule, later.logs(np.arange(len(values))), variance)


def _at_nodes(schedule: Schedule, date: Date, later: Nodes, values: Array, earlier: Nodes, is_last: Array) -> Array:
    """As `cross`, by evaluating at the earlier nodes themselves.

    The value after the date is `black_part`, which is zero except on the last date, plus the interpolated `residual`.
    `levels` has `_MARGIN` extra points at each end, which `_before` drops. `ex_levels` has two more, which
    `_with_floor_at_zero` drops.
    """
    levels = earlier.levels(np.arange(-_MARGIN, len(values) + _MARGIN))
    ex_levels, logs = _ex_dividend_levels(levels, date, earlier.spacing)

    def with_black() -> tuple[Array, Array]:
        variance, premium = _premium_over_black(schedule, date, later, values)
        return premium, european(schedule, logs, variance, smoothing=SMOOTHING_VARIANCE * earlier.spacing**2)

    residual, black_part = lax.cond(is_last, with_black, lambda: (values, jnp.zeros_like(ex_levels)))
    after = _after(schedule, date, later, residual, ex_levels, logs, black_part)
    return _before(schedule, date, levels, _with_floor_at_zero(after, levels, date, earlier.spacing))


@cache
def _sample_weights() -> np.ndarray:
    """The cubic interpolation kernel at the samples in the four cells around a node, as (cell, sample)."""
    distance = np.abs(np.arange(-2 * _SAMPLES, 2 * _SAMPLES) / _SAMPLES)
    kernel = (1 - distance) * (2 - distance) * np.where(distance < 1, (1 + distance) / 2, (3 - distance) / 6)
    return kernel.reshape(4, _SAMPLES) / _SAMPLES


def _by_samples(schedule: Schedule, date: Date, later: Nodes, values: Array, earlier: Nodes) -> Array:
    """As `_at_nodes`, for a last date with exercise. It takes `_SAMPLES` points in each cell, and averages them.

    A node's kernel covers four cells, so the samples cover three more cells than there are nodes, and then the margins.
    """
    count = len(values)
    levels = earlier.levels(np.arange(-2 * _SAMPLES - _MARGIN, (count + 1) * _SAMPLES + _MARGIN) / _SAMPLES)
    spacing = earlier.spacing / _SAMPLES
    ex_levels, logs = _ex_dividend_levels(levels, date, spacing)
    variance, premium = _premium_over_black(schedule, date, later, values)
    black_part = european(schedule, logs, variance, smoothing=SMOOTHING_VARIANCE * spacing**2)
    with_premium = partial(_after, schedule, date, later, premium, ex_levels, logs, black_part)
    after = lax.cond(schedule.exercises_between_dates.any(), with_premium, lambda: black_part)
    after = _with_floor_at_zero(after, levels, date, spacing)
    samples = stored(_before(schedule, date, levels, after)).reshape(count + 3, _SAMPLES, -1)
    weights = np.ndenumerate(_sample_weights())
    return sum((weight * samples[cell : cell + count, sample] for (cell, sample), weight in weights), jnp.zeros(()))


def cross(schedule: Schedule, date: Date, later: Nodes, values: Array, earlier: Nodes, is_last: Array) -> Array:
    """From the values just after a date on the `later` nodes, the values just before it on the `earlier` nodes.

    An option with no such date keeps its values. `is_last` is a scalar that says whether this is the last date before
    expiry, which is the first to be crossed.
    """

    def where(chosen: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        return lax.cond(chosen.any(), lambda: jnp.where(chosen[None], compute(), otherwise), lambda: otherwise)

    sampled, arguments = date.exists & date.may_exercise & is_last, (schedule, date, later, values, earlier)
    before = where(date.exists & ~sampled, partial(_at_nodes, *arguments, is_last), values)
    return before if schedule.case.terms.exercise is None else where(sampled, partial(_by_samples, *arguments), before)
