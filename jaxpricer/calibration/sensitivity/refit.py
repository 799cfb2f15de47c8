"""A fit's model after every quoted implied vol has moved by the same amount, and it has been fitted again.

The forwards, the weights, the premiums and a grid's knots are held. Each parameter changes from its saved value as
the best fit's does, so a fit that stopped a little short of the best does not jump there.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.descent import pricer
from jaxpricer.calibration.parametric.parameters import Box, as_vector
from jaxpricer.calibration.parametric.search import Choices, Search
from jaxpricer.calibration.quotes.selection import USUAL_MAX_SD, USUAL_MIN_DAYS, Filters
from jaxpricer.calibration.quotes.surface import Surface, arrange, start_from
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import declared, with_float64
from jaxpricer.errors import InputError
from jaxpricer.io.values.dates import DAYS_PER_YEAR
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.square_root import SquareRootVariance

# A shock never takes a quoted vol below this share of itself.
_LEAST_SHARE = 0.25
# The shift between refits, as a share of the median vol: far above the optimiser's error, yet nearly quadratic.
_REFIT_STEP = 0.025


def quotes_of(fit: Fit) -> Surface:
    """The fit's quotes, as a surface of one-dimensional arrays."""
    assert fit.quotes is not None
    maturity, strike, forward, vol, weight = (
        fit.quotes[name].to_numpy() for name in ("maturity", "strike", "forward", "market_vol", "weight")
    )
    return Surface(maturity, np.log(forward / strike), vol, weight)


def fitted_slices(fit: Fit) -> Any:
    """The quotes as a grid's fit arranged them; or None if the grid is not one that was fitted to them."""
    from jaxpricer.calibration.local import repricing, slices

    assert fit.grid and fit.loss is not None
    if not fit.loss.tolerance:
        return None
    quotes, market = quotes_of(fit), repricing.smooth_market(fit.curve)
    trust = np.sqrt(quotes.weight) / fit.loss.tolerance
    arranged = slices.arrange(quotes.maturity, quotes.moneyness, quotes.vol, trust, market)
    laid_out = (arranged.slices.maturity, fit.grid.times), (arranged.slices.knots, np.log(fit.grid.tables()[0]))
    return arranged if all(one.shape == saved.shape and np.allclose(one, saved) for one, saved in laid_out) else None


def _shifted(vols: np.ndarray, shift: float) -> np.ndarray:
    return np.maximum(vols + shift, _LEAST_SHARE * vols)


def _combined(function: Callable[..., Any], *models: Model) -> Model:
    """Apply `function` to each parameter of the models. A value outside its range falls back to the first model's."""
    kind, fields = type(models[0]), {}
    for one in declared(kind):
        values = [model.fields()[one.column] for model in models]
        given = [value.values if isinstance(value, Curve) else value for value in values]
        combined = function(*given, is_signed=one.valid.low < 0)
        combined = np.where(one.valid.holds(combined), combined, given[0])[()]
        fields[one.column] = Curve.unchecked(values[0].times, combined) if isinstance(values[0], Curve) else combined
    return kind.from_fields(fields)


def _moved_alike(saved: Any, before: Any, after: Any, is_signed: bool) -> Any:
    """Move a saved value as the best fit moved: by the same amount if it is signed, or else by the same ratio."""
    return saved + (after - before) if is_signed else saved * np.where(before > 0, after / (before + 1e-300), 1.0)


def _best_parameters(start: Model, quotes: Surface, loss: Loss, shift: float) -> Model:
    surface = arrange(*quotes._replace(vol=_shifted(quotes.vol, shift)), tight=True)[0]
    times = steps.intervals_for(start, surface)
    box = Box.of(start := steps.on_intervals(start, times), loss.bounds, loss.fixed)
    search = Search(pricer(type(start), "auto"), box, Choices(Filters(), feller_penalty=loss.feller_penalty))
    state = search.run(surface, box.free(as_vector(start))[None])
    if not np.isfinite(state.best.loss):
        raise InputError(f"the {start.name} model cannot be fitted again with its vols moved by {shift:+g}")
    return steps.without_padding(search.model(state), times)


class Refits:
    """The fit's model under parallel shifts of its quoted vols. Each refit is made when first needed, and cached."""

    def __init__(self, fit: Fit) -> None:
        assert fit.loss is not None
        self._fit, self._loss, self._saved = fit, fit.loss, with_float64(fit.model)
        self._quotes = quotes_of(fit)
        self._arranged: Any = fitted_slices(fit) if fit.grid else None
        self._best: dict[float, Model] = {}
        self._bases: dict[float, Model] = {}
        self.step = _REFIT_STEP * float(np.median(self._quotes.vol))

    @classmethod
    def of(cls, fit: Fit) -> "Refits | None":
        """None if the fit was saved without its quotes, or has been given a model that was not fitted to them."""
        if fit.quotes is None or fit.loss is None:
            return None
        if fit.grid:
            return refits if (refits := cls(fit))._arranged else None
        return cls(fit) if {*fit.loss.bounds, *fit.loss.fixed} == fit.model.columns().keys() else None

    def after(self, shift: float) -> Model:
        return _combined(_moved_alike, self._saved, self._best_fit(0.0), self._best_fit(shift))

    def nearby(self, shift: float) -> Model:
        """For a shift within `step`: on the parabola through three fits, and so smooth enough to differentiate."""
        x = shift / self.step

        def parabola(saved: Any, down: Any, up: Any, is_signed: bool) -> Any:
            return saved + x * (up - down) / 2 + x**2 * (up - 2 * saved + down) / 2

        return _combined(parabola, self._saved, self.after(-self.step), self.after(self.step))

    def _best_fit(self, shift: float) -> Model:
        if shift not in self._best:
            if grid := self._fit.grid:
                model = self._best_grid(grid, shift)
            else:
                model = _best_parameters(self._saved, self._quotes, self._loss, shift)
            self._best[shift] = jax.tree.map(np.asarray, model)
        return self._best[shift]

    def _best_grid(self, grid: WithLeverage, shift: float) -> Model:
        from jaxpricer.calibration.local.rows import Bootstrap, stacked
        from jaxpricer.calibration.local.slices import VOL_STEP

        slices, values = self._arranged.slices, np.asarray(grid.tables()[1], float)
        growth = _shifted(slices.usual_vol, shift) / slices.usual_vol
        # The solver's domain follows the vols only in whole steps, so that a small shift leaves its error the same.
        usual_vol = slices.usual_vol * VOL_STEP ** np.trunc(np.log(growth) / np.log(VOL_STEP))
        slices = slices._replace(vols=_shifted(slices.vols, shift), usual_vol=usual_vol)
        spot, base = np.float64(self._fit.spot), self._base_after(grid.fitted_base, shift) if grid.fitted_base else None
        bootstrap = Bootstrap.of(type(grid), slices, spot, base, None, self._loss.level, self._loss.ceiling_growth)
        rows = stacked(row for _, row in bootstrap.fitted(values if base else _shifted(values, shift)))
        if not np.isfinite(rows.prices).all():
            raise InputError(f"the {self._saved.name} model cannot be fitted again with its vols moved by {shift:+g}")
        return bootstrap.model(rows.values)

    def _base_after(self, kind: type[SquareRootVariance], shift: float) -> Any:
        """The base model under a leverage, which is fitted first."""
        saved = kind.from_fields(self._saved.fields())
        if not shift:
            return saved
        for one in {0.0, shift} - self._bases.keys():
            self._bases[one] = _best_parameters(self._unmixed(saved), self._base_quotes(kind), self._loss, one)
        return _combined(_moved_alike, saved, self._bases[0.0], self._bases[shift])

    def _unmixed(self, saved: SquareRootVariance) -> Model:
        """With the vol of variance that the base model's own fit had, or a guess at it if the mixing was zero."""
        kind, sigma = type(saved), saved.columns()["sigma"]
        if self._fit.mixing != 0:
            return saved.mixed(1 / (self._fit.mixing or 1.0))
        guess = start_from(arrange(*self._base_quotes(kind), tight=True)[0], kind)
        return kind.from_fields(saved.fields() | {sigma: guess.fields()[sigma]})

    def _base_quotes(self, kind: type[Model]) -> Surface:
        """Of a chain with bids and asks, the base model is fitted to the usual window."""
        quotes, table = self._quotes, self._fit.quotes
        usual = abs(quotes.moneyness) <= USUAL_MAX_SD * quotes.vol * np.sqrt(quotes.maturity)
        usual &= DAYS_PER_YEAR * quotes.maturity >= USUAL_MIN_DAYS - 1e-9
        if table is None or not table["ask_vol"].count() or usual.sum() < len(kind.columns()):
            return quotes
        return Surface(*(column[usual] for column in quotes))
