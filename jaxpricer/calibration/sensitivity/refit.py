"""A fit's model after its quoted vols or its spot have moved, and it has been fitted again.

The weights and the premiums are held. Each parameter changes from its saved value as the best fit's does, so a fit that
stopped a little short of the best does not jump there.
"""

import copy
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpricer.calibration.parametric import steps
from jaxpricer.calibration.parametric.descent import pricer
from jaxpricer.calibration.parametric.parameters import Box, as_vector
from jaxpricer.calibration.parametric.search import Choices, Search
from jaxpricer.calibration.quotes import carry
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.selection import USUAL_MAX_SD, USUAL_MIN_DAYS, Filters
from jaxpricer.calibration.quotes.surface import Surface, arrange, start_from
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import declared, with_float64
from jaxpricer.errors import InputError
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.schedules import DAYS_PER_YEAR

# A shock never takes a quoted vol, or a forward, below this share of itself.
_LEAST_SHARE, _LEAST_FORWARD = 0.25, 0.01
# The shift between refits, as a share of the median vol: far above the optimiser's error, yet nearly quadratic.
_VOL_STEP = 0.025
# For a relative move of the spot up to this, a grid keeps its scales and starts from its saved values.
SMALL_SPOT_MOVE = 0.005
# It also keeps its scales for a shift up to this share of the median vol, which would move under half of them.
_SMALL_VOL_MOVE = 0.08

# A refit may be made ahead of need on another thread, and is then waited for and not made twice.
_one_at_a_time = threading.Lock()


class Move(NamedTuple):
    """An amount added to every quoted vol, and a relative move of the spot that leaves each strike's vol as it is."""

    vol: float = 0.0
    spot: float = 0.0

    def __str__(self) -> str:
        moves = {f"its vols moved by {self.vol:+g}": self.vol, f"its spot by {self.spot:+.2%}": self.spot}
        return " and ".join(text for text, size in moves.items() if size) or "its own quotes"


def quotes_of(fit: Fit) -> Surface:
    """The fit's quotes, as a surface of one-dimensional arrays."""
    assert fit.quotes is not None
    maturity, strike, forward, vol, weight = (
        fit.quotes[name].to_numpy() for name in ("maturity", "strike", "forward", "market_vol", "weight")
    )
    return Surface(maturity, np.log(forward / strike), vol, weight)


def _in_slices(quotes: Surface, loss: Loss, curve: ForwardCurve, usual_vol: np.ndarray | None = None) -> Any:
    from jaxpricer.calibration.local import slices

    trust = np.sqrt(quotes.weight) / loss.tolerance
    return slices.arrange(quotes.maturity, quotes.moneyness, quotes.vol, trust, curve.market(), usual_vol)


def fitted_slices(fit: Fit) -> Any:
    """The quotes as a grid's fit arranged them; or None if the grid is not one that was fitted to them."""
    assert fit.grid and fit.loss is not None
    if not fit.loss.tolerance:
        return None
    arranged = _in_slices(quotes_of(fit), fit.loss, fit.curve)
    laid_out = (arranged.slices.maturity, fit.grid.times), (arranged.slices.knots, np.log(fit.grid.tables()[0]))
    return arranged if all(one.shape == saved.shape and np.allclose(one, saved) for one, saved in laid_out) else None


def _shifted(vols: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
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


def _best_parameters(start: Model, quotes: Surface, loss: Loss) -> Model | None:
    surface = arrange(*quotes, tight=True)[0]
    times = steps.intervals_for(start, surface)
    box = Box.of(start := steps.on_intervals(start, times), loss.bounds, loss.fixed)
    search = Search(pricer(type(start), "auto"), box, Choices(Filters(), feller_penalty=loss.feller_penalty))
    state = search.run(surface, box.free(as_vector(start))[None])
    return steps.without_padding(search.model(state), times) if np.isfinite(state.best.loss) else None


class Refits:
    """The fit's model under moves of its market. Each refit is made when first needed, and cached."""

    def __init__(self, fit: Fit) -> None:
        assert fit.loss is not None
        self._fit, self._loss, self._saved = fit, fit.loss, with_float64(fit.model)
        self.quotes = quotes_of(fit)
        self._arranged: Any = fitted_slices(fit) if fit.grid else None
        self._best: dict[Move, Model] = {}
        self._bases: dict[Move, Model] = {}
        self._direction = np.ones(len(self.quotes.vol))
        self.vol_step = _VOL_STEP * float(np.median(self.quotes.vol))

    @classmethod
    def of(cls, fit: Fit) -> "Refits | None":
        """None if the fit was saved without its quotes, or has been given a model that was not fitted to them."""
        if fit.quotes is None or fit.loss is None:
            return None
        if fit.grid:
            return refits if (refits := cls(fit))._arranged else None
        return cls(fit) if {*fit.loss.bounds, *fit.loss.fixed} == fit.model.columns().keys() else None

    def along(self, direction: np.ndarray) -> "Refits":
        """Refits in which a move of the vols changes each quote by its own multiple of that move."""
        other = copy.copy(self)
        other._direction, other._best, other._bases = direction, {Move(): self._best_fit(Move())}, {}
        return other

    def after(self, move: Move) -> Model:
        return _combined(_moved_alike, self._saved, self._best_fit(Move()), self._best_fit(move))

    def nearby(self, shift: float) -> Model:
        """For a shift within `vol_step`: on the parabola through three fits, and so smooth enough to differentiate."""
        x = shift / self.vol_step

        def parabola(saved: Any, down: Any, up: Any, is_signed: bool) -> Any:
            return saved + x * (up - down) / 2 + x**2 * (up - 2 * saved + down) / 2

        return _combined(parabola, self._saved, *(self.after(Move(vol=side * self.vol_step)) for side in (-1, 1)))

    def _best_fit(self, move: Move) -> Model:
        with nullcontext() if move in self._best else _one_at_a_time:
            if move not in self._best:
                if grid := self._fit.grid:
                    model = self._best_grid(grid, move)
                else:
                    model = _best_parameters(self._saved, self._moved_quotes(move), self._loss)
                self._best[move] = jax.tree.map(np.asarray, self._checked(model, move))
        return self._best[move]

    def _checked(self, model: Model | None, move: Move) -> Model:
        if model is None:
            raise InputError(f"the {self._saved.name} model cannot be fitted again with {move}")
        return model

    def _forward_growth(self, maturity: np.ndarray, move: Move) -> np.ndarray:
        """The factor by which each forward grows. Cash dividends do not grow with the spot."""
        times, amounts = carry.paid_by(self._fit.dividends, maturity)
        cash = (amounts * np.exp(-self._fit.curve.rates(times)[0] * times)).sum(axis=-1)
        return np.maximum(1 + move.spot / (1 - cash / self._fit.spot), _LEAST_FORWARD)

    def _moved_quotes(self, move: Move) -> Surface:
        moneyness = self.quotes.moneyness + np.log(self._forward_growth(self.quotes.maturity, move))
        return self.quotes._replace(moneyness=moneyness, vol=_shifted(self.quotes.vol, move.vol * self._direction))

    def _best_grid(self, grid: WithLeverage, move: Move) -> Model | None:
        from jaxpricer.calibration.local.rows import Bootstrap, stacked

        curve, is_small = self._fit.curve, abs(move.spot) <= SMALL_SPOT_MOVE
        if move.spot:
            forwards = curve.forwards * self._forward_growth(curve.maturities, move)
            curve = curve._replace(spot=curve.spot * (1 + move.spot), forwards=forwards)
        # The knots follow the forwards and the vols, as in a new calibration. They follow the vols in whole steps, so
        # for a small move those scales are held, and the result is smooth in it.
        holds_scales = is_small and abs(move.vol) <= _SMALL_VOL_MOVE * np.median(self.quotes.vol)
        usual_vol = self._arranged.slices.usual_vol if holds_scales else None
        slices = _in_slices(self._moved_quotes(move), self._loss, curve, usual_vol).slices
        shift = np.median(move.vol * self._direction[self._arranged.slots], axis=1)
        base, loss = self._base_after(move) if grid.fitted_base else None, self._loss
        bootstrap = Bootstrap.of(
            type(grid), slices, np.float64(curve.spot), base, None, loss.level, loss.ceiling_growth
        )
        values = np.asarray(grid.tables()[1], float)
        starts = values if base else _shifted(values, shift[:, None])
        rows = stacked(row for _, row in bootstrap.fitted(starts if is_small else None))
        return bootstrap.model(rows.values) if np.isfinite(rows.prices).all() else None

    # The base model under a leverage is fitted first, and to fewer quotes.

    @property
    def saved_base(self) -> Any:
        return self._saved.fitted_base.from_fields(self._saved.fields())  # type: ignore[attr-defined]

    def _base_after(self, move: Move) -> Model:
        if move == Move():
            return self.saved_base
        return _combined(_moved_alike, self.saved_base, self.best_base(Move()), self.best_base(move))

    def best_base(self, move: Move) -> Model:
        """With the vol of variance of its own fit, before any mixing."""
        if move not in self._bases:
            quotes, saved = Surface(*(column[self.base_rows] for column in self._moved_quotes(move))), self.saved_base
            start, sigma = saved.mixed(1 / (self._fit.mixing or 1.0)), saved.columns()["sigma"]
            if self._fit.mixing == 0:
                guess = start_from(arrange(*quotes, tight=True)[0], type(saved))
                start = saved.from_fields(saved.fields() | {sigma: guess.fields()[sigma]})
            self._bases[move] = self._checked(_best_parameters(start, quotes, self._loss), move)
        return self._bases[move]

    @property
    def base_rows(self) -> np.ndarray:
        """Which quotes it is fitted to: of a chain with bids and asks, those in the usual window."""
        quotes, table = self.quotes, self._fit.quotes
        usual = abs(quotes.moneyness) <= USUAL_MAX_SD * quotes.vol * np.sqrt(quotes.maturity)
        usual &= DAYS_PER_YEAR * quotes.maturity >= USUAL_MIN_DAYS - 1e-9
        has_window = table is not None and table["ask_vol"].count() and usual.sum() >= len(self.saved_base.columns())
        return usual | (not has_window)
