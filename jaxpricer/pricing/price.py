"""Prices."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxpricer.arrays import Columns, Floats, Numeric, is_traced
from jaxpricer.basket import Basket
from jaxpricer.batching.chunks import in_chunks
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.greeks import asset_axis
from jaxpricer.batching.plan import Batch
from jaxpricer.batching.sampling_errors import doubtful_greeks, greek_errors
from jaxpricer.batching.traced import value_traced
from jaxpricer.contracts import Contract
from jaxpricer.engines import Grid, Settings
from jaxpricer.errors import AccuracyWarning, InputError
from jaxpricer.forking import refuse_after_fork
from jaxpricer.market import Market
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing.call import Call, Models, checked
from jaxpricer.pricing.own_payoffs import with_guarded_greeks
from jaxpricer.pricing.scalars import scalar_price


class _Remarks(NamedTuple):
    notes: list[tuple[str, type[Warning]]]
    largest_error: float  # as a fraction of the notional


def _concrete_values(settings: Settings, greeks: Collection[str], rows: Batch) -> tuple[Columns, _Remarks]:
    results = value_rows(rows, settings, greeks)
    for _, reason in results.refusals:
        raise InputError(reason)
    notes: list[tuple[str, type[Warning]]] = [(note, UserWarning) for _, note in results.notes]
    notes += [(note, AccuracyWarning) for _, note in doubtful_greeks(rows, results)]
    errors = results.outputs["error"]
    columns = results.outputs | {"error": errors * rows.case.size, "accurate": errors <= results.tolerance}
    return columns | greek_errors(results), _Remarks(notes, errors.max(initial=0.0))


def compute(call: Call, settings: Settings, greeks: Collection[str] = ()) -> dict[str, Numeric]:
    """The price and the Greeks named, with the `error` in the price's own units and whether it is `accurate`."""
    refuse_after_fork("JAX")
    family, shape = call.family, call.shape
    call = replace(call, columns=with_guarded_greeks(family, call.columns, greeks))
    if is_traced((call.columns, call.usable)):
        require_float64(call.columns)
        values, tolerance = value_traced(call, settings, greeks, call.usable)
        error, tolerance, size = (
            jnp.broadcast_to(array, shape) for array in (values["error"], tolerance, call.case.size)
        )
        values = {name: jnp.broadcast_to(value, shape + asset_axis(family, name)) for name, value in values.items()}
        return values | {"error": error * size, "accurate": error <= tolerance}

    columns, remarks = in_chunks(partial(_concrete_values, settings, greeks), call.flattened(), settings)
    for note, category in dict.fromkeys(note for chunk in remarks for note in chunk.notes):
        warnings.warn(note, category, stacklevel=3)
    if not (accurate := columns["accurate"]).all():
        warnings.warn(
            f"{np.count_nonzero(~accurate)} of {accurate.size} prices may be inaccurate: the estimated error reaches "
            f"{max(chunk.largest_error for chunk in remarks):.1e} of the {family.size_name}. "
            "jaxpricer.evaluate says which.",
            AccuracyWarning,
            stacklevel=3,
        )
    return {name: value.reshape(shape + value.shape[1:]) for name, value in columns.items()}


def price(
    option: Contract,
    model: Models,
    market: Market | Basket,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Floats:
    """The value today of each contract: the expectation of its discounted payments under the model.

    It composes with `jit`, `vmap`, `grad`, `jacfwd` and `hessian` in every numeric field.

    Args:
        option: A contract, such as a `European`.
        model: A model, such as a `Heston`; or for a basket, a list with one for each asset.
        market: The spot and its carry, or a `Basket` of several.
        engine: "auto" for the fastest that meets the accuracy; or one of those in docs/engines.md.
        accuracy: "fast", "standard" or "high". docs/accuracy.md has the errors that each allows.
        grid: A resolution for the spectral engine, in place of its own choice.
        solver: How the spectral engine solves resolvents: in a "reduced" basis, or "direct".

    Returns:
        The prices, in the shape that all the numeric fields broadcast to: a JAX array if JAX's 64-bit mode is on, and
        otherwise a NumPy one.

    Raises:
        ValueError: A concrete input is invalid, or the engine cannot price the contract. Traced input gives NaN.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.price(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05))), 6)
    10.450584
    """
    settings = Settings(engine, accuracy, grid, solver)
    found = scalar_price(option, model, market, settings)
    return for_caller(compute(checked(option, model, market), settings)["price"] if found is None else found)


class Valuation(NamedTuple):
    """The result of `evaluate`.

    Attributes:
        price: As `price` gives it.
        error_estimate: The method's own estimate of its absolute error, in the units of the price.
        accurate: Whether that meets the accuracy asked for.
    """

    price: Floats
    error_estimate: Floats
    accurate: Array | NDArray[np.bool_]


def evaluate(
    option: Contract,
    model: Models,
    market: Market | Basket,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Valuation:
    """As `price`, with each price's own error estimate and whether that meets the accuracy. It works under `jit`.

    >>> import jaxpricer as jp
    >>> put, market = jp.European(kind="put", strike=100.0, maturity=1.0), jp.Market(spot=100.0, rate=0.05)
    >>> result = jp.evaluate(put, jp.BlackScholes(vol=0.2), market)
    >>> bool(result.accurate and result.error_estimate < 1e-9)
    True
    """
    values = compute(checked(option, model, market), Settings(engine, accuracy, grid, solver))
    return for_caller(Valuation(values["price"], values["error"], values["accurate"]))
