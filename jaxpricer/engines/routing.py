"""The one table that picks a method for each contract, or says why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpricer.contracts import Terms
from jaxpricer.engines.analytic import BlackFormula, MertonSeries, PerpetualFormula
from jaxpricer.engines.deterministic import Deterministic
from jaxpricer.engines.fourier import Fourier
from jaxpricer.engines.images import ImageSeries
from jaxpricer.engines.integral import BoundaryIntegral
from jaxpricer.engines.knock_in import KnockIn
from jaxpricer.engines.method import ACCURACIES, Family, Method
from jaxpricer.engines.spectral.engine import Spectral, SpectralEuropean
from jaxpricer.engines.spectral.grid import SOLVERS, Grid
from jaxpricer.engines.spectral.perpetual import LONG_AMERICAN, PerpetualCollocation, PerpetualMarch
from jaxpricer.fields import Fields, Numeric, choice, namespace
from jaxpricer.models import BlackScholes, Merton

ENGINES = ("auto", "spectral", "analytic", "fourier", "integral")
_SCOPE = {
    "analytic": "Black-Scholes and Merton Europeans, and Black-Scholes continuous barriers and perpetuals",
    "fourier": "Europeans with no barrier and no cash dividends",
    "integral": "Black-Scholes Americans with one exercise boundary, no barrier and no cash dividends",
}


@dataclass(frozen=True)
class Settings:
    engine: str = "auto"
    accuracy: str = "standard"
    grid: Grid | None = None
    solver: str = "reduced"

    def __post_init__(self) -> None:
        for name, choices in (("engine", ENGINES), ("accuracy", ACCURACIES), ("solver", SOLVERS)):
            choice(name, getattr(self, name), choices)

    def allows(self, engine: str) -> bool:
        return self.engine in ("auto", engine)


class Route(NamedTuple):
    """Rows take the first route whose condition they meet. With no method, the message is the reason for refusal."""

    where: Numeric
    method: Method | None
    message: str = ""


_ALL = np.True_


def routes(family: Family, fields: Fields, settings: Settings) -> list[Route]:
    """The routes for these rows, in order. The conditions work on NumPy arrays and on tracers."""
    find = _perpetual if family.terms.style == "perpetual" else _expiring
    chosen = []
    for where, method, message in find(family, fields, settings):
        chosen.append(Route(where, method and method.for_accuracy(settings.accuracy), message))
        if where is _ALL:
            return chosen
    return [*chosen, Route(_ALL, None, _out_of_scope(settings))]


def _out_of_scope(settings: Settings) -> str:
    return f"the {settings.engine} engine prices only {_SCOPE[settings.engine]}; use engine auto or spectral"


def _earnings(fields: Fields) -> tuple[Numeric, Numeric]:
    """The rate that exercise earns and the rate that it gives up."""
    where, call = namespace([fields[name] for name in ("sign", "rate", "dividend_yield")]).where, fields["sign"] > 0
    return where(call, fields["dividend_yield"], fields["rate"]), where(call, fields["rate"], fields["dividend_yield"])


def _without_exercise(family: Family, settings: Settings) -> Method | None:
    """The fastest method allowed for a European, with or without a knock-out barrier."""
    plain = not family.schedules
    if plain and settings.allows("analytic"):
        if family.model is BlackScholes:
            return ImageSeries(family) if family.terms.knock else BlackFormula(family)
        if family.model is Merton and not family.terms.knock:
            return MertonSeries(family)
    plain &= not family.terms.knock
    if plain and settings.allows("fourier"):
        return Fourier(family)
    if settings.allows("spectral"):
        return (SpectralEuropean if plain else Spectral)(family, grid=settings.grid, solver=settings.solver)
    return None


def _expiring(family: Family, fields: Fields, settings: Settings) -> Iterator[Route]:
    style, knock = family.terms
    if knock and (style == "bermudan" or (knock == "in" and style != "european")):
        yield Route(
            _ALL,
            None,
            f"style {style} with knock {knock} is not priced: only an American knock-out may be exercised early",
        )
    yield Route((fields["maturity"] < 1e-14) | family.model.from_fields(fields).is_still(), Deterministic(family))

    vanilla = Family(family.model, Terms("european"), tuple(name for name in family.schedules if "dividend" in name))
    european = _without_exercise(vanilla, settings)
    if style == "european":
        method = _without_exercise(family._replace(terms=Terms(style, "out")), settings) if knock else european
        if knock == "in" and method and european:
            method = KnockIn(family, vanilla=european, knock_out=method)
        if method:
            yield Route(_ALL, method)
        return

    if style == "american" and not knock and not family.schedules and settings.engine != "analytic":
        earned, forgone = _earnings(fields)
        integral = family.model is BlackScholes and settings.allows("integral")
        if integral or settings.allows("spectral"):
            yield Route((earned <= 0) & (forgone >= earned), BlackFormula(vanilla) if integral else european)
        if integral:
            two_boundaries = Spectral(family, grid=settings.grid) if settings.allows("spectral") else None
            yield Route(earned < 0, two_boundaries, "" if two_boundaries else _out_of_scope(settings))
            yield Route(_ALL, BoundaryIntegral(family))
    if settings.allows("spectral"):
        yield Route(_ALL, Spectral(family, grid=settings.grid, solver=settings.solver))


def _perpetual(family: Family, fields: Fields, settings: Settings) -> Iterator[Route]:
    model = family.model.from_fields(fields)
    if model.jumps is not None:
        yield Route(
            _ALL, None, f"perpetual options are not priced under the {model.name} model; use black_scholes or heston"
        )
    if family.terms.knock or family.schedules:
        yield Route(_ALL, None, "a perpetual option cannot have a barrier, cash dividends or exercise dates")
    if not (settings.allows("spectral") or (settings.allows("analytic") and not model.stochastic_variance)):
        return

    earned, forgone = _earnings(fields)
    variance = 0.0 if model.stochastic_variance else fields["vol"] ** 2
    drift = earned - forgone - variance / 2
    unbounded = (earned < 0) & ((drift <= 0) | (drift**2 + 2 * earned * variance < 0))
    yield Route(
        unbounded, None, "this perpetual has no finite value: at these negative rates waiting gains without limit"
    )
    never = "this perpetual is never exercised; the price is its limit (the spot for a call, the strike for a put)"
    # With no carry, the spot sinks to nothing only if its variance lasts.
    lasting = fields["heston_kappa"] * fields["heston_theta"] > 0 if model.stochastic_variance else ~model.is_still()
    yield Route((earned == 0) & ((drift < 0) | ((drift == 0) & lasting)), PerpetualFormula(family), never)
    if model.stochastic_variance:
        yield Route(model.is_still(), PerpetualFormula(family))
        yield Route(earned <= 0, None, "a Heston perpetual needs a positive rate (a put) or dividend_yield (a call)")
        explosive = (fields["sign"] > 0) & (fields["heston_kappa"] <= fields["heston_rho"] * fields["heston_sigma"])
        yield Route(explosive, None, "a Heston perpetual call needs kappa above rho * sigma")
        reaches_zero = fields["heston_sigma"] ** 2 > fields["heston_kappa"] * fields["heston_theta"]
        yield Route(reaches_zero, PerpetualMarch(LONG_AMERICAN))
    else:
        yield Route(_ALL if settings.allows("analytic") else (earned <= 0) | model.is_still(), PerpetualFormula(family))
    yield Route(_ALL, PerpetualCollocation(family))
