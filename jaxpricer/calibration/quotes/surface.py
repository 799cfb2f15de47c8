"""Implied vols arranged for fitting, and a starting model read from them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.batching.grouping import first_slots, group_runs
from jaxpricer.declarations.parameter import Parameter, Smile
from jaxpricer.declarations.record import declared
from jaxpricer.engines.batching import Layout
from jaxpricer.models import Model

_LAYOUTS = tuple(Layout(8, rows, side_by_side=True) for rows in (16, 64, 256))
# Surfaces that callers stack do best with few shapes. One that is fitted alone does best with little padding.
_TIGHT_LAYOUTS = (*_LAYOUTS, Layout(8, 32, side_by_side=True))


class Surface(NamedTuple):
    """A pytree of arrays with one row for each expiry; padding has no weight. Stack several to `vmap` over them."""

    maturity: Numeric  # (expiry,)
    moneyness: Numeric  # (expiry, quote): ln(forward / strike)
    vol: Numeric
    weight: Numeric


def arrange(
    maturity: np.ndarray, moneyness: np.ndarray, vol: np.ndarray, weight: np.ndarray, tight: bool
) -> tuple[Surface, np.ndarray]:
    """The surface of a list of quotes, and the index of the quote in each of its slots."""
    plan = group_runs([maturity], len(maturity), _TIGHT_LAYOUTS if tight else _LAYOUTS, shared_cost=16.0)
    slots = np.pad(plan.slots, ((0, -len(plan.slots) % plan.layout.groups), (0, 0)), mode="edge")
    return Surface(maturity[slots[:, 0]], moneyness[slots], vol[slots], weight[slots] * first_slots(slots)), slots


def start_from(surface: Surface, kind: type[Model], bounds: Mapping[str, tuple[float, float]] | None = None) -> Model:
    """Each parameter's declared start, given the short and the long at-the-money vols and the skew."""
    xp, maturity = namespace(surface), surface.maturity[:, None]
    standard = surface.moneyness / (surface.vol * xp.sqrt(maturity))
    near = (surface.weight > 0) / (1 + standard**2) ** 2

    def mean(values: Numeric, weights: Numeric) -> Numeric:
        return (values * weights).sum() / weights.sum()

    short, long = mean(surface.vol**2, near / maturity**2), mean(surface.vol**2, near * maturity**2)
    centred = standard - mean(standard, near)
    skew = mean(centred * xp.log(surface.vol), near) / (mean(centred**2, near) + 1e-9)
    smile = Smile(short, long, skew)
    return kind.from_fields({one.column: _start(one, smile, (bounds or {}).get(one.name)) for one in declared(kind)})


def _start(one: Parameter, smile: Smile, bounds: tuple[float, float] | None) -> Numeric:
    if one.start is not None:
        return one.start(smile) if callable(one.start) else one.start
    # With no bounds either, the parameter must be fixed or is refused, so any value will do.
    low, high = bounds or one.bounds or (one.valid.low, one.valid.low)
    return (low * high) ** 0.5 if low > 0 else (low + high) / 2
