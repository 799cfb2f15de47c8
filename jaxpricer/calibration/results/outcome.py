"""A `Fit` from a fitted model and its quotes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.results import diagnostics, outliers
from jaxpricer.calibration.results.fit import Fit
from jaxpricer.calibration.results.misses import describe_misses
from jaxpricer.models import Model


def fit_of(
    selection: Selection,
    model: Model,
    model_vols: np.ndarray,
    faults: Iterable[str],
    warnings: Iterable[str],
    **rest: Any,
) -> Fit:
    """A fault is reported as a warning too, and also marks the fit as not converged."""
    smiles, errors = selection.smiles, model_vols - selection.vols[0]
    source, faults = smiles.chain.quotes, (*outliers.reasons_to_reject(selection, model_vols), *faults)
    return Fit(
        model=model,
        curve=smiles.curve,
        rmse_vol=float(np.sqrt(np.mean(errors**2))),
        quotes_used=len(selection.rows),
        converged=not faults,
        date=source.date,
        quoted_at=source.quoted_at,
        underlying=source.underlying,
        style=source.style,
        expiry_errors=diagnostics.errors_by_expiry(smiles.chain.maturity[selection.rows], errors),
        inside_spread=diagnostics.share_inside_spread(selection, model_vols),
        dropped=selection.dropped,
        notes=(*source.notes, *smiles.notes(), *describe_misses(model.name, selection, model_vols)),
        warnings=(*faults, *smiles.market.warnings, *warnings),
        quotes=diagnostics.quote_table(selection, model_vols),
        dividends=source.dividends,
        **rest,
    )
