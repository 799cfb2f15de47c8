"""A user's own function of the path, and the conditions that it may use.

The function is run twice on each path. In the first version its conditions are exact, and that gives the price. In the
second they are smoothed, and that gives the derivatives. The widths come from the spread of the values over the batch.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpricer.engines import Family
from jaxpricer.engines.montecarlo import smoothing
from jaxpricer.engines.montecarlo.paths import Date
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.errors import InputError
from jaxpricer.pieces.observables import OwnPayoff
from jaxpricer.pieces.pytree import pytree

# The function is mapped over the paths, and over two versions of each: the exact one, and then the smoothed one.
# These name the two axes of `vmap`. The code sees one path, but `lax.pmean` and the like reduce over the whole batch,
# and `lax.all_gather` lets the smoothed version take its windows from the exact version's values.
_PATHS, _VERSIONS = "paths", "versions"
# Conditions that coincide can bias a Greek at first order in the width, so they are smoothed over less than levels are.
_OF_SMOOTHING = 0.6


def _window(gaps: Array, width: Array) -> tuple[Array, Array]:
    """The gaps between which a condition goes from 0 to 1.

    A gap is a value less its level, and the window is normally from -`width` to `width`. But many paths may have the
    very same gap, as they do for a count or at a cap, and the condition must be exact at such an atom. So the batch's
    nearest gap on each side of zero is found. If it is an atom inside the window, the window ends there. If both are
    atoms, the values are taken for a count, and the window goes from one to the other whatever the `width`.
    """
    below, above = (
        lax.pmax(jnp.where(gaps < 0, gaps, -jnp.inf), _PATHS),
        lax.pmin(jnp.where(gaps < 0, jnp.inf, gaps), _PATHS),
    )
    has_below, has_above = (lax.psum(1.0 * (gaps == nearest), _PATHS) > 1 for nearest in (below, above))
    is_a_count = has_below & has_above
    low = jnp.where(is_a_count | (has_below & (below > -width)), below, -width)
    return low, jnp.where(is_a_count | (has_above & (above < width)), above, width)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """What the function of a `PathPayoff` is given. Its methods stand in for operations that autodiff gets wrong.

    Each gives the exact value for the price, and has derivatives whose mean over the paths is right. A condition is 1
    or 0. Multiply conditions for "and", and take one from 1 for "not".

    Attributes:
        times: The fixing times.
        spots: The spot on each, or a basket's price.
        assets: The spots of a basket's assets, with a row for each time and a column for each asset.
    """

    times: Array
    spots: Array
    assets: Array
    _smoothing: Array = field(repr=False)

    def _width(self, values: Array) -> Array:
        """A share of the standard deviation over the paths, or of that of the gap to a neighbour if it is smaller."""

        def variance(values: Array) -> Array:
            return lax.pmean((values - lax.pmean(values, _PATHS)) ** 2, _PATHS)

        values = lax.stop_gradient(values)
        least = variance(values)
        for axis in (axis for axis, size in enumerate(values.shape) if size > 1):
            of_gaps = variance(jnp.diff(values, axis=axis, prepend=0.0))
            # Neighbours that always move together, as copies do, say nothing about the scale.
            least = jnp.where((of_gaps > 1e-12 * least) & (of_gaps < least), of_gaps, least)
        # A single number may be one date's spot, whose neighbours are out of sight.
        return self._smoothing * jnp.sqrt(least) / (len(self.times) ** 0.25 if values.size == 1 else 1.0)

    def above(self, values: ArrayLike, level: ArrayLike) -> Array:
        """1 where `values` >= `level`, and otherwise 0."""
        gap = jnp.asarray(jnp.subtract(values, level), float)
        exact_gap = lax.all_gather(lax.stop_gradient(gap), _VERSIONS)[0]
        low, high = _window(exact_gap, self._width(exact_gap))
        is_smoothed = (lax.axis_index(_VERSIONS) > 0) & (high - low > 1e-10 * (abs(gap) + 1))
        return jnp.where(is_smoothed, smoothing.step(gap - (low + high) / 2, (high - low) / 2), 1.0 * (gap >= 0))

    def below(self, values: ArrayLike, level: ArrayLike) -> Array:
        """1 where `values` < `level`, and otherwise 0."""
        return 1 - self.above(values, level)

    def minimum(self, first: ArrayLike, second: ArrayLike) -> Array:
        """As `jnp.minimum`."""
        both = jnp.stack(jnp.broadcast_arrays(first, second), dtype=float)
        return smoothing.lowest(both, self._width(both[0] - both[1])[None])

    def maximum(self, first: ArrayLike, second: ArrayLike) -> Array:
        """As `jnp.maximum`."""
        return -self.minimum(jnp.negative(first), jnp.negative(second))

    def min(self, values: ArrayLike, axis: int = 0) -> Array:
        """The lowest along one axis."""
        values = jnp.moveaxis(jnp.asarray(values, float), axis, 0)
        if len(values) == 1:
            return values[0]
        return smoothing.lowest(values, self._width(jnp.diff(values, axis=0)).mean(axis=0)[None])

    def max(self, values: ArrayLike, axis: int = 0) -> Array:
        """The highest along one axis."""
        return -self.min(jnp.negative(values), axis)


def payments(payoff: OwnPayoff, path: Path) -> Array:
    amounts = jnp.asarray(payoff.function(path, **payoff.parameters), float)
    if amounts.shape not in ((), (payoff.count,)):
        raise InputError(
            f"a payoff must return one amount, or one for each of its {payoff.count} dates, not shape {amounts.shape}"
        )
    return amounts


class _Recorded(NamedTuple):
    """The spots as (stop, path), and a basket's assets as (stop, asset, path)."""

    spots: Array
    assets: Array


@pytree
class OwnPayoffPricer(Pricer):
    # Twice the width shows even a bias of first order in full.
    check_is_wider: ClassVar[float] = 2.0

    @classmethod
    def is_continuous(cls, family: Family) -> bool:
        return False

    @classmethod
    def watches_steps(cls, family: Family) -> bool:
        return False

    def start(self) -> _Recorded:
        ones, market = jnp.ones(len(self.timeline.times)), self.case.market
        assets = jnp.stack([asset.spot for asset in market.assets])
        return _Recorded(ones * market.spot, ones[:, None] * assets[None, : len(assets) * self.case.is_basket])

    def on_date(self, state: _Recorded, date: Date) -> _Recorded:
        assets = state.assets if date.assets is None else state.assets.at[date.stop].set(jnp.exp(date.assets))
        return _Recorded(state.spots.at[date.stop].set(self.as_price(date.log_spots)), assets)

    def present_values(self, state: _Recorded) -> Array:
        payoff, timeline = self.case.terms.observable, self.timeline
        assert isinstance(payoff, OwnPayoff) and payoff.times is not None
        stops = timeline.stops_of(payoff.times[: payoff.count])
        times, spots = timeline.times[stops], state.spots[stops]
        assets = state.assets[stops] if self.case.is_basket else spots[:, None]

        def of_path(spots: Array, assets: Array) -> Array:
            amounts = payments(payoff, Path(times, spots, assets, _OF_SMOOTHING * self.smoothing))
            return (self.discount(times if amounts.ndim else timeline.maturity) * amounts).sum()

        of_paths = jax.vmap(of_path, -1, axis_name=_PATHS)
        exact, smooth = jax.vmap(of_paths, None, axis_name=_VERSIONS, axis_size=2)(spots, assets)
        return _with_derivatives_of(lax.stop_gradient(exact), smooth) / self.case.size


@jax.custom_jvp
def _with_derivatives_of(value: Array, _other: Array) -> Array:
    return value


_with_derivatives_of.defjvp(lambda primals, tangents: (_with_derivatives_of(*primals), tangents[1]))
