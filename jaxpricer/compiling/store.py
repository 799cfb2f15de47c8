"""The cache folder. Its entries are run as machine code, so they must be whole and this user's alone."""

import hashlib
import logging
import os
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxpricer.errors import InputError

_ENTRY, _UNFINISHED = ".kernel", ".kernel-part"
# Room for a few hundred kernels.
_DEFAULT_MEGABYTES = 512
# A file that is still unfinished after this long was left by a process that was killed.
_ABANDONED_SECONDS = 3600


@cache
def _warn_once(message: str) -> None:
    # Not `warnings.warn`: a program that makes errors of warnings should still get its prices.
    logging.getLogger("jaxpricer").warning(message)


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def cache_folder() -> Path | None:
    """The folder, or None if the cache is off or cannot be used."""
    chosen = os.environ.get("JAXPRICER_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen and chosen.lower() == "off":
        return None
    try:
        if chosen and "://" not in chosen:
            folder = Path(chosen).expanduser()
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpricer"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        _warn_once(f"running without a compilation cache: {error}; set JAXPRICER_CACHE to another folder, or to off")
        return None
    if not _is_private(status):
        _warn_once(f"running without a compilation cache, because other users can write to {folder}")
        return None
    return folder


def size_limit() -> int:
    """In bytes."""
    given = os.environ.get("JAXPRICER_CACHE_MB") or _DEFAULT_MEGABYTES
    with suppress(ValueError, OverflowError):
        if float(given) >= 0:
            return int(float(given) * 1e6)
    raise InputError(f"JAXPRICER_CACHE_MB must be a number of megabytes, not {given!r}")


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(folder: Path, key: str) -> bytes | None:
    """None if the entry is missing or damaged. The next `write` replaces it."""
    path = folder / (key + _ENTRY)
    try:
        with path.open("rb") as file:
            trusted = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if not trusted or checksum != _checksum(key, content):
        return None
    with suppress(OSError):
        path.touch(mode=0o600)
    return content


def write(folder: Path, key: str, content: bytes, limit: int) -> None:
    """The entry appears whole or not at all, so processes may race. A failure costs only a later compilation."""
    unfinished = None
    try:
        descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=folder)
        with os.fdopen(descriptor, "wb") as file:
            file.write(_checksum(key, content) + content)
        os.replace(unfinished, folder / (key + _ENTRY))
    except OSError as error:
        _warn_once(f"cannot add to the compilation cache in {folder}: {error.strerror}")
        if unfinished:
            _remove(Path(unfinished))
    _trim(folder, limit)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _files(folder: Path, suffix: str) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob(f"*{suffix}"):
        # Another process may have just removed it.
        with suppress(OSError):
            found[path] = path.stat()
    return found


def entry_sizes(folder: Path) -> list[int]:
    return [status.st_size for status in _files(folder, _ENTRY).values()]


def _trim(folder: Path, limit: int) -> None:
    """Keep the entries used most recently. Other files in the folder are not ours to remove."""
    total = 0
    for path, status in sorted(_files(folder, _ENTRY).items(), key=lambda item: -item[1].st_mtime_ns):
        if total + status.st_size > limit:
            _remove(path)
        else:
            total += status.st_size
    for path, status in _files(folder, _UNFINISHED).items():
        if time.time() - status.st_mtime > _ABANDONED_SECONDS:
            _remove(path)
