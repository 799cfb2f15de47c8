"""`jaxpricer price`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, progress, tell
from jaxpricer.cli.options import text
from jaxpricer.errors import InputError

Column = Annotated[str | None, text("As the book column.")]
_COLUMNS = (
    *("type", "style", "strike", "maturity", "expiry", "spot", "rate", "dividend_yield", "model", "vol"),
    *(
        "heston_v0",
        "heston_kappa",
        "heston_theta",
        "heston_sigma",
        "heston_rho",
        "jump_intensity",
        "jump_mean",
        "jump_std",
    ),
    *("barrier_lower", "barrier_upper", "knock", "rebate", "monitoring_times", "exercise_times", "dividends"),
)


def price(
    context: typer.Context,
    book: Annotated[Path | None, Argument(help="A CSV, Parquet or .xlsx file; leave it out for one option.")] = None,
    output: shared.Output = None,
    greeks: Annotated[
        bool, Option("--greeks", help="Add every Greek; or, much sooner, those listed: --greeks delta,gamma,theta.")
    ] = False,
    only_greeks: shared.OnlyGreeks = None,
    engine: shared.Engine = "auto",
    accuracy: shared.Accuracy = "standard",
    error_estimate: Annotated[bool, Option("--error-estimate", help="Add each price's estimated error.")] = False,
    fit: shared.Fits = None,
    date: shared.Date = None,
    type: Annotated[str | None, text("call or put.", "TYPE")] = None,
    style: Annotated[str | None, text("european, american, bermudan or perpetual.", "STYLE")] = None,
    strike: Column = None,
    maturity: Annotated[str | None, text("In years.")] = None,
    expiry: Annotated[str | None, text("A date, in place of --maturity.", "D")] = None,
    spot: shared.Spot = None,
    rate: shared.Rate = None,
    dividend_yield: shared.Yield = None,
    model: Annotated[str | None, text("black_scholes, merton, heston or bates.", "MODEL")] = None,
    vol: Column = None,
    heston_v0: Column = None,
    heston_kappa: Column = None,
    heston_theta: Column = None,
    heston_sigma: Column = None,
    heston_rho: Column = None,
    jump_intensity: Column = None,
    jump_mean: Column = None,
    jump_std: Column = None,
    barrier_lower: Column = None,
    barrier_upper: Column = None,
    knock: Annotated[str | None, text("in or out.", "KNOCK")] = None,
    rebate: Column = None,
    monitoring_times: Annotated[str | None, text("Years, as '0.25|0.5'.", "TIMES")] = None,
    exercise_times: Annotated[str | None, text("Years, as '0.25|0.5'.", "TIMES")] = None,
    dividends: Annotated[str | None, text("Cash dividends, as '0.25:1.5|0.75:1.5'.", "LIST")] = None,
    scheduler: shared.Scheduler = None,
    chunk_rows: shared.ChunkRows = None,
    date_order: shared.DateOrder = None,
    decimal: shared.Decimal = None,
    vol_unit: shared.VolUnit = None,
    encoding: shared.Encoding = None,
) -> None:
    """Price a book, or one option. A flag named after a book column fills that column's empty cells.

    \b
    Examples:
      jaxpricer price examples/book.csv --greeks
      jaxpricer price book.xlsx --fit fit.json --greeks delta,vega -o priced.parquet
      jaxpricer price --type put --style american --strike 100 --maturity 1 --spot 100 --rate 0.05 --vol 0.2
    """
    defaults = {name: context.params[name] for name in _COLUMNS if context.params[name] is not None}
    if book is None and not defaults:
        raise InputError("give a book, or one option's --type, --strike, --maturity, --spot and --vol; see --help")
    from jaxpricer.engines.routing import Settings
    from jaxpricer.io.options import ReadOptions
    from jaxpricer.io.output import open_output
    from jaxpricer.portfolio.book import priced_chunks
    from jaxpricer.portfolio.source import BLANK_ROW, open_book

    shared.check_targets(None, output)
    statuses: Counter[str] = Counter()
    with (
        shared.cluster(scheduler, chunk_rows) as (client, chunking),
        open_output(output) as writer,
        progress("pricing") as show,
    ):
        options = ReadOptions(date_order, decimal, vol_unit, encoding)
        opened = open_book(
            book or BLANK_ROW, fit=shared.parse_fits(fit), date=date, options=options, **chunking, **defaults
        )
        wanted = greeks if only_greeks is None else only_greeks
        for frame, share in priced_chunks(opened, Settings(engine, accuracy), wanted, error_estimate, client):
            if book is None:
                if frame["status"][0] == "invalid":
                    raise InputError(frame["message"][0])
                frame = BLANK_ROW.select(
                    **{name: BLANK_ROW["id"].replace("1", value) for name, value in defaults.items()}
                ).hstack(frame.drop("id"))
            writer.write(frame)
            statuses.update(dict(frame["status"].value_counts().iter_rows()))
            show(share, f"{statuses.total():,} rows")
    if faults := ", ".join(f"{count:,} {status}" for status, count in sorted(statuses.items()) if status != "ok"):
        tell(f"warning: of {statuses.total():,} rows, {faults}; the message column says why")
        raise typer.Exit(SOME_ROWS_FAILED)
