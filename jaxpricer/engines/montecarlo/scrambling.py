"""The kernel of the simulation: the mean of some rows' present values over the paths of one scrambling."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Number
from jaxpricer.engines import Case, Family, Method, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.montecarlo.drivers import LEAST_JUMPS
from jaxpricer.engines.montecarlo.events import EventPricer
from jaxpricer.engines.montecarlo.observables import PRICERS
from jaxpricer.engines.montecarlo.paths import BATCH, Date, Step, Walk
from jaxpricer.engines.montecarlo.pricer import Pricer
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.market import Underlying
from jaxpricer.numerics.draws import Draws
from jaxpricer.pieces.pytree import pytree

# The cost of a group's paths and of each of its rows, in rows of a cheap method.
_PATHS_COST, _ROW_COST = 3e5, 1e5


@pytree
class Sampling:
    """These are data and not part of a kernel, so that more paths or steps need no compiling."""

    scrambling: Number
    batches: Number
    steps: Number
    halves_steps: Number
    smoothing: Number


@pytree
class Sampled(Underlying):
    """A market, with how to sample its paths."""

    sampling: Any = None


class Bounds(NamedTuple):
    """The lengths of the loops, which reverse-mode autodiff must know in advance."""

    batches: int
    steps: int


def pricer_for(family: Family) -> type[Pricer]:
    return next((one for kind, one in PRICERS.items() if isinstance(family.terms.observable, kind)), EventPricer)


def _outside_the_paths(case: Case) -> Any:
    """Rows share their paths if they have the same model, market and dates."""
    return replace(case.terms.with_dates(lambda _: None), maturity=None)  # type: ignore[arg-type,return-value]


class _Rows(NamedTuple):
    """An observer made of the pricers of several rows, which `axes` tells from what they share."""

    pricers: Pricer
    axes: Any

    def each(self, name: str, *states: Any, seen: tuple[Any, ...] = ()) -> Any:
        def of_row(pricer: Pricer, *state: Any) -> Any:
            return getattr(pricer, name)(*state, *seen)

        return jax.vmap(of_row, (self.axes, *[0] * len(states)))(self.pricers, *states)

    def after_step(self, state: Any, step: Step) -> Any:
        return self.each("after_step", state, seen=(step,))

    def on_date(self, state: Any, date: Date) -> Any:
        return self.each("on_date", state, seen=(date,))


@dataclass(frozen=True)
class Scrambling(Method):
    """Its family's market is `Sampled`. It has no error estimate, which comes from comparing scramblings."""

    bounds: Bounds | None = None

    @property
    def title(self) -> str:
        return f"simulated {self.family.title}"

    def choose_batching(self) -> Batching:
        layouts = tuple(Layout(1, rows, group_cost=_PATHS_COST + rows * _ROW_COST) for rows in (1, 8))
        return Batching(self.family, layouts, _PATHS_COST, by_row=_outside_the_paths, large_rows=1)

    def _rows(self, case: Case, timeline: Timeline, smoothing: Array) -> _Rows:
        family, kind, columns = self.family, pricer_for(self.family), self.family.columns(case)
        by_row = {name: columns[name] for name in self.batching.row_columns or ()}
        of_case = family.case({name: 0 if name in by_row else None for name in columns})

        def of_row(row: dict[str, Array]) -> Pricer:
            return replace(kind.of(family.case(columns | row), timeline, smoothing), case=None, timeline=None)  # type: ignore[arg-type]

        pricers = jax.vmap(of_row)(by_row)
        axes = replace(jax.tree.map(lambda _: 0, pricers), case=of_case, timeline=None)
        return _Rows(replace(pricers, case=family.case(columns), timeline=timeline), axes)

    def read(self, solved: Solved, case: Case) -> Value:
        assert isinstance(case.market, Sampled)
        sampling, bounds = lax.stop_gradient(case.market.sampling), self.bounds
        timeline = Timeline.of(case.terms.dates(), case.maturity, case.model, case.market, sampling.steps)
        rows = self._rows(case, timeline, sampling.smoothing)
        walk = Walk(
            case.model,
            case.market,
            timeline,
            halves_steps=sampling.halves_steps > 0,
            in_components=rows.pricers.in_components,
            least_intensity=LEAST_JUMPS / (case.maturity + SAME_TIME),
            most_steps=bounds and 2 * (bounds.steps + len(timeline.times)),
        )
        start = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], BATCH, axis=-1), rows.each("start"))

        def with_batch(batch: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            state, weights = walk.observed(Draws.of(sampling.scrambling, batch * BATCH, BATCH), rows, start)
            return sums[0] + rows.each("present_values", state) @ weights, sums[1] + weights.sum()

        batches = bounds.batches if bounds else sampling.batches.astype(int)
        nothing = jnp.zeros(case.terms.strike.shape), jnp.zeros(())
        total, weight = lax.fori_loop(0, batches, jax.checkpoint(with_batch) if bounds else with_batch, nothing)
        # Dividing by the weights, and not by the count, takes most of their noise out.
        return Value(total / weight, jnp.zeros_like(total))
