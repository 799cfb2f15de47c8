"""Schedules such as `quarterly`, which stand for dates that are counted back from the expiry."""

import calendar
import datetime as dt
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxpricer.errors import InputError

DAYS_PER_YEAR = 365.0
# The longest list of dates: twenty years of trading days.
MAX_SCHEDULE = 5_000
_WEEKDAY = "weekday"
# How many of each unit there are in a year, where there is no calendar to count them on.
_PER_YEAR = {_WEEKDAY: 252, "d": 365, "w": 52, "m": 12}
_NAMED = {
    "daily": (1, _WEEKDAY),
    "weekly": (1, "w"),
    "monthly": (1, "m"),
    "quarterly": (3, "m"),
    **dict.fromkeys(("semiannual", "semiannually", "halfyearly"), (6, "m")),
    **dict.fromkeys(("annual", "annually", "yearly"), (12, "m")),
}
_EVERY = re.compile(r"every([1-9]\d{0,3})?(d|days?|w|weeks?|m|months?|y|years?)")
_CONTINUOUS = ("continuous", "continuously")
# A maturity written with few digits may leave a date this near, which stands for today.
_HALF_A_DAY = 0.5 / DAYS_PER_YEAR
# Calendar months differ from twelfths of a year by up to about this much.
_UNEVEN_MONTHS = 3 / DAYS_PER_YEAR


def _plain(text: str) -> str:
    return re.sub(r"[\s_-]", "", text.lower())


def says_continuous(text: object) -> bool:
    return isinstance(text, str) and _plain(text) in _CONTINUOUS


class Schedule(NamedTuple):
    """A date after every `length` units. The last date is the expiry, and the first is after today."""

    length: int
    unit: str

    @classmethod
    def read(cls, text: str) -> "Schedule | None":
        """From `daily`, `weekly`, `monthly`, `quarterly`, `every 6M` and the like. None for any other text."""
        if match := _EVERY.fullmatch(plain := _plain(text)):
            length, unit = int(match[1] or 1), match[2][0]
            return cls(12 * length, "m") if unit == "y" else cls(length, unit)
        return cls(*_NAMED[plain]) if plain in _NAMED else None

    def times(self, maturity: float, today: dt.date | None = None, expiry: dt.date | None = None) -> list[float]:
        """In years. Weekdays follow the calendar if today's date is known, and other units if the expiry's is too."""
        if maturity * _PER_YEAR[self.unit] / self.length > MAX_SCHEDULE:
            raise InputError(f"has more dates than the limit of {MAX_SCHEDULE:,}")
        if today and self.unit == _WEEKDAY:
            expiry = expiry or today + dt.timedelta(round(maturity * DAYS_PER_YEAR))
        if today and expiry:
            days = itertools.takewhile(lambda day: day > today, self._days_before(expiry))
            earlier = [(maturity * DAYS_PER_YEAR - (expiry - day).days) / DAYS_PER_YEAR for day in days]
        else:
            every = (maturity - count * self.length / _PER_YEAR[self.unit] for count in itertools.count(1))
            earlier = list(itertools.takewhile(lambda time: time > _HALF_A_DAY, every))
        return [*reversed(earlier), maturity]

    def has_date_on(self, day: dt.date, expiry: dt.date) -> bool:
        """Whether a day before the expiry is one of its dates. That is not worth saying of a daily schedule."""
        return self.unit != _WEEKDAY and next(one for one in self._days_before(expiry) if one <= day) == day

    def may_have_a_date_too_many(self, times: list[float]) -> bool:
        """Whether the first of its evenly spaced times is so near that on a calendar it might be today."""
        return self.unit == "m" and len(times) > 1 and times[0] < _UNEVEN_MONTHS

    def _days_before(self, expiry: dt.date) -> Iterator[dt.date]:
        for count in itertools.count(self.length, self.length):
            if self.unit == "m":
                year, month = divmod(12 * expiry.year + expiry.month - 1 - count, 12)
                yield dt.date(year, month + 1, min(expiry.day, calendar.monthrange(year, month + 1)[1]))
                continue
            day = expiry - dt.timedelta(count * (7 if self.unit == "w" else 1))
            if self.unit != _WEEKDAY or day.weekday() < calendar.SATURDAY:
                yield day
