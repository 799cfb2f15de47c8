"""The flags that `price` and `risk` share: one for each book column, and those that say how to read the book."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from jaxpricer.cli import options as shared
from jaxpricer.cli.declarations import read_declarations
from jaxpricer.cli.options import text
from jaxpricer.io.rates.flags import names_a_file


def _either(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}."


_DECLARED = read_declarations()
_COLUMNS = {
    "type": (_either(_DECLARED.types), "TYPE"),
    "style": _DECLARED.columns["style"],
    "model": (_either(_DECLARED.models), "MODEL"),
    "expiry": ("A date, in place of --maturity.", "D"),
    **_DECLARED.columns,
    "underlying_type": ("stock, index, future or currency.", "TYPE"),
    "forward": ("The forward, or the future's price, at the option's expiry.", "X"),
    "foreign_rate": ("The rate of a currency that is the underlying.", "X"),
    "multiplier": ("Units of the underlying in one option contract.", "X"),
}
_FLAGS = {
    "market": Annotated[Path | None, text("A table with a row for each underlying, to fill empty cells.", "FILE")],
    "fit": shared.Fits,
    "date": shared.Date,
    **{name: Annotated[str | None, text(*help)] for name, help in _COLUMNS.items()},
    "rate_kind": shared.RateKind,
    "scheduler": shared.Scheduler,
    "chunk_rows": shared.ChunkRows,
    **shared.READING,
}


def with_book_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags, which it receives in its `**flags`."""
    return shared.with_flags(command, _FLAGS)


def column_defaults(flags: dict[str, Any]) -> dict[str, str]:
    return {name: flags[name] for name in _COLUMNS if flags[name] is not None}


def input_files(flags: dict[str, Any]) -> list[Path | None]:
    """The files beside the book that no output may replace."""
    fits = (item if Path(item).exists() else item.partition("=")[2] or item for item in flags["fit"] or ())
    rates = [flags["rate"]] if flags["rate"] and names_a_file(flags["rate"]) else []
    return [flags["market"], *map(Path, (*fits, *rates))]


def reading(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags as keywords of `price_book`."""
    given = {name: flags[name] for name in ("market", "date", "rate_kind")}
    return (
        given | {"fit": shared.parse_fits(flags["fit"]), "options": shared.read_options(flags)} | column_defaults(flags)
    )
