"""`jaxpricer info`."""

import os
import platform
from importlib import metadata

from jaxpricer.compiling import store


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _cache() -> dict[str, str]:
    folder = store.cache_folder()
    if folder is None:
        return {"cache": "off"}
    sizes = store.entry_sizes(folder)
    kernels = "kernel" if len(sizes) == 1 else "kernels"
    size = f"{sum(sizes) / 1e6:,.1f} MB in {len(sizes):,} {kernels}, of at most {store.size_limit() / 1e6:,g} MB"
    return {"cache": str(folder), "cache size": size}


def info() -> None:
    """Show the devices, the versions and the compilation cache."""
    import jax

    lines = {name: _version(name) for name in ("jaxpricer", "jax", "jaxlib", "optax", "numpy", "polars", "distributed")}
    lines |= {"python": platform.python_version(), "cores": str(os.cpu_count())} | _cache()
    for device in jax.local_devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        lines[f"device {device.id}"] = device.device_kind + (f", {memory / 2**30:.1f} GiB" if memory else "")
    print("\n".join(f"{name:<12} {value}" for name, value in lines.items()))
