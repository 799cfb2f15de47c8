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

from jaxpricer.cli import calibrate, info, price, risk, speed
from jaxpricer.cli.console import SIGNALLED, UNUSABLE, WarningHandler, show_warning, tell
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
for command in (price.price, calibrate.calibrate, calibrate.implied_vol, risk.risk, speed.speed, info.info):
    app.command()(command)


def _stop_cleanly_on_signals(received: list[int]) -> None:
    """An exit that unwinds lets unfinished output be cleared away, and a second signal must not cut that short."""

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            sys.exit(SIGNALLED + number)

    for name in ("SIGTERM", "SIGHUP", "SIGQUIT"):
        # Under nohup a hang-up is to be ignored.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


def _leave_now(status: int) -> None:
    """The output has been cleared away by now, and an orderly exit would wait for kernels that are compiling."""
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(status)


def main() -> None:
    received: list[int] = []
    _stop_cleanly_on_signals(received)
    # Importing JAX and tracing make millions of lasting objects; searching them for garbage is a third of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    warnings.showwarning = show_warning
    logging.getLogger("jaxpricer").addHandler(WarningHandler())
    try:
        try:
            app(split_greeks(risk.join_shocks(sys.argv[1:])), prog_name="jaxpricer")
        finally:
            if received:  # after a hang-up, writing to the terminal fails too, and that is not the cause
                _leave_now(SIGNALLED + received[0])
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        _leave_now(0)
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):
            _leave_now(0)
        if stop.code == SIGNALLED + signal.SIGINT:
            _leave_now(SIGNALLED + signal.SIGINT)
        raise
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(UNUSABLE)
    except Exception as error:
        if os.environ.get("JAXPRICER_DEBUG"):
            raise
        tell(f"error: {type(error).__name__}: {str(error)[:500]}\nSet JAXPRICER_DEBUG=1 to see where this came from.")
        sys.exit(UNUSABLE)
