"""The Greeks by name: which derivatives each needs, and how it follows from them."""

from collections.abc import Collection, Iterable

from jaxpricer.arrays import Columns, Numeric, namespace
from jaxpricer.batching.derivatives import TIME, Request
from jaxpricer.engines import Case, Family
from jaxpricer.engines.method import derivative_name
from jaxpricer.errors import InputError
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "dividend_rho")
# On a basket, each of these has a last axis for the assets.
BY_ASSET = ("delta", "gamma", "vega", "vanna", "volga", "dividend_rho")
BARRIERS = ("barrier_lower", "barrier_upper")
_BARRIER_GREEKS = [f"d_{name}" for name in BARRIERS]
# A wrong gamma counts as the error that it would make over this move of the spot.
_HEDGED_MOVE = 0.02


def parameter_columns(family: Family) -> list[str]:
    """The columns of the model and the barriers, whose derivatives are reported as d_<column>."""
    own = ["correlation"] if family.is_basket else family.model.columns().values()
    return [*(column for column in own if column not in family.grids), *(BARRIERS if family.terms.barrier else ())]


def columns_by_name(models: Iterable[type[Model]]) -> dict[str, str]:
    """The column of each barrier and model parameter, by its name in Python."""
    barriers = {column.removeprefix("barrier_"): column for column in BARRIERS}
    return barriers | {name: column for model in models for name, column in model.columns().items()}


def every_greek(parameters: Iterable[str]) -> tuple[str, ...]:
    return (*GREEKS, *(f"d_{name}" for name in parameters), "d_maturity")


def chosen_greeks(
    given: str | Iterable[str], available: Collection[str], models: Iterable[type[Model]] = ()
) -> tuple[str, ...]:
    """The names in a list, or in one string with commas. A parameter may go by its Python name, as in `d_kappa`."""
    if not isinstance(given, Iterable):
        raise InputError(f"Greeks are chosen by a list of names, such as ['delta', 'gamma'], not {given!r}")
    spellings = {
        f"d_{name}": f"d_{column}" for name, column in columns_by_name(models).items() if f"d_{column}" in available
    }
    spellings |= {name: name for name in available}
    names = [str(name).strip().lower() for name in (given.split(",") if isinstance(given, str) else given)]
    for name in names:
        if name not in spellings:
            raise InputError(f"{name!r} is not a Greek here; choose from {', '.join(available)}")
    return tuple(dict.fromkeys(spellings[name] for name in names))


def _directions(family: Family, asset: int) -> dict[str, tuple[str, ...]]:
    """For each Greek, the directions that it is a derivative along."""
    prefix = family.prefixes[asset]
    spot, vol = prefix + "spot", prefix + family.models[asset].vol_column
    return {f"d_{name}": (name,) for name in (*parameter_columns(family), "maturity")} | {
        "delta": (spot,),
        "gamma": (spot, spot),
        "vega": (vol,),
        "theta": (TIME,),
        "rho": ("rate",),
        "vanna": (spot, vol),
        "volga": (vol, vol),
        "dividend_rho": (prefix + "dividend_yield",),
    }


def _request_on_basket(family: Family, greeks: Collection[str]) -> Request:
    """No derivative of a simulation is free, so none is added."""
    by_asset = [_directions(family, asset) for asset in range(len(family.models))]
    wanted = [one[name] for name in by_asset[0] if name in greeks for one in by_asset]
    pairs = tuple((one[0], one[1]) for one in wanted if len(one) == 2)
    return Request(tuple(dict.fromkeys(name for one in wanted for name in one)), pairs)


def request_for(family: Family, greeks: Collection[str]) -> Request:
    """The derivatives that these Greeks need. Nearly free ones are added, so that fewer kernels are compiled."""
    if not greeks:
        return Request()
    if family.is_basket:
        return _request_on_basket(family, greeks)
    vol, wanted = family.model.vol_column, set(greeks)
    needed_by = {name: {f"d_{name}"} for name in (*parameter_columns(family), "maturity")}
    needed_by |= {vol: {"vega", "vanna", "volga", f"d_{vol}"}, "rate": {"rho"}, "dividend_yield": {"dividend_rho"}}
    needed_by |= {name: set(_BARRIER_GREEKS) for name in BARRIERS if name in needed_by}
    first = ("spot", TIME, *(name for name, users in needed_by.items() if users & wanted))
    second = [("spot", "spot")] + [("spot", vol)] * (vol in first) + [(vol, vol)] * ("volga" in wanted)
    return Request(first, tuple(second))


def _is_convex(family: Family) -> bool:
    terms = family.terms
    return terms.is_vanilla and not (
        terms.barrier or terms.observable or family.market.dividends or family.has(WithLeverage) or family.is_basket
    )


def negative_gamma_error(family: Family, case: Case, derivatives: Columns) -> Numeric:
    """A convex price has no negative gamma, so any is an error: a grid oscillating at the exercise boundary."""
    gamma = derivatives.get(derivative_name("spot", "spot"))
    if gamma is None or not family.terms.is_american or not _is_convex(family):
        return 0.0
    return (-gamma).clip(min=0.0) * (_HEDGED_MOVE * case.market.spot) ** 2 / 2 / case.size


def _greeks_of_asset(
    family: Family, asset: int, columns: Columns, derivatives: Columns, greeks: Collection[str]
) -> Columns:
    directions = _directions(family, asset)
    named = {name: derivatives[derivative_name(*directions[name])] for name in greeks if name in directions}
    if named.keys() & {"vega", "vanna", "volga"}:
        # These are reported in a vol, though the model's column may be a variance.
        (vol,) = directions["vega"]
        slope, curvature = family.models[asset].vol_derivatives(columns[vol])
        named |= {name: slope * named[name] for name in ("vega", "vanna") if name in named}
        if "volga" in named:
            named["volga"] = curvature * derivatives[derivative_name(vol)] + slope**2 * named["volga"]
    return named


def named_greeks(family: Family, columns: Columns, derivatives: Columns, greeks: Collection[str]) -> Columns:
    """The price, its error, and each requested Greek that the family has, from raw outputs or a simulation's runs."""
    named: Columns = {name: derivatives[name] for name in ("price", "error") if name in derivatives}
    if not greeks:
        return named
    xp = namespace((columns, derivatives))
    by_asset = [_greeks_of_asset(family, asset, columns, derivatives, greeks) for asset in range(len(family.models))]
    named |= by_asset[0]
    if family.is_basket:
        named |= {name: xp.stack([one[name] for one in by_asset], axis=-1) for name in BY_ASSET if name in named}
    # The pieces hold a barrier as a multiple of the strike.
    named |= {name: named[name] / family.case(columns).terms.strike for name in _BARRIER_GREEKS if name in named}
    if "gamma" in named and "error" in named and _is_convex(family):
        # Any negative gamma is rounding, or has been added to the error by `negative_gamma_error`.
        named["gamma"] = xp.maximum(named["gamma"], 0.0)
    return named


def asset_axis(family: Family, name: str) -> tuple[int, ...]:
    """The shape that an output, or its error, has for one row."""
    return (len(family.models),) if family.is_basket and name.removesuffix("_error") in BY_ASSET else ()
