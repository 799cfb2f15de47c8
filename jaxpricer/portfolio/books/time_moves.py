"""The passage of time, as theta measures it: every date and pillar comes nearer, and keeps its value.

Whatever falls due on the way is settled at the spot that the rows have. What it pays stays in the row's value.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.curves import Curve
from jaxpricer.io.books.lines import STOCK
from jaxpricer.market import Dividends
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces import KnockOut, Pay, Redeem
from jaxpricer.pieces.events import Event
from jaxpricer.pieces.payoffs import Piecewise
from jaxpricer.portfolio.books.positions import Part
from jaxpricer.portfolio.markets.snapshot import Snapshot


def _aged(curve: Any, years: np.ndarray) -> Curve:
    """The pillars that have passed are replaced by the first one that has not, so the shape stays the same."""
    times, count = curve.times - years[:, None], curve.times.shape[-1]
    first = np.where(years > 0, (times <= SAME_TIME).sum(axis=1), 0).clip(max=count - 1)
    pillars = np.maximum(np.arange(count)[None], first[:, None])
    return Curve.unchecked(*(np.take_along_axis(one, pillars, axis=1) for one in (times.clip(min=0.0), curve.values)))


def later(part: Part, years: Numeric, dividend_years: Numeric = None) -> Part:
    """The rows after some years, which may differ by row. Dividends fall on dates, so they may count whole days."""
    if part.family.is_perpetual or not np.any(years):
        return part
    case, elapsed = part.case, np.broadcast_to(years, part.rows.shape)
    case = case.with_curves(lambda curve, _: _aged(curve, elapsed))
    terms = case.terms.with_dates(lambda times: (times - elapsed[:, None]).clip(min=0.0))
    case = case._replace(terms=replace(terms, maturity=np.maximum(case.maturity - elapsed, 0.0)))
    if (paid := case.market.dividends) is not None:
        times = paid.times - (elapsed[:, None] if dividend_years is None else dividend_years)
        case = case.with_market(dividends=Dividends(times.clip(min=0.0), np.where(times > SAME_TIME, paid.amounts, 0)))
    if isinstance(model := case.model, WithLeverage):
        ends = {model.columns()["times"]: np.maximum(model.times - np.median(elapsed), 0.0)}
        case = case._replace(model=model.from_fields(model.fields() | ends))
    return replace(part.with_case(case), paid=part.paid + _repeated_payments(part, elapsed))


def _repeated_payments(part: Part, elapsed: np.ndarray) -> Numeric:
    """The dates that have passed all become today, on which a payment is made once. This is the cash of the others."""
    terms, cash = part.case.terms, 0.0
    x, end = part.case.market.spot / terms.strike, elapsed
    if isinstance(barrier := terms.barrier, KnockOut):
        first = 0.0 if barrier.times is None else barrier.times.min(axis=1)
        end = np.where(barrier.outside().has_a_step_at(x), np.minimum(end, first), end)
    for event in (event for event in terms.events if isinstance(event, Redeem)):
        end = np.where(event.payoff.has_a_step_at(x), np.minimum(end, event.times.min(axis=1)), end)
    for payment in (event for event in terms.events if isinstance(event, Pay)):
        times = np.sort(payment.times, axis=1)
        count = ((np.diff(times, prepend=-1.0) > SAME_TIME) & (times <= end[:, None] + SAME_TIME)).sum(axis=1)
        cash = cash + np.maximum(count - 1, 0) * payment.payoff.at(x) * terms.size
    return cash


def is_today(times: Any) -> np.ndarray:
    return (times < SAME_TIME).any(axis=1)


def ends_today(part: Part) -> np.ndarray:
    """Which rows expire, are knocked out or are repaid at today's spot, so that no later market can change them."""
    terms, has_ended = part.case.terms, np.zeros(len(part.rows), bool)
    if not part.family.is_perpetual:
        has_ended |= part.case.maturity < SAME_TIME
    if isinstance(terms.barrier, KnockOut):
        has_ended |= part.has_touched_its_barrier()
    for event in (event for event in terms.events if isinstance(event, Redeem)):
        has_ended |= is_today(event.times) & event.payoff.has_a_step_at(part.case.market.spot / terms.strike)
    return has_ended


def after_todays_events(part: Part) -> Part:
    """Rows that do not end today, with today's dates settled, so that a later spot cannot act on them again."""
    terms = part.case.terms
    if not any(is_today(times).any() for times in terms.dates()):
        return part
    x, maturity = part.case.market.spot / terms.strike, part.case.maturity[:, None]

    def ahead(times: Numeric) -> Numeric:
        """A repeated date counts once, so today's are replaced by the next one, or by the maturity."""
        following = np.where(times < SAME_TIME, maturity, times).min(axis=1, keepdims=True)
        return np.where(times < SAME_TIME, following, times)

    def remaining(event: Event) -> Event:
        is_left, (steps, cash) = event.times.max(axis=1) >= SAME_TIME, event.payoff.parts()
        kept = (replace(one, level=np.where(is_left, one.level, np.where(one.side > 0, np.inf, 0))) for one in steps)
        return replace(event, times=ahead(event.times), payoff=Piecewise(tuple(kept), cash * is_left))

    paid = sum(is_today(one.times) * one.payoff.at(x) for one in terms.events if isinstance(one, Pay)) * terms.size
    settled = replace(terms.with_dates(ahead), events=tuple(map(remaining, terms.events)))
    if (barrier := terms.barrier) is not None and barrier.times is not None:
        is_touched = part.has_touched_its_barrier()
        counts = is_touched | (barrier.times.max(axis=1) >= SAME_TIME)
        levels = {"lower": np.where(counts, barrier.lower, 0.0), "upper": np.where(counts, barrier.upper, np.inf)}
        times = np.where(is_touched[:, None], barrier.times, ahead(barrier.times))
        settled = replace(settled, barrier=replace(barrier, times=times, **levels))
    return replace(part.with_case(part.case._replace(terms=settled)), paid=part.paid + paid)


def dividends_on_shares(values: pl.DataFrame, snapshot: Snapshot, years: float) -> pl.Series:
    """For each completed row that is a share, the cash dividends that go ex within this time."""
    cash, is_share = np.zeros(len(values)), values["line"].eq_missing(STOCK)
    if not years or not is_share.any():
        return pl.Series(cash)
    lists = ["dividend_times", "dividend_amounts"]
    own = values.select(lists).with_row_index().filter(is_share).explode(lists).drop_nulls()
    row, time, amount = (column.to_numpy() for column in own)
    np.add.at(cash, row, np.where((time > SAME_TIME) & (time <= years + SAME_TIME), amount, 0.0))
    for asset, rows in snapshot.with_rows(values):
        takes_the_fits = (rows & is_share & values["dividend_times"].is_null()).to_numpy()
        cash[takes_the_fits] = sum(
            paid for time, paid in zip(*asset.dividends, strict=True) if time <= years + SAME_TIME
        )
    return pl.Series(cash)
