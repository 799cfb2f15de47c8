"""Time a random book for each engine, on this machine's accelerators and on its CPU."""

import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any

import jax
import numpy as np

from jaxpricer.contracts import American, Barrier, European
from jaxpricer.market import Market
from jaxpricer.models import BlackScholes, Heston
from jaxpricer.numerics.platforms import first_device
from jaxpricer.pricing.price import evaluate

# The rows of each book at a scale of 1: enough for about a second on two cores, or for a call to be more than overhead.
BOOKS = {
    "analytic": 1_000_000,
    "fourier": 100_000,
    "integral": 100_000,
    "lattice": 4_000,
    "spectral": 128,
    "spectral_american": 16,
}
_STRIKE, _WARM_RUNS = 100.0, 3


def _random_book(name: str, count: int) -> tuple[Any, Any, Market]:
    """Each row has a model of its own, so that none shares a solve."""
    rng = np.random.default_rng(0)

    def between(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, count)

    maturity, dividends = between(0.1, 2.0), [(0.2 + quarter / 4, 0.6) for quarter in range(8)]
    market = Market(between(85, 115), between(0.01, 0.06), dividends=dividends if name == "lattice" else None)
    lognormal = BlackScholes(between(0.15, 0.5))
    heston = Heston(between(0.03, 0.09), between(1, 3), between(0.03, 0.09), between(0.2, 0.6), between(-0.7, -0.3))
    european, american = European("put", _STRIKE, maturity), American("put", _STRIKE, maturity)
    option, model = {
        "analytic": (european, lognormal),
        "fourier": (european, heston),
        "integral": (american, lognormal),
        "lattice": (american, lognormal),
        "spectral": (Barrier("put", _STRIKE, maturity, upper=130.0), heston),
        "spectral_american": (american, heston),
    }[name]
    return option, model, market


def _devices() -> dict[str, Any]:
    """By name: the CPU, then None for the accelerators that JAX uses by default."""
    devices = {}
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        devices["cpu"] = jax.local_devices(backend="cpu")[0]
    if (device := first_device()).platform != "cpu":
        devices[f"{jax.local_device_count()} x {device.device_kind}"] = None
    return devices


def measure(name: str, scale: float) -> Iterator[dict[str, Any]]:
    """A line of the table for each device. Times are of a whole call, from NumPy arrays to checked prices."""
    count, on_the_cpu = max(round(scale * BOOKS[name]), 1), None
    book = _random_book(name, count)
    for label, device in _devices().items():
        seconds = []
        with nullcontext() if device is None else jax.default_device(device):
            for _ in range(1 + _WARM_RUNS):
                start = time.perf_counter()
                result = evaluate(*book)
                prices = np.asarray(result.price)
                seconds.append(time.perf_counter() - start)
        warm = float(np.median(seconds[1:]))
        yield {
            "book": name,
            "device": label,
            "rows": count,
            "first_seconds": seconds[0],
            "warm_seconds": warm,
            "rows_a_second": count / warm,
            "inaccurate": count - int(np.sum(np.asarray(result.accurate))),
            "gap_to_cpu": None if on_the_cpu is None else float(abs(prices - on_the_cpu).max() / _STRIKE),
        }
        on_the_cpu = prices
