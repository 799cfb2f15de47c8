"""Walk a batch of paths through a timeline. Observers see each step as it is taken, so no path is kept.

The timeline's stops are the contract's dates, the dividends and the model's pillars. Each step gets its normals from
the Brownian motions in `drivers`, and gives them to each asset's model. The carry, any jumps and any dividend are added
here.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import Case
from jaxpricer.engines.montecarlo.drivers import SOBOL_JUMPS, Brownian, JumpDraws, Stream, sobol_dimensions
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics.cholesky import cholesky, with_first_column
from jaxpricer.numerics.draws import Draws
from jaxpricer.numerics.fusion import stored_on_a_gpu
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.loops import cheap_if, only_if, repeat_while

# Paths are walked this many at a time, which stay in a processor's cache.
BATCH = 1024
# A stock that cannot pay its dividend in full is left at this share of its price, which has a finite log.
_WORTHLESS = 1e-12

Walked = TypeVar("Walked", bound=Any)


class Step(NamedTuple):
    """One time step. The spots are logs, with one for each path. A basket's have a first axis for the assets."""

    stop: Array  # the one that it leads towards
    start: Array
    end: Array
    uniforms: Array  # for an observer's own use
    before: Array
    diffused: Array  # any jump comes at the end of the step, and then any dividend
    jumped: Array
    after: Array
    quadratic_variation: Array  # of the diffusion
    own_variance: Array  # of the diffusion's log return, given the path of any stochastic variance
    variance_slope: Array | None  # of the quadratic variation in the log spot, or None if it is sure to be zero

    def bridge_variance(self, level: Array) -> Array:
        """That of the Brownian bridge which is as likely as the diffusion to reach a level during the step.

        It is the quadratic variation halfway from the middle of the step to the level, in a form that stays positive.
        """
        variation = self.quadratic_variation + 1e-30
        if self.variance_slope is None:
            return variation
        change = self.variance_slope * (level - (self.before + self.diffused) / 2) / 2
        return variation * (variation + jnp.maximum(change, 0.0)) / (variation - jnp.minimum(change, 0.0))


class Date(NamedTuple):
    """One of the contract's dates, after any dividend."""

    stop: Array
    log_spots: Array
    own_variance: Array  # since the date before
    # If given, a normal of this variance is still to be added to every log, and the observer must average over it.
    unseen_variance: Array | None = None
    assets: Array | None = None  # the logs of a basket's spots, once `log_spots` is that of its price


class Observer(Protocol):
    """Follows the paths. Its state is a pytree of arrays."""

    def after_step(self, state: Any, step: Step) -> Any: ...

    def on_date(self, state: Any, date: Date) -> Any: ...


def until_maturity(advanced: Callable[[Walked], Walked], start: Walked, last: Array, most_steps: int | None) -> Walked:
    """Repeat `advanced` until the walk has passed the `last` stop.

    Reverse-mode autodiff needs a bound on the steps. Without one the loop is quicker.
    """

    def is_unfinished(walked: Walked) -> Array:
        return walked.stop <= last

    def if_unfinished(walked: Walked) -> Walked:
        return jax.tree.map(lambda new, old: jnp.where(is_unfinished(walked), new, old), advanced(walked), walked)

    if most_steps is None:
        return lax.while_loop(is_unfinished, advanced, start)
    return repeat_while(is_unfinished, if_unfinished, start, most_steps)


def mixed(factor: Array, normals: Array) -> Array:
    """`factor @ normals`, in a form that XLA fuses with what follows."""
    return sum(factor[:, at, None] * normals[at, None] for at in range(len(normals)))  # type: ignore[return-value]


class _Asset(NamedTuple):
    log_spots: Array
    variances: Array
    log_weights: Array  # of the likelihood ratio for its jumps
    since_date: Array  # its own variance since the last date


class _Walked(NamedTuple):
    taken: Array  # the number of steps, with each half counted
    stop: Array  # the next
    motions: Array  # the Brownian motions at the end of the last whole step
    spare: Array  # normals: those of the second half of this step, or else the noise of the next step's bridge
    assets: list[_Asset]
    observed: Any  # the observer's state


class _Drivers(NamedTuple):
    brownian: Brownian
    jumps: list[JumpDraws | None]
    factor: Array | None  # of a basket's correlations


class Walk(NamedTuple):
    """The models and markets of one case.

    Attributes:
        halves_steps: Whether each of the timeline's steps is taken in two halves, on the same Brownian paths.
        in_components: Whether Sobol points go to principal components, which suit levels, or to each period's return.
        least_intensity: Jumps are drawn at least this often, and the paths weighted to make up for it.
        most_steps: As in `until_maturity`.
        has_only_stops: Whether every step goes from one stop to the next.
    """

    case: Case
    timeline: Timeline
    halves_steps: Array
    in_components: bool = True
    least_intensity: Array | float = 0.0
    most_steps: int | None = None
    has_only_stops: bool = False

    def observed(self, draws: Draws, observer: Observer, state: Any) -> tuple[Any, Array]:
        """The observer's state at the maturity, and the weight of each path."""
        zeros, drivers = jnp.zeros(len(draws.paths)), self._drivers(draws)
        assets = [
            _Asset(
                zeros + jnp.log(one.market.spot),
                zeros + (one.vol if one.model.has(VarianceAxis) else 0.0),
                zeros,
                zeros,
            )
            for one in self.case.assets
        ]
        motions, taken = jnp.zeros_like(drivers.brownian.values[0]), jnp.zeros((), int)
        start = _Walked(taken, taken + 1, motions, self._fresh(drivers.brownian, taken, to_split=False), assets, state)
        end = until_maturity(
            lambda one: self._advanced(one, drivers, observer), start, self.timeline.last, self.most_steps
        )
        return end.observed, jnp.exp(sum(asset.log_weights for asset in end.assets))

    def _drivers(self, draws: Draws) -> _Drivers:
        models = [asset.model for asset in self.case.assets]
        jumping = [at for at, model in enumerate(models) if model.jumps is not None]
        of_blocks, of_jumps = sobol_dimensions(
            assets=len(models),
            variances=sum(model.has(VarianceAxis) for model in models),
            jumping=len(jumping),
            are_exact=all(model.has_exact_steps() for model in models),
            in_components=self.in_components,
        )
        of_blocks = of_blocks[: len(self.timeline.times) - 1] if self.has_only_stops else of_blocks
        brownian = Brownian.of(draws, of_blocks, self.timeline, self.in_components)
        uniforms = (
            dict(zip(jumping, draws.sobol(of_jumps).reshape(len(jumping), 2 * SOBOL_JUMPS, -1), strict=True))
            if jumping
            else {}
        )
        jumps = [
            model.jumps
            and JumpDraws.of(draws.of_asset(at), uniforms[at], model.jumps, jnp.asarray(self.least_intensity))
            for at, model in enumerate(models)
        ]
        if not self.case.is_basket:
            return _Drivers(brownian, jumps, None)
        # The first normal, which has the best Sobol points, moves all the assets together.
        factor = cholesky(self.case.correlation)[0]
        return _Drivers(brownian, jumps, factor @ with_first_column(lax.stop_gradient(factor.sum(axis=0))))

    def _with_normals(self, walked: _Walked, brownian: Brownian, times: Array) -> tuple[Array, _Walked]:
        """The unit normals of the step between two times, as (factor, path).

        A whole step is one of the timeline's, and its normal Z comes from the Brownian bridge. If steps are halved, a
        fresh normal F splits it into (Z + F) / sqrt(2) and (Z - F) / sqrt(2), and the second waits in `spare`. The
        halves add up to the same Brownian move, so a run shares its paths with its check, which takes whole steps.

        A whole step thus needs a draw for its bridge, and then one to split it. Each bridge's is made a step early and
        also waits in `spare`, so that every step draws just once. An accelerator could not skip the draws that a step
        does not need.
        """
        whole_step, (start, end) = walked.taken >> self.halves_steps.astype(int), times
        is_first_half, is_second_half = (self.halves_steps & (walked.taken % 2 == half) for half in (0, 1))
        fresh = self._fresh(brownian, whole_step + ~is_first_half, to_split=is_first_half)

        def from_the_bridge() -> tuple[Array, Array, Array]:
            ends = jnp.stack([start, end + is_first_half * (end - start)])
            whole, motions = brownian.normals(ends, walked.motions, lambda: walked.spare)
            first, second = ((whole + side * fresh) * math.sqrt(0.5) for side in (1, -1))
            return jnp.where(is_first_half, first, whole), jnp.where(is_first_half, second, fresh), motions

        normals, spare, motions = cheap_if(~is_second_half, from_the_bridge, (walked.spare, fresh, walked.motions))
        return stored_on_a_gpu(normals), walked._replace(spare=spare, motions=motions)

    def _fresh(self, brownian: Brownian, whole_step: Array, to_split: Array | bool) -> Array:
        """The normals that split a step; or else those of its bridge, if it has one."""
        is_needed = to_split | brownian.is_bridged(self.timeline.time_after(whole_step + 1))
        stream = jnp.where(to_split, Stream.HALVES, Stream.BRIDGE)
        return cheap_if(is_needed, lambda: brownian.fresh(stream, whole_step), jnp.zeros_like(brownian.values[0]))

    def _by_asset(self, normals: Array, factor: Array | None, end: Array) -> list[Array]:
        """The normals of each model's step. A variance is correlated with other assets only through its own spot.

        A model with a variance takes independent normals Z0 and Z1. Z1 drives the variance, and its spot follows
        sqrt(1 - rho^2) Z0 + rho Z1. The pair is rotated so that this sum is the asset's correlated normal, `of_spot`.
        """
        if factor is None:
            return [normals]
        others, by_asset = iter(normals[len(factor) :]), []
        for asset, of_spot in zip(self.case.assets, mixed(factor, normals[: len(factor)]), strict=True):
            if isinstance(model := asset.model, SquareRootVariance):
                rho, other = model.at(end).rho, next(others)
                rest = jnp.sqrt(hold_within(1 - rho**2, 1e-12))
                by_asset.append(jnp.stack([rest * of_spot - rho * other, rho * of_spot + rest * other]))
            else:
                by_asset.append(of_spot[None])
        return by_asset

    def _advanced(self, walked: _Walked, drivers: _Drivers, observer: Observer) -> _Walked:
        """After at least one step, and the date that it may end on."""
        timeline, stop = self.timeline, jnp.minimum(walked.stop, self.timeline.last)

        def has_arrived(walked: _Walked) -> Array:
            # The shift doubles the timeline's count if its steps are halved.
            return walked.taken >= timeline.steps_until[stop] << self.halves_steps.astype(int)

        def stepped(walked: _Walked) -> _Walked:
            return self._stepped(walked, drivers, observer)

        if self.most_steps is None and not self.has_only_stops:
            # Under vmap all the walks step until any one arrives, so this loop has neither a branch nor a mask.
            is_unfinished = walked.stop <= timeline.last
            walked = lax.while_loop(lambda one: ~eqxi.unvmap_any(is_unfinished & has_arrived(one)), stepped, walked)
        else:
            walked = stepped(walked)
        is_date, assets = has_arrived(walked) & timeline.is_date[stop], walked.assets
        date = Date(stop, *map(self._together, *((asset.log_spots, asset.since_date) for asset in assets)))
        return walked._replace(
            stop=walked.stop + has_arrived(walked),
            assets=[asset._replace(since_date=jnp.where(is_date, 0.0, asset.since_date)) for asset in assets],
            observed=only_if(is_date, lambda: observer.on_date(walked.observed, date), walked.observed),
        )

    def _together(self, *by_asset: Array) -> Array:
        """A basket's values go on a first axis."""
        return jnp.stack(jnp.broadcast_arrays(*by_asset)) if self.case.is_basket else by_asset[0]

    def _stepped(self, walked: _Walked, drivers: _Drivers, observer: Observer) -> _Walked:
        """After one time step, which the observer has seen."""
        timeline, stop = self.timeline, jnp.minimum(walked.stop, self.timeline.last)
        first, last = (timeline.steps_until[one] << self.halves_steps.astype(int) for one in (stop - 1, stop))
        shares = (jnp.minimum(walked.taken, last - 1) - first + np.arange(2)) / (last - first)
        start, end = times = (1 - shares) * timeline.times[stop - 1] + shares * timeline.times[stop]
        dividends = (walked.taken + 1 >= last) * timeline.dividends[:, stop]

        normals, walked = self._with_normals(walked, drivers.brownian, times)
        inputs = (
            self.case.assets,
            walked.assets,
            self._by_asset(normals, drivers.factor, end),
            drivers.jumps,
            dividends,
        )
        moved = (_moved(*one, times, walked.taken) for one in zip(*inputs, strict=True))
        assets, moves, slopes = zip(*moved, strict=True)
        slope = None
        if any(one is not None for one in slopes):
            slope = self._together(
                *(jnp.zeros_like(assets[0].log_spots) + (0.0 if one is None else one) for one in slopes)
            )
        uniforms = drivers.brownian.draws.pseudo_random(Stream.EXTREMES, walked.taken, 1)[0]
        step = Step(stop, start, end, uniforms, *map(self._together, *moves), slope)  # type: ignore[call-arg]
        observed = observer.after_step(walked.observed, step)
        return walked._replace(taken=walked.taken + 1, assets=list(assets), observed=observed)


def _moved(
    case: Case, asset: _Asset, normals: Array, jumps: JumpDraws | None, dividend: Array, times: Array, taken: Array
) -> tuple[_Asset, tuple[Array, ...], Array | None]:
    """One asset after a step, the members of `Step` from `before` to `own_variance`, and its variance slope."""
    before, log_weights, (start, end) = asset.log_spots, asset.log_weights, times
    increment = SimulationStep.of(case.model).simulation_step(before, asset.variances, start, end, normals)
    diffused = jumped = before + increment.log_return + jnp.diff(case.market.log_growth(times))[0]
    if jumps is not None:
        (log_size, log_weight), drift = jumps.between(start, end, taken), jumps.jumps.drift * (end - start)
        diffused, jumped, log_weights = diffused + drift, diffused + drift + log_size, log_weights + log_weight
    after = jumped
    if case.market.dividends is not None:
        after = cheap_if(dividend != 0, lambda: _less_dividend(jumped, dividend), jumped)
    variances = increment.quadratic_variation, lax.stop_gradient(increment.own_variance)
    variation, own = (jnp.broadcast_to(one, before.shape) for one in variances)
    moved = _Asset(after, increment.variances, log_weights, asset.since_date + own)
    return moved, (before, diffused, jumped, after, variation, own), increment.variance_slope


def _less_dividend(log_spots: Array, amount: Array) -> Array:
    return log_spots + jnp.log(jnp.maximum(1 - amount * jnp.exp(-jnp.maximum(log_spots, -600.0)), _WORTHLESS))
