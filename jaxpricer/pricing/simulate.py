"""Paths of the spot, for payoffs that the package does not have."""

from itertools import chain
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, ArrayLike, Floats, as_number, in_float64, is_traced
from jaxpricer.compiling.program import program
from jaxpricer.declarations.record import Check, check_length, checks, shape_of, validate, with_float64
from jaxpricer.engines import Case, Family
from jaxpricer.engines.montecarlo.paths import BATCH, Date, Step, Walk
from jaxpricer.engines.montecarlo.timeline import Timeline
from jaxpricer.errors import InputError
from jaxpricer.forking import refuse_after_fork
from jaxpricer.market import Market, Underlying
from jaxpricer.models import Model
from jaxpricer.models.capabilities import SimulationStep
from jaxpricer.numerics.draws import INDEX_BITS, Draws
from jaxpricer.pieces import Average, Terms, Vanilla
from jaxpricer.precision import for_caller, require_float64

_MOST_STEPS, _MOST_SEED = 100_000, 2**32 - 1


class Paths(NamedTuple):
    """The result of `simulate`.

    Attributes:
        spots: With a row for each path and a column for each time, after any dividend of that date.
        weights: Each is 1. Under jumps they carry the derivatives in `jump_intensity` and in the times, which a count
            of jumps does not have. So multiply a payoff by them before you take its mean and differentiate that.
    """

    spots: Floats
    weights: Floats


class _Recorder:
    def after_step(self, state: Array, step: Step) -> Array:
        return state

    def on_date(self, state: Array, date: Date) -> Array:
        return state.at[date.stop].set(date.log_spots)


@program(static=4, title=lambda family, *_: f"paths of {family.model.name}", costly=True)
def _paths(family: Family, count: int, steps: int, bounded: bool, columns: dict[str, Array], seed: Array) -> Paths:
    case = family.case(columns)
    (times,) = case.terms.dates()
    timeline = Timeline.of([times], case.maturity, case.model, case.market, jnp.asarray(steps))
    most_steps = steps + len(timeline.times) if bounded else None
    walk = Walk(case.model, case.market, timeline, halves_steps=jnp.array(False), most_steps=most_steps)
    start = jnp.full((len(timeline.times), BATCH), jnp.log(case.market.spot))

    def one_batch(first_path: Array) -> tuple[Array, Array]:
        log_spots, weights = walk.observed(Draws.of(seed, first_path, BATCH), _Recorder(), start)
        return jnp.exp(log_spots[timeline.stops_of(times)].T), weights

    spots, weights = lax.map(jax.checkpoint(one_batch), np.arange(0, count, BATCH))
    return Paths(spots.reshape(-1, len(times))[:count], weights.ravel()[:count])


def simulate(
    model: Model, market: Market, times: ArrayLike, *, paths: int = 2**14, steps: int = 128, seed: int = 0
) -> Paths:
    """Risk-neutral paths of one spot, from scrambled Sobol points. It composes with `jit`, `vmap` and `grad`.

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
    if not isinstance(model, Model) or not isinstance(market, Market):
        raise TypeError("simulate takes a model, a market and the times, in that order")
    if not model.has(SimulationStep):
        raise InputError(f"the {model.name} model has no simulation step")
    for name, value, least, most in (
        ("paths", paths, 1, 2**INDEX_BITS),
        ("steps", steps, 1, _MOST_STEPS),
        ("seed", seed, 0, _MOST_SEED),
    ):
        if not (name == "seed" and is_traced(value)) and not (isinstance(value, Integral) and least <= value <= most):
            raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    times = as_number(times, "times")
    if bounded := is_traced(given := (vars(model), vars(market), times, seed)):
        require_float64(given)
    model, market, times = with_float64(model), with_float64(market), in_float64(times)
    if np.ndim(times) != 1 or not len(times) or shape_of(model, market):
        raise InputError("simulate takes a list of times, and one value for each parameter; use jax.vmap for several")
    check_length("times", len(times))
    usable = validate(chain(checks(model), checks(market), [Check.of_range("times", times, list_axes=1)]))
    # A fixing on each date makes a case that is split and padded as any other is.
    terms = Terms(Vanilla(1.0), times.max().clip(min=SAME_TIME), 1.0, observable=Average(times))
    family, columns = Family.split(Case(terms, model, Underlying.of(market)))
    found = _paths(family, int(paths), 0 if model.has_exact_steps() else int(steps), bounded, columns, seed)
    return for_caller(found._replace(spots=found.spots * jnp.where(usable, 1.0, jnp.nan)) if bounded else found)
