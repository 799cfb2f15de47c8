"""When a chain was quoted, and how long each of its options had to run."""

import datetime as dt

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.dates import DAYS_PER_YEAR
from jaxpricer.io.schedules import days_to_years
from jaxpricer.io.symbols import MORNING_ROOTS

# New York time for listed options, UTC for crypto.
_OPEN, _CLOSE, _CRYPTO_SETTLEMENT = dt.time(9, 30), dt.time(16), dt.time(8)
_MIDNIGHT = dt.time()
_SECONDS_PER_DAY = 86_400
_CONTRACT = ("root", "sign", "strike", "expires")
_STAMP = pl.col("stamp")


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
    name: str, rows: pl.DataFrame, venue: str | None, date: dt.date | None, title: dt.datetime | None, notes: list[str]
) -> tuple[pl.DataFrame, dt.date | None]:
    """The rows with `maturity` and `expiry`, and the quote date. `date` is the caller's, `title` the file's."""
    rows = rows.with_columns(settles=_settlement(venue))
    stamp = rows.select(_STAMP.max()).item() or title
    implied = None if stamp else _implied_stamp(rows, venue)
    if implied and date is None:
        notes.append(f"The quote date, {implied.date()}, was inferred from the expiries and the times to expiry.")
    traded = rows.select(pl.col("last_trade").max()).item()
    if traded and not (stamp or implied or date):
        stamp = dt.datetime.combine(traded.date(), _MIDNIGHT)
        notes.append(f"The quote date was taken to be that of the latest trade, {stamp.date()}; --date overrides it.")
    stamp = stamp or implied
    if date and (stamp is None or stamp.date() != date):
        stamp, implied = dt.datetime.combine(date, _MIDNIGHT), None

    # A caller's date, or one worked back from a plain table, is no download stamp.
    if stamp and stamp.weekday() > 4 and (venue == "listed" or (venue is None and not date and not implied)):
        friday = stamp.date() - dt.timedelta(days=stamp.weekday() - 4)
        notes.append(f"The quotes are dated {stamp:%A} {stamp.date()} and were taken as the close of Friday {friday}.")
        stamp, implied = dt.datetime.combine(friday, _MIDNIGHT), None

    years = rows["years"]
    if stamp is None:
        if years.null_count() and rows["expires"].count():
            raise InputError(f"{name} gives expiry dates but not the date of the quotes; give --date")
    else:
        dated = _years_from(stamp, rows["settles"], venue)
        years = years.fill_null(dated) if implied else dated.fill_null(years)
        if venue == "crypto" and stamp.time() == _MIDNIGHT:
            notes.append("The quotes have no time of day and were taken as of 08:00 UTC.")
    return rows.with_columns(maturity=years, expiry=pl.col("expires").dt.date()), stamp.date() if stamp else None


def _settlement(venue: str | None) -> pl.Expr:
    expires = pl.col("expires")
    if venue == "crypto":
        return expires.dt.combine(_CRYPTO_SETTLEMENT)
    if venue == "listed":
        morning = pl.col("root").is_in(MORNING_ROOTS)
        return pl.when(morning).then(expires.dt.combine(_OPEN)).otherwise(expires.dt.combine(_CLOSE))
    return expires


def _years_from(stamp: dt.datetime, settles: pl.Series, venue: str | None) -> pl.Series:
    time = stamp.time()
    if venue == "listed" and (time == _MIDNIGHT or time > _CLOSE):
        time = _CLOSE
    elif venue == "crypto" and time == _MIDNIGHT:
        time = _CRYPTO_SETTLEMENT
    elif venue is None and (time == _MIDNIGHT or (settles.dt.time() == _MIDNIGHT).all()):
        time, settles = _MIDNIGHT, settles.dt.truncate("1d")  # with no time at one end, count whole days
    seconds = (settles - dt.datetime.combine(stamp.date(), time)).dt.total_seconds()
    return days_to_years(pl.Series(seconds.cast(pl.Float64).to_numpy() / _SECONDS_PER_DAY, nan_to_null=True))


def _implied_stamp(rows: pl.DataFrame, venue: str | None) -> dt.datetime | None:
    """The moment from which the file's times to expiry count, if they agree on one."""
    both = rows.filter(pl.col("years").is_between(0, 100, closed="right"), pl.col("settles").is_not_null())
    elapsed = pl.duration(seconds=(pl.col("years") * DAYS_PER_YEAR * _SECONDS_PER_DAY).round().cast(pl.Int64))
    starts = both.sort("years").select(pl.col("settles") - elapsed).to_series()
    if starts.is_empty() or ((starts - starts[0]).abs() > dt.timedelta(days=3)).any():
        return None
    # The nearest expiry suffers least from another day count.
    return starts[0] if venue else starts.dt.round("1d")[0]
