"""The flags that `price` and `risk` share: one for each book column, and those that say how to read the book."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from jaxpricer.cli import options as shared
from jaxpricer.cli.options import text


def _column(help: str = "As the book column.", metavar: str = "X") -> Any:
    return Annotated[str | None, text(help, metavar)]


_PARAMETERS = ("vol", "heston_v0", "heston_kappa", "heston_theta", "heston_sigma", "heston_rho")
_JUMPS = ("jump_intensity", "jump_mean", "jump_std")
_COLUMNS = {
    "type": _column("call or put.", "TYPE"),
    "style": _column("european, american, bermudan or perpetual.", "STYLE"),
    "strike": _column(),
    "maturity": _column("In years."),
    "expiry": _column("A date, in place of --maturity.", "D"),
    "spot": shared.Spot,
    "rate": shared.Rate,
    "dividend_yield": shared.Yield,
    "model": _column("black_scholes, merton, heston or bates.", "MODEL"),
    **{name: _column() for name in (*_PARAMETERS, *_JUMPS, "barrier_lower", "barrier_upper")},
    "knock": _column("in or out.", "KNOCK"),
    "rebate": _column(),
    "monitoring_times": _column("Years, as '0.25|0.5'.", "TIMES"),
    "exercise_times": _column("Years, as '0.25|0.5'.", "TIMES"),
    "dividends": _column("Cash dividends, as '0.25:1.5|0.75:1.5'.", "LIST"),
    "multiplier": _column("Units of the underlying in one option contract."),
}
_FLAGS = {
    "market": Annotated[Path | None, text("A table with a row for each underlying, to fill empty cells.", "FILE")],
    "fit": shared.Fits,
    "date": shared.Date,
    **_COLUMNS,
    "scheduler": shared.Scheduler,
    "chunk_rows": shared.ChunkRows,
    **shared.READING,
}


def with_book_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags, which it receives in its `**flags`."""
    return shared.with_flags(command, _FLAGS)


def column_defaults(flags: dict[str, Any]) -> dict[str, str]:
    return {name: flags[name] for name in _COLUMNS if flags[name] is not None}


def input_files(flags: dict[str, Any]) -> list[Path | None]:
    """The files beside the book that no output may replace."""
    fits = (item if Path(item).exists() else item.partition("=")[2] or item for item in flags["fit"] or ())
    return [flags["market"], *map(Path, fits)]


def reading(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags as keywords of `price_book`."""
    given = {"market": flags["market"], "fit": shared.parse_fits(flags["fit"]), "date": flags["date"]}
    return given | {"options": shared.read_options(flags)} | column_defaults(flags)
