"""`jaxpricer risk`."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxpricer.cli import book_flags, options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, notes_last, progress
from jaxpricer.cli.options import parse_number, text
from jaxpricer.errors import InputError

_SHOCKS = ("--spot-shocks", "--vol-shocks")
# The shocks of a report, if none are given.
_REPORT_SPOT_SHOCKS, _REPORT_VOL_SHOCKS = [-0.2, -0.1, -0.05, 0.05, 0.1, 0.2], [-0.05, 0.05]


def join_shocks(arguments: list[str]) -> list[str]:
    """Let shocks be separated by spaces, though the parser would take a negative one for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1].partition("=")[0] in _SHOCKS and re.fullmatch(r"[-+]?[\d.][-+\d.,%e ]*", argument):
            joined[-1] += ("," if "=" in joined[-1] else "=") + argument
        else:
            joined.append(argument)
    return joined


@shared.with_flags(book_flags.FLAGS)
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
    from jaxpricer.io.output.atomic import write_text_atomically
    from jaxpricer.io.output.writers import is_terminal, open_output
    from jaxpricer.portfolio.books.cluster import connect
    from jaxpricer.portfolio.risk.pillars import risk_by_pillar
    from jaxpricer.portfolio.risk.quotes import risk_by_quote
    from jaxpricer.portfolio.risk.scenarios import risk as total_risk

    shocks = [
        [parse_number(flag, shock) for shock in " ".join(given or ()).replace(",", " ").split()]
        for flag, given in zip(_SHOCKS, (spot_shocks, vol_shocks), strict=True)
    ]
    spots, vols = (_REPORT_SPOT_SHOCKS, _REPORT_VOL_SHOCKS) if report and not any(shocks) else shocks
    wanted = GREEKS if only_greeks is None else only_greeks
    with (
        notes_last(is_terminal(output)) as notes,
        connect(flags["scheduler"]) as client,
        open_output(output, lambda table, _: display.risk(table, only_greeks is not None), rows=None) as writer,
        open_output(by_pillar) if by_pillar else nullcontext() as pillar_writer,
        open_output(by_quote) if by_quote else nullcontext() as quote_writer,
        progress("revaluing") as show,
    ):
        common = {"engine": engine, "accuracy": accuracy, "client": client, "progress": show}
        common |= book_flags.reading(flags)
        vegas = pillars = None
        if quote_writer:  # first, since it may refuse a fit
            quote_writer.write(vegas := risk_by_quote(book, **common))
        table = total_risk(book, spot_shocks=spots, vol_shocks=vols, greeks=wanted, **common)
        if pillar_writer:
            pillar_writer.write(pillars := risk_by_pillar(book, **common))
        # The report comes first, since whoever reads a pipe may stop early.
        if report:
            from jaxpricer.report.risk import risk_report

            write_text_atomically(report, risk_report(table, book.name, notes, vegas))
        writer.write(table)
    written = [totals for totals in (table, vegas, pillars) if totals is not None]
    if any((totals["invalid"] + totals["inaccurate"]).sum() for totals in written):
        raise typer.Exit(SOME_ROWS_FAILED)
