"""Give a row that has a mark and no model the Black-Scholes vol at which it is worth its mark."""

import numpy as np
import polars as pl

from jaxpricer.catalogue import Catalogue
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks, any_filled
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import split
from jaxpricer.portfolio.markets.snapshot import MODEL_OF
from jaxpricer.pricing.implied.rows import has_one_vol, implied_rows
from jaxpricer.pricing.implied.statuses import REASONS, TOO_LOW, UNDETERMINED, rounding_of
from jaxpricer.schedules import DAYS_PER_YEAR

# A column that flags the rows whose mark implies no vol, but which are valued at their mark all the same.
AT_ITS_MARK = "at its mark"
EXPIRES_TODAY = (
    "it expires today and is worth its mark, but its Greeks other than delta and gamma need a time of day; "
    "give one with --date"
)
# A mark fixes the remaining total variance. These Greeks depend only on that, and not on the hours that are left.
GREEKS_OF_THE_LAST_DAY = ("delta", "gamma")
_TRADING_SESSION = 6.5 / 24 / DAYS_PER_YEAR
# A mark of 0.05 on a currency pair has not been rounded to a cent.
_COARSEST_ROUNDING = 2.5e-4  # of the spot
# A mark and a spot are seldom of the same instant, so a mark may be below intrinsic value by this share of the spot.
_STALENESS = 0.01
# A mark of zero, or one below intrinsic value, is believed only if |ln(strike / spot)| / sqrt(years) is above this.
# Nearer the money it is a mistake, or stands for a missing mark.
_CLEAR_DEPTH = 0.15


def needs_its_mark(catalogue: Catalogue) -> pl.Expr:
    may_be_lognormal = (pl.col("model") == "black_scholes").fill_null(True)
    has_no_model = ~any_filled([*catalogue.model_columns, MODEL_OF]) & may_be_lognormal
    return has_no_model & ~any_filled(["message", "line"]) & any_filled(["mark", "mark_problem"])


def offset_left(offset: pl.Expr, price: pl.Expr, has_expired: pl.Expr) -> pl.Expr:
    """A mark with no vol keeps its distance from the model's price until expiry, but never makes a value negative."""
    return pl.when(has_expired | (offset == 0)).then(0.0).otherwise(pl.max_horizontal(offset, -price))


def with_implied_vols(values: pl.DataFrame, fallbacks: Fallbacks, settings: Settings) -> pl.DataFrame:
    """Fill `vol` and `mark_vol` with the vol that each mark implies, in the completed rows that have no model.

    A mark with no time value has a vol of 0. Any other that gives no vol makes its row invalid.
    """
    marked = values.select(needs_its_mark(fallbacks.catalogue)).to_series()
    vols, at_mark = np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)
    if not marked.any():
        return values.with_columns(pl.Series(AT_ITS_MARK, at_mark), mark_vol=pl.Series(vols, nan_to_null=True))
    time_value = pl.col("mark") - (pl.col("sign") * (pl.col("spot") - pl.col("strike"))).clip(lower_bound=0)
    on_last_day = (pl.col("maturity") == 0) & (time_value > _COARSEST_ROUNDING * pl.col("spot")) & marked
    values = values.with_columns(
        pl.when(on_last_day).then(pl.lit(EXPIRES_TODAY)).otherwise(REMARK).alias(REMARK),
        maturity=pl.when(on_last_day).then(_TRADING_SESSION).otherwise("maturity"),
        model=pl.when(marked).then(pl.lit("black_scholes")).otherwise("model"),
        vol=pl.when(marked).then(0.0).otherwise("vol"),
        message=pl.coalesce("message", pl.when(marked).then("mark_problem")),
    )
    indices, marks, messages = marked.arg_true().to_numpy(), values["mark"].to_numpy(), values["message"].clone()
    for part in split(values.filter(marked), fallbacks.catalogue, fallbacks.snapshot)[0]:
        rows = indices[part.rows]
        vols[rows], at_mark[rows], reasons = _vols(part, marks[rows], settings)
        for within, reason in reasons:
            shown = pl.Series(marks[rows[within]]).round_sig_figs(8).cast(pl.String)
            messages.scatter(rows[within], "the mark, " + shown + f", {reason}; give the row a vol")
    implied = pl.Series(vols, nan_to_null=True)
    return values.with_columns(
        pl.Series(AT_ITS_MARK, at_mark),
        vol=pl.coalesce(implied, "vol"),
        mark_vol=pl.when(pl.col(REMARK).ne_missing(EXPIRES_TODAY)).then(implied),
        message=messages,
    )


def _vols(
    part: Part, marks: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, str]]]:
    """The vols; which rows are worth their mark without one; and the rows that have none, with the reason."""
    none, every = np.full(len(marks), np.nan), np.arange(len(marks))
    if not has_one_vol(part.family):
        return none, none > 0, [(every, "gives no vol for a barrier or a perpetual, or anything but a call or a put")]
    spot, terms, maturity = part.case.market.spot, part.case.terms, part.case.maturity
    rounding = np.minimum(rounding_of(marks), _COARSEST_ROUNDING * spot)
    try:
        vols, statuses = implied_rows(part, marks, settings, rounding)
    except InputError as refusal:
        return none, none > 0, [(every, f"cannot be inverted: {refusal}")]
    live, intrinsic = maturity > 0, np.maximum(terms.sign * (spot - terms.strike), 0.0)
    depth = terms.sign * np.log(spot / terms.strike) / (_CLEAR_DEPTH * np.sqrt(np.where(live, maturity, 1.0)))
    is_stale = (statuses == TOO_LOW) & (marks > intrinsic - _STALENESS * spot) & (depth > 1)
    is_intrinsic = ((statuses == UNDETERMINED) & ((marks > 0) | (depth < -1))) | is_stale
    at_mark = np.where(live, is_intrinsic, marks > 0)
    failed = {reason: np.flatnonzero(live & ~at_mark & (statuses == status)) for status, reason in REASONS.items()}
    return vols, at_mark, [(rows, f"is {reason}") for reason, rows in failed.items() if len(rows)]
