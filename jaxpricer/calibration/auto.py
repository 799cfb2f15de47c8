"""The default choice of a model: Heston where it reprices the quotes, and otherwise local vol."""

from dataclasses import replace

import numpy as np

from jaxpricer.calibration.local.fit import fit_grid
from jaxpricer.calibration.parametric.fit import fit_parameters
from jaxpricer.calibration.parametric.search import Choices
from jaxpricer.calibration.quotes import premiums
from jaxpricer.calibration.quotes.selection import Filters, Selection, select
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.misses import misses, reprices
from jaxpricer.errors import InputError
from jaxpricer.models import Heston, LocalVol

# Heston's own exercise premiums are slow, so we compute them only if it meets this share of quotes first.
_PROMISING_SHARE = 0.5


def fit_best_model(smiles: Smiles, choices: Choices) -> Fit:
    if heston := _heston_if_it_reprices(smiles, choices):
        since = "it reprices the quotes" if heston.converged else "--max-steps stopped it before it could be judged"
        fit, reason = heston, f"The model is heston, since {since}"
    else:
        fit = fit_grid(smiles, LocalVol, LocalVol, choices, mixing=1.0)
        reason = "The model is local_vol, since Heston does not reprice the quotes"
    return replace(fit, notes=(*fit.notes, f"{reason}; --model chooses another."))


def _heston_if_it_reprices(smiles: Smiles, choices: Choices) -> Fit | None:
    try:
        fit, fitted = fit_parameters(selection := select(smiles, choices.filters), Heston, choices, own_premiums=False)
        if premiums.has_premium(smiles):
            if np.mean(misses(fitted, _model_vols(fit)) == 0) < _PROMISING_SHARE:
                return None
            fit, fitted = fit_parameters(selection, Heston, choices)
    except InputError:  # too few quotes for Heston's parameters; a fault in the quotes themselves is raised again
        return None
    if choices.max_steps and fit.steps >= choices.max_steps and not fit.converged:
        return fit
    if not fit.converged or not reprices(fitted, _model_vols(fit)):
        return None
    everything = select(fitted.smiles, choices.filters.unlimited())
    return fit if reprices(everything, _vols_of_all(fit, fitted, everything, choices.filters)) else None


def _model_vols(fit: Fit) -> np.ndarray:
    assert fit.quotes is not None
    return fit.quotes["model_vol"].to_numpy()


def _vols_of_all(fit: Fit, fitted: Selection, everything: Selection, filters: Filters) -> np.ndarray:
    """The model's vol for each usable quote, whether or not it was fitted. An outlier counts as met."""
    smiles = everything.smiles
    vols = np.full(len(smiles.chain.strike), np.nan)
    in_window = select(smiles, filters).rows
    if len(others := np.setdiff1d(everything.rows, in_window)):
        vols[others] = smiles.prices(fit.model, others)
        # A price that is too small to have a vol is below any bid.
        vols[others] = np.nan_to_num(smiles.implied(vols)[0][others])
    vols[fitted.rows] = _model_vols(fit)
    return np.where(np.isnan(vols[everything.rows]), everything.vols[0], vols[everything.rows])
