"""The `jaxpricer` command. Each command imports what it needs as it runs, so that help does not wait for JAX."""

import gc
import logging
import os
import signal
import sys
import warnings
from contextlib import suppress

import typer

from jaxpricer.cli import calibrate, explain, info, price, risk, speed, surface
from jaxpricer.cli.console import SIGNALLED, UNUSABLE, WarningHandler, show_warning, tell
from jaxpricer.cli.options import join_lists, split_greeks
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
_ON_MARKETS = (calibrate.calibrate, calibrate.implied_vol, surface.surface)
for command in (price.price, *_ON_MARKETS, risk.risk, explain.explain, speed.speed, info.info):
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


def _run(received: list[int]) -> int:
    """The exit status. Any unfinished output has been cleared away by the time that this returns."""
    try:
        try:
            app(split_greeks(join_lists(sys.argv[1:])), prog_name="jaxpricer")
        finally:
            if not received:  # after a hang-up, writing to the terminal fails too, and that is not the cause
                sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        return 0
    except SystemExit as stop:
        return 0 if isinstance(stop.__context__, BrokenPipeError) else int(stop.code or 0)
    except KeyboardInterrupt:
        return SIGNALLED + signal.SIGINT
    except InputError as error:
        tell(f"error: {error}")
        return UNUSABLE
    except Exception as error:
        if os.environ.get("JAXPRICER_DEBUG"):
            raise
        if not received:
            tell(
                f"error: {type(error).__name__}: {str(error)[:500]}\nSet JAXPRICER_DEBUG=1 to see where this came from."
            )
        return UNUSABLE
    return 0


def main() -> None:
    received: list[int] = []
    _stop_cleanly_on_signals(received)
    # Importing JAX and tracing make millions of lasting objects; searching them for garbage is a third of a short run.
    gc.set_threshold(500_000)
    warnings.showwarning = show_warning
    logging.getLogger("jaxpricer").addHandler(WarningHandler())
    status = _run(received)
    with suppress(OSError):
        sys.stderr.flush()
    # An orderly exit would wait for any kernel that is still being optimised, and then take Python apart.
    os._exit(SIGNALLED + received[0] if received else status)
