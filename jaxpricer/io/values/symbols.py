"""What an option's symbol says about it."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from jaxpricer.io.values import futures
from jaxpricer.io.values.dates import month_number, read_moment

# Cash-settled index options that can be exercised only at expiry. OEX, on the S&P 100, is American.
EUROPEAN_INDEXES = frozenset(
    ("SPX", "XSP", "NANOS", "SPEQX", "NDX", "XND", "NQX", "MNX", "RUT", "MRUT", "RUI", "VIX", "DJX", "XEO")
) | {"MXEA", "MXEF", "MXACW", "MXUSA", "MXWLD", "CBTX", "MBTX", "SOX", "XAU", "OSX", "HGX", "UTY", "BKX"}
# Bloomberg's tickers for indexes abroad, and its codes for exchanges, by their currency.
_ABROAD = {
    "EUR": "SX5E SX7E SXXP DAX CAC AEX IBEX FTSEMIB GY GR FP NA IM SM BB FH", "GBP": "UKX LN", "CHF": "SMI SW SE",
    "SEK": "OMX SS", "JPY": "NKY TPX JP JT", "HKD": "HSI HSCEI HK", "AUD": "AS51 AU AT", "INR": "NIFTY IN IS",
    "CAD": "CN CT",
}  # fmt: skip
_CURRENCY_OF = {code: currency for currency, codes in _ABROAD.items() for code in codes.split()}
_WORLD_INDEXES = "|".join(code for code in _CURRENCY_OF if len(code) > 2)
_OTHER_INDEXES = ("KOSPI", "OMXS", "OMXH", "OBX", "ATX", "BEL", "SET", "TSX", "SXO", "INDEX", "INDX", "IDX")
MORNING_ROOTS = ("SPX", "NDX", "MNX", "RUT", "RUI", "VIX", "VIXW", "DJX")
_INDEX_OF_ROOT = {"SPXPM": "SPX", "SPXQ": "SPX", "GSPC": "SPX", "NDXP": "NDX", "RUTQ": "RUT"} | {
    f"{index}W": index for index in EUROPEAN_INDEXES
}
COINS = ("BTC", "ETH")
SHARES_PER_CONTRACT = 100.0
_OTHER_SIZES = {"NANOS": 1.0}
_COINS_PER_OKX_CONTRACT = {"BTC": 0.01, "ETH": 0.1}
# A digit marks a contract that a split or a merger has changed, so that it delivers something else.
ADJUSTED_ROOT = r"^[A-Z.]+\d$"
TICKER = r"[\^$.]?[A-Z][A-Z0-9&]{0,5}(?:[./ -][A-Z]{1,2})?(?: US(?: EQUITY)?)?"
_LONGEST_SYMBOL = 100

_ROOT = r"(?:O:|US\.|[.$^-])?(?P<root>[A-Z][A-Z./]{0,5}\d?)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d*)?|\.\d+)"
_KIND = r"(?P<kind>C|P|CALL|PUT)"
_DAY = (
    r"(?P<day>\d\d? ?[A-Z]{3} ?'?(?:20)?\d\d|[A-Z]{3} ?\d\d?,?[ ']+(?:20)?\d\d|\d\d?/\d\d?/(?:20)?\d\d"
    r"|20\d\d-?\d\d-?\d\d|\d{6})"
)
_CLASS = r"(?: \((?P<option_class>[A-Z]{1,6}\d?)\))?"
# thinkorswim puts the size, and a word such as (Weeklys), before the date.
SIZE_AND_SERIES = r"(?P<size>\d+) (?:\([A-Z ]+\) )?"
_SESSION = r"(?: \[[AP]M\])"
_FUTURES_EXCHANGES = "CME|GLOBEX|E?CBOT|NYMEX|COMEX|NYBOT|ICE|CFE"
_EXCHANGES_ABROAD = "EUREX|DTB|ICEEU|MONEP|MATIF|FTA|IDEM|MEFF\\w*|OSE\\w*|SEHK|HKFE|ASX|CDE|NSE|KSE|OMS"
_LISTED = [
    re.compile(pattern)
    for pattern in (
        # OCC, and its short forms: ACME  270416P00095000, -ACME270416P95, .ACME270416P95
        rf"{_ROOT}[ _]?(?P<day>\d{{6}})(?P<kind>[CP]){_STRIKE}(?:-\w+)?",
        # TD Ameritrade: ACME_041627P95
        rf"{_ROOT}_(?P<month_first>\d{{6}})(?P<kind>[CP]){_STRIKE}",
        # ACME 16APR27 95 P, ACME 04/16/2027 95.00 P, ACME Apr16'27 95 PUT, ACME|20270416|95.00P
        rf"{_ROOT}(?P<share_class> [A-C])?{_CLASS}[ |](?:{SIZE_AND_SERIES})?{_DAY}{_SESSION}?[ |]{_STRIKE} ?W?{_KIND}"
        rf"(?: @(?P<abroad>{_EXCHANGES_ABROAD})| @(?!{_FUTURES_EXCHANGES})\w+|{_SESSION})?",
        # A Fidelity statement: PUT (ACME) ACME CORP APR 16 27 $95 (100 SHS)
        rf"{_KIND} \({_ROOT}\) (?:.* )?{_DAY} {_STRIKE} \((?P<shares>\d+) SHS\)(?: ?\(.*\))?",
        # Robinhood: ACME $95 Put 4/16/2027
        rf"{_ROOT} {_STRIKE} {_KIND} {_DAY}",
        # Bloomberg: SX5E 4/16/2027 C4800 Index
        rf"(?P<root>(?P<world>{_WORLD_INDEXES})) {_DAY} {_KIND} ?{_STRIKE}(?: INDEX)?",
        # Bloomberg: ACME US 4/16/2027 C95 Equity
        rf"{_ROOT}(?: (?P<exchange>[A-Z]{{2}}))? {_DAY} {_KIND} ?{_STRIKE}(?: (?P<sector>EQUITY|INDEX))?",
    )
]
_FUTURE = r"(?P<root>[A-Z\d]{1,3}?[A-Z])(?P<month>[FGHJKMNQUVXZ]\d\d?)"
_ON_FUTURES = [
    re.compile(pattern)
    for pattern in (
        # tastytrade: ./ESZ7 EW4U7 270924P5650
        rf"\./{_FUTURE} ?[A-Z\d]{{3,6}} +(?P<day>\d{{6}})(?P<kind>[CP]){_STRIKE}",
        # thinkorswim and Schwab: /ESZ27 1/50 17 DEC 27 6000 CALL, /ESZ27 12/17/2027 6000 C
        rf"\.?/{_FUTURE}(?::\w+)? (?:1/(?P<size>\d+) )?{_DAY} (?:\(.*\) )?(?:/\S+ )?{_STRIKE} ?{_KIND}",
        rf"\.?/(?P<root>[A-Z\d]{{2,4}}) {_DAY} {_STRIKE} ?{_KIND}",
        # Interactive Brokers: ES Dec17'27 6000 CALL @CME
        rf"(?P<root>[A-Z\d]{{2,4}}) (?:FOP )?(?:\(\w+\) )?{_DAY} {_STRIKE} ?{_KIND}(?: \(\w+\))?"
        rf" @(?:{_FUTURES_EXCHANGES})",
        # CME, thinkorswim, Bloomberg and Barchart: ESZ7 C6000, ./ESZ27C6000, ESZ7C 6000, ESZ27|6000C
        rf"(?:\.?/)?{_FUTURE} ?(?P<kind>[CP]) ?{_STRIKE}(?::\w+| INDEX| COMDTY)?",
        rf"{_FUTURE}\|{_STRIKE}(?P<kind>[CP])",
    )
]
# Interactive Brokers adds the OCC symbol and the size: ACME APR2027 95 P [ACME 270416P00095000 100]
_BRACKETED = re.compile(r".*\[(.+[CP]\d{8}) (\d+)\]")
_CBOE = re.compile(r"(\d\d) ([A-Z]{3}) (\d+(?:\.\d+)?) \(([A-Z][A-Z\d. ]*?)(?:-\w+)?\)")
_CBOE_CODE = re.compile(r"([A-Z]+\d?)(\d\d)(\d\d)([A-X])[\d.]+")
_CRYPTO = re.compile(r"([A-Z]+)([_-]USD[CT]?)?-(\d\d?[A-Z]{3}\d\d|\d{6})-(\d+(?:[D.]\d+)?)-([CP])(-USD[CT])?")
_SHARE_CLASS = re.compile(r"(?<=[A-Z])[./ -](?=[A-Z]$)")


class Symbol(NamedTuple):
    """The fields of a symbol. `venue` is `listed` for a US options exchange, `futures`, `crypto`, or `abroad`."""

    venue: str | None = None
    root: str | None = None
    expiry: dt.date | None = None
    strike: float | None = None
    sign: float | None = None
    multiplier: float | None = None  # only where the symbol states it
    on_index: bool = False  # the symbol itself says that the underlying is an index
    in_coin: bool = False  # its prices are quoted in the underlying coin
    currency: str | None = None  # for an exchange abroad
    future: str | None = None  # the contract that it delivers, as ESZ7, where the symbol names it


def read_symbol(text: str) -> Symbol:
    """Read an option's symbol as an exchange, a broker or a data vendor writes it; else give an empty symbol."""
    text = " ".join(text[: 2 * _LONGEST_SYMBOL].upper().split()).lstrip("'")
    if len(text) > _LONGEST_SYMBOL:
        return Symbol()
    return _read_listed(text) or _read_cboe(text) or _read_crypto(text) or _read_on_future(text) or Symbol()


@lru_cache(maxsize=1024)  # a chain has thousands of symbols and few expiries
def _read_day(text: str) -> dt.date | None:
    """Symbols are American, so the month comes before the day."""
    moment = read_moment("20" + text if re.fullmatch(r"\d{6}", text) else text, "mdy")
    return moment.date() if moment else None


def _read_listed(text: str) -> Symbol | None:
    if bracketed := _BRACKETED.fullmatch(text):
        inner = _read_listed(bracketed[1])
        return inner and inner._replace(multiplier=float(bracketed[2]))
    # TD Ameritrade's form can pass for the OCC's, so it is tried first where there is an underscore.
    patterns = _LISTED[1::-1] if "_" in text else _LISTED
    for fields in (match.groupdict() for pattern in patterns if (match := pattern.fullmatch(text))):
        written = fields.get("day") or fields["month_first"][4:] + fields["month_first"][:4]
        digits = fields["strike"]
        if not (expiry := _read_day(written)) or not re.fullmatch(r"(\d*|\d{1,3}(,\d{3})+)(\.\d*)?", digits):
            continue
        # Brokers shorten the eight digits of thousandths to the plain strike.
        strike = int(digits) / 1000 if re.fullmatch(r"\d{8}", digits) else float(digits.replace(",", ""))
        root = fields.get("option_class") or fields["root"] + (fields.get("share_class") or "").replace(" ", ".")
        index = fields.get("sector") == "INDEX"
        if fields.get("size") and f"{root}W" in _INDEX_OF_ROOT and "[AM]" not in text and "(" in text:
            root += "W"  # a weekly or quarterly series, which settles at the close
        symbol = _listed(root, expiry, strike, 1.0 if fields["kind"][0] == "C" else -1.0)
        size = fields.get("size") or fields.get("shares")
        symbol = symbol._replace(multiplier=float(size) if size else None, on_index=index or "world" in fields)
        # An index that names no exchange is abroad, unless it is a known US index.
        unknown_index = root if index and ticker_of(root) not in (*EUROPEAN_INDEXES, "OEX") else None
        place = fields.get("world") or fields.get("exchange") or fields.get("abroad") or unknown_index
        if place is None or fields.get("exchange") == "US":
            return symbol
        return symbol._replace(venue="abroad", currency=_CURRENCY_OF.get(place, f"that of {place}"))
    return None


def _read_cboe(text: str) -> Symbol | None:
    if not (match := _CBOE.fullmatch(text)):
        return None
    year, month, strike, code = match.groups()
    try:
        first = dt.date(2000 + int(year), month_number(month.lower()), 1)
        if match := _CBOE_CODE.fullmatch(code):
            root, day, letter = match[1], int(match[3]), match[4]
        else:
            # Before 2010 a code was a root that varied with the strike, a month letter and a strike letter. It has no
            # day, and so stands for the third Friday.
            root, day, letter = None, futures.third_friday(first.year, first.month).day, code[-2:-1]
        return _listed(root, first.replace(day=day), float(strike), 1.0 if letter <= "L" else -1.0)
    except ValueError:  # the shape of a symbol, around a date that does not exist
        return None


def _read_crypto(text: str) -> Symbol | None:
    match = _CRYPTO.fullmatch(text)
    if not match or not (expiry := _read_day(match[3])):
        return None
    root, quoted_in, day, digits, kind, settled_in = match.groups()
    # OKX writes BTC-USD-270326. Binance writes BTC-270326, and quotes in dollars.
    is_okx, is_binance = quoted_in == "-USD", quoted_in is None and day.isdigit()
    in_coin = not settled_in and not is_binance and quoted_in in (None, "-USD")
    size = _COINS_PER_OKX_CONTRACT.get(root) if is_okx else None
    strike = float(digits.replace("D", "."))
    return Symbol("crypto", root, expiry, strike, 1.0 if kind == "C" else -1.0, size, in_coin=in_coin)


def _read_on_future(text: str) -> Symbol | None:
    for fields in (match.groupdict() for pattern in _ON_FUTURES if (match := pattern.fullmatch(text))):
        root, month, sign = fields["root"], fields.get("month"), 1.0 if fields["kind"][0] == "C" else -1.0
        expiry = _read_day(fields["day"]) if fields.get("day") else None
        # Without a date, only an equity index's quarterly options are sure to have a plain strike, and that future.
        if expiry or ("day" not in fields and futures.is_quarterly(root, month or "")):
            size = float(fields["size"]) if fields.get("size") else None
            strike, future = float(fields["strike"].replace(",", "")), month and root + month[0] + month[-1]
            return Symbol("futures", root, expiry, strike, sign, size, future=future)
    return None


def _listed(root: str | None, expiry: dt.date, strike: float, sign: float) -> Symbol:
    # Until 2015 monthly options bore a Saturday's date, though they settled on the Friday.
    return Symbol("listed", root, expiry - dt.timedelta(days=expiry.weekday() == 5), strike, sign)


def is_share_ticker(text: str) -> bool:
    """Whether it is spelt as a US share's is, and is not that of a known index."""
    is_index = text in (*EUROPEAN_INDEXES, *_WORLD_INDEXES.split("|"), *_OTHER_INDEXES)
    return bool(re.fullmatch(r"[A-Z]{1,5}([./-][A-C])?", text)) and not is_index


def ticker_of(root: str) -> str:
    """The underlying of a root or a vendor's ticker: SPX for SPXW or ^SPX, AAPL for the adjusted AAPL1."""
    ticker = re.sub(r"^[\^$._]|(?<=[A-Z])\d$", "", root.upper())
    return _INDEX_OF_ROOT.get(ticker, ticker if ticker != root.upper() else root)


def underlying_key(name: str) -> str:
    """What all spellings of one underlying share: BRK.B, brk/b and BRKB; ^SPX and SPXW; or ESZ7 and /ESZ27."""
    key = unicodedata.normalize("NFKC", name).strip().upper()
    key = re.sub(r"^\$(.+)\.X$|^[\^$.](.+)|(.+) US(?: EQUITY)?$|(.+) INDEX$", r"\1\2\3\4", key)
    key = re.sub(r"^([A-Z]{3})/([A-Z]{3})$", r"\1\2", key)
    if contract := futures.contract_named(key):
        return contract
    return _INDEX_OF_ROOT.get(key) or _SHARE_CLASS.sub("", key)


def usual_style(symbol: Symbol) -> str | None:
    """Options on coins and on indexes are European, and those on US shares American. `None` if it is not known."""
    ticker = ticker_of(symbol.root or "")
    if symbol.venue == "futures":
        return futures.style_of(ticker, symbol.expiry)
    if symbol.venue == "crypto" or ticker in EUROPEAN_INDEXES or (symbol.on_index and ticker != "OEX"):
        return "european"
    return "american" if symbol.venue == "listed" else None


def usual_multiplier(symbol: Symbol) -> float | None:
    """The contract multiplier, or `None` if it is not known: it varies abroad, and among the smaller coins."""
    root = symbol.root or ""
    if symbol.venue == "futures":
        return futures.MULTIPLIERS.get(root)
    if symbol.venue == "crypto":
        return 1.0 if root in COINS else None
    return _OTHER_SIZES.get(root, SHARES_PER_CONTRACT) if symbol.venue == "listed" else None
