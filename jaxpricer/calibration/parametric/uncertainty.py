"""How well the quotes determine the parameters of a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpricer.calibration.parametric.descent import Point
from jaxpricer.calibration.parametric.parameters import NEAR_BOUND, Box, places
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.results.diagnostics import quote_warnings
from jaxpricer.calibration.results.fit import step_label
from jaxpricer.curves import Curve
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
            yield from ((step_label(name, end), place.start + at) for at, end in enumerate(getattr(model, name).times))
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
