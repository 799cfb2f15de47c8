"""Simulated prices, deltas and gammas of random contracts, against the other engines.

    python -m experiments.simulation --seed 0 [--draws 8] [--accuracy fast] [--unrefined] [MODEL ...]

Set JAXPRICER_CHAIN to fit the local models to a real chain.
"""

import argparse
import sys
import time
import warnings
import zlib
from dataclasses import replace

import numpy as np
import polars as pl

import jaxpricer as jp
from experiments.sweep import contracts, draws
from experiments.sweep.parts import FOLDER, fitted
from jaxpricer.batching.concrete import Results, value_at_resolutions_of
from jaxpricer.batching.plan import plan
from jaxpricer.batching.sampling_errors import greek_errors
from jaxpricer.engines import Settings
from jaxpricer.pricing.call import checked
from jaxpricer.pricing.price import compute

MODELS = {kind.name: kind for kind in (jp.BlackScholes, jp.Merton, jp.Heston, jp.Bates, jp.LocalVol, jp.HestonSLV)}
SHARED = (contracts.european_with_dividends, contracts.digital, contracts.knock_in, contracts.discrete_barrier)
SHARED += (contracts.one_touch, contracts.phoenix)
# The other engines price these only under some models.
OWN = {
    jp.BlackScholes: (contracts.floating_asian, contracts.lookback, contracts.snowball),
    jp.Merton: (contracts.geometric_asian,),
    jp.Heston: (contracts.asian, contracts.forward_start),
    jp.Bates: (contracts.variance_swap,),
}
OUTPUTS = {"price": "error", "delta": "delta_error", "gamma": "gamma_error"}
# Of the rows, at most this share may be beyond their estimate, and none beyond twice it.
MOST_BEYOND = 0.01
# The other engines' Greeks are good to these multiples of their tolerance, over a standard deviation of the spot.
OF_REFERENCE = {"price": 1, "delta": 30, "gamma": 300}


def drawn(family, kind, count, seed):
    """Ordinary parameters and those of real fits. Heston is on curves."""
    rng = np.random.default_rng([zlib.crc32(f"{family.__name__} {kind.name}".encode()), seed])
    rows = draws.draw(rng, fitted(kind) if kind in (jp.LocalVol, jp.HestonSLV) else kind, 2 * count)
    rows = rows.take(np.flatnonzero(rows.regime != "harsh")[:count])
    rows = draws.on_curves(rng, rows) if kind is jp.Heston else rows
    return family(rng, replace(rows, deviation=np.minimum(rows.deviation, 0.6)))


def unrefined(call, settings, greeks):
    """At the accuracy's first level. A hard row that is refined to the last can take minutes."""
    batch = call.flattened()
    methods = [(one.rows(batch), one.method) for one in plan(batch, settings)]
    (results,) = value_at_resolutions_of([batch], [Results({}, np.zeros(0), methods=methods)], greeks)
    error, tolerance = results.outputs["error"], methods[-1][1].error_control.tolerance(settings.accuracy)
    return results.outputs | greek_errors(results) | {"error": error * batch.case.size, "accurate": error <= tolerance}


def compared(rows, accuracy, simulate):
    """For each output, its miss as a multiple of its estimate."""
    call, greeks = checked(*rows.inputs()), ("delta", "gamma")
    found, reference = simulate(call, Settings("montecarlo", accuracy), greeks), compute(call, Settings(), greeks)
    move, misses = rows.market["spot"] * rows.deviation, {}
    for order, (name, error) in enumerate(OUTPUTS.items()):
        of_reference = OF_REFERENCE[name] * (reference["error"] + 1e-9 * rows.size) / move**order
        # A row that is certain is not simulated, and its Greeks have no error.
        misses[name] = abs(found[name] - reference[name]) / (np.nan_to_num(found[error]) + of_reference)
    return pl.DataFrame(misses | {"accurate": found["accurate"], "regime": rows.regime}).filter(reference["accurate"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--accuracy", default="fast")
    parser.add_argument("--unrefined", dest="simulate", action="store_const", const=unrefined, default=compute)
    arguments, tables = parser.parse_args(), []
    FOLDER.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jp.AccuracyWarning)
    for kind in map(MODELS.get, arguments.models):
        for family in (*SHARED, *OWN.get(kind, ())):
            start = time.perf_counter()
            rows = drawn(family, kind, arguments.draws, arguments.seed)
            tables.append(table := compared(rows, arguments.accuracy, arguments.simulate))
            worst = ", ".join(f"{name} {table[name].max():.2f}" for name in OUTPUTS)
            flagged, seconds = (~table["accurate"]).sum(), time.perf_counter() - start
            print(
                f"{kind.name} {family.__name__}: {len(table)} rows; worst {worst}; {flagged} flagged; {seconds:.0f} s",
                flush=True,
            )
    table = pl.concat(tables)
    print(f"\n{len(table)} rows, of which {(~table['accurate']).sum()} are flagged as inaccurate")
    beyond = {name: (table[name].fill_nan(np.inf) > 1).sum() for name in OUTPUTS}
    for name, count in beyond.items():
        print(f"{name}: {count} beyond their estimate, and the worst is {table[name].max():.2f} times it")
    return any(count >= MOST_BEYOND * len(table) or table[name].max() > 2 for name, count in beyond.items())


if __name__ == "__main__":
    sys.exit(main())
