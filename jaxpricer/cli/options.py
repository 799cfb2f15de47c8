"""Options that several commands share."""

import inspect
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from jaxpricer.errors import InputError

Command = Callable[..., None]
_LISTS = ("--spot-shocks", "--vol-shocks", "--day-shocks", "--rate-shocks", "--points", "--maturities")


def text(help: str, metavar: str = "X") -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


Output = Annotated[
    Path | None, Option("-o", "--output", metavar="OUT", help="A .csv or .parquet file; else standard output.")
]
Report = Annotated[Path | None, text("Write a self-contained HTML report here.", "FILE.html")]
Engine = Annotated[
    Literal[
        "auto", "spectral", "analytic", "fourier", "integral", "lattice", "forward", "finite_difference", "montecarlo"
    ],
    Option(help="The pricing method."),
]
Accuracy = Annotated[Literal["fast", "standard", "high"], Option(help="The accuracy to aim for.")]
Sticky = Annotated[
    Literal["model", "strike", "moneyness"],
    Option(help="What a move of the spot holds fixed: the model, each strike's vol, or the vol at each moneyness."),
]
Date = Annotated[str | None, text("The valuation date, such as 2027-03-15, or '2027-03-15 10:00' in New York.", "D")]
RateKind = Annotated[Literal["zero", "par"] | None, Option(help="Whether a rate file has zero rates or par yields.")]
# The parser has no flag whose value is optional, so `split_greeks` turns `--greeks NAMES` into this.
OnlyGreeks = Annotated[str | None, Option("--only-greeks", hidden=True)]
READING = {
    "sheet": Annotated[str | None, text("The sheet of a workbook, by name or number.", "NAME")],
    "date_order": Annotated[Literal["dmy", "mdy"] | None, Option(help="How to read a date such as 03/04/2027.")],
    "decimal": Annotated[Literal[".", ","] | None, Option(help="The decimal mark, where 1,234 is ambiguous.")],
    "vol_unit": Annotated[Literal["decimal", "percent"] | None, Option(help="Whether a vol of 20 means 20%.")],
    "rate_unit": Annotated[Literal["decimal", "percent"] | None, Option(help="Whether a rate of 0.5 means 0.5%.")],
    "time_unit": Annotated[Literal["years", "days"] | None, Option(help="Whether a maturity of 30 means 30 days.")],
    "encoding": Annotated[str | None, text("The file's text encoding, such as cp1251.", "NAME")],
    "column": Annotated[list[str] | None, text("Say what a column means. Repeatable.", "HEADER=NAME")],
    "ignore": Annotated[list[str] | None, text("Say that a column changes no price. Repeatable.", "HEADER")],
}


def with_flags(flags: Mapping[str, Any]) -> Callable[[Command], Command]:
    """A decorator that shows Typer these optional flags in place of a command's `**flags`, which receives them."""
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in flags.items()
    ]

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        *own, _ = signature.parameters.values()
        command.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        return command

    return decorate


def read_options(flags: Mapping[str, Any]) -> Any:
    from jaxpricer.io.tables.options import ReadOptions

    meanings = {}
    for item in flags["column"] or ():
        header, _, name = item.rpartition("=")
        if not header.strip() or not name.strip():
            raise InputError(f"--column takes HEADER=NAME, not {item!r}")
        meanings[header] = name.strip()
    given = {name: flags[name] for name in READING if name not in ("column", "ignore")}
    return ReadOptions(**given, columns=meanings, ignore=flags["ignore"] or ())


def split_greeks(arguments: list[str]) -> list[str]:
    """Let `--greeks` take a list of names. A book may follow the bare flag too, so the name of a file is no list."""
    result: list[str] = []
    for argument in arguments:
        if argument.startswith("--greeks="):
            result.append(argument.replace("--greeks", "--only-greeks", 1))
        elif result[-1:] == ["--greeks"] and re.fullmatch(r"\w[\w, ]*", argument) and not os.path.exists(argument):
            result[-1] = f"--only-greeks={argument}"
        else:
            result.append(argument)
    return result


def join_lists(arguments: list[str]) -> list[str]:
    """Let the entries of a list be separated by spaces, though the parser would take a negative one for a flag."""
    joined: list[str] = []
    for argument in arguments:
        is_entry = re.fullmatch(r"(?i)([-+]?[\d.]|atm)[-+\w.,%/ ]*", argument) and not os.path.isfile(argument)
        if joined and joined[-1].partition("=")[0] in _LISTS and is_entry:
            joined[-1] += ("," if "=" in joined[-1] else "=") + argument
        else:
            joined.append(argument)
    return joined


def entries(given: list[str] | None) -> list[str]:
    return " ".join(given or ()).replace(",", " ").split()


def parse_number(flag: str, given: str) -> float:
    try:
        value = float(given.strip().removesuffix("%")) / (100 if given.strip().endswith("%") else 1)
    except ValueError:
        value = float("nan")
    if not abs(value) < float("inf"):
        raise InputError(f"{flag}: {given!r} is not a number")
    return value


def check_tables(targets: Mapping[str, Path | None]) -> None:
    for flag, target in targets.items():
        if target and target.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(f"cannot write {target}: the name given to {flag} must end in .csv or .parquet")


def check_targets(sources: Iterable[Path | None], *targets: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input or another output."""
    from jaxpricer.io.output.atomic import check_writable

    inputs = {_identity(source.expanduser()): source for source in sources if source}
    outputs = set()
    for target in filter(None, targets):
        check_writable(target)
        if source := inputs.get(identity := _identity(target)):
            raise InputError(f"{target} is the input {source}, and would be overwritten; choose another name")
        if identity in outputs:
            raise InputError(f"{target} is already another output; choose another name")
        outputs.add(identity)
    with suppress(OSError):  # standard output may not be a file at all
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode) and (source := inputs.get((status.st_dev, status.st_ino))):
            raise InputError(f"standard output goes to the input {source}; choose another file")


def _identity(path: Path) -> object:
    """A key that is the same for every path to one file, whether through links or in another letter case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
