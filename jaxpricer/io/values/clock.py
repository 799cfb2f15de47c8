"""When options expire, and how long that is from now. Books and quotes share these rules."""

import datetime as dt
from dataclasses import dataclass

import polars as pl

from jaxpricer.io.values.dates import NEW_YORK
from jaxpricer.io.values.symbols import MORNING_ROOTS
from jaxpricer.schedules import DAYS_PER_YEAR

# UTC for crypto, and New York time for everything else.
OPEN, CLOSE, CRYPTO_SETTLEMENT = dt.time(9, 30), dt.time(16), dt.time(8)
MIDNIGHT = dt.time()
SECONDS_PER_DAY = 86_400


def zone_of(venue: str | None) -> dt.tzinfo:
    return dt.UTC if venue == "crypto" else NEW_YORK


def days_to_years(days: pl.Series) -> pl.Series:
    """Act/365, correctly rounded, so that an expiry date and an exercise time written as days / 365 are equal."""
    # Polars would multiply by the reciprocal, which is often one bit off.
    return pl.Series(days.name, days.cast(pl.Float64).to_numpy() / DAYS_PER_YEAR, nan_to_null=True)


def span_to_years(spans: pl.Series) -> pl.Series:
    seconds = spans.dt.total_seconds().cast(pl.Float64).to_numpy()
    return days_to_years(pl.Series(seconds / SECONDS_PER_DAY, nan_to_null=True))


def usual_expiry_time(venue: pl.Expr, root: pl.Expr) -> pl.Expr:
    """The time of day at which an option expires, unless its file says otherwise."""
    return (
        pl.when(venue == "crypto")
        .then(CRYPTO_SETTLEMENT)
        .when(root.str.to_uppercase().is_in(MORNING_ROOTS))
        .then(OPEN)
        .otherwise(CLOSE)
    )


@dataclass(frozen=True)
class Moment:
    """A date as it was written, with its zone if it had one. `timed` says that its time of day counts."""

    written: dt.datetime
    timed: bool

    @classmethod
    def on(cls, day: dt.date) -> "Moment":
        return cls(dt.datetime.combine(day, MIDNIGHT), False)

    def __str__(self) -> str:
        return f"{self.written:%Y-%m-%d %H:%M %Z}".strip() if self.timed else str(self.written.date())

    def at(self, venue: str | None) -> dt.datetime:
        """This moment on the venue's clock. A day with no time stands for the close, or for crypto's settlement."""
        if not self.has_time(venue):
            return dt.datetime.combine(self.written.date(), CRYPTO_SETTLEMENT if venue == "crypto" else CLOSE)
        return self.written.astimezone(zone_of(venue)).replace(tzinfo=None) if self.written.tzinfo else self.written

    def day(self, venue: str | None) -> dt.date:
        """The date at the venue; with no venue, as it was written."""
        return (self.at(venue) if venue else self.written).date()

    def has_time(self, venue: str | None) -> bool:
        """Whether the time of day counts. Except for crypto, a timestamp at midnight means only the day."""
        return self.timed and (venue == "crypto" or self.written.time() != MIDNIGHT)

    def in_session(self, venue: str | None) -> dt.datetime:
        """As `at`, but prices after the close are those of the close."""
        local = self.at(venue)
        return local if venue == "crypto" else min(local, dt.datetime.combine(local.date(), CLOSE))

    def date_after(self, years: float, venue: str | None) -> dt.date:
        """The date of an expiry that is this far away."""
        return (self.in_session(venue) + dt.timedelta(days=DAYS_PER_YEAR * years)).date()

    def at_the_time_of(self, other: "Moment") -> "Moment":
        """A bare day at another moment's time of day, so that the two are whole days apart."""
        if self.has_time(None) or not other.timed:
            return self
        return Moment(dt.datetime.combine(self.written.date(), other.written.timetz()), True)

    def while_open(self, venue: str) -> dt.datetime | None:
        """This moment with the venue's zone, or None if its day alone would stand for it."""
        is_the_close = self.in_session(venue) == Moment.on(self.day(venue)).at(venue)
        return None if is_the_close else self.at(venue).replace(tzinfo=zone_of(venue))


def time_left(ends: pl.Series, now: Moment, venue: str | None, roots: pl.Series) -> pl.Series:
    """The time until each of `ends`, on the venue's clock. A date alone expires at the usual time for its root."""
    end = pl.col("end")
    usual = end.dt.combine(usual_expiry_time(pl.lit(venue, pl.String), pl.col("root")))
    span = pl.when(end.dt.time() == MIDNIGHT).then(usual - now.in_session(venue)).otherwise(end - now.at(venue))
    return pl.DataFrame({"end": ends, "root": roots}).select(span).to_series()
