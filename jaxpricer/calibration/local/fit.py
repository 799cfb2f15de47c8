"""The fit of a local vol or a leverage, from a selection of quotes to a `Fit`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpricer.calibration.local import repricing
from jaxpricer.calibration.local.expiry import Row
from jaxpricer.calibration.local.loss import CEILING_GROWTH, LOWEST, ceiling
from jaxpricer.calibration.local.rows import March, mixed, stacked
from jaxpricer.calibration.local.slices import arrange
from jaxpricer.calibration.local.trust import half_spread, scatter, tolerance_for, trust_in
from jaxpricer.calibration.parametric.fit import Choices, fit_parameters
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.selection import DAYS, Selection, select
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.calibration.results import diagnostics, outliers
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.misses import misses
from jaxpricer.calibration.results.outcome import fit_of
from jaxpricer.calibration.results.saved import COARSEST_LEVEL, FINEST_LEVEL, Loss
from jaxpricer.engines.case import Underlying
from jaxpricer.errors import InputError, choice
from jaxpricer.models import BlackScholes, Heston, HestonSLV
from jaxpricer.models.local import Leveraged

_WILD_ROUNDS, _PREMIUM_ROUNDS = 3, 5
# Premiums have settled when another round would move the vols by this share of what they allow, or by this much.
_SETTLED_SHARE, _SETTLED_VOL = 0.1, 2e-5
# A fit is made again on a finer grid if repricing adds this much to its mean error, in units of what quotes allow.
# Or if it takes this share of them outside their bid-ask.
_VISIBLE_GAP, _VISIBLE_LOSS = 0.15, 0.02
# The grid cannot follow a forward that leaves the spot by more than this many deviations.
_STEEPEST_START = 2.0
# Premiums start from those of Heston, or of a flat vol if there are fewer quotes than this.
_QUOTES_FOR_HESTON = 10
_MOST_NAMED = 4


class _Found(NamedTuple):
    selection: Selection
    march: March
    rows: Row  # each member has an axis for the expiries
    tolerance: float
    own_vols: np.ndarray  # by quote, on the grid that was fitted on
    trust: np.ndarray
    places: np.ndarray

    @property
    def model(self) -> Leveraged:
        return self.march.model(self.rows.values)

    def repriced(self) -> np.ndarray:
        """The vols on a finer grid, since a fit can exploit the error of its own."""
        prices = self.march._replace(level=self.march.level + 1).prices(self.rows.values)
        return repricing.vols_of(prices.ravel()[self.places], *_places(self.selection))


def _places(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """The maturity and the moneyness of each quote."""
    return selection.smiles.chain.maturity[selection.rows], selection.by_quote(selection.surface.moneyness)


def _usable_curve(selection: Selection) -> ForwardCurve:
    """Without the first expiries, if they are not fitted and a stale spot has to jump to reach their forwards."""
    curve, (maturity, _) = selection.smiles.curve, _places(selection)
    deviations = np.median(selection.vols[0][maturity == maturity.min()]) * np.sqrt(curve.maturities)
    gentle = abs(np.log(curve.forwards / curve.spot)) <= _STEEPEST_START * deviations
    first = np.argmax(gentle | (curve.maturities >= maturity.min()))
    return ForwardCurve(curve.spot, curve.maturities[first:], curve.forwards[first:], curve.discounts[first:])


@dataclass(frozen=True)
class _Fitter:
    heston: Heston | None
    choices: Choices
    curve: ForwardCurve
    level: int

    def _tolerance(self, selection: Selection, weight: np.ndarray) -> float:
        """Half the bid-ask where there is one, and otherwise what the quotes' own scatter suggests."""
        mid, bid, ask = selection.vols
        if selection.smiles.chain.has_market and self.choices.filters.weights != "equal":
            return half_spread(weight)
        if np.isfinite(ask - bid).any():
            return float(np.nanmedian(ask - bid)) / 2
        return tolerance_for(scatter(*_places(selection), mid), self.heston is not None)

    def run(self, selection: Selection, near: _Found | None = None) -> _Found:
        curve, weight = self.curve, selection.by_quote(selection.surface.weight)
        trust = trust_in(weight, self._tolerance(selection, weight), self.heston is not None)
        slices, _, places = arrange(*_places(selection), selection.vols[0], trust, repricing.smooth_market(curve))
        march = March.of(slices, np.float64(curve.spot), self.heston, self.choices.max_steps, self.level)
        found: list[Row] = []
        for _, row in march.fitted(None if near is None else near.rows.values):
            if not np.isfinite(row.prices).all():
                days = DAYS * slices.maturity[len(found)]
                raise InputError(f"the quotes at {days:.0f} days cannot be fitted; check them, or try --max-sd")
            found.append(row)
            if self.choices.progress:
                self.choices.progress(sum(int(one.steps) for one in found), np.nan)
        rows = stacked(found)
        vols = repricing.vols_of(rows.prices.ravel()[places], *_places(selection))
        return _Found(selection, march, rows, float(np.mean(trust**2) ** -0.5), vols, trust, places)


def _without_wild_quotes(fitter: _Fitter, selection: Selection) -> _Found:
    found = fitter.run(selection)
    for _ in range(_WILD_ROUNDS):
        wild = outliers.wild_quotes(found.selection, found.own_vols)
        if not wild.any() or wild.all():
            break
        found = fitter.run(found.selection.without(wild))
    return found


def _resolved(fitter: _Fitter, found: _Found) -> tuple[_Fitter, _Found, np.ndarray]:
    """The fit on a grid that is fine enough, and its vols."""
    while True:
        vols, market = found.repriced(), found.selection.vols[0]
        gap = np.mean(found.trust * (abs(vols - market) - abs(found.own_vols - market)))
        lost = np.mean(misses(found.selection, found.own_vols) == 0) - np.mean(misses(found.selection, vols) == 0)
        if not (gap > _VISIBLE_GAP or lost > _VISIBLE_LOSS) or fitter.level == FINEST_LEVEL:
            return fitter, found, vols
        fitter = replace(fitter, level=fitter.level + 1)
        found = fitter.run(found.selection, found)


def _with_own_premiums(fitter: _Fitter, found: _Found, vols: np.ndarray) -> tuple[_Found, np.ndarray, list[str]]:
    """The quotes come stripped of a simpler model's premiums. Put the grid's own in their place, until they settle."""
    selection, applied = found.selection, np.zeros(len(vols))
    market = Underlying.of(replace(fit_of(selection, found.model, vols, (), ()), curve=fitter.curve).market())
    for done in range(_PREMIUM_ROUNDS + 1):
        gaps = repricing.premium_gaps(selection, found.model, market, vols)
        moves = gaps - applied
        size, share = (float(np.mean(one**2)) ** 0.5 for one in (moves, moves * found.trust))
        settled = size < _SETTLED_VOL or share < _SETTLED_SHARE
        if settled or done == _PREMIUM_ROUNDS:
            break
        found, applied = fitter.run(replace(selection, vols=selection.vols - gaps), found), gaps
        vols = found.repriced()
    doubt = f"the premiums did not settle: another round would move the vols by {100 * size:.2g} points"
    return found, vols + moves, [] if settled else [doubt]


def _named(maturities: np.ndarray) -> str:
    days = [f"{DAYS * maturity:.0f}" for maturity in maturities]
    return ", ".join(days[:_MOST_NAMED] + ["..."] * (len(days) > _MOST_NAMED)) + " days"


def _stalled(found: _Found, vols: np.ndarray) -> np.ndarray:
    """The expiries whose search ran out of steps while some quote was still further off than it allows."""
    missed = found.trust * abs(vols - found.selection.vols[0]) > 1
    return np.intersect1d(found.march.slices.maturity[~found.rows.settled], _places(found.selection)[0][missed])


def _grid_warnings(found: _Found, what: str) -> Iterator[str]:
    slices, values, expiries = found.march.slices, found.rows.values, np.unique(_places(found.selection)[0])
    if len(expiries) == 1:
        yield f"there is only one expiry, so the {what} is the same at all times; other maturities are a guess"
    usual = 1.0 if isinstance(found.model, HestonSLV) else slices.usual_vol[:, None]
    low, high = (side(slices.log_strikes, axis=1, keepdims=True) for side in (np.min, np.max))
    highest = ceiling((slices.knots - slices.log_forward[:, None]) / slices.deviation[:, None], CEILING_GROWTH)
    extreme = (slices.knots >= low) & (slices.knots <= high) & ((values < LOWEST * usual) | (values > highest * usual))
    if len(maturities := np.intersect1d(slices.maturity[extreme.any(axis=1)], expiries)):
        yield (
            f"the {what} is at its limit among the strikes at {_named(maturities)}, "
            "where the quotes have arbitrage or come near it"
        )


def _check_for_local_vol(choices: Choices) -> None:
    choice("engine", choices.engine, ("auto", "spectral"))
    for flag in choices.about_parameters():
        raise InputError(f"{flag} does not apply to local_vol, which is a grid that is fitted one expiry at a time")


def _plain_fit(selection: Selection, model: Any, kind: type[Leveraged], choices: Choices) -> tuple[Fit, Selection]:
    """The Heston that a leverage multiplies; or for a local vol, a model that gives first premiums and forwards."""
    if not issubclass(kind, HestonSLV):
        simple = Heston if len(selection.rows) >= _QUOTES_FOR_HESTON else BlackScholes
        return fit_parameters(selection, simple, Choices(choices.filters, progress=choices.progress))
    start = model.model if isinstance(model, Fit) else model
    if isinstance(start, HestonSLV):
        earlier = model.mixing if isinstance(model, Fit) and model.mixing is not None else 1.0
        start = mixed(start, 1 / earlier) if earlier else Heston
    return fit_parameters(selection, start if isinstance(start, Heston) else Heston, choices)


def fit_grid(smiles: Smiles, model: Any, kind: type[Leveraged], choices: Choices, mixing: float) -> Fit:
    """`model` is the caller's start, of this `kind`."""
    is_leverage, has_premium = issubclass(kind, HestonSLV), premiums.has_premium(smiles)
    what, heston, extras = "leverage" if is_leverage else "local vol", None, dict[str, Any]()
    loss = Loss({})
    if not is_leverage:
        _check_for_local_vol(choices)
    # The smiles come with Black-Scholes premiums at flat rates, which are too rough a start for curves or dividends.
    if is_leverage or (has_premium and smiles.chain.has_term_structure):
        plain, stripped = _plain_fit(select(smiles, choices.filters), model, kind, choices)
        smiles = stripped.smiles
    selection = select(smiles, choices.filters.unlimited())
    doubts = list(diagnostics.quote_warnings(selection, f"the shape of the {what} rests"))
    if is_leverage:
        heston, errors, loss = mixed(plain.model, mixing), plain.standard_errors, plain.loss or loss
        extras = {"mixing": mixing, "standard_errors": errors | {"sigma": errors["sigma"] and mixing * errors["sigma"]}}
        doubts += [f"under the leverage, {text}" for text in plain.warnings if text.split()[0] in Heston.columns()]

    fitter = _Fitter(heston, choices, curve := _usable_curve(selection), COARSEST_LEVEL if is_leverage else 0)
    fitter, found, vols = _resolved(fitter, _without_wild_quotes(fitter, selection))
    if has_premium:
        found, vols, unsettled = _with_own_premiums(fitter, found, vols)
        doubts += unsettled
    stalled = _stalled(found, vols)
    fit = fit_of(
        found.selection,
        found.model,
        vols,
        faults=[f"the fit did not converge at {_named(stalled)}; try more --max-steps"] * bool(len(stalled)),
        doubts=(*doubts, *_grid_warnings(found, what)),
        engine=choices.engine,
        steps=int(found.rows.steps.sum()),
        loss=loss._replace(tolerance=found.tolerance, level=fitter.level, ceiling_growth=CEILING_GROWTH),
        **extras,
    )
    lost = np.setdiff1d(fit.curve.maturities, curve.maturities)
    note = f"The forwards at {_named(lost)} are too far from the spot for a {what} to follow, and were left out."
    return replace(fit, curve=curve, notes=fit.notes + (note,) * bool(len(lost)))
