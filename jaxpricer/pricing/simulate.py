"""Paths of the spot, for payoffs that the package does not have."""

from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, ArrayLike, Floats, as_number, in_float64, is_traced
from jaxpricer.basket import Basket
from jaxpricer.compiling.program import program
from jaxpricer.contracts import Asian
from jaxpricer.declarations.record import Check, check_length, validate
from jaxpricer.engines import Family
from jaxpricer.engines.montecarlo.paths import BATCH, Date, Step, Walk
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.engines.routing import why_not_priced
from jaxpricer.errors import InputError
from jaxpricer.forking import refuse_after_fork
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.models.capabilities import SimulationStep
from jaxpricer.numerics.draws import INDEX_BITS, Draws
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing.call import Models, checked

_MOST_STEPS, _MOST_SEED = 100_000, 2**32 - 1


class Paths(NamedTuple):
    """The result of `simulate`.

    Attributes:
        spots: With a row for each path and a column for each time, after any dividend of that date. A basket's have
            a last axis for its assets.
        weights: Each is 1. Under jumps they carry the derivatives in `jump_intensity` and in the times, which a count
            of jumps does not have. So multiply a payoff by them before you take its mean and differentiate that.
    """

    spots: Floats
    weights: Floats


class _Recorder:
    def after_step(self, state: Array, step: Step) -> Array:
        return state

    def on_date(self, state: Array, date: Date) -> Array:
        return state.at[date.stop].set(date.log_spots.reshape(state.shape[1:]))


@program(static=4, title=lambda family, *_: f"paths of {family.model.name}", costly=True)
def _paths(family: Family, count: int, steps: int, bounded: bool, columns: dict[str, Array], seed: Array) -> Paths:
    case = family.case(columns)
    (times,) = case.terms.dates()
    timeline = Timeline.of(case, jnp.asarray(steps))
    most_steps = steps + len(timeline.times) if bounded else None
    walk = Walk(case, timeline, halves_steps=jnp.array(False), most_steps=most_steps)
    today = jnp.log(jnp.stack([asset.spot for asset in case.market.assets]))[None, :, None]
    start = jnp.broadcast_to(today, (len(timeline.times), len(family.models), BATCH))

    def one_batch(first_path: Array) -> tuple[Array, Array]:
        log_spots, weights = walk.observed(Draws.of(seed, first_path, BATCH), _Recorder(), start)
        return jnp.exp(jnp.moveaxis(log_spots[timeline.stops_of(times)], -1, 0)), weights

    spots, weights = lax.map(jax.checkpoint(one_batch), np.arange(0, count, BATCH))
    spots = spots.reshape(-1, *spots.shape[2:])[:count]
    return Paths(spots if family.is_basket else spots[..., 0], weights.ravel()[:count])


def simulate(
    model: Models, market: Market | Basket, times: ArrayLike, *, paths: int = 2**14, steps: int = 128, seed: int = 0
) -> Paths:
    """Risk-neutral paths of the spots, from scrambled Sobol points. It composes with `jit`, `vmap` and `grad`.

    Args:
        model, market: As for `price`, but with one value for each parameter.
        times: A list of the times to report, in years.
        paths: How many. A power of two is the most accurate, and more paths begin with the same ones as fewer.
        steps: About how many time steps to take in all. Black-Scholes and Merton need none, and are exact.
        seed: Which scrambling to use. The paths of one are not independent, so judge an error by comparing seeds.

    >>> import jaxpricer as jp
    >>> spots, _ = jp.simulate(jp.BlackScholes(vol=0.2), jp.Market(spot=100.0), times=[0.5, 1.0])
    >>> spots.shape, round(float((spots[:, 1] - 100).clip(min=0).mean()), 1)
    ((16384, 2), 8.0)
    """
    refuse_after_fork("JAX")
    if not isinstance(market, Basket) and not (isinstance(model, Model) and isinstance(market, Market)):
        raise TypeError("simulate takes a model, a market and the times, in that order")
    for name, value, least, most in (
        ("paths", paths, 1, 2**INDEX_BITS),
        ("steps", steps, 1, _MOST_STEPS),
        ("seed", seed, 0, _MOST_SEED),
    ):
        if not (name == "seed" and is_traced(value)) and not (isinstance(value, Integral) and least <= value <= most):
            raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    times = in_float64(as_number(times, "times"))
    if np.ndim(times) != 1 or not len(times):
        raise InputError("simulate takes a list of times")
    check_length("times", len(times))
    usable = validate([Check.of_range("times", times, list_axes=1)])
    # A fixing on each date makes a case that is checked, split and padded as any other is.
    fixings = Asian("call", 1.0, times.max().clip(min=SAME_TIME), times)
    call = checked(fixings, model, market)
    if call.shape:
        raise InputError("simulate takes one value for each parameter; use jax.vmap for several")
    for kind in (kind for kind in call.family.models if not kind.has(SimulationStep)):
        raise InputError(f"the {kind.name} model has no simulation step")
    if reason := why_not_priced(call.family):
        raise InputError(reason)
    if bounded := is_traced((call.columns, seed)):
        require_float64((call.columns, seed))
    steps = 0 if call.family.has_exact_steps else int(steps)
    found = _paths(call.family, int(paths), steps, bounded, call.columns, seed)
    return for_caller(
        found._replace(spots=found.spots * jnp.where(usable & call.usable, 1.0, jnp.nan)) if bounded else found
    )
