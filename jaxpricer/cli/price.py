"""`jaxpricer price`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxpricer.cli import book_flags, options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, notes_last, progress, tell
from jaxpricer.errors import InputError


@shared.with_flags(book_flags.FLAGS)
def price(
    book: Annotated[Path | None, Argument(help="A book or a broker's export; leave it out for one option.")] = None,
    output: shared.Output = None,
    greeks: Annotated[
        bool, Option("--greeks", help="Add every Greek; or, much sooner, those listed: --greeks delta,gamma,theta.")
    ] = False,
    only_greeks: shared.OnlyGreeks = None,
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    error_estimate: Annotated[bool, Option("--error-estimate", help="Add each price's estimated error.")] = False,
    greek_errors: Annotated[bool, Option("--greek-errors", help="Add the error of each simulated Greek.")] = False,
    implied_vol: Annotated[bool, Option("--implied-vol", help="Add each call's or put's Black-Scholes vol.")] = False,
    sticky: shared.Sticky = "model",
    **flags: Any,
) -> None:
    """Price a book, or one option. A flag named after a book column fills that column's empty cells.

    \b
    Examples:
      jaxpricer price examples/book.csv --greeks
      jaxpricer price examples/positions.csv --market examples/market.csv
      jaxpricer price book.xlsx --fit fit.json --greeks delta,vega -o priced.parquet
      jaxpricer price --type put --style american --strike 100 --maturity 1 --spot 100 --rate 0.05 --vol 0.2
    """
    defaults = book_flags.column_defaults(flags)
    if book is None and not defaults:
        raise InputError("give a book, or one option's --type, --strike, --maturity, --spot and --vol; see --help")
    shared.check_targets([book, *book_flags.input_files(flags)], output)
    from jaxpricer.cli.display import prices as display
    from jaxpricer.engines import Settings
    from jaxpricer.io.output.writers import is_terminal, open_output
    from jaxpricer.portfolio.books.cluster import connect
    from jaxpricer.portfolio.books.opening import BLANK_ROW, open_book
    from jaxpricer.portfolio.books.price import priced_chunks

    statuses: Counter[str] = Counter()
    with (
        notes_last(is_terminal(output)),
        connect(flags["scheduler"]) as client,
        open_output(output, partial(display.prices, chosen_greeks=only_greeks is not None)) as writer,
        progress("pricing") as show,
    ):
        opened = open_book(book or BLANK_ROW, engine=engine, **book_flags.reading(flags))
        wanted = greeks if only_greeks is None else only_greeks
        settings = Settings(engine, accuracy)
        for table, results, read in priced_chunks(
            opened, settings, wanted, error_estimate, client, sticky, implied_vol, greek_errors
        ):
            if book is None and results["status"][0] == "invalid":
                raise InputError(results["message"][0])
            if is_terminal(output):
                table = display.with_labels(results, read, "heston_v0" in defaults)
            elif book is None:
                table = BLANK_ROW.select(**{name: BLANK_ROW["id"].replace("1", defaults[name]) for name in defaults})
                table = table.hstack(results)
            writer.write(table)
            statuses.update(dict(results["status"].value_counts().iter_rows()))
            show(read.progress, f"{statuses.total():,} rows")
    if faults := [f"{statuses[status]:,} {status}" for status in ("inaccurate", "invalid") if statuses[status]]:
        tell(f"warning: of {statuses.total():,} rows, {', '.join(faults)}; the message column says why")
        raise typer.Exit(SOME_ROWS_FAILED)
