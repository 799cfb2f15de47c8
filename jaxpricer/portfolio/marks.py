"""Give a row that has a mark and no model the Black-Scholes vol at which it is worth its mark."""

import numpy as np
import polars as pl

from jaxpricer.catalogue import Catalogue
from jaxpricer.engines.settings import Settings
from jaxpricer.errors import InputError
from jaxpricer.implied.rows import has_one_vol, implied_rows
from jaxpricer.implied.statuses import REASONS, rounding_of
from jaxpricer.portfolio.fallbacks import any_filled
from jaxpricer.portfolio.positions import Part, split

# A mark of 0.05 on a currency pair has not been rounded to a cent.
_COARSEST_ROUNDING = 2.5e-4  # of the spot


def needs_its_mark(catalogue: Catalogue) -> pl.Expr:
    has_no_model = ~any_filled(catalogue.model_columns) & (pl.col("model") == "black_scholes").fill_null(True)
    return has_no_model & ~any_filled(["message", "line"]) & any_filled(["mark", "mark_problem"])


def with_implied_vols(values: pl.DataFrame, catalogue: Catalogue, settings: Settings) -> pl.DataFrame:
    """Completed rows with those vols, which are also in `mark_vol`. A mark that gives none makes its row invalid."""
    marked = values.select(needs_its_mark(catalogue)).to_series()
    vols = np.full(len(values), np.nan)
    if not marked.any():
        return values.with_columns(mark_vol=pl.Series(vols, nan_to_null=True))
    values = values.with_columns(
        model=pl.when(marked).then(pl.lit("black_scholes")).otherwise("model"),
        vol=pl.when(marked).then(0.0).otherwise("vol"),
        message=pl.coalesce("message", pl.when(marked).then("mark_problem")),
    )
    places, marks, messages = marked.arg_true().to_numpy(), values["mark"].to_numpy(), values["message"].clone()
    for part in split(values.filter(marked), catalogue)[0]:
        rows = places[part.rows]
        vols[rows], reasons = _vols(part, marks[rows], settings)
        for within, reason in reasons:
            shown = pl.Series(marks[rows[within]]).round_sig_figs(8).cast(pl.String)
            messages.scatter(rows[within], "the mark, " + shown + f", {reason}; give the row a vol")
    implied = pl.Series(vols, nan_to_null=True)
    return values.with_columns(vol=pl.coalesce(implied, "vol"), mark_vol=implied, message=messages)


def _vols(part: Part, marks: np.ndarray, settings: Settings) -> tuple[np.ndarray, list[tuple[np.ndarray, str]]]:
    """The vols, and the rows that have none with the reason. At expiry no vol is needed."""
    none, every = np.full(len(marks), np.nan), np.arange(len(marks))
    if not has_one_vol(part.family):
        return none, [(every, "gives no vol for a barrier or a perpetual, or anything but a call or a put")]
    rounding = np.minimum(rounding_of(marks), _COARSEST_ROUNDING * part.case.market.spot)
    try:
        vols, statuses = implied_rows(part.family, part.columns, marks, settings, rounding)
    except InputError as refusal:
        return none, [(every, f"cannot be inverted: {refusal}")]
    live = part.case.maturity > 0
    failed = {reason: np.flatnonzero(live & (statuses == status)) for status, reason in REASONS.items()}
    return vols, [(rows, f"is {reason}") for reason, rows in failed.items() if len(rows)]
