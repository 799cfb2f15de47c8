"""`jaxpricer explain`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxpricer.cli import book_flags, options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, notes_last, progress
from jaxpricer.cli.options import text
from jaxpricer.errors import InputError

_FLAGS = {
    name: flag for name, flag in book_flags.FLAGS.items() if name not in ("market", "fit", "date", "spot", "forward")
}


def _market_flag(name: str, which: str) -> Any:
    meaning = f"The {which} market: a fit or a market file. Repeat it for both, or as NAME=FILE for several fits."
    return Option(name, help=meaning, metavar="FILE", show_default=False)


def _market_data(flag: str, given: list[str], date: str | None) -> Any:
    from jaxpricer.calibration.results.fit import is_saved_fit
    from jaxpricer.portfolio.explain.explain import MarketData

    fits = [item for item in given if (path := book_flags.path_in(item)) != Path(item) or is_saved_fit(path)]
    if len(tables := [item for item in given if item not in fits]) > 1:
        raise InputError(f"{flag} takes one market file, and neither {tables[0]} nor {tables[1]} is a saved fit")
    return MarketData(book_flags.parse_fits(fits, flag), Path(tables[0]) if tables else None, date)


@shared.with_flags(_FLAGS)
def explain(
    book: Annotated[Path, Argument(help="The positions, as they were in the first market.")],
    start: Annotated[list[str], _market_flag("--from", "first")],
    end: Annotated[list[str], _market_flag("--to", "second")],
    from_date: Annotated[str | None, text("The first market's date, in place of its own.", "D")] = None,
    to_date: Annotated[str | None, text("The second market's date, in place of its own.", "D")] = None,
    output: shared.Output = None,
    by_position: Annotated[
        Path | None, text("Also write each row's amounts to this .csv or .parquet file.", "OUT")
    ] = None,
    report: shared.Report = None,
    sticky: shared.Sticky = "model",
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    **flags: Any,
) -> None:
    """Split a book's profit and loss between two markets into time, spot, vol, rates and dividends.

    \b
    Examples:
      jaxpricer explain examples/desk.csv --from monday.json --to tuesday.json --report explain.html
      jaxpricer explain positions.csv --from monday.csv --to tuesday.csv --by-position rows.csv
      jaxpricer explain book.csv --from SPX=spx1.json --from AAPL=aapl1.json --to SPX=spx2.json --to AAPL=aapl2.json
    """
    sources = [book, *map(book_flags.path_in, (*start, *end)), *book_flags.input_files(flags)]
    shared.check_targets(sources, output, report, by_position)
    shared.check_tables({"--by-position": by_position})
    from jaxpricer.cli.display.explain import explanation
    from jaxpricer.io.output.atomic import write_text_atomically
    from jaxpricer.io.output.writers import is_terminal, open_output
    from jaxpricer.portfolio.books.cluster import connect
    from jaxpricer.portfolio.explain.explain import explain as explain_book

    with (
        notes_last(is_terminal(output)) as notes,
        connect(flags["scheduler"]) as client,
        open_output(output, lambda *_: explanation(result), rows=None) as writer,
        open_output(by_position) if by_position else nullcontext() as position_writer,
        progress("revaluing") as show,
    ):
        first, second = _market_data("--from", start, from_date), _market_data("--to", end, to_date)
        choices: dict[str, Any] = {
            "sticky": sticky,
            "engine": engine,
            "accuracy": accuracy,
            "client": client,
            "progress": show,
        }
        result = explain_book(book, first, second, **choices, **book_flags.reading(flags))
        if position_writer:
            position_writer.write(result.positions)
        if report:
            from jaxpricer.report.explain import explain_report

            write_text_atomically(report, explain_report(result, book.name, sticky, notes))
        writer.write(result.totals)
    if (result.totals["invalid"] + result.totals["inaccurate"]).sum():
        raise typer.Exit(SOME_ROWS_FAILED)
