"""Time a random book for each engine, on this machine's accelerators and on its CPU."""

import time
from collections.abc import Iterator
from itertools import count as integers
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpricer.basket import Basket
from jaxpricer.contracts import American, Autocall, Barrier, European
from jaxpricer.market import Market
from jaxpricer.models import BlackScholes, Heston
from jaxpricer.numerics.platforms import default_devices, is_cpu, local_cpu
from jaxpricer.pricing.price import evaluate


class Size(NamedTuple):
    rows: int  # at a scale of 1, which takes two cores up to a second
    most_on_a_cpu: float = np.inf  # beside an accelerator, since more would take long and show nothing new


BOOKS = {
    "analytic": Size(125_000),
    "fourier_surface": Size(125_000),
    "fourier": Size(32_000),
    "integral": Size(32_000),
    "lattice": Size(2_048, 16_384),
    "spectral": Size(128, 1_024),
    "spectral_american": Size(16, 128),
    "montecarlo": Size(2, 16),
}
STRIKE, BARRIER, DAYS_A_YEAR = 100.0, 130.0, 365
_EXPIRIES, _WARM_RUNS = 64, 2


def random_book(name: str, count: int) -> tuple[Any, Any, Any]:
    """A shorter book is the start of a longer one. Except on the surface, each row has a model of its own."""
    seeds = integers()

    def between(low: float, high: float) -> np.ndarray:
        return np.random.default_rng(next(seeds)).uniform(low, high, count)

    if name == "fourier_surface":
        days = 7 + 17 * np.floor(between(0, _EXPIRIES))
        option = European("put", between(70, 130), days / DAYS_A_YEAR)
        return option, Heston(0.04, 1.5, 0.04, 0.5, -0.7), Market(STRIKE, 0.03)
    if name == "montecarlo":
        note = Autocall(3.0, STRIKE, "quarterly", 1.0, 0.02, 0.8, 0.6, memory="yes")
        models = [BlackScholes(between(0.15, 0.4)) for _ in range(3)]
        return note, models, Basket([Market(STRIKE, 0.03)] * 3, "worst_of", 0.5)

    maturity = np.floor(between(36, 731)) / DAYS_A_YEAR
    dividends = [((73 + 91 * quarter) / DAYS_A_YEAR, 0.6) for quarter in range(8)]
    market = Market(between(85, 115), between(0.01, 0.06), dividends=dividends if name == "lattice" else None)
    european, american = European("put", STRIKE, maturity), American("put", STRIKE, maturity)
    if name in ("analytic", "integral", "lattice"):
        return european if name == "analytic" else american, BlackScholes(between(0.15, 0.5)), market
    heston = Heston(between(0.03, 0.09), between(1, 3), between(0.03, 0.09), between(0.2, 0.6), between(-0.7, -0.3))
    barrier = Barrier("put", STRIKE, maturity, upper=BARRIER)
    return {"fourier": european, "spectral": barrier, "spectral_american": american}[name], heston, market


def _devices() -> dict[str, Any]:
    """By name: the CPU, the first accelerator, and with several the default, which leaves small books on the CPU."""
    devices, (first, *others) = {"cpu": cpu} if (cpu := local_cpu()) else {}, default_devices()
    if not is_cpu(first):
        devices[first.device_kind] = first
        if others:
            devices[f"default, with {1 + len(others)} cards"] = None
    return devices


def measure(name: str, scale: float) -> Iterator[dict[str, Any]]:
    """A line of the table for each device. Times are of a whole call, from NumPy arrays to checked prices."""
    rows, devices, on_the_cpu = max(round(scale * BOOKS[name].rows), 1), _devices(), None
    for label, device in devices.items():
        count = int(min(rows, BOOKS[name].most_on_a_cpu)) if label == "cpu" and len(devices) > 1 else rows
        book, seconds = random_book(name, count), []
        with jax.default_device(device):
            for _ in range(1 + _WARM_RUNS):
                start = time.perf_counter()
                result = evaluate(*book)
                prices = np.asarray(result.price)
                seconds.append(time.perf_counter() - start)
        warm = float(np.median(seconds[1:]))
        size = 1.0 if name == "montecarlo" else STRIKE
        yield {
            "book": name,
            "device": label,
            "rows": count,
            "first_seconds": seconds[0],
            "warm_seconds": warm,
            "rows_a_second": count / warm,
            "inaccurate": count - int(np.sum(np.asarray(result.accurate))),
            "gap_to_cpu": None if on_the_cpu is None else abs(prices[: len(on_the_cpu)] - on_the_cpu).max() / size,
        }
        on_the_cpu = prices if label == "cpu" else on_the_cpu
