"""How well the quotes determine the parameters of a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpricer.calibration.parametric.descent import Point
from jaxpricer.calibration.parametric.parameters import NEAR_BOUND, Box, vector_indices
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
    errors = np.full(len(free), np.nan)
    if free.any() and np.isfinite(curvature).all():
        eigenvalues, eigenvectors = np.linalg.eigh(curvature / size / size[:, None])
        errors[free] = np.sqrt(eigenvectors**2 @ (1 / np.maximum(eigenvalues, 1e-30))) * point.scales[free] / size
    return errors


def scatter(point: Point, box: Box, quotes: int) -> float:
    """The standard deviation of one quote's vol error, allowing for the parameters spent."""
    return float(np.sqrt(point.loss * quotes / max(quotes - box.unknowns, 1)))


def standard_errors(model: Model, point: Point, box: Box, quotes: int) -> dict[str, Any]:
    """By parameter, with a list for one that has steps; None where there is no estimate."""
    errors = sensitivities(point, box, quotes) * scatter(point, box, quotes)
    known = [float(error) if np.isfinite(error) else None for error in errors]
    by_name: dict[str, Any] = {name: known[index] for name, index in vector_indices(type(model), box.times).items()}
    for name in by_name:
        if isinstance(curve := getattr(model, name), Curve):
            by_name[name] = by_name[name][: len(curve.times)]
    return by_name


def _labelled(model: Model, box: Box) -> Iterator[tuple[str, int]]:
    """The label of each value, and its index in the vector of parameters."""
    for name, index in vector_indices(type(model), box.times).items():
        if isinstance(index, slice):
            yield from ((step_label(name, end), index.start + at) for at, end in enumerate(getattr(model, name).times))
        else:
            yield name, index


def parameter_warnings(model: Model, point: Point, box: Box, selection: Selection) -> Iterator[str]:
    quotes, position = len(selection.rows), box.position(point.parameters)
    # Even in a perfect fit, a parameter is not identified if a hundredth of a vol point would overturn it.
    errors = sensitivities(point, box, quotes) * max(scatter(point, box, quotes), 1e-4)
    for name, at in _labelled(model, box):
        value = point.parameters[at]
        if min(position[at], 1 - position[at]) < NEAR_BOUND:
            yield f"{name} = {value:.6g} is on its {'lower' if position[at] < 0.5 else 'upper'} bound"
        elif errors[at] > (0.5 if box.signed[at] else value):
            yield f"{name} = {value:.6g} is not identified by these quotes (standard error {errors[at]:.2g})"
    if len(model.vol_columns()) > 1 and len(set(selection.surface.maturity)) == 1:
        yield "there is only one expiry, so today's variance and its later course are not identified separately"
    if quotes < 2 * box.unknowns:
        yield f"only {quotes} quotes were used"
    if box.times is not None:
        yield from quote_warnings(selection, "the steps of sigma and rho rest")
