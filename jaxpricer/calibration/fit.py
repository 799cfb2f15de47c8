"""Calibration, from quotes to a `Fit`."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration import diagnostics, outliers, premiums
from jaxpricer.calibration.descent import Descent, Objective, Optimiser, begin, descend, pricer
from jaxpricer.calibration.parameters import Box, as_model, as_vector, scattered
from jaxpricer.calibration.result import Fit
from jaxpricer.calibration.selection import Filters, Selection, as_smiles, select
from jaxpricer.calibration.surface import Surface, start_from
from jaxpricer.declarations.record import shape_of
from jaxpricer.engines.method import Method
from jaxpricer.errors import FitWarning, InputError
from jaxpricer.models import Model

if TYPE_CHECKING:
    import optax

Progress = Callable[[int, float], None]
Bounds = Mapping[str, tuple[float, float]]
MAX_STARTS = 1_000
_WILD_ROUNDS = 6
# By default, the most steps and how many run between two reports of progress: for Levenberg-Marquardt, and for others.
_STEPS, _FIRST_ORDER_STEPS = (300, 25), (3000, 100)
# A fit is run again on a finer pricer if that one's error is above this share of the loss, and above the vol error that
# this many times its tolerance makes. Less would compile a second kernel for a change that no quote could show.
_VISIBLE_NOISE, _TOLERANCES = 1e-4, 100
# Premiums have settled when the fitted model's would move the vols by less than this share of its error, or than this.
_SETTLED_SHARE, _SETTLED_VOL, _PREMIUM_ROUNDS = 0.02, 1e-5, 30
# Curves may be thinned as far as would move a vol by this many times that, at the very most.
_THINNING = 2.0
# Curves that only parity gave double the cost of a premium, and move vols by a few hundredths of a point. A fit whose
# error is above this would not show that, and takes each expiry's flat rates, for one round.
_TOO_ROUGH_FOR_CURVES, _FLAT_ROUNDS = 0.003, 1


@dataclass(frozen=True)
class _Search:
    method: Method
    optimiser: Optimiser | None
    box: Box
    feller_penalty: float
    max_steps: int | None
    progress: Progress | None

    def _descend(self, optimiser: Optimiser, surface: Surface, free: Numeric) -> Descent:
        """Run the compiled loop in stretches, so that progress can be shown and an interrupt heard."""
        objective = Objective(surface, self.box, np.float64(self.feller_penalty))
        limit, stretch = _STEPS if optimiser.chosen == "lm" else _FIRST_ORDER_STEPS
        limit = limit if self.max_steps is None else self.max_steps
        state = begin(optimiser, objective, free)
        for until in range(stretch, limit + stretch, stretch):
            state = descend(self.method, optimiser, objective, state, np.int64(min(until, limit)))
            if self.progress:
                self.progress(int(state.steps), float(state.best.loss) ** 0.5)
            if state.finished:
                break
        return state

    def run(self, surface: Surface, starts: Numeric) -> Descent:
        first = self.optimiser or Optimiser("lm")
        best = min((self._descend(first, surface, free) for free in starts), key=lambda state: state.best.loss)
        if not best.stationary and self.optimiser is None and self.max_steps is None:
            best = min(
                self._descend(Optimiser("lbfgs"), surface, best.best.free), best, key=lambda state: state.best.loss
            )
        tolerable = max(_VISIBLE_NOISE * float(best.best.loss), (_TOLERANCES * self.method.tolerance("standard")) ** 2)
        if best.best.noise > tolerable and self.method.level < 2 and (finer := self.method.refined()):
            return replace(self, method=finer).run(surface, best.best.free[None])
        return best


def _without_wild_quotes(
    search: _Search, selection: Selection, state: Descent, starts: Callable[[Surface], Numeric]
) -> tuple[Selection, Descent]:
    """Set wild quotes aside and fit afresh. They may have dragged the fit from good ones, so all are judged again."""
    kept, wild = selection, np.zeros(len(selection.rows), dtype=bool)
    for _ in range(_WILD_ROUNDS):
        found = outliers.wild_quotes(selection, selection.by_quote(state.best.vols))
        if (found == wild).all() or (~found).sum() < 2 * (search.box.high > search.box.low).sum():
            break
        kept, wild = selection.without(found), found
        state = search.run(kept.surface, starts(kept.surface))
    return kept, state


def _starting_model(model: Any, surface: Surface, fixed: Collection[str], bounds: Bounds | None) -> Model:
    start = model.model if isinstance(model, Fit) else model
    if isinstance(start, type) and issubclass(start, Model):
        start = start_from(surface, start, bounds)
    if not isinstance(start, Model) or shape_of(start):
        raise InputError(f"model must be a model class, one model to start from, or a Fit, not {model!r}")
    values = {name: getattr(start, name) for name in start.columns()}
    return type(start)(
        **values | {name: fixed[name] for name in values if isinstance(fixed, Mapping) and name in fixed}
    )


class _Stripped(NamedTuple):
    """A fit, and the vols of its model's true prices, stripped of their premiums as the market's were."""

    selection: Selection
    state: Descent
    model_vols: np.ndarray
    doubts: tuple[str, ...] = ()


def _refit(search: _Search, selection: Selection, near: Numeric) -> tuple[Selection, Descent]:
    return _without_wild_quotes(search, selection, search.run(selection.surface, near), lambda _: near)


def _stripping(selection: Selection, model: Model, rows: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, float]:
    """The premiums, with the model's own for these rows, and how far those would move the vols that are fitted."""
    smiles, premium = selection.smiles, selection.smiles.premium.copy()
    found = prices[rows] - smiles.prices(model, rows)
    if not np.isfinite(found).all():
        raise InputError(f"the fitted {model.name} model cannot price these quotes' premiums; try tighter bounds")
    premium[rows] = found if smiles.chain.quotes.dividends else np.maximum(found, 0.0)
    moves = smiles.with_premium(premium).vols(smiles.chain.price)[selection.rows] - selection.vols[0]
    return premium, np.average(np.nan_to_num(moves) ** 2, weights=selection.by_quote(selection.surface.weight)) ** 0.5


def _with_own_premiums(
    search: _Search, kind: type[Model], filters: Filters, selection: Selection, state: Descent
) -> _Stripped:
    """Strip the premiums that the fitted model gives and fit again, until they settle.

    That takes many rounds on curves, so there they use a coarse grid, plus what the standard one last added to it.
    """
    mixing, wanted = premiums.Mixing(), premiums.rows_that_matter(selection)
    flat = not selection.smiles.chain.has_term_structure and state.best.loss > _TOO_ROUGH_FOR_CURVES**2
    correction, last = np.zeros(len(wanted)), _FLAT_ROUNDS if flat else _PREMIUM_ROUNDS
    for done in range(last + 1):
        smiles, used, model = selection.smiles, selection.rows, as_model(kind, state.best.parameters)
        settled = max(_SETTLED_SHARE * float(state.best.loss) ** 0.5, _SETTLED_VOL)
        wanted |= premiums.rows_that_matter(selection)
        rows, prices, move = np.flatnonzero(wanted), np.full(len(wanted), np.nan), 0.0
        priced = partial(premiums.model_prices, smiles, model, rows, np.inf if flat else _THINNING * settled)
        if not flat:
            prices[rows] = priced("fast") + correction[rows]
            premium, move = _stripping(selection, model, rows, prices)
        if move <= settled or done == last:
            exact = priced("standard")
            mixing.shift(change := np.nan_to_num(exact - prices[rows]))
            prices[rows], correction[rows] = exact, correction[rows] + change
            premium, move = _stripping(selection, model, rows, prices)
            if (done and move <= settled) or done == last:
                break
        premium[rows] = mixing.next(smiles.premium[rows], premium[rows])
        selection, state = _refit(search, select(smiles.with_premium(premium), filters), state.best.free[None])

    true_vols = smiles.vols(prices)[used]
    # A far option's price can be below the grid's error, and then it has no premium to speak of.
    resolved = (prices[used] > 1e-4 * smiles.curve.spot) & (true_vols > 0)
    unsettled = f"the premiums did not settle: another round would move the vols by {100 * move:.2g} points"
    model_vols = np.where(resolved, true_vols, selection.by_quote(state.best.vols))
    return _Stripped(selection, state, model_vols, (unsettled,) if move > settled and not flat else ())


def anticipate_fit(model: Any, engine: str, optimizer: "optax.GradientTransformation | str | None") -> None:
    """Have the fit's kernel load from the cache while the quotes are being read."""
    kind = model if isinstance(model, type) else type(model.model if isinstance(model, Fit) else model)
    if issubclass(kind, Model):
        descend.anticipate(pricer(kind, engine), Optimiser.of(optimizer or "lm"))


def calibrate(
    quotes: Any,
    model: type[Model] | Model | Fit,
    *,
    engine: str = "auto",
    optimizer: "optax.GradientTransformation | str | None" = None,
    weights: str | None = None,
    min_days: float | None = None,
    max_days: float | None = None,
    max_sd: float | None = None,
    fixed: Mapping[str, float] | Collection[str] = (),
    bounds: Bounds | None = None,
    feller_penalty: float = 0.0,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to quotes: minimise sum(weight * (model vol - market vol)^2) / sum(weight).

    Args:
        quotes: From `read_quotes`, or anything that it reads.
        model: A model class, to start from the data; or a model or an earlier `Fit` to start from.
        engine: "auto" or "fourier", or "spectral" to fit through the Laplace solver.
        optimizer: Any Optax optimiser, or "lm" or "lbfgs". By default Levenberg-Marquardt steps come first, and L-BFGS
            takes over if they stall.
        weights: "equal", or "spread" for the inverse square of the bid-ask in vol.
        min_days, max_days: The expiries to keep.
        max_sd: Keep quotes with |ln(K / F)| <= max_sd * vol * sqrt(T).
        fixed: Parameters to hold: values by name, or names that keep their starting value.
        bounds: (low, high) by parameter name.
        feller_penalty: The weight of max(sigma^2 - 2 kappa theta, 0)^2 in the loss.
        starts: How many starts to try, scattered by `seed`: by default 1, or 4 for a model with jumps; at most 1,000.
        max_steps: The most optimiser steps for each start.
        progress: Called now and then with the number of steps and the weighted error so far.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> round(float(jp.calibrate(quotes, jp.BlackScholes).model.vol), 8)
    0.25
    """
    optimiser = None if optimizer is None else Optimiser.of(optimizer)
    for name, value, least in (
        ("feller_penalty", feller_penalty, 0),
        ("starts", starts, 1),
        ("max_steps", max_steps, 1),
        ("seed", seed, 0),
    ):
        if value is not None and not least <= value < np.inf:
            raise InputError(f"{name} must be at least {least}, not {value!r}")
    if starts and starts > MAX_STARTS:
        raise InputError(f"starts must be at most {MAX_STARTS:,}, not {starts:,}")
    anticipate_fit(model, engine, optimizer)
    filters = Filters(weights, min_days, max_days, max_sd)
    selection = select(as_smiles(quotes), filters)
    start = _starting_model(model, selection.surface, fixed, bounds)
    kind, box = type(start), Box.of(start, bounds or {}, fixed)
    if len(selection.rows) < (unknowns := (box.high > box.low).sum()):
        raise InputError(
            f"{len(selection.rows)} usable quotes cannot determine {unknowns} parameters; add quotes, or use --fix"
        )

    search = _Search(pricer(kind, engine), optimiser, box, feller_penalty, max_steps, progress)

    def starting_points(surface: Surface) -> Numeric:
        first = _starting_model(model, surface, fixed, bounds)
        others = scattered(first, (starts or (1 if first.jumps is None else 4)) - 1, seed)
        return box.free(np.vstack([as_vector(first), others]))

    state = search.run(selection.surface, starting_points(selection.surface))
    if not np.isfinite(state.best.loss):
        raise InputError(
            f"the {kind.name} model cannot price these quotes from this start; try another start or tighter bounds"
        )
    selection, state = _without_wild_quotes(search, selection, state, starting_points)
    if premiums.has_premium(selection.smiles):
        found = _with_own_premiums(search, kind, filters, selection, state)
    else:
        found = _Stripped(selection, state, selection.by_quote(state.best.vols))
    fit = _report(found, kind, box, engine)
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return fit


def _report(found: _Stripped, kind: type[Model], box: Box, engine: str) -> Fit:
    selection, state, model_vols, unsettled = found
    point, count, source = state.best, len(selection.rows), selection.smiles.chain.quotes
    model = as_model(kind, np.clip(point.parameters, box.low, box.high))
    errors = model_vols - selection.vols[0]
    spreads = diagnostics.sensitivities(point, box, count) * diagnostics.scatter(point, box, count)
    stalled = (
        []
        if state.stationary
        else [f"the fit did not converge in {state.steps} steps; try more --starts or --max-steps"]
    )
    rejections = list(outliers.reasons_to_reject(selection, model_vols))
    doubts = (*selection.smiles.market.doubts, *diagnostics.parameter_warnings(model, point, box, selection))
    return Fit(
        model=model,
        curve=selection.smiles.curve,
        rmse_vol=float(np.sqrt(np.mean(errors**2))),
        quotes_used=count,
        converged=bool(state.stationary) and not rejections,
        date=source.date,
        underlying=source.underlying,
        style=source.style,
        engine=engine,
        steps=int(state.steps),
        standard_errors={
            name: float(spread) if np.isfinite(spread) else None
            for name, spread in zip(kind.columns(), spreads, strict=True)
        },
        expiry_errors=diagnostics.errors_by_expiry(selection.smiles.chain.maturity[selection.rows], errors),
        inside_spread=diagnostics.share_inside_spread(selection, model_vols),
        dropped=selection.dropped,
        notes=(*source.notes, *selection.smiles.notes()),
        warnings=(*rejections, *stalled, *unsettled, *doubts),
        quotes=diagnostics.quote_table(selection, model_vols),
        dividends=source.dividends,
    )
