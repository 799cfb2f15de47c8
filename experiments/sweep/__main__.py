"""Test the error estimates on random contracts: python -m experiments.sweep [PATTERN ...]."""

import argparse
import sys
import time
from collections import defaultdict
from fnmatch import fnmatch

import numpy as np

from experiments.sweep.draws import REGIMES
from experiments.sweep.judging import Outcome, judge
from experiments.sweep.parts import FOLDER, PARTS

_COLUMNS = ("Draws", "Worst `ok`, in tolerances", "`ok` and beyond", *(f"Flagged, {regime}" for regime in REGIMES))


def heading(subject):
    print(f"\n| {subject} | {' | '.join(_COLUMNS)} |\n{'|---' * (len(_COLUMNS) + 1)}|")


def line(name, outcome):
    shares = [outcome.beyond, *map(outcome.flagged, REGIMES)]
    cells = [f"{len(outcome.ok):,}", f"{outcome.worst:.2f}", *("" if one is None else f"{one:.1%}" for one in shares)]
    return f"| {name} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="of the parts to run, such as 'barrier-*'; all by default")
    parser.add_argument("--list", action="store_true", help="name the parts, and run none")
    parser.add_argument("--seed", type=int, default=0, help="for other draws")
    parser.add_argument("--saved", action="store_true", help="make the tables from each part's last run")
    given = parser.parse_args()
    parts = [part for part in PARTS if any(fnmatch(part.name, pattern) for pattern in given.patterns or ["*"])]
    if not parts:
        parser.error(f"no part matches {' or '.join(given.patterns)}; --list names them")
    if given.list:
        print("\n".join(part.name for part in parts))
        return

    FOLDER.mkdir(parents=True, exist_ok=True)
    by_family = defaultdict(list)
    heading("Part")
    for part in parts:
        path, start = FOLDER / f"{part.name}-{given.seed}.npz", time.perf_counter()
        if not (given.saved and path.exists()):
            np.savez(path, **vars(judge(part, given.seed)))
        by_family[part.family.__name__].append(outcome := Outcome(**np.load(path)))
        print(line(part.name, outcome), f"{time.perf_counter() - start:.0f} s", flush=True)

    families = {name.replace("_", " ").capitalize(): Outcome.joined(some) for name, some in by_family.items()}
    families["All"] = Outcome.joined(families.values())
    heading("Family")
    print("\n".join(line(name, outcome) for name, outcome in families.items()))
    if failed := [name for name, outcome in families.items() if not outcome.passes]:
        sys.exit(f"\nThese miss the marks: {', '.join(failed)}")


if __name__ == "__main__":
    main()
