"""Choose the pricing method for each row, or give the reason why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.engines import Case, Family, Method, Settings
from jaxpricer.engines.analytic import perpetual
from jaxpricer.engines.analytic.black import BlackFormula, MertonSeries
from jaxpricer.engines.analytic.images import ImageSeries
from jaxpricer.engines.analytic.lookback import LookbackFormula
from jaxpricer.engines.analytic.perpetual import PerpetualFormula
from jaxpricer.engines.averages.arithmetic import ArithmeticAsian
from jaxpricer.engines.averages.geometric import GeometricBlack, GeometricFourier
from jaxpricer.engines.averages.limits import why_not_observed
from jaxpricer.engines.averages.variance import VarianceCumulants
from jaxpricer.engines.baskets.limits import why_not_on_basket
from jaxpricer.engines.baskets.rainbow import RainbowFormula
from jaxpricer.engines.baskets.sums import SumQuadrature
from jaxpricer.engines.deterministic import Deterministic
from jaxpricer.engines.finite_difference.engine import FiniteDifference
from jaxpricer.engines.fourier import ApproximateFourier, Fourier
from jaxpricer.engines.integral.engine import BoundaryIntegral
from jaxpricer.engines.knock_in import InOutParity, as_knock_out, prices_both_sides, without_barrier
from jaxpricer.engines.lattice.engine import Lattice
from jaxpricer.engines.montecarlo.controlled import ControlledMonteCarlo
from jaxpricer.engines.montecarlo.engine import ConditionalMonteCarlo, MonteCarlo
from jaxpricer.engines.spectral.engine import has_equation
from jaxpricer.engines.spectral.european import SpectralEuropean
from jaxpricer.engines.spectral.forward import Forward
from jaxpricer.engines.spectral.landau import PerpetualCollocation
from jaxpricer.engines.spectral.shared import SpectralBook
from jaxpricer.engines.spectral.steady_state import PerpetualMarch
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.moments import has_moments
from jaxpricer.models.square_root import SquareRootVariance

# The fastest first. A row takes the first method of an allowed engine that accepts it.
METHODS: tuple[type[Method], ...] = (
    BlackFormula,
    MertonSeries,
    ImageSeries,
    PerpetualFormula,
    GeometricBlack,
    LookbackFormula,
    Fourier,
    ApproximateFourier,
    GeometricFourier,
    VarianceCumulants,
    BoundaryIntegral,
    Lattice,
    Forward,
    FiniteDifference,
    PerpetualCollocation,
    PerpetualMarch,
    SpectralEuropean,
    SpectralBook,
    ArithmeticAsian,
    ControlledMonteCarlo,
    MonteCarlo,
)
BASKET_METHODS: tuple[type[Method], ...] = (RainbowFormula, SumQuadrature, ConditionalMonteCarlo, MonteCarlo)
_ALL = np.True_


class Route(NamedTuple):
    """Rows take the first route whose condition they meet. With no method, the message is the reason for refusal."""

    where: Numeric
    method: Method | None
    message: str = ""


def routes(family: Family, case: Case, settings: Settings) -> list[Route]:
    """The routes in order, ending with one that takes all rows. Conditions work on NumPy arrays and on tracers."""
    chosen = []
    for where, method, message in _routes(family, case, settings):
        chosen.append(Route(where, method and method.error_control.for_accuracy(settings.accuracy), message))
        if where is _ALL:
            break
    return chosen


def _routes(family: Family, case: Case, settings: Settings) -> Iterator[Route]:
    """Refusals come first, then rows that are certain or are limits, and then the methods in order of priority."""
    if reason := why_not_priced(family):
        yield Route(_ALL, None, reason)
    terms, methods = family.terms, _accepting(family, settings)
    if not family.is_perpetual:
        yield Route(Deterministic.is_certain(family, case), Deterministic(family))
    is_plain_american = terms.is_american and terms.barrier is None and not (family.dates or family.market.has_curves)
    if family.is_perpetual and methods:
        for where, has_price, message in perpetual.limits(case, by_formula=isinstance(methods[0], PerpetualFormula)):
            yield Route(where, PerpetualFormula(family) if has_price else None, message)
    elif methods and is_plain_american:
        # If exercise earns nothing, and forgoes at least as much, it is never optimal and the option is a European.
        earned, forgone = perpetual.exercise_rates(case)
        closed_forms_too = replace(settings, engine="auto") if settings.engine in ("integral", "lattice") else settings
        yield Route((earned <= 0) & (forgone >= earned), _fastest(family.with_terms(exercise=None), closed_forms_too))
    elif family.knocks_in:
        out = _fastest(replace(family, terms=as_knock_out(terms)), settings)
        plain = (
            out if prices_both_sides(family, out) else _fastest(replace(family, terms=without_barrier(terms)), settings)
        )
        if plain and out and not isinstance(out, MonteCarlo):  # which prices a knock-in directly
            yield Route(_ALL, InOutParity(family, plain=plain, knock_out=out))
    yield from _routes_by_priority(methods, family, case, settings)


@lru_cache(maxsize=256)
def why_not_priced(family: Family) -> str | None:
    """The reason, if no method takes this combination of pieces and model."""
    terms = family.terms
    if family.is_basket and (reason := why_not_on_basket(family)):
        return reason
    if terms.observable is not None:
        return why_not_observed(family)
    if terms.solutions.are_several and terms.exercise is not None:
        return "a contract with states or with amounts owed cannot be exercised early"
    if terms.states and family.knocks_in:
        return "a contract with states cannot have a KnockIn; use a Switch"
    if family.is_perpetual and not terms.is_american:
        return "a contract with no maturity must be one that can be exercised at any time"
    if terms.is_american and not terms.is_vanilla:
        return "exercise at any time is priced only for a Vanilla payoff with no events; give the Exercise its dates"
    if terms.barrier is not None and terms.exercise is not None and (family.knocks_in or not terms.is_american):
        style, knock = "american" if terms.is_american else "bermudan", "in" if family.knocks_in else "out"
        return f"style {style} with knock {knock} is not priced: only an American knock-out may be exercised early"
    if reason := _what_the_model_lacks(family):
        return reason
    if family.is_perpetual and family.curves:
        return f"a perpetual option cannot take a curve; {' and '.join(sorted(family.curves))} must be flat"
    if family.is_perpetual and (terms.barrier is not None or family.dates):
        return "a perpetual option cannot have a barrier, cash dividends or exercise dates"
    return None


def _what_the_model_lacks(family: Family) -> str | None:
    """The reason, if this model has none of the capabilities that could price the contract."""
    model = f"the {family.model.name} model"
    if MonteCarlo.accepts(family):
        return None
    if not (has_moments(family.model) or family.has(WithLeverage)):
        return f"{model} prices nothing, since it has no characteristic function for its own dynamics"
    if not has_equation(family) and not family.depends_only_on_expiry:
        return (
            f"{model} prices only European calls, puts and digitals with no cash dividends; "
            f"this contract ({family.contract_title}) needs a generator, and it has none"
        )
    is_solved = perpetual.has_constant_vol(family) or family.has(SquareRootVariance)
    if family.is_perpetual and (family.has_jumps or family.has(WithLeverage) or not is_solved):
        return f"perpetual options are not priced under {model}; use black_scholes or heston"
    return None


@lru_cache(maxsize=256)
def _accepting(family: Family, settings: Settings) -> tuple[Method, ...]:
    """The methods that accept a family. They are cached so that their batching and error control are built once."""
    kinds = BASKET_METHODS if family.is_basket else METHODS
    allowed = (
        kind for kind in kinds if settings.allows(kind.engine) and isinstance(family.terms.observable, kind.observes)
    )
    return tuple(kind.using(family, settings) for kind in allowed if kind.accepts(family))


def _fastest(family: Family, settings: Settings) -> Method | None:
    """The first method that accepts a family with no early exercise. No method declines any of its rows."""
    if Deterministic.accepts(family):
        return Deterministic(family)
    return next(iter(_accepting(family, settings)), None)


def _routes_by_priority(methods: Sequence[Method], family: Family, case: Case, settings: Settings) -> Iterator[Route]:
    """Rows that the first method declines go to the later methods, and all the other rows go to the first."""
    if not methods and (family.terms.observable is not None or family.is_basket):
        contract = family.contract_title + " on several underlyings" * family.is_basket
        reason = f"the {settings.engine} engine does not price this contract ({contract})"
        yield Route(_ALL, None, f"{reason}. Use engine auto")
        return
    if not methods:
        scopes = "; ".join(kind.scope for kind in METHODS if kind.scope and kind.engine == settings.engine)
        reason = f"the {settings.engine} engine prices only {scopes}"
        if settings.engine == "spectral" and not has_equation(family):
            reason = f"the spectral engine needs a generator, and the {family.model.name} model has none"
        yield Route(_ALL, None, f"{reason}. Use engine auto{' or spectral' * has_equation(family)}")
        return
    if (declined := methods[0].declines(case)) is not None:
        for route in _routes_by_priority(methods[1:], family, case, settings):
            yield route._replace(where=route.where & declined)
    yield Route(_ALL, methods[0])
