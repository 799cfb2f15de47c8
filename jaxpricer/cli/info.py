"""`jaxpricer info`."""

import os
import platform
from importlib import metadata

from jaxpricer.cli.cache import use_cache


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def info() -> None:
    """Show the devices, the versions and the compilation cache."""
    cache = use_cache()
    import jax

    lines = {name: _version(name) for name in ("jaxpricer", "jax", "jaxlib", "optax", "numpy", "polars", "distributed")}
    lines |= {"python": platform.python_version(), "cores": str(os.cpu_count()), "cache": str(cache or "off")}
    for device in jax.local_devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        lines[f"device {device.id}"] = device.device_kind + (f", {memory / 2**30:.1f} GiB" if memory else "")
    print("\n".join(f"{name:<12} {value}" for name, value in lines.items()))
