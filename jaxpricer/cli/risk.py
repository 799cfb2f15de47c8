"""`jaxpricer risk`."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxpricer.cli import book_flags, options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, notes_last, progress
from jaxpricer.cli.options import parse_number, text
from jaxpricer.errors import InputError, InputWarning

if TYPE_CHECKING:
    import polars as pl

_SHOCKS = ("--spot-shocks", "--vol-shocks")
_REPORT_GRID = ([-0.2, -0.1, -0.05, 0.05, 0.1, 0.2], [-0.05, 0.05])


def join_shocks(arguments: list[str]) -> list[str]:
    """Let shocks be separated by spaces, though the parser would take a negative one for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1].partition("=")[0] in _SHOCKS and re.fullmatch(r"[-+]?[\d.][-+\d.,%e ]*", argument):
            joined[-1] += ("," if "=" in joined[-1] else "=") + argument
        else:
            joined.append(argument)
    return joined


@contextmanager
def _without(notes: list[str]) -> Iterator[None]:
    """Leave out the notes that an earlier reading of the book has given."""
    with warnings.catch_warnings():
        for note in notes:
            warnings.filterwarnings("ignore", re.escape(note), InputWarning)
        yield


@book_flags.with_book_flags
def risk(
    book: Annotated[Path, Argument(help="A broker's export, or a book with underlyings and quantities.")],
    spot_shocks: Annotated[list[str] | None, text("Relative moves of the spot, as -10% 10%.", "X ...")] = None,
    vol_shocks: Annotated[list[str] | None, text("Added to every implied vol, as -0.05 0.05.", "X ...")] = None,
    output: shared.Output = None,
    report: shared.Report = None,
    by_pillar: Annotated[
        Path | None, text("Also write rho and vega at each pillar of the curves to this .csv or .parquet file.", "OUT")
    ] = None,
    by_quote: Annotated[
        Path | None, text("Also write the vega to each quote of the fits to this .csv or .parquet file.", "OUT")
    ] = None,
    greeks: Annotated[
        bool, Option("--greeks", help="Total only the Greeks listed, as in --greeks delta,gamma,theta.")
    ] = False,
    only_greeks: shared.OnlyGreeks = None,
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    **flags: Any,
) -> None:
    """Total a book's value and Greeks by underlying, and revalue it under every pair of shocks.

    \b
    Examples:
      jaxpricer risk examples/book.csv --spot-shocks -10% 10% --vol-shocks -0.05 0.05
      jaxpricer risk examples/positions.csv --market examples/market.csv --report risk.html
      jaxpricer risk examples/curves.csv --by-pillar pillars.csv
      jaxpricer risk book.csv --fit SPX=spx.json --fit AAPL=aapl.json
      jaxpricer risk book.csv --fit spx.json --by-quote vegas.csv --report risk.html
    """
    shared.check_targets([book, *book_flags.input_files(flags)], output, report, by_pillar, by_quote)
    for flag, target in (("--by-pillar", by_pillar), ("--by-quote", by_quote)):
        if target and target.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(f"cannot write {target}: the name given to {flag} must end in .csv or .parquet")
    from jaxpricer.batching.greeks import GREEKS
    from jaxpricer.cli import display
    from jaxpricer.io.output.writers import is_terminal, open_output, write_text_atomically
    from jaxpricer.portfolio.risk.pillars import risk_by_pillar
    from jaxpricer.portfolio.risk.quotes import risk_by_quote
    from jaxpricer.portfolio.risk.scenarios import risk as total_risk

    shocks = [
        [parse_number(flag, shock) for shock in " ".join(given or ()).replace(",", " ").split()]
        for flag, given in zip(_SHOCKS, (spot_shocks, vol_shocks), strict=True)
    ]
    spots, vols = _REPORT_GRID if report and not any(shocks) else shocks
    with (
        notes_last(is_terminal(output)) as notes,
        shared.cluster(flags["scheduler"], flags["chunk_rows"]) as (client, chunking),
        open_output(output, lambda table, _: display.risk(table, only_greeks is not None), rows=None) as writer,
        open_output(by_pillar) if by_pillar else nullcontext() as pillar_writer,
        open_output(by_quote) if by_quote else nullcontext() as quote_writer,
        progress("revaluing") as show,
    ):
        common = {"engine": engine, "accuracy": accuracy, "client": client, "progress": show}
        common |= book_flags.reading(flags) | chunking
        # This comes first, since it may refuse a fit.
        vegas = risk_by_quote(book, **common) if quote_writer else None
        with _without(notes):
            table = total_risk(
                book,
                spot_shocks=spots,
                vol_shocks=vols,
                greeks=GREEKS if only_greeks is None else only_greeks,
                **common,
            )
        with _without(notes):
            pillars = risk_by_pillar(book, **common) if pillar_writer else None
        faults = _has_faults(table)
        for detail, detail_writer in ((vegas, quote_writer), (pillars, pillar_writer)):
            if detail is not None and detail_writer:
                detail_writer.write(detail)
                faults |= _has_faults(detail)
        # The report comes first, since whoever reads a pipe may stop early.
        if report:
            from jaxpricer.report.risk import risk_report

            write_text_atomically(report, risk_report(table, book.name, notes, vegas))
        writer.write(table)
    if faults:
        raise typer.Exit(SOME_ROWS_FAILED)


def _has_faults(totals: "pl.DataFrame") -> bool:
    return bool((totals["invalid"] + totals["inaccurate"]).sum())
