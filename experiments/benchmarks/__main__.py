"""Run the benchmarks on whatever device JAX finds: python -m experiments.benchmarks [NAME ...]."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from experiments.benchmarks import (
    baskets,
    books,
    calibration,
    command,
    desk,
    harness,
    listed,
    local,
    rough,
    single,
    start,
    structured,
)

RACES = (
    single.european,
    single.barrier,
    single.american,
    books.black_scholes_americans,
    listed.cash_dividends,
    books.one_model,
    books.own_models,
    rough.rough_heston,
    structured.heston_asians,
    baskets.basket_sums,
    baskets.basket_worst_of,
    desk.exotic_book,
    calibration.surface,
    local.local_vol,
    local.leverage,
)
UNITS = {calibration.surface: "squared error", local.local_vol: "error, bp", local.leverage: "error, bp"}
MEASUREMENTS = (
    single.loose_error,
    structured.daily_knock_in,
    baskets.worst_of_note,
    baskets.worst_of_from_start,
    baskets.worst_of_by_quote,
    start.first_answer,
    start.small_calls,
    command.start_up,
    command.large_chain,
    command.large_files,
    command.mixed_book,
)

if __name__ == "__main__":
    by_name = {function.__name__: function for function in (*RACES, *MEASUREMENTS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    names = parser.parse_args().names or by_name
    if unknown := set(names) - by_name.keys():
        parser.error(f"no benchmark is called {unknown.pop()}")

    # First calls are to include their compiling.
    os.environ["JAXPRICER_CACHE"] = "off"
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "QuantLib", "pyfeng"))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
    races = {}
    for function in map(by_name.get, names):
        if function in RACES:
            races[function.__doc__] = entries = function()
            harness.show(function.__doc__, entries, UNITS.get(function, "error / strike"))
        else:
            print(f"\n## {function.__name__.replace('_', ' ').capitalize()}\n")
            function()
    if races:
        Path("build").mkdir(exist_ok=True)
        harness.draw(races, "build/races.png")
