"""JSON as a table: one row for each record, however deeply the records are nested."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from jaxpricer.errors import InputError
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values.symbols import read_symbol

Record = dict[str, str]
Score = Callable[[Sequence[str]], int]  # positive for keys that are the header of the wanted table

# A key such as `calls`, `PE` or `putExpDateMap` says what the records under it are.
_SIDES = {
    "call": re.compile(r"calls?|ce|call\w*(map|options|chain|list)"),
    "put": re.compile(r"puts?|pe|put\w*(map|options|chain|list)"),
}
# The keys that records inherit from enclosing objects, by new name. An enclosing bid or ask is the stock's, so is not.
_SHARED = {
    "regularMarketPrice": "regularmarketprice",
    "underlying_price": "underlyingprice underlyingvalue currentprice stockprice spot spotprice indexprice",
    "underlying": "underlyingsymbol underlying ticker symbol",
    "date": "regularmarkettime quotetime quotedate asof asofdate valuationdate date timestamp",
    "expiry": "expirationdate expirydate expiration expiry",
    "forward": "forward forwardprice",
    "rate": "rate riskfreerate interestrate",
    "dividend_yield": "q divyield",
    "style": "style exercisestyle",
}
_SHARED_NAME = {key: name for name, keys in _SHARED.items() for key in keys.split()} | {
    "dividendyield": "dividend_yield"
}
_ABOUT_THE_STOCK = ("quote", "underlying", "meta", "stock")


def looks_like_json(text: str) -> bool:
    """A header in brackets, as in `[STRIKE],[C_BID]`, is not JSON."""
    return bool(re.match(r'\s*(\{\s*["}\']|\[\s*(\{|\[|\]\s*$))', text))


def read_rows(name: str, text: str, score: Score) -> list[list[str]]:
    """A header and rows, from one JSON document or from one on each line."""
    try:
        records = list(_records(_parse(text), {}, cache(score), in_collection=False))
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    except RecursionError:
        raise InputError(f"{name} is JSON that is nested too deeply") from None
    headers = list(dict.fromkeys(key for record in records for key in record))
    return [headers, *([record.get(key, "") for key in headers] for record in records)] if records else []


def _parse(text: str) -> Any:
    # Numbers stay as they were written.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)
    blanks, documents, at = re.compile(r"\s*"), [], 0
    while (at := blanks.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        document, at = decoder.raw_decode(text, at)
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _cell(value: Any) -> str | None:
    """A value as text, or `None` if it is more than one cell. Yahoo can wrap a number with its display form."""
    if isinstance(value, dict):
        return _cell(value["raw"]) if "raw" in value else None
    if isinstance(value, list):
        return "|".join(value) if all(isinstance(entry, str) for entry in value) else None
    return "" if value is None else str(value)


def _side(key: str) -> str | None:
    return next((side for side, pattern in _SIDES.items() if pattern.fullmatch(header_key(key))), None)


def _flat(node: dict[str, Any]) -> Record:
    """An object's cells, and those of the objects inside it: under their own keys, unless that would mislead."""
    record = {key: cell for key, value in node.items() if (cell := _cell(value)) is not None}
    for key, value in node.items():
        if isinstance(value, dict) and key not in record:
            named = _side(key) or key.lower() in ("bid", "ask")
            prefix = "underlying_" if key.lower().startswith("underlying") else "trade_" if "trade" in key else ""
            for inner, cell in _flat(value).items():
                record.setdefault(f"{key}_{inner}" if named or prefix + inner in record else prefix + inner, cell)
    return record


def _shared(node: dict[str, Any]) -> Record:
    inherited: Record = {}
    for key, value in node.items():
        if isinstance(value, dict) and header_key(key) in _ABOUT_THE_STOCK:
            # Yahoo's yield is a trailing one, in percent.
            inherited |= {name: cell for name, cell in _shared(value).items() if name != "dividend_yield"}
    cells = {header_key(key): _cell(value) for key, value in node.items()}
    if isinstance(node.get("data"), dict) and "current_price" in node["data"]:  # CBOE's stamp is UTC, but does not say
        cells["timestamp"] = re.sub(r"( \d\d:\d\d:\d\d)$", r"\1 UTC", cells.get("timestamp") or "")
    return inherited | {name: cell for key, name in reversed(_SHARED_NAME.items()) if (cell := cells.get(key))}


def _as_records(node: dict[str, Any]) -> list[Any] | None:
    """The records of a table that is stored by column, or as names and rows."""
    names, rows = node.get("columns"), node.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    columns = {
        key: dict(enumerate(value)) if isinstance(value, list) else value
        for key, value in node.items()
        if isinstance(value, list | dict) and value and "raw" not in value
    }
    labels = [list(column) for column in columns.values()]
    is_nested = any(isinstance(cell, list | dict) for column in columns.values() for cell in column.values())
    if len(columns) < 2 or labels.count(labels[0]) < len(labels) or is_nested:
        return None
    return [{key: column[label] for key, column in columns.items()} for label in labels[0]]


def _records(node: Any, shared: Record, score: Score, in_collection: bool) -> Iterator[Record]:
    """The innermost objects that look like records and are in a collection. They inherit the `shared` cells."""
    if isinstance(node, list):
        for entry in node:
            yield from _records(entry, shared, score, in_collection=True)
    elif isinstance(node, dict):
        inner = list(_records_inside(node, shared | _shared(node), score))
        yield from inner
        if in_collection and not inner and score(tuple(record := _with_shared(_flat(node), shared))):
            yield record


def _records_inside(node: dict[str, Any], shared: Record, score: Score) -> Iterator[Record]:
    if (table := _as_records(node)) and score(tuple(_flat(table[0]))) and not any(map(_side, node)):
        yield from _records(table, shared, score, in_collection=False)
        return
    for key, value in node.items():
        if not isinstance(value, list | dict):
            continue
        if side := _side(key):
            # A call and a put may share one object, which then has their strike.
            strike = {name: cell for name, cell in node.items() if header_key(name) in ("strike", "strikeprice")}
            yield from _records(value, shared | strike | {"type": side}, score, in_collection=True)
        elif read_symbol(key).venue:
            yield from _records(value, shared | {"option_symbol": key}, score, in_collection=True)
        else:
            dated = {"expiry": key[:10]} if re.match(r"\d{4}-\d\d-\d\d", key) else {}
            yield from _records(value, shared | dated, score, in_collection=key.isdigit())


def _with_shared(record: Record, shared: Record) -> Record:
    """A record's own cell comes first, under whatever spelling of the name."""
    own = {_SHARED_NAME.get(key := header_key(name), key) for name, cell in record.items() if cell and name != "symbol"}
    return record | {name: cell for name, cell in shared.items() if name not in own}
