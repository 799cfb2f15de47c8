"""Vega by quote: the chain rule from derivatives in a fit's parameters to derivatives in each quote's vol."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.descent import Objective, pricer
from jaxpricer.calibration.parametric.implicit import expand
from jaxpricer.calibration.parametric.parameters import Box, as_vector, vector_indices
from jaxpricer.calibration.parametric.search import finer_pricer
from jaxpricer.calibration.quotes.surface import Surface, arrange
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.calibration.sensitivity.refit import Move, Refits, fitted_slices, quotes_of
from jaxpricer.errors import InputError
from jaxpricer.models import Model

# By model column, each in the shape of the model's own value: a number, one for each step, or a grid.
Derivatives = Mapping[str, np.ndarray]

# A fit is at its best if Newton's step would gain less than this share of its loss, plus an error of 1e-6 in vol.
_MOST_GAIN, _NEGLIGIBLE_LOSS = 1e-3, 1e-12
# With a unit diagonal, the Hessian of a fit that the quotes determine has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-9


def _title(fit: Fit) -> str:
    return f"the {fit.model.name} fit" + (f" for {fit.underlying}" if fit.underlying else "")


def require_quotes(fit: Fit) -> None:
    if fit.quotes is None or fit.loss is None:
        raise InputError(
            f"{_title(fit)} was saved without its quotes, which vega by quote needs; "
            "refit it with this version's `jaxpricer calibrate`"
        )


def quote_vegas(fit: Fit) -> Callable[[Derivatives], np.ndarray]:
    """A function from derivatives in the model's columns to those in the market vol of each row of `fit.quotes`.

    The forwards, the weights and any premiums are held. The costly part is done here, once for any number of books.
    """
    require_quotes(fit)
    assert fit.quotes is not None and fit.loss is not None
    if fit.grid:
        return _through_a_grid(fit, fit.loss)
    return _through_parameters(fit, fit.model, fit.loss, quotes_of(fit))


def _not_the_best(fit: Fit) -> InputError:
    return InputError(f"{_title(fit)} is not the best fit to its quotes, so it has no vega by quote; refit it")


def _through_a_grid(fit: Fit, loss: Loss) -> Callable[[Derivatives], np.ndarray]:
    from jaxpricer.calibration.local import rows

    model = fit.grid
    assert model
    values, arranged = np.asarray(model.tables()[1]), fitted_slices(fit)
    if arranged is None or (model.table_holds_vols and model.fields()[model.vol_column]):
        raise _not_the_best(fit)
    refits = Refits(fit)
    base = refits.saved_base if model.fitted_base else None
    through_base = _through_the_base(fit, loss, refits) if base else None
    # One step from the saved rows shows whether they are the best, and gives the density at each expiry.
    bootstrap = rows.Bootstrap.of(
        type(model), arranged.slices, np.float64(fit.spot), base, 1, loss.level, loss.ceiling_growth
    )
    handed, refitted = zip(*bootstrap.fitted(values), strict=True)
    if not all(row.settled for row in refitted):
        raise _not_the_best(fit)

    def vegas(derivatives: Derivatives) -> np.ndarray:
        of_values = np.broadcast_to(derivatives.get(model.columns()[model.table_name], 0.0), values.shape)
        of_vols, of_base = bootstrap.gradient(handed, values, of_values)
        total = np.bincount(arranged.slots.ravel(), of_vols.ravel())
        if through_base:
            in_base = {column: derivatives.get(column, 0.0) + one for column, one in of_base.fields().items()}
            total[refits.base_rows] += through_base(in_base)
        return total

    return vegas


def _through_the_base(fit: Fit, loss: Loss, refits: Refits) -> Callable[[Derivatives], np.ndarray]:
    """The base model under a leverage moves as its own best fit does, and in proportion where it has been mixed."""
    best, saved = refits.best_base(Move()), refits.saved_base.fields()
    vegas = _through_parameters(fit, best, loss, Surface(*(column[refits.base_rows] for column in refits.quotes)))
    scales = {column: saved[column] / value if value > 0 else 1.0 for column, value in best.fields().items()}
    return lambda derivatives: vegas({column: scale * derivatives[column] for column, scale in scales.items()})


def _through_parameters(fit: Fit, fitted: Model, loss: Loss, quotes: Surface) -> Callable[[Derivatives], np.ndarray]:
    (surface, slots), weight = arrange(*quotes, tight=True), quotes.weight
    times = steps.intervals_for(fitted, surface)
    model = steps.on_intervals(fitted, times)
    box, parameters = Box.of(model, loss.bounds, loss.fixed), as_vector(model)
    objective = Objective(surface, box, np.float64(loss.feller_penalty), np.float64(loss.step_penalty))

    expansion = expand(method := pricer(type(model), "auto"), objective, parameters)
    if finer := finer_pricer(method, expansion.loss, expansion.pricer_error):
        expansion = expand(finer, objective, parameters)
    matrix, scales = expansion.scaled_hessian(expansion.interior(box, parameters))
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"{_title(fit)} has no vega by quote, since its quotes do not determine its parameters or it stopped "
            "short of their best values; refit it, with --fix for any parameter that it warns of"
        )
    inverse = np.linalg.inv(matrix) * np.outer(scales, scales)
    if expansion.gradient @ inverse @ expansion.gradient / 2 > _MOST_GAIN * expansion.loss + _NEGLIGIBLE_LOSS:
        raise _not_the_best(fit)
    by_quote = expansion.vol_slopes.reshape(len(parameters), -1)[:, np.unique(slots, return_index=True)[1]]
    moves = inverse @ by_quote * (2 * weight / weight.sum())

    def vegas(derivatives: Derivatives) -> np.ndarray:
        total = np.zeros(len(weight))
        for name, index in vector_indices(type(model), times).items():
            given = np.atleast_1d(derivatives.get(model.columns()[name], 0.0))
            total += given @ np.atleast_2d(moves[index])[: len(given)]
        return total

    return vegas
