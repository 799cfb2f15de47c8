"""Checks of the card's memory and of the choice of device. Each returns its gap to the CPU, in tolerances."""

import os
import subprocess
import sys
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxpricer as jp
from experiments.gpu.agreement import on_card, on_cpu
from jaxpricer.batching.devices import all_groups
from jaxpricer.numerics import platforms
from jaxpricer.portfolio.speed import STRIKE, random_book

COMPARED_ROWS, BARRIER_TOLERANCE = 32, 1e-5
# In bytes; and the share of a card's memory that JAX takes as its limit by default.
SMALL_MEMORY, JAX_SHARE = 2.125e9, 0.75


def _gap_to_cpu(prices):
    expected = on_cpu(partial(jp.price, *random_book("spectral", COMPARED_ROWS)))
    return abs(np.asarray(prices)[:COMPARED_ROWS] - np.asarray(expected)).max() / STRIKE / BARRIER_TOLERANCE


def _devices_of(work):
    """The result, and the devices of the kernels that it used."""
    with patch.object(all_groups, "kernel", wraps=all_groups.kernel) as kernel:
        return work(), {call.kwargs["devices"][0] for call in kernel.call_args_list}


def book_too_large_for_one_call(rows):
    """By default it goes to the card, and a few of its rows alone do not."""
    found, devices = _devices_of(partial(jp.evaluate, *random_book("spectral", rows)))
    assert jax.devices()[0] in devices and np.isfinite(found.price).all()
    assert _devices_of(partial(jp.price, *random_book("spectral", COMPARED_ROWS)))[1] == {platforms.local_cpu()}
    return _gap_to_cpu(found.price)


def _with_less_memory_than_it_thinks(rows):
    """It runs out on a kernel's first call, and again on a kernel that has run before. JAX reports those apart."""
    price = partial(on_card, partial(jp.price, *random_book("spectral", rows), grid=jp.Grid()))

    def exhausted():
        return sum(kernel.ran_out_of_memory for kernel in all_groups.kernels.values())

    free = platforms.free_memory(jax.devices()[0])
    with patch.object(platforms, "free_memory", lambda _: 100 * free):
        price()
        at_first, taken = exhausted(), jnp.ones(int(0.4 * free) // 8).block_until_ready()
        prices = price()
    assert 0 < at_first < exhausted() and taken[0] == 1, "the card did not run out of memory"
    return _gap_to_cpu(prices)


def running_out_of_memory(rows):
    """In a process that may use only `SMALL_MEMORY`, whatever the size of the card."""
    share = SMALL_MEMORY / (jax.devices()[0].memory_stats()["bytes_limit"] / JAX_SHARE)
    small = os.environ | {"XLA_PYTHON_CLIENT_MEM_FRACTION": f"{share:.4f}", "XLA_PYTHON_CLIENT_PREALLOCATE": "true"}
    done = subprocess.run([sys.executable, "-m", __name__, str(rows)], env=small, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]
    return float(done.stdout)


if __name__ == "__main__":
    print(_with_less_memory_than_it_thinks(int(sys.argv[1])))
