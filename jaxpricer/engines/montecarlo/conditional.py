"""Paths of several lognormal assets, with part of their common move left for the pricer to integrate exactly.

The logs are a Brownian motion that they all share, plus remainders independent of it. That motion is drawn only halfway
between the contract's dates. Its values on the dates are then independent normals, as points of Brownian bridges, so
the chance of being beyond a level is known on each. No step of the payoff needs smoothing, and the price has no bias.

If the log returns of an interval have covariance C, the most variance that they can share is 1 / (1' C^-1 1). Suppose
that the shared motion gains a variance b from one draw to a date, and a from there to the next draw. Given its move M
between the draws, its move up to the date is normal, with mean M b / (a + b) and the "unseen" variance a b / (a + b).
No draw follows the maturity, so there the mean is zero and the unseen variance is b.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, aligned, namespace
from jaxpricer.engines import Case
from jaxpricer.engines.montecarlo.drivers import Brownian, Stream, sobol_dimensions
from jaxpricer.engines.montecarlo.paths import Date, Observer, mixed, until_maturity
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.numerics.cholesky import cholesky, solve_lower, with_first_column
from jaxpricer.numerics.draws import Draws
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.loops import only_if

_LEAST_VARIANCE = 1e-24


def common_share(case: Case) -> Numeric:
    """The vol of the shared motion, over the largest of the assets'. It works on NumPy arrays and on tracers."""
    xp, variances = namespace(case), aligned(*(asset.model.total_variance(case.maturity) for asset in case.assets))
    std_devs = xp.sqrt(xp.stack(xp.broadcast_arrays(*variances), axis=-1) + _LEAST_VARIANCE)
    factor, inverses = aligned(
        cholesky(case.correlation)[0], (std_devs.max(axis=-1, keepdims=True) / std_devs)[..., None]
    )
    return (solve_lower(factor, inverses[..., 0]) ** 2).sum(axis=-1) ** -0.5


class _Walked(NamedTuple):
    stop: Array
    motions: Array
    log_spots: Array  # with the shared motion as it is halfway to the next date
    observed: Any


class ConditionalWalk(NamedTuple):
    """The arrays after `start` have a first axis for the stops after today."""

    timeline: Timeline
    most_steps: int | None
    start: Array  # (asset,): the logs of today's spots
    drifts: Array  # (stop, asset)
    loadings: Array  # (stop, asset, normal). The first normal gives M, which carries the shared motion past the date.
    overshoots: Array  # (stop,): the part of that first loading which comes after the date, a / (a + b) of it
    unseen_variances: Array  # (stop,)
    own_variances: Array  # (stop, asset): since the date before

    @classmethod
    def of(cls, case: Case, timeline: Timeline, most_steps: int | None) -> "ConditionalWalk":
        times, is_date = timeline.times, timeline.is_date[1:]
        totals = jnp.stack([asset.model.total_variance(times) for asset in case.assets], axis=1)
        variances = hold_within(jnp.diff(totals, axis=0), _LEAST_VARIANCE)
        # Padding repeats the maturity, and the roots of its empty intervals would have no derivative.
        variances = jnp.where((np.arange(len(variances)) < timeline.last)[:, None], variances, 1.0)
        growth = jnp.diff(jnp.stack([asset.market.log_growth(times) for asset in case.assets], axis=1), axis=0)
        factor, std_devs = cholesky(case.correlation)[0], jnp.sqrt(variances)
        # Along these directions of the independent normals, every log moves by the same amount.
        # The normals are rotated so that the first lies along that direction, and the rest drive only the remainders.
        directions = solve_lower(factor[None], 1 / std_devs)
        loadings = std_devs[:, :, None] * (factor[None] @ jax.vmap(with_first_column)(directions))

        # The shared motion's variance is the clock. It is drawn `before` each date and `after` it, halfway to the dates
        # on each side, and the bridge between those two draws is left unseen. At the first date it starts from today.
        stops = np.arange(len(times))
        earlier = lax.cummax(jnp.where(timeline.is_date, stops, 0))[:-1]
        later = jnp.append(
            lax.cummin(jnp.where(timeline.is_date, stops, timeline.last), reverse=True)[2:], timeline.last
        )
        clock = jnp.append(0.0, jnp.cumsum(1 / (directions**2).sum(axis=1)))
        is_last = stops[1:] >= timeline.last
        before = hold_within((clock[1:] - clock[earlier]) / jnp.where(earlier > 0, 2, 1), _LEAST_VARIANCE)
        after = jnp.where(is_last, 1.0, (clock[later] - clock[1:]) / 2)
        shared = jnp.where(is_date & ~is_last, jnp.sqrt(before + after), 0.0)
        return cls(
            timeline,
            most_steps,
            jnp.log(jnp.stack([asset.spot for asset in case.market.assets])),
            growth - variances / 2,
            loadings.at[:, :, 0].set(shared[:, None]),
            shared * after / (before + after),
            jnp.where(is_last, before, before * after / (before + after)),
            lax.stop_gradient(totals[1:] - totals[earlier]),
        )

    def observed(self, draws: Draws, observer: Observer, state: Any) -> tuple[Any, Array]:
        timeline, ones = self.timeline, jnp.ones(len(draws.paths))
        dimensions = sobol_dimensions(len(self.start), variances=0, jumping=0, are_exact=True, in_components=True)[0]
        brownian = Brownian.of(draws, dimensions[: len(self.drifts)], timeline, in_components=True)

        def advanced(walked: _Walked) -> _Walked:
            at = (stop := jnp.minimum(walked.stop, timeline.last)) - 1
            of_bridge = partial(brownian.fresh, Stream.BRIDGE, at)
            normals, motions = brownian.normals(timeline.times[at + np.arange(2)], walked.motions, of_bridge)
            log_spots = walked.log_spots + self.drifts[at, :, None] + mixed(self.loadings[at], normals)
            seen = log_spots - self.overshoots[at] * normals[:1]
            date = Date(stop, seen, *stored((self.own_variances[at, :, None], self.unseen_variances[at])))
            observed = only_if(timeline.is_date[stop], lambda: observer.on_date(walked.observed, date), walked.observed)
            return _Walked(walked.stop + 1, motions, log_spots, observed)

        log_spots = self.start[:, None] * ones[None]
        start = _Walked(jnp.ones((), int), jnp.zeros_like(log_spots), log_spots, state)
        return until_maturity(advanced, start, timeline.last, self.most_steps).observed, ones
