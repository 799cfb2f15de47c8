"""Check and time jaxpricer on an NVIDIA card, most important first, writing results as they come.

    python -m experiments.gpu.check [--output FOLDER] [--minutes 8] [--only PATTERN] [--rehearse]

With `--rehearse` the CPU stands in for the card, on small books.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path

# Many processes share the card, so none may take most of its memory at the start.
os.environ |= {"JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false", "OPENBLAS_NUM_THREADS": "1"}

import jax
import numpy as np
import polars as pl

from experiments.gpu import agreement, ceilings, limits, peers, timings
from experiments.gpu.processes import side_by_side
from jaxpricer.portfolio.speed import BOOKS

# The share of the time that the checks may take. The timings follow, and the test suite has what is left.
FOR_CHECKS = 0.7
# Seconds that are kept back for starting, and for stopping the tests.
TO_STOP = 30
# Each of the tests' processes gets a share of the card's memory, and does not time rival kernels.
FOR_TESTS = {
    "JAX_PLATFORMS": "cuda",
    "XLA_PYTHON_CLIENT_MEM_FRACTION": str(0.6 / os.cpu_count()),
    "XLA_FLAGS": "--xla_gpu_autotune_level=0",
}
TESTS = ("tests/engines", "tests/calibration")


class Report:
    def __init__(self, folder, minutes, rehearse):
        self.folder, self.seconds, self.start, self.failed = folder, 60 * minutes, time.monotonic(), []
        self.scale, self.rows = (1 / 16, 1) if rehearse else (64, 8)
        self.simulate = partial(timings.path_steps_a_second, accuracy="fast" if rehearse else "high")
        self.rehearse = rehearse
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "report.md").write_text("")

    def say(self, text):
        print(text, flush=True)
        with (self.folder / "report.md").open("a") as report:
            print(text, file=report)

    def table(self, title, *columns):
        self.say(f"\n## {title} (at {time.monotonic() - self.start:.0f} s)\n")
        self.row(*columns)
        self.say("|---" * len(columns) + "|")

    def row(self, *cells):
        self.say(
            f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float | np.floating) else str(cell) for cell in cells)} |"
        )


def speed(scale, *books):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxpricer", "speed", *books, "--scale", str(scale), "-o", f"{folder}/out.csv"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-1500:]
        return pl.read_csv(f"{folder}/out.csv")


def speed_agrees(scale, book):
    return (speed(scale, book)["gap_to_cpu"].max() or 0.0) / agreement.CLOSEST_TOLERANCE


def compiles(work):
    """It compares nothing, and only leaves its kernels in the cache."""
    work()


def checks(report, pattern):
    """Those that are timed later come first, and leave their kernels in the cache."""
    every = {f"speed/{book}": partial(speed_agrees, report.scale, book) for book in reversed(BOOKS)}
    if not report.rehearse:
        every["limit/large_book"] = partial(limits.book_too_large_for_one_call, 100_000)
        every["limit/out_of_memory"] = partial(limits.running_out_of_memory, 512)
    for model in timings.SIMULATED:
        every[f"paths/{model}"] = partial(compiles, partial(report.simulate, model, report.rows))
        every[f"paths/{model} on the CPU"] = partial(compiles, partial(report.simulate, model, 1, on_the_cpu=True))
    chosen = {name: check for name, check in (every | agreement.CHECKS).items() if re.search(pattern, name)}
    report.table("The card against the CPU", "Check", "Gap, as a share of what is allowed", "Seconds")
    for name, result, seconds in side_by_side(chosen, os.cpu_count(), FOR_CHECKS * report.seconds):
        report.row(name, "compiled" if result is None else result, round(seconds))
        if isinstance(result, str) or not (result is None or result <= 1):
            report.failed.append(name)


def books(report, limits_of_card):
    table = speed(report.scale)
    table.write_csv(report.folder / "speed.csv")
    columns = "Rows", "Card", "CPU", "QuantLib", "Its gap", "Inaccurate", "Card busy", "Share of the ceiling"
    report.table("Rows a second, warm", "Book", *columns)
    with jax.default_device("cpu"):
        of_peer = {name: peers.rows_a_second(name) for name in peers.SAMPLES}
    profiles = {}
    for (name,), lines in table.group_by("book", maintain_order=True):
        cpu, card = lines.row(0, named=True), lines.row(-1, named=True)
        profiles[name] = profile = timings.profile_from_the_cache(name, report.scale)
        least, busy = timings.least_seconds(name, limits_of_card), profile.seconds.total() / card["warm_seconds"]
        paces = card["rows_a_second"], cpu["rows_a_second"], *of_peer.get(name, ("", ""))
        report.row(name, card["rows"], *paces, card["inaccurate"], busy, least * paces[0] if least else "")
    report.say("\nEvery kernel of these books was loaded from the cache by a new process.")
    lines = (line for name, profile in profiles.items() for line in (f"\n{name}", *profile.lines()))
    (report.folder / "profiles.txt").write_text("\n".join(lines))


def path_steps(report, limits_of_card):
    report.table("Path steps a second, warm", "Model", "Card", "CPU", "QuantLib", "Share of the ceiling")
    for model, (_, carried) in timings.SIMULATED.items():
        card, cpu = report.simulate(model, report.rows), report.simulate(model, 1, on_the_cpu=True)
        share = card * 2 * timings.BYTES * carried / limits_of_card.bytes_a_second
        report.row(model, card, cpu, peers.path_steps_a_second(model == "Heston"), share)


def under_jit(report, _):
    report.table("Heston Europeans a second under jit, warm", "Arrays on the card", "NumPy arrays")
    report.row(*timings.surface_under_jit(round(1024 * report.scale)))


def warm_times(report):
    limits_of_card = ceilings.measure(side=256 if report.rehearse else 8192)
    report.table("The card's ceilings", *limits_of_card._fields)
    report.row(*limits_of_card)
    for section in (books, path_steps, under_jit):
        try:
            section(report, limits_of_card)
        except Exception:
            report.say(traceback.format_exc(limit=-4))
            report.failed.append(section.__name__)


def tests(report):
    """With no CPU in sight, even their small books run on the card."""
    seconds = round(report.seconds - (time.monotonic() - report.start)) - TO_STOP
    command = [
        "timeout",
        "-k",
        "10",
        "-s",
        "INT",
        str(max(seconds, 1)),
        sys.executable,
        "-m",
        "pytest",
        "-v",
        "-n",
        "auto",
        *TESTS,
    ]
    with (log := report.folder / "tests.log").open("w") as output:
        only_card = {} if report.rehearse else FOR_TESTS
        subprocess.run(command, env=os.environ | only_card | {"JAX_ENABLE_X64": "0"}, stdout=output, stderr=output)
    passed, failed = (re.findall(rf"\] (?:{word}) (\S+)", log.read_text()) for word in ("PASSED", "FAILED|ERROR"))
    report.say(f"\nIn the {seconds} s that were left, {len(passed)} tests passed and {len(failed)} failed.")
    report.failed += failed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("build/gpu"))
    parser.add_argument("--minutes", type=float, default=8.0)
    parser.add_argument("--only", default="", help="a regular expression for the checks to run")
    parser.add_argument("--rehearse", action="store_true")
    options = parser.parse_args()
    if (device := jax.devices()[0]).platform == "cpu" and not options.rehearse:
        return "JAX finds no card. Install the extra [cuda] or [cuda13], or pass --rehearse."
    warnings.simplefilter("ignore")
    report = Report(options.output, options.minutes, options.rehearse)
    report.say(f"{device.device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}")
    with tempfile.TemporaryDirectory() as os.environ["JAXPRICER_CACHE"]:
        os.environ["JAXPRICER_CACHE_MB"] = "4096"
        checks(report, options.only)
        warm_times(report)
    tests(report)
    report.say(f"\nFailed: {', '.join(report.failed)}" if report.failed else "\nNothing failed.")
    return bool(report.failed)


if __name__ == "__main__":
    sys.exit(main())
