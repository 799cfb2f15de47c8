"""Lay out the log-spot axis: its ends, an element edge on each level that matters, and where the elements cluster.

A level is a strike, a barrier or another spot at which the value has a kink or a jump. The constants trade accuracy
near a level for accuracy away from it. They were set by hand, with the tables in `presets`, against the random sweeps
of `make sweep`. A poor choice shows in the error estimate, as more rows to refine.

A cluster is a centre and a width in the log-spot. The edges are about equally spaced in the sum over all clusters of
arcsinh((y - centre) / width). So elements are smallest within a width of a centre, and grow geometrically beyond it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.by_date import is_by_date
from jaxpricer.engines import Case, Grid
from jaxpricer.engines.integral.boundary import Put, qd_plus
from jaxpricer.engines.spectral.domain import Reach
from jaxpricer.engines.spectral.payoff import log_level
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.pieces import Payoff, Terms
from jaxpricer.pieces.payoffs import Piecewise, Step
from jaxpricer.pieces.terms import MOST_LEVELS

# A level matters within this multiple of the `Reach` from a spot. Further off, it would only waste elements.
_REACHES = 1.5
# Widths of the clusters, in standard deviations: at a payoff's level; at a continuous barrier; at a barrier or a jump
# in the payoff under a stochastic variance, where they leave a singular corner; and at today's exercise boundary.
_PAYOFF_WIDTH, _BARRIER_WIDTH, _CORNER_WIDTH, _EXERCISE_WIDTH = 0.4, 0.5, 0.07, 0.2
# The width at a level that is observed on dates, without and with a stochastic variance. It is in standard deviations
# over the shortest time between two dates.
_DATED_WIDTH, _DATED_CORNER_WIDTH = 0.5, 0.15
# The width at a discontinuity that a dividend has shifted, which is the only kind that may fall inside an element.
_MOVED_JUMP_WIDTH = 0.03
# The width at a leverage's finest detail, as a share of the span of its first row.
_DETAIL_WIDTH = 0.25
# The width around the levels of many payoffs, as a share of their span.
_SPREAD_WIDTH = 0.5
# A European's kink persists near zero variance, which only fine grids resolve. Its width shrinks as elements are added.
_KINK_ELEMENTS, _KINK_SHARES = (9, 10, 13), (1.0, 0.65, 0.32)
_NO_CLUSTER = 1e6  # a width so large that its cluster has no effect
# Under a stochastic variance, the shorter reach is multiplied by (longer / shorter) to this power. With a power of 0,
# truncation costs 3e-7 at a correlation of -0.8; with 0.25, one more row in twenty would be refined.
_FAT_TAIL_POWER = 0.15
# A payoff's level within this many standard deviations of a barrier shares the barrier's edge.
_ON_THE_BARRIER = 1e-5
# Dividends move the lower end down, but never by more than this factor, since the stock is then all but worthless.
_MOST_LOWERING = 1e-2
LEAST_STD_DEV = 1e-7
# An American's time value is at most a fifth of its boundary layer's width, so a thinner layer needs no finer elements.
_THINNEST_LAYER = 1e-6
# For `_exercise_boundary`. On fits to index options, a power of 0 leaves errors ten times as large near the boundary.
_LOW_VARIANCE_POWER = 0.25
# QD+ needs a positive rate.
_LEAST_RATE = 1e-4
_NO_BARRIERS = np.array([-np.inf, np.inf])


class Region(NamedTuple):
    """The region that the grid must cover: the log-spots y from `low` to `high`, and how far they can move."""

    low: Array
    high: Array
    reach: Reach
    has_dividends: bool
    # Further clusters, each a (centre, width), such as where a leverage changes fastest.
    detail: tuple[tuple[Array, Array], ...] = ()

    def spread_over(self, levels: Array) -> "Region":
        """Add a broad cluster, for nearly equal elements over the spots and the `levels` that they can reach."""
        near = (levels > self.low - self.reach.down) & (levels < self.high + self.reach.up)
        reached = jnp.where(near, lax.stop_gradient(levels), self.low)
        low, high = jnp.minimum(reached.min(), self.low), jnp.maximum(reached.max(), self.high)
        width = jnp.maximum(_SPREAD_WIDTH * (high - low), _PAYOFF_WIDTH * self.reach.std_dev)
        return self._replace(detail=(*self.detail, ((low + high) / 2, width)))

    def reaches(self, y: Array) -> Array:
        """Whether a level at the log-spot `y` can affect a price. Dividends can take the spot down to any level."""
        above_bottom = jnp.isfinite(y) if self.has_dividends else y > self.low - _REACHES * self.reach.down
        return above_bottom & (y < self.high + _REACHES * self.reach.up)

    def reaches_barriers(self, barriers: Array) -> Array:
        """A barrier matters too if the spot is already beyond it."""
        beyond = jnp.stack([barriers[0] > self.low, barriers[1] < self.high])
        return self.reaches(barriers) | beyond

    def limited(self, terms: Terms) -> Terms:
        """The terms with every level that cannot matter moved to 0 or infinity. A vanilla's strike always stays."""

        def level_within(level: Array) -> Array:
            y = log_level(level)
            return jnp.where(self.reaches(y), level, jnp.where(y < self.low, 0.0, jnp.inf))

        def within(payoff: Payoff) -> Payoff:
            if not isinstance(payoff, Piecewise):
                return payoff
            steps = (replace(step, level=jax.tree.map(level_within, step.level)) for step in payoff.steps)
            return replace(payoff, steps=tuple(steps))

        barrier = terms.barrier
        if barrier is not None:
            reached = self.reaches_barriers(log_barriers(terms))
            barrier = replace(
                barrier,
                lower=jnp.where(reached[0], barrier.lower, 0.0),
                upper=jnp.where(reached[1], barrier.upper, jnp.inf),
            )
        return replace(terms.with_payoffs(within), barrier=barrier)


def finest_detail(model: WithLeverage, log_strike: Array) -> tuple[Array, Array]:
    """The centre and width of a cluster on the leverage's first row, which is the narrowest in a fitted grid."""
    knots = lax.stop_gradient(jnp.log(model.tables()[0][0]) - log_strike)
    return knots[len(knots) // 2], _DETAIL_WIDTH * (knots[-1] - knots[0])


def log_barriers(terms: Terms) -> Array:
    """The logs of the lower and the upper barrier, which are infinite where there is none."""
    barrier = terms.barrier
    return jnp.asarray(_NO_BARRIERS) if barrier is None else log_level(jnp.stack([barrier.lower, barrier.upper]))


def absorbing_ends(terms: Terms) -> Array:
    """Whether each end of the grid is a continuous barrier, and so an absorbing (Dirichlet) boundary."""
    return jnp.isfinite(log_barriers(terms)) & (not terms.is_monitored)


def _levels_of(step: Step) -> Array:
    """Its level, or those of its dates with infinity in place of any repeat."""
    if not is_by_date(step.level):
        return jnp.asarray(step.level)[None]
    levels = jnp.sort(step.level.values)
    return jnp.sort(jnp.where(levels > jnp.append(-1.0, levels[:-1]), levels, jnp.inf))[:MOST_LEVELS]


def _outermost(step: Step) -> list[Array]:
    """The log of its level; or if that varies by date, of the lowest and the highest that exist."""
    if not is_by_date(step.level):
        return [log_level(jnp.asarray(step.level))]
    logs = log_level(step.level.values)
    return [logs[jnp.argmin(jnp.where(jnp.isfinite(logs), side * logs, jnp.inf))] for side in (1, -1)]


def jump_levels(terms: Terms) -> Array | None:
    """The levels at which the value may jump on some date."""
    steps = [] if terms.is_vanilla else terms.steps()
    if terms.barrier is not None and terms.barrier.times is not None:
        steps += terms.barrier.outside().parts()[0]
    return jnp.concatenate([*map(_levels_of, steps)]) if steps else None


def _dividend_shifted_jumps(case: Case, dividends: Array) -> Array | None:
    """The log-levels of discontinuities, shifted up by the first dividend that falls on one of the contract's dates.

    They are infinite if no dividend does. Shifts by later dividends of other sizes fall in the small elements nearby.
    """
    levels, paid = jump_levels(case.terms), case.market.dividends
    if levels is None or paid is None:
        return None
    dates = jnp.concatenate([case.maturity[None], *case.terms.dates()])
    shared = (dividends > 0) & (jnp.abs(paid.times[:, None] - dates[None]) < SAME_TIME).any(axis=1)
    amount = dividends[jnp.argmin(jnp.where(shared, paid.times, jnp.inf))]
    return jnp.where(shared.any() & (levels > 0), log_level(levels + amount), jnp.inf)


def _exercise_boundary(case: Case, std_dev: Array) -> Array:
    """Roughly where today's exercise boundary lies, by Black-Scholes at the model's average variance.

    A stochastic variance has a boundary for each of its values. Those of low variances are the sharpest, and are nearer
    the strike. So by an empirical rule the vol is multiplied by a power of the ratio of the average variance to a
    high one, which is one standard deviation up.
    """
    put, model = lax.stop_gradient((case.as_put(), case.model))
    vol = std_dev / jnp.sqrt(put.maturity)
    if model.has(VarianceAxis):
        vol *= (vol**2 / VarianceAxis.of(model).variance_range(put.maturity, 1.0)[1]) ** _LOW_VARIANCE_POWER
    values = (jnp.maximum(put.market.rate, _LEAST_RATE), put.market.dividend_yield, vol)
    guess = Put(*(value.reshape(1) for value in (*values, put.maturity)))
    return case.terms.sign * (qd_plus(1, guess)[0, 0] - guess.log_limit[0])


def _dated_width(times: Array, maturity: Array, std_dev: Array, model: Model) -> Array:
    """The width of the cluster at a level that is observed on these dates."""
    gaps = jnp.diff(jnp.sort(jnp.append(times, 0.0)))
    share = _DATED_CORNER_WIDTH if model.has(VarianceAxis) else _DATED_WIDTH
    return share * std_dev * jnp.sqrt(jnp.where(gaps > SAME_TIME, gaps, maturity).min() / maturity)


def _ends(case: Case, region: Region, centres: Array, paid: Array) -> Array:
    """The ends of the axis: a continuous barrier, or else the point beyond which the solution equals its asymptote.

    That is where the spot can no longer get back to any of the `centres`. `paid` bounds the sum of the cash dividends.
    So the lower end is one upward reach below the lowest centre, and the upper end one downward reach above the
    highest. Dividends lower the spot, so both ends move outwards by `paid`, which is an amount and not a log.
    """
    reach, lowest, highest = region.reach, centres.min(), centres.max()
    if case.model.has(VarianceAxis):
        # A path far out in the fat tail has a high variance, so it can come back further than today's variance allows.
        longest = jnp.maximum(reach.down, reach.up)
        down, up = (one * (longest / one) ** _FAT_TAIL_POWER for one in (reach.down, reach.up))
        reach = reach._replace(down=down, up=up)
    if case.terms.exercise is not None or region.has_dividends:
        # The solution may differ from its asymptote even far from every level, so the axis also covers where the spots
        # can go. It follows them in coarse steps, sized by the shorter reach so that none of the drift is lost.
        # Adding `skew` swaps the two reaches, so the ends come to about region.low - down and region.high + up.
        step, skew = jnp.minimum(reach.down, reach.up) / 2, reach.up - reach.down
        lowest = jnp.minimum(lowest, jnp.ceil(region.low / step) * step + skew)
        highest = jnp.maximum(highest, jnp.floor(region.high / step) * step + skew)
    low, high = lowest - reach.up, jnp.logaddexp(highest, jnp.log(paid)) + reach.down
    if region.detail:
        # Under a leverage, or for many payoffs, the axis ends where the spots cannot go.
        barriers = lax.stop_gradient(log_barriers(case.terms))
        low, high = jnp.minimum(region.low, barriers[1]) - reach.down, jnp.maximum(region.high, barriers[0]) + reach.up
    low += jnp.log(jnp.maximum(1 - paid * jnp.exp(-low), _MOST_LOWERING))
    return jnp.where(absorbing_ends(case.terms), log_barriers(case.terms), jnp.stack([low, high]))


def log_spot_axis(case: Case, region: Region, speed: Array, shortest: Array, dividends: Array, grid: Grid) -> Mesh:
    """The mesh, for terms from `Region.limited`. The shortest maturity to be read sets how tight the clusters are.

    `elements.graded` takes the breaks, which must be element edges, and the centres and widths of the clusters, near
    which elements are small. The lists here have the two barriers first, and then the levels of the payoffs' steps.
    """
    terms, barriers = case.terms, log_barriers(case.terms)
    model, maturity, carry, shortest = lax.stop_gradient((case.model, case.maturity, case.market.carry, shortest))
    has_barrier = jnp.isfinite(barriers)
    # An absent level gets no cluster, and borrows the position of a level that is present.
    levels = jnp.stack([level for step in terms.steps() for level in _outermost(step)] or [jnp.asarray(jnp.inf)])
    has_level = jnp.isfinite(levels)
    levels = jnp.clip(levels, *jnp.where(absorbing_ends(terms), barriers, _NO_BARRIERS))
    positions, present = jnp.concatenate([barriers, levels]), jnp.concatenate([has_barrier, has_level])
    anchor = jnp.where(present.any(), positions[::-1][jnp.argmax(present[::-1])], (region.low + region.high) / 2)
    centres = lax.stop_gradient(jnp.where(present, positions, anchor))

    paid = lax.stop_gradient(dividends.sum() * jnp.exp((jnp.abs(carry) + jnp.abs(speed - carry)) * maturity))
    low, high = _ends(case, region, centres, paid)

    # A kink is spread by diffusion, and is also moved across the grid by any drift and by dividends.
    std_dev = jnp.sqrt(model.total_variance(shortest)) + LEAST_STD_DEV
    travel = jnp.abs(carry - speed + (0.0 if model.jumps is None else model.jumps.drift)) * maturity
    payoff_width = _PAYOFF_WIDTH * jnp.maximum(std_dev, jnp.maximum(travel, jnp.log1p(paid)) / 2)
    if model.has(VarianceAxis) and not terms.is_vanilla:
        payoff_width *= _CORNER_WIDTH / _PAYOFF_WIDTH
    elif model.has(VarianceAxis) and not (terms.barrier or terms.exercise or region.has_dividends or region.detail):
        payoff_width *= np.interp(grid.elements, _KINK_ELEMENTS, _KINK_SHARES)
    # Against a drift, a barrier's influence dies within variance / drift.
    barrier_share = _CORNER_WIDTH if model.has(VarianceAxis) else _BARRIER_WIDTH
    barrier_width = std_dev / (1 + travel / std_dev) * barrier_share
    if terms.barrier is not None and terms.barrier.times is not None:
        barrier_width = _dated_width(terms.barrier.times, maturity, std_dev, model)
    # The widths line up with `positions`. A level that varies by date has two entries, its lowest and its highest.
    final_steps = sum(len(payoff.parts()[0]) for payoff in terms.final_payoffs())
    widths = [barrier_width] * 2 + [payoff_width] * (final_steps if terms.steps() else 1)
    for event in terms.events:
        count = sum(1 + is_by_date(step.level) for step in event.payoff.parts()[0])
        widths += [_dated_width(event.times, maturity, std_dev, model)] * count
    clusters = jnp.where(present, jnp.stack(widths), _NO_CLUSTER)
    if terms.is_american:
        centres = jnp.append(centres, jnp.clip(_exercise_boundary(case, std_dev), low, high))
        # A drift away from the exercise region confines the time value to a layer of width variance / drift.
        away = jnp.maximum(-lax.stop_gradient(terms.sign) * carry * shortest, std_dev)
        layer = jnp.maximum(std_dev**2 / away, _THINNEST_LAYER)
        clusters = jnp.append(clusters, _EXERCISE_WIDTH * jnp.minimum(layer, std_dev))

    for centre, width in region.detail:
        centres, clusters = jnp.append(centres, centre), jnp.append(clusters, width)

    # Where a level is on a barrier, the edge is the barrier's, and moves with it.
    gaps = jnp.abs(lax.stop_gradient(barriers[:, None] - centres[None, 2 : 2 + len(levels)]))
    own_edge = has_level & ~(gaps < _ON_THE_BARRIER * std_dev).any(axis=0)
    breaks = jnp.where(jnp.concatenate([has_barrier, own_edge]), positions, jnp.inf)
    # Each distinct value of a level that varies by date is a break too, and adds an element. Infinity means no break.
    by_date = [log_level(_levels_of(step)) for step in terms.steps() if is_by_date(step.level)]
    breaks, count = jnp.concatenate([breaks, *by_date]), grid.elements + sum(map(len, by_date))
    if (moved := _dividend_shifted_jumps(case, dividends)) is not None:
        breaks, reached = jnp.concatenate([breaks, moved]), jnp.isfinite(moved)
        centres = jnp.concatenate([centres, jnp.where(reached, moved, anchor)])
        clusters = jnp.concatenate([clusters, jnp.where(reached, _MOVED_JUMP_WIDTH * std_dev, _NO_CLUSTER)])
        count += sum(map(len, by_date))
    count = max(count, len(breaks) - 1) if terms.events else count
    return elements.graded(low, high, breaks, centres, clusters, count, grid.degree)
