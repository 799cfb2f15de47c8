"""Warm times on the card, beside the least time that its ceilings allow for the same work."""

from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxpricer as jp
from experiments.gpu.agreement import on_card, on_cpu
from experiments.gpu.ceilings import median_seconds
from experiments.gpu.profile import profiled
from jaxpricer.batching import concrete
from jaxpricer.compiling import executables
from jaxpricer.engines.lattice.engine import SHAPES
from jaxpricer.engines.montecarlo.paths import BATCH
from jaxpricer.engines.spectral.presets import preset
from jaxpricer.portfolio.speed import BOOKS, random_book
from jaxpricer.pricing.call import checked

BYTES = 8
HESTON, MARKET = jp.Heston(0.04, 1.5, 0.04, 0.5, -0.7), jp.Market(100.0, 0.03)
# Each model, and the numbers that a path of it carries from one step to the next.
SIMULATED = {
    "Heston": (lambda vols: jp.Heston(0.04, 1.5, 0.04, 2 * vols, -0.7), 9),
    "Black-Scholes": (jp.BlackScholes, 6),
}


def _factor_bytes(grid):
    """Each element's inverse, and its response to its two edges. Every solve reads them once."""
    other = grid.variance_degree + 1
    size = (grid.degree - 1) * other
    return BYTES * grid.elements * size * (size + 2 * other)


def least_seconds(name, ceilings):
    """For one row: the time to move the bytes that its method must, at the first level of resolution."""
    book = random_book(name, 2)
    if name == "montecarlo":
        return None
    if name == "lattice":  # it reads and writes each node in each step, here with no dividend to add steps
        moved = sum(
            2 * BYTES * one.size * 3 * ((one.size - 1) / (2 * one.reach)) ** 2 for one in (SHAPES[0], SHAPES[-1])
        )
        return moved / ceilings.bytes_a_second
    if name.startswith("spectral"):
        grid = preset(checked(*book).family, 0)
        solves = (
            [(grid, grid.basis)] if name == "spectral" else [(one, one.time_steps) for one in (grid, grid.coarser())]
        )
        return sum(count * _factor_bytes(one) for one, count in solves) / ceilings.bytes_a_second
    inputs = sum(np.ndim(leaf) == 1 for leaf in jax.tree.leaves(book))
    return BYTES * (inputs / ceilings.bytes_from_host + 2 / ceilings.bytes_to_host)


def profile_from_the_cache(name, scale):
    """An earlier process must have priced the same book, since this one may not compile."""
    work = partial(on_card, partial(jp.price, *random_book(name, max(round(scale * BOOKS[name].rows), 1))))
    with patch.object(executables, "compile_with", side_effect=AssertionError("a cached kernel was not loaded")):
        work()
    return profiled(work)


def surface_under_jit(strikes):
    """Prices a second, with the arrays kept on the card and with NumPy's at both ends."""
    maturities, on_host = np.linspace(0.02, 3.0, 64)[:, None], np.random.default_rng(0).uniform(70, 130, (64, strikes))
    price, there = (
        jax.jit(lambda strike: jp.price(jp.European("put", strike, maturities), HESTON, MARKET)),
        jnp.asarray(on_host),
    )
    assert np.isfinite(price(there)).all()
    return [on_host.size / median_seconds(work) for work in (lambda: price(there), lambda: np.asarray(price(on_host)))]


def _path_steps(work):
    """Of a contract with no dates, whose rows share no paths."""
    with patch.object(concrete, "start_job", wraps=concrete.start_job) as start_job:
        work()
    samplings = [(call.args[1].case.market.sampling, call.args[1].size) for call in start_job.call_args_list]
    steps = (np.broadcast_to(one.batches * one.steps * (1 + one.halves_steps), size) for one, size in samplings)
    return BATCH * sum(map(np.sum, steps))


def path_steps_a_second(model, rows, on_the_cpu=False, accuracy="high"):
    """In whole calls for a barrier, counting the paths that check the steps and those of the coarser levels."""
    book = jp.Barrier("call", 100.0, 1.0, upper=125.0), SIMULATED[model][0](np.linspace(0.2, 0.3, rows)), MARKET
    work = partial(on_cpu if on_the_cpu else on_card, partial(jp.price, *book, engine="montecarlo", accuracy=accuracy))
    return _path_steps(work) / median_seconds(work, runs=1, is_warm=True)
