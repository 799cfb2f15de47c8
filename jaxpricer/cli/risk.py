"""`jaxpricer risk`."""

import re
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, progress
from jaxpricer.cli.options import parse_number, text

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


def risk(
    book: Annotated[Path, Argument(help="A book with underlying and quantity columns.")],
    spot_shocks: Annotated[list[str] | None, text("Relative moves of the spot, as -10% 10%.", "X ...")] = None,
    vol_shocks: Annotated[list[str] | None, text("Added to vol or to sqrt(v0), as -0.05 0.05.", "X ...")] = None,
    output: shared.Output = None,
    report: shared.Report = None,
    greeks: Annotated[
        bool, Option("--greeks", help="Total only the Greeks listed, as in --greeks delta,gamma,theta.")
    ] = False,
    only_greeks: shared.OnlyGreeks = None,
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    fit: shared.Fits = None,
    date: shared.Date = None,
    spot: shared.Spot = None,
    rate: shared.Rate = None,
    dividend_yield: shared.Yield = None,
    scheduler: shared.Scheduler = None,
    chunk_rows: shared.ChunkRows = None,
    date_order: shared.DateOrder = None,
    decimal: shared.Decimal = None,
    vol_unit: shared.VolUnit = None,
    encoding: shared.Encoding = None,
) -> None:
    """Total a book's value and Greeks by underlying, and revalue it under every pair of shocks.

    \b
    Examples:
      jaxpricer risk examples/book.csv --spot-shocks -10% 10% --vol-shocks -0.05 0.05
      jaxpricer risk book.csv --fit SPX=spx.json --fit AAPL=aapl.json --report risk.html
    """
    from jaxpricer.batching.greeks import GREEKS
    from jaxpricer.io.options import ReadOptions
    from jaxpricer.io.output import open_output, write_text_atomically
    from jaxpricer.portfolio.risk import risk as total_risk

    shared.check_targets(book, output, report)
    shocks = [
        [parse_number(flag, shock) for shock in " ".join(given or ()).replace(",", " ").split()]
        for flag, given in zip(_SHOCKS, (spot_shocks, vol_shocks), strict=True)
    ]
    spots, vols = _REPORT_GRID if report and not any(shocks) else shocks
    with (
        shared.cluster(scheduler, chunk_rows) as (client, chunking),
        open_output(output) as writer,
        progress("revaluing") as show,
    ):
        table = total_risk(
            book,
            spot_shocks=spots,
            vol_shocks=vols,
            engine=engine,
            accuracy=accuracy,
            client=client,
            progress=show,
            greeks=GREEKS if only_greeks is None else only_greeks,
            fit=shared.parse_fits(fit),
            date=date,
            options=ReadOptions(date_order, decimal, vol_unit, encoding),
            spot=spot,
            rate=rate,
            dividend_yield=dividend_yield,
            **chunking,
        )
        writer.write(table)
    if report:
        from jaxpricer.report.risk import risk_report

        write_text_atomically(report, risk_report(table, book.name))
    if table["message"].count():
        raise typer.Exit(SOME_ROWS_FAILED)
