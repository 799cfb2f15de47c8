"""Why a contract on several assets cannot be priced."""

from jaxpricer.engines import Family
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.pieces import Average, Terms
from jaxpricer.pieces.observables import OwnPayoff


def needs_a_positive_price(terms: Terms) -> bool:
    if isinstance(observable := terms.observable, Average):
        return observable.geometric or observable.is_strike
    return bool(terms.events) or not isinstance(observable, OwnPayoff | None)


def why_not_on_basket(family: Family) -> str | None:
    terms = family.terms
    if terms.exercise is not None or family.is_perpetual:
        return "early exercise on several underlyings is not priced; only style european is"
    for model in family.models:
        if not model.has(SimulationStep):
            return f"a basket is priced by simulation, and the {model.name} model has no simulation step"
        if model.has(VarianceAxis) and not issubclass(model, SquareRootVariance):
            return f"the {model.name} model cannot be in a basket, since only Heston's variance can be correlated"
    if family.is_spread and needs_a_positive_price(terms):
        return f"this contract ({family.contract_title}) needs a positive price, so its weights cannot be negative"
    return None
