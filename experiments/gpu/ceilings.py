"""What the card can do at best, through JAX and in float64."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class Ceilings(NamedTuple):
    bytes_a_second: float  # read and written, in the card's memory
    matrix_flops: float
    vector_flops: float
    launch_seconds: float  # of a kernel that does almost nothing, in a loop of known length
    wait_seconds: float  # of the same, in a loop that waits for the host to test each turn
    bytes_from_host: float  # a second, as is the next
    bytes_to_host: float


def median_seconds(work, runs=5, is_warm=False):
    seconds = []
    for _ in range(runs + (not is_warm)):
        start = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[-runs:]))


def measure(side=8192, degree=400, turns=1000):
    """Arrays have `side` squared entries."""

    def seconds(function, argument):
        jitted = jax.jit(function)
        return median_seconds(lambda: jitted(argument))

    def polynomial(x):
        total = x
        for power in range(degree):
            total = total * x + 1 / (1 + power)
        return total

    on_host = np.random.default_rng(0).random((side, side))
    square, small = jnp.asarray(on_host), jnp.zeros(8)
    passes = seconds(lambda x: lax.fori_loop(0, 50, lambda _, x: 1 - x, x), square) / 51  # and one copy
    copies = iter([square + shift for shift in range(6)])  # JAX keeps the host's copy of an array
    return Ceilings(
        bytes_a_second=2 * square.nbytes / passes,
        matrix_flops=2 * side**3 / seconds(lambda x: x @ x, square),
        vector_flops=2 * degree * square.size / seconds(polynomial, square),
        launch_seconds=seconds(lambda x: lax.fori_loop(0, turns, lambda _, x: x + 1, x), small) / turns,
        wait_seconds=seconds(lambda x: lax.while_loop(lambda x: x[0] < turns, lambda x: x + 1, x), small) / turns,
        bytes_from_host=square.nbytes / median_seconds(lambda: jax.device_put(on_host)),
        bytes_to_host=square.nbytes / median_seconds(lambda: np.asarray(next(copies))),
    )
