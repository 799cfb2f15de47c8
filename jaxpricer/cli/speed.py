"""`jaxpricer speed`."""

import os
from typing import Annotated

from typer import Argument, Option

from jaxpricer.cli import options as shared
from jaxpricer.cli.console import progress
from jaxpricer.errors import InputError, choice

_LARGEST_SCALE = 100.0


def speed(
    books: Annotated[
        list[str] | None,
        Argument(
            help="Any of analytic, fourier_surface, fourier, integral, lattice, spectral, spectral_american and "
            "montecarlo; all by default."
        ),
    ] = None,
    output: shared.Output = None,
    scale: Annotated[float, Option(help="Multiply the rows of each book. A large card needs 64.")] = 1.0,
) -> None:
    """Time a random book for each engine, on this machine's CPU and GPUs, and write a table.

    \b
    Examples:
      jaxpricer speed
      jaxpricer speed fourier spectral --scale 64 -o speed.csv
    """
    if not 0 < scale <= _LARGEST_SCALE:
        raise InputError(f"--scale must be above 0 and at most {_LARGEST_SCALE:g}, not {scale:g}")
    shared.check_targets([], output)
    import polars as pl

    from jaxpricer.cli.display import prices as display
    from jaxpricer.io.output.writers import open_output
    from jaxpricer.portfolio.speed import BOOKS, measure

    names = list(dict.fromkeys(books or BOOKS))
    for name in names:
        choice("a book", name, tuple(BOOKS))
    # Quick code would be timed otherwise.
    os.environ.setdefault("JAXPRICER_OPTIMISE", "always")
    with open_output(output, display.speeds) as writer, progress("timing") as show:
        lines: list[dict[str, object]] = []
        for done, name in enumerate(names):
            show(done / len(names), name)
            lines += measure(name, scale)
        writer.write(pl.DataFrame(lines, schema_overrides={"gap_to_cpu": pl.Float64}))
