"""Lay out the log-spot axis: its ends, an edge on each level that matters, and where the elements gather.

The constants trade accuracy near a level for accuracy away from it. They were set by hand, with the tables in `grid`,
against the random sweeps of `make sweep`. A poor choice shows in the error estimate, as more rows to refine.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines.case import Case
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.integral.boundary import Put, qd_plus
from jaxpricer.engines.spectral.domain import Reach
from jaxpricer.engines.spectral.payoff import log_level
from jaxpricer.models import Model
from jaxpricer.models.local import Leveraged
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh
from jaxpricer.pieces import Payoff, Terms
from jaxpricer.pieces.payoffs import Piecewise, Step

# A level counts within this many reaches of a row's spot. Further off it changes no price, and would thin the grid.
_REACHES = 1.5
# Elements gather within these many deviations of: a level of the payoff; a continuous barrier, where the variance is
# fixed and where it moves (which leaves a singular corner, as a jump in the payoff does); and
# today's exercise boundary.
_PAYOFF_WIDTH, _BARRIER_WIDTH, _CORNER_WIDTH, _EXERCISE_WIDTH = 0.4, 0.5, 0.07, 0.2
# The same for a level that acts on dates, in deviations over the shortest time between two: where the variance is
# fixed, and where it moves.
_DATED_WIDTH, _DATED_CORNER_WIDTH = 0.5, 0.15
# And for a jump that a dividend has moved, which is the one kind that may fall inside an element.
_MOVED_JUMP_WIDTH = 0.03
# And for a leverage, as a share of the span of its first row.
_DETAIL_WIDTH = 0.25
# And for the levels of many payoffs, as a share of their span.
_SPREAD_WIDTH = 0.5
# A European's kink lasts near zero variance, which only fine grids feel. With these elements, its width has this share.
_KINK_ELEMENTS, _KINK_SHARES = (9, 10, 13), (1.0, 0.65, 0.32)
_NO_GATHERING = 1e6
# Where the variance moves, the shorter reach takes this power of its ratio to the longer. With none, the ends cost 3e-7
# at a correlation of -0.8, and 0.25 would refine one more row in twenty.
_OF_THE_FAT_TAIL = 0.15
# A payoff's level this near a barrier, in deviations, takes the barrier's edge.
_ON_THE_BARRIER = 1e-5
# Dividends move the lower end down, but never by more than this factor, since the stock is then all but worthless.
_MOST_LOWERING = 1e-2
LEAST_DEVIATION = 1e-7
# Waiting is worth a fifth of its layer's width at most, so one thinner than this needs no finer elements.
_THINNEST_LAYER = 1e-6
# QD+ needs a positive rate.
_LEAST_RATE = 1e-4
_NO_BARRIERS = np.array([-np.inf, np.inf])


class View(NamedTuple):
    """What the grid must serve: spots from `low` to `high` on it, and how far they can move."""

    low: Array
    high: Array
    reach: Reach
    has_dividends: bool
    # Where else the elements gather, and within what width: as where a leverage changes fastest.
    detail: tuple[tuple[Array, Array], ...] = ()

    def spread_over(self, levels: Array) -> "View":
        """With elements of nearly one size over the spots, and over those of these levels that the spots can reach."""
        near = (levels > self.low - self.reach.down) & (levels < self.high + self.reach.up)
        seen = jnp.where(near, lax.stop_gradient(levels), self.low)
        low, high = jnp.minimum(seen.min(), self.low), jnp.maximum(seen.max(), self.high)
        width = jnp.maximum(_SPREAD_WIDTH * (high - low), _PAYOFF_WIDTH * self.reach.deviation)
        return self._replace(detail=(*self.detail, ((low + high) / 2, width)))

    def sees(self, y: Array) -> Array:
        """Whether a level, by its log, can matter. Dividends can take the spot down to any."""
        above_bottom = jnp.isfinite(y) if self.has_dividends else y > self.low - _REACHES * self.reach.down
        return above_bottom & (y < self.high + _REACHES * self.reach.up)

    def sees_barriers(self, barriers: Array) -> Array:
        """A barrier matters too if the spot is already beyond it."""
        beyond = jnp.stack([barriers[0] > self.low, barriers[1] < self.high])
        return self.sees(barriers) | beyond

    def limited(self, terms: Terms) -> Terms:
        """The terms with every level that cannot matter moved to 0 or infinity. A vanilla's strike always stays."""

        def step_within(step: Step) -> Step:
            y = log_level(step.level)
            return replace(step, level=jnp.where(self.sees(y), step.level, jnp.where(y < self.low, 0.0, jnp.inf)))

        def within(payoff: Payoff) -> Payoff:
            return (
                replace(payoff, steps=tuple(map(step_within, payoff.steps)))
                if isinstance(payoff, Piecewise)
                else payoff
            )

        barrier = terms.barrier
        if barrier is not None:
            seen = self.sees_barriers(log_barriers(terms))
            barrier = replace(
                barrier, lower=jnp.where(seen[0], barrier.lower, 0.0), upper=jnp.where(seen[1], barrier.upper, jnp.inf)
            )
        events = tuple(replace(event, payoff=within(event.payoff)) for event in terms.events)
        return replace(terms, payoff=within(terms.payoff), barrier=barrier, events=events)


def finest_detail(model: Leveraged, log_strike: Array) -> tuple[Array, Array]:
    """The first row of a fitted grid is its narrowest, and the others widen around it."""
    knots = lax.stop_gradient(jnp.log(model.tables()[0][0]) - log_strike)
    return knots[len(knots) // 2], _DETAIL_WIDTH * (knots[-1] - knots[0])


def log_barriers(terms: Terms) -> Array:
    """The lower and the upper; infinite where there is none."""
    barrier = terms.barrier
    return jnp.asarray(_NO_BARRIERS) if barrier is None else log_level(jnp.stack([barrier.lower, barrier.upper]))


def walls(terms: Terms) -> Array:
    """Which ends of the grid are continuous barriers."""
    return jnp.isfinite(log_barriers(terms)) & (not terms.is_monitored)


def jump_levels(terms: Terms) -> Array | None:
    """The levels at which the value may jump on some date."""
    steps = [] if terms.is_vanilla else terms.steps()
    if terms.barrier is not None and terms.barrier.times is not None:
        steps += terms.barrier.outside().parts()[0]
    return jnp.stack([step.level for step in steps]) if steps else None


def _jumps_before_a_drop(case: Case, dividends: Array) -> Array | None:
    """A dividend on the date of a jump moves that up by its amount. These are the places for the first such dividend.

    Later ones of another size then fall in the small elements nearby. The places are infinite where there is none.
    """
    levels, paid = jump_levels(case.terms), case.market.dividends
    if levels is None or paid is None:
        return None
    dates = jnp.concatenate([case.maturity[None], *case.terms.dates()])
    shared = (dividends > 0) & (jnp.abs(paid.times[:, None] - dates[None]) < SAME_TIME).any(axis=1)
    amount = dividends[jnp.argmin(jnp.where(shared, paid.times, jnp.inf))]
    return jnp.where(shared.any() & (levels > 0), log_level(levels + amount), jnp.inf)


def _exercise_edge(case: Case, deviation: Array) -> Array:
    """Roughly where today's exercise boundary lies, by Black-Scholes at the model's average variance."""
    put = lax.stop_gradient(case.as_put())
    values = (jnp.maximum(put.market.rate, _LEAST_RATE), put.market.dividend_yield, deviation / jnp.sqrt(put.maturity))
    guess = Put(*(value.reshape(1) for value in (*values, put.maturity)))
    return case.terms.sign * (qd_plus(1, guess)[0, 0] - guess.log_limit[0])


def _dated_width(times: Array, maturity: Array, deviation: Array, model: Model) -> Array:
    gaps = jnp.diff(jnp.sort(jnp.append(times, 0.0)))
    share = _DATED_CORNER_WIDTH if model.stochastic_variance else _DATED_WIDTH
    return share * deviation * jnp.sqrt(jnp.where(gaps > SAME_TIME, gaps, maturity).min() / maturity)


def _ends(case: Case, view: View, centres: Array, paid: Array) -> Array:
    """Beyond these the solution is a line, unless a barrier comes first."""
    reach, lowest, highest = view.reach, centres.min(), centres.max()
    if case.model.stochastic_variance:
        # A path that has gone far down the fat tail has a high variance, and can come back further than today's could.
        longest = jnp.maximum(reach.down, reach.up)
        down, up = (one * (longest / one) ** _OF_THE_FAT_TAIL for one in (reach.down, reach.up))
        reach = reach._replace(down=down, up=up)
    if case.terms.exercise is not None or view.has_dividends:
        # Far from every level the solution need not be a line, so the axis also goes where the spots can. It follows
        # them in coarse steps, which come from the shorter reach so that none of the drift is lost.
        step, lean = jnp.minimum(reach.down, reach.up) / 2, reach.up - reach.down
        lowest = jnp.minimum(lowest, jnp.ceil(view.low / step) * step + lean)
        highest = jnp.maximum(highest, jnp.floor(view.high / step) * step + lean)
    low, high = lowest - reach.up, jnp.logaddexp(highest, jnp.log(paid)) + reach.down
    if view.detail:
        # Under a leverage, or for many payoffs, the axis ends where the spots cannot go.
        barriers = lax.stop_gradient(log_barriers(case.terms))
        low, high = jnp.minimum(view.low, barriers[1]) - reach.down, jnp.maximum(view.high, barriers[0]) + reach.up
    low += jnp.log(jnp.maximum(1 - paid * jnp.exp(-low), _MOST_LOWERING))
    return jnp.where(walls(case.terms), log_barriers(case.terms), jnp.stack([low, high]))


def log_spot_axis(case: Case, view: View, speed: Array, shortest: Array, dividends: Array, grid: Grid) -> Mesh:
    """For terms that the view has limited. The shortest time that is read sets how closely the elements gather."""
    terms, barriers = case.terms, log_barriers(case.terms)
    model, maturity, carry, shortest = lax.stop_gradient((case.model, case.maturity, case.market.carry, shortest))
    has_barrier = jnp.isfinite(barriers)
    # A level that is absent gathers nothing, and stands on one that is there.
    levels = jnp.stack([log_level(jnp.asarray(step.level)) for step in terms.steps()] or [jnp.asarray(jnp.inf)])
    has_level = jnp.isfinite(levels)
    levels = jnp.clip(levels, *jnp.where(walls(terms), barriers, _NO_BARRIERS))
    places, present = jnp.concatenate([barriers, levels]), jnp.concatenate([has_barrier, has_level])
    anchor = jnp.where(present.any(), places[::-1][jnp.argmax(present[::-1])], (view.low + view.high) / 2)
    centres = lax.stop_gradient(jnp.where(present, places, anchor))

    paid = lax.stop_gradient(dividends.sum() * jnp.exp((jnp.abs(carry) + jnp.abs(speed - carry)) * maturity))
    low, high = _ends(case, view, centres, paid)

    deviation = jnp.sqrt(model.total_variance(shortest)) + LEAST_DEVIATION
    travel = jnp.abs(carry - speed + (0.0 if model.jumps is None else model.jumps.drift)) * maturity
    payoff_width = _PAYOFF_WIDTH * jnp.maximum(deviation, jnp.maximum(travel, jnp.log1p(paid)) / 2)
    if model.stochastic_variance and not terms.is_vanilla:
        payoff_width *= _CORNER_WIDTH / _PAYOFF_WIDTH
    elif model.stochastic_variance and not (terms.barrier or terms.exercise or view.has_dividends or view.detail):
        payoff_width *= np.interp(grid.elements, _KINK_ELEMENTS, _KINK_SHARES)
    # Against a drift, a barrier's influence dies within variance / drift.
    barrier_width = (
        deviation / (1 + travel / deviation) * (_CORNER_WIDTH if model.stochastic_variance else _BARRIER_WIDTH)
    )
    if terms.barrier is not None and terms.barrier.times is not None:
        barrier_width = _dated_width(terms.barrier.times, maturity, deviation, model)
    widths = [barrier_width] * 2 + [payoff_width] * (len(terms.payoff.parts()[0]) if terms.steps() else 1)
    for event in terms.events:
        widths += [_dated_width(event.times, maturity, deviation, model)] * len(event.payoff.parts()[0])
    gathering = jnp.where(present, jnp.stack(widths), _NO_GATHERING)
    if terms.is_american:
        centres = jnp.append(centres, jnp.clip(_exercise_edge(case, deviation), low, high))
        # A drift that leads away from exercise confines the worth of waiting to variance / drift.
        away = jnp.maximum(-lax.stop_gradient(terms.sign) * carry * shortest, deviation)
        layer = jnp.maximum(deviation**2 / away, _THINNEST_LAYER)
        gathering = jnp.append(gathering, _EXERCISE_WIDTH * jnp.minimum(layer, deviation))

    for centre, width in view.detail:
        centres, gathering = jnp.append(centres, centre), jnp.append(gathering, width)

    # Where a level is on a barrier, the edge is the barrier's, and moves with it.
    gaps = jnp.abs(lax.stop_gradient(barriers[:, None] - centres[None, 2 : 2 + len(levels)]))
    own_edge = has_level & ~(gaps < _ON_THE_BARRIER * deviation).any(axis=0)
    breaks = jnp.where(jnp.concatenate([has_barrier, own_edge]), places, jnp.inf)
    if (moved := _jumps_before_a_drop(case, dividends)) is not None:
        breaks, seen = jnp.concatenate([breaks, moved]), jnp.isfinite(moved)
        centres = jnp.concatenate([centres, jnp.where(seen, moved, anchor)])
        gathering = jnp.concatenate([gathering, jnp.where(seen, _MOVED_JUMP_WIDTH * deviation, _NO_GATHERING)])
    return elements.graded(low, high, breaks, centres, gathering, grid.elements, grid.degree)
