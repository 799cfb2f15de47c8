"""One chunk's change in value, split among its causes by moving one input after another and pricing again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME
from jaxpricer.calibration.results.fit import SAME_EXPIRY
from jaxpricer.engines import Settings
from jaxpricer.io.books.dated import by_date_column
from jaxpricer.io.books.lines import STOCK
from jaxpricer.io.books.parser import LEVELS, of_spot_column
from jaxpricer.portfolio.books import spot_moves
from jaxpricer.portfolio.books.fallbacks import REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import needs_its_mark, offset_left, with_implied_vols
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import SIZE, split
from jaxpricer.portfolio.books.time_moves import dividends_on_shares, ends_today
from jaxpricer.portfolio.books.valuation import at_marks, split_for, value_parts, with_other_lines
from jaxpricer.portfolio.explain.pairs import INPUTS_OF, Pair, Side, pairs_of
from jaxpricer.portfolio.explain.prediction import TERMS, predictions
from jaxpricer.portfolio.risk.totals import keys_of_totals

CAUSES = ("time", "spot", *INPUTS_OF)
PREDICTIONS = tuple(f"by_{name}" for name in TERMS)
AMOUNTS = ("value_from", "value_to", "pnl", *CAUSES, *PREDICTIONS, "predicted", "unexplained")
_EXPIRED = "it expired, and was settled at the new spot"
_EXPIRED_AT_ONCE = "it expired on the first day, and was settled at that day's spot"
_HELD = "a dividend went ex, and it is taken not to have been exercised before that"
_CROSSED = "the new spot is on or beyond its barrier"
_OBSERVED = "a date in its schedule passed, and was observed at the new spot"
_OTHER_MODEL = "its model is not of the same kind in the two markets, and the effect of that counts as vol"
_NEW_DIVIDEND = "the second market lists a past dividend that the first does not; to count it, add it to the first"
_ENDED = "it had already ended in the first market"


class Interval(NamedTuple):
    """What completes a book's rows in each of two markets, and the time between them."""

    start: Fallbacks
    end: Fallbacks
    years: float
    whole_days_in_years: float


def _expires_on_the_first_day(maturity: pl.Series, years: np.ndarray) -> pl.Series:
    """Such an option is settled at the first spot, unless the second market is of the same day."""
    return ((maturity < SAME_EXPIRY) & pl.Series(years > SAME_EXPIRY)).fill_null(False)


def _second_side(
    first: pl.DataFrame, read: pl.DataFrame, years: np.ndarray, fallbacks: Fallbacks
) -> tuple[Side, pl.Series]:
    """The rows in the second market. Their terms are those of the first, and so is any vol that a mark implied."""
    catalogue = fallbacks.catalogue
    by_date = [by_date_column(one.column) for one in catalogue.by_date_parameters]
    # These rows supply only their markets, so any dates will do that are valid for what is left of each life.
    today = pl.when(pl.element() < math.inf).then(0.0).otherwise(pl.element())
    no_window = pl.when(False).then(pl.col("window_start", "window_end"))  # nulls of the columns' own type
    first = first.with_columns(pl.col(catalogue.schedule_columns).list.eval(today), pl.col("start_time") * 0, no_window)
    values = fallbacks.complete(
        read.with_columns(
            *(first[name] for name in LEVELS),
            *(pl.lit(None, pl.Boolean).alias(of_spot_column(name)) for name in LEVELS),
            *(first[name] for name in (*catalogue.dated_columns, *by_date)),
            maturity=(first["maturity"] - years).clip(lower_bound=0.0),
        )
    )
    is_marked = needs_its_mark(catalogue)
    values = values.with_columns(
        spot=pl.when(_expires_on_the_first_day(first["maturity"], years)).then(first["spot"]).otherwise("spot"),
        vol=pl.when(is_marked).then(first["vol"]).otherwise("vol"),
        model=pl.when(is_marked).then(pl.lit("black_scholes")).otherwise("model"),
    )
    parts, messages = split(values, catalogue, fallbacks.snapshot)
    return Side(values, fallbacks.snapshot, parts), "in the second market, " + messages


def _after_spot(pair: Pair, sticky: str, settings: Settings) -> Part:
    if spot_moves.takes_its_implied_vol(pair.start, sticky):
        return spot_moves.at_spot(spot_moves.at_implied_vols(pair.after_time, settings), pair.growth)
    return pair.after_spot(sticky)


def _remarks(pairs: list[Pair], has_ended: np.ndarray) -> pl.Series:
    remarks = pl.repeat(None, len(has_ended), dtype=pl.String, eager=True).scatter(np.flatnonzero(has_ended), _ENDED)
    for pair in pairs:
        rows, terms, after = pair.start.rows, pair.start.case.terms, pair.after_spot()
        if pair.start.family.models != pair.end.family.models:
            remarks.scatter(rows, _OTHER_MODEL)
        for times in terms.dates():
            remarks.scatter(
                rows[((times >= SAME_TIME) & (times < pair.years[:, None] + SAME_TIME)).any(axis=1)], _OBSERVED
            )
        if terms.is_american:
            is_in_the_money = (terms.sign > 0) & (pair.start.case.market.spot > terms.strike)
            remarks.scatter(rows[is_in_the_money & (pair.dividends_paid > 0)], _HELD)
        if terms.maturity is not None:
            remarks.scatter(rows[terms.maturity < pair.years + SAME_TIME], _EXPIRED)
            remarks.scatter(
                rows[_expires_on_the_first_day(pl.Series(terms.maturity), pair.years).to_numpy()], _EXPIRED_AT_ONCE
            )
        remarks.scatter(rows[after.has_touched_its_barrier() & ~pair.start.has_touched_its_barrier()], _CROSSED)
    return remarks


def _gone_ex(values: pl.DataFrame, years: float) -> pl.Series:
    """The sum of each row's listed dividends up to a time, with those that have passed."""
    is_paid = pl.col("dividend_times").list.eval((pl.element() <= years + SAME_TIME).cast(pl.Float64))
    return values.select((is_paid * pl.col("dividend_amounts")).list.sum().fill_null(0.0).round(9)).to_series()


def _revalued(
    pairs: list[Pair], first: pl.DataFrame, settings: Settings, sticky: str
) -> tuple[dict[str, np.ndarray], pl.DataFrame]:
    """Each cause's change in price, and each row's worst status on the way. A cause that has not moved is skipped."""
    steps: dict[str, tuple[Callable[[Pair], bool], Callable[[Pair], Part]]] = {
        "time": (lambda pair: bool(pair.years.any()), lambda pair: pair.after_time),
        "spot": (lambda pair: bool((pair.growth != 1).any()), lambda pair: _after_spot(pair, sticky, settings)),
        "vol": (
            lambda pair: pair.moves("vol") or (sticky != "model" and steps["spot"][0](pair)),
            lambda pair: pair.after("vol"),
        ),
        "rates": (lambda pair: pair.moves("rates"), lambda pair: pair.after("rates")),
        "dividends": (lambda pair: pair.moves("dividends"), lambda pair: pair.after("dividends")),
    }
    prices, checks, changes = first["price"].to_numpy().copy(), first.select("status", "message"), {}
    for cause, (has_moved, state) in steps.items():
        parts, is_moved = [state(pair) for pair in pairs if has_moved(pair)], np.zeros(len(prices), bool)
        for part in parts:
            is_moved[part.rows] = True
        priced = value_parts(parts, pl.repeat(None, len(prices), dtype=pl.String, eager=True), settings, ())
        changes[cause] = np.where(is_moved, priced["price"].to_numpy() - prices, 0.0)
        prices += changes[cause]
        is_worse = (pl.col("status") != "invalid") & pl.Series(is_moved) & (priced["status"] != "ok")
        checks = checks.select(
            pl.when(is_worse).then(priced[name]).otherwise(name).alias(name) for name in checks.columns
        )
    return changes, checks


def _with_offsets(changes: dict[str, np.ndarray], prices: pl.Series, marks: pl.Series, expires: np.ndarray) -> None:
    """Add to each cause what it does to the gap between a mark that has no vol and the model's price."""
    offsets, so_far = (marks - prices).fill_null(0.0), prices.to_numpy()
    for cause in CAUSES if offsets.abs().max() else ():
        so_far = so_far + changes[cause]
        given = pl.DataFrame({"offset": (marks - prices).fill_null(0.0), "price": so_far, "expires": expires})
        left = given.select(offset_left(*map(pl.col, given.columns))).to_series()
        changes[cause], offsets = changes[cause] + (left - offsets).to_numpy(), left


def explain_chunk(both: pl.DataFrame, interval: Interval, settings: Settings, sticky: str) -> pl.DataFrame:
    """`AMOUNTS`, `status` and `message` for each row. `both` has the rows as read in one market and then the other."""
    count, fallbacks = len(both) // 2, interval.start
    read, read_later = both.head(count), both.tail(count)
    # An expiry date gives the time that passes on its own exchange's clock. A maturity in years does not change.
    counted = (read["maturity"] - read_later["maturity"]).fill_null(0.0).to_numpy()
    years = np.where(counted > 0, counted, interval.years)

    values = with_implied_vols(fallbacks.complete(read), fallbacks, settings)
    parts, messages = split_for(values, fallbacks, sticky)
    first = with_other_lines(value_parts(parts, messages, settings, ()), values["line"], values["spot"])
    has_ended = np.zeros(count, bool)
    for part in parts:
        has_ended[part.rows] = ends_today(part)
    end, later_messages = _second_side(values, read_later, years, interval.end)
    is_live = first["price"].is_not_null().to_numpy() & ~has_ended
    start = Side(values, fallbacks.snapshot, parts)
    pairs = list(pairs_of(start, end, fallbacks.catalogue, years, interval.whole_days_in_years, is_live))

    changes, checks = _revalued(pairs, first, settings, sticky)
    marked, expires = (
        at_marks(first, values, ())["price"],
        is_live & (values["maturity"].to_numpy() < years + SAME_TIME),
    )
    _with_offsets(changes, first["price"], marked, expires)
    changes |= {name: np.zeros(count) for name in PREDICTIONS}
    for pair, terms in zip(pairs, predictions(pairs, settings, sticky), strict=True):
        for name, column in zip(TERMS, PREDICTIONS, strict=True):
            changes[column][pair.start.rows] = np.nan_to_num(terms[name])
    is_share = values["line"].eq_missing(STOCK).to_numpy()
    dividends = dividends_on_shares(values, fallbacks.snapshot, interval.whole_days_in_years).to_numpy()
    move = (end.values["spot"] - values["spot"]).to_numpy()
    for names, change in ((("time", "by_theta"), dividends), (("spot", "by_delta"), move)):
        changes |= {name: np.where(is_share, change, changes[name]) for name in names}

    has_new_dividend = _gone_ex(end.values, 0.0) > _gone_ex(values, interval.whole_days_in_years)
    remarks = _remarks(pairs, has_ended).set(has_new_dividend & pl.Series(is_share), _NEW_DIVIDEND)
    lacks_a_market = pl.Series(is_live) & later_messages.is_not_null()
    checks = checks.select(
        status=pl.when(lacks_a_market).then(pl.lit("invalid")).otherwise("status"),
        message=pl.coalesce(pl.when(lacks_a_market).then(later_messages), "message", remarks, values[REMARK]),
    )
    size = values.select(SIZE).to_series()
    amounts = pl.DataFrame(changes | {"value_from": marked}).select(pl.all() * size + 0.0)
    amounts = amounts.with_columns(pnl=pl.sum_horizontal(CAUSES), predicted=pl.sum_horizontal(PREDICTIONS))
    amounts = amounts.with_columns(
        value_to=pl.col("value_from") + pl.col("pnl"), unexplained=pl.col("pnl") - pl.col("predicted")
    )
    amounts = amounts.select(pl.when(checks["status"].is_in(["ok", "inaccurate"])).then(pl.col(AMOUNTS)))
    return pl.concat(
        [values.select("underlying", "currency", key=keys_of_totals(values)), amounts, checks], how="horizontal"
    )
