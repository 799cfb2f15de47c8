"""Tell a person at a terminal what they are waiting for."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_PATIENCE_SECONDS, _REFRESH_SECONDS = 1.0, 0.1


def _write_line(text: str) -> None:
    """Each text replaces the last, and an empty one leaves no trace."""
    width = shutil.get_terminal_size().columns - 1
    line = f"jaxpricer: {text}" if text else ""
    with suppress(OSError, ValueError):
        print(f"\r{line[:width]:<{width}}\r", end="", file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


class _Notice:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._compiling: list[tuple[str, bool]] = []
        self._watched = False
        self._shown = ""
        self._display: Callable[[str], None] = _write_line

    @contextmanager
    def shown_by(self, display: Callable[[str], None]) -> Iterator[None]:
        """Send the text to a progress bar that already has the line."""
        previous, self._display = self._display, display
        try:
            yield
        finally:
            self._display = previous

    @contextmanager
    def compiling(self, title: str, background: bool = False) -> Iterator[None]:
        """Nobody waits for work in the background, until the program is ending."""
        with self._lock:
            self._compiling.append((title, background))
            if not self._watched and _on_terminal():
                with suppress(RuntimeError):
                    threading.Thread(target=self._watch, name="jaxpricer-notice").start()
                    self._watched = True
        try:
            yield
        finally:
            with self._lock:
                self._compiling.remove((title, background))
                if self._watched and not self._compiling:
                    self._show("")

    def text(self) -> str:
        """What somebody is waiting for now, if anything."""
        ending = not threading.main_thread().is_alive()
        titles = list(dict.fromkeys(title for title, background in [*self._compiling] if ending or not background))
        return f"compiling {titles[0]}" + f" and {len(titles) - 1} more" * (len(titles) > 1) if titles else ""

    def _show(self, text: str) -> None:
        if text != self._shown:
            self._shown = text
            self._display(text)

    def _watch(self) -> None:
        since = time.monotonic()
        while True:
            time.sleep(_REFRESH_SECONDS)
            with self._lock:
                if not self._compiling:
                    self._watched = False
                    return
                if not (text := self.text()) or not _on_terminal():
                    since = time.monotonic()
                    self._show("")
                elif time.monotonic() - since > _PATIENCE_SECONDS:
                    self._show(text)


notice = _Notice()
