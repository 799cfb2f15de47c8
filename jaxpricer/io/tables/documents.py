"""JSON as a table: one row for each record, however deeply the records are nested."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxpricer.errors import InputError
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values.symbols import read_symbol

Record = dict[str, str]

# A key such as `calls`, `PE` or `putExpDateMap` says what the records under it are.
_SIDES = {
    "call": re.compile(r"calls?|ce|call\w*(map|options|chain|list)"),
    "put": re.compile(r"puts?|pe|put\w*(map|options|chain|list)"),
}
# What records take from the objects around them, by the name it gets. The bid and the ask out there are the stock's.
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


def read_rows(name: str, text: str, score: Callable[[Sequence[str]], int]) -> list[list[str]]:
    """A header and rows, from one JSON document or from one on each line. `score` tells records by their keys."""
    try:
        records = list(_Search(score).records(_parse(text), {}, listed=False))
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
    found: Record = {}
    for key, value in node.items():
        if isinstance(value, dict) and header_key(key) in _ABOUT_THE_STOCK:
            # Yahoo's yield is a trailing one, in percent.
            found |= {name: cell for name, cell in _shared(value).items() if name != "dividend_yield"}
    cells = {header_key(key): _cell(value) for key, value in node.items()}
    if isinstance(node.get("data"), dict) and "current_price" in node["data"]:  # CBOE's stamp is UTC, but does not say
        cells["timestamp"] = re.sub(r"( \d\d:\d\d:\d\d)$", r"\1 UTC", cells.get("timestamp") or "")
    return found | {name: cell for key, name in reversed(_SHARED_NAME.items()) if (cell := cells.get(key))}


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
    cells = (cell for column in columns.values() for cell in column.values())
    if (
        len(columns) < 2
        or labels.count(labels[0]) < len(labels)
        or any(isinstance(cell, list | dict) for cell in cells)
    ):
        return None
    return [{key: column[label] for key, column in columns.items()} for label in labels[0]]


class _Search:
    def __init__(self, score: Callable[[Sequence[str]], int]) -> None:
        self._score = score
        self._known: dict[tuple[str, ...], bool] = {}

    def _is_record(self, record: Record) -> bool:
        if (keys := tuple(record)) not in self._known:
            self._known[keys] = self._score(keys) > 0
        return self._known[keys]

    def records(self, node: Any, shared: Record, listed: bool) -> Iterator[Record]:
        """`listed` says that the node is one of a collection, as a record must be."""
        if isinstance(node, list):
            for entry in node:
                yield from self.records(entry, shared, listed=True)
        elif isinstance(node, dict):
            inner = list(self._inside(node, shared | _shared(node)))
            yield from inner
            if listed and not inner and self._is_record(record := _with_shared(_flat(node), shared)):
                yield record

    def _inside(self, node: dict[str, Any], shared: Record) -> Iterator[Record]:
        if (table := _as_records(node)) and self._is_record(_flat(table[0])) and not any(map(_side, node)):
            yield from self.records(table, shared, listed=False)
            return
        for key, value in node.items():
            if not isinstance(value, list | dict):
                continue
            if side := _side(key):
                # A call and a put may share one object, which then has their strike.
                strike = {name: cell for name, cell in node.items() if header_key(name) in ("strike", "strikeprice")}
                yield from self.records(value, shared | strike | {"type": side}, listed=True)
            elif read_symbol(key).venue:
                yield from self.records(value, shared | {"option_symbol": key}, listed=True)
            else:
                dated = {"expiry": key[:10]} if re.match(r"\d{4}-\d\d-\d\d", key) else {}
                yield from self.records(value, shared | dated, listed=key.isdigit())


def _with_shared(record: Record, shared: Record) -> Record:
    """A record's own cell comes first, under whatever spelling of the name."""
    own = {_SHARED_NAME.get(key := header_key(name), key) for name, cell in record.items() if cell and name != "symbol"}
    return record | {name: cell for name, cell in shared.items() if name not in own}
