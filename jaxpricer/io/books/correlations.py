"""A square table of correlations, headed by the underlyings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import infer_spelling
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.tables.reader import Subject, Table, open_table
from jaxpricer.io.values.symbols import underlying_key

# The two halves of a table may have been rounded differently.
_ROUNDING = 1e-6
_CORRELATION = re.compile(r"(?i)[+-]?(\d{0,3}([.,]\d*)?(e[+-]?\d+)? ?%?|#?n/?an?)")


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
    """How many of its cells could be names. A ticker may be a whole number."""
    return len([cell for cell in row if not _CORRELATION.fullmatch(cell.strip())])


def _entries(table: Table, name: str) -> pl.DataFrame:
    """Each cell that should be a correlation as `text`, with its `first` and `second` names."""
    rows, headers = table.all_rows(), [header.strip() for header in table.written]
    # The rows of a lower triangle may stop short.
    for fault in rows[RAGGED].filter(rows[str(len(headers) - 1)].is_not_null()).drop_nulls().head(1):
        raise InputError(f"{name}: {fault}")
    columns = [cells.as_text(rows[str(at)]) for at in range(len(headers))]
    keys = {*map(underlying_key, filter(None, headers))}
    if labels := [one for one in columns if {*map(underlying_key, one.drop_nulls())} & keys]:
        # Any other column that has no number in it is one of remarks.
        kept = [at for at, one in enumerate(columns) if _score_header(one.drop_nulls().to_list()) < one.count()]
        down, headers, columns = labels[0], [headers[at] for at in kept], [columns[at] for at in kept]
    elif len(headers) == 3 and _score_header(columns[1].drop_nulls().to_list()):
        return pl.DataFrame(dict(zip(("first", "second", "text"), columns, strict=True)))
    elif len(rows) == len(headers):
        down = pl.Series(headers)
    else:
        raise InputError(f"{name} must be a square table of correlations, with the underlyings as its headers")
    if not headers:
        raise InputError(f"{name} has no correlations")
    return pl.concat(
        pl.DataFrame({"first": down, "second": header, "text": column})
        for header, column in zip(headers, columns, strict=True)
    )


def read_correlations(source: Any, options: ReadOptions) -> Correlations:
    """The names may head the rows as well as the columns, or be listed in pairs. Either half may be left empty."""
    if hasattr(source, "iloc") and source.index.dtype.kind != "i":
        source = source.reset_index()
    subject = Subject("the underlyings", _score_header, lambda _: False)
    table = open_table(source, subject, replace(options.for_other_file(), sheet=None))
    name = "the correlation frame" if table.name == "the frame" else table.name
    entries, by_pair = (
        _entries(table, name).filter(pl.col("text").str.to_lowercase() != "nan"),
        dict[frozenset[str], float](),
    )
    parsed = cells.parse_numbers(entries["text"], infer_spelling(table, [entries["text"]], options))
    for first, second, value, problem in zip(
        entries["first"], entries["second"], parsed["value"], parsed["problem"], strict=True
    ):
        where = f"{name}, for {first} with {second}"
        if problem or not (first and second):
            raise InputError(f"{where}: {problem or 'a name is missing'}")
        if abs(value) > 1 + _ROUNDING:
            raise InputError(f"{where}: {value:g} is no correlation; write 50% as 0.5, or with a % sign")
        if len(keys := frozenset(map(underlying_key, (first, second)))) == 1 and abs(value - 1) > _ROUNDING:
            raise InputError(f"{where}: the diagonal must be 1, not {value:g}")
        if abs(by_pair.setdefault(keys, min(max(value, -1.0), 1.0)) - value) > _ROUNDING:
            raise InputError(f"{where}: the table is not symmetric, with both {by_pair[keys]:g} and {value:g}")
    return Correlations(name, by_pair)
