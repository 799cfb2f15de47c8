"""The fit of a local vol or a leverage, from a selection of quotes to a `Fit`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpricer.calibration.local import repricing
from jaxpricer.calibration.local.expiry import Row
from jaxpricer.calibration.local.loss import CEILING_GROWTH, LOWEST, ceiling
from jaxpricer.calibration.local.rows import Bootstrap, stacked
from jaxpricer.calibration.local.slices import arrange
from jaxpricer.calibration.local.trust import edge_weights, half_spread, scatter, tolerance_for, trust_in
from jaxpricer.calibration.parametric.fit import fit_parameters
from jaxpricer.calibration.parametric.search import Choices
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.selection import Selection, select
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.calibration.results import diagnostics, outliers
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.misses import misses, reprices
from jaxpricer.calibration.results.outcome import fit_of
from jaxpricer.calibration.results.saved import COARSEST_LEVEL, FINEST_LEVEL, Loss
from jaxpricer.errors import InputError, choice
from jaxpricer.market import Underlying
from jaxpricer.models import BlackScholes, Heston, Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pricing.implied.smile import vols_of
from jaxpricer.schedules import DAYS_PER_YEAR

_OUTLIER_ROUNDS, _PREMIUM_ROUNDS = 3, 5
# Premiums have converged when another round would move the vols by less than this share of tolerance, or this amount.
_SETTLED_SHARE, _SETTLED_VOL = 0.1, 2e-5
# A fit is repeated on a finer grid if repricing adds this much to its mean error, in units of the quotes' tolerances,
# or moves this share of the quotes outside their bid-ask.
_VISIBLE_GAP, _VISIBLE_LOSS = 0.15, 0.02
# The grid cannot follow a first forward that is more than this many standard deviations from the spot.
_STEEPEST_START = 2.0
# Premiums start from those of Heston, or of a flat vol if there are fewer quotes than this.
_QUOTES_FOR_HESTON = 10
_MOST_NAMED = 4


class _TableFit(NamedTuple):
    selection: Selection
    bootstrap: Bootstrap
    rows: Row  # each member has an axis for the expiries
    tolerance: float
    own_vols: np.ndarray  # by quote, on the grid that was fitted on
    trust: np.ndarray
    places: np.ndarray  # as in `Arranged`

    @property
    def model(self) -> WithLeverage:
        return self.bootstrap.model(self.rows.values)

    def repriced(self) -> np.ndarray:
        """The vols on a finer grid, since a fit can exploit the error of its own."""
        prices = self.bootstrap._replace(level=self.bootstrap.level + 1).prices(self.rows.values)
        return vols_of(prices.ravel()[self.places], *_coordinates(self.selection))


def _coordinates(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """The maturity and the moneyness of each quote."""
    return selection.smiles.chain.maturity[selection.rows], selection.by_quote(selection.surface.moneyness)


def _usable_curve(selection: Selection) -> ForwardCurve:
    """The forward curve, less any unfitted first expiries whose forwards a stale spot would have to jump to reach."""
    curve, (maturity, _) = selection.smiles.curve, _coordinates(selection)
    std_devs = np.median(selection.vols[0][maturity == maturity.min()]) * np.sqrt(curve.maturities)
    gentle = abs(np.log(curve.forwards / curve.spot)) <= _STEEPEST_START * std_devs
    first = np.argmax(gentle | (curve.maturities >= maturity.min()))
    return ForwardCurve(curve.spot, curve.maturities[first:], curve.forwards[first:], curve.discounts[first:])


@dataclass(frozen=True)
class _Fitter:
    kind: type[WithLeverage]
    base: Model | None  # what the leverage multiplies, unless the grid is a local vol
    choices: Choices
    curve: ForwardCurve
    level: int

    def weighs_by_spread(self, selection: Selection) -> bool:
        return selection.smiles.chain.has_market and self.choices.filters.weights != "equal"

    def _tolerance(self, selection: Selection, weight: np.ndarray) -> float:
        """Half the bid-ask where there is one, and otherwise what the quotes' own scatter suggests."""
        mid, bid, ask = selection.vols
        if self.weighs_by_spread(selection):
            return half_spread(weight)
        if np.isfinite(ask - bid).any():
            return float(np.nanmedian(ask - bid)) / 2
        return tolerance_for(scatter(*_coordinates(selection), mid), self.base is not None)

    def run(self, selection: Selection, near: _TableFit | None = None) -> _TableFit:
        curve, weight = self.curve, selection.by_quote(selection.surface.weight)
        trust = trust_in(weight, self._tolerance(selection, weight), self.base is not None)
        slices, _, places = arrange(*_coordinates(selection), selection.vols[0], trust, curve.market())
        spot = np.float64(curve.spot)
        bootstrap = Bootstrap.of(self.kind, slices, spot, self.base, self.choices.max_steps, self.level)
        bootstrap.start_compiling()
        fitted: list[Row] = []
        for _, row in bootstrap.fitted(None if near is None else near.rows.values):
            if not np.isfinite(row.prices).all():
                days = DAYS_PER_YEAR * slices.maturity[len(fitted)]
                raise InputError(f"the quotes at {days:.0f} days cannot be fitted; check them, or try --max-sd")
            fitted.append(row)
            if self.choices.progress:
                self.choices.progress(sum(int(one.steps) for one in fitted), np.nan)
        rows = stacked(fitted)
        vols = vols_of(rows.prices.ravel()[places], *_coordinates(selection))
        return _TableFit(selection, bootstrap, rows, float(np.mean(trust**2) ** -0.5), vols, trust, places)


def _without_outliers(fitter: _Fitter, selection: Selection) -> _TableFit:
    result = fitter.run(selection)
    for _ in range(_OUTLIER_ROUNDS):
        is_outlier = outliers.find_outliers(result.selection, result.own_vols)
        if not is_outlier.any() or is_outlier.all():
            break
        result = fitter.run(result.selection.without(is_outlier))
    return result


def _resolved(fitter: _Fitter, result: _TableFit) -> tuple[_Fitter, _TableFit, np.ndarray]:
    """Refit on finer grids until repricing agrees. Returns the last fitter, its result and the repriced vols."""
    while True:
        vols, market = result.repriced(), result.selection.vols[0]
        gap = np.mean(result.trust * (abs(vols - market) - abs(result.own_vols - market)))
        lost = np.mean(misses(result.selection, result.own_vols) == 0) - np.mean(misses(result.selection, vols) == 0)
        if not (gap > _VISIBLE_GAP or lost > _VISIBLE_LOSS) or fitter.level == FINEST_LEVEL:
            return fitter, result, vols
        fitter = replace(fitter, level=fitter.level + 1)
        result = fitter.run(result.selection, result)


def _with_own_premiums(fitter: _Fitter, result: _TableFit, vols: np.ndarray) -> tuple[_TableFit, np.ndarray, list[str]]:
    """Replace a simpler model's early-exercise premiums by the fitted model's own, and refit until they converge."""
    selection, applied = result.selection, np.zeros(len(vols))
    market = Underlying.of(replace(fit_of(selection, result.model, vols, (), ()), curve=fitter.curve).market())
    for done in range(_PREMIUM_ROUNDS + 1):
        gaps = repricing.premium_gaps(selection, result.model, market, vols)
        moves = gaps - applied
        size, share = (float(np.mean(one**2)) ** 0.5 for one in (moves, moves * result.trust))
        settled = size < _SETTLED_VOL or share < _SETTLED_SHARE
        if settled or done == _PREMIUM_ROUNDS:
            break
        result, applied = fitter.run(replace(selection, vols=selection.vols - gaps), result), gaps
        vols = result.repriced()
    warning = f"the premiums did not settle: another round would move the vols by {100 * size:.2g} points"
    return result, vols + moves, [] if settled else [warning]


def _in_days(maturities: np.ndarray) -> str:
    days = [f"{DAYS_PER_YEAR * maturity:.0f}" for maturity in maturities]
    return ", ".join(days[:_MOST_NAMED] + ["..."] * (len(days) > _MOST_NAMED)) + " days"


def _stalled(result: _TableFit, vols: np.ndarray) -> np.ndarray:
    """The expiries whose search ran out of steps while some quote was still outside its tolerance."""
    missed = result.trust * abs(vols - result.selection.vols[0]) > 1
    unsettled = result.bootstrap.slices.maturity[~result.rows.settled]
    return np.intersect1d(unsettled, _coordinates(result.selection)[0][missed])


def _grid_warnings(result: _TableFit, what: str) -> Iterator[str]:
    slices, values, expiries = result.bootstrap.slices, result.rows.values, np.unique(_coordinates(result.selection)[0])
    if len(expiries) == 1:
        yield f"there is only one expiry, so the {what} is the same at all times; other maturities are a guess"
    usual = slices.usual_vol[:, None] if result.model.table_holds_vols else 1.0
    low, high = (side(slices.log_strikes, axis=1, keepdims=True) for side in (np.min, np.max))
    highest = ceiling((slices.knots - slices.log_forward[:, None]) / slices.std_dev[:, None], CEILING_GROWTH)
    extreme = (slices.knots >= low) & (slices.knots <= high) & ((values < LOWEST * usual) | (values > highest * usual))
    if len(maturities := np.intersect1d(slices.maturity[extreme.any(axis=1)], expiries)):
        yield (
            f"the {what} is at its limit among the strikes at {_in_days(maturities)}, "
            "where the quotes have arbitrage or come near it"
        )


def _check_for_local_vol(choices: Choices) -> None:
    choice("engine", choices.engine, ("auto", "spectral"))
    for flag in choices.about_parameters():
        raise InputError(f"{flag} does not apply to local_vol, which is a grid that is fitted one expiry at a time")


def _plain_fit(selection: Selection, model: Any, kind: type[WithLeverage], choices: Choices) -> tuple[Fit, Selection]:
    """The base model that a leverage multiplies; or for a local vol, a model that gives first premiums and forwards."""
    if (base := kind.fitted_base) is None:
        simple = Heston if len(selection.rows) >= _QUOTES_FOR_HESTON else BlackScholes
        return fit_parameters(selection, simple, Choices(choices.filters, progress=choices.progress))
    start = model.model if isinstance(model, Fit) else model
    if isinstance(start, kind):
        earlier = model.mixing if isinstance(model, Fit) and model.mixing is not None else 1.0
        start = base.from_fields(start.fields()).mixed(1 / earlier) if earlier else base
    return fit_parameters(selection, start if isinstance(start, base) else base, choices)


def fit_grid(smiles: Smiles, model: Any, kind: type[WithLeverage], choices: Choices, mixing: float) -> Fit:
    """`model` is the caller's start, of this `kind`."""
    is_leverage, has_premium = kind.fitted_base is not None, premiums.has_premium(smiles)
    what, base, extras = kind.table_title, None, dict[str, Any]()
    loss = Loss({})
    if not is_leverage:
        _check_for_local_vol(choices)
    # The smiles come with Black-Scholes premiums at flat rates, which are too rough a start for curves or dividends.
    if is_leverage or (has_premium and smiles.chain.has_term_structure):
        plain, stripped = _plain_fit(select(smiles, choices.filters), model, kind, choices)
        smiles = stripped.smiles
    selection = select(smiles, choices.filters.unlimited())
    warnings = list(diagnostics.quote_warnings(selection, f"the shape of the {what} rests"))
    if is_leverage:
        assert kind.fitted_base
        base = kind.fitted_base.from_fields(plain.model.fields()).mixed(mixing)
        errors, loss = plain.standard_errors, plain.loss or loss
        extras = {"mixing": mixing, "standard_errors": errors | {"sigma": errors["sigma"] and mixing * errors["sigma"]}}
        warnings += [f"under the leverage, {text}" for text in plain.warnings if text.split()[0] in base.columns()]

    fitter = _Fitter(kind, base, choices, curve := _usable_curve(selection), COARSEST_LEVEL if is_leverage else 0)
    fitter, result, vols = _resolved(fitter, _without_outliers(fitter, selection))
    # Under a leverage the weights also serve the base model, which has already been fitted.
    if not is_leverage and fitter.weighs_by_spread(selection) and not reprices(result.selection, vols):
        result = fitter.run(result.selection.reweighted(edge_weights(vols, *result.selection.vols)), result)
        vols = result.repriced()
    if has_premium:
        result, vols, unsettled = _with_own_premiums(fitter, result, vols)
        warnings += unsettled
    stalled = _stalled(result, vols)
    fit = fit_of(
        result.selection,
        result.model,
        vols,
        faults=[f"the fit did not converge at {_in_days(stalled)}; try more --max-steps"] * bool(len(stalled)),
        warnings=(*warnings, *_grid_warnings(result, what)),
        engine=choices.engine,
        steps=int(result.rows.steps.sum()),
        loss=loss._replace(tolerance=result.tolerance, level=fitter.level, ceiling_growth=CEILING_GROWTH),
        **extras,
    )
    lost = np.setdiff1d(fit.curve.maturities, curve.maturities)
    note = f"The forwards at {_in_days(lost)} are too far from the spot for a {what} to follow, and were left out."
    return replace(fit, curve=curve, notes=fit.notes + (note,) * bool(len(lost)))
