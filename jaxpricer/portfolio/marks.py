"""Give a row that has a mark and no model the Black-Scholes vol at which it is worth its mark."""

import numpy as np
import polars as pl

from jaxpricer.engines.routing import Settings
from jaxpricer.errors import InputError
from jaxpricer.implied import REASONS, implied_rows, rounding_of
from jaxpricer.portfolio.positions import PARAMETERS, Part, split

# A mark of 0.05 on a currency pair has not been rounded to a cent.
_COARSEST_ROUNDING = 2.5e-4  # of the spot
NEEDS_ITS_MARK = (
    pl.all_horizontal(pl.col("message", "line", *PARAMETERS).is_null())
    & (pl.col("model") == "black_scholes").fill_null(True)
    & (pl.col("mark").is_not_null() | pl.col("mark_problem").is_not_null())
)


def with_implied_vols(values: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Completed rows with those vols, which are also in `mark_vol`. A mark that gives none makes its row invalid."""
    marked = values.select(NEEDS_ITS_MARK).to_series()
    vols = np.full(len(values), np.nan)
    if not marked.any():
        return values.with_columns(mark_vol=pl.Series(vols, nan_to_null=True))
    values = values.with_columns(
        model=pl.when(marked).then(pl.lit("black_scholes")).otherwise("model"),
        vol=pl.when(marked).then(0.0).otherwise("vol"),
        message=pl.coalesce("message", pl.when(marked).then("mark_problem")),
    )
    places, marks, messages = marked.arg_true().to_numpy(), values["mark"].to_numpy(), values["message"].clone()
    for part in split(values.filter(marked))[0]:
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
    if part.family.terms.knock or part.family.terms.style == "perpetual":
        return none, [(every, "gives no vol for a barrier or a perpetual")]
    rounding = np.minimum(rounding_of(marks), _COARSEST_ROUNDING * part.fields["spot"])
    fields = {name: value for name, value in part.fields.items() if name != "vol"}
    try:
        vols, statuses = implied_rows(part.family, fields | {"price": marks}, len(marks), settings, rounding)
    except InputError as refusal:
        return none, [(every, f"cannot be inverted: {refusal}")]
    live = part.fields["maturity"] > 0
    failed = {reason: np.flatnonzero(live & (statuses == status)) for status, reason in REASONS.items()}
    return vols, [(rows, f"is {reason}") for reason, rows in failed.items() if len(rows)]
