"""Print each paper's tables and draw its plots."""

import argparse
import importlib
import time
from pathlib import Path

import jax

from experiments.papers import PAPERS
from experiments.papers.tables import draw


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
    parser.add_argument("name", nargs="?", choices=PAPERS, help="one paper; all of them by default")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller grids")
    parser.add_argument("--output", type=Path, default=Path("build/papers"), help="the folder for the plots")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in [options.name] if options.name else PAPERS:
        started, paper = time.perf_counter(), importlib.import_module(f"experiments.papers.{name}")
        print(f"== {name}: {paper.__doc__.splitlines()[0]}\n", flush=True)
        tables = paper.run(options.quick).values()
        print(*(table for table in tables if table.printed), sep="\n\n")
        draw(tables, path := options.output / f"{name}.png")
        print(f"\nPlots are in {path}. This took {time.perf_counter() - started:.0f} s.\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
