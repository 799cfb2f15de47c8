"""The compilation cache, which makes every run after the first start quickly."""

import os
from pathlib import Path

from jaxpricer.cli.console import tell


def cache_folder() -> Path | None:
    """The folder, if only this user can write to it: what it holds is run as machine code."""
    chosen = os.environ.get("JAXPRICER_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen == "off":
        return None
    try:
        folder = (
            Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpricer"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        tell(f"warning: running without a compilation cache: {error}")
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        tell(f"warning: running without a compilation cache, because other users can write to {folder}")
        return None
    return folder


def use_cache() -> Path | None:
    """Call this before JAX is imported. The environment carries it to local cluster workers too."""
    folder = cache_folder()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    if folder is not None:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    return folder
