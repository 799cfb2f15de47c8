"""Walk a batch of paths through a timeline. Observers see each step as it is taken, so no path is kept."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.montecarlo.drivers import SOBOL_JUMPS, Brownian, JumpDraws, Stream
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.numerics.draws import Draws
from jaxpricer.numerics.loops import only_if, repeat_while

# Paths are walked this many at a time, which stay in a processor's cache.
BATCH = 1024
# A stock that cannot pay its dividend in full is left at this share of its price, which has a finite log.
_WORTHLESS = 1e-12
# Sobol points give each Brownian motion at this many times. More gain little, and cost as much as a step each.
_BLOCKS, _BLOCKS_OF_EXACT_STEPS = 32, 16


class Step(NamedTuple):
    """One time step. The spots are logs, with one for each path."""

    stop: Array  # the one that it leads towards
    start: Array
    end: Array
    before: Array
    diffused: Array  # any jump comes at the end of the step, and then any dividend
    jumped: Array
    after: Array
    quadratic_variation: Array  # of the diffusion
    own_variance: Array  # as in `Increment`
    uniforms: Array  # for an observer's own use


class Date(NamedTuple):
    """One of the contract's dates, after any dividend."""

    stop: Array
    log_spots: Array
    own_variance: Array  # since the date before


class Observer(Protocol):
    """Follows the paths. Its state is a pytree of arrays."""

    def after_step(self, state: Any, step: Step) -> Any: ...

    def on_date(self, state: Any, date: Date) -> Any: ...


class _Walked(NamedTuple):
    taken: Array  # the number of steps, with each half counted
    stop: Array
    left_in_block: Array
    second_half: Array
    log_spots: Array
    variances: Array
    log_weights: Array
    since_date: Array
    observed: Any


class Walk(NamedTuple):
    """One model and market.

    Attributes:
        halves_steps: Whether each of the timeline's steps is taken in two halves, on the same Brownian paths.
        in_components: Whether Sobol points go to principal components, which suit levels, or to each period's return.
        least_intensity: Jumps are drawn at least this often, and the paths weighted to make up for it.
        most_steps: A bound on the steps, which reverse-mode autodiff needs. Without one the loop is quicker.
    """

    model: Model
    market: Underlying
    timeline: Timeline
    halves_steps: Array
    in_components: bool = True
    least_intensity: Array | float = 0.0
    most_steps: int | None = None

    def observed(self, draws: Draws, observer: Observer, state: Any) -> tuple[Any, Array]:
        """The observer's state at the maturity, and the weight of each path."""
        model, zeros = self.model, jnp.zeros(len(draws.paths))
        brownian, jumps = self._drivers(draws)
        variance = model.fields()[model.vol_column] if model.has(VarianceAxis) else 0.0
        normals, taken = jnp.zeros_like(brownian.block_sums[0]), jnp.zeros((), int)
        log_spots = zeros + jnp.log(self.market.spot)
        start = _Walked(taken, taken + 1, normals, normals, log_spots, zeros + variance, zeros, zeros, state)

        def is_unfinished(walked: _Walked) -> Array:
            return walked.stop <= self.timeline.last

        def advanced(walked: _Walked) -> _Walked:
            return self._advanced(walked, brownian, jumps, observer)

        def if_unfinished(walked: _Walked) -> _Walked:
            return jax.tree.map(lambda new, old: jnp.where(is_unfinished(walked), new, old), advanced(walked), walked)

        if self.most_steps is None:
            end = lax.while_loop(is_unfinished, advanced, start)
        else:
            end = repeat_while(is_unfinished, if_unfinished, start, self.most_steps)
        return end.observed, jnp.exp(end.log_weights)

    def _drivers(self, draws: Draws) -> tuple[Brownian, JumpDraws | None]:
        model = self.model
        blocks, factors = _BLOCKS_OF_EXACT_STEPS if model.has_exact_steps() else _BLOCKS, 1 + model.has(VarianceAxis)
        for_jumps = 0 if model.jumps is None else 2 * SOBOL_JUMPS
        uniforms = draws.sobol(blocks * factors + for_jumps)
        # The first dimensions are the most evenly spread, so jumps come straight after the first component.
        of_jumps = uniforms[factors : factors + for_jumps]
        of_blocks = jnp.concatenate([uniforms[:factors], uniforms[factors + for_jumps :]]).reshape(blocks, factors, -1)
        brownian = Brownian.of(draws, of_blocks, self.timeline.steps_until[-1], self.in_components)
        return brownian, model.jumps and JumpDraws.of(draws, of_jumps, model.jumps, jnp.asarray(self.least_intensity))

    def _with_normals(self, walked: _Walked, brownian: Brownian) -> tuple[Array, _Walked]:
        whole_step = walked.taken >> self.halves_steps.astype(int)

        def drawn() -> tuple[Array, Array, Array]:
            whole, left = brownian.normals(whole_step, walked.left_in_block)
            return *only_if(self.halves_steps, lambda: brownian.halves(whole_step, whole), (whole, whole)), left

        is_first_half = ~self.halves_steps | (walked.taken % 2 == 0)
        first, second, left = only_if(is_first_half, drawn, (walked.second_half,) * 2 + (walked.left_in_block,))
        return first, walked._replace(second_half=second, left_in_block=left)

    def _advanced(self, walked: _Walked, brownian: Brownian, jumps: JumpDraws | None, observer: Observer) -> _Walked:
        timeline, stop, before = self.timeline, jnp.minimum(walked.stop, self.timeline.last), walked.log_spots
        first, last = (timeline.steps_until[one] << self.halves_steps.astype(int) for one in (stop - 1, stop))
        shares = (jnp.minimum(walked.taken, last - 1) - first + jnp.arange(2)) / (last - first)
        start, end = times = (1 - shares) * timeline.times[stop - 1] + shares * timeline.times[stop]
        has_arrived = walked.taken + 1 >= last

        normals, walked = self._with_normals(walked, brownian)
        increment = SimulationStep.of(self.model).simulation_step(before, walked.variances, start, end, normals)
        diffused = jumped = before + increment.log_return + jnp.diff(self.market.log_growth(times))[0]
        log_weights = walked.log_weights
        if jumps is not None:
            (log_size, log_weight), drift = jumps.between(start, end, walked.taken), jumps.jumps.drift * (end - start)
            diffused, jumped, log_weights = diffused + drift, diffused + drift + log_size, log_weights + log_weight
        after = jumped
        if self.market.dividends is not None:
            amount = timeline.dividends[stop]
            after = only_if(has_arrived & (amount != 0), lambda: _less_dividend(jumped, amount), jumped)

        uniforms = brownian.draws.pseudo_random(Stream.EXTREMES, walked.taken, 1)[0]
        own_variance = jnp.broadcast_to(lax.stop_gradient(increment.own_variance), before.shape)
        spots = (before, diffused, jumped, after)
        step = Step(stop, start, end, *spots, increment.quadratic_variation, own_variance, uniforms)
        observed, since_date = observer.after_step(walked.observed, step), walked.since_date + own_variance
        is_date = has_arrived & timeline.is_date[stop]
        return walked._replace(
            taken=walked.taken + 1,
            stop=walked.stop + has_arrived,
            log_spots=after,
            variances=increment.variances,
            log_weights=log_weights,
            since_date=jnp.where(is_date, 0.0, since_date),
            observed=only_if(is_date, lambda: observer.on_date(observed, Date(stop, after, since_date)), observed),
        )


def _less_dividend(log_spots: Array, amount: Array) -> Array:
    return log_spots + jnp.log(jnp.maximum(1 - amount * jnp.exp(-jnp.maximum(log_spots, -600.0)), _WORTHLESS))
