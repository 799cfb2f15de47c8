"""Timing, tables and plots."""

import threading
import time
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure


@dataclass
class Entry:
    side: str
    setting: str
    seconds: float
    error: float
    first_call: float
    cores: float
    second_call: float


def wait_for_optimiser():
    for thread in threading.enumerate():
        if thread.name == "jaxpricer-optimiser":
            thread.join()


def repeat_until_optimised(function):
    """Repeated work is optimised in the background. A warm time is the one after that."""
    start, calls = time.perf_counter(), 0
    while time.perf_counter() - start < 2 or (calls < 20 and time.perf_counter() - start < 60):
        function()
        calls += 1
    wait_for_optimiser()


def measure(side, setting, function, error, budget=1.5, scale=1.0):
    """The median warm time, times `scale` where the function does only a sample of the work.

    `error` takes the function's result. A peer compiles nothing, so one slow call of it is a measurement.
    """
    times, cores = [], []
    while len(times) < (5 if side == "jaxpricer" else 1) or (
        sum(times[2 * (side == "jaxpricer") :]) < budget and len(times) < 200
    ):
        # Code that earlier work is having optimised would take a core from either side.
        wait_for_optimiser()
        wall, processor = time.perf_counter(), time.process_time()
        result = np.asarray(function())
        times.append(time.perf_counter() - wall)
        cores.append((time.process_time() - processor) / times[-1])
        if side == "jaxpricer" and len(times) == 2:
            repeat_until_optimised(function)
    warm = slice(2 if side == "jaxpricer" else len(times) > 1, None)
    seconds = scale * np.median(times[warm])
    return Entry(side, setting, seconds, float(error(result)), times[0], np.median(cores[warm]), times[:2][-1])


def by_accuracy(price, error):
    return [
        measure("jaxpricer", level, lambda level=level: price(level), error) for level in ("standard", "fast", "high")
    ]


def show(title, entries, unit="error / strike"):
    """Print a race. Speeds are relative to the first QuantLib entry."""
    peer = next(entry for entry in entries if entry.side == "QuantLib")
    columns = f"side | setting | warm, ms | {unit} | speed | first call, s | second, ms | cores"
    print(f"\n## {title}\n\n| {columns} |\n{'|---' * 8}|")
    for entry in entries:
        first = f"{entry.first_call:.1f} | {1e3 * entry.second_call:,.1f}" if entry.side == "jaxpricer" else " | "
        figures = f"{1e3 * entry.seconds:,.1f} | {entry.error:.1e} | {peer.seconds / entry.seconds:.3g}x"
        print(f"| {entry.side} | {entry.setting} | {figures} | {first} | {entry.cores:.1f} |", flush=True)


def draw(races, path):
    """Error against time, one panel for each race."""
    columns = min(len(races), 4)
    figure = Figure(figsize=(3.4 * columns, 3 * -(-len(races) // columns)), layout="constrained")
    for at, (title, entries) in enumerate(races.items()):
        axes = figure.add_subplot(-(-len(races) // columns), columns, at + 1)
        for side, colour in (("jaxpricer", "#d1495b"), ("QuantLib", "#1f4e8c"), ("PyFENG", "#4c956c")):
            points = sorted(
                (one.seconds, max(one.error, 1e-16))
                for one in entries
                if one.side == side and "Greeks" not in one.setting and "implied" not in one.setting
            )
            if points:
                axes.loglog(*zip(*points, strict=True), "o-", color=colour, label=side)
        low, high = axes.get_ylim()
        axes.set_ylim(low / 3, high * 3)
        axes.set(xlabel="seconds, warm", ylabel="error")
        axes.set_title(title, fontsize=10)
        axes.legend(fontsize=8)
        axes.minorticks_off()
    figure.savefig(path, dpi=100)
