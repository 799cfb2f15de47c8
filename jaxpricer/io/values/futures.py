"""What is known of the options on common futures, from CME Group's contract specifications."""

import calendar
import datetime as dt
import re

# Options on these indexes are on the future of their own expiry, which can be far from the index.
VOLATILITY_INDEXES = ("VIX", "V2X", "V2TX", "VSTOXX")
# Contract multipliers by root. On equity indexes, quarterly options are American and all the others are European.
_EQUITY_INDEXES = {"ES": 50.0, "MES": 5.0, "NQ": 20.0, "MNQ": 2.0, "RTY": 50.0}
_AMERICAN = {"CL": 1000.0, "GC": 100.0, "SI": 5000.0, "HG": 25000.0, "ZT": 2000.0, "ZF": 1000.0, "ZN": 1000.0}
_AMERICAN |= {"ZB": 1000.0}
_EUROPEAN = {"6E": 125_000.0, "6B": 62_500.0, "6A": 100_000.0, "6C": 100_000.0}
MULTIPLIERS = _EQUITY_INDEXES | _AMERICAN | _EUROPEAN
# Other common roots, for whose options we assume neither a style nor a size.
_OTHER_ROOTS = (
    "NG RB HO BZ QM MCL MGC PL PA ZC ZS ZW ZM ZL ZO ZR KE LE HE GF KC SB CC CT OJ YM MYM M2K NKD TN UB ZQ SR1 SR3 "
    "6J 6S 6M 6N BTC ETH VX FDAX FESX FGBL FGBM FGBS"
)
_ROOTS = {*MULTIPLIERS, *_OTHER_ROOTS.split()}
_QUARTERLY_MONTHS = {"H": 3, "M": 6, "U": 9, "Z": 12}
_CONTRACT = re.compile(r"(/?)([A-Z\d]{1,3}?[A-Z]|SR[13])([FGHJKMNQUVXZ])(?:20)?\d?(\d)")


def style_of(root: str, expiry: dt.date | None) -> str | None:
    if root in _EQUITY_INDEXES:
        is_quarterly = expiry is None or (expiry.month % 3 == 0 and expiry == third_friday(expiry.year, expiry.month))
        return "american" if is_quarterly else "european"
    return "american" if root in _AMERICAN else "european" if root in _EUROPEAN else None


def is_quarterly(root: str, month: str) -> bool:
    return root in _EQUITY_INDEXES and month[:1] in _QUARTERLY_MONTHS


def quarterly_expiry(future: str, today: dt.date) -> dt.date:
    """The expiry of a future such as ESZ7 and its options. The digit means last year or one of the next nine."""
    year = today.year - 1 + (int(future[-1]) - today.year + 1) % 10
    return third_friday(year, _QUARTERLY_MONTHS[future[-2]])


def contract_named(name: str) -> str | None:
    """/ESZ7 for ESZ7, /ESZ27 or ESZ2027. Shares have tickers such as MUV2, so the root must be known, unless the
    name has a slash or a year such as 27.
    """
    match = _CONTRACT.fullmatch(plain := name.strip().upper().removesuffix(" COMDTY"))
    is_future = match and (match[1] or match[2] in _ROOTS or plain[-2] == "2")
    return "/" + "".join(match.groups()[1:]) if match and is_future else None


def root_named(key: str) -> str | None:
    """The root of a key that is a future's: /ES, /ESZ7, Yahoo's ES=F, Bloomberg's ES1 and CL1 Comdty, or WTI Future."""
    if contract := contract_named(key):
        return contract[1:-2]
    if (root := re.sub(r"^/|=F$|\d* COMDTY$| FUT(URES?)?$", "", key)) != key:
        return root
    return key[:-1] if key[-1:].isdigit() and key[:-1] in MULTIPLIERS else None


def third_friday(year: int, month: int) -> dt.date:
    return dt.date(year, month, 15 + (calendar.FRIDAY - calendar.weekday(year, month, 1)) % 7)
