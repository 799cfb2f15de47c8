"""Time zones by the names that people and vendors give them."""

import datetime as dt
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

NEW_YORK = ZoneInfo("America/New_York")

# Where an abbreviation has several meanings, it has that of the larger options market: CST is Chicago and IST is India.
_ABBREVIATIONS = {
    -8: "pst", -7: "pdt mst", -6: "mdt cst", -5: "cdt est", -4: "edt", -3: "brt", 0: "z utc gmt ut wet",
    1: "bst west cet mez", 2: "cest mesz eet sast", 3: "eest msk", 4: "gst", 5.5: "ist", 8: "hkt sgt awst",
    9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
_REGIONS = {
    **dict.fromkeys(("et", "eastern", "ny", "nyt"), "America/New_York"),
    **dict.fromkeys(("ct", "central"), "America/Chicago"),
    **dict.fromkeys(("mt", "mountain"), "America/Denver"),
    **dict.fromkeys(("pt", "pacific"), "America/Los_Angeles"),
}
# Words that follow a time and say nothing of its zone.
FILLERS = ("h", "hr", "hrs", "uhr", "uur")


def zone_named(name: str) -> dt.tzinfo | None:
    """The zone of a lower-case name such as `cdt`, `et` or `europe/london`. `None` if there is no such zone."""
    if name in _HOURS:
        return dt.timezone(dt.timedelta(hours=_HOURS[name]))
    if name not in _REGIONS and "/" not in name:
        return None
    try:
        return ZoneInfo(_REGIONS.get(name) or name.title().replace("Us/", "US/").replace("Etc/Utc", "UTC"))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None
