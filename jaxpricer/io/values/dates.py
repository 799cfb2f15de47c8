"""One date, time, time zone or tenor as people write it."""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from jaxpricer.schedules import DAYS_PER_YEAR

NEW_YORK = ZoneInfo("America/New_York")

# English, then the German, French, Spanish, Italian, Portuguese and Dutch names, by their first letters.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+")
_CLOCK = (
    r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?(?![a-z]{2,}/))?"
    r"\s*\(?(z|[a-z]{1,4}|eastern|central|mountain|pacific|[a-z]+/[a-z_]+)?(?: time)?\)?\s*(?:([+-])(\d\d?):?(\d\d)?)?"
)
_TIME = re.compile(rf"(?:t|[\s,;@]+(?:(?:at|um|a|a las|as|alle|om)\s+)?){_CLOCK}$")
_TIME_FIRST = re.compile(rf"(?P<time>{_CLOCK})(?:, ?| on | )(?P<day>.*\d\d)")
_UNIX = re.compile(r"[1-4]\d{9}(\d{3}){0,3}(\.\d+)?")  # from seconds to nanoseconds
_DAY_NUMBER = re.compile(r"[3-7]\d{4}(\.\d+)?")  # a spreadsheet's, 1982 to 2119
_YEAR_FIRST = re.compile(r"((?:19|2[01])\d\d)(?:[-/. ]+(\d\d?|[a-z]{3,10})[-/. ]+(\d\d?)\.?|(\d\d)(\d\d)(?:\.0)?)")
_DAY_FIRST = re.compile(r"(\d\d?)(?:st|nd|rd|th|er)?[-/. ]*(?:de |of )?([a-z]{3,10})[-/., ]*(?:de )?'?(\d{4}|\d\d)")
_MONTH_FIRST = re.compile(r"([a-z]{3,10})[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/., ']+(\d{4}|\d\d)")
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)")
_IN_NAME = re.compile(
    r"(?<!\d)(20\d\d-?\d\d-?\d\d|\d\d?[-. ]\d\d?[-. ]20\d\d"
    r"|\d\d?[- ]?[a-z]{3,9}[- ]?(?:20)?\d\d(?![- ]20\d\d\b(?!-))"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]\d\d?[- ]20\d\d)(?!\d)"
)
_LONGEST_DATE_WORDS = 10
_DATE_CUES = ("date", "of", "on", "time", "timestamp")
_TENOR_YEARS = {"d": (1, DAYS_PER_YEAR), "w": (7, DAYS_PER_YEAR), "m": (1, 12.0), "y": (1, 1.0)}

# Where an abbreviation has several meanings, it has that of the larger options market: CST is Chicago and IST is India.
_ZONES_BY_OFFSET = {
    -8: "pst", -7: "pdt mst", -6: "mdt cst", -5: "cdt est", -4: "edt", -3: "brt", 0: "z utc gmt ut wet",
    1: "bst west cet mez", 2: "cest mesz eet sast", 3: "eest msk", 4: "gst", 5.5: "ist", 8: "hkt sgt awst",
    9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_ZONE_OFFSETS = {name: hours for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
_REGIONS = {
    **dict.fromkeys(("et", "eastern", "ny", "nyt"), "America/New_York"),
    **dict.fromkeys(("ct", "central"), "America/Chicago"),
    **dict.fromkeys(("mt", "mountain"), "America/Denver"),
    **dict.fromkeys(("pt", "pacific"), "America/Los_Angeles"),
}
# Words that follow a time and say nothing of its zone.
_FILLERS = ("h", "hr", "hrs", "uhr", "uur")


class AmbiguousDate(ValueError):
    """A date that reads both day first and month first, or whose time zone is not known."""


@lru_cache(maxsize=1 << 15)
def read_moment(text: str, order: str | None) -> dt.datetime | None:
    """The date in `text`, at midnight if it has no time, with a zone only if it states one. `None` if not a date."""
    if len(text) > 80:
        return None
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    plain = _WEEKDAY.sub("", " ".join(plain.split()))
    if _UNIX.fullmatch(plain):
        return dt.datetime.fromtimestamp(int(plain[:10]), dt.UTC)
    if _DAY_NUMBER.fullmatch(plain):
        return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(float(plain) * 86400))
    if time_first := _TIME_FIRST.fullmatch(plain):
        plain = f"{time_first['day']} {time_first['time']}".strip()
    clock = _TIME.search(plain)
    try:
        day = _read_day(plain[: clock.start()] if clock else plain, order)
        return dt.datetime.combine(day, _read_time(clock) if clock else dt.time()) if day else None
    except AmbiguousDate:
        raise
    except ValueError:  # such as 30 February
        return None


def has_clock(text: str) -> bool:
    """Whether a date is written with a time of day, even if that is midnight."""
    text = text.strip()
    return bool(re.search(r"\d:\d\d", text) or _UNIX.fullmatch(text) or re.fullmatch(r"\d{5}\.0*[1-9]\d*", text))


def _read_day(text: str, order: str | None) -> dt.date | None:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, match.groups())
    elif match := _DAY_FIRST.fullmatch(text):
        day, month, year = match.groups()
    elif match := _MONTH_FIRST.fullmatch(text):
        month, day, year = match.groups()
    elif match := _NUMERIC.fullmatch(text):
        day, mark, month, year = match.groups()
        # No locale writes the month first with dots.
        order = order or _only_order(int(day), int(month)) or ("dmy" if mark == "." else None)
        if order is None and int(day) != int(month):
            raise AmbiguousDate("could be day first or month first; give --date-order dmy or mdy")
        if order == "mdy":
            day, month = month, day
    else:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 80 else 1900
    return dt.date(century + int(year), month_number(month), int(day))


def _read_time(clock: re.Match[str]) -> dt.time:
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    offset = dt.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    stated: dt.tzinfo | None = dt.timezone(-offset if sign == "-" else offset) if sign else None
    if zone and not sign and zone not in _FILLERS and not (stated := _zone_named(zone)):
        raise AmbiguousDate(f"has the unknown time zone {zone.upper()}; give --date with an offset, such as -05:00")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return dt.time(hours, int(minute), int(second or 0), tzinfo=stated)


def _zone_named(name: str) -> dt.tzinfo | None:
    """The zone of a lower-case name such as `cdt`, `et` or `europe/london`. `None` if there is no such zone."""
    if name in _ZONE_OFFSETS:
        return dt.timezone(dt.timedelta(hours=_ZONE_OFFSETS[name]))
    if name not in _REGIONS and "/" not in name:
        return None
    try:
        return ZoneInfo(_REGIONS.get(name) or name.title().replace("Us/", "US/").replace("Etc/Utc", "UTC"))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def month_number(name: str) -> int:
    """The number of a month given in digits or by a lower-case name; 0 if it is neither."""
    if name.isdigit():
        return int(name)
    return next((number for number, start in enumerate(_MONTHS, start=1) if re.match(start, name)), 0)


def _only_order(first: int, second: int) -> str | None:
    return "dmy" if first > 12 else "mdy" if second > 12 else None


def order_shown(text: str) -> str | None:
    """The order of day and month that a date such as 25/03/2027 proves."""
    match = _NUMERIC.match(text.strip())
    order = match and _only_order(int(match[1]), int(match[3]))
    return order if order and read_moment(text, order) else None


def find_date(line: str) -> str | None:
    """The first and longest run of words in a line of prose that reads as a date."""
    words = line.split()
    for start in range(len(words)):
        with_unknown_zone, cued = None, start > 0 and words[start - 1].lower().strip(":") in _DATE_CUES
        for end in range(min(start + _LONGEST_DATE_WORDS, len(words)), start, -1):
            text = " ".join(words[start:end]).strip(",;:.").removeprefix("(")
            text = text if "(" in text else text.removesuffix(")")
            try:
                # A bare number in a title is a level or a volume, unless a word says that it is a date.
                bare = re.fullmatch(r"\d+\.?\d*", text) and not (
                    cued and (_UNIX.fullmatch(text) or _YEAR_FIRST.fullmatch(text))
                )
                if not bare and (read_moment(text, "dmy") or read_moment(text, "mdy")):
                    return with_unknown_zone or text
            except AmbiguousDate:  # an unknown zone, if it is in capitals; else just the next word
                with_unknown_zone = text if words[end - 1].strip("(),;:.").isupper() else with_unknown_zone
    return None


def dates_in_name(name: str) -> list[dt.date]:
    """The dates in a file's name, apart from any whose day and month could be swapped."""
    days = []
    for text in _IN_NAME.findall(re.sub(r"\.\w+$", "", name).lower().replace("_", "-")):
        with suppress(AmbiguousDate):
            if moment := read_moment(text, None):
                days.append(moment.date())
    return days


def read_tenor(text: str) -> float | None:
    """A tenor such as 10D, 2W, 6M or 1.5Y in years. `None` if the text is not one."""
    match = _TENOR.fullmatch(text.strip().lower())
    if not match:
        return None
    count, per_year = _TENOR_YEARS[match[2][0]]
    return float(match[1].replace(",", ".")) * count / per_year
