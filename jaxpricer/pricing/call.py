"""Check a caller's contract, model and market, and turn them into rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from jaxpricer.arrays import Numeric, broadcast_shape, is_traced
from jaxpricer.basket import Basket
from jaxpricer.batching.plan import Batch
from jaxpricer.contracts import Contract, PathPayoff, Spread
from jaxpricer.contracts.inspection import terms_of
from jaxpricer.declarations.record import checks, shape_of, validate, with_float64
from jaxpricer.engines import Case, Family
from jaxpricer.engines.baskets.case import basket_case
from jaxpricer.errors import InputError
from jaxpricer.market import Market, Underlying
from jaxpricer.models import Model
from jaxpricer.precision import require_float64
from jaxpricer.pricing.own_payoffs import inspected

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
