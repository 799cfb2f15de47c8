"""What the columns of a quote file mean, and its rows as one option each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns.cells import SIGNS, as_text, symbol_share
from jaxpricer.io.tables.headers import header_key

# Vendors give several columns of one kind, so the names are in order of preference.
_NAMES = {
    "symbol": "contractsymbol instrumentname optionsymbol instrument contractname contract occsymbol option",
    "type": "optiontype callput putcall cp cpflag optionright type right kind pc opttype optiontyp "
    "contracttype side flag",
    "style": "exercisestyle style exercisetype exercise",
    "underlying": "underlyingsymbol underlyingticker ticker",
    "root": "root optionroot rootsymbol tradingclass optionclass",
    "strike": "strike strikeprice exerciseprice strikes strikepr k",
    "expiry": "expiry expiration expirationdate expirydate expiredate maturitydate expdate exdate exp expires "
    "expirationtimestamp expireunix expiryunix expirdate expirydt contractdate",
    "years": "tyears maturityyears expiryyears years yearstoexpiry yearstomaturity yearfraction yte",
    "days": "maturitydays daystoexpiry daystoexpiration daystomaturity expirydays dte days tdays",
    "term": "maturity timetomaturity timetoexpiry timetoexpiration ttm tte t tau tenor term",
    "date": "quotereadtime quotedatetime quotedate valuationdate asofdate asof datadate biddate quotetimeinlong "
    "lastquotelastupdated tradedate date datetime snapshottime timestamp quoteunixtime "
    "creationtimestamp",
    "last_trade": "lasttradedate lasttradetime lasttradedateest lasttradedateedt",
    "bid": "bid bidprice bestbid bestbidprice bidpx bideod bid1545",
    "ask": "ask askprice bestask bestaskprice offer bestoffer askpx askeod ask1545",
    "price": "price optionprice marketprice mark markprice mid midprice midpoint premium settle settlement "
    "settlementprice settleprice settlepr dailysettlementprice dailysettlemprice",
    "last": "last lastprice lastsale lasttradeprice tradeprice close ltp",
    "implied_vol": "impliedvol impliedvolatility iv markiv midiv ivmid implvol implvolatility impvol ivol marketvol "
    "marketiv blackvol volatility sigma vol",
    "bid_vol": "bidiv ivbid bidvol",
    "ask_vol": "askiv ivask askvol",
    "spot": "spot spotprice indexprice estimateddeliveryprice",
    "underlying_price": "underlyingprice underlyinglast stockprice underlyingclose activeunderlyingprice "
    "regularmarketprice underlyingvalue underlyinglastprice stkpx s0 s",
    "underlying_bid": "underlyingbid underlyingbidprice underlyingbideod underlyingbid1545",
    "underlying_ask": "underlyingask underlyingaskprice underlyingaskeod underlyingask1545",
    "forward": "forward forwardprice fwd futureprice futuresprice future f",
    "rate": "rate zerorate interestrate riskfreerate riskfree irate domesticrate r rd rf",
    "dividend_yield": "dividendyield divyield divrate foreignrate q",
    "special": "ssflag nonstandard isnonstandard",
    "morning": "amsettlement amsetflag amsettled",
    "dividends": "dividends cashdividends discretedividends",
}
# A name's rank is its position above. Guessed names come last, and then names whose meaning depends on their cells.
_LAST_RANK, _BY_CONTENT = 98, 99
_MEANINGS = {key: (role, rank) for role, keys in _NAMES.items() for rank, key in enumerate(keys.split())}
_MEANINGS |= {"symbol": ("symbol", _BY_CONTENT), "underlying": ("underlying", _BY_CONTENT)}
PRICE_ROLES = ("bid", "ask", "price", "last")
VOL_ROLES = ("implied_vol", "bid_vol", "ask_vol")
TIME_ROLES = ("expiry", "years", "days", "term")
MARKET_ROLES = ("spot", "underlying_price", "forward", "rate", "dividend_yield")
# The roles that have one column for calls and another for puts, where those stand side by side.
_SIDED_ROLES = (*PRICE_ROLES, *VOL_ROLES, "symbol")

_REPEAT = re.compile(r"(\.\d|_duplicated_\d)$")  # as pandas and polars rename a repeated header
# A bid or an ask under any name that adds nothing but when it was taken, or that it is a price.
_QUALIFIER = r"(?:last|best|close|closing|eod|final|national|nbbo|market|mkt|option|opt|quote|price|prc|px|\d{4})*"
_QUOTE = re.compile(rf"{_QUALIFIER}(bid|ask|offer){_QUALIFIER}")
_CURRENCY = re.compile(r"(usd[ct]?|btc|eth|coin)$")
_SIDED = (re.compile(r"(?P<side>calls?|puts?|c|p)(?P<key>.+)"), re.compile(r"(?P<key>.+?)(?P<side>call|put|c|p)"))


class _Meaning(NamedTuple):
    role: str
    rank: int
    side: float | None = None


@dataclass
class Chain:
    """The cells of a quote file, one option a row, in columns named by role. `headers` has each role's own name."""

    cells: pl.DataFrame
    headers: dict[str, str]
    notes: list[str] = field(default_factory=list)


def _key(header: str) -> str:
    return header_key(_REPEAT.sub("", header))


def _meaning(header: str) -> _Meaning | None:
    key = _key(header)
    # Most cells that are tried as a header are numbers.
    if not key or key.isdigit():
        return None
    if key in ("call", "calls", "put", "puts"):
        return _Meaning("price", _BY_CONTENT, SIGNS[key])
    for bare in (key, _CURRENCY.sub("", key)):
        if unsided := _unsided(bare):
            return _Meaning(*unsided)
        for match in filter(None, (pattern.fullmatch(bare) for pattern in _SIDED)):
            role, rank = _unsided(match["key"]) or ("", 0)
            if role in _SIDED_ROLES:
                return _Meaning(role, rank, SIGNS[match["side"]])
    return None


def _unsided(key: str) -> tuple[str, int] | None:
    if key not in _MEANINGS and (quote := _QUOTE.fullmatch(key)):
        return "bid" if quote[1] == "bid" else "ask", _LAST_RANK
    return _MEANINGS.get(key)


def is_optional(header: str) -> bool:
    """Whether a quote is the same quote without this column."""
    return role_of(header) in (None, "last", "last_trade", *VOL_ROLES)


def role_of(header: str) -> str | None:
    """What a column holds, judged by its name alone."""
    meaning = _meaning(header)
    return meaning.role if meaning else None


def score_header(cells: Sequence[str]) -> int:
    """How many roles a row names, if they include a contract and a quote for it."""
    roles = {role_of(cell) for cell in cells} - {None}
    if not roles & {*PRICE_ROLES, *VOL_ROLES}:
        return 0
    return len(roles) if roles & {"strike", "symbol"} or {"calls", "puts"} & set(map(_key, cells)) else 0


def stack_sides(
    name: str, headers: Sequence[str], rows: pl.DataFrame, carried: Sequence[str], titled_sides: Sequence[float]
) -> Chain:
    """Pick a column for each role. Calls and puts that stand side by side get a row each, and a `side` column.

    Args:
        carried: Other columns of `rows` to keep.
        titled_sides: The order of calls and puts that a title gives, if it does.
    """
    meanings = {
        at: _by_content(meaning, rows[str(at)]) for at, header in enumerate(headers) if (meaning := _meaning(header))
    }
    if not any(meaning.role == "symbol" for meaning in meanings.values()):
        unnamed = (at for at in range(len(headers)) if at not in meanings and symbol_share(rows[str(at)]) > 0.5)
        meanings = dict(sorted([*meanings.items(), *((at, _Meaning("symbol", _LAST_RANK + at)) for at in unnamed)]))
    if any(meaning.role in PRICE_ROLES for meaning in meanings.values()):
        meanings = {at: meaning for at, meaning in meanings.items() if _key(headers[at]) != "vol"}  # it is the volume
    keys = [*map(_key, headers)]
    if {"rd", "domesticrate"} & {*keys}:  # so that rf is the foreign rate
        meanings |= {at: _Meaning("dividend_yield", _LAST_RANK) for at, key in enumerate(keys) if key == "rf"}
    if {"dividend", "div", "dividendamount"} & {*keys}:  # and an ex-date is then no expiry
        meanings = {at: meaning for at, meaning in meanings.items() if keys[at] != "exdate"}
    notes = _sides_by_position(headers, meanings, titled_sides)

    parts = []
    names: dict[str, str] = {}
    sides = sorted({meaning.side for meaning in meanings.values() if meaning.side}, reverse=True)
    for side in (*sides,) or (None,):
        chosen: dict[str, int] = {}
        usable = [at for at in meanings if meanings[at].side in (side, None)]
        usable.sort(key=lambda at: (not rows[str(at)].count(), meanings[at].side is None, meanings[at].rank))
        for at in usable:
            first = chosen.setdefault(meanings[at].role, at)
            if first != at and _key(headers[first]) == _key(headers[at]) and not rows[str(first)].equals(rows[str(at)]):
                raise InputError(
                    f"{name} has two different columns named {headers[at].strip()!r}; rename or remove one"
                )
        names |= {role: headers[at].strip() for role, at in chosen.items()}
        part = rows.select(
            *carried,
            side=pl.repeat(side, len(rows), dtype=pl.Float64),
            **{role: str(at) for role, at in chosen.items()},
        )
        if side:  # a strike may be listed on one side only
            quoted = [role for role, at in chosen.items() if meanings[at].side and role in _SIDED_ROLES]
            part = part.filter(pl.any_horizontal(as_text(part[role]).is_not_null() for role in quoted))
        parts.append(part)
    return Chain(pl.concat(parts, how="diagonal_relaxed"), names, notes)


def _by_content(meaning: _Meaning, column: pl.Series) -> _Meaning:
    """Settle the names that vendors use for different things: Calls, Symbol, Ticker, Root and Underlying."""
    if (meaning.rank == _BY_CONTENT or meaning.role in ("underlying", "root")) and symbol_share(column):
        return meaning._replace(role="symbol", rank=_BY_CONTENT)
    if meaning.rank < _BY_CONTENT:
        return meaning
    sample = as_text(column.head(200)).drop_nulls()
    numeric = sample.str.contains(r"^[$€£\d\s.,']+$").any()
    if meaning.role == "price":
        return meaning if numeric else meaning._replace(role="symbol")
    return meaning._replace(role="underlying_price" if numeric and meaning.role == "underlying" else "underlying")


def _sides_by_position(headers: Sequence[str], meanings: dict[int, _Meaning], titled: Sequence[float]) -> list[str]:
    """Give a side to columns that repeat under one name: as the headers or a title say, else with calls first."""
    markers = {at: meaning.side for at, meaning in meanings.items() if meaning.side and meaning.role == "symbol"}
    bare = [at for at, meaning in meanings.items() if not meaning.side]
    counts = Counter(_key(headers[at]) for at in bare)
    twice = [at for at in bare if counts[_key(headers[at])] == 2]
    quoted_twice = any(meanings[at].role in _SIDED_ROLES for at in twice)
    if not quoted_twice or any(meanings[at].role == "type" and at not in twice for at in meanings):
        return []
    order = list(markers.values()) if len(markers) == 2 else titled if len(titled) == 2 else [1.0, -1.0]
    seen: Counter[str] = Counter()
    for at in twice:
        meanings[at] = meanings[at]._replace(side=order[seen[_key(headers[at])]])
        seen[_key(headers[at])] += 1
    if len(titled) == 2 or any(meaning.role in ("symbol", "type") for meaning in meanings.values()):
        return []
    return ["The quote columns appear twice; those on the left were taken for calls and those on the right for puts."]
