"""Prices."""

import math
import warnings
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.traced import value_traced
from jaxpricer.contracts import Contract
from jaxpricer.engines.method import Family
from jaxpricer.engines.routing import Settings
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.errors import AccuracyWarning, InputError
from jaxpricer.fields import SCHEDULES, Fields, Numeric, is_traced, namespace, shape_of, validate
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.precision import for_caller, require_float64


def _in_float64(value: Numeric) -> Numeric:
    return value if type(value) is np.float64 else namespace(value).asarray(value, np.float64)


def flatten(option: Contract, model: Model, market: Market) -> tuple[Family, Fields]:
    """The checked fields of a call, each in float64: a NumPy scalar or array, or a tracer."""
    for name, value, kind in (("option", option, Contract), ("model", model, Model), ("market", market, Market)):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be a {kind.__name__} instance, not {value!r}; the order is option, model, market"
            )
    fields = option.fields() | model.fields() | market.fields()
    if is_traced(fields):
        require_float64(fields)
    fields = {name: _in_float64(value) for name, value in fields.items()}
    validate(fields)
    return Family.of(type(model), option.terms, fields), fields


def as_rows(fields: Fields) -> Fields:
    """Broadcast and flatten concrete fields, leaving a scalar as a single row."""
    shape = shape_of(fields)

    def rows(name: str, value: np.ndarray) -> np.ndarray:
        if not value.ndim:
            return value[None]
        tail = value.shape[-1:] if name in SCHEDULES else ()
        return (value if value.size == math.prod(tail) else np.broadcast_to(value, shape + tail)).reshape(-1, *tail)

    return {name: rows(name, value) for name, value in fields.items()}


def compute(family: Family, fields: Fields, settings: Settings, greeks: Collection[str] = ()) -> dict[str, Numeric]:
    """The price and the Greeks named, with `error` in the price's own units and `accurate` beside it."""
    shape = shape_of(fields)
    if is_traced(fields):
        found, tolerance = value_traced(family, fields, settings, greeks)
        strike = jnp.broadcast_to(fields["strike"], shape)
        return found | {"error": found["error"] * strike, "accurate": found["error"] <= tolerance}

    rows = as_rows(fields)
    results = value_rows(family, rows, math.prod(shape), settings, greeks)
    for _, reason in results.refusals:
        raise InputError(reason)
    for _, note in results.notes:
        warnings.warn(note, stacklevel=3)
    error = results.outputs["error"]
    accurate = error <= results.tolerance
    if not accurate.all():
        warnings.warn(
            f"{np.count_nonzero(~accurate)} of {error.size} prices may be inaccurate: the estimated error reaches "
            f"{error.max():.1e} of the strike. jaxpricer.evaluate says which.",
            AccuracyWarning,
            stacklevel=3,
        )
    columns = results.outputs | {"error": error * rows["strike"], "accurate": accurate}
    return {name: value.reshape(shape) for name, value in columns.items()}


def price(
    option: Contract,
    model: Model,
    market: Market,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Numeric:
    """The price of each option, in the shape that all the numeric fields broadcast to.

    Args:
        option, model, market: What to price.
        engine: "auto", "spectral", "analytic", "fourier" or "integral".
        accuracy: "fast", "standard" or "high".
        grid: A resolution for the spectral engine, in place of its own choice.
        solver: How the spectral engine solves resolvents: in a "reduced" basis, or "direct".

    Raises:
        ValueError: A concrete input is invalid, or the engine cannot price the contract. Traced input gives NaN.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.price(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05))), 6)
    10.450584
    """
    return for_caller(compute(*flatten(option, model, market), Settings(engine, accuracy, grid, solver))["price"])


class Valuation(NamedTuple):
    price: Numeric
    error_estimate: Numeric
    accurate: Numeric


def evaluate(
    option: Contract,
    model: Model,
    market: Market,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Valuation:
    """As `price`, with each price's own error estimate and whether that meets the accuracy. It works under `jit`."""
    found = compute(*flatten(option, model, market), Settings(engine, accuracy, grid, solver))
    return for_caller(Valuation(found["price"], found["error"], found["accurate"]))
