"""Messages, progress and exit statuses. All of it goes to standard error."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from jaxpricer.compiling.notice import notice
from jaxpricer.errors import InputWarning

SOME_ROWS_FAILED, UNUSABLE = 1, 2
# The exit status after a signal is this plus the signal's number, as in a shell.
SIGNALLED = 128
_SECONDS_BETWEEN_LINES = 10


def tell(message: str) -> None:
    # Messages quote the input, which must not be able to drive the terminal.
    with suppress(OSError):  # whoever was listening has gone
        print("".join(char if char.isprintable() or char == "\n" else "?" for char in message), file=sys.stderr)


def show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    tell(f"{'note' if issubclass(category, InputWarning) else 'warning'}: {message}")


@contextmanager
def notes_last(wait: bool) -> Iterator[list[str]]:
    """Yields a list that gathers the notes on the input. With `wait`, they and any warnings follow the answer."""
    notes: list[str] = []
    waiting: list[tuple[Warning | str, type[Warning]]] = []

    def gather(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, InputWarning):
            if str(message) in notes:  # `risk` may read its book up to three times
                return
            notes.append(str(message))
        if wait:
            waiting.append((message, category))
        else:
            show_warning(message, category)

    shown, warnings.showwarning = warnings.showwarning, gather
    try:
        yield notes
    finally:
        warnings.showwarning = shown
        if waiting:
            tell("")
        for message, category in waiting:
            show_warning(message, category)


class WarningHandler(logging.Handler):
    """Shows what the library logs as the command's own warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(f"warning: {record.getMessage()}")


@contextmanager
def _progress_in_a_log(task: str) -> Iterator[Callable[..., None]]:
    """A line every few seconds, from a thread of its own, since one step of the work may take minutes."""
    latest, finished, start = [""], threading.Event(), time.monotonic()

    def note(share: float | None, detail: str = "") -> None:
        latest[0] = detail if share is None else f"{share:.0%} {detail}".strip()

    def log() -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            details = filter(None, (f"{time.monotonic() - start:.0f} s", latest[0], notice.text()))
            tell(f"{task}: {', '.join(details)}")

    threading.Thread(target=log, name="jaxpricer-progress", daemon=True).start()
    try:
        yield note
    finally:
        finished.set()


@contextmanager
def progress(task: str) -> Iterator[Callable[..., None]]:
    """Yields a function of the share done (None if unknown) and a detail. A terminal gets a bar; a log, lines."""
    if not sys.stderr.isatty():
        with _progress_in_a_log(task) as note:
            yield note
        return

    from rich.console import Console
    from rich.progress import Progress, TextColumn, TimeElapsedColumn

    waiting_for = TextColumn("{task.fields[wait]}", markup=False)
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn(), waiting_for)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        line = bar.add_task(task, total=None, wait="")
        with notice.shown_by(lambda text: bar.update(line, wait=text)):
            yield lambda share, detail="": bar.update(
                line, description=f"{task} {detail}", total=share and 1, completed=share
            )
