"""The times at which paths stop, and the time steps between them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case
from jaxpricer.market import Dividends
from jaxpricer.models.leverage import WithLeverage

# An interval may be this much of a step too long, so that rounding in its length does not add a step.
_SLACK = 0.01


class Timeline(NamedTuple):
    """Each array has one entry for each stop. The first is today, and the last is repeated as padding."""

    times: Array
    steps_until: Array  # the number of steps from today
    is_date: Array  # of the contract, as opposed to one of the model or the market
    dividends: Array  # with a first axis for the assets
    last: Array  # the index of the maturity

    @classmethod
    def of(cls, case: Case, steps: Array) -> "Timeline":
        """About this many steps, and at least one from each stop to the next."""
        dates, maturity, dividends = (
            case.terms.dates(),
            case.maturity,
            [asset.dividends for asset in case.market.assets],
        )
        # Rates need no stops, since each step grows by its own forward. The same holds for one asset's curve of vols.
        pillars = [] if case.model.has_exact_steps() else case.model.pillars()
        listed = jnp.concatenate([*dates, *pillars, *(paid.times for paid in dividends if paid), maturity[None]])
        # A date at the maturity is replaced by it, so that the derivative in the maturity moves both.
        listed = jnp.sort(jnp.where((listed >= SAME_TIME) & (listed < maturity - SAME_TIME), listed, maturity))
        is_new = jnp.diff(listed, prepend=-1.0) >= SAME_TIME
        times = jnp.append(jnp.zeros(1), jnp.where(is_new, listed, maturity)[jnp.argsort(~is_new, stable=True)])

        # A leverage is steepest at short expiries, so its steps are even in the root of the time.
        has_leverage = any(asset.model.has(WithLeverage) for asset in case.assets)
        elapsed = (lax.stop_gradient(times / (maturity + 1e-300))) ** (0.5 if has_leverage else 1.0)
        stops, last = jnp.arange(len(times)), is_new.sum()
        counts = jnp.maximum(jnp.ceil(steps * jnp.diff(elapsed, prepend=0.0) - _SLACK), 1).astype(int)
        timeline = cls(times, jnp.where((stops > 0) & (stops <= last), counts, 0).cumsum(), stops == last, times, last)
        is_date = sum((timeline.at_stops(one, 1.0) for one in dates), 1.0 * timeline.is_date) > 0
        return timeline._replace(is_date=is_date, dividends=jnp.stack([*map(timeline._by_stop, dividends)]))

    def _by_stop(self, paid: Dividends | None) -> Array:
        """The cash that one asset pays at each stop."""
        if paid is None:
            return jnp.zeros(len(self.times))
        is_paid = (paid.times > 0) & (paid.times <= self.maturity + SAME_TIME)
        return jnp.zeros(len(self.times)).at[jnp.maximum(self.stops_of(paid.times), 1)].add(is_paid * paid.amounts)

    @property
    def maturity(self) -> Array:
        return self.times[-1]

    def time_after(self, steps: Array) -> Array:
        """After this many steps, which need not be whole. It is the maturity if they are too many."""
        stop = jnp.clip((self.steps_until < steps).sum(), 1, self.last)
        first, last = self.steps_until[stop - 1], self.steps_until[stop]
        share = jnp.minimum((steps - first) / (last - first), 1.0)
        return (1 - share) * self.times[stop - 1] + share * self.times[stop]

    def stops_of(self, dates: Array) -> Array:
        """The index of each date's stop."""
        return jnp.minimum(jnp.searchsorted(self.times + SAME_TIME, dates, side="right"), self.last)

    def at_stops(self, dates: Array, amounts: Array | float) -> Array:
        """The sum of the amounts whose dates fall on each stop."""
        return jnp.zeros(len(self.times)).at[self.stops_of(dates)].add(amounts)

    def positions_in(self, dates: Array) -> Array:
        """The first position in the list that falls on each stop, or the list's length if none does."""
        return jnp.full(len(self.times), len(dates)).at[self.stops_of(dates)].min(jnp.arange(len(dates)))

    def blocks(self, most: int) -> tuple[Array, Array]:
        """Today and the ends of some blocks of time, padded with the maturity; and the number of blocks.

        Sobol points give the Brownian motions at these `most` + 1 times. Each period between the contract's dates is
        split evenly into the same number of blocks. If there are more than `most` periods, blocks hold whole periods.
        """
        times, is_date = lax.stop_gradient(self.times), self.is_date.at[0].set(True)
        dates, periods = jnp.sort(jnp.where(is_date, times, times[-1])), jnp.maximum(is_date.sum() - 1, 1)
        count = jnp.minimum(periods * jnp.maximum(jnp.minimum(most, self.steps_until[-1]) // periods, 1), most)
        positions = jnp.minimum(np.arange(most + 1), count) * periods / count
        positions = jnp.where(periods > count, jnp.round(positions), positions)
        return lax.cummax(jnp.interp(positions, np.arange(len(dates), dtype=float), dates)), count

    def narrowing(self) -> Array:
        """The factor on each date's smoothing width, by stop.

        A width grows as the root of the time since the last date. If the next date is nearer, the contract's value
        varies over a shorter distance in the spot, so the factor makes the width follow the time until that date.
        """
        times = lax.stop_gradient(self.times)
        earlier = lax.cummax(jnp.where(self.is_date, times, 0.0))
        later = lax.cummin(jnp.where(self.is_date, times, jnp.inf), reverse=True)
        since, until = times - jnp.append(0.0, earlier[:-1]), jnp.append(later[1:], jnp.inf) - times
        return jnp.sqrt(jnp.minimum(until / (since + SAME_TIME), 1.0))
