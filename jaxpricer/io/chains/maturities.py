"""When a chain was quoted, and how long each of its options had to run."""

import calendar
import datetime as dt

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns.cells import nulls
from jaxpricer.io.values import clock
from jaxpricer.io.values.clock import MIDNIGHT, Moment
from jaxpricer.schedules import DAYS_PER_YEAR

_CONTRACT = ("underlying", "root", "sign", "strike", "expires", "morning")
_STAMP, _EXPIRES = pl.col("stamp"), pl.col("expires")


def latest_snapshot(name: str, rows: pl.DataFrame, date: dt.date | None, notes: list[str]) -> pl.DataFrame:
    """Cut a history, in which contracts recur, down to the last quotes of `date` or of its last day."""
    if rows["stamp"].n_unique() < 2 or not rows.select((_STAMP.n_unique().over(_CONTRACT) > 1).any()).item():
        return rows
    days = rows["stamp"].dt.date().drop_nulls().unique().sort()
    if date and len(days) > 1 and date not in days:
        raise InputError(f"{name} has quotes from {days[0]} to {days[-1]} but none on {date}; choose another --date")
    day = date if date and date in days else days[-1]
    latest = rows.filter(_STAMP.dt.date() == day).filter(_STAMP.max().over(_CONTRACT) == _STAMP)
    if len(latest) < len(rows):
        others = "; --date chooses another day" if len(days) > 1 else ""
        notes.append(f"The file holds quotes from several times, and only the last of {day} were used{others}.")
    return latest


def add_maturities(
    name: str, rows: pl.DataFrame, venue: str | None, given: Moment | None, stamp: Moment | None, notes: list[str]
) -> tuple[pl.DataFrame, Moment | None]:
    """The rows with `maturity` and `expiry`, and when they were quoted. `given` is the caller's, `stamp` the file's."""
    usual = _EXPIRES.dt.combine(clock.usual_expiry_time(pl.lit(venue, pl.String), pl.col("root")))
    usual = pl.when("morning").then(_EXPIRES.dt.combine(clock.OPEN)).otherwise(usual)
    rows = rows.with_columns(settles=usual if venue else _EXPIRES)
    implied = None if stamp else _implied_stamp(rows, venue)
    if implied and given is None:
        notes.append(f"The quote date, {implied.day(venue)}, was inferred from the expiries and the times to expiry.")
    traded = rows.select(pl.col("last_trade").max()).item()
    if traded and not (stamp or implied or given):
        stamp = Moment.on(traded.date())
        notes.append(f"The quote date was taken to be that of the latest trade, {stamp}; --date overrides it.")
    now = stamp or implied
    if given and (now is None or given.has_time(venue) or now.day(venue) != given.day(venue)):
        now = given

    # A caller's date, or one worked back from a plain table, is no download stamp.
    downloaded = venue == "listed" or (venue is None and not given and not implied)
    if now and downloaded and (close := _previous_close(now, venue, is_stamp=now is stamp)):
        notes.append(
            f"The quotes are dated {now.day(venue):%A} {now}, when the market was shut, "
            f"and were taken as the close of {close:%A} {close}."
        )
        now = Moment.on(close)

    years = rows["years"]
    if now is None:
        if years.null_count() and rows["expires"].count():
            raise InputError(f"{name} gives expiry dates but not the date of the quotes; give --date")
    else:
        dated = _years_from(now, rows, venue, chosen=now is given)
        if given is None and _spans_days(rows, venue):
            notes.append("The quotes are from several days, and each maturity was counted from its quote's own date.")
            dated = clock.span_to_years(rows.select(_EXPIRES.dt.date() - _STAMP.dt.date()).to_series())
        years = years.fill_null(dated) if now is implied else dated.fill_null(years)
        if venue == "crypto" and not now.has_time(venue):
            notes.append("The quotes have no time of day and were taken as of 08:00 UTC.")
    return rows.with_columns(maturity=years, expiry=_EXPIRES.dt.date()), now


def _previous_close(now: Moment, venue: str | None, is_stamp: bool) -> dt.date | None:
    """The last trading day, if the market has not opened since: at a weekend, or early in an exchange's morning."""
    day = now.day(venue)
    if is_stamp and venue == "listed" and now.at(venue).time() < clock.OPEN:
        day -= dt.timedelta(days=1)
    day -= dt.timedelta(days=max(day.weekday() - calendar.FRIDAY, 0))
    return day if day < now.day(venue) else None


def _spans_days(rows: pl.DataFrame, venue: str | None) -> bool:
    """Whether the quotes are from several days. With one spot, an exchange's stamps are only times of last change."""
    spots = pl.coalesce("spot", "underlying_price").drop_nulls()
    are_meant = (spots.n_unique() > 1) | ((_STAMP.dt.time() == MIDNIGHT).all() & (venue is None))
    return rows.select((_STAMP.dt.date().drop_nulls().n_unique() > 1) & are_meant).item()


def _years_from(now: Moment, rows: pl.DataFrame, venue: str | None, chosen: bool) -> pl.Series:
    if venue:
        return clock.span_to_years(rows["settles"] - now.in_session(venue))
    # A plain table counts whole days, unless its expiries have times too, or the hours are all that one of them has.
    expires, today = rows["expires"], now.day(venue)
    hours_count = chosen or (expires.dt.time() != MIDNIGHT).any() or (expires.dt.date() == today).any()
    if not (now.has_time(venue) and hours_count):
        return clock.span_to_years(expires.dt.date() - today)
    ends = rows["expires_in_new_york"] if now.written.tzinfo else expires
    return clock.span_to_years(clock.time_left(ends, now, venue, nulls(len(ends))))


def _implied_stamp(rows: pl.DataFrame, venue: str | None) -> Moment | None:
    """The moment from which the file's times to expiry count, if they agree on one."""
    both = rows.filter(pl.col("years").is_between(0, 100, closed="right"), pl.col("settles").is_not_null())
    elapsed = pl.duration(seconds=(pl.col("years") * DAYS_PER_YEAR * clock.SECONDS_PER_DAY).round().cast(pl.Int64))
    starts = both.sort("years").select(pl.col("settles") - elapsed).to_series()
    if starts.is_empty() or ((starts - starts[0]).abs() > dt.timedelta(days=3)).any():
        return None
    # The nearest expiry suffers least from another day count.
    return Moment(starts[0], True) if venue else Moment.on(starts.dt.round("1d")[0].date())
