"""Why a contract on an average or on returns cannot be priced, in words that name the obstacle."""

from jaxpricer.engines import Family
from jaxpricer.engines.averages.arithmetic import ArithmeticAsian
from jaxpricer.engines.averages.geometric import GeometricFourier
from jaxpricer.engines.averages.variance import VarianceCumulants
from jaxpricer.models.capabilities import SimulationStep
from jaxpricer.pieces import Average, CappedReturns, Extreme
from jaxpricer.pieces.observables import OwnPayoff, Returns


def why_not_observed(family: Family) -> str | None:
    """None if some method prices it. An observable is what the payoff depends on, in place of the last spot."""
    terms, observable, model = family.terms, family.terms.observable, f"the {family.model.name} model"
    assert observable is not None
    contract = f"this contract ({observable.title})"
    if terms.barrier or terms.exercise or terms.events or family.is_perpetual:
        return f"{contract} cannot have a barrier, early exercise or events"
    if isinstance(observable, OwnPayoff):
        return None if family.has(SimulationStep) else f"{contract} is simulated, and {model} has no simulation step"
    if terms.is_vanilla == isinstance(observable, Returns) or (not terms.is_vanilla and terms.steps()):
        return "an Average or an Extreme needs a Vanilla payoff, and a RealisedVariance or CappedReturns a fixed one"
    if isinstance(observable, CappedReturns) and observable.times is None:
        return "CappedReturns needs its times"
    if family.has(SimulationStep):
        return None
    if isinstance(observable, Extreme | CappedReturns):
        return f"{contract} is priced by simulation, and {model} has no simulation step"
    if family.has_dividends:
        return f"{contract} is not priced under {model} with cash dividends; give a dividend yield"
    if isinstance(observable, Average) and not observable.geometric:
        return (
            None
            if ArithmeticAsian.accepts(family)
            else f"{contract} is not priced under {model}; use black_scholes or heston"
        )
    if (GeometricFourier if isinstance(observable, Average) else VarianceCumulants).accepts(family):
        return None
    if VarianceCumulants.accepts_continuous(family) and not isinstance(observable, Average):
        return f"{contract} is priced under {model} only if it is continuous; leave fixing_times empty"
    if family.model.has_own_formula():
        return f"{contract} is not priced under {model}, unless that is a Levy process and sets independent_returns"
    return f"{contract} is not priced under {model}; use black_scholes, merton, heston or bates"
