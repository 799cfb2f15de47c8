"""What the displays share."""

from collections.abc import Iterator

from jaxpricer.io.output import terminal
from jaxpricer.io.output.terminal import Columns, paragraph

MAIN_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_MOST_MESSAGES = 8
_EVERYTHING = "Give -o FILE, or use a pipe, for every"


def within_width(labels: Columns, numbers: dict[str, list[str]], spare: tuple[str, ...]) -> dict[str, list[str]]:
    """Drop the `spare` columns, in order, until the labels have room to be read."""
    kept = dict(numbers)
    for name in spare:
        if min(terminal.width_of(labels), 40) + terminal.width_of(kept) + 2 > terminal.width():
            kept.pop(name, None)
    return kept


def list_messages(messages: list[str]) -> Iterator[str]:
    yield from [""] * bool(messages)
    for message in messages[:_MOST_MESSAGES]:
        yield from paragraph(message)
    if len(messages) > _MOST_MESSAGES:
        yield f"... and {len(messages) - _MOST_MESSAGES} more"


def footer(shown: int, height: int, hidden: list[str]) -> Iterator[str]:
    if height > shown:
        yield from ("", *paragraph(f"These are the first {shown} of {height:,} rows. {_EVERYTHING} row and column."))
    elif hidden:
        yield from ("", *paragraph(f"{_EVERYTHING} column, such as {' and '.join(hidden[:2])}."))
