"""What an option's symbol says about it."""

import datetime as dt
import re
from typing import NamedTuple

import polars as pl

from jaxpricer.io.cells import SIGNS, by_distinct
from jaxpricer.io.dates import month_number, read_moment

# Cash-settled index options that can be exercised only at expiry. OEX, on the S&P 100, is American.
EUROPEAN_INDEXES = frozenset(
    ("SPX", "XSP", "NDX", "XND", "NQX", "MNX", "RUT", "MRUT", "RUI", "VIX", "DJX", "XEO", "MXEA", "MXEF")
)
MORNING_ROOTS = ("SPX", "NDX", "MNX", "RUT", "RUI", "VIX", "VIXW", "DJX")
_INDEX_OF_ROOT = {"SPXPM": "SPX", "SPXQ": "SPX", "GSPC": "SPX", "NDXP": "NDX", "RUTQ": "RUT"} | {
    f"{index}W": index for index in EUROPEAN_INDEXES
}

_OCC = re.compile(r"(?:O:|[.-])?([A-Z][A-Z.]{0,5}\d?)[ _]*(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)(?:-\w+)?")
_CBOE = re.compile(r"(\d\d) ([A-Z]{3}) +(\d+(?:\.\d+)?) \((.*?)(?:-\w+)?\)")
_CBOE_CODE = re.compile(r"([A-Z]+\d?)(\d\d)(\d\d)([A-X])[\d.]+")
_CRYPTO = re.compile(r"([A-Z]+)(?:[_-]USD[CT]?)?-(\d\d?[A-Z]{3}\d\d|\d{6})-(\d+(?:[D.]\d+)?)-([CP])(?:-USD[CT])?")


class Symbol(NamedTuple):
    """The fields of a symbol. `venue` is `listed` for a US exchange, or `crypto`."""

    venue: str | None = None
    root: str | None = None
    expiry: dt.date | None = None
    strike: float | None = None
    sign: float | None = None


def read_symbol(text: str) -> Symbol:
    """Read `SPXW260313C06590000`, `11 Jan 1075.00 (SPXW1128A1075-E)` or `BTC-6DEC25-80000-C`; else an empty symbol."""
    text = text.upper()
    try:
        if match := _OCC.fullmatch(text):
            root, year, month, day, kind, digits = match.groups()
            # Brokers shorten the eight digits of thousandths to the plain strike.
            strike = int(digits) / 1000 if len(digits) == 8 and digits.isdigit() else float(digits)
            return _listed(root, dt.date(2000 + int(year), int(month), int(day)), strike, SIGNS[kind.lower()])
        if match := _CBOE.fullmatch(text):
            return _read_cboe(*match.groups())
        if match := _CRYPTO.fullmatch(text):
            root, day, digits, kind = match.groups()
            if moment := read_moment("20" + day if day.isdigit() else day, None):
                return Symbol("crypto", root, moment.date(), float(digits.replace("D", ".")), SIGNS[kind.lower()])
    except ValueError:  # the shape of a symbol, around a date that does not exist
        pass
    return Symbol()


def _read_cboe(year: str, month: str, strike: str, code: str) -> Symbol:
    first = dt.date(2000 + int(year), month_number(month.lower()), 1)
    if match := _CBOE_CODE.fullmatch(code):
        root, day, letter = match[1], int(match[3]), match[4]
    else:
        # Before 2010 a code was a root that varied with the strike, a month letter and a strike letter. It has no day,
        # and so stands for the third Friday.
        root, day, letter = None, 15 + (4 - first.weekday()) % 7, code[-2:-1]
    return _listed(root, first.replace(day=day), float(strike), 1.0 if letter <= "L" else -1.0)


def _listed(root: str | None, expiry: dt.date, strike: float, sign: float) -> Symbol:
    # Until 2015 monthly options bore a Saturday's date, though they settled on the Friday.
    return Symbol("listed", root, expiry - dt.timedelta(days=expiry.weekday() == 5), strike, sign)


def parse_symbols(column: pl.Series) -> pl.DataFrame:
    """The fields of `Symbol` for each cell, null where it is not one."""
    schema = pl.Schema(zip(Symbol._fields, (pl.String, pl.String, pl.Date, pl.Float64, pl.Float64), strict=True))
    return by_distinct(
        column, lambda text: pl.DataFrame([read_symbol(cell or "") for cell in text], schema, orient="row")
    )


def ticker_of(root: str) -> str:
    """The underlying of a root or a vendor's ticker: SPX for SPXW or ^SPX, AAPL for the adjusted AAPL1."""
    ticker = re.sub(r"^[\^$._]|(?<=[A-Z])\d$", "", root.upper())
    return _INDEX_OF_ROOT.get(ticker, ticker if ticker != root.upper() else root)
