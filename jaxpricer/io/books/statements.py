"""A broker's statement, which holds many tables, as one table of its positions."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.names import current_names
from jaxpricer.io.books.sizes import names_holdings
from jaxpricer.io.columns.cells import as_text
from jaxpricer.io.tables.headers import header_key, header_keys
from jaxpricer.io.tables.reader import Rows, Table
from jaxpricer.io.values.symbols import SIZE_AND_SERIES, TICKER, read_symbol

# Tables of past events, and summaries, have symbols and quantities too.
_OTHER_TITLE = re.compile(
    r"(?i)\b(trades|history|orders?|transactions?|transfers?|actions|profits?|performance|lent|borrowed|accruals"
    r"|dividends|exercises|assignments|realized|closed)\b"
)
_OTHER_COLUMNS = {"exectime", "timeplaced", "datetime", "action", "tradedate", "rundate", "transactiontype", "exdate"}
# A table lists orders or fills if it has one of `_ORDER_COLUMNS`, two of `_ORDER_HINTS`, or one of `_ORDER_STATES`.
_ORDER_COLUMNS = {"timeplaced", "exectime", "tif", "timeinforce", "orderstatus", "filledqty", "filledquantity"}
_ORDER_HINTS = header_keys("order_type limit_price run_date transaction_type trans_code activity_date action fees_comm")
_ORDER_STATES = r"(?i)^(cancel+ed|working|rejected|queued|partially filled)\b"
_ORDER_TITLE = re.compile(
    r"(?i)^(account |today's )?(order|trade|transaction)s? (history|activity|status)\b|^(\w+ )?orders$"
)
_ROOTLESS = re.compile(SIZE_AND_SERIES + r"\d\d? [A-Z]{3} \d\d ", re.IGNORECASE)


@dataclass
class _Section:
    title: str
    header: list[str]
    rows: Rows = field(default_factory=list)

    def holds_positions(self) -> bool:
        about_events = _OTHER_TITLE.search(self.title) or _OTHER_COLUMNS & set(map(header_key, self.header))
        return names_holdings(self.header) and not about_events


def positions_in(rows: Rows, notes: list[str]) -> Rows | None:
    """The titles, then one header, then the positions of every table. `None` if the rows are an ordinary table."""
    titles, sections = _marked_sections(rows) if _is_marked(rows) else _titled_sections(rows)
    wanted = [section for section in sections if section.holds_positions()]
    wanted = [section for section in wanted if header_key(section.title) == "openpositions"] or wanted
    nested = any(_ROOTLESS.match(cell) for section in wanted for row in section.rows for cell in row[:1])
    if sections and not wanted and _is_marked(rows):
        raise InputError("the statement has no table of open positions; export one that includes them")
    layouts = {tuple(map(header_key, _filled(section.header))) for section in sections}
    if not wanted or not (nested or len(layouts) > 1):
        return None
    if others := [section.title or section.header[0] for section in sections if section not in wanted and section.rows]:
        notes.append(f"These tables do not list positions, and were not read: {', '.join(dict.fromkeys(others))}.")
    tables = [_with_symbols(section) if nested else section for section in wanted]
    header = {header_key(name): name for table in reversed(tables) for name in table.header if name.strip()}
    order = list(dict.fromkeys(key for table in tables for key in map(header_key, table.header) if key in header))
    body = [dict(zip(map(header_key, table.header), row, strict=False)) for table in tables for row in table.rows]
    titles = [row for row in titles if not _ORDER_TITLE.search(row[0])]
    return [*titles, [header[key] for key in order], *([row.get(key, "") for key in order] for row in body)]


def refuse_orders(table: Table, sample: pl.DataFrame) -> None:
    """An order may never have been filled, and a period's trades leave out what was held before it."""
    keys = [*map(header_key, table.headers)]
    states = (as_text(sample[str(at)]) for at, key in enumerate(keys) if key in ("status", "state"))
    telling = _ORDER_COLUMNS.union(_ORDER_HINTS if len({*keys}.intersection(_ORDER_HINTS)) > 1 else ())
    signs = [f"its column {header.strip()!r}" for header in table.headers if header_key(header) in telling]
    signs += [f"its status {text!r}" for column in states for text in column.filter(column.str.contains(_ORDER_STATES))]
    titles = [f"its title {row[0]!r}" for row in table.titles[-1:] if _ORDER_TITLE.search(row[0])]
    if signs or titles:
        remedy = "" if titles else ", or give --ignore for that column if these are positions"
        raise InputError(
            f"{table.name} lists orders or trades and not positions, going by {[*titles, *signs][0]}; "
            f"export the positions{remedy}"
        )


def closed_positions(headers: Sequence[str], rows: pl.DataFrame) -> Iterator[pl.Expr]:
    """What to say of the rows whose status is that they are no longer held."""
    for at, header in enumerate(map(str.strip, headers)):
        if header_key(header) in ("status", "state"):
            is_closed = as_text(rows[str(at)]).str.contains(r"(?i)^(closed|expired|exercised|assigned|terminated)$")
            problem = f"its {header} says that it is no longer held; remove the row, or give --ignore {header}"
            yield pl.when(is_closed).then(pl.lit(problem))


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_marked(rows: Rows) -> bool:
    """Interactive Brokers begins each row with the name of its table, and then Header, Data or Total."""
    marks = [row[1].strip().lower() for row in rows if len(row) > 2 and row[0].strip()]
    return "header" in marks[:5] and marks.count("header") + marks.count("data") > len(marks) / 2


def _marked_sections(rows: Rows) -> tuple[Rows, list[_Section]]:
    titles, sections = [], []
    for title, mark, *cells in (row for row in rows if len(row) > 2):
        if mark.strip().lower() == "header":
            sections.append(_Section(title, cells))
        elif sections and mark.strip().lower() == "data":
            sections[-1].rows.append(cells)
            # The positions are those at the end of the period.
            titles += [["As of", cells[1]]] if header_key(cells[0]) == "period" else []
    return titles, sections


def _titled_sections(rows: Rows) -> tuple[Rows, list[_Section]]:
    """A new table begins where a row of names follows a blank row or a title, or names holdings."""
    titles: Rows = []
    sections: list[_Section] = []
    before: list[str] = []
    for row in rows:
        cells = _filled(row)
        is_titled = len(before) < 2
        if _is_header(cells) and (is_titled or names_holdings(cells)):
            if is_titled and before and sections:
                sections[-1].rows.pop()
            sections.append(_Section("".join(before) * is_titled, row))
        elif cells:
            (sections[-1].rows if sections else titles).append(row)
        before = cells
    return titles, sections


def _is_header(cells: list[str]) -> bool:
    has_numbers = any(re.search(r"^[-+($]*\.?\d|^--", cell) for cell in cells)
    return len(cells) > 2 and not has_numbers and current_names().score_header(cells) > 0


def _with_symbols(section: _Section) -> _Section:
    """thinkorswim names a ticker once, as a heading over a row for its shares and a row for each option."""
    rows: Rows = []
    ticker = ""
    for at, row in enumerate(section.rows):
        name, above = row[0].strip(), section.rows[at - 1][0].strip() if at else ""
        is_option = read_symbol(symbol := f"{ticker} {name}").venue
        if not is_option and above == ticker and not _is_heading(name) and len(_filled(row)) > 2:
            # The company's name, over the same shares that the heading has already summed.
            symbol, rows[-1][0] = ticker, "Subtotal"
        elif _is_heading(name):
            symbol = ticker = name
        elif not is_option:
            symbol = name
        rows.append([symbol, *row])
    return _Section(section.title, ["Symbol", *section.header], rows)


def _is_heading(name: str) -> bool:
    return " " not in name and bool(re.fullmatch(TICKER, name.removeprefix("/").strip().upper()))
