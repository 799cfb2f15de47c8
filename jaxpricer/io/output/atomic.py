"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from jaxpricer.errors import InputError


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Report a failure to write, such as a full disk, as an `InputError` that names the cause."""
    try:
        yield
    except BrokenPipeError:  # the reader has seen enough, which is no fault of the input
        raise
    except (OSError, pl.exceptions.ComputeError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None


def _scratch_folder(path: Path) -> tempfile.TemporaryDirectory[str]:
    """A new hidden folder beside the target: a rename is atomic only within one file system."""
    with writing(path):
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder, pipe or device")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        return tempfile.TemporaryDirectory(prefix=".jaxpricer-", suffix=".tmp", dir=target.parent)


def check_writable(path: Path | str) -> None:
    """Raise `InputError` now, before any long work, if `path` could not be written later."""
    _scratch_folder(Path(path)).cleanup()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary file, alone in its folder, that takes the place of `path` if the block ends normally."""
    with _scratch_folder(path) as folder:
        draft = Path(folder, "draft")
        yield draft
        with writing(path):
            with draft.open("ab") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only here
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(os.path.realpath(path))


def write_text_atomically(path: Path | str, text: str) -> None:
    """Write UTF-8 text, leaving any older file as it was on failure."""
    with replacing(Path(path)) as draft, writing(path):
        draft.write_text(text, encoding="utf-8")
