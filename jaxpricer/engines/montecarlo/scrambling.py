"""The kernel of the simulation: the mean of some rows' present values over the paths of one scrambling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Number
from jaxpricer.basket import BasketMarket
from jaxpricer.engines import Case, Family, Method, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.montecarlo.basket import date_of_basket, step_of_basket
from jaxpricer.engines.montecarlo.conditional import ConditionalWalk
from jaxpricer.engines.montecarlo.drivers import LEAST_JUMPS
from jaxpricer.engines.montecarlo.events import EventPricer
from jaxpricer.engines.montecarlo.observables import PRICERS, ControlledAveragePricer
from jaxpricer.engines.montecarlo.paths import BATCH, Date, Step, Walk
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.market import Underlying
from jaxpricer.numerics.draws import Draws
from jaxpricer.numerics.platforms import by_platform
from jaxpricer.pieces.pytree import pytree

# The cost of a group's paths and of each of its rows, in rows of a cheap method.
_PATHS_COST, _ROW_COST = 3e5, 1e5
# An accelerator walks about this many batches at once. Each group has its share of them, between these bounds.
_BATCHES_IN_A_CALL, _FEWEST_AT_ONCE, _MOST_AT_ONCE = 1024, 4, 64


@pytree
class Sampling:
    """Which paths a run takes. These are data, so that more paths or steps need no compiling."""

    scrambling: Number  # its number, which seeds the draws
    first_batch: Number
    batches: Number
    steps: Number
    halves_steps: Number  # as in `Walk`
    smoothing: Number  # as in `Pricer`


@pytree
class Sampled(Underlying):
    """A market, with how to sample its paths."""

    sampling: Any = None


@pytree
class SampledBasket(BasketMarket):
    sampling: Any = None


def sampled(market: Any, sampling: Sampling) -> Any:
    return (SampledBasket if isinstance(market, BasketMarket) else Sampled)(**vars(market), sampling=sampling)


class Bounds(NamedTuple):
    """The lengths of the loops, which reverse-mode autodiff must know in advance."""

    batches: int
    steps: int


def pricer_for(family: Family) -> type[Pricer]:
    return next((one for kind, one in PRICERS.items() if isinstance(family.terms.observable, kind)), EventPricer)


def _outside_the_paths(case: Case) -> Any:
    """The inputs in which rows on the same paths may differ: a basket's units and cash, and the terms but not dates."""
    of_basket = (case.basket.units, case.basket.cash) if case.is_basket else ()
    return of_basket, replace(case.terms.with_dates(lambda _: None), maturity=None)  # type: ignore[arg-type,return-value]


class _Rows(NamedTuple):
    """An observer that values several rows on the same paths. The arrays of its state are (row, ..., path).

    `pricers` is one pytree for all the rows. `axes` is the matching `in_axes` for `jax.vmap`, with 0 for a leaf that
    has an axis of rows and None for one that they share.
    """

    pricers: Pricer
    axes: Any
    watches_steps: bool

    def each(self, of_row: Callable[..., Any], *states: Any) -> Any:
        return jax.vmap(of_row, (self.axes, *[0] * len(states)))(self.pricers, *states)

    def after_step(self, state: Any, step: Step) -> Any:
        def of_row(pricer: Pricer, state: Any) -> Any:
            case = pricer.case
            return pricer.after_step(state, step_of_basket(case, step, pricer.smoothing) if case.is_basket else step)

        return self.each(of_row, state) if self.watches_steps else state

    def on_date(self, state: Any, date: Date) -> Any:
        def of_row(pricer: Pricer, state: Any) -> Any:
            case = pricer.case
            return pricer.on_date(state, date_of_basket(case, date, pricer.smoothing) if case.is_basket else date)

        return self.each(of_row, state)


@dataclass(frozen=True)
class Scrambling(Method):
    """Its family's market is `Sampled`. It has no error estimate, which comes from comparing scramblings."""

    bounds: Bounds | None = None
    has_only_stops: bool = False  # as in `Walk`
    is_conditional: bool = False
    is_controlled: bool = False
    batches_at_once: int = _MOST_AT_ONCE  # the batches that an accelerator walks side by side

    @property
    def title(self) -> str:
        return f"simulated {self.family.title}"

    @property
    def _pricer(self) -> type[Pricer]:
        return ControlledAveragePricer if self.is_controlled else pricer_for(self.family)

    def choose_batching(self) -> Batching:
        """Up to 8 rows are valued on one set of paths, if they have the same models, markets and dates."""
        layouts = tuple(Layout(1, rows, group_cost=_PATHS_COST + rows * _ROW_COST) for rows in (1, 8))
        return Batching(
            self.family,
            layouts,
            _PATHS_COST,
            by_row=_outside_the_paths,
            large_rows=1,
            wide_cost=_BATCHES_IN_A_CALL / _FEWEST_AT_ONCE * _PATHS_COST,
            for_width=self._for_width,
            is_shared_out=True,
        )

    def _for_width(self, groups: int) -> "Scrambling":
        return replace(self, batches_at_once=min(max(_BATCHES_IN_A_CALL // groups, _FEWEST_AT_ONCE), _MOST_AT_ONCE))

    def _rows(self, case: Case, timeline: Timeline, smoothing: Array) -> _Rows:
        """Each row's pricer. They share the case and the timeline, which are therefore left out of the map."""
        family, kind, columns = self.family, self._pricer, self.family.columns(case)
        by_row = {name: columns[name] for name in self.batching.row_columns or ()}
        of_case = family.case({name: 0 if name in by_row else None for name in columns})

        def of_row(row: dict[str, Array]) -> Pricer:
            return replace(kind.of(family.case(columns | row), timeline, smoothing), case=None, timeline=None)  # type: ignore[arg-type]

        pricers = jax.vmap(of_row)(by_row)
        axes = replace(jax.tree.map(lambda _: 0, pricers), case=of_case, timeline=None)
        return _Rows(replace(pricers, case=family.case(columns), timeline=timeline), axes, kind.watches_steps(family))

    def _walk(self, case: Case, timeline: Timeline, sampling: Sampling) -> Walk | ConditionalWalk:
        if self.is_conditional:
            return ConditionalWalk.of(case, timeline, self.bounds and len(timeline.times))
        return Walk(
            case,
            timeline,
            halves_steps=sampling.halves_steps > 0,
            in_components=self._pricer.in_components,
            least_intensity=LEAST_JUMPS / (case.maturity + SAME_TIME),
            most_steps=self.bounds and 2 * (self.bounds.steps + len(timeline.times)),
            has_only_stops=self.has_only_stops,
        )

    def read(self, solved: Solved, case: Case) -> Value:
        """Each row's mean present value over the paths, weighted by the likelihood ratios of any jumps."""
        assert isinstance(case.market, Sampled | SampledBasket)
        sampling, bounds = lax.stop_gradient(case.market.sampling), self.bounds
        timeline, kind = Timeline.of(case, sampling.steps), self._pricer
        rows, walk = self._rows(case, timeline, sampling.smoothing), self._walk(case, timeline, sampling)
        start = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], BATCH, axis=-1), rows.each(kind.start))
        batches = bounds.batches if bounds else sampling.batches.astype(int)

        def of_batch(batch: Array) -> tuple[Array, Array]:
            """Each row's weighted sum of present values over one batch of paths, and the sum of the weights."""
            first_path = (sampling.first_batch.astype(int) + batch) * BATCH
            state, weights = walk.observed(Draws.of(sampling.scrambling, first_path, BATCH), rows, start)
            return rows.each(kind.present_values, state) @ weights, weights.sum()

        def summed(width: int) -> tuple[Array, Array]:
            """Over all the batches, `width` at a time."""

            def with_more(turn: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                if width == 1:
                    return jax.tree.map(jnp.add, sums, of_batch(turn))
                counts = 1.0 * ((indices := turn * width + jnp.arange(width)) < batches)
                return jax.tree.map(lambda total, more: total + counts @ more, sums, jax.vmap(of_batch)(indices))

            nothing = jnp.zeros(case.terms.strike.shape), jnp.zeros(())
            return lax.fori_loop(0, -(-batches // width), jax.checkpoint(with_more) if bounds else with_more, nothing)

        wide = min(self.batches_at_once, bounds.batches) if bounds else self.batches_at_once
        total, weight = by_platform(cpu=lambda: summed(1), accelerator=lambda: summed(wide))
        # Dividing by the weights, and not by the count, takes most of their noise out.
        return Value(total / weight, jnp.zeros_like(total))
