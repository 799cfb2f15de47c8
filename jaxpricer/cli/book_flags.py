"""The flags that the commands on books share: one for each book column, and those that say how to read the book."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.declarations import read_declarations
from jaxpricer.cli.options import text
from jaxpricer.errors import InputError
from jaxpricer.io.rates.flags import names_a_file

_CLUSTER_CHUNK_ROWS = 10_000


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
FLAGS = {
    "market": Annotated[Path | None, text("A table with a row for each underlying, to fill empty cells.", "FILE")],
    "fit": Annotated[
        list[str] | None,
        text("A saved fit, for empty model and market cells. Repeat it as NAME=FILE for each underlying.", "FIT.json"),
    ],
    "date": shared.Date,
    **{name: Annotated[str | None, text(*help)] for name, help in _COLUMNS.items()},
    "rate_kind": shared.RateKind,
    "scheduler": Annotated[str | None, text("A Dask scheduler's address, or 'local' to start one.", "ADDRESS")],
    "chunk_rows": Annotated[
        int | None, Option(min=1, help="Rows priced at a time: 100000, or 10000 on a cluster.", show_default=False)
    ],
    **shared.READING,
}


def column_defaults(flags: dict[str, Any]) -> dict[str, str]:
    return {name: flags[name] for name in _COLUMNS if flags.get(name) is not None}


def path_in(item: str) -> Path:
    """The file in FILE or NAME=FILE."""
    return Path(item if Path(item).exists() else item.partition("=")[2] or item)


def input_files(flags: dict[str, Any]) -> list[Path | None]:
    """The input files other than the book, which no output may replace."""
    tables = [Path(flags[name]) for name in ("rate", "correlation") if flags[name] and names_a_file(flags[name])]
    return [flags.get("market"), *map(path_in, flags.get("fit") or ()), *tables]


def parse_fits(given: list[str], flag: str = "--fit") -> dict[str | None, Any]:
    """NAME=FILE labels a fit; a bare file among several goes by the underlying that it records."""
    from jaxpricer.portfolio.markets.snapshot import fits_by_underlying

    bare = [item for item in given if "=" not in item or Path(item).exists()]
    labelled = [item.split("=", 1) for item in given if item not in bare]
    if len(dict(labelled)) < len(labelled):
        raise InputError(f"{flag} names one underlying twice")
    fits = fits_by_underlying(bare)
    for name in fits.keys() & dict(labelled).keys():
        raise InputError(f"{flag} gives two fits for {name}")
    return fits | dict(labelled)


def reading(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags as keywords of `open_book`."""
    keywords = {name: flags.get(name) for name in ("market", "date", "rate_kind")}
    keywords |= {"fit": parse_fits(flags.get("fit") or []) or None, "options": shared.read_options(flags)}
    if flags["chunk_rows"] or flags["scheduler"]:
        keywords["chunk_rows"] = flags["chunk_rows"] or _CLUSTER_CHUNK_ROWS
    return keywords | column_defaults(flags)
