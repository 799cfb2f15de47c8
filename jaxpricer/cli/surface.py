"""`jaxpricer surface`."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.console import progress, tell
from jaxpricer.cli.options import entries, parse_number, text
from jaxpricer.errors import InputError


def _years(given: str, fit: Any) -> float:
    """A number of years, a tenor such as 6M, or an expiry date."""
    import polars as pl

    from jaxpricer.io.columns.schedules import parse_years
    from jaxpricer.io.columns.spelling import Spelling

    years, problem = parse_years(pl.Series([given]), Spelling(), fit.moment).select("value", "problem").row(0)
    if years is None:
        reason = "is a date, and the fit has none" if "--date" in (problem or "") else "is not a maturity"
        raise InputError(f"--maturities: {given!r} {reason}; write it as 0.5, 6M or 2027-06-18")
    if years <= 0:
        raise InputError(f"--maturities: {given!r} is not after the fit's date")
    return years


def _point(given: str, grid: str, spot: float) -> float:
    if given.upper() == "ATM":
        return {"strike": spot, "moneyness": 1.0, "delta": 0.5}[grid]
    if grid == "delta" and (quoted := re.fullmatch(r"(\d+(?:\.\d+)?)D?([CP])", given.upper())):
        return float(quoted[1]) / (100 if quoted[2] == "C" else -100)
    return parse_number("--points", given) * (spot if grid == "strike" and given.endswith("%") else 1.0)


def surface(
    fit: Annotated[Path, Argument(help="A fit that `calibrate` saved.")],
    output: shared.Output = None,
    grid: Annotated[
        Literal["strike", "moneyness", "delta"] | None, Option(help="Give a grid of vols, which `calibrate` can read.")
    ] = None,
    points: Annotated[
        list[str] | None, text("The grid's strikes; its moneyness, as 90% 110%; or its deltas, as 25P 25C.", "X ...")
    ] = None,
    maturities: Annotated[
        list[str] | None, text("Years, tenors or dates, as 0.5 1Y 2027-06-18; else the fitted expiries.", "T ...")
    ] = None,
) -> None:
    """Show a fit's implied vols: their level, skew and variance strike at each expiry, or a grid of them.

    \b
    Examples:
      jaxpricer surface fit.json
      jaxpricer surface fit.json --maturities 1M 3M 6M 1Y
      jaxpricer surface fit.json --grid delta --points 10P 25P 50C 25C 10C
      jaxpricer surface fit.json --grid moneyness -o vols.csv
    """
    if points and not grid:
        raise InputError("--points are those of a grid; give --grid strike, moneyness or delta")
    shared.check_targets([fit], output)
    from jaxpricer.calibration.results.fit import load_fit
    from jaxpricer.cli.display import surfaces
    from jaxpricer.io.output.writers import open_output

    saved = load_fit(fit)
    years = [_years(one, saved) for one in entries(maturities)] or None
    shown = partial(surfaces.grid, by=grid) if grid else surfaces.term_structure
    with open_output(output, lambda table, _: shown(table), rows=None) as writer, progress("pricing"):
        if grid:
            table = saved.vol_grid(grid, [_point(one, grid, saved.spot) for one in entries(points)] or None, years)
        else:
            table = saved.term_structure(years)
        writer.write(table)
    if grid and (lost := table["implied_vol"].null_count()):
        tell(f"note: {lost:,} points are so far from the money that their prices are too small to give a vol")
    if (beyond := saved.beyond_expiries(table["maturity"].unique().to_numpy())).any():
        tell(f"note: {beyond.sum():,} of the maturities are outside the fitted expiries, where the model extrapolates")
    if not saved.converged:
        tell("warning: the fit did not converge")
