"""What the headers of a rate file mean."""

import re
from collections.abc import Sequence

from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values.dates import read_tenor
from jaxpricer.schedules import DAYS_PER_YEAR

# The roles of a column of times and of one of values, the more exact first.
TIME_ROLES = ("maturity_date", "days", "years", "months", "tenor")
VALUE_ROLES = ("discount", "zero", "par", "rate", "yield")

_SPAN = "(tenor|term|maturity|time|ttm)?(in)?{0}|{0}to(maturity|expiry|expiration)"
_ROLES = {
    "date": "(asof|curve|quote|trade|valuation|value|observation|effective|record|new)?date|asof|timeperiod|datum",
    "maturity_date": "(maturity|end|pillar|expiry|expiration|payment)date",
    "days": _SPAN.format("days") + "|dte",
    "years": _SPAN.format("(years?|yrs)") + "|t|time|ttm|yearfrac(tion)?|timetomaturity",
    "months": _SPAN.format("months"),
    "tenor": "tenor|term|maturity|pillar|expiry|period",
    "discount": "discount(factors?)?|df|discfactor",
    "zero": "(continuous|cc)?(zero(coupon)?|spot|zc)(rates?|yields?)|zeros?|zerocoupon|spot",
    "par": "par(rates?|yields?|coupon)?|cmt(rate|yield)?",
    "rate": "(interest|riskfree)?rates?|r|rf|riskfree",
    "yield": "yields?|yld|ytm|value|mid|swaprate",
}
# Series of central banks and the Treasury, whose codes give the kind and the tenor, in years unless they say.
_TENOR = r"(\d+(?:\.\d+)?)(d|w|wk|week|m|mo|month|y|yr|year)?s?"
_SERIES = {
    "par": re.compile(rf"(?:dgs|svenpy|bc|cmt|ust|par|py){_TENOR}"),
    "zero": re.compile(rf"(?:sveny|zero|sr){_TENOR}"),
}
# The Federal Reserve's H.15 puts the unit first, and the Bank of Canada counts hundredths of a year.
_H15, _CANADA = re.compile(r"riflgfc([my])(\d+)nb"), re.compile(r"zc(\d{3,4})yr")
_IN_PERCENT = ("dgs", "sven", "bc", "riflg", "sr", "py")
_OVERNIGHT = ("on", "overnight")
_TREASURY_UNITS = ("mo", "yr")


def role_of(header: str) -> str | None:
    key = header_key(header)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def _code(header: str) -> str:
    """In the form of `_SERIES`. The Treasury writes a month and a half as 1_5MONTH."""
    code = ".".join(map(header_key, re.split(r"(?<=\d)[._](?=\d)", header)))
    if match := _H15.fullmatch(code):
        return f"dgs{match[2]}{match[1]}"
    return f"zero{int(match[1]) / 100}" if (match := _CANADA.fullmatch(code)) else code


def is_published_in_percent(header: str) -> bool:
    return bool(series_kind(header)) and header_key(header).startswith(_IN_PERCENT)


def series_kind(header: str) -> str | None:
    return next((kind for kind, code in _SERIES.items() if code.fullmatch(_code(header))), None)


def tenor_of(label: str) -> float | None:
    """The years in a label such as `3 Mo`, `10-year (%)`, `O/N` or `DGS10`."""
    key = header_key(label)
    for code in _SERIES.values():
        if match := code.fullmatch(_code(label)):
            return read_tenor(match[1] + (match[2] or "y"))
    if key in _OVERNIGHT:
        return 1 / DAYS_PER_YEAR
    return read_tenor(re.sub(r"(?<=\d)[-_\s]+(?=[A-Za-z])|\s*\(?%\)?\s*$", "", label))


def tenor_columns(headers: Sequence[str]) -> dict[int, float]:
    """The years of each column that is headed by a tenor, by its position."""
    # The Bank of England gives the unit once, in the corner, and has the dates under it.
    unit = header_key(headers[0]) if has_unit_in_corner(headers) else ""
    return {at: years for at, header in enumerate(headers) if (years := tenor_of(header) or tenor_of(header + unit))}


def has_unit_in_corner(headers: Sequence[str]) -> bool:
    """Whether the first header gives the unit of the tenors, as in `years:,0.5,1,1.5`."""
    labels = [header for header in headers[1:] if header.strip()]
    is_unit = bool(headers) and header_key(headers[0]) in ("years", "months")
    return is_unit and len(labels) > 1 and all(re.fullmatch(r"\s*\d+([.,]\d+)?\s*", label) for label in labels)


def is_treasury(headers: Sequence[str]) -> bool:
    """The US Treasury's daily par yields have a date, and tenors spelled `1 Mo` and `1 Yr`."""
    units = {header_key(header).lstrip("0123456789") for header in headers}
    return units >= {"date", *_TREASURY_UNITS}


def is_optionmetrics(headers: Sequence[str]) -> bool:
    return {*map(header_key, headers)} >= {"date", "days", "rate"}


def score_header(row: Sequence[str]) -> int:
    roles, tenors = {*map(role_of, row)} - {None}, len(tenor_columns(row))
    if roles & {*VALUE_ROLES} and roles & {"date", *TIME_ROLES}:
        return len(roles) + 1
    # One tenor alone may be the first cell of a row of data.
    return count if tenors and (count := tenors + ("date" in roles)) > 1 else 0
