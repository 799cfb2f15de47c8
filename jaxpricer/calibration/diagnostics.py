"""How far a fit can be trusted."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.calibration import steps
from jaxpricer.calibration.descent import Point
from jaxpricer.calibration.parameters import NEAR_BOUND, Box, places
from jaxpricer.calibration.selection import DAYS, Selection
from jaxpricer.curves import Curve
from jaxpricer.models import Model

# A smile of this many strikes has nothing to spare, once it has given a level, a slope and a bend.
_FEW_STRIKES = 3
# Vol by which an expiry must exceed what the next allows, so that interpolation between strikes is not blamed.
_CALENDAR_SLACK = 0.005


def sensitivities(point: Point, box: Box, quotes: int) -> np.ndarray:
    """Each parameter's standard error per unit of scatter in the vols, from the inverse of J'J."""
    free = box.high > box.low
    curvature = point.curvature[np.ix_(free, free)] * quotes / 2
    size = np.sqrt(np.diag(curvature)) + 1e-150
    spreads = np.full(len(free), np.nan)
    if free.any() and np.isfinite(curvature).all():
        strengths, directions = np.linalg.eigh(curvature / size / size[:, None])
        spreads[free] = np.sqrt(directions**2 @ (1 / np.maximum(strengths, 1e-30))) * point.scales[free] / size
    return spreads


def scatter(point: Point, box: Box, quotes: int) -> float:
    """The standard deviation of one quote's vol error, allowing for the parameters spent."""
    return float(np.sqrt(point.loss * quotes / max(quotes - box.unknowns, 1)))


def standard_errors(model: Model, point: Point, box: Box, quotes: int) -> dict[str, Any]:
    """By parameter, with a list for one that has steps; None where there is no estimate."""
    spreads = sensitivities(point, box, quotes) * scatter(point, box, quotes)
    known = [float(spread) if np.isfinite(spread) else None for spread in spreads]
    found: dict[str, Any] = {name: known[place] for name, place in places(type(model), box.times).items()}
    return found | {
        name: found[name][: len(one.times)] for name in found if isinstance(one := getattr(model, name), Curve)
    }


def _labelled(model: Model, box: Box) -> Iterator[tuple[str, int]]:
    """The name and the place of each value."""
    for name, place in places(type(model), box.times).items():
        if isinstance(place, slice):
            yield from ((steps.label(name, end), place.start + at) for at, end in enumerate(getattr(model, name).times))
        else:
            yield name, place


def parameter_warnings(model: Model, point: Point, box: Box, selection: Selection) -> Iterator[str]:
    quotes, position = len(selection.rows), box.position(point.parameters)
    # Even a perfect fit has not found a parameter that a hundredth of a vol point would overturn.
    errors = sensitivities(point, box, quotes) * max(scatter(point, box, quotes), 1e-4)
    for name, at in _labelled(model, box):
        value = point.parameters[at]
        if min(position[at], 1 - position[at]) < NEAR_BOUND:
            yield f"{name} = {value:.6g} is on its {'lower' if position[at] < 0.5 else 'upper'} bound"
        elif errors[at] > (0.5 if box.signed[at] else value):
            yield f"{name} = {value:.6g} is not identified by these quotes (standard error {errors[at]:.2g})"
    if model.stochastic_variance and len(set(selection.surface.maturity)) == 1:
        yield "there is only one expiry, so today's variance and its later course are not identified separately"
    if quotes < 2 * box.unknowns:
        yield f"only {quotes} quotes were used"
    if box.times is not None:
        yield from quote_warnings(selection, "the steps of sigma and rho rest")


def quote_warnings(selection: Selection, what_rests: str) -> Iterator[str]:
    """Steps and grids bend to quotes that a constant model would pass by, so their faults are worth saying."""
    chain, rows, (mid, bid, ask) = selection.smiles.chain, selection.rows, selection.vols
    maturity, moneyness = chain.maturity[rows], selection.by_quote(selection.surface.moneyness)
    smiles = [np.flatnonzero(maturity == expiry) for expiry in np.unique(maturity)]
    if max(len(np.unique(moneyness[smile])) for smile in smiles) <= _FEW_STRIKES:
        yield f"no expiry has more than {_FEW_STRIKES} strikes, so {what_rests} on the smoothing"
    low, high = (np.where(np.isnan(side), mid, side) for side in (bid, ask))
    crossings = []
    for near, far in pairwise(smile[np.argsort(moneyness[smile])] for smile in smiles):
        ceiling = np.interp(moneyness[near], moneyness[far], high[far], left=np.inf, right=np.inf)
        excess = low[near] - ceiling * np.sqrt(maturity[far[0]] / maturity[near[0]])
        if (excess > _CALENDAR_SLACK).any():
            crossings.append(f"from {DAYS * maturity[near[0]]:.0f} to {DAYS * maturity[far[0]]:.0f} days")
    if crossings:
        yield f"the quotes have calendar arbitrage, which no model fits: total variance falls {', '.join(crossings)}"


def quote_table(selection: Selection, model_vols: np.ndarray) -> pl.DataFrame:
    chain, rows, (vol, bid, ask) = selection.smiles.chain, selection.rows, selection.vols
    columns = {
        "maturity": chain.maturity[rows],
        "strike": chain.strike[rows],
        "forward": selection.smiles.forwards()[rows],
    }
    columns |= {"bid_vol": bid, "ask_vol": ask, "market_vol": vol, "model_vol": model_vols}
    weight = selection.by_quote(selection.surface.weight)
    return pl.DataFrame(columns | {"weight": weight / weight.mean()}, nan_to_null=True)


def errors_by_expiry(maturity: np.ndarray, errors: np.ndarray) -> dict[float, tuple[int, float]]:
    maturities, expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)
    sizes = np.sqrt(np.bincount(expiry, errors**2) / counts)
    return {float(at): (int(count), float(size)) for at, count, size in zip(maturities, counts, sizes, strict=True)}


def share_inside_spread(selection: Selection, model_vols: np.ndarray) -> float | None:
    if not selection.smiles.chain.has_market:
        return None
    _, bid, ask = selection.vols
    return float((~(model_vols < bid - 1e-9) & ~(model_vols > ask + 1e-9)).mean())
