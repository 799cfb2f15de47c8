"""A square table of correlations, headed by the underlyings."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

from jaxpricer.errors import InputError
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import infer_spelling
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Subject, open_table
from jaxpricer.io.values.symbols import underlying_key

# The two halves of a table may have been rounded differently.
_ROUNDING = 1e-6


class Correlations(NamedTuple):
    name: str
    by_pair: dict[frozenset[str], float]  # of the underlyings' keys

    def among(self, names: Sequence[str]) -> list[float]:
        """The upper triangle, by rows."""
        found = []
        for pair in combinations(names, 2):
            if (keys := frozenset(map(underlying_key, pair))) not in self.by_pair:
                raise InputError(f"{self.name} has no correlation of {pair[0]} with {pair[1]}")
            found.append(self.by_pair[keys])
        return found


def _score_header(row: Sequence[str]) -> int:
    """How many of its cells could be names. Every other row has at most one."""
    return len([cell for cell in row if any(map(str.isalpha, cell)) and cell.strip()[:1] not in "+-"])


def read_correlations(source: Any, options: ReadOptions) -> Correlations:
    """The names may head the rows as well as the columns. Either half of the table may be left empty."""
    subject = Subject("the names of the underlyings", _score_header, lambda _: False)
    table = open_table(source, subject, replace(options.for_other_file(), sheet=None))
    name, rows = "the correlation frame" if table.name == "the frame" else table.name, table.all_rows()
    for fault in rows[RAGGED].drop_nulls().head(1):
        raise InputError(f"{name}: {fault}")
    columns = {header.strip(): rows[str(at)] for at, header in enumerate(table.written)}
    if len(columns) < len(table.written):
        raise InputError(f"{name} has two columns with one name")
    down = across = [*columns]
    labels = cells.as_text(rows["0"])
    if {*map(underlying_key, labels.drop_nulls())} & {*map(underlying_key, across[1:])}:
        down, across = labels.to_list(), across[1:]
    elif len(rows) != len(across):
        raise InputError(f"{name} must be a square table of correlations, with the underlyings as its headers")
    spelling, by_pair = infer_spelling(table, (columns[one] for one in across), options), dict[frozenset[str], float]()
    for header in across:
        parsed = cells.parse_numbers(columns[header], spelling)
        for label, value, problem in zip(down, parsed["value"], parsed["problem"], strict=True):
            if value is None and problem is None:
                continue
            keys, where = frozenset(map(underlying_key, (label or "", header))), f"{name}, for {label} with {header}"
            if problem or not label:
                raise InputError(f"{where}: {problem or 'the row has no name'}")
            if abs(value) > 1 + _ROUNDING:
                raise InputError(f"{where}: {value:g} is no correlation; write 50% as 0.5, or with a % sign")
            if len(keys) == 1 and abs(value - 1) > _ROUNDING:
                raise InputError(f"{where}: the diagonal must be 1, not {value:g}")
            if abs(by_pair.setdefault(keys, min(max(value, -1.0), 1.0)) - value) > _ROUNDING:
                raise InputError(f"{where}: the table is not symmetric, with both {by_pair[keys]:g} and {value:g}")
    return Correlations(name, by_pair)
