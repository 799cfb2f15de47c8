"""The command as a user meets it: start-up, large files, and a mixed book."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import jaxpricer as jp
from experiments.benchmarks.calibration import synthetic_chain
from experiments.benchmarks.harness import wait_for_optimiser
from jaxpricer.batching import concrete

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
# A fresh, small process starts the command, since a child's peak memory starts from its parent's.
_WATCH = """import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def run(label, folder, *arguments):
    """Run the command with its compilation cache in `folder`, and print and return its time."""
    line = [sys.executable, "-c", _WATCH, sys.executable, "-m", "jaxpricer", *map(str, arguments)]
    start = time.perf_counter()
    status, kibibytes = subprocess.check_output(line, env=os.environ | {"JAXPRICER_CACHE": f"{folder}/cache"}).split()
    seconds = time.perf_counter() - start
    print(f"{label}: {seconds:.1f} s, {int(kibibytes) / 2**20:.2f} GiB, exit {int(status)}", flush=True)
    return seconds


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        run("--help", folder, "--help")
        for flags in ([], ["--greeks"], ["--engine", "spectral"]):
            for state in ("cold", "cached"):
                run(
                    f"price examples/book.csv {' '.join(flags)}, {state}",
                    folder,
                    "price",
                    EXAMPLES / "book.csv",
                    *flags,
                )


def large_chain():
    with tempfile.TemporaryDirectory() as folder:
        synthetic_chain(50, 400).write_csv(f"{folder}/chain.csv")
        run("calibrate 20,000 of 40,000 quotes, cold", folder, "calibrate", f"{folder}/chain.csv", "--max-sd", 9)


def black_scholes_book(count, rng):
    ranges = {
        "strike": (70, 140),
        "maturity": (0.02, 2),
        "rate": (0, 0.08),
        "dividend_yield": (0, 0.06),
        "vol": (0.1, 0.6),
    }
    kinds = {"type": pl.Series(["call", "put"]), "style": pl.Series(["european", "american"])}
    columns = {name: choices.gather(rng.integers(2, size=count)) for name, choices in kinds.items()}
    return pl.DataFrame(
        columns | {name: rng.uniform(*limits, count).round(4) for name, limits in ranges.items()}
    ).with_columns(spot=100.0)


def large_files():
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for count, state in ((500_000, "cold"), (500_000, "cached"), (5_000_000, "cached")):
            black_scholes_book(count, np.random.default_rng(0)).write_csv(f"{folder}/book.csv")
            seconds.append(
                run(f"{count:,} rows, {state}", folder, "price", f"{folder}/book.csv", "-o", f"{folder}/out.csv")
            )
        print(f"ten times the rows take {seconds[2] / seconds[1]:.1f} times as long")


def desk_book(count=100_000):
    """Half Black-Scholes, half Heston on 20 underlyings with 8 expiries; of the Heston rows, 2% are American puts
    on four of the underlyings and 0.4% are barriers."""
    rng = np.random.default_rng(3)
    underlying, share = rng.integers(20, size=count // 2), rng.random(count // 2)
    american, barrier = (share < 0.1) & (underlying < 4), share > 0.996
    models = rng.uniform([0.02, 1, 0.03, 0.3, -0.8], [0.1, 4, 0.1, 0.7, -0.3], (20, 5))[underlying]
    columns = {
        "type": np.where(american, "put", rng.choice(["call", "put"], count // 2)),
        "style": np.where(american, "american", "european"),
        "strike": rng.integers(80, 121, count // 2).astype(float),
        "maturity": rng.choice([1, 2, 3, 6, 9, 12, 18, 24], count // 2) / 12,
        "barrier_upper": np.where(barrier, rng.integers(125, 150, count // 2), np.nan),
    }
    heston = pl.DataFrame(columns | dict(zip(jp.Heston.columns().values(), models.T, strict=True)), nan_to_null=True)
    return pl.concat([black_scholes_book(count // 2, rng), heston.with_columns(spot=100.0, rate=0.04)], how="diagonal")


def mixed_book():
    kernel_seconds, inner = [], concrete._finish

    def timed(*arguments):
        start, results = time.perf_counter(), inner(*arguments)
        kernel_seconds.append(time.perf_counter() - start)
        return results

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(concrete, "_finish", timed):
        desk_book().write_csv(f"{folder}/book.csv")
        for greeks in (False, True):
            seconds = []
            for _ in range(4):
                wait_for_optimiser()
                kernel_seconds.clear()
                start, priced = time.perf_counter(), jp.price_book(f"{folder}/book.csv", greeks=greeks)
                priced.write_csv(f"{folder}/out.csv")
                seconds.append(time.perf_counter() - start)
            print(
                f"mixed book, Greeks {greeks}: {len(priced) / seconds[-1]:,.0f} rows/s,",
                f"{1 - sum(kernel_seconds) / seconds[-1]:.1%} outside the kernels,",
                f"runs of {', '.join(f'{one:.1f}' for one in seconds)} s,",
                f"{(priced['status'] != 'ok').sum()} rows not ok",
                flush=True,
            )
