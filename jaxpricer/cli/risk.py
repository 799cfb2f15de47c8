"""`jaxpricer risk`."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxpricer.cli import book_flags, options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, notes_last, progress
from jaxpricer.cli.options import entries, parse_number, text
from jaxpricer.errors import InputError

# The shocks of a report, if none are given.
_REPORT_SHOCKS = {"spot_shocks": [-0.2, -0.1, -0.05, 0.05, 0.1, 0.2], "vol_shocks": [-0.05, 0.05]}


def _shocks(name: str, given: list[str] | None) -> list[float]:
    flag, shocks = f"--{name.replace('_', '-')}", []
    for shock in entries(given):
        if name == "rate_shocks" and (basis_points := re.fullmatch(r"(.+?)bps?", shock.lower())):
            shocks.append(parse_number(flag, basis_points[1]) / 1e4)
        elif name == "day_shocks" and "%" in shock:
            raise InputError(f"{flag}: {shock!r} is not a number of days")
        else:
            shocks.append(parse_number(flag, shock.lower().removesuffix("d") if name == "day_shocks" else shock))
    return shocks


@shared.with_flags(book_flags.FLAGS)
def risk(
    book: Annotated[Path, Argument(help="A broker's export, or a book with underlyings and quantities.")],
    spot_shocks: Annotated[list[str] | None, text("Relative moves of the spot, as -10% 10%.", "X ...")] = None,
    vol_shocks: Annotated[list[str] | None, text("Added to every implied vol, as -0.05 0.05.", "X ...")] = None,
    day_shocks: Annotated[list[str] | None, text("Calendar days that pass, as 1 7.", "N ...")] = None,
    rate_shocks: Annotated[list[str] | None, text("Added to every rate, as -0.0025 1% 25bp.", "X ...")] = None,
    sticky: shared.Sticky = "model",
    output: shared.Output = None,
    report: shared.Report = None,
    by_pillar: Annotated[
        Path | None, text("Also write rho and vega at each pillar of the curves to this .csv or .parquet file.", "OUT")
    ] = None,
    by_quote: Annotated[
        Path | None, text("Also write the vega to each quote of the fits to this .csv or .parquet file.", "OUT")
    ] = None,
    by_bucket: Annotated[
        Path | None, text("Also write the vega by tenor and delta to this .csv or .parquet file.", "OUT")
    ] = None,
    greeks: Annotated[
        bool, Option("--greeks", help="Total only the Greeks listed, as in --greeks delta,gamma,theta.")
    ] = False,
    only_greeks: shared.OnlyGreeks = None,
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    **flags: Any,
) -> None:
    """Total a book's value and Greeks by underlying, and revalue it under every combination of shocks.

    \b
    Examples:
      jaxpricer risk examples/book.csv --spot-shocks -10% 10% --vol-shocks -0.05 0.05
      jaxpricer risk examples/positions.csv --market examples/market.csv --report risk.html
      jaxpricer risk examples/curves.csv --by-pillar pillars.csv
      jaxpricer risk book.csv --fit SPX=spx.json --fit AAPL=aapl.json
      jaxpricer risk book.csv --fit spx.json --sticky strike --day-shocks 1 7 --rate-shocks -25bp 25bp
      jaxpricer risk book.csv --fit spx.json --by-quote vegas.csv --by-bucket buckets.csv --report risk.html
    """
    shared.check_targets([book, *book_flags.input_files(flags)], output, report, by_pillar, by_quote, by_bucket)
    shared.check_tables({"--by-pillar": by_pillar, "--by-quote": by_quote, "--by-bucket": by_bucket})
    given = {"spot_shocks": spot_shocks, "vol_shocks": vol_shocks, "day_shocks": day_shocks, "rate_shocks": rate_shocks}
    shocks: dict[str, Any] = {name: _shocks(name, one) for name, one in given.items()}
    shocks = _REPORT_SHOCKS if report and not any(shocks.values()) else shocks
    from jaxpricer.batching.greeks import GREEKS
    from jaxpricer.cli.display import risk as display
    from jaxpricer.io.output.atomic import write_text_atomically
    from jaxpricer.io.output.writers import is_terminal, open_output
    from jaxpricer.portfolio.books.cluster import connect
    from jaxpricer.portfolio.risk.pillars import risk_by_pillar
    from jaxpricer.portfolio.risk.quotes import vega_tables
    from jaxpricer.portfolio.risk.scenarios import risk as total_risk

    wanted = GREEKS if only_greeks is None else only_greeks
    quotes = buckets = pillars = None
    with (
        notes_last(is_terminal(output)) as notes,
        connect(flags["scheduler"]) as client,
        open_output(
            output, lambda table, _: display.risk(table, only_greeks is not None, buckets, sticky), rows=None
        ) as writer,
        open_output(by_pillar) if by_pillar else nullcontext() as pillar_writer,
        open_output(by_quote) if by_quote else nullcontext() as quote_writer,
        open_output(by_bucket) if by_bucket else nullcontext() as bucket_writer,
        progress("revaluing") as show,
    ):
        common = {"engine": engine, "accuracy": accuracy, "client": client, "progress": show}
        common |= book_flags.reading(flags)
        if quote_writer or bucket_writer:  # first, since it may refuse a fit
            vegas = vega_tables(book, bool(by_quote), bool(by_bucket), **common)
        if quote_writer:
            quote_writer.write(quotes := vegas.by_quote)
        if bucket_writer:
            bucket_writer.write(buckets := vegas.by_bucket)
        table = total_risk(book, **shocks, sticky=sticky, greeks=wanted, **common)
        if pillar_writer:
            pillar_writer.write(pillars := risk_by_pillar(book, **common))
        # The report comes first, since whoever reads a pipe may stop early.
        if report:
            from jaxpricer.report.risk import risk_report

            write_text_atomically(report, risk_report(table, book.name, notes, quotes, buckets, sticky))
        writer.write(table)
    written = [totals for totals in (table, quotes, buckets, pillars) if totals is not None]
    if any((totals["invalid"] + totals["inaccurate"]).sum() for totals in written):
        raise typer.Exit(SOME_ROWS_FAILED)
