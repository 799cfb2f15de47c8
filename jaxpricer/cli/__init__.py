"""The `jaxpricer` command. Each command imports what it needs as it runs, so that help does not wait for JAX."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import suppress

import typer

from jaxpricer.cli import calibrate, info, price, risk
from jaxpricer.cli.console import INTERRUPTED, TERMINATED, UNUSABLE, WarningHandler, tell
from jaxpricer.cli.options import split_greeks
from jaxpricer.errors import InputError

app = typer.Typer(
    help="Price options, compute Greeks and calibrate models.\n\n"
    "Exit status: 0 every row is fine; 1 output written, but some rows are not; 2 unusable input, nothing written.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (price.price, calibrate.calibrate, calibrate.implied_vol, risk.risk, info.info):
    app.command()(command)


def main() -> None:
    # An exit that unwinds lets unfinished output be cleared away.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    # Importing JAX and tracing make millions of lasting objects; searching them for garbage is a third of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    logging.getLogger("jaxpricer").addHandler(WarningHandler())
    try:
        app(split_greeks(risk.join_shocks(sys.argv[1:])), prog_name="jaxpricer")
    except SystemExit as stop:
        if stop.code in (INTERRUPTED, TERMINATED):
            # The output has been cleared away by now, and an orderly exit would wait for kernels that are compiling.
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(int(stop.code))
        raise
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(UNUSABLE)
    except Exception as error:
        if os.environ.get("JAXPRICER_DEBUG"):
            raise
        tell(f"error: {type(error).__name__}: {str(error)[:500]}\nSet JAXPRICER_DEBUG=1 to see where this came from.")
        sys.exit(UNUSABLE)
