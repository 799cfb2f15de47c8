"""Compile kernels for an H100 with no card present, and count what XLA would launch. Nothing is run.

    make gpu-compile

A real card also autotunes, which this cannot do, so a pass here is no proof that a kernel runs.
"""

import os
import re
import sys
import time

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}

import jax
import numpy as np
from jax.experimental import topologies

import jaxpricer as jp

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
MARKET = jp.Market(100.0, 0.03)
NOTE = jp.Autocall(3.0, 100.0, "quarterly", 1.0, 0.02, 0.8, 0.6, memory="yes")
WORST_OF = jp.Basket([MARKET] * 3, "worst_of", 0.5)


def heston(sigma):
    return jp.Heston(0.04, 1.5, 0.04, sigma, -0.7)


def local_vol(shift):
    return jp.LocalVol([0.5, 3.0], [60.0, 100.0, 150.0], [[0.4, 0.2, 0.15], [0.35, 0.25, 0.2]], shift)


# Each is a function of one parameter, with the shape to give that.
KERNELS = {
    "worst-of note": ((), lambda vol: jp.price(NOTE, jp.BlackScholes(vol), WORST_OF)),
    "worst-of Greeks": ((), lambda vol: jp.greeks(NOTE, jp.BlackScholes(vol), WORST_OF, only="delta,gamma,vega")),
    "worst-of, mixed models": (
        (),
        lambda x: jp.price(NOTE, [heston(x), local_vol(x), jp.Merton(x, 1, 0, 0.1)], WORST_OF),
    ),
    "worst-of, reverse pass": ((), jax.grad(lambda shift: jp.price(NOTE, local_vol(shift), WORST_OF))),
    "spread": (
        (256,),
        lambda vol: jp.price(
            jp.Spread("call", 1.0, 1.0), jp.BlackScholes(vol), jp.Basket([MARKET] * 2, "sum", 0.5, [1, -1])
        ),
    ),
}


def card():
    described = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = 'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
    config += f"gpu_device_info {{ {described} }}"
    jax.devices()
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


def main(names):
    jax.config.update("jax_enable_x64", True)
    sharding, failed = jax.sharding.SingleDeviceSharding(card()), []
    print(f"| Kernel | Fusions | Loops | Branches | Largest array in a loop | MB | CPU seconds |\n{'|---' * 7}|")
    for name in names or KERNELS:
        (shape, function), start = KERNELS[name], time.process_time()
        try:
            compiled = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, np.float64, sharding=sharding)).compile()
        except jax.errors.JaxRuntimeError as error:
            failed.append(f"{name}: {str(error)[:200]}")
            continue
        text = compiled.as_text()
        counts = " | ".join(str(text.count(f" {word}(")) for word in ("fusion", "while", "conditional"))
        carried = re.findall(r"f64\[([\d,]+)\]", "".join(line for line in text.splitlines() if " while(" in line))
        largest = max(carried, key=lambda one: np.prod([*map(int, one.split(","))]), default="")
        megabytes, seconds = compiled.memory_analysis().temp_size_in_bytes / 1e6, time.process_time() - start
        print(f"| {name} | {counts} | {largest} | {megabytes:,.0f} | {seconds:.0f} |", flush=True)
    return "\n".join(failed) or None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
