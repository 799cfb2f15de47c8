"""The name of a cache entry: a hash of everything that could change its machine code."""

import hashlib
import importlib
import os
import platform
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax

_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox")
_FLAG_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
# Every JAX setting counts, except these, which only log, cache, refuse a program or choose a device.
_HARMLESS_SETTINGS = (
    "jax_compilation_cache",
    "jax_persistent_cache",
    "jax_enable_compilation_cache",
    "jax_explain_cache_misses",
    "jax_log_compiles",
    "jax_logging_level",
    "jax_traceback_filtering",
    "jax_numpy_rank_promotion",
    "jax_default_device",
    "jax_platform",
)
# The lines of /proc/cpuinfo that describe the processor, and not its present state.
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "model name", "stepping", "flags", "Features", "isa")


@cache
def processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    facts = {line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FACTS or line.startswith("CPU ")}
    # Where the instruction set cannot be read, an entry serves only the machine that made it.
    return repr((platform.machine(), sorted(facts) or (platform.node(), platform.processor())))


def _flags() -> list[str]:
    return [os.environ.get(name, "") for name in _FLAG_VARIABLES]


# XLA reads its flags once, and a program may change the variables afterwards.
_FLAGS_AT_IMPORT = _flags()


def entry_key(program: str, options: dict[str, Any], devices: Sequence[Any]) -> str:
    """`program` identifies the computation. Call this where it is traced, since JAX's settings differ by thread."""
    versions = {name: importlib.import_module(name).__version__ for name in _LIBRARIES}
    settings = {name: value for name, value in jax.config.values.items() if not name.startswith(_HARMLESS_SETTINGS)}
    context = (
        sys.version,
        versions,
        sorted(options.items()),
        sorted(settings.items()),
        (_FLAGS_AT_IMPORT, _flags()),
        processor(),
        [(device.id, device.platform, device.device_kind, device.client.platform_version) for device in devices],
    )
    return hashlib.sha256(f"{context!r}\n{program}".encode()).hexdigest()
