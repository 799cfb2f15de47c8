"""Prices."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxpricer.arrays import Columns, Floats, Numeric, broadcast_shape, is_traced
from jaxpricer.basket import Basket
from jaxpricer.batching.chunks import in_chunks
from jaxpricer.batching.concrete import value_rows
from jaxpricer.batching.greeks import asset_axis
from jaxpricer.batching.plan import Batch
from jaxpricer.batching.sampling_errors import doubtful_greeks, greek_errors
from jaxpricer.batching.traced import value_traced
from jaxpricer.contracts import Contract, PathPayoff, Spread
from jaxpricer.contracts.inspection import terms_of
from jaxpricer.declarations.record import checks, shape_of, validate, with_float64
from jaxpricer.engines import Case, Family, Grid, Settings
from jaxpricer.engines.baskets.case import basket_case
from jaxpricer.errors import AccuracyWarning, InputError
from jaxpricer.forking import refuse_after_fork
from jaxpricer.market import Market, Underlying
from jaxpricer.models import Model
from jaxpricer.precision import for_caller, require_float64
from jaxpricer.pricing.own_payoffs import inspected, with_guarded_greeks

Models = Model | Sequence[Model]


@dataclass(frozen=True)
class Call(Batch):
    """A caller's inputs, checked."""

    usable: Numeric  # which rows pass the checks that could only be traced


def _models_and_markets(models: Models, basket: Basket) -> tuple[list[Model], list[Market]]:
    """In float64. One model serves every market."""
    listed = [models] * len(basket.markets) if isinstance(models, Model) else models
    if not isinstance(listed, list | tuple) or not all(isinstance(one, Model) for one in listed):
        raise TypeError(f"model must be a list with a Model for each of the basket's markets, not {models!r}")
    if len(listed) != len(basket.markets):
        raise InputError(f"there are {len(listed)} models for the basket's {len(basket.markets)} markets")
    return [*map(with_float64, listed)], [*map(with_float64, basket.markets)]


def _checked_on_basket(option: Contract, model: Models, basket: Basket) -> Call:
    if is_traced(given := (vars(option), model, basket)):
        require_float64(given)
    models, markets = _models_and_markets(model, basket)
    option, basket = with_float64(option), with_float64(basket)
    records = (option, basket, *models, *markets)
    shape = broadcast_shape({f"{type(one).__name__} {at}": shape_of(one) for at, one in enumerate(records)})
    usable = validate(chain(*map(checks, records)))
    underlyings = [*map(Underlying.of, markets)]
    case, conditions = basket_case(
        inspected(terms_of(option), len(models)),
        basket,
        models,
        underlyings,
        vars(option).get("lower"),
        isinstance(option, Spread),
    )
    return _with_parameters(Call(*Family.split(case), shape, validate(conditions, usable)), option)


def _with_parameters(call: Call, option: Contract) -> Call:
    """Those of a `PathPayoff` broadcast too."""
    if not isinstance(option, PathPayoff):
        return call
    shapes = {name: np.shape(value) for name, value in option.parameters.items()}
    return replace(call, shape=broadcast_shape({"the other inputs": call.shape} | shapes))


def checked(option: Contract, model: Models, market: Market | Basket) -> Call:
    if isinstance(market, Basket) and isinstance(option, Contract):
        return _checked_on_basket(option, model, market)
    for name, value, kind in (("option", option, Contract), ("model", model, Model), ("market", market, Market)):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be a {kind.__name__} instance, not {value!r}; the order is option, model, market"
            )
    assert isinstance(model, Model) and isinstance(market, Market)
    if is_traced(given := [vars(record) for record in (option, model, market)]):
        require_float64(given)
    option, model, market = with_float64(option), with_float64(model), with_float64(market)
    shape = shape_of(option, model, market)
    usable = validate(chain(checks(option), checks(model), checks(market)))
    family, columns = Family.split(Case(inspected(terms_of(option), 1), model, Underlying.of(market)))
    return _with_parameters(Call(family, columns, shape, validate(family.case(columns).terms.checks(), usable)), option)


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
    return for_caller(compute(checked(option, model, market), Settings(engine, accuracy, grid, solver))["price"])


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
