"""`jaxpricer calibrate` and `jaxpricer implied-vol`."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.console import SOME_ROWS_FAILED, progress, tell
from jaxpricer.cli.declarations import read_declarations
from jaxpricer.cli.options import parse_number, text
from jaxpricer.errors import InputError
from jaxpricer.io.rates.flags import names_a_file

QuoteFile = Annotated[Path, Argument(help="An option chain as downloaded, or a table of prices or implied vols.")]
_RATE_HELP = "The continuously compounded rate, as 0.05 or 5%; zero rates, as '0.5:4%|2:5%'; or a file of rates."
_YIELD_HELP = "The continuously compounded dividend yield, or a curve of them."
_DIVIDENDS_HELP = "Cash dividends, as '2027-03-19:0.5|2027-06-18:0.5' or by years; or a file of ex-dates and amounts."
_QUOTE_FLAGS = {
    "date": shared.Date,
    "expiry": Annotated[str | None, text("The expiry of a file that names none, or the one to keep.", "D")],
    "spot": Annotated[str | None, text("The spot, in place of the file's.", "S")],
    "rate": Annotated[str | None, text(_RATE_HELP, "R")],
    "rate_kind": shared.RateKind,
    "dividend_yield": Annotated[str | None, text(_YIELD_HELP, "Q")],
    "dividends": Annotated[str | None, text(_DIVIDENDS_HELP, "LIST")],
    "style": Annotated[
        Literal["european", "american"] | None, Option(help="The exercise style, in place of the inferred one.")
    ],
    **shared.READING,
}

_ModelName: Any = Literal.__getitem__(("auto", *read_declarations().models))


def _files(flags: dict[str, Any]) -> dict[str, Path]:
    """The files of rates and of dividends that the flags name."""
    return {name: Path(flags[name]) for name in ("rate", "dividends") if flags[name] and names_a_file(flags[name])}


def _read(quotes: Path, flags: dict[str, Any]) -> Any:
    from jaxpricer.io.chains.reader import read_quotes

    given: dict[str, Any] = {name: flags[name] for name in _QUOTE_FLAGS if name not in shared.READING}
    given |= _files(flags) | {"spot": flags["spot"] and parse_number("--spot", flags["spot"])}
    return read_quotes(quotes, options=shared.read_options(flags), **given)


def _by_name(flag: str, form: str, items: list[str] | None) -> dict[str, list[float]]:
    numbers = {}
    for item in items or ():
        name, _, values = item.partition("=")
        if not values or values.count(":") != form.count(":"):
            raise InputError(f"{flag} takes {form}, not {item!r}")
        numbers[name.strip().removeprefix("heston_")] = [parse_number(flag, value) for value in values.split(":")]
    return numbers


def _starting_point(model: str | None, start: Path | None) -> Any:
    """What the fit starts from: a model's name, a model or a saved fit."""
    from jaxpricer.calibration.results.fit import load_fit
    from jaxpricer.models import MODELS

    if start is None:
        return model or "auto"
    fit = load_fit(start)
    # A Heston fit can start a model that extends Heston, with steps or with a leverage.
    kind: Any = MODELS.get(model or "")
    if getattr(kind, "without_steps", None) is type(fit.model):
        return kind(**fit.parameters)
    if getattr(kind, "fitted_base", None) is type(fit.model):
        return kind(**fit.parameters, times=[1.0], spots=[1.0, 2.0], **{kind.table_name: [[1.0, 1.0]]})
    if model not in (None, "auto", fit.model.name):
        raise InputError(f"--start is a {fit.model.name} fit, but --model is {model}")
    return fit


def _advise(fit: Any) -> None:
    """Name the models that fit closer, if this one leaves most quotes outside the bid-ask."""
    if fit.inside_spread is None or fit.inside_spread >= 0.5 or fit.grid:
        return
    advice = "to fit inside it try --model local_vol, or heston_slv to keep a stochastic vol"
    halfway = "" if fit.model.stepped else "; piecewise_heston comes closer with a few more parameters"
    tell(f"note: most model prices are outside the bid-ask; {advice}{halfway}")


@shared.with_flags(_QUOTE_FLAGS)
def calibrate(
    quotes: QuoteFile,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FIT.json", help="The saved fit; else standard output.")
    ] = None,
    model: Annotated[
        _ModelName | None,
        Option(help="By default that of --start, or else auto: heston if it reprices the quotes, or local_vol."),
    ] = None,
    mixing: Annotated[float | None, text("For heston_slv, the factor on the fitted vol of variance: 1.")] = None,
    engine: Annotated[Literal["auto", "fourier", "spectral"], Option(help="The pricer inside the fit.")] = "auto",
    report: shared.Report = None,
    weights: Annotated[
        Literal["equal", "spread"] | None, Option(help="spread where there are bids and asks, else equal.")
    ] = None,
    min_days: Annotated[float | None, text("Leave out nearer expiries.", "N")] = None,
    max_days: Annotated[float | None, text("Leave out further expiries.", "N")] = None,
    max_sd: Annotated[float | None, text("Keep quotes with |ln(K/F)| <= X * vol * sqrt(T).")] = None,
    start: Annotated[Path | None, text("A saved fit to start from.", "FIT.json")] = None,
    starts: Annotated[int | None, text("How many starts to try, up to 1000.", "N")] = None,
    fix: Annotated[list[str] | None, text("Hold a parameter. Repeatable.", "NAME=VALUE")] = None,
    bound: Annotated[list[str] | None, text("Bound a parameter. Repeatable.", "NAME=LOW:HIGH")] = None,
    feller_penalty: Annotated[float, Option(help="The weight of breaking the Feller condition.")] = 0.0,
    optimizer: Annotated[Literal["lm", "lbfgs"] | None, Option(help="Use only this optimiser.")] = None,
    max_steps: Annotated[int | None, text("The most optimiser steps for each start.", "N")] = None,
    **flags: Any,
) -> None:
    """Fit a model to option quotes. The exit status is 1 if the fit does not converge, or is far from the quotes.

    \b
    Examples:
      jaxpricer calibrate quotedata.csv -o fit.json --report fit.html
      jaxpricer calibrate quotedata.csv --model heston -o fit.json
      jaxpricer calibrate quotedata.csv --model heston_slv --mixing 0.7 -o fit.json
      jaxpricer calibrate vols.csv --spot 4468 --rate 0.035 --model bates --fix jump_std=0.1
      jaxpricer calibrate quotedata.csv --rate treasury.csv --dividends '2027-03-19:0.5|2027-06-18:0.5'
    """
    from jaxpricer.calibration.calibrate import calibrate as fit_quotes
    from jaxpricer.io.output.atomic import write_text_atomically

    shared.check_targets([quotes, *_files(flags).values()], output, report)
    starting_point = _starting_point(model, start)
    with progress("calibrating") as show:
        fit = fit_quotes(
            _read(quotes, flags),
            starting_point,
            fixed={name: value for name, (value,) in _by_name("--fix", "NAME=VALUE", fix).items()},
            bounds={name: (low, high) for name, (low, high) in _by_name("--bound", "NAME=LOW:HIGH", bound).items()},
            progress=lambda steps, error: show(
                None, f"step {steps}" + f", error {100 * error:.3f} vol points" * (error >= 0)
            ),
            engine=engine,
            optimizer=optimizer,
            weights=weights,
            min_days=min_days,
            max_days=max_days,
            max_sd=max_sd,
            feller_penalty=feller_penalty,
            starts=starts,
            max_steps=max_steps,
            mixing=mixing,
        )
    tell(fit.summary())
    _advise(fit)
    if output:
        fit.save(output)
    if report:
        from jaxpricer.report.fit import fit_report

        write_text_atomically(report, fit_report(fit))
    if not output and not sys.stdout.isatty():
        print(fit.to_json(), end="")
    if not fit.converged:
        raise typer.Exit(SOME_ROWS_FAILED)


@shared.with_flags(_QUOTE_FLAGS)
def implied_vol(quotes: QuoteFile, output: shared.Output = None, **flags: Any) -> None:
    """Write the implied vol of every quote, or why it has none.

    \b
    Examples:
      jaxpricer implied-vol quotedata.csv -o vols.csv
      jaxpricer implied-vol calls.csv --spot 100 --rate 0.05 --style american
    """
    from jaxpricer.calibration.quotes.selection import as_smiles
    from jaxpricer.calibration.quotes.vol_table import vol_table
    from jaxpricer.cli.display import prices as display
    from jaxpricer.io.output.writers import open_output

    shared.check_targets([quotes, *_files(flags).values()], output)
    with open_output(output, display.vols) as writer, progress("inverting"):
        smiles = as_smiles(_read(quotes, flags), own_markets=True)
        writer.write(table := vol_table(smiles))
    for note in (*smiles.chain.quotes.notes, *smiles.notes(), *smiles.market.warnings):
        tell(f"note: {note}")
    unreadable = smiles.chain.quotes.unreadable
    if failed := (table["status"] != "ok").sum() + unreadable:
        tell(f"warning: {failed:,} of {len(table) + unreadable:,} quotes have no vol; the message column says why")
        raise typer.Exit(SOME_ROWS_FAILED)
