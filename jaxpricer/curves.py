"""A parameter that depends on time, and the three rules by which its pillars are read."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxpricer.arrays import (
    SAME_TIME,
    ArrayLike,
    Number,
    Numeric,
    aligned,
    as_number,
    broadcast_shape,
    in_float64,
    namespace,
)
from jaxpricer.errors import InputError

# `Curve` says what each means.
Rule = Literal["zero_rate", "implied_vol", "step"]
# A total variance may fall by this fraction, as a constant one can when its vols are written with twelve digits.
_ROUNDING = 1e-10


class Curve(eqx.Module):
    """Values at some times, in place of a number for a rate, a yield, a vol, or Heston's kappa, theta, sigma or rho.

    A rate or a yield is a zero rate r(t), and r(t) t is linear between pillars. A vol is implied, and vol(t)^2 t is
    linear. Before the first pillar and after the last, that pillar's value holds. Each value of a Heston parameter is
    in force up to its time, and the last one for ever.

    Attributes:
        times: The pillars in years, in order, on the last axis. Any axes before that broadcast, and a shorter curve
            among longer ones repeats its last pillar.
        values: One for each pillar. `jax.grad` gives a `Curve` with the derivative in each.

    >>> import jaxpricer as jp
    >>> market = jp.Market(spot=100.0, rate=jp.Curve(times=[0.5, 1.0], values=[0.03, 0.05]))
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), jp.BlackScholes(vol=0.2), market)), 4)
    10.4506
    """

    times: Number = eqx.field(converter=lambda times: as_number(times, "a curve's times"))
    values: Number = eqx.field(converter=lambda values: as_number(values, "a curve's values"))

    def __check_init__(self) -> None:
        times, values = np.shape(self.times), np.shape(self.values)
        if not times or not times[-1] or times[-1:] != values[-1:]:
            raise InputError(f"a curve needs a list of times and a value for each, not shapes {times} and {values}")
        broadcast_shape({"a curve's times": times, "its values": values})

    @classmethod
    def unchecked(cls, times: Any, values: Any) -> "Curve":
        curve = object.__new__(cls)
        vars(curve).update(times=times, values=values)
        return curve

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the curves, without the axis of their pillars."""
        return np.broadcast_shapes(np.shape(self.times), np.shape(self.values))[:-1]


if TYPE_CHECKING:

    class NumberOrCurve:
        """A field that takes an `ArrayLike` or a `Curve`, and reads as an array or as that curve."""

        def __get__(self, instance: object, owner: object) -> Any: ...
        def __set__(self, instance: object, value: ArrayLike | Curve) -> None: ...

else:
    NumberOrCurve = jax.Array | Curve


def as_curve(value: Any) -> Curve:
    """A number becomes a flat curve. Its pillars are at time zero, so that they add no dates to a solve."""
    if isinstance(value, Curve):
        return value
    number = in_float64(value)
    return Curve.unchecked(np.zeros(2), namespace(number).stack([number, number], axis=-1))


def at_least_two_pillars(curve: Curve) -> Curve:
    """Repeat a single pillar, since a kernel would take a list of length one for a number."""
    if np.shape(curve.times)[-1] > 1:
        return curve
    return jax.tree.map(lambda leaf: namespace(leaf).repeat(leaf, 2, axis=-1), curve)


def around(curve: Curve, time: Numeric) -> Curve:
    """The two pillars that bracket each time: the last one before it, and the first one at or after it.

    Beyond either end of the curve, both are the pillar at that end.
    """
    xp = namespace((curve, time))
    times, values, moment = aligned(curve.times, curve.values, in_float64(time)[..., None])
    earlier = (times < moment).sum(axis=-1, keepdims=True)
    indices = xp.clip(xp.concatenate([earlier - 1, earlier], axis=-1), 0, times.shape[-1] - 1)
    return Curve.unchecked(*(xp.take_along_axis(leaf, indices, axis=-1) for leaf in (times, values)))


class _Interpolated(NamedTuple):
    """A curve of zero rates or of implied variances, at one time."""

    mean: Numeric  # the average from today until that time
    in_force: Numeric  # the forward value just before that time


def _interpolate(curve: Curve, rule: Rule, time: Numeric) -> _Interpolated:
    """Interpolate r(t) t or vol(t)^2 t linearly. For a vol the results are variances."""
    near, xp = around(curve, time), namespace((curve, time))
    power = 1 if rule == "zero_rate" else 2
    start, end, first, last, time = aligned(
        near.times[..., 0], near.times[..., 1], near.values[..., 0] ** power, near.values[..., 1] ** power, time
    )
    between = end > start
    slope = (last * end - first * start) / xp.where(between, end - start, 1.0)
    mean = (first * start + slope * (time - start)) / xp.where(between, time, 1.0)
    return _Interpolated(xp.where(between, mean, last), xp.where(between, slope, last))


def _safe_sqrt(variance: Numeric) -> Numeric:
    """The square root, or zero with a finite derivative if rounding has taken the variance to zero or below."""
    xp = namespace(variance)
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), 0.0)


def in_force(value: Any, rule: Rule, time: Numeric) -> Numeric:
    """The forward rate, forward vol or step value just before a time. A plain number is returned unchanged."""
    if not isinstance(value, Curve):
        return value
    if rule == "step":
        return around(value, time).values[..., 1]
    forward = _interpolate(value, rule, time).in_force
    return forward if rule == "zero_rate" else _safe_sqrt(forward)


def averaged(value: Any, rule: Rule, time: Numeric) -> Numeric:
    """The constant equivalent of a curve from today to a time: the zero rate, the implied vol or the mean step."""
    if not isinstance(value, Curve):
        return value
    if rule == "step":
        xp = namespace((value, time))
        times, values, moment = aligned(value.times, value.values, in_float64(time)[..., None])
        # Each change counts for the share of the time that lies after it.
        after = xp.maximum(moment - times[..., :-1], 0.0) / xp.where(moment > 0, moment, 1.0)
        return values[..., 0] + (xp.diff(values, axis=-1) * after).sum(axis=-1)
    mean = _interpolate(value, rule, time).mean
    return mean if rule == "zero_rate" else _safe_sqrt(mean)


def seen_from(curve: Curve, rule: Rule, start: Numeric, end: Numeric) -> Curve:
    """The forward curve as of `start`, which keeps the forward rate, vol or step of every day up to `end`."""
    xp = namespace((curve, start, end))
    times = xp.append(xp.clip(curve.times, start, end), end)
    if rule == "step":
        return Curve.unchecked(times - start, in_force(curve, rule, times))
    gained = _interpolate(curve, rule, times).mean * times - _interpolate(curve, rule, start).mean * start
    means = gained / xp.where(times > start, times - start, 1.0)
    return Curve.unchecked(times - start, means if rule == "zero_rate" else _safe_sqrt(means))


def aged(curve: Curve, elapsed: float) -> Curve | float:
    """One concrete curve after some time has passed. As in theta, each pillar comes nearer and keeps its value.

    If a single pillar is left the curve is flat, and is returned as a number, which every engine accepts.
    """
    times, values = np.asarray(curve.times) - elapsed, np.asarray(curve.values)
    ahead = times > SAME_TIME if elapsed else np.ones(len(times), dtype=bool)
    return Curve.unchecked(times[ahead], values[ahead]) if ahead.sum() > 1 else np.float64(values[-1])


def conditions(curve: Curve, rule: Rule) -> Iterator[tuple[Numeric, Numeric, str]]:
    """What the pillars must satisfy: the number to show for each, whether it passes, and the demand."""
    times, values = aligned(curve.times, curve.values)
    if rule == "step":
        yield times, (times > 0) & (times < np.inf), "must have pillars at positive times, up to which each value holds"
    else:
        yield times, (times >= 0) & (times < np.inf), "must have pillars at times that are finite and not negative"
    earlier, later = times[..., :-1], times[..., 1:]
    repeated = (later == earlier) & (values[..., 1:] == values[..., :-1])
    yield later, (later > earlier) | repeated, "must have each pillar at a later time than the one before"
    if rule == "implied_vol":
        total = values**2 * times
        rises = total[..., 1:] >= (1 - _ROUNDING) * total[..., :-1]
        yield values[..., 1:], rises, "must keep its total variance, vol^2 t, from falling, and so have a higher vol"


def times_column(column: str) -> str:
    """Among columns, a curve's values have the parameter's own name, and its times this one."""
    return f"{column}_times"


def as_columns(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The same fields, with two columns for each curve."""
    columns: dict[str, Any] = {}
    for name, value in fields.items():
        columns |= {name: value.values, times_column(name): value.times} if isinstance(value, Curve) else {name: value}
    return columns
