"""The text of `--rate` and flags like it: a number, a list of `time:value`, or the name of a file."""

import os
import re
from typing import Any

# A list starts with a time or a date and a colon. The colon of `C:\\rates.csv` has no digit before it.
_LIST = re.compile(r"[^:]*\d[^:]*:[^\\/]*(\||;|, |$)")
_FILE_LIKE = re.compile(r"[\\/]|\.[A-Za-z]\w*$")


def names_a_file(text: str) -> bool:
    """Whether the text is meant as a path, even of a file that is missing. A number never is."""
    text = text.strip()
    try:
        float(text.removesuffix("%"))
    except ValueError:
        return os.path.exists(os.path.expanduser(text)) or bool(_FILE_LIKE.search(text) and not _LIST.match(text))
    return False


def is_table(given: Any) -> bool:
    """Whether it is a path or a frame."""
    if isinstance(given, str):
        return names_a_file(given)
    return isinstance(given, os.PathLike) or any(hasattr(given, of_frames) for of_frames in ("lazy", "iloc"))
