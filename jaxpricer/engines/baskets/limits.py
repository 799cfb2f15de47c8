"""Why a contract on several assets cannot be priced."""

from jaxpricer.engines import Family
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.pieces import Average, Terms
from jaxpricer.pieces.observables import OwnPayoff


def needs_a_positive_price(terms: Terms) -> bool:
    """Whether the contract cannot be on a spread, since its pricer assumes that the basket's price is positive.

    A geometric average, an extreme and a return take the log of that price. The smoothing of a floating-strike Asian is
    a share of it, and a note's events have levels that are multiples of its initial value. That leaves payoffs on the
    last price or on a fixed-strike arithmetic average, and a user's own function of the path.
    """
    if isinstance(observable := terms.observable, Average):
        return observable.geometric or observable.is_strike
    return bool(terms.events) or not isinstance(observable, OwnPayoff | None)


def why_not_on_basket(family: Family) -> str | None:
    """None if it can be priced. Every basket must be one that could be simulated."""
    terms = family.terms
    if terms.exercise is not None or family.is_perpetual:
        return "early exercise on several underlyings is not priced; only style european is"
    for model in family.models:
        if not model.has(SimulationStep):
            return f"a basket is priced by simulation, and the {model.name} model has no simulation step"
        # A stochastic variance must be Heston's, whose correlation with its own spot the simulation knows.
        if model.has(VarianceAxis) and not issubclass(model, SquareRootVariance):
            return f"the {model.name} model cannot be in a basket, since only Heston's variance can be correlated"
    if family.is_spread and needs_a_positive_price(terms):
        return f"this contract ({family.contract_title}) needs a positive price, so its weights cannot be negative"
    return None
