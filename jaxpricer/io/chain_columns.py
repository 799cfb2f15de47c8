"""What the columns of a quote file mean, and its rows as one option each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.cells import SIGNS, as_text
from jaxpricer.io.headers import header_key
from jaxpricer.io.symbols import read_symbol

# Vendors give several columns of one kind, so the names are in order of preference.
_NAMES = {
    "symbol": "contractsymbol instrumentname optionsymbol instrument contractname contract occsymbol option",
    "type": "optiontype callput putcall cp cpflag optionright type right kind pc opttype side flag",
    "style": "exercisestyle style exercisetype exercise",
    "underlying": "underlyingsymbol underlyingticker ticker root",
    "strike": "strike strikeprice exerciseprice strikes k",
    "expiry": "expiry expiration expirationdate expirydate expiredate maturitydate expdate exdate exp expires "
    "expirationtimestamp expireunix expiryunix",
    "years": "tyears maturityyears expiryyears years yearstoexpiry yearstomaturity yearfraction",
    "days": "maturitydays daystoexpiry daystoexpiration daystomaturity expirydays dte days tdays",
    "term": "maturity timetomaturity timetoexpiry timetoexpiration ttm tte t tau tenor term",
    "date": "quotereadtime quotedatetime quotedate valuationdate asofdate asof datadate tradedate date datetime "
    "snapshottime timestamp quoteunixtime creationtimestamp",
    "last_trade": "lasttradedate lasttradetime",
    "bid": "bid bidprice bestbid bestbidprice bidpx bideod bid1545",
    "ask": "ask askprice bestask bestaskprice offer bestoffer askpx askeod ask1545",
    "price": "price optionprice marketprice mark markprice mid midprice premium settle settlement settlementprice",
    "last": "last lastprice lastsale close ltp",
    "implied_vol": "impliedvol impliedvolatility iv markiv midiv ivmid implvol implvolatility impvol ivol marketvol "
    "marketiv blackvol volatility sigma vol",
    "bid_vol": "bidiv ivbid bidvol",
    "ask_vol": "askiv ivask askvol",
    "spot": "spot spotprice indexprice estimateddeliveryprice",
    "underlying_price": "underlyingprice underlyinglast stockprice underlyingclose activeunderlyingprice s0 s",
    "forward": "forward forwardprice fwd futureprice futuresprice future f",
    "rate": "rate zerorate interestrate riskfreerate riskfree r rf",
    "dividend_yield": "dividendyield divyield q",
}
_MEANINGS = {key: (role, rank) for role, keys in _NAMES.items() for rank, key in enumerate(keys.split())}
_MEANINGS |= {"symbol": ("symbol", 99), "underlying": ("underlying", 99)}
PRICE_ROLES = ("bid", "ask", "price", "last")
VOL_ROLES = ("implied_vol", "bid_vol", "ask_vol")

_REPEAT = re.compile(r"(\.\d|_duplicated_\d)$")  # as pandas and polars rename a repeated header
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
    if key in ("call", "calls", "put", "puts"):
        return _Meaning("price", 99, SIGNS[key])
    for bare in (key, _CURRENCY.sub("", key)):
        if bare in _MEANINGS:
            return _Meaning(*_MEANINGS[bare])
        for match in filter(None, (pattern.fullmatch(bare) for pattern in _SIDED)):
            role, rank = _MEANINGS.get(match["key"], ("", 0))
            if role in (*PRICE_ROLES, *VOL_ROLES, "symbol"):
                return _Meaning(role, rank, SIGNS[match["side"]])
    return None


def role_of(header: str) -> str | None:
    """What a column holds, judged by its name alone."""
    meaning = _meaning(header)
    return meaning.role if meaning else None


def score_header(cells: Sequence[str]) -> int:
    """How many roles a row names, if they include a contract and a quote for it."""
    roles = {role_of(cell) for cell in cells} - {None}
    has_contract = roles & {"strike", "symbol"} or {"calls", "puts"} & set(map(_key, cells))
    return len(roles) if has_contract and roles & {*PRICE_ROLES, *VOL_ROLES} else 0


def stack_sides(name: str, headers: Sequence[str], rows: pl.DataFrame) -> Chain:
    """Pick a column for each role. Calls and puts that stand side by side get a row each, and a `side` column."""
    meanings = {
        at: _by_content(found, rows[str(at)]) for at, header in enumerate(headers) if (found := _meaning(header))
    }
    if any(meaning.role in PRICE_ROLES for meaning in meanings.values()):
        meanings = {at: meaning for at, meaning in meanings.items() if _key(headers[at]) != "vol"}  # it is the volume
    notes = _sides_by_position(headers, meanings)

    parts = []
    names: dict[str, str] = {}
    sides = sorted({meaning.side for meaning in meanings.values() if meaning.side}, reverse=True)
    for side in (*sides,) or (None,):
        chosen: dict[str, int] = {}
        usable = [at for at in meanings if meanings[at].side in (side, None)]
        for at in sorted(
            usable, key=lambda at: (not rows[str(at)].count(), meanings[at].side is None, meanings[at].rank)
        ):
            first = chosen.setdefault(meanings[at].role, at)
            if first != at and _key(headers[first]) == _key(headers[at]) and not rows[str(first)].equals(rows[str(at)]):
                raise InputError(
                    f"{name} has two different columns named {headers[at].strip()!r}; rename or remove one"
                )
        names |= {role: headers[at].strip() for role, at in chosen.items()}
        part = rows.select(
            side=pl.repeat(side, len(rows), dtype=pl.Float64), **{role: str(at) for role, at in chosen.items()}
        )
        if side:  # a strike may be listed on one side only
            own = [as_text(part[role]).is_not_null() for role, at in chosen.items() if meanings[at].side]
            part = part.filter(pl.any_horizontal(own))
        parts.append(part)
    return Chain(pl.concat(parts, how="diagonal_relaxed"), names, notes)


def _by_content(meaning: _Meaning, column: pl.Series) -> _Meaning:
    """Settle the names that vendors use for different things: Calls, Symbol and Underlying."""
    if meaning.rank < 99:
        return meaning
    sample = as_text(column.head(200)).drop_nulls()
    if any(read_symbol(cell).venue for cell in sample):
        return meaning._replace(role="symbol")
    numeric = sample.str.contains(r"^[$€£\d\s.,']+$").any()
    if meaning.role == "price":
        return meaning if numeric else meaning._replace(role="symbol")
    return meaning._replace(role="underlying_price" if numeric and meaning.role == "underlying" else "underlying")


def _sides_by_position(headers: Sequence[str], meanings: dict[int, _Meaning]) -> list[str]:
    """Give a side to quote columns that repeat under one name: as their Calls and Puts columns go, else calls first."""
    markers = {at: meaning.side for at, meaning in meanings.items() if meaning.side and meaning.role == "symbol"}
    bare = [
        at
        for at, meaning in meanings.items()
        if not meaning.side and meaning.role in (*PRICE_ROLES, *VOL_ROLES, "symbol")
    ]
    counts = Counter(_key(headers[at]) for at in bare)
    twice = [at for at in bare if counts[_key(headers[at])] == 2]
    if not twice or any(meaning.role == "type" for meaning in meanings.values()):
        return []
    order = list(markers.values()) if len(markers) == 2 else [1.0, -1.0]
    seen: Counter[str] = Counter()
    for at in twice:
        meanings[at] = meanings[at]._replace(side=order[seen[_key(headers[at])]])
        seen[_key(headers[at])] += 1
    if any(meaning.role == "symbol" for meaning in meanings.values()):
        return []
    return ["The quote columns appear twice; those on the left were taken for calls and those on the right for puts."]
