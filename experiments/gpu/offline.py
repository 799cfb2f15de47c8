"""Compile every engine's kernels for an H100 with no card present, and count what XLA would launch. Nothing is run.

    python -m experiments.gpu.offline [PATTERN ...]

A wait is a branch, or a loop of unknown length: the host must read a result before it knows what to launch next.
"""

import os
import re
import sys
import time

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}

from fnmatch import fnmatch
from functools import cache, partial
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import jaxpricer as jp
from experiments.gpu.agreement import CHAIN
from experiments.gpu.cases import CASES
from experiments.gpu.processes import side_by_side
from jaxpricer.compiling.executables import FOR_A_CARD
from jaxpricer.compiling.program import Program
from jaxpricer.numerics import elementary, platforms

# The figures of an H100 SXM, in the form of XLA's description of a device.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
FACTORS = np.linspace(0.9, 1.1, 128)


@cache
def card():
    described = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = 'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
    config += f"gpu_device_info {{ {described} }}"
    jax.devices()
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


def under_jit(function, *arguments, options=None):
    sharding = jax.sharding.SingleDeviceSharding(card())
    shapes = jax.tree.map(
        lambda one: jax.ShapeDtypeStruct(np.shape(one), np.result_type(one), sharding=sharding), arguments
    )
    return jax.jit(function).lower(*shapes).compile(options)


def own_kernel(work, function="all_groups"):
    """The first kernel of this function that the work would ask for on a card. Any before it run on the CPU."""
    original = Program.kernel

    def intercept(program, *arguments, **options):
        if program.__name__ == function:
            raise InterruptedError(program, arguments)
        return original(program, *arguments, **options)

    with patch.object(platforms, "is_cpu", lambda _: False), patch.object(Program, "kernel", intercept):
        try:
            work()
        except InterruptedError as interrupted:
            program, arguments = interrupted.args
        static, arrays = arguments[: program._static], arguments[program._static :]
        with jax.default_device("cpu"), elementary.library_routines(True):
            return under_jit(partial(program.__wrapped__, *static), *arrays, options=FOR_A_CARD)


def _reverse_pass(case):
    return under_jit(jax.grad(lambda factor: case.evaluate(factor).price), 1.0)


def _fit(model, function, **options):
    return own_kernel(partial(jp.calibrate, CHAIN, model, **options), function)


KERNELS = {
    **{f"price/{name}": partial(own_kernel, partial(case.evaluate, FACTORS)) for name, case in CASES.items()},
    **{f"greeks/{name}": partial(own_kernel, partial(case.greeks, FACTORS)) for name, case in CASES.items()},
    **{f"jit/{name}": partial(under_jit, case.evaluate, FACTORS) for name, case in CASES.items() if case.in_reverse},
    **{f"grad/{name}": partial(_reverse_pass, case) for name, case in CASES.items() if case.in_reverse},
    "fit/heston": partial(_fit, "heston", "descend"),
    "fit/spectral": partial(_fit, "heston", "descend", engine="spectral"),
    "fit/local_vol": partial(_fit, "local_vol", "fit_expiry"),
}


def launches_and_waits(text):
    """In one call, if each loop of unknown length takes one turn and each branch takes its longer side."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))

    @cache
    def counts(name):
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            if " while(" in line:
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body, test = (counts(re.search(rf"{part}=(%[\w.-]+)", line)[1]) for part in ("body", "condition"))
                total += int(known[1]) * body if known else body + test + (0, 1)
            elif " conditional(" in line:
                sides = [one for one in re.findall(r"%[\w.-]+", line) if one in bodies]
                total += np.max([*map(counts, sides)], axis=0) + np.array([0, 1])
            elif called := re.search(r" call\(.*to_apply=(%[\w.-]+)", line):
                total += counts(called[1])
            elif re.search(r" (fusion|custom-call|copy|sort)\(", line):
                total += (1, 0)
        return total

    return counts(re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1])


def figures(name):
    start = time.process_time()
    compiled = KERNELS[name]()
    launches, waits = launches_and_waits(compiled.as_text())
    return [launches, waits, platforms.bytes_needed(compiled) / 1e6, time.process_time() - start]


def main(patterns):
    names, failed = [name for name in KERNELS if any(fnmatch(name, one) for one in patterns or ["*"])], []
    print(f"| Kernel | Launches | Waits | MB | CPU seconds |\n{'|---' * 5}|")
    for name, result, _ in side_by_side({name: partial(figures, name) for name in names}, os.cpu_count(), 3600):
        if isinstance(result, str):
            failed.append(f"{name}: {result[-400:]}")
        else:
            print(f"| {name} | {' | '.join(f'{figure:,.0f}' for figure in result)} |", flush=True)
    return "\n".join(failed) or None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
