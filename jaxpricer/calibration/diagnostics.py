"""How far a fit can be trusted."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxpricer.calibration.descent import Point
from jaxpricer.calibration.parameters import Box
from jaxpricer.calibration.selection import Selection
from jaxpricer.models import Model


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
    return float(np.sqrt(point.loss * quotes / max(quotes - (box.high > box.low).sum(), 1)))


def parameter_warnings(model: Model, point: Point, box: Box, selection: Selection) -> Iterator[str]:
    quotes, position = len(selection.rows), box.position(point.parameters)
    # Even a perfect fit has not found a parameter that a hundredth of a vol point would overturn.
    errors = sensitivities(point, box, quotes) * max(scatter(point, box, quotes), 1e-4)
    for at, (name, value) in enumerate(zip(model.columns(), point.parameters, strict=True)):
        if min(position[at], 1 - position[at]) < 2e-3:
            yield f"{name} = {value:.6g} is on its {'lower' if position[at] < 0.5 else 'upper'} bound"
        elif errors[at] > (0.5 if box.signed[at] else value):
            yield f"{name} = {value:.6g} is not identified by these quotes (standard error {errors[at]:.2g})"
    if model.stochastic_variance and len(set(selection.surface.maturity)) == 1:
        yield "there is only one expiry, so today's variance and its later course are not identified separately"
    if quotes < 2 * (box.high > box.low).sum():
        yield f"only {quotes} quotes were used"


def quote_table(selection: Selection, model_vols: np.ndarray) -> pl.DataFrame:
    chain, rows, (vol, bid, ask) = selection.smiles.chain, selection.rows, selection.vols
    columns = {
        "maturity": chain.maturity[rows],
        "strike": chain.strike[rows],
        "forward": selection.smiles.forwards()[rows],
    }
    return pl.DataFrame(
        columns | {"bid_vol": bid, "ask_vol": ask, "market_vol": vol, "model_vol": model_vols}, nan_to_null=True
    )


def errors_by_expiry(maturity: np.ndarray, errors: np.ndarray) -> dict[float, tuple[int, float]]:
    maturities, expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)
    sizes = np.sqrt(np.bincount(expiry, errors**2) / counts)
    return {float(at): (int(count), float(size)) for at, count, size in zip(maturities, counts, sizes, strict=True)}


def share_inside_spread(selection: Selection, model_vols: np.ndarray) -> float | None:
    if not selection.smiles.chain.has_market:
        return None
    _, bid, ask = selection.vols
    return float((~(model_vols < bid - 1e-9) & ~(model_vols > ask + 1e-9)).mean())
