"""The passage of time, as theta measures it: every date and pillar comes nearer, and keeps its value.

Whatever falls due on the way is settled at the spot that the rows have. What it pays stays in the row's value.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.by_date import ByDate, for_each_date, map_by_date, on_dates
from jaxpricer.curves import Curve
from jaxpricer.engines import Case
from jaxpricer.io.books.lines import STOCK
from jaxpricer.market import Dividends
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces import Average, CappedReturns, Extreme, KnockOut
from jaxpricer.pieces.events import ENDED, Event, Status, in_order
from jaxpricer.pieces.observables import Observable, Returns
from jaxpricer.pieces.payoffs import Piecewise
from jaxpricer.pieces.terms import EventDates
from jaxpricer.portfolio.books.part import Part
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
    elapsed = np.broadcast_to(years, part.rows.shape)
    part = _observed(part, elapsed)
    case = part.case
    case = case.with_curves(lambda curve, _: _aged(curve, elapsed))
    terms = case.terms.with_dates(lambda times: (times - elapsed[:, None]).clip(min=0.0))
    case = case._replace(terms=replace(terms, maturity=np.maximum(case.maturity - elapsed, 0.0)))
    until_paid = elapsed[:, None] if dividend_years is None else dividend_years
    return part.with_case(case.with_assets([_asset_later(one, elapsed, until_paid) for one in case.assets]))


def _asset_later(case: Case, elapsed: np.ndarray, dividend_years: Numeric) -> Case:
    if (paid := case.market.dividends) is not None:
        times = paid.times - dividend_years
        case = case.with_market(dividends=Dividends(times.clip(min=0.0), np.where(times > SAME_TIME, paid.amounts, 0)))
    if isinstance(model := case.model, WithLeverage):
        ends = {model.columns()["times"]: np.maximum(model.times - np.median(elapsed), 0.0)}
        case = case._replace(model=model.from_fields(model.fields() | ends))
    return case


def _dates_ahead(times: Numeric, until: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in each list, with those up to a time replaced by the next one; and which rows have any date left."""
    has_passed = times < until[:, None] + SAME_TIME
    following = np.where(has_passed, np.inf, times).argmin(axis=1)[:, None]
    return np.where(has_passed, following, np.arange(times.shape[1])), ~has_passed.all(axis=1)


def _times_at(times: Numeric, positions: np.ndarray, is_left: np.ndarray, maturity: Numeric) -> np.ndarray:
    """Those dates themselves, or the maturity for a row that has none left."""
    return np.where(is_left[:, None], np.take_along_axis(np.asarray(times), positions, axis=1), maturity[:, None])


def _remaining(event: Event, until: np.ndarray, maturity: Numeric) -> Event:
    """A repeated date counts once. If none is left, the event moves to the maturity and does nothing there."""
    positions, is_left = _dates_ahead(event.times, until)
    steps, cash = map_by_date(lambda values: ByDate.unchecked(on_dates(values, positions)), event.payoff).parts()
    unreached = (for_each_date(np.where, is_left, one.level, np.where(one.side > 0, np.inf, 0.0)) for one in steps)
    steps = tuple(replace(step, level=level) for step, level in zip(steps, unreached, strict=True))
    times = _times_at(event.times, positions, is_left, maturity)
    return replace(event, times=times, payoff=Piecewise(steps, for_each_date(np.multiply, cash, is_left)))


def _status_after(case: Case, until: np.ndarray) -> Status:
    """After the events up to a time, if the spot stays where it is."""
    terms, x = case.terms, case.market.spot / case.terms.strike
    dates, status = terms.event_dates(), terms.status
    counts = dates.counts & (dates.time < until[:, None] + SAME_TIME)
    if isinstance(barrier := terms.barrier, KnockOut):
        first = np.zeros(len(x)) if barrier.times is None else barrier.times.min(axis=1)
        counts &= ~barrier.outside().has_a_step_at(x)[:, None] | (dates.time < first[:, None] - SAME_TIME)
    for at in np.flatnonzero(counts.any(axis=0)):
        status = terms.after(status, EventDates(*(one[:, at] for one in dates._replace(counts=counts))), x)
    return status


def _with_fixings(case: Case, until: np.ndarray) -> Observable:
    """The observable, with the spot as every fixing up to a time."""
    observable, spot, years = case.terms.observable, case.market.spot, np.minimum(until, case.maturity)
    assert observable is not None
    count, is_left, changes = years, np.ones(len(spot), bool), dict[str, Any]()
    if observable.times is not None:
        times, _, is_new = in_order(observable.times)
        count = (is_new & (times < until[:, None] + SAME_TIME)).sum(axis=1)
        positions, is_left = _dates_ahead(times, until)
        changes["times"] = np.take_along_axis(times, positions, axis=1)
    if isinstance(observable, Average):
        weight, fixing = count * observable.weight, np.log(spot) if observable.geometric else spot
        changes |= {"past_weight": observable.past_weight + weight, "past_sum": observable.past_sum + weight * fixing}
        return replace(observable, weight=observable.weight * is_left, **changes)
    if isinstance(observable, Extreme):
        has_fixed = (observable.times is None) | (count * observable.weight > 0)
        running = np.where(has_fixed, observable.including(case.terms.sign, spot), observable.running)
        if observable.is_window:  # one that has begun keeps its start, which is then today
            changes = {}
        return replace(observable, running=running, weight=observable.weight * is_left, **changes)
    assert isinstance(observable, Returns)
    last = observable.reference(spot)
    if isinstance(observable, CappedReturns):
        count = (count - ((times[:, 0] < SAME_TIME) & ~observable.has_begun())) * observable.weight
        first, others = map(observable.locally_held, (spot / last - 1, 0 * spot))
        changes["past_sum"] = observable.past_sum + np.where(count > 0, first + (count - 1) * others, 0.0)
        changes["last_fixing"] = np.where(count > 0, spot, last)
        return replace(observable, weight=observable.weight * is_left, **changes)
    if (paid := case.market.dividends) is not None:  # their drops are no returns
        gone_ex = np.where((paid.times > SAME_TIME) & (paid.times < years[:, None] + SAME_TIME), paid.amounts, 0).sum(
            axis=1
        )
        last = np.where(gone_ex < last, last - gone_ex, last)
    changes |= {
        "past_weight": observable.past_weight + years,
        "past_sum": observable.past_sum + (count > 0) * np.log(spot / last) ** 2,
    }
    return replace(observable, last_fixing=np.where(count > 0, spot, last) * is_left, **changes)


def _observed(part: Part, until: np.ndarray) -> Part:
    """The rows with their events and fixings up to a time settled, so that a later spot cannot act on those again."""
    case = part.case
    if case.terms.observable is not None:
        return part.with_case(case.with_terms(observable=_with_fixings(case, until)))
    if not case.terms.events:
        return part
    state, owed, paid = _status_after(case, until)
    events = tuple(_remaining(event, until, case.maturity) for event in case.terms.events)
    settled = part.with_case(case.with_terms(events=events, state=state, owed=owed))
    return replace(settled, paid=part.paid + paid * case.terms.size)


def with_last_fixing(part: Part) -> Part:
    """Today's spot becomes an extreme so far, or the start of the next return, so that a later move is realised."""
    case, observable = part.case, part.case.terms.observable
    if isinstance(observable, Extreme) and observable.is_continuous:
        is_watched = (observable.window(case.maturity)[0] < SAME_TIME) & (observable.weight > 0)
        running = np.where(is_watched, observable.including(case.terms.sign, case.market.spot), observable.running)
        observable = replace(observable, running=running)
    elif isinstance(observable, Returns):
        observable = replace(observable, last_fixing=observable.reference(case.market.spot))
    else:
        return part
    return part.with_case(case.with_terms(observable=observable))


def ends_today(part: Part) -> np.ndarray:
    """Which rows expire, are knocked out or are repaid at today's spot, so that no later market can change them."""
    terms, has_ended = part.case.terms, np.zeros(len(part.rows), bool)
    if not part.family.is_perpetual:
        has_ended |= part.case.maturity < SAME_TIME
    if isinstance(terms.barrier, KnockOut):
        has_ended |= part.has_touched_its_barrier()
    if terms.events:
        has_ended |= _status_after(part.case, np.zeros(len(part.rows))).state == ENDED
    return has_ended


def after_todays_events(part: Part) -> Part:
    """The rows with today's dates settled, so that a later spot cannot act on them again."""
    today = np.zeros(len(part.rows))
    part = _observed(part, today)
    terms, changes = part.case.terms, dict[str, Any]()

    def after_today(times: Numeric) -> np.ndarray:
        return _times_at(times, *_dates_ahead(times, today), terms.maturity)

    if terms.exercise is not None and terms.exercise.times is not None:
        changes["exercise"] = replace(terms.exercise, times=after_today(terms.exercise.times))
    if (barrier := terms.barrier) is not None and barrier.times is not None:
        is_touched = part.has_touched_its_barrier()
        counts = is_touched | (barrier.times.max(axis=1) >= SAME_TIME)
        levels = {"lower": np.where(counts, barrier.lower, 0.0), "upper": np.where(counts, barrier.upper, np.inf)}
        times = np.where(is_touched[:, None], barrier.times, after_today(barrier.times))
        changes["barrier"] = replace(barrier, times=times, **levels)
    return part.with_case(part.case.with_terms(**changes)) if changes else part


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
