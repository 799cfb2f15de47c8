"""The one table that picks a method for each contract, or says why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.engines.analytic import perpetual
from jaxpricer.engines.analytic.black import BlackFormula, MertonSeries
from jaxpricer.engines.analytic.images import ImageSeries
from jaxpricer.engines.analytic.perpetual import PerpetualFormula
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.deterministic import Deterministic
from jaxpricer.engines.fourier import Fourier
from jaxpricer.engines.integral.engine import BoundaryIntegral
from jaxpricer.engines.knock_in import InOutParity, as_knock_out, without_barrier
from jaxpricer.engines.lattice.engine import Lattice
from jaxpricer.engines.method import Method
from jaxpricer.engines.settings import Settings
from jaxpricer.engines.spectral.european import SpectralEuropean
from jaxpricer.engines.spectral.forward import Forward
from jaxpricer.engines.spectral.landau import PerpetualCollocation
from jaxpricer.engines.spectral.shared import SpectralBook
from jaxpricer.engines.spectral.steady_state import PerpetualMarch
from jaxpricer.models.heston import SquareRootVariance

# The fastest first. A row takes the first method of an allowed engine that accepts it.
METHODS: tuple[type[Method], ...] = (
    BlackFormula,
    MertonSeries,
    ImageSeries,
    PerpetualFormula,
    Fourier,
    BoundaryIntegral,
    Lattice,
    Forward,
    PerpetualCollocation,
    PerpetualMarch,
    SpectralEuropean,
    SpectralBook,
)
_ALL = np.True_


class Route(NamedTuple):
    """Rows take the first route whose condition they meet. With no method, the message is the reason for refusal."""

    where: Numeric
    method: Method | None
    message: str = ""


def routes(family: Family, case: Case, settings: Settings) -> list[Route]:
    """The routes for these rows, in order; the last takes all. The conditions work on NumPy arrays and on tracers."""
    chosen = []
    for where, method, message in _routes(family, case, settings):
        chosen.append(Route(where, method and method.for_accuracy(settings.accuracy), message))
        if where is _ALL:
            break
    return chosen


def _routes(family: Family, case: Case, settings: Settings) -> Iterator[Route]:
    if reason := why_not_priced(family):
        yield Route(_ALL, None, reason)
    kinds = _accepting(family, settings)
    if not family.is_perpetual:
        yield Route(Deterministic.is_certain(family, case), Deterministic(family))
    if family.is_perpetual and kinds:
        for where, has_price, message in perpetual.limits(case, by_formula=kinds[0] is PerpetualFormula):
            yield Route(where, PerpetualFormula(family) if has_price else None, message)
    elif (
        kinds
        and family.terms.is_american
        and family.terms.barrier is None
        and not (family.dates or family.market.has_curves)
    ):
        # Exercise that earns nothing, and gives up no less, is never worth it.
        earned, forgone = perpetual.earnings(case)
        closed_forms_too = replace(settings, engine="auto") if settings.engine in ("integral", "lattice") else settings
        yield Route((earned <= 0) & (forgone >= earned), _fastest(family.with_terms(exercise=None), closed_forms_too))
    elif family.knocks_in:
        plain, out = (_fastest(replace(family, terms=leg(family.terms)), settings) for leg in _LEGS_OF_A_KNOCK_IN)
        if plain and out:
            yield Route(_ALL, InOutParity(family, plain=plain, knock_out=out))
    yield from _in_turn(kinds, family, case, settings)


_LEGS_OF_A_KNOCK_IN = (without_barrier, as_knock_out)


def why_not_priced(family: Family) -> str | None:
    """The combinations of pieces that no method takes."""
    terms = family.terms
    if family.is_perpetual and not terms.is_american:
        return "a contract with no maturity must be one that can be exercised at any time"
    if terms.is_american and not terms.is_vanilla:
        return "exercise at any time is priced only for a Vanilla payoff with no events; give the Exercise its dates"
    if terms.barrier is not None and terms.exercise is not None and (family.knocks_in or not terms.is_american):
        style, knock = "american" if terms.is_american else "bermudan", "in" if family.knocks_in else "out"
        return f"style {style} with knock {knock} is not priced: only an American knock-out may be exercised early"
    is_known = not family.model.stochastic_variance or issubclass(family.model, SquareRootVariance)
    if family.is_perpetual and (family.has_jumps or family.is_local or not is_known):
        return f"perpetual options are not priced under the {family.model.name} model; use black_scholes or heston"
    if family.is_perpetual and family.curves:
        return f"a perpetual option cannot take a curve; {' and '.join(sorted(family.curves))} must be flat"
    if family.is_perpetual and (terms.barrier is not None or family.dates):
        return "a perpetual option cannot have a barrier, cash dividends or exercise dates"
    return None


@lru_cache(maxsize=256)
def _accepting(family: Family, settings: Settings) -> tuple[type[Method], ...]:
    return tuple(kind for kind in METHODS if settings.allows(kind.engine) and kind.accepts(family))


def _fastest(family: Family, settings: Settings) -> Method | None:
    """For a family with no early exercise, which no method takes only in part."""
    if Deterministic.accepts(family):
        return Deterministic(family)
    return next((kind.using(family, settings) for kind in _accepting(family, settings)), None)


def _in_turn(kinds: Sequence[type[Method]], family: Family, case: Case, settings: Settings) -> Iterator[Route]:
    """The first method for all rows, after the others for any that it declines."""
    if not kinds:
        scopes = "; ".join(kind.scope for kind in METHODS if kind.engine == settings.engine)
        yield Route(_ALL, None, f"the {settings.engine} engine prices only {scopes}. Use engine auto or spectral")
        return
    if (declined := kinds[0].declines(case)) is not None:
        yield from (
            route._replace(where=route.where & declined) for route in _in_turn(kinds[1:], family, case, settings)
        )
    yield Route(_ALL, kinds[0].using(family, settings))
